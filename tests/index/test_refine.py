import copy

import faiss
import numpy as np
import pytest
from helpers import (
    FLT_MAX,
    METRICS,
    assert_same,
    built,
    embeddings,
    exact_scores,
    gaussian,
    loaded,
    only,
    overlap,
    saved,
    truth,
)

import signfull_faiss as sf

XB, XQ = embeddings(3000), embeddings(100, seed=1)


@pytest.mark.slow
@pytest.mark.parametrize("factory", ["IVF8,PQ4x4", "HNSW16_PQ8x4"])
def test_signs_rerank_a_filled_faiss_index(factory, tmp_path):
    base = faiss.index_factory(64, factory)
    base.train(XB)
    base.add(XB)
    signs = sf.SignFullIndex(64, 256, metric="l2", center=True)
    signs.train(XB)
    index = sf.RefineIndex(base, signs)
    with pytest.raises(RuntimeError, match="0 vectors for the 3,000"):
        index.search(XQ, 10)
    signs.add(XB)
    index.k_factor = 20
    D, I = index.search(XQ, 10)
    assert_same((D, I), signs.rerank(XQ, base.search(XQ, 200)[1], 10))
    expected = truth(XB, XQ, "l2")
    assert overlap(I, expected) > overlap(base.search(XQ, 10)[1], expected) + 0.15
    sf.write_index(index, tmp_path / "index")
    for other in (sf.read_index(tmp_path / "index"), copy.deepcopy(index)):
        assert_same(other.search(XQ, 10), (D, I))


@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize("kind", ["flat", "mapped"])
def test_exact_vectors_rerank_ours(metric, kind, tmp_path):
    np.save(tmp_path / "x.npy", XB)
    base = sf.SignFullIndex(64, 256, metric=metric, center=True, store="FastScan")
    flat = faiss.IndexFlat(64, base.metric_type)
    index = sf.RefineIndex(base, flat if kind == "flat" else np.load(tmp_path / "x.npy", "r"))
    index.train(XB)
    index.add(XB[:3])
    D, I = index.search(XQ, 5)
    assert (I[:, 3:] == -1).all() and (np.abs(D[:, 3:]) == FLT_MAX).all() and (I[:, :3] >= 0).all()
    index.add(XB[3:])
    D, I = index.search(XQ, 10)
    assert overlap(I, truth(XB, XQ, metric)) > 0.99
    exact = np.take_along_axis(exact_scores(XB, XQ, metric), I, 1)
    np.testing.assert_allclose(-D if metric == "l2" else D, exact, rtol=1e-5)
    assert set(index.search(XQ, 2, only([4, 9]))[1].ravel()) == {4, 9}
    np.testing.assert_array_equal(index.reconstruct(7), XB[7])
    sf.write_index(index, tmp_path / "index")
    again = sf.read_index(tmp_path / "index", mmap=True)
    assert_same(again.search(XQ, 10), (D, I))
    assert kind == "flat" or isinstance(again.refine_index, np.memmap)


def test_a_bad_add_changes_neither_side():
    base, refine = faiss.IndexFlatIP(64), sf.SignFullIndex(64, 64)
    with pytest.raises(ValueError, match="row 1"):
        sf.RefineIndex(base, refine).add([XB[0], XB[1] * np.nan])
    with pytest.raises(RuntimeError):  # an id map takes no plain add
        sf.RefineIndex(faiss.IndexIDMap(base), refine).add(XB)
    assert base.ntotal == refine.ntotal == 0


def test_a_subset_says_that_it_has_no_range_search():
    subset = sf.RefineIndex(built(XB), XB).subset([4, 9])
    assert set(subset.search(XQ, 2)[1].ravel()) == {4, 9}
    with pytest.raises(TypeError, match="a RefineIndex has no range search"):
        subset.range_search(XQ, 0.5)


def test_parts_that_do_not_fit():
    with pytest.raises(ValueError, match="64, or more, got 32"):
        sf.RefineIndex(sf.SignFullIndex(64, 64), faiss.IndexFlatIP(32))
    with pytest.raises(RuntimeError, match="100 vectors for the 3,000"):
        sf.RefineIndex(built(XB), XQ).search(XQ, 1)
    named = sf.SignFullIndex(64, 64)
    named.add_with_ids(XB[:2], [0, 5000])
    with pytest.raises(ValueError, match="id 5000"):
        sf.RefineIndex(named, XB).search(XQ, 2)


@pytest.mark.parametrize("kind", ["array", "flat", "ours"])
def test_a_base_over_the_first_columns(kind):
    """As Matryoshka embeddings are, these are ordered by importance."""
    xb, xq = np.split(gaussian(1050, 96) * np.geomspace(1, 0.1, 96, dtype="f4"), [1000])
    refine = {"array": xb, "flat": faiss.IndexFlatL2(96)}.get(kind)
    refine = sf.SignFullIndex(96, metric="l2", recall=0.9) if refine is None else refine
    index = sf.RefineIndex(faiss.IndexFlatL2(32), refine)
    index.add(xb)
    assert index.d == 96 and index.base_index.d == 32
    best, alone = truth(xb, xq, "l2"), index.base_index.search(xq[:, :32].copy(), 10)[1]
    assert (
        overlap(alone, best) < 0.8 and overlap(loaded(saved(index)).search(xq, 10)[1], best) > 0.99
    )


@pytest.mark.parametrize("size", [2000, 40])
@pytest.mark.parametrize(("base", "is_harmed"), [("HNSW16,SQ8", True), ("PQ2x4", False)])
def test_a_second_stage_that_does_harm_gets_one_warning(base, is_harmed, size, recwarn):
    xb, xq = np.split(embeddings(2100, 32), [2000])
    signs = sf.SignFullIndex(32, 128, metric="l2", center=True)
    index = sf.RefineIndex(faiss.index_factory(32, base), signs)
    index.train(xb)
    for start in range(0, len(xb), size):
        index.add(xb[start : start + size])
    before, after = (
        overlap(one.search(xq, 10)[1], truth(xb, xq, "l2")) for one in (index.base_index, index)
    )
    assert (after < before) == is_harmed
    index.add(xb), index.add(np.tile(xb, (2, 1)))
    assert ["results worse" in str(one.message) for one in recwarn] == [True] * is_harmed
