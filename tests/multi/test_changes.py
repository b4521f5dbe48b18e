"""Ids, bad input, filters and files."""

import copy
import os
import pickle
import tracemalloc

import numpy as np
import pytest
from helpers import ROOT, assert_same, loaded, run, saved
from hypothesis import settings, stateful
from hypothesis import strategies as st
from late_interaction import (
    DOCUMENTS,
    QUERIES,
    chunked,
    coded,
    exact,
    maxsim,
    small_limits,
    texts,
    unit,
)

import signfull_faiss as sf
from signfull_faiss._cli.main import main
from signfull_faiss._persist import container

each_kind = pytest.mark.parametrize("made", [exact, coded, chunked])


@pytest.fixture(autouse=True)
def limits():
    with small_limits():
        yield


def test_no_id_moves():
    index = sf.MultiVectorIndex(32)
    assert index.search(QUERIES[:1], 2)[1].tolist() == [[-1, -1]]
    index.add(DOCUMENTS[:3])
    assert index.remove_ids([1]) == 1
    index.add(DOCUMENTS[3:4])
    assert index.ids.tolist() == [0, 2, 3] and 1 not in index
    assert index.search(DOCUMENTS[2:4], 1)[1].tolist() == [[2], [3]]


@each_kind
def test_text_ids_and_upsert(made):
    index, (first, second, third) = made(), texts(3, seed=5, longest=40)
    index.add_with_ids([first, second], ["a", "b"])
    index.upsert([third], ["a"])
    assert index.text_ids(index.search([third, second], 1)[1]).tolist() == [["a"], ["b"]]
    assert index.reconstruct("a").shape == third.shape
    with pytest.raises(ValueError, match="duplicate id 'b'"):
        index.add_with_ids([first], ["b"])


@each_kind
@pytest.mark.parametrize(
    ("bad", "message"),
    [
        (np.empty((0, 32)), " 2: expected at least one vector, got an empty"),
        ([], " 2: expected at least one vector, got an empty"),
        (np.ones((3, 31)), " 2: expected vectors of width 32"),
        (np.ones(32), r" 2: expected an array \(vectors, 32\)"),
        (np.full((2, 32), np.nan), " 2: expected finite values"),
    ],
)
def test_a_bad_document_or_query_is_named_and_nothing_is_added(made, bad, message):
    before = saved(index := made())
    with pytest.raises(ValueError, match=f"document{message}"):
        index.add(iter([*DOCUMENTS[:2], bad]))
    with pytest.raises(ValueError, match=f"query{message}"):
        index.search([*QUERIES[:2], bad], 3)
    with pytest.raises(ValueError, match="expected 2 ids, one a document, got 1"):
        index.add_with_ids(DOCUMENTS[:2], [9000])
    assert saved(index) == before


def test_l2_is_refused():
    with pytest.raises(ValueError, match="'cosine' or 'ip'"):
        sf.MultiVectorIndex(32, metric="l2")


def test_a_large_k_and_a_subset_are_filled():
    index, ids = coded(), np.arange(0, 800, 10)
    assert [len(set(own) - {-1}) for own in index.search(QUERIES, 200)[1]] == [200] * len(QUERIES)
    for chosen in (ids, np.setdiff1d(np.arange(800), ids)):
        index.candidates = 10  # so that the larger subset is probed
        found = (subset := index.subset(chosen)).search(QUERIES, 10)[1]
        assert np.isin(found, chosen).all()
        truth = chosen[maxsim(QUERIES, [DOCUMENTS[id] for id in chosen]).argmax(axis=1)]
        assert (found == truth[:, None]).any(axis=1).mean() > 0.9
    index.remove_ids(found[0])
    assert not np.isin(subset.search(QUERIES, 10)[1], found[0]).any()


@pytest.mark.slow
def test_a_generator_takes_bounded_memory(monkeypatch):
    monkeypatch.setattr("signfull_faiss._inputs.vector_sets.LARGE", 2**16)
    monkeypatch.setattr("signfull_faiss._multi.engine._CHUNK", 2**10)
    monkeypatch.setattr("signfull_faiss._multi.tokens._MORE_CENTROIDS_AT", 100)
    monkeypatch.setattr("signfull_faiss._multi.tokens._MEASURE_AFTER", 100)
    index, buffer, tokens = coded(), np.empty((500, 32), "f4"), np.concatenate(DOCUMENTS)

    def documents():
        for first in range(200):
            buffer[:] = tokens[first:][:500]
            yield buffer

    tracemalloc.start()
    index.add(documents())
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.7 * 200 * buffer.nbytes
    for first in (0, 199):
        assert np.vecdot(index.reconstruct(800 + first), unit(tokens[first:][:500])).mean() > 0.98


@pytest.mark.slow
def test_small_adds_bring_more_centroids_and_code_nothing_again():
    index = coded()
    first, lists = index.reconstruct(0), index._handle.state.codec.nlist
    for document in (new := texts(450, seed=3)):
        index.add([document])
    np.testing.assert_array_equal(index.reconstruct(0), first)
    assert index._handle.state.codec.nlist > 1.2 * lists
    longest = np.argsort(list(map(len, new)))[-20:]
    assert (index.search([new[number] for number in longest], 1)[1][:, 0] == 800 + longest).all()


@each_kind
def test_saving_mapping_pickling_and_commits(made, tmp_path, capsys):
    index, path = made(), tmp_path / "index"
    index.tune(texts(30, seed=4))
    sf.write_index(index, path)
    reader, size = sf.read_index(path, mmap=True), path.stat().st_size
    for other in (reader, pickle.loads(pickle.dumps(index)), copy.deepcopy(index)):
        assert_same(other.search(QUERIES, 5), index.search(QUERIES, 5))
        assert saved(other) == saved(index) and other.tuning == index.tuning
    with sf.open_index(path) as writer:
        for one in (writer, index):
            one.upsert(QUERIES[:2], [3, "new"])
            one.remove_ids([4])
    most = size / 5 if made is chunked else 10_000  # the chunks of a split list are coded again
    assert path.stat().st_size - size < most and reader.refresh()
    assert_same(reader.search(QUERIES, 5), index.search(QUERIES, 5))
    assert main(["info", str(path)]) == 0 and "documents" in capsys.readouterr().out


def test_when_an_index_is_saved_does_not_change_its_maintenance():
    often, never = coded(), coded()
    for step in range(8):
        for index in (often, never):
            index.upsert(texts(30, seed=step), np.r_[:8, 900:922] + 30 * step)
        often = loaded(saved(often))
    assert never.tuning != coded().tuning and saved(often) == saved(never)


@pytest.mark.parametrize("name", ["rows/lists", "rows/starts", "tokens/parents"])
@pytest.mark.parametrize("value", [-1, 10**6])
def test_a_forged_number_is_an_error(name, value, tmp_path):
    sf.write_index(coded(), path := tmp_path / "index")
    snapshot = container.read(path, mmap=False)
    snapshot.arrays[name][5] = value
    container.write(snapshot, path)
    with pytest.raises(ValueError, match="damaged"):
        sf.read_index(path, mmap=True).search(QUERIES, 3)


@pytest.mark.parametrize("release", ["v4", "v4-ec1958a", "v5"])
@pytest.mark.parametrize("name", ["exact", "coded", "chunks"])
def test_a_file_of_an_earlier_release_opens_whole(name, release):
    index = sf.read_index(path := ROOT / f"tests/fixtures/multi/{name}-{release}.signfull")
    with np.load(path.with_suffix(".npz")) as expected:
        found = index.search(expected["queries"], 5)
        assert_same(found, (expected["D"], expected["I"]), atol=1e-4)
        np.testing.assert_allclose(index.reconstruct("text"), expected["text"], atol=1e-5)


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.parametrize("made", ["coded", "chunked"])
def test_a_killed_writer_and_a_torn_commit_lose_nothing(made, tmp_path):
    code = """
        import sys, crashes
        ledger = crashes.MultiVectorLedger(*sys.argv[1:])
        print(crashes.assert_survives_every_cut(ledger, 1))
        print(crashes.killed_at_random(ledger, 15)["kills"])
    """
    cuts, kills = map(int, run(code, tmp_path / "index", made).split())
    assert cuts > 10 and kills == 15


class Machine(stateful.RuleBasedStateMachine):
    """An index and a dictionary take the same changes."""

    def __init__(self, queries):
        super().__init__()
        self.index, self.model = sf.MultiVectorIndex(32, 0.5), {}
        self.index.tune(queries)

    @stateful.rule(
        first=st.integers(0, 400), count=st.sampled_from([1, 9, 250]), seed=st.integers(0, 9)
    )
    def upsert(self, first, count, seed):
        ids, documents = range(first, first + count), texts(count, seed=seed)
        self.index.upsert(documents, ids)
        self.model |= zip(ids, documents, strict=True)

    @stateful.rule(first=st.integers(0, 400), count=st.sampled_from([1, 30, 600]))
    def remove(self, first, count):
        gone = [id for id in range(first, first + count) if self.model.pop(id, None) is not None]
        assert self.index.remove_ids(range(first, first + count)) == len(gone)

    @stateful.rule()
    def reload(self):
        self.index = loaded(saved(self.index))

    @stateful.invariant()
    def holds_the_same_documents(self):
        D, I = self.index.search(QUERIES[:1], 700)
        assert sorted(I[I >= 0]) == self.index.ids.tolist() == sorted(self.model)
        if self.model:
            truth = maxsim(QUERIES[:1], [self.model[id] for id in I[I >= 0]])
            np.testing.assert_allclose(D[I >= 0], truth[0], atol=0.06 * len(QUERIES[0]))


@pytest.mark.slow
@pytest.mark.parametrize(
    "queries", [None, np.concatenate(QUERIES)[:, None]], ids=["tokens", "chunks"]
)
def test_any_sequence_of_changes(queries):
    with small_limits(**{"_core.settings.TRAINING_ROWS": 2000}):
        stateful.run_state_machine_as_test(
            lambda: Machine(queries), settings=settings(max_examples=6, stateful_step_count=12)
        )


def test_add_never_gives_a_negative_id_or_one_that_a_text_will_get():
    index = sf.MultiVectorIndex(32)
    index.add_with_ids(DOCUMENTS[:2], [0, 2**63 - 1])
    with pytest.raises(ValueError, match="add_with_ids"):
        index.add(DOCUMENTS[2:4])
    assert index.ntotal == 2
    index = sf.MultiVectorIndex(32)
    index.add_with_ids(DOCUMENTS[:2], [0, "a"]), index.add(DOCUMENTS[2:3])
    given = index.search(DOCUMENTS[2:3], 1)[1][0, 0]
    index.remove_ids([given]), index.add_with_ids(DOCUMENTS[3:4], ["b"]), index.add(DOCUMENTS[4:5])
    assert given not in index and index.ntotal == 4


def test_a_refused_add_does_not_decide_that_the_vectors_are_chunks(monkeypatch):
    monkeypatch.setattr("signfull_faiss._core.settings.TRAINING_ROWS", 300)
    monkeypatch.setattr("signfull_faiss._multi.tokens._NARROWEST_CHUNKS", 32)
    index, short = exact(count=3), texts(200, longest=3)
    before = saved(index)
    with pytest.raises(ValueError, match="duplicate id"):
        index.add_with_ids(short, np.arange(200))
    assert saved(index) == before
    index.add_with_ids(short, np.arange(3, 203))
    assert index._handle.state.ids_may_repeat


def test_a_document_that_is_replaced_again_and_again_counts_once():
    index, long = sf.MultiVectorIndex(32, 0.9), np.concatenate(DOCUMENTS[:10])
    index.add(texts(400, longest=5))
    for _ in range(48):
        index.upsert([long], [0])
    np.testing.assert_allclose(index.reconstruct(0), unit(long), atol=1e-6)  # it is still exact
    index, long = coded(), np.concatenate(DOCUMENTS[:100])
    before = index._handle.state
    for _ in range(48):
        index.upsert([long], [0])
    after = index._handle.state
    assert after.codec.nlist == before.codec.nlist
    assert after.table.store.tokens < 1.4 * before.table.store.tokens
