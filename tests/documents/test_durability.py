"""A write that returned is kept, whatever else happens to the store's files."""

import itertools
import os
import shutil
import sqlite3
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest
from documents.history import OtherProcess, after, apply, assert_holds, contents, opened, vector
from helpers import run
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant, rule, run_state_machine_as_test

import signfull_faiss as sf
from signfull_faiss._documents import database, maintenance, tables
from signfull_faiss._documents.collection import Collection
from signfull_faiss._persist import container

IDS = st.lists(st.sampled_from("abcdefghijkl"), min_size=1, max_size=5)
needs_fork = pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")


@pytest.fixture(scope="module")
def other():
    with closing(OtherProcess()) as process:
        yield process


@pytest.mark.slow
def test_any_history_matches_a_dictionary(other, threshold, tmp_path):
    numbers = itertools.count()

    class Machine(RuleBasedStateMachine):
        def __init__(self):
            super().__init__()
            self.path, self.model = tmp_path / str(next(numbers)), {}
            self.store = opened(self.path)

        @rule(ids=IDS, deletes=st.booleans(), elsewhere=st.booleans())
        def change(self, ids, deletes, elsewhere):
            change = {id: None if deletes else next(numbers) for id in ids}
            self.model = after(self.model, change)
            if elsewhere:
                assert other.apply(self.path, change) == self.model
            else:
                apply(self.store, change)

        @rule(closes=st.booleans())
        def reopen(self, closes):
            if closes:
                self.store.close()
            self.store = opened(self.path)

        @rule(by_files=st.booleans(), moves=st.booleans())
        def copy(self, by_files, moves):
            path = tmp_path / str(next(numbers))
            shutil.copytree(self.path, path) if by_files else self.store.copy_to(path)
            assert_holds(copy := opened(path), self.model)
            if moves:
                self.path, self.store = path, copy

        @rule(ids=IDS)
        def be_saved_over(self, ids):
            self.model = {id: next(numbers) for id in ids}
            apply(source := opened(None), self.model)
            source.copy_to(self.path)

        @invariant()
        def agrees(self):
            assert_holds(self.store, self.model)

    run_state_machine_as_test(Machine, settings=settings(max_examples=10, stateful_step_count=15))


@pytest.mark.slow
@needs_fork
@pytest.mark.parametrize("child_store", ["opened(path)", "store"])
def test_a_forked_child_writes_after_its_parent_has_closed(child_store, tmp_path):
    code = f"""
        import os, sys
        from documents.history import apply, opened
        path, (ready, closed) = sys.argv[1], (os.pipe(), os.pipe())
        apply(store := opened(path), dict(a=1))
        if not os.fork():
            own = {child_store}
            os.write(ready[1], b"."), os.read(closed[0], 1)
            apply(own, dict(b=2))
            os._exit(0)
        os.read(ready[0], 1), store.close(), os.write(closed[1], b".")
        assert os.wait()[1] == 0
    """
    run(code, tmp_path)
    assert_holds(opened(tmp_path), {"a": 1, "b": 2})


@pytest.mark.slow
@needs_fork
def test_a_fork_waits_for_another_threads_write(tmp_path):
    code = """
        import os, signal, sys, threading, time
        from documents.history import apply, opened
        store, inside = opened(sys.argv[1]), threading.Event()
        apply(store, dict(a=1))
        slow = lambda metadata: inside.set() or time.sleep(0.3) or True
        threading.Thread(target=store.delete, args=[slow]).start()
        inside.wait()
        if not os.fork():
            signal.alarm(10)
            apply(opened(sys.argv[1]), dict(b=2))
            os._exit(0)
        assert os.wait()[1] == 0
    """
    run(code, tmp_path)
    assert_holds(opened(tmp_path), {"b": 2})


@pytest.mark.slow
def test_a_copy_of_the_folder_costs_no_later_write(tmp_path):
    code = """
        import os, shutil, sys
        from documents.history import OtherProcess, apply, opened
        apply(store := opened(sys.argv[1]), dict(a=1))
        shutil.copytree(*sys.argv[1:])
        (other := OtherProcess()).apply(sys.argv[1], {}), other.close()
        apply(store, dict(b=2))
        os._exit(0)
    """
    run(code, tmp_path / "store", tmp_path / "copy")
    assert_holds(opened(tmp_path / "store"), {"a": 1, "b": 2})
    assert_holds(opened(tmp_path / "copy"), {"a": 1})


@pytest.mark.slow
def test_a_copy_in_mid_write_lets_no_second_writer_in(other, tmp_path):
    apply(store := opened(tmp_path / "store"), {"a": 1})
    other.apply(tmp_path / "store", {})
    second = threading.Thread(target=other.apply, args=[tmp_path / "store", {"b": 2}])

    def copying(metadata):
        shutil.copytree(tmp_path / "store", tmp_path / "copy")
        second.start()
        second.join(0.5)
        assert second.is_alive()
        return True

    store.delete(copying)
    second.join()
    assert_holds(store, {"b": 2})


def test_reads_go_on_during_a_write(tmp_path):
    apply(store := opened(tmp_path), {"a": 1})

    def write(connection):
        tables.insert(
            connection,
            [tables.StoredDocument(str(n), "0" * 4000, {}) for n in range(2000)],
            store.metric,
        )
        assert contents(store) == contents(opened(tmp_path)) == {"a": 1}

    store._database.write(write)
    assert store.count() == 2001


@pytest.mark.parametrize("fate", ["deleted", "moved", "replaced"])
def test_a_store_whose_folder_has_gone_says_so(fate, tmp_path):
    apply(store := opened(path := tmp_path / "store"), {"a": 1})
    path.rename(tmp_path / "moved") if fate == "moved" else shutil.rmtree(path)
    if fate == "replaced":
        apply(opened(path), {"z": 9})
    for call in (lambda: apply(store, {"b": 2}), store.count, lambda: store.copy_to(path)):
        with pytest.raises(OSError, match="deleted, moved or replaced"):
            call()
    assert contents(opened(path)) == ({"z": 9} if fate == "replaced" else {})


def test_a_folder_that_goes_in_mid_write_fails_that_write(tmp_path):
    apply(store := opened(tmp_path / "store"), {"a": 1})
    with pytest.raises(OSError):
        store.delete(lambda metadata: shutil.rmtree(tmp_path / "store") or True)


def test_files_that_are_copied_over_an_idle_store_take_effect(threshold, tmp_path):
    apply(store := opened(tmp_path / "store"), {"a": 1})
    assert_holds(store, {"a": 1})
    apply(source := opened(tmp_path / "source"), {"b": 2})
    source.close()
    shutil.copytree(tmp_path / "source", tmp_path / "store", dirs_exist_ok=True)
    assert_holds(store, {"b": 2})
    apply(store, {"c": 3})
    assert_holds(opened(tmp_path / "store"), {"b": 2, "c": 3})


def test_a_failure_after_the_commit_says_that_the_write_is_kept(monkeypatch):
    def failing(*arguments, **options):
        raise fault

    monkeypatch.setattr(maintenance, "EXACT_ROWS", 0)
    monkeypatch.setattr(maintenance.IndexCache, "catch_up", failing)
    store, fault = opened(None), KeyboardInterrupt
    with pytest.raises(KeyboardInterrupt) as caught:
        apply(store, {"a": 1})
    assert "was committed" in caught.value.__notes__[0]
    fault = MemoryError
    with pytest.warns(UserWarning, match="could not bring its index up to date"):
        apply(store, {"b": 2})
        assert_holds(store, {"a": 1, "b": 2})


def test_saving_over_a_store_that_is_held_gives_up(tmp_path, monkeypatch):
    monkeypatch.setattr(database, "_PATIENCE", 0.05)
    opened(tmp_path).close()
    with closing(sqlite3.connect(tmp_path / database.FILE)) as holder:
        holder.execute("BEGIN IMMEDIATE")
        with pytest.raises(TimeoutError, match="another writer"):
            opened(None).copy_to(tmp_path)


def test_a_store_with_a_write_ahead_log_is_opened_by_several_at_once(tmp_path):
    apply(store := opened(tmp_path), {"a": 1})
    store.close()
    for _ in range(20):
        with closing(sqlite3.connect(tmp_path / database.FILE)) as earlier:
            assert earlier.execute("PRAGMA journal_mode").fetchone() != ("wal",)
            earlier.execute("PRAGMA journal_mode = WAL")
        with ThreadPoolExecutor(4) as pool:
            for store in list(pool.map(opened, [tmp_path] * 4)):
                assert contents(store) == {"a": 1}
                store.close()


def test_a_store_that_an_earlier_release_has_open_is_left_alone(tmp_path, monkeypatch):
    monkeypatch.setattr(database, "_PATIENCE", 0.05)
    apply(store := opened(tmp_path), {"a": 1})
    store.close()
    with closing(sqlite3.connect(tmp_path / database.FILE)) as holder:
        holder.execute("PRAGMA journal_mode = WAL")
        holder.execute("SELECT * FROM settings").fetchall()
        with pytest.raises(TimeoutError, match="earlier release"):
            opened(tmp_path)
    assert_holds(opened(tmp_path), {"a": 1})


def test_commits_are_synced_through_the_drives_cache(tmp_path):
    def pragma(connection, name):
        return connection.execute(f"PRAGMA {name}").fetchone()[0]

    write = opened(tmp_path)._database.write
    assert (write(pragma, "synchronous"), write(pragma, "fullfsync")) == (2, 1)


def test_a_store_that_is_saved_over_takes_the_new_metric(tmp_path):
    apply(store := opened(tmp_path), {"a": 1})
    apply(source := Collection(None, "l2", 0.95), {"b": 2})
    source.copy_to(tmp_path)
    assert store.search(vector(2), 1)[0].value == 0


@pytest.mark.parametrize("is_open", [False, True])
def test_an_index_file_with_damaged_records_is_built_again(is_open, tmp_path, monkeypatch):
    monkeypatch.setattr(maintenance, "EXACT_ROWS", 0)
    monkeypatch.setattr(container, "_MOST_READ", 0)  # as if it were too large to read on opening
    monkeypatch.setattr("signfull_faiss._core.settings.TRAINING_ROWS", 1)
    monkeypatch.setattr("signfull_faiss._tuning.building._SMALLEST_CODE", 0)
    apply(store := opened(tmp_path), {str(n): n for n in range(2000)})
    store.compact()
    path = tmp_path / "index.signfull"
    records = container.read(path, mmap=False).arrays["rows/records"][500:1500].tobytes()
    with open(path, "r+b") as file:
        file.seek(path.read_bytes().index(records)), file.write(bytes(len(records)))
    store.compact() if is_open else (store := opened(tmp_path))
    assert all(store.search(vector(n), 1)[0].stored.id == str(n) for n in range(0, 2000, 50))
    store.compact()
    assert sf.read_index(path).ntotal == 2000


def test_a_search_that_meets_damage_builds_the_index_again(tmp_path, monkeypatch):
    monkeypatch.setattr(maintenance, "EXACT_ROWS", 0)
    monkeypatch.setattr(container, "_MOST_READ", 0)
    monkeypatch.setattr("signfull_faiss._core.settings.TRAINING_ROWS", 1)
    monkeypatch.setattr("signfull_faiss._tuning.building._SMALLEST_CODE", 0)
    monkeypatch.setattr("signfull_faiss._tuning.codes._FEWEST_FOR_LISTS", 300)
    apply(store := opened(tmp_path), model := {str(n): n for n in range(1000)})
    store.compact()
    path = tmp_path / "index.signfull"
    numbers = container.read(path, mmap=False).arrays["rows/numbers"].tobytes()
    with open(path, "r+b") as file:
        file.seek(path.read_bytes().index(numbers)), file.write(b"\x7f" * len(numbers))
    assert_holds(store, model)


def test_a_reader_follows_a_store_whose_database_was_restored(threshold, tmp_path):
    file, older = tmp_path / "store" / database.FILE, tmp_path / "older"
    first = {str(n): n for n in range(10, 60)}
    apply(writer := opened(file.parent), first)
    shutil.copy(file, older)
    apply(writer, {"b": 2}), apply(writer, {"c": 3})
    assert_holds(reader := opened(file.parent), first | {"b": 2, "c": 3})
    shutil.copy(older, file)
    apply(writer, {"d": 4}), apply(writer, {"e": 5})
    for store in (reader, writer, opened(file.parent)):
        assert_holds(store, first | {"d": 4, "e": 5})


def test_the_users_own_indexes_in_a_stores_folder_are_left_alone(threshold, tmp_path):
    names = "index-2024.signfull", "index_images.signfull", "old-index-1.signfull.bak"
    earlier = tmp_path / "index-0123456789abcdef.signfull"
    for path in (earlier, *(tmp_path / name for name in names)):
        path.write_bytes(b"an index")
    apply(store := opened(tmp_path), {str(n): n for n in range(50)})
    store.compact()
    assert all((tmp_path / name).exists() for name in names) and not earlier.exists()


def test_ctrl_c_during_a_commit_says_that_the_change_was_made(tmp_path):
    def interrupt(frame, event, function):
        is_done = event == "c_return" and function.__name__ == "execute"
        was_writing.append(is_done and function.__self__.in_transaction)
        if is_done and any(was_writing) and not was_writing[-1]:
            raise KeyboardInterrupt

    store, was_writing = opened(tmp_path), []
    with pytest.raises(KeyboardInterrupt) as caught:
        sys.setprofile(interrupt)
        apply(store, {"a": 1})
    assert "was committed" in caught.value.__notes__[0]
    assert_holds(store, {"a": 1})


def test_sqlite_gets_only_the_path_by_position_as_python_3_15_demands(tmp_path, monkeypatch):
    real = sqlite3.connect
    monkeypatch.setattr(sqlite3, "connect", lambda database, **options: real(database, **options))
    apply(opened(tmp_path), {"a": 1})
    assert_holds(Collection(tmp_path, None, 0.95, read_only=True), {"a": 1})


@pytest.mark.slow
@needs_fork
def test_idle_stores_let_go_of_their_files(tmp_path):
    code = """
        import pathlib, resource, sys
        from documents.history import apply, assert_holds, opened
        resource.setrlimit(resource.RLIMIT_NOFILE, (256, 256))
        stores = [opened(pathlib.Path(sys.argv[1], str(n))) for n in range(80)]
        for n, store in enumerate(stores):
            apply(store, dict(a=n))
        for n, store in enumerate(stores):
            assert_holds(store, dict(a=n))
    """
    run(code, tmp_path)
