"""Backups, compacting, read-only stores, and the step from schema 1."""

import os
import shutil
import signal
import sqlite3
import subprocess
import tempfile
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
from documents.test_collection import XB, XQ, found, opened, small_threshold, some  # noqa: F401
from helpers import ROOT, X, gaussian, python, run, truth

from signfull_faiss._documents import conditions, tables
from signfull_faiss._documents.collection import Collection
from signfull_faiss._tuning import building

pytestmark = pytest.mark.usefixtures("small_threshold")
OLD = ["sqlite-v1", "sqlite-v1-520bfc6"]


def size(folder):
    return sum(path.stat().st_size for path in folder.iterdir())


def test_a_backup_during_writes_holds_every_write_that_had_returned(tmp_path, monkeypatch):
    store, written, stop = opened(tmp_path / "store"), [1000], threading.Event()
    store.write(some(range(1000)))

    def write():
        while not stop.is_set() and written[-1] < 3000:
            store.write(some(range(written[-1], written[-1] + 10)))
            written.append(written[-1] + 10)

    monkeypatch.setattr(building, "build", None)  # a backup has the index too
    with ThreadPoolExecutor(1) as pool:
        writing = pool.submit(write)
        for _ in range(5):
            before = written[-1]
            store.backup(tmp_path / "backup")
            backup = opened(tmp_path / "backup")
            assert backup.count() >= before and backup.count() % 10 == 0
            assert found(backup, XB[before - 1], 1) == [before - 1]
            assert backup.search_keywords(str(before - 1), 1)[0].stored.id == str(before - 1)
        stop.set()
        writing.result()
    assert len(written) > 1
    with pytest.raises(ValueError, match="own folder"):
        store.backup(tmp_path / "store")


def test_compact_gives_space_back_and_an_empty_store_takes_any_width(tmp_path):
    store, other = opened(tmp_path), opened(tmp_path)
    store.write(some(range(3000)))
    full = size(tmp_path)
    store.delete(conditions.ordered(conditions.Field("n"), ">=", 1000)), store.compact()
    assert size(tmp_path) < 0.5 * full and found(other, XB[999], 1) == [999]
    store.delete(conditions.EVERY), store.compact()
    assert size(tmp_path) < 0.12 * full and store.search(np.ones(5), 3) == []
    store.write(some(range(5), gaussian(5, 7)))
    assert found(other, gaussian(5, 7)[3], 1) == [3]


def test_a_store_that_shrinks_or_is_filled_anew_is_exact():
    store, new = opened(), 3 + gaussian(400)
    store.write(some(range(1200)))
    store.delete(conditions.ordered(conditions.Field("n"), ">=", 400))
    assert [found(store, q) for q in XQ] == truth(XB[:400], XQ).tolist()
    assert store._maintenance.cache.is_exact
    store.delete(conditions.EVERY), store.write(some(range(400), new))
    assert [found(store, q) for q in XQ] == truth(new, XQ).tolist()


def test_read_only_changes_no_file_and_sees_later_writes(tmp_path):
    with pytest.raises(FileNotFoundError, match="no store"):
        Collection(tmp_path / "none", None, 0.95, read_only=True)
    (writer := opened(tmp_path)).write(some(range(700)))
    before, store = (
        {p: p.read_bytes() for p in tmp_path.iterdir()},
        Collection(tmp_path, None, 0.99, read_only=True),
    )
    assert found(store, XB[7], 1) == [7] and store.search_keywords("7", 1)[0].stored.id == "7"
    for change in (lambda: store.write(some([0])), lambda: store.delete(["0"]), store.compact):
        with pytest.raises(PermissionError, match="read_only"):
            change()
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before
    writer.write(some([700]))
    assert found(store, XB[700], 1) == [700]


@pytest.mark.slow
def test_a_store_in_a_read_only_folder_is_searched():
    """Root may write anywhere, so the reader gives that up once its code is loaded."""
    code = """
        import os, sys
        from documents.test_collection import X, found, opened, some
        (warm := opened()).write(some([0])), found(warm, X[0])
        os.getuid() or os.setuid(65534)
        for path in sys.argv[1:]:
            print(found(opened(path), X[7], 1))
    """
    with tempfile.TemporaryDirectory() as root:
        opened(Path(root, "new")).write(some(range(40), X))
        folders = [shutil.copytree(ROOT / "tests/fixtures/stores" / OLD[0], Path(root, "old"))]
        for path in [*Path(root).rglob("*"), root]:
            os.chmod(path, 0o555)
        assert run(code, Path(root, "new"), *folders).split() == ["[7]"] * 2


@pytest.mark.slow
@pytest.mark.parametrize("name", OLD)
def test_a_kill_in_the_step_from_schema_1_spoils_nothing(name, tmp_path):
    folder = shutil.copytree(ROOT / "tests/fixtures/stores" / name, tmp_path / "store")
    code = """
        import os, sys
        from documents.test_collection import opened
        from signfull_faiss._documents import keywords
        def insert(connection, texts, real=keywords.insert):
            connection.execute("PRAGMA cache_spill = 1")  # so that the file is half changed
            real(connection, texts)
            os.kill(os.getpid(), 9)
        keywords.insert = insert
        opened(sys.argv[1])
    """
    assert subprocess.run(**python(code, folder)).returncode == -signal.SIGKILL
    with closing(sqlite3.connect(folder / "documents.sqlite")) as connection:
        assert tables.schema_version(connection) == 1
    with pytest.raises(ValueError, match="no keyword index"):
        Collection(folder, None, 0.95, read_only=True).search_keywords("text", 99)
    store = opened(folder)
    assert store.count() == 41 and len(store.search_keywords("text", 99)) == 40
    store.delete(["7"])
    assert not store.search_keywords("7", 1) and found(store, X[8], 1) == [8]


def test_a_delete_overwrites_the_text_whatever_sqlite_does_by_default(tmp_path, monkeypatch):
    def connect(*arguments, real=sqlite3.connect, **options):
        (connection := real(*arguments, **options)).execute("PRAGMA secure_delete = OFF")
        return connection

    monkeypatch.setattr(sqlite3, "connect", connect)
    store, file = opened(tmp_path), tmp_path / "documents.sqlite"
    store.write([some([0])[0]._replace(text="Top, Secret! " * 5000), *some([1])])
    assert b"Top, Secret!" in file.read_bytes()
    store.delete(["0"])
    assert b"Top, Secret!" not in file.read_bytes()
