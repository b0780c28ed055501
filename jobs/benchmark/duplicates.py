"""Suites on `pairs` and `dedupe`."""

import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

from jobs.benchmark.data import Data, Setting, unit
from jobs.benchmark.figures import Measured, Table, duration, gigabytes, number
from jobs.benchmark.measure import compile_kernels, score
from jobs.benchmark.peers import in_memory

_COSINE = 0.9
_CHECKED = 2000  # kept rows
_CELL = 4000  # rows


def _hnsw(vectors: np.ndarray, floor: float) -> np.ndarray:
    """SemHash's index and settings: USearch's HNSW, and each row's 100 nearest."""
    from usearch.index import Index

    options = {"connectivity": 16, "expansion_add": 128, "expansion_search": 64}
    index = Index(ndim=vectors.shape[1], metric="cos", **options)  # type: ignore[arg-type]
    index.add(np.arange(len(vectors)), vectors)
    keep = np.ones(len(vectors), bool)
    for start in range(0, len(vectors), 2**14):
        found = index.search(vectors[start : start + 2**14], 100)
        for row, (keys, apart) in enumerate(zip(found.keys, found.distances), start):
            keep[row] = not keep[keys[(apart <= 1 - floor) & (keys < row)]].any()
    return keep


def _cells(vectors: np.ndarray, floor: float) -> np.ndarray:
    """As SemDeDup: spherical k-means, and then all pairs within each cell."""
    count, rng = max(len(vectors) // _CELL, 1), np.random.default_rng(0)
    trained = vectors[rng.choice(len(vectors), min(256 * count, len(vectors)), replace=False)]
    centres, keep = trained[:count].copy(), np.ones(len(vectors), bool)
    for rows in (*[trained] * 10, vectors):
        blocks = np.array_split(rows, len(rows) // 4096 + 1)
        cells = np.concatenate([(block @ centres.T).argmax(1) for block in blocks])
        if rows is trained:
            centres = unit(np.array([rows[cells == cell].sum(0) for cell in range(count)]))
    for cell in range(count):
        members = np.flatnonzero(cells == cell)
        inside = vectors[members]
        for start in range(0, len(members), 512):
            near = inside[start : start + 512] @ inside[start:].T >= floor
            for i in np.flatnonzero(near.sum(1) > 1):
                if keep[members[start + i]]:
                    keep[members[start + i + 1 :][near[i, i + 1 :]]] = False
    return keep


_PEERS: dict[str, Callable[[np.ndarray, float], np.ndarray]] = {"k-means": _cells, "HNSW": _hnsw}


def _missed(data: Data, keep: np.ndarray) -> float:
    """The share of kept rows that have an earlier kept row in range."""
    kept = np.flatnonzero(keep)
    rows = np.sort(np.random.default_rng(0).permutation(kept)[:_CHECKED])
    queries, missed = unit(data.vectors[rows]), np.zeros(len(rows), bool)
    for some in np.array_split(kept, len(kept) // 4096 + 1):
        first = rows.searchsorted(some[0])
        near = queries[first:] @ unit(data.vectors[some]).T >= data.floor
        missed[first:] |= (near & (some < rows[first:, None])).any(1)
    return float(missed.mean())


def dedupe(setting: Setting) -> None:
    """`dedupe` at a cosine of 0.9, beside k-means cells and SemHash's HNSW."""
    table = Table("dedupe")
    for loaded in setting.each("lines"):
        data = Data(loaded.name, loaded.path, setting.angle or np.degrees(np.arccos(_COSINE)))
        compile_kernels(data, command="dedupe")
        for name in setting.peers or ("lshdask", *_PEERS):
            if name == "lshdask":
                done = score(data.path, "--angle", data.angle, *setting.flags, command="dedupe")
                keep, seconds = done.table["keep"].to_numpy(), done.run.seconds
                print(*map(done.facts.get, ("parameters", "audit")), file=sys.stderr)
            else:
                vectors, start = in_memory(data), time.perf_counter()
                keep = _PEERS[name](vectors, data.floor)
                seconds = time.perf_counter() - start
            missed = Measured(_missed(data, keep), "{:.2%}")
            figures = {"time": duration(seconds), "kept": number(keep.sum()), "missed": missed}
            table.add({"program": name} | figures)


def pairs(setting: Setting) -> None:
    """`pairs` beside `score`, and the share of the true pairs that it finds."""
    table = Table()
    for data in setting.each("sentences"):
        compile_kernels(data, command="pairs")
        counted = score(data.path, "--angle", data.angle)
        done = score(data.path, "--angle", data.angle, *setting.flags, command="pairs")
        ends = np.r_[done.table["row"], done.table["other_row"]]
        found = np.bincount(ends, minlength=len(data.vectors))[data.sample].sum()
        table.add(
            {"data": f"{data.name}, {data.angle:g}°", "pairs": f"{len(done.table):,}"}
            | {"time": f"{done.run.seconds:.1f} s", "score": f"{counted.run.seconds:.1f} s"}
            | {"found": f"{found / (data.truth - 1).sum():.1%}", "memory": gigabytes(done.run.peak)}
        )


def crowds(setting: Setting) -> None:
    """`dedupe` and `pairs` on rows that are all the same, or nearly, beside ordinary ones."""
    table, data = Table(), next(setting.each("sentences"))
    compile_kernels(data, command="dedupe")
    same = np.tile(unit(data.vectors[:1]), (len(data.vectors), 1))
    noise = np.random.default_rng(0).standard_normal(same.shape, np.float32) / same.shape[1] ** 0.5
    cases = {"ordinary": data.vectors, "identical": same, "near-identical": same + 0.05 * noise}
    with tempfile.TemporaryDirectory(dir=setting.data) as scratch:
        for name, vectors in cases.items():
            np.save(path := Path(scratch, "crowd.npy"), vectors)
            runs = [score(path, "--cosine", _COSINE, command="dedupe") for _ in range(2)]
            done, start, said = runs[-1], time.perf_counter(), "listed"
            try:
                score(path, "--cosine", _COSINE, command="pairs")
            except subprocess.SubprocessError as error:
                said = str(error).partition("error: ")[2].strip()
            table.add(
                {"rows": name, "dedupe": f"{done.run.seconds:.1f} s", "kept": done.facts["kept"]}
                | {"memory": gigabytes(done.run.peak)}
                | {"pairs": f"{time.perf_counter() - start:.1f} s: {said}"}
            )
