"""`rerank_bits` against the paper in float64, and `rerank_codes` against the index."""

from functools import partial
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import paper
import pytest
from device.test_device import lowered
from helpers import FLT_MAX, METRICS, Q, X, assert_same, empty, filled, gaussian

import signfull_faiss as sf
from signfull_faiss._device import rerank_bits

ESTIMATORS = ["rho_sn", "rho_1", "rho_g", "rho_gn", "rho_s", "mle"]
ROWS = np.random.default_rng(0).permuted(np.tile(np.arange(200), (16, 1)), axis=1)[:, :40]
BITS = np.packbits(X > 0, axis=1)[ROWS]


def assert_best(found, scores, k, atol=2e-6):
    D, places = map(np.asarray, found)
    np.testing.assert_allclose(D, -np.sort(-scores, axis=1)[:, :k], atol=atol)
    np.testing.assert_allclose(np.take_along_axis(scores, places, axis=1), D, atol=atol)
    assert all(len(set(own)) == k for own in places.tolist())


@pytest.mark.slow
@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize(("nbits", "bitorder"), [(None, "big"), (100, "little"), (77, "big")])
def test_it_agrees_with_the_paper(estimator, nbits, bitorder):
    matrix = np.eye(32) * 32**0.5 if nbits is None else np.float64(gaussian(32, nbits, seed=3))
    x, y = X @ matrix, Q / np.linalg.norm(Q, axis=1, keepdims=True) @ matrix
    bits = np.packbits(x > 0, axis=1, bitorder=bitorder)[ROWS]
    found = sf.rerank_bits(Q, bits, 10, bitorder, nbits and matrix, estimator)
    assert (found[0].dtype, found[1].dtype) == (np.float32, np.int64)
    scores = getattr(paper, estimator)(x[ROWS], y[:, None])
    atol = 2e-4 if estimator == "mle" else 2e-6
    assert_best(found, scores, 10, atol)
    one = sf.rerank_bits(Q[:1], bits[:1], 10, bitorder, nbits and matrix, estimator)
    assert one[0].dtype == np.float32
    assert_best(one, scores[:1], 10, atol)


def test_an_accelerators_sum_equals_a_cpus():
    arguments = np.uint8(1) << np.arange(8, dtype=np.uint8), Q.reshape(16, 4, 8), jnp.asarray(BITS)
    expected = rerank_bits.mismatch_by_table(*arguments)
    np.testing.assert_allclose(rerank_bits.mismatch_by_bit(*arguments), expected, atol=1e-5)


def test_the_scale_of_a_projection_does_not_matter():
    rotation = np.linalg.qr(gaussian(32, 32))[0]
    bits = np.packbits(X @ rotation > 0, axis=1)[ROWS]
    expected = sf.rerank_bits(Q @ rotation, bits, 5, estimator="rho_s")
    assert_same(sf.rerank_bits(Q, bits, 5, projection=rotation, estimator="rho_s"), expected, 1e-5)


def as_text(row):
    return "".join(map(str, np.unpackbits(row)))


FORMS = {
    "uint8": lambda own: own,
    "sentence-transformers' binary": lambda own: (own - np.int16(128)).astype(np.int8),
    "bytes": lambda own: list(map(bytes, own)),
    "memory": lambda own: [memoryview(bytes(row)) for row in own],
    "text": lambda own: list(map(as_text, own)),
    "an array of text": lambda own: np.array(list(map(as_text, own))),
    "a driver's class": lambda own: [SimpleNamespace(to_text=partial(as_text, r)) for r in own],
    "bools": lambda own: np.unpackbits(own, axis=1).astype(bool),
    "a list of arrays": list,
    "JSON": lambda own: own.tolist(),
    "JAX": jnp.asarray,
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_in_lists_of_unequal_length(form):
    counts = [40, 0, 3, *range(10, 23)]
    given = [FORMS[form](own[:count]) for own, count in zip(BITS, counts, strict=True)]
    D, places = map(np.asarray, sf.rerank_bits(Q, given, 5))
    for number, count in enumerate(counts):
        scores = paper.rho_sn(X[ROWS[number, :count]], np.float64(Q[number]))
        best = np.argsort(-scores)[:5]
        assert places[number].tolist() == [*best, *[-1] * (5 - len(best))]
        np.testing.assert_allclose(D[number], [*scores[best], *[-FLT_MAX] * (5 - len(best))], 1e-4)
    np.testing.assert_array_equal(sf.rerank_bits(Q[0], given[0], 5)[1], places[0])


def test_sizes_at_the_edges():
    assert sf.rerank_bits(Q[:0], BITS[:0], 3)[1].shape == sf.rerank_bits(Q[:0], [], 3)[1].shape
    assert (sf.rerank_bits(Q, BITS[:, :0], 3)[1] == -1).all()
    assert ((sf.rerank_bits(Q, BITS, 300)[1] >= 0).sum(axis=1) == 40).all()
    D, places = sf.rerank_bits(0 * Q, BITS, 3)
    assert not sf.rerank_bits(0 * Q[0], BITS[0], 3)[0].any()
    assert not D.any() and (places == [0, 1, 2]).all()
    assert sf.rerank_bits(X[ROWS[:, 7]], BITS, 1)[0].tolist() == [[1]] * 16
    many = sf.rerank_bits(np.tile(Q, (19, 1)), np.tile(BITS, (19, 1, 1)), 4)
    assert_same([side[-16:] for side in many], sf.rerank_bits(Q, BITS, 4), 1e-6)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((Q, BITS[..., :3], 3), "expected 4 values for each candidate.*projection="),
        ((Q, np.unpackbits(BITS, axis=-1), 3), "np.packbits"),
        ((Q, BITS[:5], 3), "candidates for each query"),
        ((Q, list(BITS[:5]), 3), "each of 16 queries"),
        ((Q, BITS.astype("f4"), 3), "uint8 or int8"),
        ((Q, (BITS // 2).tolist(), 3), "cannot tell"),
        ((Q[0], ["01" * 15], 3), "expected 32 digits"),
        ((Q[0], ["0x" * 16], 3), "0s and 1s"),
        ((Q[0], [b"abcd", None], 3), "same form"),
        ((Q[:1], ["01" * 16], 3), "1-D vector"),
        ((Q * np.nan, BITS, 3), "NaN"),
        ((Q, BITS, 0), "k from 1"),
        ((Q, BITS, 3, "middle"), "bitorder"),
        ((Q, BITS, 3, "big", np.ones((31, 32))), r"shape \(32, nbits\)"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        sf.rerank_bits(*arguments)


def test_varied_counts_compile_a_few_programs():
    before = rerank_bits._scores._cache_size()
    for count in range(1, 1000, 7):
        sf.rerank_bits(X[: 2 + count % 9, :24], np.zeros((2 + count % 9, count, 3), np.uint8), 10)
    assert 0 < rerank_bits._scores._cache_size() - before <= 5


@pytest.mark.parametrize("estimator", ["rho_sn", "rho_g", "mle"])
def test_under_jit_vmap_and_grad(estimator):
    def best(x, bits):
        D, places = sf.rerank_bits(x, bits, 3, estimator=estimator)
        return D[0], places

    slopes, places = jax.jit(jax.vmap(jax.grad(best, has_aux=True)))(Q, BITS)
    np.testing.assert_array_equal(places, sf.rerank_bits(Q, BITS, 3, estimator=estimator)[1])
    chosen, step = X[ROWS[np.arange(16), places[:, 0]]], 1e-4 * np.float64(gaussian(16, seed=9))
    ys = (x / np.linalg.norm(x, axis=1, keepdims=True) * 32**0.5 for x in (Q + step, Q - step))
    above, below = (getattr(paper, estimator)(chosen, y) for y in ys)
    np.testing.assert_allclose(np.vecdot(slopes, 2 * step), above - below, rtol=0.02, atol=2e-7)


def test_an_unsigned_zero_is_a_clear_bit_for_every_estimator():
    for name in ESTIMATORS:
        found = getattr(sf.estimators, name)(np.unpackbits(BITS[0], axis=1), Q[0])
        expected = getattr(paper, name)(X[ROWS[0]], np.float64(Q[0]))
        np.testing.assert_allclose(found, expected, atol=2e-4)


@pytest.mark.slow
@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize("kind", ["BFlat", "links", "exact"])
def test_codes_rerank_as_their_index_does(kind, metric):
    index = sf.SignFullIndex(32, recall=0.9, metric=metric)
    index = index if kind == "exact" else empty("learned", kind, metric)
    index.add_with_ids(X, ids := 2**40 + np.arange(200))
    device = sf.DeviceIndex(index, jax.devices()[: 3 if metric == "l2" else 1])
    rows = np.hstack([device.rows(ids[ROWS]), ROWS[:, :5], np.tile([-1, -9, 200], (16, 1))])
    D, found = jax.jit(sf.rerank_codes, static_argnames="k")(device.codes, Q, rows, k=50)
    expected = index.rerank(Q, ids[ROWS], 50)
    np.testing.assert_allclose(D, expected[0], atol=3e-4 * np.abs(expected[0][:, :40]).max())
    assert np.mean(device.ids(found) == expected[1]) > 0.97 and (found[:, 40:] == -1).all()


def test_codes_under_vmap_and_grad_and_with_odd_rows():
    device = sf.DeviceIndex(filled("centred"))

    def best(x, rows, codes):
        D, rows = sf.rerank_codes(codes, x, rows, 50)
        return D[0], rows[0]

    slopes, rows = jax.jit(jax.vmap(jax.grad(best, has_aux=True), (0, 0, None)))(
        Q, ROWS, device.codes
    )
    step = 1e-2 * np.asarray(slopes) / np.linalg.norm(slopes, axis=1, keepdims=True)
    before, after = (device.rerank(x, rows[:, None], 1)[0][:, 0] for x in (Q, Q + step))
    np.testing.assert_allclose(after - before, np.vecdot(slopes, step), rtol=0.2)
    for rows in (ROWS[:, :0], ROWS + 2**32):
        assert (sf.rerank_codes(device.codes, Q, rows, 2)[1] == -1).all()
    with pytest.raises(ValueError, match="integer rows"):
        sf.rerank_codes(device.codes, Q, ROWS[:3], 2)
    with pytest.raises(TypeError, match="DeviceIndex"):
        sf.rerank_codes(device, Q, ROWS, 2)


@pytest.mark.parametrize("platform", ["cuda", "rocm", "tpu"])
def test_both_lower_with_no_host_callback(platform):
    for estimator in ESTIMATORS:
        rerank = partial(sf.rerank_bits, k=5, estimator=estimator)
        lowered(jax.jit(rerank), Q, BITS, projection=gaussian(32, 32), platform=platform)
    for count in (1, 3):
        codes = sf.DeviceIndex(filled("learned", "links"), jax.devices()[:count]).codes
        lowered(jax.jit(partial(sf.rerank_codes, k=5)), codes, Q, ROWS, platform=platform)


@pytest.mark.slow
@pytest.mark.parametrize("axes", [jax.sharding.AxisType.Explicit, jax.sharding.AxisType.Auto])
@pytest.mark.parametrize("mode", ["eager", "jit", "eager, one device"])
def test_results_are_usable_under_the_callers_mesh(axes, mode):
    mesh = jax.make_mesh((2, 2), ("a", "b"), (axes, axes), devices=jax.devices()[:4])
    codes = sf.DeviceIndex(filled("learned", "links"), None if "one" in mode else mesh).codes

    def weights(codes, x, bits, rows):
        found = [sf.rerank_bits(x, bits, 5), sf.rerank_bits(x, bits, 5, estimator="mle")]
        found += [sf.rerank_codes(codes, x, rows, 5), sf.search_codes(codes, x, 5)]
        found += [sf.search_codes(codes, x, 5, nprobe=2)]
        return [(jax.nn.softmax(D) * x[:, :1], places + 1) for D, places in found]

    expected = weights(codes, jnp.asarray(Q), BITS, ROWS)
    with jax.set_mesh(mesh):
        sharded = jax.device_put((Q, BITS, ROWS), jax.NamedSharding(mesh, jax.P("a")))
        found = (jax.jit(weights) if mode == "jit" else weights)(codes, *sharded)
        assert_same(sf.rerank_bits(Q, BITS, 5), sf.rerank_bits(*sharded[:2], 5), 1e-6)
    for own, right in zip(found, expected, strict=True):
        assert_same(own, right, 1e-5)
