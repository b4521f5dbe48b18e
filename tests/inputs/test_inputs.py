"""Shapes, types, values and padding, on every store and encoder."""

import functools
import gc
import warnings

import faiss
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import (
    FLT_MAX,
    METRICS,
    Q,
    X,
    assert_same,
    empty,
    filled,
    gaussian,
    only,
    run,
    untrained,
)
from scipy import sparse

import signfull_faiss as sf

E0, E1 = np.eye(32, dtype=np.float32)[:2]


@pytest.mark.slow
@pytest.mark.parametrize("metric", ["cosine", "l2"])
def test_missing_results_are_padded_as_in_faiss(encoder, store, metric):
    index, padding = empty(encoder, store, metric), FLT_MAX if metric == "l2" else -FLT_MAX
    D, I = index.search(Q, 5)
    assert (D.dtype, I.dtype) == (np.float32, np.int64)
    assert (I == -1).all() and (padding == D).all()
    index.add(X[:3])
    D, I = index.search(-X[:3].sum(axis=0), 5)
    assert sorted(I[0, :3]) == [0, 1, 2] and (I[0, 3:] == -1).all() and (D[0, 3:] == padding).all()
    assert metric == "l2" or (D[0, :3] < 0).all()


@pytest.mark.parametrize("store", ["BIVF4", "IVF4,FastScan"])
def test_a_probe_that_finds_few(encoder, store):
    index = filled(encoder, store, x=X[:8])
    index.nprobe = 1
    D, I = index.search(X[:8], 8)
    assert (I[:, -1] == -1).all()
    if (encoder, store) != ("learned", "BIVF4"):  # there a row's code is not its query's signs
        assert (I[:, 0] == np.arange(8)).all()
    assert (np.sort(I < 0) == (I < 0)).all() and (D[I < 0] == -FLT_MAX).all()
    assert (index.search(X[:8], 8, faiss.SearchParametersIVF(nprobe=4))[1] >= 0).all()


@pytest.mark.slow
def test_cosines_of_axes(encoder, store):
    index = filled(encoder, store, x=[E0, E1, -E0], nbits=256 if encoder == "learned" else 1024)
    D, I = index.search([E0, 100 * E0], 3)
    assert I.tolist() == [[0, 1, 2]] * 2
    np.testing.assert_allclose(D, [[1, 0, -1]] * 2, atol=0.1)
    np.testing.assert_allclose(D[0], D[1], atol=1e-6)


@pytest.mark.slow
def test_length_counts_under_ip(encoder, store):
    assert filled(encoder, store, "ip", x=[E0, 2 * E0, 3 * E1]).search(E0, 3)[1].tolist() == [
        [1, 0, 2]
    ]


def test_any_kind_of_array(encoder, store, tmp_path):
    x = np.float32(np.clip(np.abs(X) * 60 * (X > 0.8), 0, 255).astype(np.uint8))
    np.save(tmp_path / "x.npy", x)
    expected = filled(encoder, store, x=x).search(x[:16], 5)
    forms = [x.astype(dtype) for dtype in ("f8", "f2", "u1", ">f4")]
    forms += [x.tolist(), np.asfortranarray(x), np.repeat(x, 2, axis=1)[:, ::2], jnp.asarray(x)]
    forms += [np.load(tmp_path / "x.npy", mmap_mode="r"), jnp.asarray(x, jnp.bfloat16)]
    for form in forms:
        assert_same(filled(encoder, store, x=form).search(form[:16], 5), expected)
        np.testing.assert_array_equal(np.float32(form), x)
    form = sparse.csr_matrix(x)
    assert_same(filled(encoder, store, x=form).search(form[:16], 5), expected)


def test_torch_tensors():
    torch = pytest.importorskip("torch")
    tensor = torch.tensor(X, requires_grad=True)
    assert_same(filled(x=tensor).search(tensor, 5), filled().search(X, 5))


def test_shapes(encoder, store):
    index = filled(encoder, store)
    index.add(X[:0])
    assert index.search(X[7], 2)[1].shape == (1, 2)
    assert index.search(X[:0], 2)[0].shape == index.rerank(X[:0], np.empty((0, 4)), 2)[1].shape
    assert index.range_search(X[:0], 0.5)[0].tolist() == [0]
    for call in (index.add, index.train, lambda x: index.search(x, 1)):
        with pytest.raises(ValueError, match=r"\(2, 100, 32\)"):
            call(X.reshape(2, 100, 32))
        with pytest.raises(ValueError, match=r"32.*33"):
            call(np.ones((2, 33)))
        with pytest.raises(TypeError, match="real numbers"):
            call(X + 1j)
    assert index.ntotal == 200


def test_a_complex_number_in_a_list_of_floats_is_refused():
    index, vector = filled(), [*X[0, :-1].tolist(), np.complex64(1 + 2j)]
    for x in (vector, [vector]):
        for call in (index.add, lambda x: index.search(x, 1)):
            with pytest.raises(TypeError, match="real numbers"):
                call(x)
    assert index.ntotal == 200


@pytest.mark.parametrize("value", [np.nan, np.inf, -1e300])
def test_a_value_that_is_not_finite(encoder, store, value):
    index, bad = filled(encoder, store), np.float64(X)
    before, bad[150, 3] = index.search(Q, 5), value
    for call in (index.add, lambda x: index.search(x, 1), lambda x: index.range_search(x, 0.9)):
        with pytest.raises(ValueError, match="row 150"):
            call(bad)
    assert index.ntotal == 200
    assert_same(index.search(Q, 5), before)


@pytest.mark.slow
@pytest.mark.parametrize("metric", METRICS)
def test_zero_rows_and_queries(encoder, store, metric):
    index = filled(encoder, store, metric)
    others = index.rerank(Q, np.tile(np.arange(200), (16, 1)), 200)
    index.add(np.zeros(32))
    assert_same(index.rerank(Q, np.tile(np.arange(200), (16, 1)), 200), others)
    of_zero_row, of_zero_query = index.rerank(Q, [[200]] * 16, 1)[0], index.search(0 * E0, 5)[0]
    assert np.isfinite(of_zero_row).all() and (np.abs(of_zero_query) < 100).all()
    if metric == "cosine":
        assert (
            not of_zero_row.any() and not of_zero_query.any() and not index.reconstruct(200).any()
        )


@pytest.mark.parametrize("scale", [2.0**-90, 2.0**90])
def test_cosine_ignores_extreme_scales(encoder, scale):
    assert_same(
        filled(encoder, x=X * scale).search(Q * scale, 5), filled(encoder).search(Q, 5), 1e-4
    )


def test_batch_size_changes_no_result_and_ties_keep_their_order(encoder, store):
    index = filled(encoder, store, x=np.concatenate([X[:100], np.tile(X[100], (20, 1)), X[101:]]))
    xq = np.concatenate([X[100:101], gaussian(32, seed=2)])
    batch = index.search(xq, 10)
    assert batch[1][0].tolist() == list(range(100, 110))
    for row in (0, 17, 32):
        assert_same(index.search(xq[row], 10), [part[row : row + 1] for part in batch], 1e-4)


def test_settings(store):
    index = filled(store=store)
    with pytest.raises(AttributeError):
        index.nprobs = 4
    for name, kind in (("nprobe", "IVF"), ("efSearch", "HNSW")):
        if kind not in store:
            with pytest.raises(AttributeError, match=kind):
                setattr(index, name, 4)
            continue
        setattr(index, name, 3)
        with pytest.raises(ValueError, match=name):
            setattr(index, name, 0)
        assert getattr(index, name) == 3


def test_hnsw_returns_as_many_as_asked(encoder):
    index = filled(encoder, "BHNSW16", x=gaussian(1000))
    index.efSearch = 1
    assert (index.search(Q, 100, candidates=100)[1] >= 0).all()


def test_training_errors(encoder):
    for store in ("BIVF16", "IVF16,FastScan"):
        index = untrained(encoder, store)
        for call in (index.add, functools.partial(index.search, k=1)):
            with pytest.raises(RuntimeError, match="call train"):
                call(X)
        with pytest.raises(ValueError, match="16 lists, got 5"):
            index.train(X[:5])
        assert not index.is_trained


def test_data_far_from_the_origin_warns_once(encoder, store):
    index = empty(encoder, store)
    with warnings.catch_warnings(record=True, action="always") as caught:
        index.add(X + 10)
        index.add(X + 10)
    assert ["center=True" in str(one.message) for one in caught] == [True] * (
        encoder in ("gaussian", "orthogonal")
    )
    assert all(one.filename == __file__ for one in caught)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"nbits": 12}, "multiple of 8.*16"),
        ({"nbits": 2**20}, "65,536"),
        ({"d": 0}, "d from 1"),
        ({"d": 2**40, "nbits": 8}, "d from 1"),
        ({"d": 2**20}, "pass nbits"),
        ({"d": 2**20, "nbits": 256}, "encoder='gaussian'"),
        ({"d": 2**20, "nbits": 256, "encoder": "learned"}, "encoder='gaussian'"),
        ({"d": 2**20, "nbits": 256, "encoder": "gaussian", "center": True}, "dense"),
        ({"metric": "cos"}, "'cosine'"),
        ({"metric": faiss.METRIC_L1}, "METRIC_L2"),
        ({"encoder": "adopted"}, "'learned'"),
        ({"estimator": "rho_f"}, "'rho_sn'"),
        ({"encoder": "learned", "estimator": "mle"}, "their own"),
        ({"store": "Flat"}, "'BFlat'"),
        ({"store": "BIVF0"}, "from 1"),
        ({"store": "IVF99999999999,FastScan"}, "from 1"),
        ({"store": faiss.IndexBinaryFlat(64)}, "32 bits.*64"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        sf.SignFullIndex(**{"d": 32} | arguments)


@pytest.mark.parametrize("arguments", [{"k": 0}, {"k": 2**40}, {"k": 1, "candidates": 2**40}])
def test_limits_on_a_search(arguments):
    with pytest.raises(ValueError, match="from 1 to"):
        filled().search(Q, **arguments)


def test_too_many_results_are_refused_before_any_allocation():
    with pytest.raises(ValueError, match="fewer queries"):
        filled().search(X, 2**24)


def test_faiss_constants_and_defaults():
    assert sf.SignFullIndex(30, metric=faiss.METRIC_L2).metric_type == faiss.METRIC_L2
    assert sf.SignFullIndex(30).recall == sf.SignFullIndex(30, metric="l2", seed=3).recall == 0.95
    for options in ({"nbits": 32}, {"encoder": "orthogonal"}, {"center": False}, {"links": 0}):
        assert sf.SignFullIndex(30, **options).recall is None
    index = sf.SignFullIndex(30, store="BFlat")
    assert (index.nbits, index.code_size, index.metric_type) == (32, 4, faiss.METRIC_INNER_PRODUCT)


@pytest.mark.parametrize("factory", ["BFlat", "BIVF4", "BHNSW16", "BHash4x2"])
def test_a_store_that_the_caller_dropped(factory):
    index = untrained(store=faiss.index_binary_factory(256, factory))
    gc.collect()
    index.train(X)
    index.add(X)
    assert index.search(X[:9], 1, only(range(100)))[1].ravel().tolist() == list(range(9))


@pytest.mark.slow
def test_import_is_quiet_and_errors_survive_optimisation():
    code = """
        import os, faiss, jax, jax._src.xla_bridge as bridge
        before = dict(os.environ), dict(jax.config.values)
        import signfull_faiss as sf
        print(before == (dict(os.environ), dict(jax.config.values)), bool(bridge._backends))
        try:
            sf.SignFullIndex(2).add([[0, float("nan")]])
        except ValueError as error:
            print("row 0" in str(error))
    """
    assert run(code, flags=["-O"]).split() == ["True", "False", "True"]
