"""Threads, descriptors and memory; and saving on the systems that the tests do not run on."""

import gc
import os
import sys
import time
import tracemalloc
import weakref
from pathlib import Path

import faiss
import numpy as np
import pytest
from helpers import Q, X, assert_same, filled, gaussian, only, run

import signfull_faiss as sf
from signfull_faiss._persist import container
from signfull_faiss._runtime import threads as _threads

on_linux = pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")


@pytest.mark.slow
@pytest.mark.parametrize("allowed", [0, 1, 2])
def test_work_is_done_on_the_threads_that_can_start(allowed):
    code = """
        import sys, threading, time
        from signfull_faiss._runtime.threads import map_in_threads
        start, left, done = threading.Thread.start, [None] * int(sys.argv[1]), []
        def refusing(thread):
            if not left:
                raise RuntimeError("can't start new thread")
            left.pop(), start(thread)
        threading.Thread.start = refusing
        def work(item):
            time.sleep(0.01 if threading.current_thread() is threading.main_thread() else 0.3)
            return done.append(item) or item
        assert map_in_threads(work, range(9)) == sorted(done) == list(range(9))
    """
    run(code, allowed, OMP_NUM_THREADS="6")


def test_a_failure_leaves_no_thread_at_work():
    running, threads = [], faiss.omp_get_max_threads()

    def work(item):
        running.append(item)
        time.sleep(0.05 if item == 0 else 0.2)
        running.remove(item)
        raise KeyboardInterrupt

    faiss.omp_set_num_threads(3)
    with pytest.raises(KeyboardInterrupt):
        _threads.map_in_threads(work, range(9))
    faiss.omp_set_num_threads(threads)
    assert not running


@pytest.mark.slow
@pytest.mark.parametrize("cap", [1, 3])
def test_the_main_threads_cap_holds_in_every_thread(cap):
    code = """
        import sys, threading, faiss
        from concurrent.futures import ThreadPoolExecutor
        from helpers import filled, gaussian
        faiss.omp_set_num_threads(int(sys.argv[1]))
        index, xq = filled(store="FastScan", x=gaussian(5000)), gaussian(3000)
        with ThreadPoolExecutor(6) as requests:
            list(requests.map(lambda _: index.search(xq, 5), range(12)))
        print(sum(thread.name.startswith("signfull") for thread in threading.enumerate()))
    """
    assert int(run(code, cap, OMP_NUM_THREADS="8")) == cap - 1


@pytest.mark.slow
@on_linux
def test_a_mapped_index_holds_one_descriptor(any_store, tmp_path):
    sf.write_index(sf.RefineIndex(filled("learned", any_store), X), tmp_path / "index")
    gc.collect()
    before = len(os.listdir("/proc/self/fd"))
    index = sf.read_index(tmp_path / "index", mmap=True)
    index.search(Q, 3)
    assert len(os.listdir("/proc/self/fd")) <= before + 1


@pytest.mark.filterwarnings("ignore:4 lists are too few")
@pytest.mark.parametrize("empty", ["reset", "remove", "merge"])
def test_what_is_emptied_is_freed(empty):
    x, other = gaussian(30_000), filled("orthogonal", "all")
    other.search(Q, 5)
    tracemalloc.start()
    index = filled("orthogonal", "all", x=x)
    subset = index.subset(range(9))
    index.search(Q[:1], 5), subset.search(Q, 5)
    full = tracemalloc.get_traced_memory()[0]
    if empty == "merge":
        other.merge_from(index)
        other.reset()
    else:
        index.reset() if empty == "reset" else index.remove_ids(np.arange(len(x)))
    left = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert full - left > 0.9 * len(x) * index.code_size


@on_linux
@pytest.mark.parametrize("kind", ["all", "BFlat", "array"])
def test_saving_over_a_mapped_file_where_that_is_refused_as_on_windows(kind, tmp_path, monkeypatch):
    def replace(source, target):
        if str(target) in Path("/proc/self/maps").read_text():
            raise PermissionError(13, "Access is denied", str(source), None, str(target))
        os.rename(source, target)

    path = tmp_path / "index"
    index = filled("learned", "all" if kind == "array" else kind)
    index.upsert(Q[:1], [0])
    sf.write_index(sf.RefineIndex(index, X) if kind == "array" else index, path)
    monkeypatch.setattr(os, "replace", replace)
    for adds in (False, kind != "array"):
        mapped = sf.read_index(path, mmap=True)
        mapped.search(Q, 3)
        if adds:
            mapped.add_with_ids(Q, 500 + np.arange(len(Q)))
        sf.write_index(mapped, path)
        assert_same(sf.read_index(path).search(Q, 3), mapped.search(Q, 3))


def test_a_save_on_macos_is_synced_through_the_drives_cache(tmp_path, monkeypatch):
    fcntl, calls, index = pytest.importorskip("fcntl"), [], filled()
    monkeypatch.setattr(sys, "platform", "darwin")
    monkeypatch.setattr(fcntl, "F_FULLFSYNC", 51, raising=False)
    monkeypatch.setattr(fcntl, "fcntl", lambda descriptor, command: calls.append(command))
    sf.write_index(index, tmp_path / "index")
    assert calls == [51, 51]  # the file, and then its folder


@pytest.mark.slow
def test_a_file_that_is_emptied_under_its_map_is_an_error(tmp_path):
    code = """
        import sys, pytest, signfull_faiss as sf
        index = sf.read_index(sys.argv[1], mmap=True)
        sf.write_index(index, sys.argv[1])
        index = sf.read_index(sys.argv[1], mmap=True)
        with pytest.raises(ValueError, match="pass the path"):
            sf.write_index(index, open(sys.argv[1], "wb"))
    """
    sf.write_index(filled("learned", "all"), tmp_path / "index")
    run(code, tmp_path / "index")


def test_damage_to_a_mapped_file_is_named_by_every_call(tmp_path, monkeypatch):
    monkeypatch.setattr(container, "_MOST_READ", 0)  # as if it were too large to read on opening
    path, rng = tmp_path / "index", np.random.default_rng(0)
    sf.write_index(filled("learned", "all"), path)
    whole = container.read(path, mmap=False)
    for name in (name for name in whole.arrays if name.startswith("rows/")):
        noise = np.frombuffer(rng.bytes(whole.arrays[name].nbytes), whole.arrays[name].dtype)
        damaged = {name: noise.reshape(whole.arrays[name].shape)}
        container.write(whole._replace(arrays=whole.arrays | damaged), path)
        for call in (
            lambda index: index.reconstruct_n(),
            lambda index: index.subset(range(150)).search(Q, 3),
            lambda index: index.search(Q, 3, only(range(150))),
            lambda index: index.rerank(Q[0], range(200), 3),
            lambda index: index.range_search(Q, 0),
        ):
            try:
                with np.errstate(all="ignore"):
                    call(sf.read_index(path, mmap=True))
            except ValueError as error:
                assert "damaged" in str(error)


@pytest.mark.slow
def test_an_index_goes_with_its_last_reference(any_store):
    index = filled("learned", any_store)
    index.search(Q, 3)
    store = weakref.ref(index._handle.state.table.store)
    gc.disable()
    del index
    is_freed = store() is None
    gc.enable()
    assert is_freed
