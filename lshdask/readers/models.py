"""A model's token table and the tokens that key it, from a folder or the Hugging Face hub.

Of a model on the hub only the files that are needed are fetched, into the hub's cache.
"""

import errno
import json
import os
import posixpath
import re
from collections import defaultdict
from collections.abc import Callable, Mapping
from typing import Any

from lshdask.errors import InputError, LshdaskError, listing, quoted, warn
from lshdask.files import is_web, locate, small_file
from lshdask.readers.blocks import Reading, damage
from lshdask.readers.formats import safetensors, vocabularies
from lshdask.readers.streams import open_file, peek
from lshdask.readers.tables.table import Content

Finder = Callable[[str], str | None]  # from a file's name to its location, if the model has it

_VOCABULARIES = ("tokenizer.json", "vocab.json", "vocab.txt")
_LFS_POINTER = b"version https://git-lfs."
_INDEX = "model.safetensors.index.json"

MODEL = re.compile(r"hf://(?P<model>[\w.-]+(/[\w.-]+)?)(@(?P<revision>[\w.-]+))?/?")


def recognises(names: set[str]) -> bool:
    """Whether a folder's files are a model's, rather than numbered parts of one table."""
    weights = [name for name in names if name.endswith(".safetensors") and "/" not in name]
    if not weights:
        others = any(
            name.endswith((".safetensors", ".bin", ".pt", ".pth", ".onnx")) for name in names
        )
        return others and bool(names & {"config.json", "modules.json"})
    numbered = len(weights) > 1 and len({re.sub(r"\d+", "", name) for name in weights}) == 1
    return not numbered or bool(names & {"config.json", _INDEX, *_VOCABULARIES})


def read_model(find: Finder, reading: Reading, weights: list[str]) -> Content:
    """`weights` are the names of safetensors files to try, where there is no index of them."""
    folder, homes = "", _homes(find, "", weights)
    if not homes and (modules := find("modules.json")):
        # Sentence Transformers keeps a module in a folder of its own, such as 0_StaticEmbedding.
        with damage("modules.json"):
            folder = posixpath.basename(json.loads(_bytes(modules))[0]["path"]) + "/"
        homes = _homes(find, folder, [f"{folder}model.safetensors"]) if folder != "/" else {}
    if not homes:
        raise InputError(
            "it has no safetensors weights. PyTorch .bin and .pt files are pickles, which are "
            "never loaded; convert the model to safetensors"
        )
    tensor = safetensors.choose(list(homes), reading)
    files = ["model.safetensors"] if "model.safetensors" in homes[tensor] else homes[tensor]
    if len(files) > 1:
        raise InputError(f"{quoted(tensor)} is in each of {listing(files)}; name one of the files")
    if not (location := find(files[0])):
        raise InputError(f"{files[0]}, which holds {quoted(tensor)}, is missing")
    tokens = _tokens(find, folder) if reading.keys is None else None
    with _open(location) as file:
        yield from safetensors.read(file, Reading(tensor=tensor, limit=reading.limit), tokens)


def _homes(find: Finder, folder: str, weights: list[str]) -> dict[str, list[str]]:
    """The files that hold each table."""
    if index := find(folder + _INDEX):
        with damage(_INDEX):
            return {n: [f"{folder}{f}"] for n, f in json.loads(_bytes(index))["weight_map"].items()}
    homes = defaultdict(list)
    for name in weights:
        if posixpath.dirname(name) == folder[:-1] and (location := find(name)):
            with _open(location) as file:
                for table in safetensors.tables(safetensors.tensors_in(file)):
                    homes[table].append(name)
    return homes


def _tokens(find: Finder, folder: str) -> list[str] | None:
    for name in _VOCABULARIES:
        if location := find(folder + name):
            with damage(name):
                text = _bytes(location).decode("utf-8-sig")
            parse = vocabularies.from_lines if name == "vocab.txt" else vocabularies.from_json
            found = parse(text)
            added = find(f"{folder}added_tokens.json")
            return vocabularies.with_added(found, _bytes(added)) if added else found
    warn("the model has no tokenizer.json, vocab.json or vocab.txt, so rows are keyed by number")
    return None


def _open(location: str) -> Any:
    fs, path = locate(location)
    start = (
        small_file(fs, path, len(_LFS_POINTER)) if is_web(fs) else peek(fs, path, len(_LFS_POINTER))
    )
    if start == _LFS_POINTER:
        raise InputError(f"{location} is a Git LFS pointer; fetch the file with `git lfs pull`")
    return open_file(fs, path)


def _bytes(location: str) -> bytes:
    with _open(location) as file:
        return file.read()


def is_model(location: Any) -> bool:
    return bool(MODEL.fullmatch(os.fspath(location)))


def read_from_hub(url: str, reading: Reading) -> Content:
    import huggingface_hub
    from huggingface_hub import errors

    match = MODEL.fullmatch(url)
    assert match
    where: Mapping[str, Any] = {"repo_id": match["model"], "revision": match["revision"]}
    unreached: dict[str, LshdaskError] = {}

    def find(name: str) -> str | None:
        try:
            return huggingface_hub.hf_hub_download(filename=name, **where)
        except errors.LocalEntryNotFoundError as error:
            # No answer, and not in the cache. That matters only if the model has such a file.
            cached = huggingface_hub.try_to_load_from_cache(filename=name, **where)
            failure = _failure(error.__cause__ or error)
            if cached is None:
                unreached[name.rpartition("/")[2]] = failure
            vocabulary = name.endswith("vocab.txt") and "tokenizer.json" in unreached
            if vocabulary or (cached is None and name.endswith(".safetensors")):
                raise failure from None
        except errors.EntryNotFoundError:
            pass
        except Exception as error:  # its HTTP library has changed between releases
            raise _failure(error) from None
        return None

    return read_model(find, reading, ["model.safetensors"])


def _failure(error: BaseException) -> LshdaskError:
    from huggingface_hub import constants, errors

    status = getattr(getattr(error, "response", None), "status_code", None) or 0
    said = f"({(str(error).strip().splitlines() or [type(error).__name__])[0]})"
    code = getattr(error, "errno", None)
    if code in (errno.ENOSPC, errno.EDQUOT) or "No space left" in said:
        return LshdaskError(f"the disk is full at {constants.HF_HUB_CACHE}, the hub's cache {said}")
    if code in (errno.EACCES, errno.EROFS):
        return LshdaskError(f"the hub's cache cannot be written; move it with HF_HOME {said}")
    if isinstance(error, errors.RevisionNotFoundError):
        return InputError(f"the model has no such revision {said}")
    if status == 403 or isinstance(error, errors.GatedRepoError):
        return InputError(
            f"the hub denied access (403): accept the model's terms, and give a token that may "
            f"read it in HF_TOKEN {said}"
        )
    if status == 429:
        return LshdaskError(f"the hub's rate limit was reached (429); try again later {said}")
    if status >= 500:
        return LshdaskError(f"the hub has a server error ({status}); try again later {said}")
    if status or isinstance(error, errors.HFValidationError):
        return InputError(f"the hub has no such model, or it needs a token in HF_TOKEN {said}")
    return InputError(f"the hub cannot be reached, and the model is not cached {said}")
