"""Take off the wrapping that databases and other languages put around a value.

Whatever format a record came from, it is unwrapped here before its fields are looked at.
"""

import base64
import math
import re
from collections.abc import Mapping
from decimal import Decimal
from typing import Any

import numpy as np

from lshdask.errors import InputError
from lshdask.files import Json
from lshdask.readers.tables.names import INDEX, count_up

NUMBERS = {int, float, bool, Decimal}
DEEPEST = 12  # levels of a record that are looked into

# The only field of an object that states its value's type, as in {"$oid": "65a1"}.
_TYPE_TAG = re.compile(
    r"\$(?!binary)\w+"  # MongoDB
    r"|[SNLM]"  # DynamoDB
    r"|string|array|float|double|int|long"  # Avro's unions
    r"|(string|array|double|integer|map)Value"  # Firestore
    r"|list|bag"  # Parquet's lists, as BigQuery and Hive export them
)
_SHAPE_FIELDS = ("shape", "dims")


def is_number(value: Any) -> bool:
    return type(value) in NUMBERS


def is_type_tag(name: str) -> bool:
    return bool(_TYPE_TAG.fullmatch(name))


def plain(value: Any) -> Any:
    """A value from Python, NumPy or PyTorch as JSON would give it."""
    if isinstance(value, Mapping):
        return {str(name): plain(field) for name, field in value.items()}
    if isinstance(value, list | tuple):
        return list(value) if value and type(value[0]) is float else [*map(plain, value)]
    if hasattr(value, "tolist"):
        return plain(value.tolist()) if str(value.dtype) == "object" else value.tolist()
    return value


def unwrapped(value: Any, depth: int = 0) -> Any:
    """The value with each vector in it as a plain list, and each scalar bare.

    >>> unwrapped({"list": [{"element": 0.5}, {"element": 1.5}]})
    [0.5, 1.5]
    >>> unwrapped({"id": {"$oid": "65a1"}, "vector": {"0": 0.5, "1": 1.5}})
    {'id': '65a1', 'vector': [0.5, 1.5]}
    """
    if depth > DEEPEST:
        return value
    if isinstance(value, list) and value and isinstance(value[0], tuple):
        value = {str(pair[0]): pair[1] for pair in value}  # how Arrow gives a map
    if isinstance(value, list) and value and isinstance(value[0], dict | list):
        items = [unwrapped(item, depth + 1) for item in value]
        return _one_number_each(items) or _indexed_numbers(items) or items
    if not isinstance(value, dict):
        return value
    if len(value) == 1 and is_type_tag(next(iter(value))):
        return unwrapped(next(iter(value.values())), depth + 1)
    return _numbered_fields(value) or with_fields_unwrapped(value, depth)


def with_fields_unwrapped(record: Json, depth: int = 0) -> Json:
    fields = {
        name: unwrapped(field, depth + 1) if isinstance(field, dict | list) else field
        for name, field in record.items()
    }
    if fields.get("object") == "embedding" and isinstance(fields.get("embedding"), str):
        fields["embedding"] = _decoded(fields["embedding"])
    for name in _SHAPE_FIELDS:
        if name in fields:
            return _reshaped(fields, name)
    return fields


def _one_number_each(items: list[Any]) -> list[Any] | None:
    """[{"element": 0.5}, {"element": 1.5}] and [[0.5], [1.5]] are each one vector."""
    numbers: list[Any] = []
    for item in items:
        if not isinstance(item, dict | list) or len(item) != 1:
            return None
        numbers.extend(item.values() if isinstance(item, dict) else item)
    names = {name for item in items if isinstance(item, dict) for name in item}
    return numbers if len(names) <= 1 and _are_values(numbers) else None


def _indexed_numbers(items: list[Any]) -> list[Any] | None:
    """[{"index": 0, "value": 0.5}, {"index": 1, "value": 1.5}] is one vector."""
    first = items[0]
    if not isinstance(first, dict) or len(first) != 2 or "value" not in first:
        return None
    place = next(name for name in first if name != "value")
    if not INDEX.fullmatch(place) and place not in ("key", "dim", "pos"):
        return None
    if not all(isinstance(item, dict) and item.keys() == first.keys() for item in items):
        return None
    numbered = {str(item[place]): item["value"] for item in items}
    return _numbered_fields(numbered) if len(numbered) == len(items) else None


def _numbered_fields(fields: Json) -> list[Any] | None:
    """{"0": 0.5, "1": 1.5} is one vector, as JavaScript writes a Float32Array."""
    if "1" not in fields or not count_up(list(fields)) or not _are_values(list(fields.values())):
        return None
    return [fields[name] for name in sorted(fields, key=int)]


def _are_values(values: list[Any]) -> bool:
    """Whether they are numbers. A null among them is a missing value, which is named later."""
    types = set(map(type, values)) - {type(None)}
    return bool(types) and types <= NUMBERS


def _decoded(text: str) -> Any:
    """OpenAI's API, and those that copy it, define base64 vectors as little-endian float32."""
    try:
        return np.frombuffer(base64.b64decode(text, validate=True), "<f4").tolist()
    except ValueError:
        return text


def _reshaped(fields: Json, shape_field: str) -> Json:
    """{"shape": [2, 3], "data": [six numbers]} holds two vectors."""
    shape = fields[shape_field]
    if not isinstance(shape, list) or not 0 < len(shape) <= DEEPEST:
        return fields
    if not all(type(length) is int and length > 0 for length in shape):
        return fields
    size = math.prod(shape)
    for name, flat in fields.items():
        if name != shape_field and isinstance(flat, list) and len(flat) == size > 1:
            if not _are_values(flat):
                continue
            axes = [length for length in shape if length > 1]
            if len(axes) > 2:
                raise InputError(f"expected a table with a row for each vector, not shape {shape}")
            rows = [flat[start : start + axes[-1]] for start in range(0, size, axes[-1])]
            rest = {other: value for other, value in fields.items() if other != shape_field}
            return rest | {name: rows if len(axes) == 2 else flat}
    return fields
