"""The learned encoder: what it gains, what its scores mean, and how it falls back."""

import copy
import functools

import faiss
import numpy as np
import paper
import pytest
from helpers import (
    METRICS,
    built,
    embeddings,
    exact_scores,
    gaussian,
    loaded,
    overlap,
    saved,
    stored,
    truth,
    untrained,
)
from sklearn.datasets import load_digits

import signfull_faiss as sf
from signfull_faiss._coding.learned import calibrate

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
    codec, rows = index._handle.state.codec, np.arange(500)
    signs = paper.sign(
        np.unpackbits(index._handle.state.table.store.take(rows)["codes"], 1, bitorder="little")
        - 0.5
    )
    u, v = (paper.unit(np.float64(x)) - codec.mean for x in (XB[rows], XQ[:8]))
    t = paper.unit(v) @ paper.unit(signs @ codec.encoder.projections[0]).T
    fit = np.sum(paper.unit(u) * paper.unit(signs @ codec.encoder.projections[0]), axis=1)
    t *= fit ** codec.encoder.arrays()["shrink"]
    a, b = np.linalg.norm(v, axis=1)[:, None], np.linalg.norm(u, axis=1)
    expected = 1 - (a * a + b * b) / 2 + a * b * np.polyval([*codec.encoder.curve[::-1]], t * t) * t
    fitted = rows[stored(index)["gain"][rows] > 0]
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


@pytest.mark.slow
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
    assert not stored(built(circle, "learned"))["gain"].any()


@pytest.mark.slow
@pytest.mark.parametrize("store", ["BFlat", "FastScan"])
def test_a_rare_kind_of_row_finds_itself_and_no_code_depends_on_its_batch(store):
    scale = np.repeat(np.float32([1, 0.1]), 32)
    usual, rare = gaussian(4000, 64) * scale, gaussian(30, 64, seed=1) * scale[::-1]
    together = untrained("learned", store, d=64, nbits=None)
    together.train(usual)
    apart = copy.deepcopy(together)
    together.add(np.vstack([usual, rare]))
    for part in (usual[:1], usual[1:7], usual[7:], *rare):
        apart.add(part)
    assert together.search(rare, 1)[1].ravel().tolist() == list(range(4000, 4030))
    np.testing.assert_equal(stored(apart), stored(together))


def test_transposed_digits_are_found_as_well_as_by_rabitq():
    images = np.float32(load_digits().images)
    turned = images.swapaxes(1, 2).reshape(-1, 64)
    xb = paper.unit(np.vstack([images.reshape(-1, 64), turned[:25]]))
    xq = paper.unit(turned[25:325])
    ours = untrained("learned", "FastScan", d=64, nbits=104)
    rabitq = faiss.index_factory(64, "RR,RaBitQ")
    for index in (ours, rabitq):
        index.train(xb[:-25])
        index.add(xb)
    assert ours.code_size == rabitq.sa_code_size()
    first, second = (overlap(index.search(xq, 10)[1], truth(xb, xq)) for index in (ours, rabitq))
    assert first >= second


def test_copies_of_one_row_do_not_spoil_the_training():
    spoiled = np.vstack([XB, np.tile(XB[0], (6000, 1))])
    assert recalls(spoiled, XB, XQ)[0] > overlap(learned().search(XQ, 10)[1], truth(XB, XQ)) - 0.01


def test_tight_clusters_in_lists_beat_rabitq():
    x = paper.unit(gaussian(16, 64).repeat(250, axis=0) + 0.2 * gaussian(4000, 64, seed=1))
    ours = sf.SignFullIndex(64, encoder="learned", store="IVF16,FastScan", center="lists")
    rabitq, own = faiss.index_factory(64, "IVF16,RaBitQ"), np.arange(4000)[:, None]
    for index in (ours, rabitq):
        index.train(x)
        index.add(x)
    first, second = (np.mean(index.search(x, 1)[1] == own) for index in (ours, rabitq))
    assert first > max(second, 0.9)


@pytest.mark.slow
def test_rows_too_few_for_their_width_are_not_trained_on(monkeypatch):
    monkeypatch.setattr("signfull_faiss._coding.learned._refit", None)
    x = gaussian(1000, 1536)
    index = built(x, "learned", "FastScan")
    assert index.search(x[:20], 1)[1].ravel().tolist() == list(range(20))


def test_training_on_copies_of_one_row():
    ours, plain = recalls(np.tile(XB[0], (100, 1)), XB, XQ)
    assert ours > plain - 0.02


@pytest.mark.parametrize(
    ("tried", "shrink"),
    [((0.9, 0.908, 0.913), 1), ((0.9, 0.91, 0.905), 0.5), ((0.9, 0.9, 0.904), 0)],
)
def test_the_best_shrink_is_taken_where_any_clearly_pays(tried, shrink, monkeypatch):
    encoder, figures = learned()._handle.state.codec.encoder, iter([*tried, 0.5])
    monkeypatch.setattr(
        "signfull_faiss._coding.learned.recall", lambda found, expected: next(figures)
    )
    rows = np.float32(paper.unit(XB[:600]))
    found = calibrate(encoder.tables, encoder.projections[1], rows[:100], rows[100:])
    assert found["shrink"] == shrink


@pytest.mark.parametrize("rare", [50, 200])
def test_rows_of_a_kind_that_training_never_saw_are_found_as_well_as_by_rabitq(rare):
    digits = np.random.default_rng(0).permutation(np.float32(load_digits().data))
    turned = digits.reshape(-1, 8, 8).swapaxes(1, 2).reshape(-1, 64)
    xb, xq = np.vstack([digits[:1400], turned[1400 : 1400 + rare]]), turned[1600:]
    ours = sf.SignFullIndex(64, metric="l2", encoder="learned", store="FastScan")
    recalls = []
    for index in (ours, faiss.index_factory(64, "RR,RaBitQ")):
        index.train(xb[:1400])
        index.add(xb)
        recalls.append(overlap(index.search(xq, 10)[1], truth(xb, xq, "l2")))
    assert recalls[0] >= recalls[1]


def test_wide_rows_are_fitted_within_their_principal_axes():
    x = gaussian(3200, 600) * np.arange(1, 601, dtype="f4") ** -0.7
    xb, xq = x[:3000], x[3000:]
    recalls = [
        overlap(built(xb, encoder, "FastScan", nbits=64).search(xq, 10)[1], truth(xb, xq))
        for encoder in ("centred", "learned")
    ]
    assert recalls[1] > recalls[0] + 0.1


@pytest.mark.slow
@pytest.mark.parametrize("metric", ["cosine", "l2"])
def test_negatives_are_found_as_well_as_by_orthogonal_signs(metric):
    digits = np.random.default_rng(0).permutation(np.float32(load_digits().data))
    images = np.vstack([np.roll(digits[:1400], shift, axis=1) for shift in (0, 1, -1, 8)])
    xb, xq = np.vstack([images, 16 - digits[1400:1480]]), 16 - digits[1480:]
    recalls = []
    for options in ({"encoder": "learned"}, {"center": True}):
        index = sf.SignFullIndex(64, metric=metric, store="FastScan", **options)
        index.train(images)
        index = loaded(saved(index))
        index.add(xb)
        recalls.append(overlap(index.search(xq, 10)[1], truth(xb, xq, metric)))
    assert recalls[0] > recalls[1] - 0.02
