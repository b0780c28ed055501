import pytest
from helpers import clustered

import lshdask
from lshdask.results import changes

VECTORS = clustered(2000)
VECTORS[4:200] = VECTORS[0] + 0.01 * VECTORS[4:200]
VECTORS[1:4] = VECTORS[0]
KEYS = [f"word{i}" for i in range(2000)]


def test_another_seed_moves_nothing(ingest):
    index = ingest(clustered(4000))
    first, second = (index.score(angle=55, method="scan", seed=seed) for seed in (0, 1))
    assert (first["count"] != second["count"]).mean() > 0.5
    assert changes.compare(first, second).empty
    with pytest.raises(lshdask.InputError, match="share no range"):
        changes.compare(first, index.score(angle=50))
