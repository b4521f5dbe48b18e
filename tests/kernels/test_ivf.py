"""The search kernel against float64, over the shapes at which SIMD code goes wrong."""

import numpy as np
import pytest
from helpers import METRICS, embeddings, gaussian, loaded, overlap, saved, stored, truth
from hypothesis import given, settings
from hypothesis import strategies as st
from kernels.oracle import linear_scores

import signfull_faiss as sf
from signfull_faiss._coding.centroids import nearest_lists


@settings(max_examples=150)
@given(
    d=st.sampled_from([2, 3, 17, 31, 64, 65, 130]),
    nbits=st.sampled_from([16, 24, 40, 72, 136, 264]),
    n=st.sampled_from([1, 2, 31, 32, 33, 65, 300, 2100]),
    nlist=st.sampled_from([0, 2, 7]),
    center=st.sampled_from([True, "lists"]),
    refine=st.sampled_from([0, 2, 4, 5, 6, 8]),
    spill=st.booleans(),
    metric=st.sampled_from(METRICS),
    k=st.sampled_from([1, 5, 70]),
)
def test_scores_and_order(d, nbits, n, nlist, center, refine, spill, metric, k):
    lists = {"store": f"IVF{nlist},FastScan", "center": center, "spill": spill}
    options = lists if nlist else {"store": "FastScan", "center": True}
    index = sf.SignFullIndex(d, nbits, metric=metric, estimator="rho_g", refine=refine, **options)
    xb, xq = gaussian(n, d) * np.geomspace(0.3, 3, n)[:, None] + 0.5, gaussian(9, d, seed=1)
    index.train(gaussian(50, d, seed=2) + 0.5)
    for part in np.array_split(xb, 3):  # so that lists grow by chains of blocks
        index.add(part)
    if nlist:
        index.nprobe = nlist
    expected, sign = linear_scores(index, xb, xq), -1 if metric == "l2" else 1
    tolerance, found = 3e-4 * max(np.abs(expected).max(), d * (metric != "cosine"), 1), min(k, n)
    best = sign * -np.sort(-sign * expected, axis=1)[:, :found]
    for D, I in (index.search(xq, k, candidates=n), index.rerank(xq, [range(n)] * 9, k)):
        assert (I[:, found:] == -1).all() and all(len(set(ids[:found])) == found for ids in I)
        np.testing.assert_allclose(D[:, :found], best, atol=tolerance)
        np.testing.assert_allclose(
            D[:, :found], np.take_along_axis(expected, I[:, :found], 1), atol=tolerance
        )
    # A threshold rests on the scan's own scores, which the candidates above did not.
    threshold = float(np.quantile(sign * expected, 0.9) * sign)
    lims, _, I = index.range_search(xq, threshold)
    passed = np.zeros(expected.shape, bool)
    passed[np.repeat(range(9), np.diff(np.int64(lims))), I] = True
    beyond = sign * (expected - threshold)
    assert passed.sum() == len(I) and not passed[beyond < -tolerance].any()
    assert passed[beyond > tolerance].all()


@pytest.mark.parametrize("nbits", [8448, 8456, 2**16])
def test_the_widest_codes_do_not_overflow(nbits):
    """A row opposite to the query differs in every sign, and rho_1 gives each the top level."""
    index, x = sf.SignFullIndex(8, nbits, store="FastScan", estimator="rho_1"), gaussian(40, 8)
    index.add(np.vstack([-x, x]))
    D, I = index.search(x, 1, candidates=1)
    assert I.ravel().tolist() == list(range(40, 80)) and (D > 0.999).all()
    assert np.diff(np.int64(index.range_search(x, -0.99)[0])).tolist() == [79] * 40


@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize("encoder", ["orthogonal", "learned"])
def test_the_scan_ranks_by_the_final_score(encoder, metric):
    """With few candidates to spare, and with rows of the fallback projection among the rest."""
    xb = np.vstack([embeddings(5000), gaussian(1000, 64)]) * np.geomspace(0.5, 2, 6000)[:, None]
    index = sf.SignFullIndex(64, 88, metric=metric, encoder=encoder, center=True, store="FastScan")
    index.train(xb[:5000])
    index.add(xb)
    xq = xb[::60] + gaussian(100, 64) / 5
    assert encoder != "learned" or 0.05 < np.mean(stored(index)["gain"] == 0) < 0.3
    assert (
        overlap(
            index.search(xq, 10, candidates=16)[1], index.rerank(xq, [range(6000)] * 100, 10)[1]
        )
        > 0.99
    )


@pytest.mark.parametrize("nlist", [100, 1000, 3500])
@pytest.mark.parametrize("metric", ["l2", "ip"])
def test_the_nearest_lists_are_chosen(nlist, metric):
    index = sf.SignFullIndex(64, 128, metric=metric, center=True, store=f"IVF{nlist},FastScan")
    index.train(embeddings(8000))
    codec, xq = index._handle.state.codec, embeddings(200, seed=1)
    centroids = np.float64(codec.centroids.vectors) + codec.mean
    exact = xq @ centroids.T - (metric == "l2") * (centroids**2).sum(axis=1) / 2
    found = nearest_lists(codec.model, codec.router, xq, 8)
    assert len(codec.router.breadths) == {100: 0, 1000: 1, 3500: 2}[nlist]
    assert overlap(found, np.argsort(-exact, axis=1)[:, :8]) > (0.999 if nlist == 100 else 0.94)


@pytest.mark.parametrize("metric", METRICS)
def test_a_query_gets_the_same_answer_in_any_place_of_a_group(metric):
    """Fours share their look-ups, and the rest go singly. Some rows and one query are zero."""
    xb, xq = np.vstack([embeddings(4000), gaussian(500, 64)]), embeddings(15, seed=1)
    xb[::700] = xq[2] = 0
    index = sf.SignFullIndex(64, 88, metric=metric, encoder="learned", store="FastScan")
    index.train(xb[:4000])
    index.add(xb)
    alone = [np.vstack(part) for part in zip(*(index.search(q, 10) for q in xq), strict=True)]
    np.testing.assert_array_equal(index.search(xq, 10), alone)


def test_a_deeper_tree_leads_to_the_nearest_lists_and_to_those_that_a_filter_leaves(monkeypatch):
    monkeypatch.setattr("signfull_faiss._coding.centroids._MOST_SCANNED", 20)
    options = {"store": "IVF2000,FastScan", "center": "lists", "refine": 8}
    index, xb, xq = sf.SignFullIndex(64, 128, **options), embeddings(8000), embeddings(200, seed=1)
    index.train(xb)
    index.add(xb)
    index = loaded(saved(index))
    assert len(index._handle.state.codec.router.breadths) == 3
    index.nprobe, ids = 60, np.flatnonzero(xb[:, 0] > 0)
    assert overlap(index.search(xq, 10)[1], truth(xb, xq)) > 0.9
    assert overlap(index.subset(ids).search(xq, 10)[1], ids[truth(xb[ids], xq)]) > 0.9
