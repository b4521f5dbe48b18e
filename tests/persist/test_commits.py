"""`open_index`, `commit` and `build_index(path=)`: nothing that was committed is ever lost."""

import copy
import errno
import io
import os
import shutil

import numpy as np
import pytest
from crashes import Ledger, assert_survives_every_cut
from helpers import Q, X, assert_same, embeddings, filled, gaussian, run, saved

import signfull_faiss as sf
from signfull_faiss._persist import commits, container, journal
from signfull_faiss._runtime import durable, memory
from signfull_faiss._tuning import building

XB, XQ = embeddings(9000, 32), embeddings(50, 32, seed=1)


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    path = tmp_path_factory.mktemp("built") / "index.signfull"
    sf.build_index(XB[:7000], 0.9, ids=np.arange(7000), path=path).close()
    return path


@pytest.fixture
def path(built, tmp_path):
    return shutil.copy(built, tmp_path / built.name)


@pytest.mark.slow
def test_a_build_to_a_file_is_the_build_in_memory(built, tmp_path, monkeypatch):
    monkeypatch.setattr(memory, "LARGE", 1000)  # so that its arrays do lie in files
    index = sf.build_index(XB[:7000], 0.9, ids=np.arange(7000), path=tmp_path / "x")
    assert saved(index) == saved(sf.build_index(XB[:7000], 0.9, ids=np.arange(7000)))
    assert memory.mapping_of(index._handle.state.table.store.records) is not None
    index.close()
    assert [file.name for file in tmp_path.iterdir()] == ["x"]


def test_every_kind_of_index_commits_every_kind_of_change(any_store, tmp_path):
    twin, path = filled("centred", any_store), tmp_path / "index"
    sf.write_index(twin, path)
    changes = [
        lambda one: one.add(gaussian(40, seed=3)),
        lambda one: one.remove_ids([3, 210]),
        lambda one: one.upsert(gaussian(3, seed=4), [5, 900, 901]),
        lambda one: one.remove_ids(np.arange(100)),
        lambda one: setattr(one, "candidates", 300),
        lambda one: one.reset(),
        lambda one: one.add(X),
    ]
    twin.candidates, index = 1000, sf.open_index(path)
    index.candidates = 1000
    for step, change in enumerate(changes):
        change(index), change(twin), index.commit()
        if step % 2:
            index.close()
            index = sf.open_index(path)
        for one in (index, sf.read_index(path), sf.read_index(path, mmap=True)):
            assert one.ntotal == twin.ntotal
            np.testing.assert_allclose(one.search(Q, 5)[0], twin.search(Q, 5)[0], atol=1e-5)


@pytest.mark.slow
def test_maintenance_is_committed_and_is_the_same_as_in_memory(path):
    twin, index, rng = sf.read_index(path), sf.open_index(path), np.random.default_rng(0)
    for step in range(12):
        x, ids = embeddings(500, 32, seed=step + 5) + step / 4, rng.choice(9000, 500, False)
        for one in (index, twin):
            one.upsert(x, ids), one.remove_ids(ids[:100] + 1)
        index.commit()
        if step % 3 == 0:
            index.close()
            index = sf.open_index(path)
    assert saved(sf.read_index(path)) == saved(index) == saved(twin)


def test_an_index_that_starts_empty_trains_in_its_file(tmp_path, monkeypatch):
    monkeypatch.setattr("signfull_faiss._core.settings.TRAINING_ROWS", 1000)
    sf.write_index(twin := sf.SignFullIndex(32, recall=0.9), tmp_path / "x")
    index = sf.open_index(tmp_path / "x")
    for part in np.split(XB[:1600], 4):
        index.add(part), twin.add(part), index.commit()
        assert saved(sf.read_index(tmp_path / "x")) == saved(twin)
    assert index.code_size < 4 * 32


@pytest.mark.slow
def test_a_commit_appends_only_its_changes_and_dead_space_comes_back(path, monkeypatch):
    monkeypatch.setattr(journal, "_most_to_replay", lambda size: size // 4)
    index, before = sf.open_index(path), path.read_bytes()
    index.commit()
    assert path.read_bytes() == before
    index.upsert(XB[7000:7003], [1, 2, 3]), index.commit()
    assert path.read_bytes().startswith(before) and path.stat().st_size < len(before) + 10_000
    for start in range(0, 7000, 250):
        index.upsert(XB[start : start + 250], np.arange(start, start + 250)), index.commit()
        assert path.stat().st_size < 1.8 * len(before)
    index.remove_ids(np.arange(6000)), index.commit()
    assert path.stat().st_size < 0.4 * len(before)


def test_what_was_not_committed_is_gone_and_readers_keep_their_view(path):
    index, reader = sf.open_index(path), sf.read_index(path, mmap=True)
    seen = reader.search(XQ, 10)
    index.remove_ids(np.arange(10)), index.commit()
    index.remove_ids(np.arange(10, 20))
    assert sf.read_index(path).ntotal == 6990
    sf.write_index(index, path)  # as a commit that writes the whole file
    index.remove_ids(np.arange(20, 30)), index.commit()
    index.reset(), index.close()
    assert sf.open_index(path).ntotal == 6970
    assert_same(reader.search(XQ, 10), seen)


@pytest.mark.slow
def test_one_writer_at_a_time(path):
    index = sf.open_index(path)
    for second in (lambda: sf.open_index(path), lambda: sf.build_index(X, path=path)):
        with pytest.raises(BlockingIOError, match="one writer at a time"):
            second()
    code = "import sys, signfull_faiss as sf, pytest\n"
    run(code + "with pytest.raises(BlockingIOError): sf.open_index(sys.argv[1])", path)
    for other in (copy.deepcopy(index), sf.read_index(path)):
        with pytest.raises(RuntimeError, match="no file to commit to"):
            other.commit()
    index.close()
    with pytest.raises(RuntimeError, match="it was closed"):
        index.commit()
    index = sf.open_index(path)
    sf.write_index(filled(), path.with_name("other"))
    path.with_name("other").replace(path)
    with pytest.raises(FileNotFoundError, match="replaced"):
        index.commit()


def test_a_full_disk_leaves_the_last_commit_and_the_next_holds_it_all(path, monkeypatch):
    def full(file, pieces):
        file.write(bytes(pieces[0]))
        raise OSError(errno.ENOSPC, "No space left on device")

    index = sf.open_index(path)
    index.remove_ids([1, 2])
    with monkeypatch.context() as patch, pytest.raises(OSError, match="No space"):
        patch.setattr(container, "write_all", full)
        index.commit()
    assert sf.read_index(path).ntotal == 7000
    index.remove_ids([3]), index.commit()
    assert saved(sf.read_index(path)) == saved(index)


def test_a_commit_is_synced_before_its_seal_and_after(path, monkeypatch):
    index, sizes = sf.open_index(path), []
    monkeypatch.setattr(journal, "sync", lambda file: sizes.append(os.fstat(file).st_size))
    index.remove_ids([1]), index.commit()
    assert sizes == [path.stat().st_size - 16, path.stat().st_size]


def test_damage_to_a_sealed_commit_is_an_error_and_never_an_older_state(path):
    index, start = sf.open_index(path), path.stat().st_size
    for id in (1, 2):
        index.remove_ids([id]), index.commit()
    data = path.read_bytes()
    for at in (start + 2, start + 10, start + 100, len(data) - 30):
        path.write_bytes(data[:at] + bytes([data[at] ^ 1]) + data[at + 1 :])
        with pytest.raises(ValueError, match="damaged"):
            sf.read_index(path)


@pytest.mark.slow
def test_a_commit_that_is_cut_or_torn_loses_nothing_before_it(tmp_path):
    assert assert_survives_every_cut(Ledger(tmp_path / "index", rows=300), commits=2) > 40


@pytest.mark.slow
def test_kills_lose_nothing_that_was_committed(tmp_path):
    code = "import sys, crashes as c; print(c.killed_at_random(c.Ledger(sys.argv[1]), 15)['kills'])"
    assert run(code, tmp_path / "index").split() == ["15"]


@pytest.mark.slow
def test_the_next_writer_removes_the_copy_that_a_killed_one_left(path):
    code = """
import os, sys, signfull_faiss as sf
from signfull_faiss._runtime import durable
durable.sync = lambda descriptor: os._exit(0)
sf.write_index(sf.open_index(sys.argv[1]), sys.argv[1])
"""
    run(code, path)
    assert sum(file.stat().st_size for file in path.parent.iterdir()) > 1.9 * path.stat().st_size
    sf.open_index(path).close()
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.slow
@pytest.mark.parametrize("fault", [KeyboardInterrupt(), OSError(errno.ENOSPC, "No space")])
def test_a_build_that_is_cut_short_keeps_the_old_file_and_goes_on(path, fault, monkeypatch):
    from signfull_faiss._coding import encoding, training

    monkeypatch.setattr(durable, "STRIDE", 2000)
    before, coded, real = path.read_bytes(), [], encoding._encode

    def encode(codec, x):
        coded.append(len(x) * is_filling)
        if sum(coded) > limit:
            raise fault
        return real(codec, x)

    def encode_rows(*arguments, real=building._encode_rows):
        nonlocal is_filling
        is_filling = True
        return real(*arguments)

    whole = saved(sf.build_index(XB, 0.9))
    monkeypatch.setattr(encoding, "_encode", encode)
    monkeypatch.setattr(building, "_encode_rows", encode_rows)
    is_filling, limit = False, 8500
    with pytest.raises(type(fault)):
        sf.build_index(XB, 0.9, path=path)
    assert path.read_bytes() == before
    is_filling, limit = False, 10**6
    coded.clear()
    monkeypatch.setattr(training, "train_codec", None)
    assert saved(sf.build_index(XB, 0.9, path=path)) == whole and sum(coded) < 9000


@pytest.mark.parametrize("id", ["SFSEALED", "SFSEALED1234\0\0\0\0", "SFCOMMIT"])
def test_an_id_in_a_killed_commit_is_not_taken_for_a_marker(id, tmp_path):
    (index := sf.SignFullIndex(32, recall=0.9)).add_with_ids(X[:3], list("abc"))
    sf.write_index(index, path := tmp_path / "index")
    start = path.stat().st_size
    with sf.open_index(path) as index:
        index.add_with_ids(X[3:5], [id, "a last id, which follows it"])
    data = path.read_bytes()
    after = data.index(id.encode() + b"a last", start) + len(id)
    for end in (after, after + 20, len(data) - 16, len(data) - 1):
        path.write_bytes(data[:end])
        with sf.open_index(path) as index:
            assert sf.read_index(path).ntotal == index.ntotal == 3


def test_a_stream_that_cannot_seek_gives_the_last_commit(tmp_path):
    class Pipe:
        def __init__(self, data):
            self.read = io.BytesIO(data).read

    sf.write_index(filled(store="FastScan"), path := tmp_path / "index")
    with sf.open_index(path) as index:
        index.remove_ids([1, 2])
    assert sf.read_index(Pipe(path.read_bytes())).ntotal == 198


@pytest.mark.slow
@pytest.mark.parametrize("mmap", [False, True])
def test_a_refresh_reads_only_the_new_commits_and_gives_the_writers_index(path, mmap, monkeypatch):
    writer, reader, rng = sf.open_index(path), sf.read_index(path, mmap), np.random.default_rng(0)
    counts, real = [], commits.read
    monkeypatch.setattr(journal, "_most_to_replay", lambda size: 2**40)
    monkeypatch.setattr(commits, "read", lambda *a: counts.append(len(new := real(*a))) or new)
    for step in range(30):
        ids = rng.choice(9000, 300 if step % 10 == 9 else 5, replace=False)
        writer.upsert(embeddings(len(ids), 32, seed=step + 5), ids), writer.remove_ids(ids[:2] + 1)
        writer.commit(), counts.clear()
        assert reader.refresh() and sum(counts) <= 1
        assert_same(reader.search(XQ, 10), writer.search(XQ, 10))
        if step == 15:  # which compacts the reader, so that it must read the file again
            assert saved(reader) == saved(sf.read_index(path))
            writer.compact()
    assert saved(reader) == saved(writer)
