"""Scores and rankings, against the float64 paper and exact search."""

import faiss
import numpy as np
import paper
import pytest
from helpers import METRICS, Q, X, built, embeddings, empty, filled, gaussian, only, overlap, truth

import signfull_faiss as sf


def oracle(index, xb, xq):
    codec = index._handle.state.codec
    projection = np.float64(codec.encoder.projections[0])
    return paper.index_scores(projection, xb, xq, codec.metric.name, codec.mean, codec.estimator)


def assert_best_of(expected, D, I, metric):
    scale = 1 if metric == "cosine" else np.abs(expected).max()
    best = np.sort(expected, axis=1)[:, :: 1 if metric == "l2" else -1][:, : D.shape[1]]
    np.testing.assert_allclose(D, np.take_along_axis(expected, I, 1), atol=2e-4 * scale)
    np.testing.assert_allclose(D, best, atol=2e-4 * scale)


@pytest.mark.slow
@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize("encoder", ["gaussian", "orthogonal", "centred"])
def test_search_gives_the_papers_scores(encoder, store, metric):
    xb = X * np.geomspace(0.5, 2, 200)[:, None]
    index = filled(encoder, store, metric, x=xb)
    assert_best_of(oracle(index, xb, Q), *index.search(Q, 10, candidates=200), metric)


@pytest.mark.slow
@pytest.mark.parametrize("estimator", ["rho_1", "rho_g", "rho_gn", "rho_s", "mle"])
@pytest.mark.parametrize("store", ["BFlat", "FastScan"])
def test_every_estimator(estimator, store):
    index = filled("gaussian", store, estimator=estimator)
    expected = oracle(index, X, Q[:4])
    assert_best_of(expected, *index.search(Q[:4], 200), "cosine")
    assert_best_of(expected, *index.rerank(Q[:4], np.tile(np.arange(200), (4, 1)), 20), "cosine")


@pytest.mark.slow
@pytest.mark.parametrize("nbits", [8, 24, 1032, 4096])
@pytest.mark.parametrize("store", ["BFlat", "FastScan", "IVF4,FastScan"])
def test_any_number_of_bits(store, nbits):
    xq = X[:16] + 0.1 * Q
    index = built(X, "centred", store, nbits=nbits)
    D, I = index.search(xq, 3, candidates=150)
    assert_best_of(oracle(index, X, xq), D, I, "cosine")


@pytest.mark.slow
@pytest.mark.parametrize("metric", METRICS)
def test_a_scan_of_every_row(metric):
    xb = gaussian(9000)
    index = filled("centred", metric=metric, x=xb)
    assert_best_of(oracle(index, xb, Q), *index.search(Q, 10, candidates=9000), metric)
    D, I = index.search(Q, 10, only(np.arange(0, 9000, 2)), candidates=9000)
    assert_best_of(oracle(index, xb[::2], Q), D, I // 2, metric)


@pytest.mark.slow
@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize("store", ["BFlat", "FastScan"])
@pytest.mark.parametrize("encoder", ["centred", "learned"])
def test_default_candidates_lose_little_even_with_unequal_lengths(encoder, store, metric):
    x = embeddings(6200) * np.random.default_rng(0).lognormal(0, 0.5, (6200, 1))
    xb, xq = x[:6000], x[6000:]
    index, expected = built(xb, encoder, store, metric), truth(xb, xq, metric)
    every_row = overlap(index.search(xq, 10, candidates=6000)[1], expected)
    assert overlap(index.search(xq, 10)[1], expected) >= every_row - 0.01
    assert every_row > 0.4


@pytest.mark.slow
def test_recall_rises_with_bits_and_beats_hamming():
    xb, xq = gaussian(3000), gaussian(200, seed=1)
    expected = truth(xb, xq)
    recalls = [overlap(built(xb, nbits=n).search(xq, 10)[1], expected) for n in (16, 32, 256, 2048)]
    assert np.all(np.diff(recalls) > 0.05)
    assert recalls[2] > overlap(filled(x=xb, estimator="rho_1").search(xq, 10)[1], expected) + 0.03


@pytest.mark.parametrize("nbits", [16, 32, 72])
def test_orthogonal_projections_are_orthogonal(nbits):
    matrix = np.float64(sf.SignFullIndex(32, nbits)._handle.state.codec.encoder.projections[0])
    gram = matrix @ matrix.T if nbits <= 32 else matrix.T @ matrix
    np.testing.assert_allclose(gram / max(32, nbits), np.eye(len(gram)), atol=1e-6)


@pytest.mark.parametrize("metric", METRICS)
def test_a_single_query_is_scored_as_in_a_batch(encoder, metric):
    index = filled(encoder, "FastScan", metric, x=np.vstack([X[:39], 0 * X[0]]))
    xq = np.vstack([Q[:4], 0 * Q[0]])
    for query, D, I in zip(xq, *index.search(xq, 40), strict=True):
        single_D, single_I = index.search(query, 40)
        assert single_D.dtype == np.float32 and single_I[0, :10].tolist() == I[:10].tolist()
        np.testing.assert_allclose(single_D[0], D, atol=1e-4 * np.abs(D).max())


@pytest.mark.slow
@pytest.mark.parametrize("store", ["BFlat", "FastScan"])
@pytest.mark.parametrize("encoder", ["centred", "learned"])
def test_candidates_under_ip_allow_for_the_lean_toward_the_mean(encoder, store):
    """Rows at one distance from a far mean: those that lean toward it win, for every query."""
    axis = np.eye(32)[0]
    xb = 5 * axis + paper.unit(gaussian(5000) * (1 + 2 * axis))
    index, xq = built(xb, encoder, store, "ip", nbits=256), 5 * axis + paper.unit(Q)
    assert overlap(index.search(xq, 10)[1], index.search(xq, 10, candidates=5000)[1]) > 0.9


def test_stores_hold_what_faiss_would_pack():
    store = faiss.IndexBinaryFlat(256)
    index = sf.SignFullIndex(32, 256, store=store)
    index.add(X)
    y = np.float32(X @ np.float64(index._handle.state.codec.encoder.projections[0]).T)
    expected = np.empty((200, 32), np.uint8)
    faiss.fvecs2bitvecs(faiss.swig_ptr(y), faiss.swig_ptr(expected), 256, 200)
    np.testing.assert_array_equal(store.reconstruct_n(0, 200), expected)


@pytest.mark.slow
@pytest.mark.parametrize("metric", METRICS)
def test_reconstruct(encoder, store, metric):
    index = filled(encoder, store, metric)
    for row in (0, 77, 199):
        expected = paper.unit(X[row]) if metric == "cosine" else X[row]
        assert np.linalg.norm(index.reconstruct(row) - expected) < 0.55 * np.linalg.norm(expected)
    with pytest.raises(ValueError, match="200"):
        index.reconstruct(200)


@pytest.mark.slow
def test_code_size_is_what_the_file_grows_by(encoder, store, tmp_path):
    index, sizes = empty(encoder, store, "ip"), []
    for seed in (0, 1):
        index.add(gaussian(1024, seed=seed))
        sf.write_index(index, tmp_path / "index")
        sizes.append((tmp_path / "index").stat().st_size)
    second_copy = 32 * (store == "BHash4")  # held in memory, and not saved
    padding = 4 * 31 / 1024 * index.code_size * ("4,FastScan" in store)  # of each list's last block
    growth = (sizes[1] - sizes[0]) / 1024 + second_copy
    assert growth == pytest.approx(index.code_size, abs=2 + padding)


@pytest.mark.slow
@pytest.mark.parametrize("estimator", ["rho_sn", "rho_g", "mle"])
def test_a_single_query_gets_what_a_batch_gives_it(estimator):
    index = sf.SignFullIndex(32, 72, estimator=estimator)
    index.add_with_ids(np.vstack([X, X, 0 * X[:1]]), 5 + np.arange(401))
    D, I = index.search(Q, 7, candidates=400)
    for number in range(4):
        values, ids = index._handle.state.engine.search_cached(Q[number : number + 1], 7, 400)
        np.testing.assert_array_equal(ids[0], I[number])
        np.testing.assert_allclose(values[0], D[number], atol=1e-4)
    assert (index.search(0 * Q[:1], 7)[0] == 0).all()
    with pytest.raises(ValueError, match="finite"):
        index.search(Q[:1] * np.nan, 7)


@pytest.mark.parametrize(("nbits", "count"), [(8, 1), (16, 30), (72, 700), (384, 200)])
def test_a_single_query_scores_the_candidates_that_faiss_gives(nbits, count):
    x = np.random.default_rng(0).standard_normal((2003, 32), np.float32)
    index, binary = sf.SignFullIndex(32, nbits), faiss.IndexBinaryFlat(nbits)
    index.add_with_ids(x, np.arange(len(x)))
    index.remove_ids(np.arange(0, len(x), 20))  # so few that they stay as tombstones
    left = np.flatnonzero(np.arange(len(x)) % 20)
    binary.add(index.sa_encode(x[left]))
    for query in x[:8, None]:
        found = index._handle.state.engine.search_cached(query, count, count)[1][0]
        assert set(found) == set(left[binary.search(index.sa_encode(query), count)[1][0]])
