"""Each of FAISS's wrappers, over our index and over `IndexFlat`, through the same calls."""

import copy
import gc
import io
import pickle
import threading

import faiss
import interrupting
import numpy as np
import pytest
from helpers import Q, X, assert_same, embeddings, gaussian, loaded, only, overlap, saved
from hypothesis import given, settings
from hypothesis import strategies as st

import signfull_faiss as sf

pytestmark = pytest.mark.usefixtures("plugin")


def grouped(group, *members):
    for member in members:
        group.add_shard(member) if isinstance(group, faiss.IndexShards) else group.addIndex(member)
    return group


def rotation():
    transform = faiss.RandomRotationMatrix(32, 24)
    transform.init(5)
    return transform


WRAPPERS = {
    "bare": lambda new: new(32),
    "IDMap": lambda new: faiss.IndexIDMap(new(32)),
    "IDMap2": lambda new: faiss.IndexIDMap2(new(32)),
    "PreTransform": lambda new: faiss.IndexPreTransform(rotation(), new(24)),
    "Refine": lambda new: faiss.IndexRefine(new(32), new(32)),
    "RefineFlat": lambda new: faiss.IndexRefineFlat(new(32)),
    "Shards": lambda new: grouped(faiss.IndexShards(32), new(32), new(32), new(32)),
    "Replicas": lambda new: grouped(faiss.IndexReplicas(32), new(32), new(32)),
    "IDMap2 over PreTransform": lambda new: faiss.IndexIDMap2(WRAPPERS["PreTransform"](new)),
    "PreTransform over IDMap": lambda new: faiss.IndexPreTransform(
        rotation(), faiss.IndexIDMap(new(24))
    ),
    "IDMap over RefineFlat": lambda new: faiss.IndexIDMap(WRAPPERS["RefineFlat"](new)),
    "Replicas of IDMaps": lambda new: grouped(
        faiss.IndexReplicas(32), *(faiss.IndexIDMap(new(32)) for _ in range(2))
    ),
    "Shards of IDMaps": lambda new: grouped(
        faiss.IndexShards(32, False, False), *(faiss.IndexIDMap(new(32)) for _ in range(2))
    ),
}
SEEDS = st.integers(0, 2**16)
IDS = st.lists(st.integers(0, 60), max_size=12).map(lambda ids: np.array(ids, np.int64))
CALLS = st.one_of(
    st.tuples(st.just("add"), SEEDS, st.integers(1, 30)),
    st.tuples(st.just("add_with_ids"), SEEDS, IDS),
    st.tuples(st.sampled_from(["remove_ids", "filter", "reconstruct_batch"]), IDS),
    st.tuples(st.sampled_from(["search", "assign", "search_and_reconstruct"]), st.integers(1, 40)),
    st.tuples(st.sampled_from(["range_search", "remove_range", "save", "clone", "pickle"])),
    st.tuples(st.sampled_from(["reconstruct_n", "reset"])),
)
COPIES = {
    "save": lambda index: faiss.deserialize_index(faiss.serialize_index(index)),
    "clone": lambda index: faiss.clone_index(index),
    "pickle": lambda index: pickle.loads(pickle.dumps(index)),
}


def made(index, name, step, *arguments):
    """The results of one call, as a tuple of arrays."""
    if name == "add":
        return index.add(gaussian(arguments[1], seed=[step, arguments[0]])) or ()
    if name == "add_with_ids":
        x = gaussian(len(arguments[1]), seed=[step, arguments[0]])
        return index.add_with_ids(x, arguments[1]) or ()
    if name == "remove_range":
        return (np.array(index.remove_ids(faiss.IDSelectorRange(5, 15))),)
    if name == "filter":
        return index.search(Q, 7, params=only(arguments[0]))
    if name == "range_search":
        lims, D, I = index.range_search(Q, 50.0 if index.metric_type == faiss.METRIC_L2 else 4.0)
        order = np.lexsort((D, np.arange(len(Q)).repeat(np.diff(lims).astype(int))))
        return lims, D[order], I[order]
    result = getattr(index, name)(*[Q] * name.startswith(("search", "assign")), *arguments)
    return () if result is None else result if isinstance(result, tuple) else (np.array(result),)


def is_unsafe_in_faiss(kind, index, name, *arguments):
    """FAISS reads out of bounds, or aborts, where we raise an error; or it leaks."""
    if (kind, name) == ("Shards", "filter"):  # it tests each shard's positions, and not the ids
        return True
    if name == "reconstruct_batch":
        return not isinstance(index, faiss.IndexIDMap2) and any(arguments[0] >= index.ntotal)
    if name == "reconstruct_n" and ("IDMap" in kind or "Shards" in kind):
        return True
    return name in ("reconstruct_n", "range_search") and not index.ntotal


@pytest.mark.slow
@pytest.mark.parametrize("metric", [faiss.METRIC_L2, faiss.METRIC_INNER_PRODUCT])
@pytest.mark.parametrize("kind", WRAPPERS)
@settings(max_examples=15)
@given(calls=st.lists(CALLS, min_size=8, max_size=25))
def test_a_wrapper_over_ours_equals_one_over_a_flat_index(kind, metric, calls):
    ours = WRAPPERS[kind](lambda d: faiss.index_factory(d, "SignFull", metric))
    theirs = WRAPPERS[kind](lambda d: faiss.IndexFlat(d, metric))
    first = ("add_with_ids", 0, np.arange(40)) if "IDMap" in kind else ("add", 0, 40)
    for step, (name, *arguments) in enumerate([first, *calls, ("search", 10)]):
        if name in COPIES:
            ours = COPIES[name](ours)
        elif not is_unsafe_in_faiss(kind, theirs, name, *arguments):
            try:
                expected = made(theirs, name, step, *arguments)
            except RuntimeError:  # FAISS cannot do this, though we may
                assert step, "the first add must work"
                continue
            for found, right in zip(made(ours, name, step, *arguments), expected, strict=True):
                assert (found.shape, found.dtype) == (right.shape, right.dtype), name
                share = 2e-4 if right.dtype == np.float32 else 0
                np.testing.assert_allclose(found, right, rtol=share, atol=1e-3)
        for attribute in ("d", "ntotal", "metric_type"):
            assert getattr(ours, attribute) == getattr(theirs, attribute), attribute
        assert kind == "bare" or isinstance(ours, type(theirs))


@pytest.mark.slow
@pytest.mark.parametrize("kind", WRAPPERS)
def test_a_wrapper_is_saved_copied_and_exported(kind, tmp_path):
    index = WRAPPERS[kind](lambda d: faiss.index_factory(d, "SignFull"))
    index.add_with_ids(X, 3 * np.arange(200)) if "IDMap" in kind else index.add(X)
    faiss.write_index(index, path := str(tmp_path / "index"))
    mapped, exported = faiss.read_index(path, faiss.IO_FLAG_MMAP_IFC), index.to_faiss()
    gc.collect()
    assert hasattr(exported, "this")
    for other in (mapped, exported, loaded(saved(index)), copy.deepcopy(index)):
        assert_same(other.search(Q, 5), index.search(Q, 5), 1e-4)
    faiss.clone_index(index).reset()
    assert index.ntotal == 200


def test_shards_of_both_kinds_in_any_order():
    shards = faiss.IndexShards(32, True)
    for part, text in zip(np.split(X, 4), ["Flat", "SignFull"] * 2, strict=True):
        (member := faiss.index_factory(32, text)).add(part)
        shards.add_shard(member)
    gc.collect()
    assert_same(loaded(saved(shards)).search(Q, 9), faiss.knn(Q, X, 9), 1e-4)
    shards.remove_shard(member)
    assert (shards.count(), shards.ntotal, shards.at(1).ntotal) == (3, 150, 50)
    with pytest.raises(RuntimeError, match="width 32"):
        shards.add_shard(faiss.index_factory(16, "SignFull"))


def test_shards_that_faiss_already_holds_refuse_ours():
    outer = faiss.IndexIDMap(shards := faiss.IndexShards(32))
    with pytest.raises(TypeError, match=r"before you wrap it.*to_faiss"):
        shards.add_shard(faiss.index_factory(32, "SignFull"))
    assert outer.ntotal == shards.count() == 0


def test_an_id_map_refuses_an_index_whose_ids_never_shift():
    (source := faiss.index_factory(32, "IDMap,Flat")).add_with_ids(X, np.arange(200))
    (index := sf.build_index(source)).reset()
    with pytest.raises(RuntimeError, match="needs positions"):
        faiss.IndexIDMap(index)


def test_an_id_map_takes_any_ids_and_merges():
    index, other = (faiss.index_factory(32, "IDMap2,SignFull") for _ in range(2))
    index.add_with_ids(X[:3], np.array([-7, 2**62, -7]))
    other.add_with_ids(X[3:5], np.array([1, 2]))
    index.merge_from(other, 10)
    assert faiss.vector_to_array(index.id_map).tolist() == [-7, 2**62, -7, 11, 12]
    assert other.ntotal == other.id_map.size() == 0
    np.testing.assert_array_equal(index.reconstruct(-7), X[2])
    with pytest.raises(ValueError, match="NaN"):
        index.add_with_ids(X[:1] * np.nan, np.array([5]))
    assert index.remove_ids(np.array([-7])) == 2 and index.assign(X[1:2], 1) == 2**62
    index.index.add(X[:1])
    with pytest.raises(RuntimeError, match="through the id map"):
        saved(index)


@pytest.mark.parametrize(
    "call",
    [lambda ix: ix.add_with_ids(X[9:12], [7, 8, 9]), lambda ix: ix.remove_ids(np.array([10, 30]))],
)
def test_ctrl_c_at_any_line_keeps_an_id_map_in_step(call):
    def fresh():
        index = faiss.index_factory(32, "IDMap,SignFull")
        index.add_with_ids(X[:9], 10 * np.arange(9))
        return index

    def contents(index):
        return loaded(saved(index)).assign(X[:12], 1).ravel().tolist()

    lines, before, index = [], contents(fresh()), fresh()
    with interrupting.tracing(lines.append):
        call(index)
    after, seen = contents(index), []
    for line in (line for line in set(lines) if not interrupting.is_with(line)):

        def interrupt(place, line=line):
            if place == line:
                raise KeyboardInterrupt

        index = fresh()
        with pytest.raises(KeyboardInterrupt), interrupting.tracing(interrupt):
            call(index)
        seen.append(interrupting.in_another_thread(contents, index))
    assert set(map(tuple, seen)) == {tuple(before), tuple(after)}


@pytest.mark.parametrize(
    "change",
    [lambda index, x: index.remove_ids([0, 7]), lambda index, x: index.add_with_ids(x, [999])],
)
def test_a_change_in_the_middle_of_a_search_gives_no_wrong_id(change, monkeypatch):
    xb, xq = np.split(embeddings(21, 32), [20])
    index = faiss.index_factory(32, "IDMap,SignFull")
    index.add_with_ids(xb, 7 * np.arange(20))

    def search(inner, *arguments):
        monkeypatch.undo()
        change(index, xq)
        return inner.search(*arguments)

    monkeypatch.setattr(sf.SignFullIndex, "search", search)
    np.testing.assert_array_equal(index.search(xq, 5)[1], index.search(xq, 5)[1])


@pytest.mark.slow
def test_wrappers_over_an_index_that_has_trained_itself():
    xb, xq = np.split(embeddings(13_100, 32), [13_000])
    index = faiss.index_factory(32, "IDMap2,PCA32,SignFull,RFlat")
    index.train(xb)
    index.add_with_ids(xb, 2 * np.arange(len(xb)))
    faiss.ParameterSpace().set_index_parameters(index, "k_factor_rf=2")
    assert index.index.base_index.index.nlist > 100
    assert overlap(index.search(xq, 10)[1], 2 * faiss.knn(xq, xb, 10)[1]) > 0.95
    found = index.search(xq, 10, params=only(np.arange(0, 4000, 2)))[1]
    assert overlap(found, 2 * faiss.knn(xq, xb[:2000], 10)[1]) > 0.95
    found = sf.RefineIndex(index.index.base_index, xb).search(xq, 3)[1]
    assert overlap(found, faiss.knn(xq, xb, 3)[1]) > 0.95


def holding_x(kind):
    """A wrapper of exact indexes, and the id of each row."""
    index = WRAPPERS[kind](lambda d: faiss.index_factory(d, "SignFull"))
    ids = np.random.default_rng(0).permutation(200) * 3 - 91 if "IDMap" in kind else np.arange(200)
    ids[ids == -1] = 1000
    index.add_with_ids(X, ids) if "IDMap" in kind else index.add(X)
    return index, ids


@pytest.mark.parametrize("kind", [kind for kind in WRAPPERS if kind != "bare"])
def test_a_wrapper_filters_in_its_own_ids(kind):
    (index, ids), rows = holding_x(kind), np.arange(5, 200, 7)
    xb, xq = (rotation().apply(x) if "PreTransform" in kind else x for x in (X, Q))
    D, I = faiss.knn(xq, xb[rows], 5)
    chosen, expected = ids[rows], (D, ids[rows][I])
    assert index.ids.tolist() == sorted(ids)
    for form in (chosen, list(chosen), np.isin(index.ids, chosen), faiss.IDSelectorBatch(chosen)):
        subset = index.subset(form)
        assert subset.ids.tolist() == sorted(chosen) and subset.ntotal == len(chosen)
        assert_same(subset.search(Q, 5), expected, 1e-4)
        assert_same(index.search(Q, 5, allowed=form), expected, 1e-4)
    assert_same(pickle.loads(pickle.dumps(subset)).search(Q, 5), expected, 1e-4)
    assert_same(index.search(Q, 5, params=only(chosen)), expected, 1e-4)
    each = index.search(Q[:2], 2, allowed=[ids[150:151], []])[1]
    assert each.tolist() == [[ids[150], -1], [-1, -1]]
    assert index.measure(Q)["recall"] == index.tuning["recall"] == 1
    if "Refine" not in kind and kind != "Shards":
        index.remove_ids(np.array([ids[0], chosen[-1]])), index.compact()
        found = subset.search(X[rows[:-1]], 1)[1].ravel()
        assert found.tolist() == (chosen[:-1] - ("IDMap" not in kind)).tolist()  # positions shift
        assert subset.ntotal == len(chosen) - 1


@pytest.mark.slow
@pytest.mark.parametrize("text", ["IDMap2,SignFull@0.9", "IDMap,SignFull@0.9,RFlat"])
def test_a_trained_wrapper_measures_and_filters(text, monkeypatch):
    monkeypatch.setattr("signfull_faiss._core.settings.TRAINING_ROWS", 3000)
    xb, xq = np.split(embeddings(4400, 32), [4000])
    index, ids = faiss.index_factory(32, text), 10_000 - 2 * np.arange(4000)
    index.add_with_ids(xb, ids)
    recall = overlap(index.search(xq, 10)[1], ids[faiss.knn(xq, xb, 10)[1]])
    assert recall < 1 and abs(index.measure(xq)["recall"] - recall) < 0.025
    found = index.subset(ids[:500]).search(xq, 10)[1]
    assert (
        np.isin(found, ids[:500]).all()
        and overlap(found, ids[faiss.knn(xq, xb[:500], 10)[1]]) > 0.88
    )


@pytest.mark.parametrize("kind", WRAPPERS)
def test_a_copy_shares_nothing(kind):
    index = holding_x(kind)[0]
    expected = index.search(Q, 5)
    copy.copy(index).reset()
    assert_same(index.search(Q, 5), expected)


@pytest.mark.parametrize("kind", ["IDMap", "RefineFlat", "Replicas", "RefineIndex"])
def test_an_add_while_it_is_pickled_is_in_all_of_the_copy_or_none(kind):
    flat = faiss.IndexFlatL2(32)
    ours = sf.RefineIndex(faiss.index_factory(32, "SignFull"), flat)
    ours.add(X)
    index, ids = (ours, np.arange(200)) if kind == "RefineIndex" else holding_x(kind)
    add = (index.add_with_ids, Q, 5000 + np.arange(16)) if kind == "IDMap" else (index.add, Q)
    seen, threads = [], []

    class Interleaving(pickle.Pickler):
        def reducer_override(self, part):
            seen.append(isinstance(part, sf.SignFullIndex | faiss.IndexFlat))
            if seen[-1] and sum(seen) == (1 if kind == "IDMap" else 2):
                threads.append(threading.Thread(target=add[0], args=add[1:]))
                threads[0].start(), threads[0].join()
            return NotImplemented

    Interleaving(file := io.BytesIO()).dump(index)
    again = loaded(saved(pickle.loads(file.getvalue())))
    assert (again.ntotal, index.ntotal) == (200, 216)
    assert again.assign(X, 1).ravel().tolist() == ids.tolist()


@pytest.mark.parametrize(
    "group", [faiss.IndexReplicas, lambda d: faiss.IndexShards(d, False, False)]
)
@pytest.mark.parametrize("ids", [[7, 8, 9, -9], [7, 8, 9, 9]])
def test_an_id_that_one_member_refuses_changes_none(group, ids):
    members = faiss.index_factory(32, "IDMap,Flat"), faiss.index_factory(32, "SignFull")
    index = grouped(group(32), *members)
    with pytest.raises(ValueError, match="9"):
        index.add_with_ids(X[:4], np.array(ids))
    assert [member.ntotal for member in members] == [0, 0]


def test_an_id_map_over_shards_is_exported():
    shards = WRAPPERS["Shards"](lambda d: faiss.index_factory(d, "SignFull"))
    (index := faiss.IndexIDMap2(shards)).add_with_ids(X, 3 * np.arange(200))
    exported, (D, I) = index.to_faiss(), faiss.knn(Q, X, 5)
    del index, shards
    gc.collect()
    assert_same(exported.search(Q, 5), (D, 3 * I), 1e-4)
