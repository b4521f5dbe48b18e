"""DeviceIndex, on simulated devices and across two processes; lowering for accelerators."""

import contextlib
import copy
import os
import re
import socket
import subprocess

import faiss
import jax
import jax.export
import jax.numpy as jnp
import numpy as np
import paper
import pytest
from helpers import (
    FLT_MAX,
    METRICS,
    Q,
    X,
    assert_same,
    built,
    empty,
    filled,
    gaussian,
    only,
    overlap,
    python,
    truth,
)
from scipy import sparse

import signfull_faiss as sf
from signfull_faiss import estimators
from signfull_faiss._hamming import bits, model, scores
from signfull_faiss._hamming.candidates import Scorer

XB = gaussian(9001)
IDS = 2**40 + np.arange(9001)


@pytest.mark.slow
@pytest.mark.parametrize("metric", METRICS)
def test_it_matches_scoring_every_row(encoder, metric):
    index = empty(encoder, "BFlat", metric)
    index.add_with_ids(XB, IDS)
    device, ids = sf.DeviceIndex(index), np.tile([*IDS[::100], -1, IDS[0]], (16, 1))
    assert_same(device.search(Q, 10), index.search(Q, 10, candidates=9001), 1e-5)
    assert_same(device.rerank(Q, ids, 99), index.rerank(Q, ids, 99), 1e-5)


@pytest.mark.parametrize("metric", METRICS)
def test_each_query_of_a_large_batch_gets_its_own_exact_neighbours(metric):
    """With these shapes, JAX 0.10.2 gave some queries the results of others."""
    xb, xq = gaussian(900, 32), gaussian(200, 32, seed=1)
    device = sf.DeviceIndex(sf.build_index(xb, metric=metric), jax.devices()[0])
    assert overlap(device.search(xq, 10)[1], truth(xb, xq, metric)) > 0.999


@pytest.mark.slow
@pytest.mark.parametrize("estimator", ["rho_1", "rho_g", "rho_gn", "rho_s", "mle"])
def test_every_estimator(estimator):
    index = filled(x=XB[:1000], estimator=estimator)
    assert_same(sf.DeviceIndex(index).search(Q, 5), index.search(Q, 5, candidates=1000), 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("encoder", "store", "metric"),
    [
        ("learned", "FastScan", "ip"),
        ("learned", "all", "cosine"),
        ("learned", "lists", "l2"),
        ("orthogonal", "refine", "cosine"),
        ("orthogonal", "all", "ip"),
        ("centred", "spill", "l2"),
    ],
)
def test_jax_and_the_compiled_kernel_share_one_formula(encoder, store, metric):
    index = filled(encoder, store, metric, x=np.vstack([XB[:2000], 0 * X[0]]))
    device, xq = sf.DeviceIndex(index, jax.devices()[:3]), np.vstack([Q[:15], 0 * X[0]])
    (D, I), (theirs, found) = index.search(xq, 10, candidates=2001), device.search(xq, 10)
    np.testing.assert_allclose(theirs, D, atol=3e-4 * np.abs(D).max())
    assert overlap(found[:15], I[:15]) > 0.98
    np.testing.assert_allclose(sf.search_codes(device.codes, xq, 10)[0], theirs, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("count", [1, 4])
def test_under_the_callers_mesh_and_with_sharded_queries(count):
    index, mesh = filled("centred"), jax.make_mesh((2, 2), ("a", "b"), devices=jax.devices()[:4])
    expected = index.search(Q, 5)
    sharded = jax.device_put(Q, jax.NamedSharding(mesh, jax.P("a")))
    for context in (contextlib.nullcontext, lambda: jax.set_mesh(mesh)):
        with context():
            device = sf.DeviceIndex(index, mesh if count > 1 else None)
            for xq in (Q, sharded):
                assert_same(device.search(xq, 5), expected, 1e-5)
                assert_same(device.rerank(xq, expected[1], 5), expected, 1e-5)
                assert_same(sf.search_codes(device.codes, xq, 5), expected, 1e-5)
                if count > 1:
                    search = jax.jit(sf.search_codes, static_argnames="k")
                    assert_same(search(device.codes, xq, k=5), expected, 1e-5)
            assert_same(index.search(Q, 5), expected)


@pytest.mark.slow
@pytest.mark.parametrize("count", [3, 8])
def test_shards_equal_one_device(count):
    index = filled("centred", x=np.concatenate([XB[:450], Q[:1]] * 20))
    mesh = jax.sharding.Mesh(np.reshape(jax.devices()[:count], (1, count)), ("a", "b"))
    one, many = sf.DeviceIndex(index), sf.DeviceIndex(index, mesh)
    assert len(many.codes.shards.words.devices()) == count
    for params in (None, only(range(0, 9000, 7))):
        assert_same(many.search(Q, 10, params), one.search(Q, 10, params), 1e-6)
        assert_same(one.search(Q, 10, params), index.search(Q, 10, params, 9020), 1e-5)
    ids = np.random.default_rng(0).integers(9020, size=(16, 50))
    assert_same(many.rerank(Q, ids, 10), one.rerank(Q, ids, 10), 1e-6)


def test_it_takes_every_form_of_allow_list():
    index, xq = empty(), Q[:3]
    index.add_with_ids(X, np.random.default_rng(0).permutation(IDS[:200]))
    index.remove_ids(IDS[:4])
    device, some = sf.DeviceIndex(index, jax.devices()[:2]), IDS[:300:7]
    mask = index.ids % 3 == 0
    shared = (
        mask,
        some,
        [*some.tolist(), -1, -5],
        [],
        index.subset(some),
        faiss.IDSelectorBatch(some),
    )
    for allowed in (*shared, [mask, some, IDS[5:7]], np.stack([mask, ~mask, mask])):
        expected = index.search(xq, 5, candidates=200, allowed=allowed)
        assert_same(device.search(xq, 5, allowed=allowed), expected, 1e-5)
    with pytest.raises(ValueError, match="a bool for each of the 196 ids"):
        device.search(xq, 5, allowed=mask[1:])
    with pytest.raises(ValueError, match="a filter for each of the 3 queries"):
        device.search(xq, 5, allowed=[mask, mask])
    with pytest.raises(ValueError, match="but got both"):
        device.search(xq, 5, only(some), allowed=mask)


def test_an_allow_list_of_text_ids():
    index = empty()
    index.add_with_ids(X, [f"doc {number}" for number in range(200)])
    allowed = ["doc 150", "doc 3", "unknown"]
    expected = index.search(Q[:1], 5, allowed=allowed)
    assert_same(sf.DeviceIndex(index).search(Q[:1], 5, allowed=allowed), expected, 1e-5)


@pytest.mark.parametrize("rows", [0, 3])
def test_fewer_rows_than_devices(rows):
    index = filled(x=X[:rows])
    D, I = sf.DeviceIndex(index, jax.devices()).search(Q, 5)
    assert_same((D, I), index.search(Q, 5), 1e-5)
    assert (D[:, rows:] == -FLT_MAX).all()


@pytest.mark.slow
def test_large_k_and_batches_of_any_size():
    index, xq = filled(x=XB), gaussian(300, seed=2)
    device = sf.DeviceIndex(index)
    np.testing.assert_allclose(
        device.search(Q, 2000)[0], index.search(Q, 2000, None, 9001)[0], atol=1e-5
    )
    np.testing.assert_allclose(
        device.search(xq, 3)[0], index.search(xq, 3, None, 9001)[0], atol=1e-4
    )


def test_jax_queries_and_bad_input(monkeypatch):
    device = sf.DeviceIndex(filled())
    with pytest.raises(ValueError, match="row 2"):
        device.search(jnp.asarray(Q).at[2, 0].set(jnp.nan), 1)
    with pytest.raises(ValueError, match=r"32.*33"):
        device.search(jnp.ones((2, 33)), 1)
    with pytest.raises(ValueError, match="id 200"):
        device.rerank(Q[0], [[1, 200]], 1)
    expected = device.search(Q[:5], 3)
    monkeypatch.setattr("signfull_faiss._inputs.checks.rows", None)  # the only way to the host
    assert_same(device.search(jnp.asarray(Q[:5]), 3), expected, 1e-6)


def test_wide_sparse_rows():
    x = sparse.random_array((50, 2**20), density=1e-5, rng=0, format="csr")
    index = built(x, "gaussian", nbits=256)
    assert_same(sf.DeviceIndex(index).search(x, 1), index.search(x, 1), 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("count", [1, 3])
def test_the_pure_function_under_jit_vmap_and_grad(count):
    index = empty("gaussian")
    index.add_with_ids(X, IDS[:200])
    device, allowed = sf.DeviceIndex(index, jax.devices()[:count]), np.arange(200) % 2 == 0
    search = jax.jit(jax.vmap(lambda codes, q: sf.search_codes(codes, q, 5, allowed), (None, 0)))
    D, rows = search(device.codes, Q)
    assert_same((D, device.ids(rows)), index.search(Q, 5, only(IDS[:200:2])), 1e-4)

    found = jax.grad(lambda q: sf.search_codes(device.codes, q, 1, allowed)[0][0])(
        jnp.asarray(Q[0])
    )
    projection, steps = (
        np.float64(index._handle.state.codec.encoder.projections[0]),
        1e-6 * np.eye(32),
    )
    up, down = (paper.index_scores(projection, X[[rows[0, 0]]], Q[0] + s) for s in (steps, -steps))
    np.testing.assert_allclose(found, (up - down)[:, 0] / 2e-6, atol=1e-4)


@pytest.mark.slow
def test_the_matrix_unit_kernel_agrees_with_float64():
    y, codes = gaussian(16, 200), np.random.default_rng(0).integers(256, size=(64, 25), dtype="u1")
    expected = np.float64(y) @ (np.unpackbits(codes, axis=1, bitorder="little") * 2.0 - 1).T
    np.testing.assert_allclose(bits.dots_in_bfloat16(y, bits.as_words(codes)), expected, atol=5e-4)


def test_an_index_can_be_pinned_to_a_device():
    index, device = filled("centred"), jax.devices()[2]
    expected = index.search(Q, 5)
    index.device = device
    assert_same(index.search(Q, 5), expected)
    assert index._handle.state.engine._parameters((0,)).projections.devices() == {device}
    assert sf.DeviceIndex(index).codes.shards.words.devices() == {device}
    assert copy.deepcopy(index).device == device
    index.device = "cpu"
    assert index.device.platform == "cpu"


def lowered(function, *arguments, platform, **static):
    text = jax.export.export(function, platforms=[platform])(*arguments, **static).mlir_module()
    text = re.sub(r"#loc.*|loc\(.*", "", text)
    assert "callback" not in text and not re.search(r"[<x]f64>", text)
    for product in re.findall(r"stablehlo.dot_general.*", text):
        assert "HIGHEST" in product or re.search("bf16|xi8>", product)
    return text


@pytest.mark.slow
@pytest.mark.parametrize("platform", ["cuda", "rocm", "tpu"])
@pytest.mark.parametrize(
    ("encoder", "metric", "estimator", "count"),
    [("learned", "ip", None, 1), ("centred", "l2", "mle", 1), ("orthogonal", "cosine", "rho_1", 3)],
)
def test_device_kernels_lower_and_do_not_grow_with_the_data(
    platform, encoder, metric, estimator, count
):
    search, sizes = jax.jit(sf.search_codes, static_argnames="k"), []
    for rows in (XB, np.tile(XB, (4, 1))):
        index = filled(
            encoder, "BFlat" if estimator else "all", metric, x=rows, estimator=estimator
        )
        codes = sf.DeviceIndex(index, jax.devices()[:count]).codes
        text = lowered(search, codes, Q, allowed=np.ones(len(rows), bool), k=10, platform=platform)
        sizes.append(len(text))
    assert sizes[1] < 1.02 * sizes[0] < 400_000


@pytest.mark.slow
@pytest.mark.parametrize("platform", ["cuda", "rocm", "tpu"])
def test_the_other_kernels_lower(platform):
    index = filled("learned", metric="ip")
    fixed, y = model.model_of(index._handle.state.codec, (0, 1)), gaussian(16, 256)
    gather = Scorer(index._handle.state.table, fixed).gather
    queries, tile = model.project_queries(fixed, Q), gather(np.arange(200))
    for function, *arguments in [
        (scores.score_tile, fixed, queries, *tile),
        *(
            (scores.score_candidates, fixed, queries, *gather(np.zeros((16, c), int)))
            for c in (12, 100)
        ),
        *((jax.jit(getattr(estimators, name)), y, y) for name in estimators.__all__),
    ]:
        lowered(function, *arguments, platform=platform)
    lowered(scores.best_of_tile, fixed, queries, *tile, np.ones(200, bool), k=8, platform=platform)


@pytest.mark.slow
def test_two_processes_equal_one_device(tmp_path):
    plain, named = filled("centred", x=XB), empty("centred")
    named.add_with_ids(XB, IDS)
    for rank, part in enumerate([slice(0, 2000), slice(2000, None)]):
        sf.write_index(filled("centred", x=XB[part]), tmp_path / f"plain{rank}")
        shard = empty("centred")
        shard.add_with_ids(XB[part], IDS[part])
        sf.write_index(shard, tmp_path / f"named{rank}")
    code = """
        import os, sys, jax, numpy as np, signfull_faiss as sf
        from helpers import Q, only
        os.chdir(sys.argv[1])
        rank = int(sys.argv[3])
        jax.distributed.initialize(sys.argv[2], 2, rank, coordinator_bind_address=sys.argv[2],
                                   cluster_detection_method="deactivate")
        for name, first in (("plain", 0), ("named", 2**40)):
            index = sf.DeviceIndex(sf.read_index(f"{name}{rank}"), jax.devices())
            ids = first + np.arange(0, 9001, 90)
            np.savez(f"{name}{rank}", *index.search(Q, 10), *index.search(Q, 10, only(ids)),
                     *index.rerank(jax.numpy.asarray(Q), [ids] * 16, 10),
                     *index.search(Q, 10, allowed=ids))
    """
    with socket.create_server(("127.0.0.1", 0)) as free:
        address = f"127.0.0.1:{free.getsockname()[1]}"
    flags = {
        "XLA_FLAGS": os.environ["XLA_FLAGS"].replace("count=8", "count=2"),
        "no_proxy": "127.0.0.1",
    }
    workers = [
        subprocess.Popen(**python(code, tmp_path, address, rank, **flags)) for rank in (0, 1)
    ]
    try:
        assert [worker.wait(timeout=200) for worker in workers] == [0, 0]
    finally:
        for worker in workers:
            worker.kill()
    for name, index, first in (("plain", plain, 0), ("named", named, 2**40)):
        one, ids = sf.DeviceIndex(index), first + np.arange(0, 9001, 90)
        expected = one.search(Q, 10), one.search(Q, 10, only(ids)), one.rerank(Q, [ids] * 16, 10)
        for rank in (0, 1):
            found = list(np.load(tmp_path / f"{name}{rank}.npz").values())
            for number, results in enumerate([*expected, expected[1]]):
                assert_same(found[2 * number : 2 * number + 2], results, 1e-6)
