"""Sort more pairs than memory holds."""

import tempfile
from collections.abc import Iterator
from contextlib import ExitStack
from itertools import chain
from typing import IO

import numpy as np

from lshdask.engine.tasks import LISTED

_ROOM = 2**22  # pairs
_FILES = 64


def in_order(parts: Iterator[np.ndarray], rows: range, folder: str) -> Iterator[np.ndarray]:
    """By row, which is one of `rows`, and then by the other. Drafts lie in `folder` if local."""
    held, size = [np.empty(0, LISTED)], 0
    while (size <= _ROOM or len(rows) == 1) and (part := next(parts, None)) is not None:
        held.append(part)
        size += len(part)
    if size <= _ROOM or len(rows) == 1:
        found = np.concatenate(held)
        keys = (found["row"] - rows.start) * (found["other"].max(initial=0) + 1) + found["other"]
        yield found.take(np.argsort(keys))
        return
    step, place = -(-len(rows) // _FILES), None if "://" in folder else folder
    spans = [rows[start : start + step] for start in range(0, len(rows), step)]
    with ExitStack() as opened:
        files = [opened.enter_context(tempfile.TemporaryFile(dir=place)) for _ in spans]
        for part in chain((held.pop() for _ in range(len(held))), parts):
            homes = ((part["row"] - rows.start) // step).astype(np.uint8)
            part, ends = part.take(np.argsort(homes, kind="stable")), np.bincount(homes).cumsum()
            for file, piece in zip(files, np.split(part, ends[:-1])):
                file.write(piece.tobytes())
        for file, span in zip(files, spans):
            yield from in_order(_read(file), span, folder)
            file.close()


def _read(file: IO[bytes]) -> Iterator[np.ndarray]:
    file.seek(0)
    while data := file.read(_ROOM // 4 * LISTED.itemsize + LISTED.itemsize):
        yield np.frombuffer(data, LISTED)
