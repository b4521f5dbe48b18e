"""List centroids, refinement and spill: what each gains, and what it refuses."""

import copy

import numpy as np
import paper
import pytest
from helpers import (
    FINER,
    METRICS,
    Q,
    X,
    built,
    embeddings,
    empty,
    exact_scores,
    filled,
    overlap,
    saved,
    truth,
)
from sklearn.datasets import load_digits

import signfull_faiss as sf

XB, XQ = embeddings(4000), embeddings(200, seed=1)


def recall(index, xb=XB, xq=XQ, metric="cosine"):
    return overlap(index.search(xq, 10)[1], truth(xb, xq, metric))


@pytest.mark.slow
@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize("encoder", ["orthogonal", "learned"])
def test_recall_rises_with_each_level(encoder, metric):
    found = [
        recall(built(XB, encoder, "lists", metric, refine=bits), metric=metric)
        for bits in (0, 2, 4, 8)
    ]
    assert np.all(np.diff(found) > 0.01) and found[-1] > 0.99


def test_eight_bits_are_enough_for_pixels():
    xb, xq = np.split(np.float32(load_digits().data), [1500])
    assert recall(built(xb, "learned", "FastScan", refine=8), xb, xq) >= 0.995


def test_list_centroids_and_spill_each_raise_recall():
    def at(nprobe, **options):
        index = built(XB, "centred", "IVF64,FastScan", **options)
        index.nprobe = nprobe
        return recall(index)

    assert at(64, center="lists") > at(64) + 0.05
    assert at(1, refine=8, spill=True) > at(1, refine=8) + 0.03


@pytest.mark.slow
@pytest.mark.parametrize("metric", METRICS)
def test_every_call_uses_the_levels(metric):
    index = filled("learned", "all", metric, refine=8)
    rows = paper.unit(X) if metric == "cosine" else X
    np.testing.assert_allclose(index.reconstruct_n(0, 200), rows, atol=0.005 * np.abs(rows).max())
    exact = exact_scores(X, Q, metric) * (-1 if metric == "l2" else 1)
    D, I = index.rerank(Q, [range(200)] * 16, 200)
    np.testing.assert_allclose(D, np.take_along_axis(exact, I, 1), atol=0.005 * np.abs(exact).max())
    lims, values, ids = index.range_search(Q[0], float(D[0, 19:21].mean()))
    assert lims[1] == 20 and ids.tolist() == I[0, :20].tolist() and (values == D[0, :20]).all()


@pytest.mark.slow
@pytest.mark.parametrize("store", FINER)
def test_zero_rows_and_near_duplicates(store):
    index = filled("learned", store, x=np.vstack([X, 0 * X[0], X[:3] + Q[:3] / 50]))
    assert not index.rerank(Q, [[200]] * 16, 1)[0].any() and not index.reconstruct(200).any()
    assert not index.search(0 * X[0], 5)[0].any()
    assert sorted(index.near_duplicates(0.9)[1].tolist()) == [[0, 201], [1, 202], [2, 203]]


def test_both_copies_are_counted_merged_and_removed():
    index, other = filled("centred", "all", x=X[:64]), filled("centred", "all", x=X[64:])
    assert index.code_size == 2 * (32 + 4 + 4 + 4) + (4 + 4 + 4 + 32 + 12 + 16)
    index.merge_from(other)
    assert index._handle.state.table.store.list_sizes.sum() == 400
    index.remove_ids([7])
    assert (np.sort(index.search(Q, 200)[1]) == np.arange(-1, 199)).all()
    size = len(saved(index))
    index.add(embeddings(6400, 32))
    assert (len(saved(index)) - size) / 6400 == pytest.approx(index.code_size, abs=1)
    with pytest.raises(ValueError, match="refine"):
        index.merge_from(empty("centred", "all", refine=8))


@pytest.mark.parametrize(
    ("options", "advice"),
    [
        ({"center": "lists"}, "IVF1024,FastScan"),
        ({"center": "lists", "store": "BIVF4"}, "center=True"),
        ({"spill": True, "store": "IVF1,FastScan"}, "two lists"),
        ({"links": 8, "store": "IVF4,FastScan"}, "links need refine"),
        ({"links": 8, "store": "FastScan", "refine": 4}, "IVF1024,FastScan"),
        ({"links": -1}, "links from 0"),
        ({"refine": 4}, "RefineIndex"),
        ({"refine": 3, "store": "FastScan"}, "0, 2, 4 or 8"),
        ({"refine": 4, "store": "FastScan", "encoder": "gaussian"}, "'learned' or 'orthogonal'"),
        ({"refine": 4, "store": "FastScan", "estimator": "mle"}, "drop estimator"),
    ],
)
def test_options_that_make_no_sense_together(options, advice):
    with pytest.raises(ValueError, match=advice):
        sf.SignFullIndex(32, **options)


def test_an_export_takes_spilled_rows_once_and_names_what_it_cannot():
    index = filled("centred", "spill")
    exported = index.to_faiss()
    assert (
        exported.ntotal == 200 and overlap(exported.search(Q, 10)[1], index.search(Q, 10)[1]) > 0.9
    )
    for store in ("refine", "lists"):
        with pytest.raises(ValueError, match=store):
            filled("centred", store).to_faiss()


@pytest.mark.slow
def test_the_rest_of_faisss_interface(any_store):
    index = filled("learned", any_store, "l2")
    vectors = np.array([index.reconstruct(id) for id in range(200)])
    np.testing.assert_array_equal(index.reconstruct_n(3, 4), vectors[3:7])
    np.testing.assert_array_equal(index.reconstruct_batch([9, 2, 9]), vectors[[9, 2, 9]])
    codes = copy.deepcopy(index).sa_encode(X)
    assert codes.shape == (200, index.sa_code_size()) and index.ntotal == 200
    np.testing.assert_array_equal(index.sa_decode(codes), vectors)
    _, I, found = index.search_and_reconstruct(Q, 201, candidates=200)
    np.testing.assert_array_equal(found[:, :200], vectors[I[:, :200]])
    assert np.isnan(found[:, 200]).all()
    assert getattr(index, "nlist", None) == (4 if hasattr(index, "nprobe") else None)
    with pytest.raises(ValueError, match="uint8 codes of shape"):
        index.sa_decode(codes[:, 1:])
