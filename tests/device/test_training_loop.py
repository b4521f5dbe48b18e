"""What a training loop needs: rows that follow the ids, a filter for each query, and updates."""

from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import (
    Q,
    X,
    assert_same,
    built,
    embeddings,
    empty,
    filled,
    overlap,
    truth,
)

import signfull_faiss as sf

XB, XQ = embeddings(3000, 32), embeddings(40, 32, seed=1)
LISTS = {"store": "IVF16,FastScan", "center": "lists", "refine": 5}


@pytest.mark.parametrize("store", ["BFlat", "BIVF4", "all", "links"])
def test_rows_follow_the_ids_after_any_change(store):
    index = empty("orthogonal", store)
    index.add_with_ids(X, np.random.default_rng(0).permutation(200))
    index.upsert(embeddings(50, 32), np.arange(50))
    index.remove_ids([7, 150])
    device, allowed = sf.DeviceIndex(index), np.arange(198) % 3 == 0
    np.testing.assert_array_equal(device.ids(np.arange(198)), index.ids)
    D, rows = sf.search_codes(device.codes, Q, 5, allowed)
    expected = index.search(Q, 5, allowed=allowed, candidates=200)
    assert overlap(index.ids[rows], expected[1]) > 0.97
    np.testing.assert_allclose(D, expected[0], atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(("nq", "count", "nprobe"), [(2, 1, None), (40, 3, None), (40, 1, 16)])
def test_each_query_may_have_its_own_filter(nq, count, nprobe):
    codes = sf.DeviceIndex(built(XB, **LISTS), jax.devices()[:count]).codes
    allowed = np.random.default_rng(0).random((nq, 3000)) < np.geomspace(0.001, 1, nq)[:, None]
    search = jax.jit(partial(sf.search_codes, k=10, nprobe=nprobe))
    D, rows = search(codes, XQ[:nq], allowed=allowed)
    for query, own in enumerate(np.asarray(rows)):
        assert allowed[query, own[own >= 0]].all()
        assert (own >= 0).sum() == min(allowed[query].sum(), 10)
    every = np.where(allowed, np.arange(3000), -1)
    assert overlap(rows, sf.rerank_codes(codes, XQ[:nq], every, 10)[1]) > 0.97
    mapped = jax.vmap(lambda x, own: search(codes, x, allowed=own))(XQ[:nq], allowed)
    assert_same(mapped, (D, rows), 1e-5)


@pytest.mark.slow
def test_batches_that_do_not_fit_are_split():
    codes = sf.DeviceIndex(built(XB, **LISTS)).codes
    cramped = replace(codes, hardware=codes.hardware._replace(spare_bytes=2**19))
    allowed = np.random.default_rng(0).random((37, 3000)) < 0.5
    found = (sf.search_codes(own, XQ[:37], 10, allowed) for own in (codes, cramped))
    assert_same(*found, 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("encoder", "options", "metric"),
    [
        ("gaussian", {"nbits": 256}, "cosine"),
        ("centred", {"nbits": 104}, "ip"),
        ("learned", {"nbits": 64}, "l2"),
        ("learned", {"store": "FastScan", "refine": 2}, "ip"),
        ("learned", LISTS, "cosine"),
        ("orthogonal", LISTS | {"refine": 0}, "l2"),
    ],
)
def test_updated_rows_score_as_the_index_would_score_them(encoder, options, metric):
    index = built(XB, encoder, metric=metric, **options)
    device = sf.DeviceIndex(index, jax.devices()[: 1 + 2 * (metric == "l2")])
    rows = np.arange(0, 3000, 10)
    x = XB[rows] + 0.1 * embeddings(300, 32, seed=5)
    codes = sf.update_codes(device.codes, rows, x)
    index.upsert(x, rows)
    new, among = XB.copy(), np.tile(rows, (len(XQ), 1))
    new[rows] = x

    def errors(D, I):
        exact = sf.build_index(new[rows], metric=metric).search(XQ, 300)
        return np.take_along_axis(D, np.argsort(I), 1) - np.take_along_axis(
            exact[0], exact[1].argsort(), 1
        )

    ours = errors(*map(np.asarray, sf.rerank_codes(codes, XQ, among, 300)))
    assert np.square(ours).mean() < 1.25 * np.square(errors(*index.rerank(XQ, among, 300))).mean()
    found, fresh = sf.search_codes(codes, x, 10)[1], sf.DeviceIndex(index).search(x, 10)[1]
    best = truth(new, x, metric)
    assert overlap(found, best) > overlap(fresh, best) - 0.03


@pytest.mark.slow
@pytest.mark.parametrize("count", [1, 2])
def test_a_loop_compiles_once_and_keeps_the_target_when_every_vector_moves(count):
    codes, traces = (
        sf.DeviceIndex(sf.build_index(embeddings(8000)), jax.devices()[:count]).codes,
        [],
    )

    @partial(jax.jit, donate_argnums=0)
    def step(codes, rows, x):
        traces.append(1)
        return sf.update_codes(codes, rows, x)

    new, xq = embeddings(8000) + (embeddings(8000, seed=3) - 0.15) / 2, embeddings(200, seed=4)
    for rows in np.arange(8000).reshape(8, -1):
        codes = step(codes, rows, new[rows])
    assert len(traces) == 1 and step._cache_size() == 1
    assert overlap(sf.search_codes(codes, xq, 10)[1], truth(new, xq)) > 0.935


@pytest.mark.parametrize("kind", ["exact", "signs"])
def test_odd_rows_and_vectors_in_an_update(kind):
    index = filled() if kind == "signs" else sf.build_index(X)
    device = sf.DeviceIndex(index)
    rows, x = np.int64([5, 5, -1, 200, 2**32 + 9, 6]), np.vstack([Q[:5], 0 * Q[0]])
    codes = sf.update_codes(device.codes, rows, x)
    changed = np.vstack([X[:5], Q[1], 0 * Q[0], X[7:]])
    expected = filled(x=changed) if kind == "signs" else sf.build_index(changed)
    every = np.tile(np.arange(200), (16, 1))
    np.testing.assert_allclose(
        sf.search_codes(codes, Q, 200)[0], expected.rerank(Q, every, 200)[0], atol=1e-4
    )
    assert_same(device.search(Q, 5), index.search(Q, 5), 1e-4)
    assert sf.update_codes(codes, rows[:0], x[:0]) is codes
    with pytest.raises(ValueError, match=r"rows of shape \(6,\)"):
        sf.update_codes(codes, rows[:2], x)
    with pytest.raises(ValueError, match="a bool for each of 200 rows"):
        sf.search_codes(codes, Q, 5, jnp.ones((3, 200), bool))
