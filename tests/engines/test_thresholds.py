"""Range search and the self-join."""

import numpy as np
import paper
import pytest
from helpers import built, embeddings, empty, filled, gaussian, only

XB = gaussian(8000)
NOISE = gaussian(100, seed=1)


def pairs_of(lims, I):
    return set(zip(np.repeat(np.arange(len(lims) - 1), np.diff(np.int64(lims))), I, strict=True))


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
    assert found <= possible and len(found & sure) >= 0.99 * len(sure)
    assert all((np.diff(sign * part) <= 0).all() for part in np.split(D, np.int64(lims[1:-1])))


def test_range_search_with_a_selector_and_a_threshold_that_admits_all(encoder, store):
    lims, _, I = filled(encoder, store).range_search(NOISE[:2], -2, only(range(50, 80)))
    assert pairs_of(lims, I) == {(q, row) for q in range(2) for row in range(50, 80)}
    assert empty(encoder, store).range_search(NOISE[:2], 0)[0].tolist() == [0, 0, 0]


@pytest.mark.parametrize(("metric", "threshold"), [("cosine", 0.9), ("l2", 5)])
def test_near_duplicates(encoder, store, metric, threshold):
    index = empty(encoder, store, metric)
    assert index.near_duplicates(threshold)[1].shape == (0, 2)
    x = np.concatenate([XB[:1500], XB[:50] + NOISE[:50] / 20])
    index.add_with_ids(x, 2**40 - np.arange(1550))
    D, I = index.near_duplicates(threshold)
    assert sorted((2**40 - I).tolist()) == [[1500 + i, i] for i in range(50)]
    assert (np.diff(D * (1 if metric == "l2" else -1)) >= 0).all()


def test_the_self_join_gives_rho_1_of_every_pair():
    x = embeddings(5000)
    index = built(x, "gaussian", nbits=128)
    signs = paper.sign(x @ index._quantizer.encoder.projections[0].T)
    expected = np.triu(np.cos(np.pi * (1 - signs @ signs.T / 128) / 2), 1)
    D, I = index.near_duplicates(0.85)
    assert len(I) > 100 and sorted(I.tolist()) == np.argwhere(expected > 0.85).tolist()
    np.testing.assert_allclose(D, expected[*I.T], atol=1e-5)


def test_zero_rows_are_not_duplicates_and_ip_is_refused(encoder):
    assert not len(filled(encoder, x=np.zeros((3, 32))).near_duplicates(0.5)[0])
    with pytest.raises(ValueError, match="cosine"):
        filled(encoder, metric="ip").near_duplicates(1)
