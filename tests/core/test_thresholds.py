"""Range search and the self-join."""

import numpy as np
import paper
import pytest
from helpers import built, embeddings, empty, filled, gaussian, only

pytestmark = pytest.mark.filterwarnings("ignore:these vectors point much the same way")

XB = gaussian(8000)
NOISE = gaussian(100, seed=1)


def pairs_of(lims, I):
    return set(zip(np.repeat(np.arange(len(lims) - 1), np.diff(np.int64(lims))), I, strict=True))


@pytest.mark.slow
@pytest.mark.parametrize(("metric", "threshold"), [("cosine", 0.55), ("ip", 18), ("l2", 26)])
def test_range_search_finds_what_scoring_every_row_would(encoder, store, metric, threshold):
    index, xq = filled(encoder, store, metric, x=XB), XB[:16] + NOISE[:16] / 2
    lims, D, I = index.range_search(xq, threshold)
    scores, rows = index.rerank(xq, np.tile(np.arange(8000), (16, 1)), 1000)
    sign = -1 if metric == "l2" else 1
    sure, possible = (
        {(q, rows[q, j]) for q, j in np.argwhere(sign * (scores - threshold) > margin * threshold)}
        for margin in (1e-3, -1e-3)
    )
    found = pairs_of(lims, I)
    assert len(sure) > 16 and len(found) == len(I)
    assert found <= possible and sure <= found
    assert all((np.diff(sign * part) <= 0).all() for part in np.split(D, np.int64(lims[1:-1])))


def test_range_search_with_a_selector_and_a_threshold_that_admits_all(encoder, store):
    lims, _, I = filled(encoder, store).range_search(NOISE[:2], -2, only(range(50, 80)))
    assert pairs_of(lims, I) == {(q, row) for q in range(2) for row in range(50, 80)}
    assert empty(encoder, store).range_search(NOISE[:2], 0)[0].tolist() == [0, 0, 0]


@pytest.mark.slow
@pytest.mark.parametrize(("metric", "threshold"), [("cosine", 0.9), ("l2", 5)])
def test_near_duplicates(encoder, store, metric, threshold):
    index = empty(encoder, store, metric)
    assert index.near_duplicates(threshold)[1].shape == (0, 2)
    x = np.concatenate([XB[:1500], XB[:50] + NOISE[:50] / 20])
    index.add_with_ids(x, 2**40 - np.arange(1550))
    D, I = index.near_duplicates(threshold)
    assert sorted((2**40 - I).tolist()) == [[1500 + i, i] for i in range(50)]
    assert (np.diff(D * (1 if metric == "l2" else -1)) >= 0).all()


@pytest.mark.slow
def test_the_self_join_gives_rho_1_of_every_pair():
    x = embeddings(5000)
    index = built(x, "gaussian", nbits=128)
    signs = paper.sign(x @ index._handle.state.codec.encoder.projections[0].T)
    expected = np.triu(np.cos(np.pi * (1 - signs @ signs.T / 128) / 2), 1)
    D, I = index.near_duplicates(0.85)
    assert len(I) > 100 and sorted(I.tolist()) == np.argwhere(expected > 0.85).tolist()
    np.testing.assert_allclose(D, expected[*I.T], atol=1e-5)


def test_zero_rows_are_not_duplicates_and_ip_is_refused(encoder):
    assert not len(filled(encoder, x=np.zeros((3, 32))).near_duplicates(0.5)[0])
    with pytest.raises(ValueError, match="cosine"):
        filled(encoder, metric="ip").near_duplicates(1)


@pytest.mark.slow
@pytest.mark.parametrize("store", ["FastScan", "BFlat", "BHNSW16"])
@pytest.mark.parametrize("nbits", [16, 256, 4096])
@pytest.mark.parametrize("estimator", ["rho_1", "rho_g", "rho_gn", "rho_s", "rho_sn", "mle"])
def test_no_row_past_the_threshold_is_missed(estimator, nbits, store):
    x = XB[:1500] + XB[0] * np.linspace(0, 3, 1500, dtype="f4")[:, None]
    index = built(x, "gaussian", store, nbits=nbits, estimator=estimator)
    assert_all_found(index, x[[300, 800, 1400]], (-0.2, 0.5, 0.9))


@pytest.mark.parametrize("nbits", [8, 256])
@pytest.mark.parametrize("encoder", ["orthogonal", "learned"])
def test_nor_is_one_that_only_its_levels_lift_past_it(encoder, nbits):
    x = embeddings(1500, 128) ** 3
    index = built(x, encoder, "FastScan", nbits=nbits, refine=8)
    assert_all_found(index, x[:9], (0.5, 0.99))


def assert_all_found(index, xq, thresholds):
    scores, rows = index.rerank(xq, np.tile(np.arange(index.ntotal), (len(xq), 1)), index.ntotal)
    for threshold in thresholds:
        lims, _, I = index.range_search(xq, threshold)
        sure = {(q, rows[q, j]) for q, j in np.argwhere(scores > threshold + 1e-3)}
        assert sure <= pairs_of(lims, I)


def test_near_duplicates_with_the_longest_codes():
    x = XB[:120] + 2 * XB[0]
    index = built(x, "gaussian", "FastScan", nbits=65_536)
    signs = paper.sign(x @ index._handle.state.codec.encoder.projections[0].T)
    expected = np.triu(np.cos(np.pi * (1 - signs @ signs.T / 65_536) / 2), 1)
    found = set(map(tuple, index.near_duplicates(0.8)[1].tolist()))
    assert found >= set(map(tuple, np.argwhere(expected > 0.8001).tolist())) and len(found) > 500
