import numpy as np

from lshdask.cpu.simd import CACHE_LINE, aligned, realigned, scrambled


def test_scrambling_equals_plain_numpy():
    names = np.array([0, 1, 2, -1, -2, 2**40])
    z = np.uint64(12345) + names.view(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    z += np.uint64(3 * 0xD1B54A32D192ED03 % 2**64)
    z = (z ^ z >> 30) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ z >> 27) * np.uint64(0x94D049BB133111EB)
    assert scrambled(12345, names, 3).tolist() == (z >> 32).tolist()


def test_an_array_is_copied_only_if_it_is_off_a_cache_line():
    array = aligned((100,), np.int32)
    array[:] = np.arange(100)
    assert realigned(array) is array
    shifted = realigned(array[1:])
    assert shifted.ctypes.data % CACHE_LINE == 0
    assert np.array_equal(shifted, array[1:])
