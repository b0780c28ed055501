"""A language model's token embedding table: safetensors, a model's folder, or the hub."""

import json
import re
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from lshdask.errors import InputError, quoted, some, warn
from lshdask.files import locate
from lshdask.sources import keys
from lshdask.sources.blocks import Block, Reading, block_rows, check_shape

HUB = re.compile(r"hf://(?P<model>[\w.-]+(/[\w.-]+)?)(@(?P<revision>[\w.-]+))?/?")

_DTYPES = {"F64": "<f8", "F32": "<f4", "F16": "<f2", "BF16": "<u2", "I8": "i1", "U8": "u1"}
_DTYPES |= {"I16": "<i2", "I32": "<i4", "I64": "<i8", "BOOL": "?"}
_TOKEN_TABLES = (
    "shared|word_embeddings|wte|embed_tokens|embed_in|tok_embeddings|token_embedding",
    "embeddings?",
)

Finder = Callable[[str], str | None]  # from a file's name to its location, if the model has it


def recognises(head: bytes) -> bool:
    return head[8:9] == b"{" and head[4:8] == bytes(4)


def read_file(file: Any, reading: Reading, tokens: list[str] | None = None) -> Iterator[Block]:
    tensors, start = _header(file)
    name = _choose([n for n, entry in tensors.items() if len(entry["shape"]) == 2], reading.tensor)
    entry = tensors[name]
    check_shape(entry["shape"])
    if entry["dtype"] not in _DTYPES:
        raise InputError(f"{quoted(name)} is {entry['dtype']}; save it as float16 or float32")
    (rows, dimensions), dtype = entry["shape"], np.dtype(_DTYPES[entry["dtype"]])
    first, last = entry["data_offsets"]
    if first < 0 or last - first != rows * dimensions * dtype.itemsize:
        raise InputError(f"the header's shape for {quoted(name)} disagrees with its size")
    if file.seek(0, 2) < start + last:
        raise InputError(f"the file ends before {quoted(name)} does; the download may be cut off")
    if tokens is not None:
        tokens = keys.fitted(tokens, min(rows, max(reading.limit or rows, len(tokens))))
    file.seek(start + first)
    step = block_rows(dimensions)
    for row in range(0, rows, step):
        values = np.frombuffer(
            file.read(min(step, rows - row) * dimensions * dtype.itemsize), dtype
        )
        if entry["dtype"] == "BF16":  # the upper half of a float32
            values = (values.astype(np.uint32) << 16).view(np.float32)
        yield Block(tokens and tokens[row : row + step], values.reshape(-1, dimensions))


def _header(file: Any) -> tuple[dict[str, Any], int]:
    file.seek(0)
    size = int.from_bytes(file.read(8), "little")
    try:
        tensors = json.loads(file.read(size) if size < 10**8 else b"")
        tensors.pop("__metadata__", None)
        for entry in tensors.values():
            first, last = entry["data_offsets"]
            kinds = {type(n) for n in (*entry["shape"], first, last)}
            if kinds != {int} or not isinstance(entry["dtype"], str):
                raise ValueError
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError):
        raise InputError("its safetensors header is cut off or damaged") from None
    return tensors, 8 + size


def _choose(names: list[str], wanted: str | None) -> str:
    if wanted in names or (wanted is None and len(names) == 1):
        return wanted or names[0]
    for pattern in () if wanted else _TOKEN_TABLES:
        if found := [n for n in names if re.search(rf"(^|\.)({pattern})(\.weight)?$", n)]:
            return min(found, key=lambda name: (len(name), name))
    likely = sorted(names, key=lambda name: "emb" not in name)
    listed = some([quoted(name) for name in likely]) or "none"
    problem = f"there is no table {wanted!r}" if wanted else "the token table is not obvious"
    raise InputError(f"{problem}; name one with --tensor. It has {listed}")


def read_model(find: Finder, reading: Reading, weights: list[str]) -> Iterator[Block]:
    """`weights` are the names of safetensors files to try, where there is no index of them."""
    if index := find("model.safetensors.index.json"):
        try:
            homes = dict(json.loads(_bytes(index))["weight_map"])
        except (ValueError, LookupError, TypeError):
            raise InputError("model.safetensors.index.json is damaged") from None
    else:
        homes = {}
        for name in weights:
            if location := find(name):
                with _open(location) as file:
                    homes |= {n: name for n, e in _header(file)[0].items() if len(e["shape"]) == 2}
    if not homes:
        raise InputError(
            "it has no safetensors weights. PyTorch .bin and .pt files are pickles, which are "
            "never loaded; convert the model to safetensors"
        )
    tensor = _choose(list(homes), reading.tensor)
    if not (location := find(str(homes[tensor]))):
        raise InputError(f"{homes[tensor]}, which holds {quoted(tensor)}, is missing")
    tokens = _tokens(find) if reading.keys is None else None
    with _open(location) as file:
        yield from read_file(file, Reading(tensor=tensor, limit=reading.limit), tokens)


def _tokens(find: Finder) -> list[str] | None:
    for name in ("tokenizer.json", "vocab.json", "vocab.txt"):
        if location := find(name):
            _open(location).close()
            return keys.listed(location, "utf-8")
    warn("the model has no tokenizer.json, vocab.json or vocab.txt, so rows are keyed by number")
    return None


def _open(location: str) -> Any:
    fs, path = locate(location)
    if fs.cat_file(path, 0, 24) == b"version https://git-lfs.":
        raise InputError(f"{location} is a Git LFS pointer; fetch the file with `git lfs pull`")
    return fs.open(path, "rb")


def _bytes(location: str) -> bytes:
    with _open(location) as file:
        return file.read()


def read_hub(url: str, reading: Reading) -> Iterator[Block]:
    """Download only the tokenizer and the file that holds the table, into the hub's own cache."""
    import huggingface_hub
    from huggingface_hub import errors

    match = HUB.fullmatch(url)
    assert match
    unreached = []

    def find(name: str) -> str | None:
        try:
            return huggingface_hub.hf_hub_download(match["model"], name, revision=match["revision"])
        except errors.LocalEntryNotFoundError:
            unreached.append(name)  # offline, and not in the cache
            if name == "model.safetensors" or (
                name == "vocab.txt" and "tokenizer.json" in unreached
            ):
                raise InputError("the hub cannot be reached, and the model is not cached") from None
        except errors.EntryNotFoundError:
            pass
        except (OSError, ValueError, errors.HfHubHTTPError) as error:
            raise InputError(
                f"the hub has no such model, or it needs a token in HF_TOKEN "
                f"({str(error).strip().splitlines()[0]})"
            ) from None
        return None

    return read_model(find, reading, ["model.safetensors"])
