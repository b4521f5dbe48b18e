"""A file has one writer, however it is reached, and no commit that returned is ever lost."""

import errno
import os
import shutil
import stat
import struct
import sys
import tracemalloc

import numpy as np
import pytest
from helpers import Q, assert_same, filled, gaussian, run, saved

import signfull_faiss as sf
from signfull_faiss._persist import container
from signfull_faiss._runtime import durable, memory

fcntl = pytest.importorskip("fcntl")
on_linux = pytest.mark.skipif(sys.platform != "linux", reason="only Linux locks the file itself")


@pytest.fixture
def path(tmp_path):
    sf.write_index(filled("learned", "links"), tmp_path / "index")
    return tmp_path / "index"


@on_linux
@pytest.mark.parametrize("is_rewritten", [False, True])
@pytest.mark.parametrize("way", ["hard link", "deleted lock", "rename"])
def test_a_second_writer_is_refused_however_it_comes(path, way, is_rewritten):
    first, other = sf.open_index(path), path.with_name("other")
    if is_rewritten:
        sf.write_index(first, path)
    if way == "deleted lock":
        (other := path).with_name(".index.lock").unlink()
    else:
        os.link(path, other) if way == "hard link" else path.rename(other)
    with pytest.raises(BlockingIOError, match="one writer at a time"):
        sf.open_index(other)
    if way == "rename":
        other.rename(path)
    first.remove_ids([1]), first.commit()
    assert sf.read_index(path).ntotal == 199


def test_where_locks_do_nothing_the_later_commit_is_refused(path, monkeypatch):
    monkeypatch.setattr(fcntl, "flock", lambda *_: None)
    monkeypatch.setattr(fcntl, "fcntl", lambda *_: None)
    first, second = sf.open_index(path), sf.open_index(path)
    first.remove_ids([1]), second.remove_ids([1, 2])
    second.commit()
    with pytest.raises(OSError, match="another program wrote"):
        first.commit()
    assert sf.read_index(path).ntotal == 198


@pytest.mark.slow
@pytest.mark.parametrize("copy_is", ["older", "the same", "another index"])
def test_a_copy_over_an_open_file_stays_whole(path, copy_is):
    code = """
        import shutil, sys, pytest, signfull_faiss as sf
        from helpers import Q, filled, gaussian
        path, copy_is = sys.argv[1:]
        index = sf.open_index(path)
        shutil.copy(path, path + ".copy")
        if copy_is == "another index":
            sf.write_index(filled("learned", "links", x=gaussian(900)), path + ".copy")
        if copy_is != "the same":
            index.remove_ids([1]), index.commit()
        index.add(Q)
        shutil.copy(path + ".copy", path)
        for call in (index.commit, lambda: sf.write_index(index, path)):
            with pytest.raises(OSError, match="copied a file over it"):
                call()
    """
    run(code, path, copy_is)
    assert path.read_bytes() == path.with_suffix(".copy").read_bytes()


@pytest.mark.parametrize("name", ["index", "symbolic link"])
def test_saving_over_a_file_that_a_writer_has_open_is_refused(path, name):
    path.with_name("symbolic link").symlink_to(path)
    index = sf.open_index(path)
    index.remove_ids([1]), index.commit()
    with pytest.raises(BlockingIOError, match="one writer at a time"):
        sf.write_index(filled(), path.with_name(name))
    index.remove_ids([1]), index.commit(), index.close()
    assert sf.read_index(path).ntotal == 198
    sf.write_index(filled(), path.with_name(name))
    assert sf.read_index(path).ntotal == 200


def test_a_rewrite_that_does_not_read_back_leaves_the_old_file(path, monkeypatch):
    def flipping(file, pieces, real=container.write_all):
        real(file, pieces)
        file.seek(-100, os.SEEK_END), file.write(b"wrong"), file.seek(0, os.SEEK_END)

    index, before = sf.open_index(path), path.read_bytes()
    index.add(Q)
    with monkeypatch.context() as patch, pytest.raises(OSError, match="did not read back"):
        patch.setattr(container, "write_all", flipping)
        sf.write_index(index, path)
    assert path.read_bytes() == before
    index.commit()
    assert sf.read_index(path).ntotal == 216


@pytest.mark.slow
def test_a_forked_child_never_changes_its_parent(tmp_path):
    code = """
        import os, sys, signfull_faiss as sf
        from helpers import Q, X, gaussian
        from signfull_faiss._runtime import memory
        memory.LARGE = 1000  # so that its arrays lie in temporary files, as 32 MB ones do
        sf.write_index(sf.SignFullIndex(32, recall=0.9, metric="l2"), sys.argv[1])
        index, (reading, writing) = sf.open_index(sys.argv[1]), os.pipe()
        index.add(X), index.add(X[:1])
        if not os.fork():
            os.read(reading, 1), index.add(gaussian(10, seed=5))
            os._exit(0)
        index.add(Q[:10]), os.write(writing, b".")
        assert os.wait()[1] == 0
        index.commit()
    """
    run(code, tmp_path / "index")
    np.testing.assert_array_equal(sf.read_index(tmp_path / "index").reconstruct_n(201), Q[:10])


@pytest.mark.parametrize("left", ["no rows", "rows cut short"])
def test_a_marker_without_its_rows_is_not_trusted(tmp_path, left, monkeypatch):
    monkeypatch.setattr(durable, "STRIDE", 500)
    x, path = gaussian(1500), tmp_path / "index"
    with monkeypatch.context() as patch:  # as if it were killed while it deletes its work folder
        patch.setattr(shutil, "rmtree", lambda *_, **__: None)
        whole = saved(sf.build_index(x, 0.9, path=path))
    assert list(tmp_path.rglob("*.done"))
    for rows in tmp_path.rglob("*.rows"):
        rows.unlink() if left == "no rows" else os.truncate(rows, 100)
    assert saved(sf.build_index(x, 0.9, path=path)) == whole


@pytest.mark.slow
def test_the_lock_file_of_another_users_killed_writer_is_no_obstacle(path):
    """Permissions do not bind root, so a hook refuses to open that file for writing."""
    code = """
        import os, sys, pytest, signfull_faiss as sf
        def refuse(event, arguments):
            if event == "open" and str(arguments[0]).endswith(".lock"):
                if arguments[2] & (os.O_WRONLY | os.O_RDWR):
                    raise PermissionError(13, "Permission denied")
        sys.addaudithook(refuse)
        index = sf.open_index(sys.argv[1])
        with pytest.raises(BlockingIOError):
            sf.open_index(sys.argv[1])
        index.remove_ids([1]), index.commit()
    """
    path.with_name(".index.lock").touch()
    run(code, path)
    assert sf.read_index(path).ntotal == 199


def test_a_file_system_without_locks_is_named(path, monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(fcntl, "flock", refuse)
    with pytest.raises(OSError, match=r"cannot lock .*index.*read_index and write_index"):
        sf.open_index(path)
    sf.write_index(sf.read_index(path), path)


@pytest.mark.parametrize("code", [errno.EIO, errno.ENOSPC])
def test_a_failure_to_sync_the_folder_is_raised(path, code, monkeypatch):
    def fsync(descriptor):
        if stat.S_ISDIR(os.fstat(descriptor).st_mode):
            raise OSError(failure, os.strerror(failure))

    monkeypatch.setattr(sys, "platform", "linux")
    monkeypatch.setattr(os, "fsync", fsync)
    failure = errno.EINVAL  # from a system that cannot sync a folder at all
    sf.write_index(filled(), path)
    failure = code
    with pytest.raises(OSError, match=os.strerror(code)):
        sf.write_index(filled(), path)


@on_linux
def test_a_file_that_is_rewritten_keeps_its_acl(path):
    # The owner, user 1234, the group, the mask and the others, as Linux stores them.
    entries = [(1, 6, -1), (2, 6, 1234), (4, 4, -1), (16, 6, -1), (32, 0, -1)]
    acl = struct.pack("<I", 2) + b"".join(struct.pack("<HHi", *entry) for entry in entries)
    try:
        os.setxattr(path, "system.posix_acl_access", acl)
    except OSError:
        pytest.skip("this file system has no ACLs")
    sf.write_index(sf.read_index(path), path)
    sf.write_index(sf.open_index(path), path)
    assert os.getxattr(path, "system.posix_acl_access") == acl


def test_saving_an_opened_index_elsewhere_compacts_on_disk(tmp_path, monkeypatch):
    monkeypatch.setattr(memory, "LARGE", 2**20)
    index = sf.SignFullIndex(512, 64, store="FastScan", refine=8)
    index.add(gaussian(20_000, 512))
    sf.write_index(index, tmp_path / "index")
    index = sf.open_index(tmp_path / "index")
    index.remove_ids([5])
    tracemalloc.start()
    sf.write_index(index, tmp_path / "other")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < (tmp_path / "other").stat().st_size / 3
    xq = gaussian(5, 512, seed=1)
    assert_same(sf.read_index(tmp_path / "other").search(xq, 5), index.search(xq, 5))


def test_saving_an_opened_index_over_its_own_file_leaves_no_removed_row(path):
    index = sf.open_index(path)
    index.remove_ids([5])
    sf.write_index(index, path)
    assert len(container.read(path, mmap=False).arrays["rows/records"]) == 199


def test_nothing_is_taken_from_an_index_whose_file_was_copied_over(tmp_path):
    for name, seed in (("ours", 0), ("other", 1)):
        index = sf.SignFullIndex(32, recall=0.9)
        index.add(gaussian(200, seed=seed))
        sf.write_index(index, tmp_path / name)
    source, target = sf.open_index(tmp_path / "ours"), sf.SignFullIndex(32, recall=0.9)
    shutil.copy(tmp_path / "other", tmp_path / "ours")
    for call in (lambda: target.merge_from(source), source.to_faiss):
        with pytest.raises(OSError, match="copied a file over"):
            call()
    assert target.ntotal == 0


@pytest.mark.slow
def test_a_fork_waits_for_a_change_that_is_being_published():
    code = """
        import io, os, signal, threading, time, signfull_faiss as sf
        from helpers import Q, filled, saved
        from signfull_faiss._runtime.growable import Edits
        signal.signal(signal.SIGINT, signal.default_int_handler)
        index, has_begun, defer = filled("learned", "links"), threading.Event(), Edits.defer

        def slowly(edits, write, *undo):
            defer(edits, lambda: (write(), has_begun.set(), time.sleep(0.1)), *undo)

        Edits.defer = slowly
        (writer := threading.Thread(target=index.upsert, args=(Q, range(190, 206)))).start()
        assert has_begun.wait(100)
        threading.Timer(0.03, os.kill, (os.getpid(), signal.SIGINT)).start()
        if not os.fork():
            os._exit(sf.read_index(io.BytesIO(saved(index))).ntotal)
        assert os.waitstatus_to_exitcode(os.wait()[1]) == 206
    """
    run(code)
