"""The kernels' heaps against a plain sort."""

import numba
import numpy as np
import pytest

from signfull_faiss._kernels import heap


@numba.njit
def offer_scores(kept, keys, scores, numbers):
    for place, score in enumerate(scores):
        keys[place] = heap.key_of(score, numbers[place])
    offered = keys[: len(scores)].copy()
    heap.offer_keys(kept, keys, len(scores))
    return offered


@pytest.mark.parametrize("spread", [0, 1e-5, 1])  # equal scores, nearly equal ones, and any
@pytest.mark.parametrize("size", [1, 10, 129, 3000])
def test_a_heap_keeps_the_best_keys_in_order(size, spread):
    rng, kept = np.random.default_rng(size), np.full(size, np.iinfo(np.int64).min)
    every_key, numbers = kept.copy(), rng.permutation(10_000)
    for count in (3, 5, 32, 33, 255, 256, 257, 700, 4096):
        scores = np.float32(0.5 + spread * rng.standard_normal(count))
        keys = np.zeros(2 * (count + heap.RUN), np.int64)
        every_key = np.append(every_key, offer_scores(kept, keys, scores, numbers[:count]))
        numbers = numbers[count:]
        np.testing.assert_array_equal(kept, np.sort(every_key)[-size:])
