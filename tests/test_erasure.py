"""Removed means gone: nothing that is saved afterwards has a byte of it.

Each test first finds its marks in a save, so a mark that the format hides cannot pass for erased.
"""

import copy
import pickle

import faiss
import numpy as np
import pytest
from helpers import FINER, STORES, embeddings, empty, saved
from late_interaction import texts
from plugin.test_wrappers import WRAPPERS
from stores import each_store
from writes import small_limits

import signfull_faiss as sf

pytestmark = pytest.mark.parametrize("seed", range(2))


@pytest.fixture(autouse=True)
def with_small_limits():
    with small_limits():
        yield


def words(rng, count):
    """Without vowels, so that no stemmer changes them."""
    return ["".join(rng.choice(list("bcdfghjklmnpqrtvwxz"), 20)) for _ in range(count)]


def few_of(rng, count):
    """Too few to set off a compaction."""
    return np.sort(rng.choice(count, rng.integers(1, count // 12), replace=False))


def own_bytes(index, row):
    """The floats or the codes of a row, in pieces that are too long to occur by chance."""
    state = index._handle.state
    rows = state.all_rows_of(state.ascending_ids()[[row]])
    arrays = state.table.store.take(rows)
    whole = [one.tobytes() for array in arrays.values() if array.ndim == 2 for one in array]
    return [one[at : at + 12] for one in whole for at in range(0, len(one) - 11, 4)]


def marks_in(data, marks):
    return {mark for mark in marks if mark in data}


def only_in(before, gone, kept):
    """The marks of what will be removed that a save shows, and that nothing else shares."""
    marks = marks_in(before, set(gone) - set(kept))
    marks = {mark for mark in marks if len(set(mark)) > 5}  # and not mostly zeros
    assert marks
    return marks


def ways_to_save(index):
    yield saved(copy.deepcopy(index))
    yield saved(copy.copy(index))
    yield pickle.dumps(index)
    yield saved(index)


def filled(kind, ids, seed):
    x = embeddings(len(ids), 32, seed)
    if kind == "built":
        return sf.build_index(x, 0.9, ids=ids)
    if kind in ("exact", "grown"):
        index = sf.SignFullIndex(32)
    elif kind.endswith(("tokens", "chunks")):
        index, x = sf.MultiVectorIndex(32, 0.9), texts(len(ids), seed=seed)
        if kind.endswith("chunks"):
            index.tune(embeddings(30, 32)[:, None])
    else:
        index = empty("centred", kind)
    index.add_with_ids(x, ids)
    return index


SIZES = {"exact": 200, "grown": 500, "built": 500, "few tokens": 60, "tokens": 300}
SIZES |= {"few chunks": 25, "chunks": 100} | dict.fromkeys([*STORES, *FINER], 200)


@pytest.mark.slow
@pytest.mark.parametrize("kind", SIZES)
def test_an_index(kind, seed, tmp_path):
    rng, count = np.random.default_rng(seed), SIZES[kind]
    ids = words(rng, count) if seed % 2 else np.sort(rng.integers(2**56, 2**62, count))
    index, gone = filled(kind, ids, seed), few_of(rng, count)
    as_bytes = [id.encode() if seed % 2 else id.tobytes() for id in ids]
    of_rows = [[as_bytes[row], *own_bytes(index, row)] for row in range(count)]
    kept = (mark for row in np.setdiff1d(range(count), gone) for mark in of_rows[row])
    marks = only_in(saved(index), (mark for row in gone for mark in of_rows[row]), kept)
    assert marks >= {as_bytes[row] for row in gone}

    sf.write_index(index, path := tmp_path / "index")
    with sf.open_index(path) as opened:
        assert opened.remove_ids([ids[row] for row in gone]) == len(gone)
    reader, twin = sf.read_index(path, mmap=True), sf.read_index(path)
    index.remove_ids([ids[row] for row in gone])
    for data in (*ways_to_save(index), *ways_to_save(reader)):
        assert not marks_in(data, marks)
    if kind in ("exact", "grown", "built", "BFlat", "FastScan"):
        assert not marks_in(faiss.serialize_index(twin.to_faiss()).tobytes(), marks)
    with sf.open_index(path) as opened:
        opened.compact()
        assert not any(marks_in(file.read_bytes(), marks) for file in tmp_path.iterdir())
    assert sf.read_index(path).ids.tolist() == index.ids.tolist()
    assert index.ntotal == count - len(gone)


@pytest.mark.parametrize("kind", [kind for kind in (*STORES, *FINER) if kind != "links"])
def test_a_file_is_the_same_whatever_the_removed_vectors_were(kind, seed):
    """This sees signs too, which a FastScan store interleaves. Graph edges depend on history."""
    rng, files = np.random.default_rng(seed), []
    x, gone = embeddings(200, 32, seed), few_of(rng, 200)
    for _ in range(2):
        x[gone] = rng.standard_normal((len(gone), 32))
        (index := empty("centred", kind)).add(x)
        index.remove_ids(gone)
        files.append(saved(index))
    assert files[0] == files[1]


@pytest.mark.parametrize("kind", ["exact", "grown"])
def test_a_vector_that_was_replaced(kind, seed, tmp_path):
    index = filled(kind, np.arange(SIZES[kind]), seed)
    marks = only_in(saved(index), own_bytes(index, 7), [])
    sf.write_index(index, path := tmp_path / "index")
    with sf.open_index(path) as index:
        index.upsert(embeddings(1, 32, seed=9), [7])
        index.compact()
        assert not marks_in(path.read_bytes(), marks)


@pytest.mark.usefixtures("plugin")
@pytest.mark.parametrize("kind", [k for k in WRAPPERS if "Refine" not in k and k != "Shards"])
def test_a_wrapper(kind, seed):
    """The other wrappers cannot remove, as in FAISS."""
    rng, members = np.random.default_rng(seed), []

    def member(d):
        members.append(faiss.index_factory(d, "SignFull"))
        return members[-1]

    index, x, gone = WRAPPERS[kind](member), embeddings(200, 32, seed), few_of(rng, 200)
    ids = rng.integers(2**56, 2**62, 200) if "IDMap" in kind else np.arange(200)
    index.add_with_ids(x, ids) if "IDMap" in kind else index.add(x)
    stored = np.vstack([one.reconstruct_n() for one in members])
    marks = [one.tobytes() for one in (*stored[gone], *ids[gone])]
    marks = only_in(saved(index), marks, [])
    assert index.remove_ids(ids[gone]) == len(gone)
    for data in (*ways_to_save(copy.deepcopy(index)), saved(faiss.clone_index(index))):
        assert not marks_in(data, marks)
    index.compact()
    assert all(one._handle.state.table.ids.stored == one.ntotal for one in members)
    if "Shards" not in kind and "Replicas" not in kind:  # FAISS cannot save those
        assert not marks_in(faiss.serialize_index(index.to_faiss()).tobytes(), marks)


def everything_in(folder):
    return b"".join(path.read_bytes() for path in folder.rglob("*") if path.is_file())


@pytest.mark.slow
@each_store
@pytest.mark.parametrize("count", [60, 500])  # exact, and with an index in a file
@pytest.mark.parametrize("on_disk", [False, True])
def test_a_document_store(kind, count, on_disk, seed, tmp_path):
    rng, own = np.random.default_rng(seed), tmp_path / "own"
    one, x, gone = kind(own if on_disk else None), embeddings(count, 32, seed), few_of(rng, count)
    ids, contents, keys, values = (words(rng, count) for _ in range(4))
    metadatas = [{"of": {key: [value]}} for key, value in zip(keys, values, strict=True)]
    for part in np.array_split(np.arange(count), 4):
        one.add(*([whole[n] for n in part] for whole in (ids, contents, metadatas)), x[part])
    # The keyword index shares the first letters of a word with the one before it.
    marks = [w[n][6:].encode() for w in (ids, contents, keys, values) for n in gone]
    marks += [vector.tobytes()[:16] for vector in (*x[gone], *np.float64(x[gone]))]
    one.search(x[0], 1)
    index = one.store._documents._maintenance.cache.index
    marks += [mark for row in gone for mark in own_bytes(index, row)]
    one.store.backup(tmp_path / "backup")
    marks = only_in(everything_in(tmp_path / "backup"), marks, [])
    assert len(marks) >= 5 * len(gone)

    one.delete([ids[n] for n in gone[1:]])
    one.add([ids[gone[0]]], ["replaced"], [{}], -x[:1])
    one.delete([ids[gone[0]]])
    one.store.backup(tmp_path / "backup")
    assert not marks_in(everything_in(tmp_path / "backup"), marks)
    assert not marks_in(pickle.dumps(one.store), marks)
    one.store.compact()
    assert not marks_in(everything_in(tmp_path), marks)
    assert kind(tmp_path / "backup").listed() == np.delete(ids, gone).tolist() == one.listed()
