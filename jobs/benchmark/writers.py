"""Vectors written in each format, for the benchmark of the readers' memory."""

import json
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.feather


def _json(path: Path, vectors: np.ndarray, mapping: bool) -> None:
    rows = (json.dumps(row.astype(float).round(3).tolist()) for row in vectors)
    form = '"k{}": {}' if mapping else '{{"id": {}, "embedding": {}}}'
    body = ",".join(form.format(i, row) for i, row in enumerate(rows))
    path.write_text(f"{{{body}}}" if mapping else f"[{body}]")


def _feather(path: Path, vectors: np.ndarray) -> None:
    column = pa.FixedShapeTensorArray.from_numpy_ndarray(vectors)
    pyarrow.feather.write_feather(pa.table({"embedding": column}), path, chunksize=8192)


def _hdf5(path: Path, vectors: np.ndarray) -> None:
    import h5py

    with h5py.File(path, "w") as file:
        file["vectors"] = vectors


def _fvecs(path: Path, vectors: np.ndarray) -> None:
    np.insert(vectors.view("<i4"), 0, vectors.shape[1], axis=1).tofile(path)


def _fbin(path: Path, vectors: np.ndarray) -> None:
    path.write_bytes(np.array(vectors.shape, "<i4").tobytes() + vectors.tobytes())


def _parts(path: Path, vectors: np.ndarray) -> None:
    path.mkdir()
    for start in range(0, len(vectors), 8192):
        np.save(path / f"{start}.npy", vectors[start : start + 8192])


WRITERS: dict[str, Callable[[Path, np.ndarray], object]] = {
    "json": lambda path, vectors: _json(path, vectors, mapping=False),
    "mapping": lambda path, vectors: _json(path, vectors, mapping=True),
    "feather": _feather,
    "hdf5": _hdf5,
    "fvecs": _fvecs,
    "fbin": _fbin,
    "parts": _parts,
    "xlsx": lambda path, vectors: pd.DataFrame(vectors).add_prefix("d").to_excel(path),
}
