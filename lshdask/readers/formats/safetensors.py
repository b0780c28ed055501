"""safetensors: one of its tables, which for a language model is that of the tokens."""

import json
import math
import re
from operator import index
from typing import Any

import numpy as np

from lshdask.errors import InputError, listing, quoted
from lshdask.files import Json
from lshdask.readers.blocks import (
    Block,
    Origin,
    Reading,
    block_rows,
    check_shape,
    damage,
    squeezed,
    wanted_table,
)
from lshdask.readers.formats import vocabularies
from lshdask.readers.tables import arrays
from lshdask.readers.tables.arrays import Container
from lshdask.readers.tables.table import Content

_DTYPES = {"F64": "<f8", "F32": "<f4", "F16": "<f2", "BF16": "<u2", "I8": "i1", "U8": "u1"}
_DTYPES |= {"I16": "<i2", "I32": "<i4", "I64": "<i8", "BOOL": "?"}
_TOKEN_TABLES = (
    "shared|word_embeddings|wte|embed_tokens|embed_in|tok_embeddings|token_embedding",
    "embeddings?",
)
_LONGEST_HEADER = 10**8  # bytes, as the format has it
_SCALES = re.compile(r"scale|scb|absmax|zero_point", re.I)


def recognises(head: bytes) -> bool:
    return head[8:9] == b"{" and head[4:8] == bytes(4)


class Tensor:
    """One of a file's tensors, whose rows are read as they are sliced."""

    def __init__(self, file: Any, name: str, entry: Json, data_start: int) -> None:
        self._file = file
        self._name = name
        self._type = str(entry["dtype"])
        self._start, self._stop = (data_start + index(end) for end in entry["data_offsets"])
        self.stated_shape = tuple(map(index, entry["shape"]))
        self.shape = squeezed(self.stated_shape)
        self.dtype = np.dtype(_DTYPES.get(self._type, "V1"))

    def __getitem__(self, rows: slice) -> np.ndarray:
        name = quoted(self._name)
        if self._type not in _DTYPES:
            raise InputError(f"{name} is {self._type}; save it as float16 or float32")
        row_bytes = math.prod(self.shape[1:]) * self.dtype.itemsize
        if (
            min(self._start, *self.shape) < 0
            or self._stop - self._start != self.shape[0] * row_bytes
        ):
            raise InputError(f"the header's shape for {name} disagrees with its size")
        if self._file.seek(0, 2) < self._stop:
            raise InputError(f"the file ends before {name} does; the download may be cut off")
        first, stop, _ = rows.indices(self.shape[0])
        self._file.seek(self._start + first * row_bytes)
        values = np.frombuffer(self._file.read((stop - first) * row_bytes), self.dtype)
        if self._type == "BF16":  # the upper half of a float32
            values = (values.astype(np.uint32) << 16).view(np.float32)
        return values.reshape(stop - first, *self.shape[1:])


def tensors_in(file: Any) -> dict[str, Tensor]:
    """The library's own reader takes neither remote files nor, for NumPy, bfloat16."""
    length = file.seek(0, 2)
    file.seek(0)
    size = int.from_bytes(file.read(8), "little")
    with damage("its safetensors header"):
        entries = json.loads(file.read(size) if size < min(_LONGEST_HEADER, length) else b"")
        entries.pop("__metadata__", None)
        return {name: Tensor(file, name, entry, 8 + size) for name, entry in entries.items()}


def tables(tensors: dict[str, Tensor]) -> list[str]:
    plain = [name for name, tensor in tensors.items() if len(tensor.stated_shape) == 2]
    return plain or [name for name, tensor in tensors.items() if len(tensor.shape) == 2]


def read(file: Any, reading: Reading, tokens: list[str] | None = None) -> Content:
    tensors = tensors_in(file)
    are_vectors = all(sum(n > 1 for n in tensor.shape) == 1 for tensor in tensors.values())
    if len(tensors) > 1 and are_vectors and reading.tensor not in tensors:
        yield from arrays.read_container(
            Container("safetensors", tensors, tensors.__getitem__), reading
        )
        return
    name = choose(tables(tensors), reading)
    table = tensors[name]
    check_shape(table.shape)
    stored_type = table[:0].dtype  # which also refuses a tensor that the file lacks
    stem = name.removesuffix("weight")
    scales = [n for n in tensors if n.startswith(stem) and _SCALES.search(n[len(stem) :])]
    if scales and stored_type.kind in "iu":
        raise InputError(f"{quoted(name)} is quantised, with {listing(scales)}; use the full model")
    mapping, weights = _model2vec(tensors) if name == "embeddings" else (None, None)
    whole: Any = table if mapping is None else table[:]
    rows = table.shape[0] if mapping is None else len(mapping)
    if tokens is not None:
        tokens = vocabularies.fitted(tokens, min(rows, max(reading.limit or rows, len(tokens))))
    rivals = tuple(n for n in tensors if n != name and tensors[n].shape == table.shape)
    keys = None if tokens is None else "the tokenizer"
    origin = Origin("safetensors", (name,), keys, rows, rivals=rivals)
    step = block_rows(table.shape[1])
    for start in range(0, rows, step):
        these = slice(start, start + step)
        values = whole[these if mapping is None else mapping[these]]
        if weights is not None:
            values = values * weights[these, None].astype(np.float32)
        yield Block(origin, tokens and tokens[these], values)


def _model2vec(tensors: dict[str, Tensor]) -> tuple[np.ndarray | None, np.ndarray | None]:
    """In model2vec's tables a token's vector is embeddings[mapping[token]] * weights[token]."""
    flat = {name: tensor for name, tensor in tensors.items() if len(tensor.shape) == 1}
    mapping, weights = (flat[n][:] if n in flat else None for n in ("mapping", "weights"))
    rows = tensors["embeddings"].shape[0]
    if mapping is not None:
        if mapping.dtype.kind not in "iu" or ((mapping < 0) | (mapping >= rows)).any():
            raise InputError("its 'mapping' does not hold rows of 'embeddings'")
        rows = len(mapping)
    if weights is not None and len(weights) != rows:
        raise InputError("its 'weights' are not one for each token")
    return mapping, weights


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
