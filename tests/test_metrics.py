import numpy as np
import pytest

from lshdask.metrics import METRICS, Rows

VECTORS = np.float32([[3, 4, 0], [0, 0, 0], [1e-30, 0, 1e-30], [-1e30, 1e30, 0]])


def test_unit_vectors_equal_plain_numpy():
    rows = METRICS["angle"].prepare(VECTORS, np.arange(4), 3)
    kept = np.float64(VECTORS[[0, 2, 3]])
    expected = np.pad(kept / np.linalg.norm(kept, axis=1, keepdims=True), [(0, 0), (0, 13)])
    assert rows.ids.tolist() == [0, 2, 3]
    assert rows.vectors == pytest.approx(expected, rel=1e-6)


def test_foreign_rows_stay_foreign_and_draw_apart():
    own = METRICS["angle"].prepare(VECTORS, np.arange(4), 3)
    foreign = METRICS["angle"].prepare(VECTORS, np.arange(4), 3, foreign=True)
    turned = Rows.joined([foreign.take([2]), foreign.take(slice(2))]).take(slice(None, None, -1))
    plain = turned.contiguous()
    assert plain.foreign and plain.vectors.flags.carray
    assert plain.ids.tolist() == [2, 0, 3]
    assert plain.draw_ids.tolist() == [-3, -1, -4]
    assert own.draw_ids.tolist() == [0, 2, 3]
    with pytest.raises(ValueError, match="foreign"):
        Rows.joined([own, foreign])
