"""Upserts, cheap removals, subsets and selectors."""

import functools
import tempfile
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import faiss
import numpy as np
import pytest
from helpers import (
    Q,
    X,
    built,
    embeddings,
    empty,
    filled,
    gaussian,
    only,
    overlap,
    saved,
    stored,
    truth,
)
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant, rule, run_state_machine_as_test

import signfull_faiss as sf

XB, XQ = embeddings(30_000, 32), embeddings(200, 32, seed=1)


@pytest.mark.slow
def test_any_history_matches_a_dictionary(any_store):
    D, I = filled("centred", any_store, "l2").rerank(Q[:1], [range(200)], 200)
    score = dict(zip(I[0], D[0], strict=True))
    ids_and_rows = st.dictionaries(st.integers(0, 80), st.integers(0, 199), max_size=30)
    some_ids = st.lists(st.integers(0, 80), max_size=30)

    class History(RuleBasedStateMachine):
        def __init__(self):
            super().__init__()
            self.index = filled("centred", any_store, "l2", x=X[:60])
            self.rows = dict(enumerate(range(60)))
            self.subsets = []
            self.named, self.folder = False, tempfile.TemporaryDirectory()

        def teardown(self):
            self.folder.cleanup()

        @rule(rows=st.lists(st.integers(0, 199), max_size=5), merge=st.booleans())
        def add(self, rows, merge):
            first = max(self.rows, default=-1) + 1
            target = empty("centred", any_store, "l2") if merge else self.index
            ids = range(first, first + len(rows))
            target.add_with_ids(X[rows], ids) if self.named else target.add(X[rows])
            if merge:
                self.index.merge_from(target)
            self.rows |= dict(zip(ids, rows, strict=True))

        @rule(rows=ids_and_rows)
        def upsert(self, rows):
            self.index.upsert(X[list(rows.values())], list(rows))
            self.rows, self.named = self.rows | rows, self.named or bool(rows)

        @rule(ids=some_ids | st.lists(st.integers(0, 80), max_size=2))
        def remove(self, ids):
            assert self.index.remove_ids(ids) == len(set(ids) & set(self.rows))
            kept = sorted(set(self.rows) - set(ids))
            if not self.named:
                moved = dict(zip(kept, range(len(kept)), strict=True))
                self.subsets = [
                    (one, {moved[id] for id in own if id in moved}) for one, own in self.subsets
                ]
            self.rows = {id if self.named else moved[id]: self.rows[id] for id in kept}

        @rule(ids=some_ids)
        def subset(self, ids):
            own = set(ids) if self.named or not self.rows else set(ids) & set(self.rows)
            self.subsets = [*self.subsets[-1:], (self.index.subset(ids), own)]

        @rule(mmap=st.booleans(), reopen=st.booleans())
        def save(self, mmap, reopen):
            sf.write_index(self.index, path := Path(self.folder.name, "index"))
            if reopen:
                self.index, self.subsets = sf.read_index(path, mmap), []

        @invariant()
        def every_id_has_its_score(self):
            for one, own in [(self.index, set(self.rows)), *self.subsets]:
                present = own & set(self.rows)
                D, I = one.search(Q[0], len(present) + 1)
                assert one.ntotal == len(present) and sorted(I[0]) == [-1, *sorted(present)]
                expected = [score[self.rows[id]] for id in I[0, :-1]]
                np.testing.assert_allclose(D[0, :-1], expected, rtol=1e-3)
                assert sorted(one.range_search(Q[0], 1e9)[2]) == sorted(present)

    run_state_machine_as_test(History, settings=settings(max_examples=12, stateful_step_count=14))


@pytest.mark.slow
def test_one_removal_moves_nothing_and_room_is_reclaimed(any_store):
    index = empty("centred", any_store)
    index.add_with_ids(X, np.arange(200))
    lineage = index._handle.state.table.store.lineage
    index.remove_ids([5])
    index.upsert(Q[0], [6])
    assert index._handle.state.table.store.lineage is lineage and index.search(Q[0], 1)[1] == 6
    for id in [*range(200)] * 3:
        index.upsert(X[id], [id])
    assert index.ntotal == 200 and index._handle.state.table.ids.stored <= 227


def test_a_saved_file_holds_nothing_of_a_removed_row():
    index, clean = (empty("centred", "all") for _ in range(2))
    index.add_with_ids(X, np.arange(200) + 2**40)
    index.remove_ids([2**40 + 199])
    clean.add_with_ids(X[:199], np.arange(199) + 2**40)
    assert saved(index) == saved(clean)


def test_a_refused_upsert_changes_nothing(any_store):
    index, bad = filled("centred", any_store), Q.copy()
    before, bad[9, 0] = stored(index), np.nan
    for x, ids in ((bad, range(16)), (Q, [1] * 16), (Q, range(15))):
        with pytest.raises(ValueError, match="expected"):
            index.upsert(x, ids)
    np.testing.assert_equal(stored(index), before)
    index.add(Q)  # its ids are still positions


@pytest.mark.parametrize("store", ["BFlat", "all"])
def test_a_search_sees_the_old_rows_or_the_new_and_never_a_removed_one(store):
    index, done, removed = empty("centred", store), threading.Event(), [100]
    index.add_with_ids(X, np.arange(200))
    index.upsert([Q[0], Q[0]], [0, 1])

    def search(target):
        while not done.is_set():
            gone = removed[0]
            D, I = target.search(Q[0], 200)
            first, second = D[I == 0], D[I == 1]
            assert len(first) == 1 and first == second and not ((I >= 100) & (gone > I)).any()

    with ThreadPoolExecutor(2) as pool:
        searches = [pool.submit(search, target) for target in (index, index.subset(range(200)))]
        try:
            for id in range(100, 200):
                index.upsert([X[id], X[id]], [0, 1])
                index.remove_ids([id])
                removed[0] = id + 1
        finally:
            done.set()
        for future in searches:
            future.result()


@functools.cache
def large(store):
    index = built(
        XB,
        "centred",
        store,
        nbits=256,
        **{"refine": 8, "center": "lists"} if "FastScan" in store else {},
    )
    if "IVF" in store:
        index.nprobe = 12
    return index


@pytest.mark.slow
@pytest.mark.parametrize("store", ["IVF256,FastScan", "BIVF256"])
@pytest.mark.parametrize("share", [0.5, 0.1, 0.02, 0.001, "far"])
def test_a_subset_keeps_its_recall(store, share):
    index, xq = large(store), XQ
    if share == "far":  # one neighbourhood, for queries from all over
        ids = truth(XB, XB[:1], k=1500)[0]
    else:
        ids = np.flatnonzero(np.random.default_rng(0).random(len(XB)) < share)
    found = index.subset(ids).search(xq, 10)[1]
    best = truth(XB[ids], xq)
    reference = overlap(index.search(xq, 10)[1], truth(XB, xq))
    if "FastScan" not in store:  # signs alone cannot rank far rows as well as near ones
        reference = overlap(index.rerank(xq, [ids] * 200, 10)[1], ids[best])
    assert np.isin(found, ids).all() and overlap(found, ids[best]) > reference - 0.02


def test_a_topic_is_scanned_whole_and_follows_changes():
    options = {"store": "IVF64,FastScan", "center": "lists", "refine": 4, "spill": True}
    index = sf.SignFullIndex(XB.shape[1], **options)
    index.train(XB)
    index.add_with_ids(XB, np.arange(len(XB)))
    index.nprobe, index.candidates = 4, 100
    ids = truth(XB, XB[:1], k=600)[0]
    topic = index.subset(ids)
    for _ in range(2):
        D, I = topic.search(XQ, 10)
        expected = index.rerank(XQ, [ids] * len(XQ), 10)
        assert overlap(I, expected[1]) > 0.995
        np.testing.assert_allclose(D[:, 0], expected[0][:, 0], atol=0.01)
        index.remove_ids(ids[:50])
        ids = ids[50:]
        index.upsert(XQ[:20], ids[:20])


@pytest.mark.slow
@pytest.mark.parametrize("store", ["IVF256,FastScan", "BIVF256"])
def test_a_selector_has_no_cliff_and_keeps_faisss_meaning(store):
    index, recalls = large(store), []
    for count in (3000, 3500):
        recalls.append(overlap(index.search(XQ, 10, only(range(count)))[1], truth(XB[:count], XQ)))
    assert abs(recalls[0] - recalls[1]) < 0.03
    in_list = index.search(XQ[0], 2000, faiss.SearchParametersIVF(nprobe=1))[1][0]
    params = faiss.SearchParametersIVF(sel=faiss.IDSelectorRange(0, 3000))
    found = index.search(XQ[0], 500, params)[1][0]
    assert set(found) - {-1} == {id for id in in_list if 0 <= id < 3000} != set()


def test_a_selector_is_asked_only_about_the_lists_that_are_probed():
    asked = []
    selector = faiss.PyCallbackIDSelector(lambda id: asked.append(id) or True)
    large("IVF256,FastScan").search(XQ[0], 10, faiss.SearchParametersIVF(sel=selector, nprobe=4))
    assert 100 < len(asked) < 3000


@pytest.mark.parametrize(
    ("store", "shift", "cause"), [("IVF64,FastScan", 9, "drifted"), ("IVF2,FastScan", 0, "too few")]
)
def test_strained_lists_warn_once(store, shift, cause):
    index = built(XB[:2000], "centred", store)
    with warnings.catch_warnings(record=True, action="always") as caught:
        for part in np.split(XB, 6):
            index.add(part + shift)
    assert [cause in str(one.message) and one.filename == __file__ for one in caught] == [True]


def test_data_far_from_the_origin_warns_once_even_a_few_rows_at_a_time():
    index = empty()
    with pytest.warns(UserWarning, match="center=True") as caught:
        for part in np.split(X + 10, 50):
            index.add(part)
    assert len(caught) == 1


def test_a_refine_index_notices_moved_rows_and_obeys_an_outer_selector():
    for base in (filled(), faiss.IndexFlatL2(32), faiss.index_factory(32, "IVF4,Flat")):
        if not base.ntotal:
            base.train(gaussian(1000))
            base.add(X)
        index, outer = sf.RefineIndex(base, X), faiss.IDSelectorRange(0, 100)
        found = index.search(Q, 5, faiss.IndexRefineSearchParameters(sel=outer))[1]
        assert found[:, 0].min() >= 0 and found.max() < 100
        inner = faiss.SearchParametersIVF(sel=faiss.IDSelectorRange(50, 200), nprobe=4)
        found = index.search(
            Q, 5, faiss.IndexRefineSearchParameters(sel=outer, base_index_params=inner)
        )[1]
        assert found.min() >= 50 and found.max() < 100
        base.remove_ids(np.array([3]))
        if isinstance(base, faiss.IndexIVF):  # it keeps its ids
            assert index.search(X[9], 1)[1] == 9
        else:
            with pytest.raises(RuntimeError, match="no longer the rows"):
                index.search(Q, 1)
