"""A suite on the source's own columns: `--prefer`, `--table` and `--by`."""

import tempfile
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from jobs.benchmark import texts
from jobs.benchmark.data import Setting
from jobs.benchmark.figures import Table, gigabytes
from jobs.benchmark.measure import LSHDASK, compile_kernels, run

_COSINE = 0.9
_LABELS = 20
_GROUP_ROWS = 2**14


def _write_documents(path: Path, vectors: np.ndarray, lines: list[str]) -> None:
    rng = np.random.default_rng(0)

    def group(start: int) -> pa.Table:
        some = np.ascontiguousarray(vectors[start : start + _GROUP_ROWS])
        columns = {
            "id": start + np.arange(len(some)),
            "text": lines[start : start + _GROUP_ROWS],
            "label": rng.integers(_LABELS, size=len(some)),
            "quality": rng.random(len(some)),
            "embedding": pa.FixedSizeListArray.from_arrays(some.ravel(), some.shape[1]),
        }
        return pa.table(columns)

    with pq.ParquetWriter(path, group(0).schema, use_dictionary=False) as writer:
        for start in range(0, len(vectors), _GROUP_ROWS):
            writer.write_table(group(start))


def columns(setting: Setting) -> None:
    """On lines as Parquet with its texts: what --prefer, --table and --by add to a run."""
    table, data = Table(), setting.load("lines")
    compile_kernels(data, command="dedupe")
    compile_kernels(data)
    with tempfile.TemporaryDirectory(dir=setting.data) as scratch:
        source, output, kept = (Path(scratch, f"{name}.parquet") for name in ("in", "out", "kept"))
        _write_documents(source, data.vectors, texts.line_texts(len(data.vectors)))
        cases = {
            "dedupe": ("dedupe",),
            "dedupe --prefer --table": ("dedupe", "--prefer", "quality", "--table", kept),
            "dedupe --preview": ("dedupe", "--preview"),
            "score": ("score",),
            "score --by": ("score", "--by", "label"),
        }
        for name, flags in cases.items():
            done = run(*LSHDASK, *flags, source, "--cosine", _COSINE, "-o", output)
            figures = {"time": f"{done.seconds:.0f} s", "memory": gigabytes(done.peak)}
            table.add({"command": name} | figures)
