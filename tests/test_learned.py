"""The learned encoder: what it gains, what its scores mean, and how it falls back."""

import functools

import numpy as np
import paper
import pytest
from helpers import METRICS, built, embeddings, exact_scores, gaussian, overlap, truth, untrained

XB, XQ = embeddings(4000), embeddings(300, seed=1)


@functools.cache
def learned(metric="cosine", store="FastScan"):
    return built(XB, "learned", store, metric)


def recalls(training, xb, xq, store="FastScan"):
    """Of the learned encoder, and of the centred orthogonal one."""
    found = []
    for encoder in ("learned", "centred"):
        index = untrained(encoder, store, d=xb.shape[1], nbits=None)
        index.train(training)
        index.add(xb)
        found.append(overlap(index.search(xq, 10)[1], truth(xb, xq)))
    return found


@pytest.mark.parametrize("metric", METRICS)
def test_it_beats_random_signs(metric):
    expected = truth(XB, XQ, metric)
    plain = overlap(built(XB, "centred", "FastScan", metric).search(XQ, 10)[1], expected)
    assert overlap(learned(metric).search(XQ, 10)[1], expected) > plain + 0.05


def test_scores_follow_the_decoded_signs():
    index = learned()
    codec, rows = index._codec, np.arange(500)
    signs = paper.sign(np.unpackbits(index._table.store.codes(rows), 1, bitorder="little") - 0.5)
    u, v = (paper.unit(np.float64(x)) - codec.mean for x in (XB[rows], XQ[:8]))
    t = paper.unit(v) @ paper.unit(signs @ codec.encoder.projections[0]).T
    fit = np.sum(paper.unit(u) * paper.unit(signs @ codec.encoder.projections[0]), axis=1)
    t *= fit ** codec.encoder.arrays()["shrink"]
    a, b = np.linalg.norm(v, axis=1)[:, None], np.linalg.norm(u, axis=1)
    expected = 1 - (a * a + b * b) / 2 + a * b * np.polyval([*codec.encoder.curve[::-1]], t * t) * t
    fitted = rows[index._table.scalars["gain"][rows] > 0]
    D, I = index.rerank(XQ[:8], np.tile(fitted, (8, 1)), 100)
    np.testing.assert_allclose(D, np.take_along_axis(expected, I, 1).clip(-1, 1), atol=2e-3)


def test_scores_of_true_neighbours_are_unbiased():
    D, I = learned().rerank(XQ, truth(XB, XQ), 10)
    assert abs(np.mean(D - np.take_along_axis(exact_scores(XB, XQ, "cosine"), I, 1))) < 0.01


@pytest.mark.parametrize("count", [1, 20, 200])
def test_few_training_rows(count):
    ours, plain = recalls(XB[:count], XB, XQ)
    assert ours > plain - 0.02


@pytest.mark.parametrize("rank", [3, 8])
def test_low_rank_data(rank):
    x = gaussian(3300, rank) @ gaussian(rank, 64, seed=1)
    ours, plain = recalls(x[:3000], x[:3000], x[3000:])
    assert ours > plain - 0.02


@pytest.mark.parametrize("store", ["BFlat", "FastScan"])
@pytest.mark.parametrize("share", [0.5, 1])
def test_data_that_drifts_after_training(store, share):
    turn = np.linalg.qr(gaussian(64, 64, seed=3))[0]
    xb, xq = (
        np.concatenate([x[: int(share * len(x))] @ turn, x[int(share * len(x)) :]])
        for x in (XB, XQ)
    )
    ours, plain = recalls(XB, xb, xq, store)
    assert ours > plain - 0.02


def test_neighbours_nearer_than_a_gain_resolves_go_to_the_frame():
    circle = gaussian(3000, 2) @ gaussian(2, 64, seed=1)
    assert not built(circle, "learned")._table.scalars["gain"].any()


def test_a_stray_row_keeps_its_learned_code():
    index = built(XB, "learned", "FastScan")
    index.add(np.concatenate([XQ, gaussian(2, 64)]))
    assert index._table.scalars["gain"].all()
    assert index.search(gaussian(2, 64), 1)[1].ravel().tolist() == [4300, 4301]


def test_training_on_copies_of_one_row():
    ours, plain = recalls(np.tile(XB[0], (100, 1)), XB, XQ)
    assert ours > plain - 0.02
