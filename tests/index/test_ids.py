"""Ids, filters, removal and merging, on every store and encoder."""

import copy

import faiss
import numpy as np
import pytest
from helpers import Q, X, assert_same, empty, filled, gaussian, only, truth

import signfull_faiss as sf

BIG = [5, 2**32 + 5, 2**63 - 1]


@pytest.mark.slow
def test_large_ids_are_exact(encoder, store):
    index = empty(encoder, store)
    index.add_with_ids(X[:3], BIG)
    index = copy.deepcopy(index)
    assert index.search(X[:3], 1)[1].ravel().tolist() == BIG
    assert index.rerank(X[:3], [BIG] * 3, 1)[1].ravel().tolist() == BIG
    assert index.range_search(X[:3], 0.8)[2].tolist() == BIG
    assert index.search(X[0], 2, only(BIG[1:2]))[1].tolist() == [[BIG[1], -1]]
    assert index.remove_ids([BIG[1], 6]) == 1
    assert index.search(X[2], 3)[1].tolist() == [[BIG[2], 5, -1]]


@pytest.mark.slow
@pytest.mark.parametrize(
    "ids", [[1, 1, 2], [1, 7, 2], [1, -2, 3], [1, 2.5, 3], [1, 2], [1, 2, 2**63]]
)
def test_bad_ids(encoder, store, ids):
    index = empty(encoder, store)
    index.add_with_ids(X[0], [7])
    with pytest.raises(ValueError, match="expected"):
        index.add_with_ids(X[:3], ids)
    with pytest.raises(RuntimeError, match="add_with_ids"):
        index.add(X)
    assert index.ntotal == 1


def test_rerank_skips_padding_and_repeats_and_names_unknown_ids(encoder, store):
    index = filled(encoder, store, x=X[:3])
    assert index.rerank(X[2], [[0, -1, 2, 2]], 4)[1].tolist() == [[2, 0, -1, -1]]
    with pytest.raises(ValueError, match="99"):
        index.rerank(X[0], [[0, 99, -1]], 2)


def test_a_selector_of_the_farthest_rows(encoder, store):
    xb = gaussian(1000)
    farthest = truth(xb, -Q[:1], k=3)[0]
    found = filled(encoder, store, x=xb).search(Q[0], 5, only(farthest))[1][0]
    assert sorted(found) == [-1, -1, *sorted(farthest)]


@pytest.mark.slow
@pytest.mark.parametrize("metric", ["cosine", "l2"])
def test_a_wide_selector_admits_only_its_rows(store, metric):
    xb = gaussian(7000)
    index = filled("centred", store, metric, x=xb)
    I = index.search(xb[:16], 10, only(range(0, 7000, 2)))[1]
    assert (I % 2 == 0).all() and (I[::2, 0] == np.arange(0, 16, 2)).all()


def test_removal_renumbers_like_index_flat(encoder, store):
    index, gone = filled(encoder, store), [0, 31, 32, 150]
    assert index.remove_ids(gone) == 4
    assert index.remove_ids(faiss.IDSelectorRange(190, 999)) == 6
    index.add(Q)
    expected = filled(encoder, store, x=np.concatenate([np.delete(X, gone, axis=0)[:190], Q]))
    assert_same(index.search(Q, 10, candidates=300), expected.search(Q, 10, candidates=300), 1e-5)


def test_merge_and_reset(encoder, store):
    index, other = filled(encoder, store, x=X[:70]), filled(encoder, store, x=X[70:])
    index.merge_from(other)
    assert (index.ntotal, other.ntotal) == (200, 0)
    assert_same(index.search(Q, 10), filled(encoder, store).search(Q, 10), 1e-5)
    index.reset()
    assert index.is_trained and (index.search(Q, 1)[1] == -1).all()


def test_a_refused_merge_changes_neither():
    index, other = filled(), filled(seed=1)
    with pytest.raises(ValueError, match="seed"):
        index.merge_from(other)
    clash = empty()
    clash.add_with_ids(X[:2], [500, 3])
    with pytest.raises(ValueError, match="duplicate id 3"):
        index.merge_from(clash)
    assert (index.ntotal, other.ntotal, clash.ntotal) == (200, 200, 2)


def test_a_result_can_be_removed_with_its_padding():
    index = filled()
    found = index.search(Q[:2], 5, params=only([3, 199]))[1]
    assert (found == -1).any() and index.remove_ids(found) == 2 and index.ntotal == 198


@pytest.mark.parametrize(
    ("ours", "theirs", "add_id", "expected"),
    [
        (None, None, 3, [0, 1, 2, 3, 4]),
        (None, None, 100, [0, 1, 2, 100, 101]),
        ([7, 8, 9], [7, 8], 10, [7, 8, 9, 17, 18]),
    ],
)
def test_a_merge_adds_to_the_ids(ours, theirs, add_id, expected):
    index, other = empty(), empty()
    for one, x, ids in ((index, X[:3], ours), (other, X[3:5], theirs)):
        one.add_with_ids(x, ids) if ids else one.add(x)
    with pytest.raises(ValueError, match="expected integer ids"):
        index.merge_from(other, 2**63 - 1)
    index.merge_from(other, add_id)
    assert index.assign(X[:5], 1).ravel().tolist() == expected and other.ntotal == 0


@pytest.mark.slow
def test_a_row_beyond_32_bits_is_no_other_row():
    codes, rows = sf.DeviceIndex(filled()).codes, np.array([[2**32 + 3, 5]], np.uint64)
    assert sf.rerank_codes(codes, X[3:4], rows, 2)[1].tolist() == [[5, -1]]
