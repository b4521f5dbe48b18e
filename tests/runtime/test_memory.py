"""Releasing the pages of mapped files, which must never lose a byte."""

import re
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from helpers import filled, gaussian, run

import signfull_faiss as sf
from signfull_faiss._inputs import lazy_rows
from signfull_faiss._readers import dataset
from signfull_faiss._runtime import memory

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")

X = gaussian(4000)


def is_resident(array):
    """Whether any page of the map that holds an array is."""
    maps = re.findall(
        r"^(\w+)-(\w+) .*?^Rss: +(\d+)", Path("/proc/self/smaps").read_text(), re.M | re.S
    )
    (size,) = (size for a, b, size in maps if int(a, 16) <= array.ctypes.data < int(b, 16))
    return size != "0"


def mapped(kind, path):
    if kind == "input":
        np.save(path, X)
        return dataset.read(path).rows
    if kind == "index":
        sf.write_index(filled("learned", "all"), path)
        return sf.read_index(path, mmap=True)._handle.state.table.store.records
    with open(path, "w+b") as file:
        (array := memory.writable_map(file, X.nbytes))[:] = X.view(np.uint8).ravel()
    return array


@pytest.mark.parametrize("kind", ["input", "index", "work"])
def test_pages_are_released_only_over_the_limit_and_keep_their_bytes(kind, tmp_path):
    def wait_for_release():
        deadline = time.monotonic() + 10
        while is_resident(array):
            assert time.monotonic() < deadline

    array = mapped(kind, tmp_path / "x.npy")
    before = array.copy()
    memory.run_with_memory_limit(array.sum, lambda: False)
    assert is_resident(array)
    memory.run_with_memory_limit(wait_for_release, lambda: True)
    assert np.array_equal(array, before)
    memory.release_pages()
    assert is_resident(array)


def test_scattered_rows_of_a_range_come_in_the_order_asked(tmp_path, monkeypatch):
    monkeypatch.setattr(lazy_rows, "_SPAN_VALUES", 100 * X.shape[1])
    rows = np.random.default_rng(0).integers(3000, size=500)
    some = lazy_rows.RowRange(mapped("input", tmp_path / "x.npy"), 700, 3000)
    assert np.array_equal(
        memory.run_with_memory_limit(lambda: some[rows], lambda: True), X[700 + rows]
    )


def test_a_callers_copy_on_write_map_keeps_its_edits(tmp_path):
    np.save(tmp_path / "x.npy", X)
    x = np.load(tmp_path / "x.npy", mmap_mode="c")
    x[:] = 7
    memory.run_with_memory_limit(lambda: lazy_rows.RowRange(x, 0, 10)[:], lambda: True)
    assert (x == 7).all()


def test_a_map_that_a_fork_made_private_keeps_its_edits(tmp_path):
    x = memory.Allocator(tmp_path).empty((memory.LARGE,), np.uint8)
    memory._unshare_maps()  # as a fork does
    x[0] = 7
    memory.run_with_memory_limit(lambda: None, lambda: True)
    assert x[0] == 7


def test_a_child_does_not_inherit_a_held_lock_on_the_tracked_maps(tmp_path):
    """As if, just before the fork, one thread made a map and another began to release pages."""
    code = """
        import os, pathlib, signal, sys
        def map_and_hold():
            maps.append(memory.Allocator(pathlib.Path(sys.argv[1])).empty((memory.LARGE,), "u1"))
            memory._tracking_lock.acquire()
        maps = []
        # These come first, so that one runs after the package's hooks, and the other before them.
        os.register_at_fork(before=map_and_hold, after_in_child=lambda: signal.alarm(20))
        from signfull_faiss._runtime import memory
        if not os.fork():
            os._exit(memory.tracked_bytes() > 0)
        assert os.wait()[1] == 0
    """
    run(code, tmp_path)
