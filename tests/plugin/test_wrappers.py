"""Each of FAISS's wrappers, over our index and over `IndexFlat`, through the same calls."""

import copy
import gc
import pickle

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
    """FAISS reads out of bounds, or aborts, where we raise an error."""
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
