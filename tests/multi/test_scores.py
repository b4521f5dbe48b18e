"""MaxSim on the CPU and on devices, against plain float64."""

import faiss
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import FLT_MAX, assert_same, by_id, overlap, saved
from late_interaction import (
    DOCUMENTS,
    QUERIES,
    chunked,
    coded,
    decoded,
    exact,
    maxsim,
    maxsim_of_decoded,
    small_limits,
    texts,
)

import signfull_faiss as sf

both = pytest.mark.parametrize("made", [exact, coded])


@pytest.fixture(autouse=True)
def limits():
    with small_limits():
        yield


def rounding(vectors):
    """The CPU rounds a query to int8. At d = 32, a cosine then has a standard error of 0.001."""
    return 0.005 * vectors**0.5 + 1e-4 * vectors


def scores_of(I, queries, index, metric="cosine"):
    return np.take_along_axis(maxsim_of_decoded(queries, index, metric), I, axis=1)


@pytest.mark.parametrize("metric", ["cosine", "ip"])
def test_a_small_index_is_exact(metric):
    D, I = exact(metric).search(QUERIES, 7)
    truth = maxsim(QUERIES, DOCUMENTS[:120], metric)
    np.testing.assert_array_equal(I, np.argsort(-truth)[:, :7])
    np.testing.assert_allclose(D, -np.sort(-truth)[:, :7], rtol=1e-5)
    assert (D.dtype, I.dtype) == (np.float32, np.int64)


@pytest.mark.parametrize("metric", ["cosine", "ip"])
def test_codes_score_as_the_vectors_that_they_decode_to(metric):
    index = coded(metric)
    D, I = index.search(QUERIES, 7)
    lengths = np.linalg.norm(np.concatenate(DOCUMENTS), axis=1).mean() if metric == "ip" else 1
    errors = np.abs(D - scores_of(I, QUERIES, index, metric)) / lengths**2
    assert (errors < [[rounding(len(query))] for query in QUERIES]).all()
    assert index.code_size < 4 * 32 / 3 and (np.diff(D) <= 0).all()
    errors = np.concatenate(decoded(coded("ip"))) - np.concatenate(DOCUMENTS)
    assert np.linalg.norm(errors) < 0.15 * np.linalg.norm(np.concatenate(DOCUMENTS))


@both
def test_padding_never_wins_a_maximum(made):
    index, axes = made(), np.eye(32, dtype="f4")
    index.add_with_ids([-axes[:1], axes[1:20]], [5000, 5001])
    for scorer in (index, sf.DeviceIndex(index)):
        D, I = scorer.rerank([axes[:1]], [[5000, 5001]], 3)
        assert I.tolist() == [[5001, 5000, -1]] and D[0, 2] == -FLT_MAX
        assert D[0, 1] == pytest.approx(-1, abs=1e-6 if made is exact else 0.02)


@both
def test_rows_of_zeros_are_dropped_from_documents(made):
    index, plain, new = made(), made(), texts(30, seed=5)
    index.add(np.stack([np.pad(one, ((0, 20 - len(one)), (0, 0))) for one in new]))
    plain.add(new)
    assert saved(index) == saved(plain)
    index.add_with_ids([np.zeros((5, 32))], ["nothing"])
    assert index.reconstruct("nothing").shape == (1, 32)


@pytest.mark.parametrize("made", [exact, coded, chunked])
def test_a_selector_filters_as_in_faiss(made):
    index, ids = made(), np.arange(10, 100, 3)
    index.remove_ids([13])
    params = faiss.SearchParameters(sel=faiss.IDSelectorBatch(ids))
    I = index.search(QUERIES, 5, params=params)[1]
    assert np.isin(I, ids[ids != 13]).all()
    assert overlap(I, index.rerank(QUERIES, np.tile(ids, (12, 1)), 5, "skip")[1]) > 0.9
    with pytest.raises(TypeError, match="SearchParameters"):
        index.search(QUERIES, 5, params={"sel": ids})
    with pytest.raises(ValueError, match="both"):
        index.search(QUERIES, 5, params=params, allowed=ids)


def test_nprobe_holds_from_the_index_or_from_params():
    index = coded()
    usual = index.search(QUERIES, 10)
    few = index.search(QUERIES, 10, params=faiss.SearchParametersIVF(nprobe=2))
    assert_same(index.search(QUERIES, 10, params=faiss.SearchParametersIVF()), usual)
    index.nprobe = 2
    assert_same(index.search(QUERIES, 10), few)
    index.nprobe = 1
    assert index.search(QUERIES, 10)[0].sum() < few[0].sum() != usual[0].sum()


@both
def test_a_query_scores_the_same_alone_and_beside_longer_ones(made):
    index, short, long = made(), QUERIES[0][:3], np.concatenate(QUERIES)[:70]
    D, I = index.search([long, short, long[:33]], 5)
    assert_same(index.search([short], 5), (D[1:2], I[1:2]))
    assert_same(index.search(long[None], 5), (D[:1], I[:1]))


@both
@pytest.mark.parametrize("length", [1, 33, 64, 4096])
def test_any_number_of_vectors(made, length):
    index, long = made(), np.concatenate(texts(500, seed=2))[:4096]
    index.add([long])
    D, I = index.search([query := long[:length] + 0.1], 4)
    np.testing.assert_allclose(D, scores_of(I, [query], index), atol=rounding(length))
    assert I[0, 0] == index.ids[-1]
    assert_same(sf.DeviceIndex(index).rerank([query], I, 4), (D, I), atol=rounding(length))


@both
def test_search_and_rerank_agree_on_the_cpu_and_on_several_devices(made):
    index = made()
    index.remove_ids([0, 7])
    D, I = index.search(QUERIES, 6)
    candidates = np.hstack([I[:, ::-1], I[:, :2], np.full((len(I), 1), -1)])
    assert_same(index.rerank(QUERIES, candidates, 6), (D, I))
    for devices in (None, jax.devices()[:3]):
        found = sf.DeviceIndex(index, devices).rerank(QUERIES, candidates, 6)
        assert (np.diff(found[0]) <= 0).all()
        assert_same(by_id(*found), by_id(D, I), atol=rounding(20))  # near ties may swap places
    with pytest.raises(ValueError, match="id 7 is not among"):
        index.rerank(QUERIES[:1], [[7, 8]], 1)
    assert index.rerank(QUERIES[:1], [[7, 8]], 2, missing="skip")[1].tolist() == [[8, -1]]


@both
@pytest.mark.parametrize("metric", ["cosine", "ip"])
def test_rerank_codes_inside_jit_vmap_and_grad(made, metric):
    index = made(metric)
    codes, rows = sf.DeviceIndex(index, jax.devices()[:2]).codes, np.arange(120).reshape(4, 30)
    x = np.stack([np.pad(query, ((0, 20 - len(query)), (0, 0))) for query in QUERIES[:4]])
    truth = np.take_along_axis(maxsim_of_decoded(QUERIES[:4], index, metric), rows, axis=1)
    rerank = jax.jit(sf.rerank_codes, static_argnums=3)
    D, found = rerank(codes, x, rows, 5)
    np.testing.assert_allclose(D, -np.sort(-truth)[:, :5], rtol=3e-5)
    np.testing.assert_array_equal(found, np.take_along_axis(rows, np.argsort(-truth)[:, :5], 1))
    assert_same(jax.vmap(lambda *one: rerank(codes, *one, 5))(x, rows), (D, found), atol=1e-3)
    if metric == "ip":  # the gradient is each query vector's best token
        slope = jax.grad(lambda x: rerank(codes, x, rows[0], 1)[0].sum())(jnp.array(QUERIES[0]))
        tokens = index.reconstruct(int(found[0, 0]))
        np.testing.assert_allclose(slope, tokens[(QUERIES[0] @ tokens.T).argmax(1)], atol=1e-4)


@pytest.mark.parametrize("platform", ["cuda", "rocm", "tpu"])
def test_rerank_codes_lowers_for_accelerators(platform):
    codes, rerank = sf.DeviceIndex(coded()).codes, jax.jit(sf.rerank_codes, static_argnums=3)
    traced = rerank.trace(codes, np.ones((2, 8, 32), "f4"), np.ones((2, 9), "i4"), 3)
    assert "callback" not in traced.lower(lowering_platforms=(platform,)).as_text()


def test_a_device_does_not_search():
    device = sf.DeviceIndex(exact())
    with pytest.raises(TypeError, match="only reranks"):
        device.search(QUERIES, 3)
    with pytest.raises(TypeError, match="only reranks"):
        sf.search_codes(device.codes, QUERIES[0], 3)


def test_a_tree_leads_to_the_centroids_that_scoring_all_would_find():
    found = []
    for most in (10_000, 5):
        with small_limits(**{"_multi.codec._MOST_SCORED": most}):
            (index := sf.MultiVectorIndex(32, 0.8)).add(DOCUMENTS)
        index.nprobe, index.candidates = 4, 12
        found.append((index._handle.state.codec.quantizer.depth, index.search(QUERIES, 3)[1]))
    assert [depth for depth, _ in found] == [1, 3]
    assert np.mean(found[0][1] == found[1][1]) > 0.9


@pytest.mark.slow
@pytest.mark.parametrize(("d", "mean"), [(48, 0), (32, 5)])
def test_narrow_vectors_and_a_large_mean_reach_the_goal(d, mean):
    documents, queries = texts(800, d, mean=mean), texts(150, d, seed=1, mean=mean)
    with small_limits(**{"_multi.measuring.QUERIES": 200}):
        (index := sf.MultiVectorIndex(d, 0.95)).add(documents)
    truth = np.argsort(-maxsim(queries, documents))[:, :10]
    assert overlap(index.search(queries, 10)[1], truth) > 0.935


def test_arrays_are_taken_as_the_embedding_libraries_give_them():
    """fastembed yields each array, sentence-transformers gives a list, and either may be half."""
    halves = [one.astype("f2") for one in DOCUMENTS[:50]]
    truth = np.argsort(-maxsim(QUERIES, halves))[:, :3]
    for given in (iter(halves), list(map(jnp.array, halves)), [one.tolist() for one in halves]):
        (index := sf.MultiVectorIndex(32)).add(given)
        np.testing.assert_array_equal(index.search(iter(QUERIES), 3)[1], truth)
