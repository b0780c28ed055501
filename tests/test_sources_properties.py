import gzip
from contextlib import suppress

import numpy as np
import pytest
from formats import FORMATS, KEYED, SPACED, read
from helpers import clustered
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from lshdask import InputError

pytestmark = pytest.mark.filterwarnings("ignore::lshdask.LshdaskWarning")

TRICKY = st.sampled_from(
    ["null", "nan", "007", "1e5", "-0.5", '"', '""', "'", "#", ",", ";", "[", "{"]
)
ANY_KEY = TRICKY | st.text(st.characters(codec="utf-8", min_codepoint=9), max_size=8)
WORD = TRICKY | st.text(st.characters(codec="utf-8", min_codepoint=33), min_size=1, max_size=8)


@st.composite
def vocabularies(draw, key):
    """The first key is plain, as a first line of numbers alone could as well be a header."""
    keys = ["the", *draw(st.lists(key, min_size=2, max_size=12))]
    shape = len(keys), draw(st.integers(2, 9))
    values = st.floats(width=32, allow_nan=False, allow_infinity=False)
    return keys, draw(arrays(np.float32, shape, elements=values))


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("properties") / "vectors"


@pytest.mark.parametrize("name", FORMATS)
@settings(max_examples=60)
@given(data=st.data())
def test_keys_and_vectors_round_trip(path, name, data):
    keys, vectors = data.draw(vocabularies(WORD if name in SPACED else ANY_KEY))
    path.write_bytes(FORMATS[name](keys, vectors))
    found = read(path)
    assert found[0] == (keys if name in KEYED else [str(i) for i in range(len(keys))])
    assert np.array_equal(found[1], vectors)


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
@pytest.mark.parametrize("name", FORMATS)
def test_a_mutated_file_gives_vectors_or_our_own_error(path, name, pack):
    rng = np.random.default_rng(0)
    whole = pack(FORMATS[name]([f"é{i}" for i in range(12)], clustered(12, 4)))
    for _ in range(250 if pack is bytes else 25):
        data = bytearray(whole)
        for _ in range(rng.integers(1, 4)):
            start = rng.integers(len(data) + 1)
            stop = start + rng.choice([0, 1, 1, 1, 8, len(data)])
            pieces = [rng.bytes(1), rng.bytes(1), b"", b"\n", b'"', b" ", b",", b"9" * 12]
            data[start:stop] = pieces[rng.integers(len(pieces))]
        path.write_bytes(data)
        with suppress(InputError):
            keys, vectors = read(path)
            assert len(keys) == len(vectors)
            assert np.isfinite(vectors).all()
