"""The benchmarks' vocabularies, as .npy files, and true counts worked out without lshdask."""

import hashlib
import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from jobs.benchmark import texts
from lshdask import InputError
from lshdask.files import replacing
from lshdask.readers.blocks import Reading
from lshdask.store.provenance import read_source

HUB = {
    "minilm": "hf://sentence-transformers/paraphrase-multilingual-MiniLM-L12-v2",
    "xlmr": "hf://FacebookAI/xlm-roberta-base",
    "gpt2": "hf://openai-community/gpt2",
    "bert": "hf://google-bert/bert-base-uncased",
}
PHRASES = 1_900_000
CLUSTER_ROWS, _CLUSTER_DIMENSIONS = 10_000_000, 96
_ANGLES = {"glove": 50, "clusters": 30}  # by default; the other sets take 60°
_WRITTEN_AT_ONCE = 2**14  # rows
CHECKED = 4096  # rows whose true counts are worked out


def unit(vectors: np.ndarray) -> np.ndarray:
    vectors = np.array(vectors, np.float32)
    vectors /= np.sqrt(np.einsum("ij,ij->i", vectors, vectors))[:, None] + 1e-30
    return vectors


def write_clusters(path: Path, rows: int) -> None:
    """The first fifth of the rows lie anywhere, and the others in tight clusters of about 400."""
    rng = np.random.default_rng(0)
    centres = unit(rng.standard_normal((rows // 500, _CLUSTER_DIMENSIONS)))
    spreads = rng.uniform(0.33, 0.5, len(centres)) / _CLUSTER_DIMENSIONS**0.5
    header = {"descr": "<f4", "fortran_order": False, "shape": (rows, _CLUSTER_DIMENSIONS)}
    with replacing(path) as file:
        np.lib.format.write_array_header_1_0(file, header)
        for start in range(0, rows, _WRITTEN_AT_ONCE):
            numbers = np.arange(start, min(start + _WRITTEN_AT_ONCE, rows))
            vectors = rng.standard_normal((len(numbers), _CLUSTER_DIMENSIONS), np.float32)
            clustered = vectors[numbers.searchsorted(rows // 5) :]
            homes = rng.integers(len(centres), size=len(clustered))
            clustered *= (spreads[homes] * rng.uniform(0.7, 1.3, len(homes)))[:, None]
            clustered += centres[homes]
            file.write(vectors.data)


MADE = {"lines": texts.lines, "sentences": texts.sentences}


@dataclass(frozen=True)
class Data:
    name: str
    path: Path
    angle: float

    @property
    def title(self) -> str:
        return f"{self.name}, {self.angle:g}°"

    @property
    def vectors(self) -> np.ndarray:
        return np.load(self.path, mmap_mode="r")

    @property
    def floor(self) -> float:
        return float(np.cos(np.radians(self.angle)))

    @cached_property
    def sample(self) -> np.ndarray:
        """Random rows, drawn apart from those that lshdask tunes and audits itself on."""
        rows = len(self.vectors)
        drawn = np.random.default_rng(2718).choice(rows, min(CHECKED, rows), replace=False)
        return drawn[self.vectors[drawn].any(1)]

    @cached_property
    def truth(self) -> np.ndarray:
        saved = self.path.with_suffix(f".true-{self.angle:g}.npy")
        if not saved.exists():
            vectors = self.vectors
            queries, counts = unit(vectors[self.sample]), np.zeros(len(self.sample), int)
            for start in range(0, len(vectors), 4096):
                counts += (queries @ unit(vectors[start : start + 4096]).T >= self.floor).sum(1)
            np.save(saved, counts)
        return np.load(saved)


@dataclass(frozen=True)
class Setting:
    """The command line; `__main__` explains each."""

    sets: list[str]
    glove: Path | None
    angle: float | None
    rows: int | None
    repeat: int
    data: Path
    peers: list[str]
    flags: list[str]

    def each(self, *defaults: str) -> Iterator[Data]:
        """The sets that were named, or else a suite's own."""
        return map(self.load, self.sets or defaults)

    def load(self, name: str, rows: int | None = None) -> Data:
        """A name may end in an angle, as lines@26 does."""
        given = re.fullmatch(r"(.+)@([\d.]+)", name)
        name = given[1] if given else name
        angle = float(given[2]) if given else self.angle or _ANGLES.get(name, 60)
        rows = rows or self.rows
        if name == "clusters":  # it is made at each size, so that its clusters keep theirs
            path = self.data / f"clusters-{rows or CLUSTER_ROWS}.npy"
            if not path.exists():
                write_clusters(path, rows or CLUSTER_ROWS)
            return Data(name, path, angle)
        known = name in (*HUB, *MADE, "glove", "phrases")
        stem = name if known else hashlib.sha256(name.encode()).hexdigest()[:12]
        whole = self.data / f"{stem}.npy"
        if not whole.exists():
            self.save(whole, self._vectors(name))
        path = self.data / f"{stem}-{rows}.npy" if rows else whole
        if not path.exists():
            vectors = np.load(whole, mmap_mode="r")
            self.save(
                path, vectors[np.sort(np.random.default_rng(1).permutation(len(vectors))[:rows])]
            )
        return Data(name, path, angle)

    @staticmethod
    def save(path: Path, vectors: np.ndarray) -> None:
        with replacing(path) as file:
            np.save(file, vectors)

    def glove_file(self) -> Path:
        if self.glove is None:
            raise InputError("name a GloVe text file with --glove")
        return self.glove

    def _vectors(self, name: str) -> np.ndarray:
        if name in MADE:
            return MADE[name]()
        if name != "phrases":
            source = self.glove_file() if name == "glove" else HUB.get(name, name)
            return np.concatenate([b.vectors for b in read_source(source, Reading(), "angle")])
        words = unit(
            np.concatenate([b.vectors for b in read_source(HUB["minilm"], Reading(), "angle")])
        )
        first, second = np.random.default_rng(0).integers(len(words), size=(2, PHRASES))
        phrases = words[first]
        for start in range(0, PHRASES, 2**14):
            phrases[start : start + 2**14] += 0.6 * words[second[start : start + 2**14]]
        return phrases
