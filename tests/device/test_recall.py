"""The index's target holds on a device, against float64."""

import jax
import numpy as np
import pytest
from helpers import built, embeddings, gaussian, overlap, truth

import signfull_faiss as sf


def kinds_of_query(xb):
    alike = embeddings(200, seed=1)
    blends = xb[np.random.default_rng(0).integers(len(xb), size=(8, 200))].mean(axis=0)
    return alike, blends, xb.mean(axis=0) + (alike - embeddings(200, seed=2)) / 2


@pytest.mark.slow
@pytest.mark.parametrize(("metric", "target"), [("cosine", 0.99), ("ip", 0.95), ("l2", 0.95)])
def test_every_kind_of_query_and_any_k(metric, target):
    xb = embeddings(12_000)
    device = sf.DeviceIndex(sf.build_index(xb, recall=target, metric=metric))
    for xq in kinds_of_query(xb):
        for k in (10, 100):
            assert overlap(device.search(xq, k)[1], truth(xb, xq, metric, k)) > target - 0.015


@pytest.mark.slow
@pytest.mark.parametrize("count", [1, 3])
def test_neighbours_that_were_added_together_or_are_alone_in_a_filter(count):
    """The first share their pages, and the second their places in a page."""
    xb = np.repeat(embeddings(100), 120, axis=0) + 0.2 * gaussian(12_000, 64)
    codes, xq = sf.DeviceIndex(sf.build_index(xb), jax.devices()[:count]).codes, xb[::60] + 0.01
    assert overlap(sf.search_codes(codes, xq, 10)[1], truth(xb, xq)) > 0.935
    for step in (64, 1024):
        found = sf.search_codes(codes, xq, 10, np.arange(12_000) % step == 0)[1]
        assert overlap(found, step * truth(xb[::step], xq)) > 0.935


@pytest.mark.slow
def test_rows_of_a_paper_index_at_a_regular_stride_are_all_found():
    index, xq = built(gaussian(40_960), nbits=64), gaussian(20, seed=1)
    for step in (64, 2048, 10_240):
        allowed = np.arange(40_960) % step == 0
        expected = index.search(xq, 10, allowed=allowed, candidates=1000)[1]
        assert (
            overlap(sf.search_codes(sf.DeviceIndex(index).codes, xq, 10, allowed)[1], expected)
            > 0.97
        )


@pytest.mark.slow
def test_clusters_far_from_the_mean_agree_with_the_cpu():
    offsets = 300 * gaussian(4, 32, seed=2)
    xb, xq = (gaussian(n, seed=n) + offsets[np.arange(n) % 4] for n in (4000, 100))
    index = built(xb, store="IVF16,FastScan", center="lists", refine=6, metric="l2")
    (D, I), device = index.search(xq, 10, candidates=4000), sf.DeviceIndex(index)
    best = truth(xb, xq, "l2")
    assert overlap(device.search(xq, 10)[1], best) > max(overlap(I, best) - 0.01, 0.95)
    np.testing.assert_allclose(device.rerank(xq, I, 10)[0], D, rtol=0.02)
