"""A suite on `knn`, beside the usual ways to find every row's nearest."""

import os
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import threadpool_info

from jobs.benchmark.data import Data, Setting
from jobs.benchmark.figures import Measured, Table, duration, gigabytes
from jobs.benchmark.measure import compile_kernels, score
from jobs.benchmark.peers import in_memory

_K = 15
_RECALL = 0.95
_TIE = 1e-5  # cosines that differ by less are equal
_ISOLATED = 100
_PATIENCE = 5  # times our own time, past which a peer tries no slower setting
_PROBES = (8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256, 384, 512)
_BEAMS = (_K + 1, 24, 32, 48, 64, 96, 128, 192, 256, 384, 512)
_KEPT_BY_DESCENT = (_K + 1, 20, 24, 30, 38, 48, 60)


class Trial(NamedTuple):
    setting: str
    seconds: float
    found: np.ndarray  # [sampled row, k + 1], with the row itself


def _kth_cosines(vectors: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Of some rows with their true kth nearest others. The vectors have unit length."""
    parts = []
    for some in np.array_split(rows, len(rows) // 128 + 1):
        parts.append(np.partition(vectors[some] @ vectors.T, -_K - 1)[:, -_K - 1].copy())
    return np.concatenate(parts)


def _recalls(
    vectors: np.ndarray, rows: np.ndarray, kth: np.ndarray, found: np.ndarray
) -> np.ndarray:
    """For each row, the share of its k that it got. One as near as its true kth is right."""
    cosines = np.einsum("qd,qkd->qk", vectors[rows], vectors[found])
    is_right = (cosines >= kth[:, None] - _TIE) & (found >= 0) & (found != rows[:, None])
    return is_right.sum(1).clip(max=_K) / _K


def _fast_scan(metric: str, vectors: np.ndarray, rows: np.ndarray) -> Iterator[Trial]:
    """Searches are timed on the sampled rows, and scaled."""
    # FAISS brings an older OpenBLAS, which takes a newer CPU for an ancient one unless told.
    cores = [blas["architecture"] for blas in threadpool_info() if "architecture" in blas]
    if cores:
        os.environ.setdefault("OPENBLAS_CORETYPE", cores[0])
    import faiss

    cells = 2 ** round(np.log2(2 * len(vectors) ** 0.5))
    name = f"IVF{cells},PQ{vectors.shape[1] // 2}x4fs,RFlat"
    started = time.perf_counter()
    index: Any = faiss.index_factory(vectors.shape[1], name, getattr(faiss, f"METRIC_{metric}"))
    index.train(vectors[np.random.default_rng(0).permutation(len(vectors))[: 40 * cells]])
    index.add(vectors)
    index.k_factor = 8
    building = time.perf_counter() - started
    for probes in _PROBES:
        faiss.extract_index_ivf(index).nprobe = probes
        started = time.perf_counter()
        _, found = index.search(vectors[rows], _K + 1)
        searching = (time.perf_counter() - started) * len(vectors) / len(rows)
        yield Trial(f"{name}, {probes} probes", building + searching, found)


def _descent(vectors: np.ndarray, rows: np.ndarray) -> Iterator[Trial]:
    from pynndescent import NNDescent

    build = partial(NNDescent, metric="dot", n_jobs=-1)
    build(vectors[:3000], n_neighbors=_K + 1)  # so that compiling is not timed
    for kept in _KEPT_BY_DESCENT:
        started = time.perf_counter()
        found, _ = build(vectors, n_neighbors=kept).neighbor_graph
        yield Trial(f"{kept} neighbours", time.perf_counter() - started, found[rows, : _K + 1])


def _pipnn(vectors: np.ndarray, rows: np.ndarray) -> Iterator[Trial]:
    """Its default leaves take several times as long. Searches are timed as those of FAISS are."""
    from pipnn import PiPNNIndex

    started = time.perf_counter()
    index = PiPNNIndex(vectors, c_min=64, c_max=512, R=32, l_max=32)
    building = time.perf_counter() - started
    for beam in _BEAMS:
        started = time.perf_counter()
        found, _ = index.query(vectors[rows], _K + 1, beam_L=beam)
        searching = (time.perf_counter() - started) * len(vectors) / len(rows)
        yield Trial(f"leaves of 512, a beam of {beam}", building + searching, found)


_PEERS: dict[str, Callable[[np.ndarray, np.ndarray], Iterator[Trial]]] = {
    "FastScan IP": partial(_fast_scan, "INNER_PRODUCT"),
    "FastScan L2": partial(_fast_scan, "L2"),
    "PyNNDescent": _descent,
    "PiPNN": _pipnn,
}


def _true_isolated(vectors: np.ndarray, distances: np.ndarray) -> int:
    """How many of the rows with the largest kth `distances` are truly those.

    No distance that was found is below the true one, so only rows with large ones can contend.
    """
    ranked = np.argsort(-np.nan_to_num(distances), kind="stable")
    listed = np.degrees(np.arccos(_kth_cosines(vectors, ranked[:_ISOLATED])))
    contenders = ranked[: max(np.count_nonzero(distances >= listed.min()), _ISOLATED)]
    cosines = _kth_cosines(vectors, contenders)
    return int(np.count_nonzero(cosines[:_ISOLATED] <= np.sort(cosines)[_ISOLATED - 1] + _TIE))


def _trials(data: Data, peers: list[str]) -> Iterator[dict[str, str]]:
    """Our run, and for each peer its first setting that reaches the recall, or else its last."""
    compile_kernels(data, command="knn")
    done = score(data.path, "-k", _K, command="knn")
    vectors, rows = in_memory(data), data.sample
    kth = _kth_cosines(vectors, rows)
    recalls = _recalls(vectors, rows, kth, np.stack(done.table["neighbors"].to_numpy()[rows]))
    isolated = _true_isolated(vectors, done.table["distance"].to_numpy())
    notes = (
        f"audit {done.facts['audit']['recall']:.3f}; "
        f"sparsest tenth {recalls[kth <= np.quantile(kth, 0.1)].mean():.3f}; "
        f"{isolated} of the {_ISOLATED} most isolated; {gigabytes(done.run.peak)}"
    )
    yield _row("lshdask", done.run.seconds, recalls.mean(), notes)

    most_seconds = _PATIENCE * done.run.seconds
    for name in filter(_PEERS.__contains__, peers):
        for trial in _PEERS[name](vectors, rows):
            recall = _recalls(vectors, rows, kth, trial.found).mean()
            if recall >= _RECALL or trial.seconds > most_seconds:
                break
        if recall >= _RECALL:
            most_seconds = min(most_seconds, trial.seconds)
        yield _row(name, trial.seconds, recall, trial.setting)


def _row(program: str, seconds: float, recall: float, notes: str) -> dict[str, str]:
    figures = {"time": duration(seconds), "recall": Measured(recall, "{:.3f}")}
    return {"program": program, **figures, "notes": notes}


def knn(setting: Setting) -> None:
    """Every row's 15 nearest, beside FastScan, PyNNDescent and PiPNN, at a recall of 0.95."""
    table = Table("knn")
    for data in setting.each("sentences", "minilm", "glove"):
        for line in _trials(data, setting.peers or list(_PEERS)):
            table.add({"data": data.name} | line)
