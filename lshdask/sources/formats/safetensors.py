"""safetensors: one of its tables, which for a language model is that of the tokens."""

import json
import math
import re
from typing import Any

import numpy as np

from lshdask.core.errors import InputError, listing, quoted
from lshdask.sources.blocks import (
    Block,
    Origin,
    Reading,
    block_rows,
    check_shape,
    damage,
    squeezed,
    wanted_table,
)
from lshdask.sources.formats import vocabularies
from lshdask.sources.tables import arrays, containers
from lshdask.sources.tables.containers import Container
from lshdask.sources.tables.table import Content

_DTYPES = {"F64": "<f8", "F32": "<f4", "F16": "<f2", "BF16": "<u2", "I8": "i1", "U8": "u1"}
_DTYPES |= {"I16": "<i2", "I32": "<i4", "I64": "<i8", "BOOL": "?"}
_TOKEN_TABLES = (
    "shared|word_embeddings|wte|embed_tokens|embed_in|tok_embeddings|token_embedding",
    "embeddings?",
)

_SCALES = re.compile(r"scale|scb|absmax|zero_point", re.I)


def recognises(head: bytes) -> bool:
    return head[8:9] == b"{" and head[4:8] == bytes(4)


class Tensors:
    def __init__(self, file: Any) -> None:
        self._file = file
        self.entries, self._start = _header(file)

    def tables(self) -> list[str]:
        shapes = {name: entry["shape"] for name, entry in self.entries.items()}
        plain = [name for name, shape in shapes.items() if len(shape) == 2]
        return plain or [name for name, shape in shapes.items() if len(squeezed(shape)) == 2]

    def has_a_vector_for_each_key(self) -> bool:
        shapes = {tuple(entry["shape"]) for entry in self.entries.values()}
        return len(self.entries) > 1 and all(sum(n > 1 for n in shape) == 1 for shape in shapes)

    def shape(self, name: str) -> tuple[int, ...]:
        """The tensor's shape, once it is known that the file holds all of it."""
        entry = self.entries[name]
        if entry["dtype"] not in _DTYPES:
            raise InputError(f"{quoted(name)} is {entry['dtype']}; save it as float16 or float32")
        shape, (first, last) = squeezed(entry["shape"]), entry["data_offsets"]
        size = math.prod(shape) * np.dtype(_DTYPES[entry["dtype"]]).itemsize
        if min(first, *shape, 0) < 0 or last - first != size:
            raise InputError(f"the header's shape for {quoted(name)} disagrees with its size")
        if self._file.seek(0, 2) < self._start + last:
            raise InputError(
                f"the file ends before {quoted(name)} does; the download may be cut off"
            )
        return shape

    def rows(self, name: str, start: int = 0, stop: int | None = None) -> np.ndarray:
        (count, *rest), entry = self.shape(name), self.entries[name]
        dtype = np.dtype(_DTYPES[entry["dtype"]])
        size = math.prod(rest) * dtype.itemsize
        self._file.seek(self._start + entry["data_offsets"][0] + start * size)
        values = np.frombuffer(self._file.read((min(stop or count, count) - start) * size), dtype)
        if entry["dtype"] == "BF16":  # the upper half of a float32
            values = (values.astype(np.uint32) << 16).view(np.float32)
        return values.reshape(-1, *rest)


def read(file: Any, reading: Reading, tokens: list[str] | None = None) -> Content:
    tensors = Tensors(file)
    if tensors.has_a_vector_for_each_key() and reading.tensor not in tensors.entries:
        yield from containers.read(_as_container(tensors), reading)
        return
    name = choose(tensors.tables(), reading)
    check_shape(tensors.shape(name))
    rows, dimensions = tensors.shape(name)
    stem = name.removesuffix("weight")
    scales = [n for n in tensors.entries if n.startswith(stem) and _SCALES.search(n[len(stem) :])]
    if scales and tensors.entries[name]["dtype"][0] in "IU":
        raise InputError(f"{quoted(name)} is quantised, with {listing(scales)}; use the full model")
    mapping, weights = _model2vec(tensors, name, rows)
    whole = None if mapping is None else tensors.rows(name)
    rows = rows if mapping is None else len(mapping)
    if tokens is not None:
        tokens = vocabularies.fitted(tokens, min(rows, max(reading.limit or rows, len(tokens))))
    shapes = {other: entry["shape"] for other, entry in tensors.entries.items()}
    rivals = tuple(other for other in shapes if other != name and shapes[other] == shapes[name])
    keys = None if tokens is None else "the tokenizer"
    origin = Origin("safetensors", (name,), keys, rows, rivals=rivals)
    for start in range(0, rows, step := block_rows(dimensions)):
        these = slice(start, start + step)
        values = (
            tensors.rows(name, start, these.stop)
            if whole is None or mapping is None
            else whole[mapping[these]]
        )
        values = values if weights is None else values * weights[these, None].astype(np.float32)
        yield Block(origin, tokens and tokens[these], values)


def _as_container(tensors: Tensors) -> Container:
    def rows(name: str) -> Content:
        return arrays.read(tensors.rows(name), Reading(), "safetensors")

    members = {name: tensors.rows(name) for name in tensors.entries}
    return Container("safetensors", members, members.__getitem__, rows)


def _model2vec(
    tensors: Tensors, name: str, rows: int
) -> tuple[np.ndarray | None, np.ndarray | None]:
    """In model2vec's tables a token's vector is embeddings[mapping[token]] * weights[token]."""
    flat = [
        n
        for n, entry in tensors.entries.items()
        if len(entry["shape"]) == 1 and name == "embeddings"
    ]
    mapping, weights = (tensors.rows(n) if n in flat else None for n in ("mapping", "weights"))
    if mapping is not None and (
        mapping.dtype.kind not in "iu" or ((mapping < 0) | (mapping >= rows)).any()
    ):
        raise InputError("its 'mapping' does not hold rows of 'embeddings'")
    if weights is not None and len(weights) != (rows if mapping is None else len(mapping)):
        raise InputError("its 'weights' are not one for each token")
    return mapping, weights


def _header(file: Any) -> tuple[dict[str, Any], int]:
    length = file.seek(0, 2)
    file.seek(0)
    size = int.from_bytes(file.read(8), "little")
    with damage("its safetensors header"):
        tensors = json.loads(file.read(size) if size < min(10**8, length) else b"")
        tensors.pop("__metadata__", None)
        for entry in tensors.values():
            first, last = entry["data_offsets"]
            kinds = {type(n) for n in (*entry["shape"], first, last)}
            if kinds != {int} or not isinstance(entry["dtype"], str):
                raise ValueError("a tensor is not described")
    return tensors, 8 + size


def choose(names: list[str], reading: Reading) -> str:
    """The table that is wanted, or the only one, or a language model's table of tokens."""
    wanted = wanted_table(names, reading)
    if wanted in names or (wanted is None and len(names) == 1):
        return wanted or names[0]
    for pattern in () if wanted else _TOKEN_TABLES:
        if found := [n for n in names if re.search(rf"(^|\.)({pattern})(\.weight)?$", n)]:
            return min(found, key=lambda name: (len(name), name))
    likely = sorted(names, key=lambda name: "emb" not in name)
    problem = f"there is no table {wanted!r}" if wanted else "the token table is not obvious"
    raise InputError(f"{problem}; name one with --tensor. It has {listing(likely)}")
