"""`scan`'s smaller kernels against plain NumPy. test_scan.py has the twin of `scan_tiles`."""

import numpy as np
import pytest
from helpers import assert_rate, clustered, pair_at, prepared, question

from lshdask.hashing.families import Hyperplanes
from lshdask.search import crowding
from lshdask.search.codes import WORDS
from lshdask.search.scan.hash_tables import Collisions, Hasher, TableShape
from lshdask.search.scan.sketches import choose_planes

MARGINS = np.random.default_rng(0).standard_normal((300, 128), np.float32)


@pytest.mark.parametrize("scale, power", [(1, 1), (1e-3, 1), (0.05, 3)])
def test_the_signs_and_the_strongest_planes_equal_plain_numpy(scale, power):
    margins = scale * MARGINS**power
    signs, chosen = np.empty((300, 2), np.uint64), np.empty((300, 32), np.uint16)
    choose_planes(margins, signs, chosen)
    ranked = np.argsort(margins, 1)
    assert np.array_equal(signs.view(np.uint8), np.packbits(margins > 0, 1, bitorder="little"))
    assert np.array_equal(chosen[:, 0::2], WORDS * np.sort(ranked[:, -16:], 1))
    assert np.array_equal(chosen[:, 1::2], WORDS * np.sort(ranked[:, :16], 1))


@pytest.mark.parametrize("shape", [TableShape(1, 5), TableShape(64, 1), TableShape(8, 2, 16, 3)])
def test_addresses_equal_plain_numpy(shape):
    vectors = clustered(300, 96)
    rows = prepared(vectors)
    hasher = Hasher.drawn(question(vectors, 50), shape, 3, rows, np.random.default_rng(0))

    def winners(margins):
        sides = margins.shape[1] - 1 - np.abs(margins)[:, ::-1].argmax(1)  # the last wins a tie
        return 2 * sides + (np.take_along_axis(margins, sides[:, None], 1)[:, 0] < 0)

    own, shared = np.hsplit(hasher.family.whole_margins(rows.vectors), [3 * shape.planes])
    parts = winners(shared[:, : shape.part_sides]) if shape.part_sides else np.zeros(300, int)
    sums = (winners(own.reshape(300, shape.sides, shape.hashes, 3)) * hasher.multipliers[:-1]).sum(
        1
    )
    sums += np.outer(parts, hasher.multipliers[-1])
    assert np.array_equal(hasher.parts(rows.vectors), parts)
    assert np.array_equal(hasher.addresses(rows.vectors), sums % 2**32 >> 16)


@pytest.mark.parametrize("degrees", [7, 26, 45, 61, 90])
@pytest.mark.parametrize("sides", [1, 4, 32, 256])
def test_the_chance_of_the_same_hash_matches_simulation(sides, degrees):
    planes = np.random.default_rng(0).standard_normal((2, 20_000 * sides), np.float32)
    margins = (np.float32(pair_at(degrees, 2)) @ planes).reshape(2, -1, sides)
    first, second = np.concatenate([margins, -margins], axis=2).argmax(2)
    collisions = Collisions(Hyperplanes, threshold=4, slope=1 / 4)
    rdist = 2 - 2 * np.cos(np.radians(degrees))
    in_one_table = collisions.shared_buckets(TableShape(sides, 1), (1,), rdist, grades=0)
    assert_rate(first == second, in_one_table)


def test_crowding_equals_plain_numpy():
    rng = np.random.default_rng(0)
    groups = np.repeat(np.arange(400), rng.choice([1, 1, 1, 2, 9, 50], 400))
    addresses = rng.integers(2**32, size=(crowding.DRAWS, 400), dtype=np.uint32)[:, groups]
    strays = rng.random(addresses.shape) < 0.3
    addresses[strays] = rng.integers(2**32, size=strays.sum())
    copies = rng.choice([1, 1, 1, 3, 8, 70], len(groups))

    others = (addresses[:, :, None] == addresses[:, None]).any(0) @ copies - copies
    expected = np.maximum(np.digitize(others, [4, 32]), np.digitize(copies, [8, 64]))
    assert set(expected) == {0, 1, 2}
    assert np.array_equal(crowding.grades_of_crowds(addresses, copies), expected)
