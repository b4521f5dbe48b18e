"""Random histories against a plain model; faults, threads, forks, kills and compilations."""

import contextlib
import io
import logging
import subprocess
import time
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import paper
import pytest
from helpers import SOAK, Q, X, assert_same, empty, filled, gaussian, python
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant, rule, run_state_machine_as_test

import signfull_faiss as sf
from signfull_faiss._core.state import State


@pytest.mark.slow
@pytest.mark.parametrize("metric", ["cosine", "l2"])
def test_any_history_matches_a_numpy_model(store, metric):
    codec = empty("centred", store, metric)._handle.state.codec
    expected = paper.index_scores(
        np.float64(codec.encoder.projections[0]), X, Q[:2], metric, codec.mean
    )
    some_rows = st.lists(st.integers(0, 199), max_size=40)

    class History(RuleBasedStateMachine):
        def __init__(self):
            super().__init__()
            self.index, self.rows, self.named = empty("centred", store, metric), {}, False

        def fill(self, index, rows, named):
            first = max(self.rows, default=-1) + 1
            self.named = named or (self.named and bool(self.rows)) if rows else self.named
            ids = first + np.arange(len(rows)) * (2**33 if self.named else 1)
            index.add_with_ids(X[rows], ids) if self.named else index.add(X[rows])
            self.rows |= dict(zip(ids.tolist(), rows, strict=True))

        @rule(rows=some_rows, named=st.booleans())
        def add(self, rows, named):
            self.fill(self.index, rows, named)

        @rule(rows=some_rows, named=st.booleans())
        def merge(self, rows, named):
            other = empty("centred", store, metric)
            self.fill(other, rows, named)
            self.index.merge_from(other)

        @rule(step=st.integers(1, 5))
        def remove(self, step):
            gone = list(self.rows)[::step]
            assert self.index.remove_ids([*gone, 2**62]) == len(gone)
            kept = {id: row for id, row in self.rows.items() if id not in gone}
            self.rows = kept if self.named else dict(enumerate(kept.values()))

        @rule()
        def reset(self):
            self.index.reset()
            self.rows = {}

        @rule()
        def save_and_load(self):
            sf.write_index(self.index, file := io.BytesIO())
            self.index = sf.read_index(io.BytesIO(file.getvalue()))

        @invariant()
        def every_id_has_its_score(self):
            assert self.index.ntotal == len(self.rows)
            D, I = self.index.search(Q[:2], len(self.rows) + 1)
            for scores, ids, truth in zip(D, I, expected, strict=True):
                assert sorted(ids) == [-1, *sorted(self.rows)]
                rows = [self.rows[id] for id in ids[:-1]]
                np.testing.assert_allclose(scores[:-1], truth[rows], rtol=1e-3, atol=1e-3)

    run_state_machine_as_test(History, settings=settings(max_examples=10, stateful_step_count=12))


@pytest.mark.slow
@pytest.mark.parametrize("fault", [KeyboardInterrupt, MemoryError])
@pytest.mark.parametrize("change", ["add", "remove"])
@pytest.mark.parametrize("encoder", ["orthogonal", "learned"])
def test_a_change_that_fails_part_way_is_undone(encoder, any_store, fault, change, monkeypatch):
    index = filled(encoder, any_store)
    before, real = index.search(Q, 10, candidates=200), State.apply_batch

    def fail():
        monkeypatch.undo()
        raise fault

    def failing_after_its_writes(state, edits, *arguments, **options):
        state = real(state, edits, *arguments, **options)
        edits.defer(fail)
        return state

    monkeypatch.setattr(State, "apply_batch", failing_after_its_writes)
    with pytest.raises(fault):
        index.add_with_ids(Q, np.arange(16) + 900) if change == "add" else index.remove_ids([3])
    assert index.ntotal == 200
    assert_same(index.search(Q, 10, candidates=200), before)
    index.add(Q)
    assert index.search(Q[3], 1)[1] == 203


@pytest.mark.slow
def test_threads_search_add_and_remove(store):
    index, extra = empty("centred", store), gaussian(64, seed=5)
    index.add_with_ids(X, np.arange(200))
    deadline = time.monotonic() + (60 if SOAK else 1)

    def search():
        D, I = index.search(np.concatenate([X[:16], extra]), 1, candidates=100)
        assert (I[:16, 0] == np.arange(16)).all()
        present = D[16:, 0] > 0.9
        assert (I[16:, 0][present] == 1000 + np.flatnonzero(present)).all()

    def change(part):
        index.add_with_ids(extra[part], 1000 + part)
        assert (index.search(extra[part], 1)[1][:, 0] == 1000 + part).all()
        assert index.remove_ids(1000 + part) == 32

    def repeat(work, *arguments):
        work(*arguments)
        while time.monotonic() < deadline:
            work(*arguments)

    with ThreadPoolExecutor(4) as pool:
        jobs = [(search,), (search,), (change, np.arange(32)), (change, np.arange(32, 64))]
        for future in [pool.submit(repeat, *job) for job in jobs]:
            future.result()
    assert index.ntotal == 200


def test_searches_overlap_and_a_change_waits_for_them():
    index = filled()

    def during_a_search():
        assert pool.submit(index.search, X[0], 1).result(timeout=60)[1] == 0
        removal = pool.submit(index.remove_ids, [0])
        with pytest.raises(TimeoutError):
            removal.result(timeout=0.2)
        assert index.search(X[0], 1)[1] == 0  # as a selector's callback might
        return removal

    with ThreadPoolExecutor(1) as pool:
        assert index._handle.lock.shared(during_a_search).result(timeout=60) == 1


@pytest.mark.slow
def test_a_killed_save_leaves_the_old_index_or_the_new(tmp_path):
    for count in (30_000, 40_000):
        sf.write_index(filled(x=gaussian(count)), tmp_path / str(count))
    sf.write_index(sf.read_index(tmp_path / "30000"), tmp_path / "index")
    code = """
        import itertools, pathlib, sys, signfull_faiss as sf
        folder = pathlib.Path(sys.argv[1])
        indexes = [sf.read_index(folder / name) for name in ("40000", "30000")]
        print(flush=True)
        for index in itertools.cycle(indexes):
            sf.write_index(index, folder / "index")
    """
    for delay in np.random.default_rng(0).uniform(0, 0.05, 50 if SOAK else 3):
        with subprocess.Popen(**python(code, tmp_path), stdout=subprocess.PIPE) as saver:
            assert saver.stdout.readline()
            time.sleep(delay)
            saver.kill()
        count = sf.read_index(tmp_path / "index").ntotal
        assert (tmp_path / "index").read_bytes() == (tmp_path / str(count)).read_bytes()


@contextlib.contextmanager
def compilations(caplog):
    caplog.clear()
    with jax.log_compiles(), caplog.at_level(logging.WARNING):
        yield lambda: sum(message.startswith("Compiling") for message in caplog.messages)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("encoder", "store", "d"),
    [("orthogonal", "BFlat", 17), ("learned", "BFlat", 18), ("centred", "BHNSW16", 19)],
)
def test_few_compilations(encoder, store, d, caplog):
    x = gaussian(500, d)  # a width that no other test has compiled for
    index = sf.SignFullIndex(
        d, 8 * d, store=store, **{"center": True} if encoder == "centred" else {"encoder": encoder}
    )
    index.train(x)
    index.add(x[:300])
    with compilations(caplog) as count:
        for size in range(1, 65):
            index.search(x[:size], 5)
        assert 0 < count() <= 6
    index.add(x[300])
    with compilations(caplog) as count:
        for row in x[301:351]:
            index.add(row)
            index.search(row, 5)
        assert count() == 0


def test_add_streams_a_memory_map(tmp_path):
    x = np.lib.format.open_memmap(tmp_path / "x.npy", "w+", np.float64, (400_000, 32))
    x[:] = gaussian(400_000)
    index = filled()
    tracemalloc.start()
    index.add(x)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < x.nbytes / 3
    assert index.search(x[-1], 1)[1] == 400_199
