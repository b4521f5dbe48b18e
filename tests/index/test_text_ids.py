"""Text ids, listing ids, masks, `with` and `refresh`: what a service needs."""

import copy
import pickle
import threading
import tracemalloc
import uuid

import numpy as np
import pytest
from helpers import Q, X, assert_same, empty, filled, gaussian, loaded, saved
from hypothesis import given, settings
from hypothesis import strategies as st

import signfull_faiss as sf
from signfull_faiss._cli.main import main

NAMES = [f"doc-{n}" for n in range(200)]
# "plumless" and "buckeroo" have the same CRC-32.
POOL = ["a", "00123", "plumless", "buckeroo", "é\N{SNOWMAN}", "x\udc80", "a\0b", 10**12, 2**63 - 1]


def named():
    index = empty("learned", "links")
    index.add_with_ids(X, NAMES)
    return index


@settings(max_examples=40)
@given(
    st.lists(
        st.tuples(
            st.sampled_from(["upsert", "upsert", "remove", "commit", "pickle", "merge"]),
            st.lists(st.sampled_from(POOL), unique=True, min_size=1, max_size=4),
        ),
        max_size=15,
    )
)
def test_any_history_matches_a_dictionary(tmp_path_factory, steps):
    path, model = tmp_path_factory.mktemp("texts") / "index", {}
    sf.write_index(sf.SignFullIndex(32, recall=0.9, metric="l2"), path)
    index = sf.open_index(path)
    some = index.subset(POOL[:4])
    for number, (action, ids) in enumerate(steps):
        x = gaussian(len(ids), seed=number)
        if action == "remove":
            assert index.remove_ids(ids) == sum(model.pop(id, None) is not None for id in ids)
        elif action == "upsert":
            index.upsert(x, ids)
        elif action == "merge":
            (other := sf.SignFullIndex(32, recall=0.9, metric="l2")).add_with_ids(x, ids)
            index.remove_ids(ids), index.merge_from(other)
        model |= dict(zip(ids, x, strict=True)) if action in ("upsert", "merge") else {}
        seen = index.commit() or sf.read_index(path) if action == "commit" else index
        seen = pickle.loads(pickle.dumps(index)) if action == "pickle" else seen
        assert sorted(seen.text_ids(seen.ids)) == sorted(map(str, model))
        assert [id in seen for id in POOL] == [id in model for id in POOL]
        for id, vector in model.items():
            assert seen.text_ids(seen.search(vector, 1)[1]).tolist() == [[str(id)]]
            np.testing.assert_array_equal(seen.reconstruct(str(id)), vector)
        assert set(index.text_ids(some.search(Q[0], 9)[1][0])) - {None} == model.keys() & POOL[:4]
    index.close()


def test_text_goes_wherever_ids_do():
    index = named()
    I = index.search(X[:3], 201)[1]
    assert I.dtype == np.int64 and index.text_ids(I)[:, [0, -1]].tolist()[1] == ["doc-1", None]
    candidates = [["doc-9", "gone", "doc-0"], [], ["doc-2", None]]
    for reranker in (index, sf.DeviceIndex(index)):
        found = reranker.rerank(X[:3], candidates, 2, missing="skip")[1]
        assert index.text_ids(found).tolist() == [["doc-0", "doc-9"], [None] * 2, ["doc-2", None]]
        with pytest.raises(ValueError, match="id 'gone' is not among"):
            reranker.rerank(X[:3], candidates, 2)
    with pytest.raises(ValueError, match="duplicate id 'doc-5'"):
        index.add_with_ids(Q[:2], ["new", "doc-5"])
    for ids, message in ((["a", "a"], "duplicate id 'a'"), (["a", ""], "one character")):
        with pytest.raises(ValueError, match=message):
            index.add_with_ids(Q[:2], ids)
    assert "new" not in index and index.ntotal == 200
    built = sf.build_index(X, ids=np.array(NAMES))
    assert built.text_ids(built.search(X[7], 1)[1]).item() == "doc-7"


def test_texts_never_take_a_number_that_the_user_chose():
    index, first = filled(), 2**52
    low = index.subset(np.arange(1000))
    index.add_with_ids(Q[:3], ["a", first + 1, "b"])
    index.add_with_ids(Q[5], [200])
    assert index.text_ids(index.ids[-4:]).tolist() == ["200", "a", str(first + 1), "b"]
    assert low.ntotal == 200
    index.upsert(Q[3], ["17"])
    assert index.ntotal == 204 and index.search(Q[3], 1)[1] == 17
    index.remove_ids(["a"])
    assert index.text_ids([first]).tolist() == [None]
    index.add_with_ids(Q[4], [first])
    assert "a" not in index and index.text_ids([first]) == str(first)


def test_a_removed_text_leaves_the_file_with_its_row():
    index = named()
    index.remove_ids(["doc-177"])
    assert b"doc-177" not in saved(index) and b"doc-178" in saved(index)
    index.add_with_ids(Q[0], ["new"])
    assert index.ids[-1] == 2**52 + 200 and index.text_ids([2**52 + 177]).tolist() == [None]


def test_files_and_commands_share_text_ids(tmp_path, capsys):
    pyarrow = pytest.importorskip("pyarrow")
    from pyarrow import parquet

    ids, path = ["00123", "123", *map(str, range(500, 698))], str(tmp_path / "index")
    parquet.write_table(
        pyarrow.table({"id": ids, "vector": list(X)}), table := tmp_path / "x.parquet"
    )
    assert main(["build", str(table), "-o", path]) == 0
    for index in (sf.read_index(path), sf.build_index(table), sf.build_index(table, ids="id")):
        assert index.text_ids(index.search(X[:3], 1)[1][:, 0]).tolist() == ids[:3]
    with sf.open_index(path) as index:
        index.add_with_ids(Q[0], [10**12])
    parquet.write_table(pyarrow.table({"id": ["0123"], "vector": list(Q[1:2])}), table)
    assert main(["add", path, str(table)]) == main(["remove", path, "123", str(10**12)]) == 0
    index = sf.read_index(path)
    assert [id in index for id in ("00123", "0123", "123", 10**12)] == [True, True, False, False]


def test_listing_membership_and_masks():
    index, ids = empty(), np.random.default_rng(0).permutation(200) * 3
    index.add_with_ids(X, ids)
    assert index.remove_ids(index.ids < 30) == 10
    np.testing.assert_array_equal(index.ids, np.arange(30, 600, 3))
    np.testing.assert_array_equal(index.reconstruct_n(), index.reconstruct_batch(index.ids))
    assert 33 in index and np.int8(33) in index
    assert not any(id in index for id in (3, -1, 2**70, None, "", True))
    assert_same(
        index.subset(index.ids % 2 == 0).search(Q, 5), index.subset(ids[ids % 2 == 0]).search(Q, 5)
    )
    with pytest.raises(ValueError, match="each of the 190 ids"):
        index.subset([True] * 200)
    assert not hasattr(index, "__len__")


def test_rerank_takes_lists_of_any_length_and_can_skip():
    index, lists = filled(), [[5, 9, 999], np.array([7]), []]
    assert index.rerank(X[[9, 7, 0]], lists, 2, "skip")[1].tolist() == [[9, 5], [7, -1], [-1, -1]]
    with pytest.raises(ValueError, match="id 999"):
        index.rerank(X[:3], lists, 2)
    with pytest.raises(ValueError, match="missing among"):
        index.rerank(X[:3], lists, 2, missing="ignore")


def test_with_commits_unless_something_was_raised(tmp_path):
    sf.write_index(filled("learned", "links"), path := tmp_path / "index")
    with sf.open_index(path) as index:
        index.add(Q)
    with pytest.raises(KeyError), sf.open_index(path) as index:
        index.add(Q)
        raise KeyError
    with sf.open_index(path) as index:
        index.close()
    assert sf.open_index(path).ntotal == 216
    with pytest.raises(RuntimeError, match="open_index"), sf.read_index(path):
        pass


@pytest.mark.parametrize("mmap", [False, True])
def test_a_reader_catches_up_while_it_is_searched(mmap, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    sf.write_index(named(), "index")
    reader, writer = sf.read_index("index", mmap), sf.open_index("index")
    monkeypatch.chdir("/")
    reader.nprobe, some, sizes = 3, reader.subset(["doc-1", "new-2"]), set()
    assert not reader.refresh() and not writer.refresh()

    def search():
        while 216 not in sizes:
            sizes.add(reader.ntotal), reader.search(Q, 3)

    (searcher := threading.Thread(target=search, daemon=True)).start()
    for n in range(16):
        writer.add_with_ids(Q[n], [f"new-{n}"])
        writer.candidates = 50 + n
        sf.write_index(writer, tmp_path / "index") if n % 5 == 0 else writer.commit()
        assert f"new-{n}" not in reader and reader.refresh() and f"new-{n}" in reader
    searcher.join(60)
    assert 216 in sizes and (reader.nprobe, reader.candidates, some.ntotal) == (3, 65, 2)
    reader.remove_ids(["doc-1"]), writer.remove_ids(["doc-2"]), writer.commit()
    with pytest.raises(RuntimeError, match="would discard"):
        reader.refresh()
    for index in (loaded(saved(reader)), copy.deepcopy(reader)):
        with pytest.raises(RuntimeError, match="no file to follow"):
            index.refresh()


def test_a_refresh_that_shifts_positions_is_noticed(tmp_path):
    sf.write_index(filled(store="FastScan"), path := tmp_path / "index")
    reader = sf.read_index(path)
    some, refined = reader.subset([3]), sf.RefineIndex(reader, np.vstack([X, Q]))
    with sf.open_index(path) as writer:
        writer.add(Q)
    assert reader.refresh() and some.search(X[3], 1)[1] == refined.search(X[3], 1)[1] == 3
    with sf.open_index(path) as writer:
        writer.remove_ids([0])
    reader.refresh()
    for stale, message in ((some, "make the subset again"), (refined, "have been removed")):
        with pytest.raises(RuntimeError, match=message):
            stale.search(X[3], 1)
    with pytest.raises(RuntimeError, match="no file to follow"):
        writer.refresh()


def test_results_go_into_the_callers_arrays():
    index, D, I = filled(), np.empty((16, 4), "f4"), np.empty((16, 4), "i8")
    for one in (index, sf.RefineIndex(index, X)):
        found = one.search(Q, 4, D=D, I=I)
        assert found[0] is D and found[1] is I
        assert_same(found, one.search(Q, 4))
        np.testing.assert_array_equal(one.assign(Q, 4), I)
    row = np.empty(32, "f4")
    assert index.reconstruct(3, row) is row
    np.testing.assert_array_equal(row, index.reconstruct(3))
    with pytest.raises(ValueError, match=r"int64 and shape \(16, 4\)"):
        index.search(Q, 4, I=I.astype("i4"))


def test_a_number_and_its_digits_never_name_two_rows():
    index = empty()
    with pytest.raises(ValueError, match="both as text"):
        index.add_with_ids(X[:2], ["19", 19])
    index.add_with_ids(X[:1], ["19"])
    with pytest.raises(ValueError, match="both as text"):
        index.upsert(X[1:2], [19])
    index.remove_ids(["19"])
    index.add_with_ids(X[1:2], [19])
    with pytest.raises(ValueError, match="duplicate"):
        index.add_with_ids(X[2:3], ["19"])
    assert index.text_ids(index.ids).tolist() == ["19"] and "19" in index


def test_a_removed_text_gives_way_to_the_number_with_its_digits():
    index = sf.SignFullIndex(32)
    index.add_with_ids(X[:50], ["17", *NAMES[1:50]])
    index.remove_ids(["17"]), index.add_with_ids(X[50], [17])
    assert "17" in index and 17 in index
    index.upsert(X[51], ["17"])
    assert index.ntotal == 50 and index.assign(X[51], 1) == 17


def test_one_long_id_takes_only_its_own_memory():
    """In an array of fixed width, these would take 400 MB."""
    index, ids = sf.SignFullIndex(4), ["x" * 100_000, *map("doc-{}".format, range(999))]
    index.add_with_ids(gaussian(1, 4), ["first"])
    tracemalloc.start()
    index.add_with_ids(gaussian(1000, 4), ids)
    found = index.subset(ids).ntotal, index.remove_ids(ids)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert found == (1000, 1000) and peak < 20e6


@pytest.mark.parametrize(
    ("ids", "texts"),
    [
        ([np.uint64(2**63 - 1), 5], [str(2**63 - 1), "5"]),
        ([np.int8(7), np.uint64(2**62 + 1)], ["7", str(2**62 + 1)]),
        ([np.str_("a"), np.array(5)], ["a", "5"]),
        ([uuid.UUID(int=1), "b"], [str(uuid.UUID(int=1)), "b"]),
    ],
)
def test_every_call_converts_an_id_alike(ids, texts):
    index = sf.SignFullIndex(32)
    index.add_with_ids(X[:2], ids), index.add_with_ids(X[2:9], np.arange(100, 107))
    assert index.text_ids(index.assign(X[:2], 1)).ravel().tolist() == texts
    assert all(id in index for id in ids) and index.subset(iter(ids)).ntotal == 2
    assert index.text_ids(index.search(X[1], 2, allowed=ids)[1]).tolist() == [texts[::-1]]
    np.testing.assert_array_equal(index.reconstruct(ids[0]), index.reconstruct_batch(ids)[0])
    assert index.remove_ids(ids) == 2


def test_a_subset_follows_its_texts_into_a_file_of_another_order(tmp_path):
    sf.write_index(named(), path := tmp_path / "index")
    reader = sf.read_index(path)
    mask = np.isin(reader.text_ids(reader.ids), NAMES[:5])
    subsets = [reader.subset(given) for given in (mask, reader.ids[mask], NAMES[:5])]
    (rebuilt := empty("learned", "links")).add_with_ids(X[::-1], NAMES[::-1])
    sf.write_index(rebuilt, path)
    assert reader.refresh()
    for subset in subsets:
        assert sorted(reader.text_ids(subset.search(Q[0], 5)[1])[0]) == NAMES[:5]


@pytest.mark.parametrize("mmap", [False, True])
def test_a_subset_of_positions_refuses_a_file_of_another_order(mmap, tmp_path):
    sf.write_index(filled(store="FastScan"), path := tmp_path / "index")
    reader = sf.read_index(path, mmap)
    some = reader.subset([3])
    sf.write_index(filled(store="FastScan", x=np.vstack([X, Q])), path)
    assert reader.refresh() and some.search(X[3], 1)[1] == 3
    sf.write_index(filled(store="FastScan", x=X[::-1]), path)
    with pytest.raises(RuntimeError, match="make the subset again"):
        reader.refresh(), some.search(X[3], 1)


def test_a_subset_is_pickled_with_its_index():
    index = named()
    again = pickle.loads(pickle.dumps(some := index.subset(NAMES[:9])))
    assert again.ntotal == 9 and again.index is not index
    assert_same(again.search(Q, 5), some.search(Q, 5))
