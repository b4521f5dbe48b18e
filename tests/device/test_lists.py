"""Lists on a device, and indexes that keep their vectors."""

import jax
import numpy as np
import pytest
from device.test_device import lowered
from helpers import METRICS, Q, X, assert_same, built, embeddings, filled, only, overlap, truth

import signfull_faiss as sf

XB, XQ = embeddings(6000, 32), embeddings(64, 32, seed=1)
OPTIONS = {"store": "IVF64,FastScan", "center": "lists", "refine": 4}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("metric", "encoder", "options"),
    [
        ("cosine", "learned", {}),
        ("ip", "learned", {}),
        ("l2", "orthogonal", {"center": True, "refine": 0}),
        ("ip", "orthogonal", {"center": False, "refine": 0}),
    ],
)
def test_it_finds_what_the_same_lists_give_on_the_cpu(metric, encoder, options):
    index = built(XB, encoder, metric=metric, nbits=64, **OPTIONS | options)
    index.remove_ids(np.flatnonzero(XB[:, 0] > 0.5))  # which leaves lists uneven, and some empty
    index.nprobe, device = 3, sf.DeviceIndex(index)
    (D, I), (values, found) = index.search(XQ, 10, candidates=200), device.search(XQ, 10, nprobe=3)
    assert overlap(found, I) > 0.97 and (np.diff(np.sort(found), axis=1) > 0).all()
    np.testing.assert_allclose(values[found == I], D[found == I], atol=1e-3 * np.abs(D).max())
    every = device.search(XQ, 10)[1]
    assert overlap(found, every) < overlap(device.search(XQ, 10, nprobe=999)[1], every) > 0.97


@pytest.fixture(scope="module")
def index():
    index = sf.build_index(XB, ids=2**40 + np.arange(6000))
    index.remove_ids(2**40 + np.flatnonzero(XB[:, 0] > 0.3))  # so that some centroids retire
    return index


@pytest.mark.slow
def test_devices_agree_and_keep_to_an_allow_list(index):
    one, *several = (sf.DeviceIndex(index, jax.devices()[:count]) for count in (1, 3, 8))
    params = only(2**40 + np.arange(0, 6000, 2))
    expected = one.search(XQ, 10, params, nprobe=80)
    assert (expected[1] % 2 == 0).all() and overlap(
        expected[1], one.search(XQ, 10, params)[1]
    ) > 0.9
    for device in several:
        found = device.search(XQ, 10, params, nprobe=80)[1]  # each shard has its own candidates
        assert (found % 2 == 0).all() and overlap(found, expected[1]) > 0.97
    assert (one.search(XQ, 10, only([]), nprobe=80)[1] == -1).all()


@pytest.mark.slow
def test_inside_jit_vmap_and_grad(index):
    device = sf.DeviceIndex(index)
    D, I = device.search(XQ, 5, nprobe=9)

    def best(x, codes):
        values, rows = sf.search_codes(codes, x, 5, nprobe=9)
        return values[0], rows

    slope, rows = jax.jit(jax.vmap(jax.grad(best, has_aux=True), (0, None)))(XQ, device.codes)
    np.testing.assert_array_equal(device.ids(rows), I)
    step = 1e-2 * slope / np.linalg.norm(slope, axis=1, keepdims=True)
    gain = device.rerank(XQ + np.asarray(step), I[:, :1], 1)[0][:, 0] - D[:, 0]
    np.testing.assert_allclose(gain, np.vecdot(slope, step), rtol=0.2)


@pytest.mark.slow
def test_the_program_does_not_grow_with_the_longest_list():
    search, sizes = jax.jit(sf.search_codes, static_argnames=("k", "nprobe")), []
    for copies in (2000, 20_000):
        index = built(XB, "learned", **OPTIONS)
        index.add(XB[0] + 0.01 * embeddings(copies, 32))
        codes = sf.DeviceIndex(index, jax.devices()[:3]).codes
        texts = [
            lowered(search, codes, XQ, k=10, nprobe=4, platform=p) for p in ("cuda", "rocm", "tpu")
        ]
        sizes.append(max(map(len, texts)))
    assert sizes[1] < 1.02 * sizes[0]


@pytest.mark.parametrize("nprobe", [1, 3, 8, 100])
def test_there_is_room_for_the_longest_lists(nprobe):
    xb = np.vstack([XB[:3000], XB[0] + 0.05 * embeddings(3000, 32)])
    codes = sf.DeviceIndex(built(xb, store="IVF20,FastScan")).codes
    longest = np.sort(np.diff(codes.shards.starts[0, 0]))[::-1][:nprobe].sum()
    assert longest <= codes.lists.most_pages(nprobe) <= 1.5 * longest


def test_nprobe_needs_lists():
    with pytest.raises(ValueError, match="IVF FastScan"):
        sf.DeviceIndex(filled(store="BIVF4")).search(Q, 3, nprobe=2)
    with pytest.raises(ValueError, match="nprobe from 1"):
        sf.DeviceIndex(filled(store="IVF4,FastScan")).search(Q, 3, nprobe=0)


@pytest.mark.parametrize("metric", METRICS)
def test_an_index_that_keeps_its_vectors_is_exact_on_a_device_too(metric):
    index = sf.SignFullIndex(32, recall=0.9, metric=metric)
    index.add(X)
    found = sf.DeviceIndex(index, jax.devices()[:3]).search(Q, 5, nprobe=index.nprobe)
    np.testing.assert_array_equal(found[1], truth(X, Q, metric, 5))
    assert_same(found, index.search(Q, 5), 1e-5)
