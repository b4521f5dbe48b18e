"""Edges: what they gain, that changes keep them up, and that no row depends on them."""

import copy
import functools
import io

import faiss
import numpy as np
import pytest
from helpers import METRICS, assert_same, embeddings, loaded, only, overlap, saved, stored, truth

import signfull_faiss as sf
from signfull_faiss._coding.encoding import second_copies
from signfull_faiss._persist import container
from signfull_faiss._runtime.arrays import strip_prefix

XB, XQ = embeddings(12_000, 32), embeddings(300, 32, seed=1)
IDS = np.arange(len(XB))


@functools.cache
def _trained(metric, links, spill=False):
    options = {"store": "IVF400,FastScan", "center": "lists", "refine": 6, "spill": spill}
    index = sf.SignFullIndex(32, 64, metric=metric, links=links, **options)
    index.train(XB)
    index.nprobe, index.candidates = 2, 60
    return saved(index)


@functools.cache
def _filled(metric, links):
    index = loaded(_trained(metric, links))
    index.add_with_ids(XB, IDS)
    return saved(index)


def linked(metric="cosine", links=16):
    return loaded(_filled(metric, links))


def recall(index, ids=IDS, metric="cosine", k=10):
    found = index.search(XQ, k)[1]
    assert np.isin(found, ids).all() and all(len(set(row)) == k for row in found)
    return overlap(found, ids[truth(XB[ids], XQ, metric, k)])


@pytest.mark.slow
@pytest.mark.parametrize("metric", METRICS)
def test_edges_find_what_two_lists_miss(metric):
    assert overlap(linked(metric, 0).search(XQ, 10)[1], truth(XB, XQ, metric)) < 0.8
    index = linked(metric)
    assert recall(index, metric=metric) > 0.95
    D, I = index.search(XQ, 10)
    assert_same(index.rerank(XQ, I, 10), (D, I))
    alone = [np.vstack(part) for part in zip(*(index.search(q, 10) for q in XQ), strict=True)]
    assert_same(alone, (D, I))


def test_recall_rises_with_the_candidates_and_holds_for_more_results():
    index, recalls = linked(), []
    for index.candidates in (10, 20, 200):
        recalls.append(recall(index))
    assert recalls == sorted(set(recalls)) and recall(index, k=100) > 0.95


@pytest.mark.slow
@pytest.mark.parametrize("way", ["one by one", "in batches", "merged"])
def test_rows_that_come_later_get_edges_as_well(way):
    index, first = loaded(_trained("cosine", 16)), 11_000 if way == "one by one" else 3000
    other = copy.deepcopy(index) if way == "merged" else index
    index.add_with_ids(XB[:first], IDS[:first])
    for ids in np.array_split(IDS[first:], 1000 if way == "one by one" else 20):
        other.add_with_ids(XB[ids], ids)
    if way == "merged":
        index.merge_from(other)
    assert recall(index) > recall(linked()) - 0.02
    late = IDS[-1000:]
    assert np.isin(late, index._handle.state.table.store.edges).mean() > 0.97


@pytest.mark.parametrize("share", [0.1, 0.5, 0.9])
def test_removed_rows_never_come_back_and_their_edges_are_mended(share):
    index, gone = linked(), np.random.default_rng(0).random(len(XB)) < share
    for ids in np.array_split(IDS[gone], 5):
        index.remove_ids(ids)
    assert recall(index, IDS[~gone]) > 0.94 and recall(loaded(saved(index)), IDS[~gone]) > 0.94


def test_a_walk_starts_from_the_nearest_list_that_has_a_row():
    index, store = linked(), linked()._handle.state.table.store
    homes = store.homes_of(index.search(XQ[:1], 200)[1][0])
    index.remove_ids(np.unique(store.rows_in_lists(homes)))
    assert (index.search(XQ[:1], 10)[1] >= 0).all()


def test_replacing_every_row_keeps_the_recall():
    index = linked()
    for ids in np.array_split(np.random.default_rng(0).permutation(IDS), 24):
        index.upsert(XB[ids], ids)
    assert recall(index) > recall(linked()) - 0.02


@pytest.mark.parametrize("step", [2, 3, 10, 30])
def test_filters_hold(step):
    index, ids = linked(), IDS[::step]
    assert recall(index.subset(ids), ids) > 0.93
    expected = ids[truth(XB[ids], XQ)]
    for found in (index.search(XQ, 10, only(ids))[1], index.search(XQ[:1], 10, only(ids))[1]):
        assert np.isin(found, ids).all()
    assert overlap(index.search(XQ, 10, only(ids))[1], expected) > 0.93


def test_a_range_search_probes_the_lists_that_the_edges_stand_for():
    index, everywhere = linked(), faiss.SearchParametersIVF(nprobe=400)
    assert (
        index.range_search(XQ, 0.78)[0][-1]
        > 0.95 * index.range_search(XQ, 0.78, everywhere)[0][-1]
        > 300
    )


def forged(data, **arrays):
    snapshot = container.read(io.BytesIO(data), mmap=False)
    changed = {f"rows/{name}": array for name, array in arrays.items()}
    container.write(snapshot._replace(arrays=snapshot.arrays | changed), file := io.BytesIO())
    return file.getvalue()


def test_the_lists_alone_reach_every_row():
    useless = loaded(forged(_filled("cosine", 16), links=np.zeros((len(XB), 16), np.int32)))
    plain = linked(links=0)
    useless.nprobe = plain.nprobe = 400
    assert_same(useless.search(XQ, 10), plain.search(XQ, 10))
    assert sorted(useless.search(XQ[0], len(XB))[1][0]) == IDS.tolist()


def test_a_mapped_file_is_walked_in_place_and_bad_edges_do_no_harm(tmp_path, monkeypatch):
    monkeypatch.setattr(container, "_MOST_READ", 0)  # as if it were too large to read on opening
    (path := tmp_path / "index").write_bytes(_filled("cosine", 16))
    mapped = sf.read_index(path, mmap=True)
    assert not mapped._handle.state.table.store.edges.flags.writeable
    assert_same(mapped.search(XQ, 10), linked().search(XQ, 10))
    mapped.add_with_ids(XQ, 20_000 + np.arange(300))
    assert (mapped.search(XQ, 1)[1].ravel() >= 20_000).all()
    noise = np.random.default_rng(0).integers(-50_000, 50_000, (len(XB), 16), np.int32)
    (path := tmp_path / "bad").write_bytes(forged(_filled("cosine", 16), links=noise))
    assert np.isin(sf.read_index(path, mmap=True).search(XQ, 10)[1], [-1, *IDS]).all()
    with pytest.raises(ValueError, match="damaged"):
        sf.read_index(path)


def test_a_walk_among_copies_of_one_row_ends():
    index = loaded(_trained("cosine", 16))
    index.add(np.vstack([XB[:2000], np.tile(XB[0], (6000, 1))]))
    assert (index.search(XB[0], 10)[0] > 0.99).all()


def test_lists_and_edges_follow_from_the_records_which_never_change():
    index = loaded(_trained("l2", 8, spill=True))
    index.add(XB[:3000])
    rows, links = stored(index), index._handle.state.table.store.edges.copy()
    from_records = index._handle.state.codec.format.unpack(rows["records"])
    spilled = second_copies(index._handle.state.codec, from_records)
    np.testing.assert_equal(spilled, strip_prefix("spill", rows))
    again = loaded(_trained("l2", 8, spill=True))
    again.merge_from(copy.deepcopy(index))
    np.testing.assert_array_equal(again._handle.state.table.store.edges, links)
    index.remove_ids(np.arange(1000, 3000))
    np.testing.assert_array_equal(stored(loaded(saved(index)))["records"], rows["records"][:1000])


@pytest.mark.slow
def test_build_index_takes_edges_only_where_lists_are_much_work(monkeypatch):
    assert "links" not in repr(sf.build_index(XB[:7000]))
    x, xq = np.split(np.random.default_rng(0).standard_normal((20_500, 24), np.float32), [20_000])
    monkeypatch.setattr("signfull_faiss._tuning.codes._EDGES_PAY", 0)
    index = sf.build_index(x, ids=np.arange(20_000) + 5)
    assert "links=" in repr(index) and overlap(index.search(xq, 10)[1] - 5, truth(x, xq)) > 0.945


def test_a_self_join_leaves_later_edges_as_they_would_be():
    first, second = (loaded(_trained("cosine", 16)) for _ in range(2))
    for index in (first, second):
        index.add(XB[:2000])
    first.near_duplicates(0.99)
    for index in (first, second):
        index.add(XB[2000:3000])
    assert saved(first) == saved(second)
