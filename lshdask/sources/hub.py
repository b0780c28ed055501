"""A model on the Hugging Face hub. Only the files that are needed are fetched, into its cache."""

import errno
import os
import re
from typing import Any

from lshdask.core.errors import InputError, LshdaskError
from lshdask.sources.blocks import Reading
from lshdask.sources.folders import models
from lshdask.sources.tables.table import Content

MODEL = re.compile(r"hf://(?P<model>[\w.-]+(/[\w.-]+)?)(@(?P<revision>[\w.-]+))?/?")


def is_model(location: Any) -> bool:
    return bool(MODEL.fullmatch(os.fspath(location)))


def read(url: str, reading: Reading) -> Content:
    import huggingface_hub
    from huggingface_hub import errors

    match = MODEL.fullmatch(url)
    assert match
    where: dict[str, Any] = {"repo_id": match["model"], "revision": match["revision"]}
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

    return models.read(find, reading, ["model.safetensors"])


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
