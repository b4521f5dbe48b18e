"""The lock between processes. tests/persist/test_one_writer.py has the writer's lock."""

import errno
import time
from contextlib import closing

import pytest

from signfull_faiss._runtime.lock import FileLock

fcntl = pytest.importorskip("fcntl")


def test_only_shared_locks_are_held_together(tmp_path):
    with closing(FileLock(tmp_path, False)) as first, closing(FileLock(tmp_path, False)) as second:
        first.acquire(0, shared=True)
        second.acquire(0, shared=True)
        second.release()
        with pytest.raises(TimeoutError):
            second.acquire(time.monotonic() + 0.01)
        first.release()
        second.acquire(0)


def test_a_held_lock_is_told_from_a_file_system_without_locks(tmp_path, monkeypatch):
    def refuse(*_):
        raise OSError(code, "refused")

    monkeypatch.setattr(fcntl, "flock", refuse)
    with closing(FileLock(tmp_path, False)) as lock:
        code = errno.ENOLCK
        lock.acquire(0)
        code = errno.EACCES  # as SMB reports a held lock
        with pytest.raises(TimeoutError):
            lock.acquire(0)
