"""Keeps a store's cache up to date, rebuilt as the data grows, and saved beside the database."""

import copy
import secrets
import sqlite3
import tempfile
import threading
import warnings
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from sqlite3 import Connection
from typing import Any

import numpy as np

from signfull_faiss import SignFullIndex, build_index, read_index, write_index
from signfull_faiss._documents import tables
from signfull_faiss._documents.cache import Build, Cache
from signfull_faiss._documents.database import FILE, Database
from signfull_faiss._documents.exact import Exact
from signfull_faiss._inputs.metrics import BY_NAME
from signfull_faiss._tuning.building import OutOfReach

EXACT_ROWS = 10_000  # up to so many vectors, a store searches exactly
_GROWTH = 2  # new rows, for each that an index was built on, before it is built again
_MOST_UNSAVED = 1 / 32  # of the rows: what opening may have to encode


class Upkeep:
    """The database's settings say which file is the index, and which build it came from."""

    def __init__(self, database: Database, folder: Path | None, recall: float) -> None:
        self._database, self._folder, self._recall = database, folder, recall
        self.cache: Cache | None = None
        self._seen: str | None = None  # the last build that was looked for
        self._history: tuple[str | None, int] = None, 0  # and its changes, when last seen
        self._busy = threading.Lock()

    def current(self, connection: Connection, state: dict[str, Any]) -> Cache:
        """Inside a read transaction: the cache, with just that transaction's rows."""
        self._adopt(state)
        self.cache = self.cache or Cache(Exact(state["d"], BY_NAME[state["metric"]]))
        try:
            self.cache.catch_up(connection, state)
        except BaseException:  # Ctrl-C may have left it half way
            self.drop()
            raise
        return self.cache

    def drop(self) -> None:
        self.cache = self._seen = None

    def after_write(self, dropped: np.ndarray) -> None:
        with _only_warning():
            with self._database.reading():
                if self.cache:
                    self.cache.forget(dropped)
            self.maintain()

    def maintain(self) -> None:
        if self._busy.acquire(blocking=False):
            try:
                with _only_warning():
                    self._build_or_save()
            finally:
                self._busy.release()

    def copy_to(self, folder: Path) -> None:
        """The database, and the index too, so that the copy opens without building."""
        with closing(Database(folder / FILE)) as other, closing(sqlite3.connect("")) as staged:
            with self._database.reading() as connection:
                state = tables.settings(connection)
                self._adopt(state)
                cache = self.cache
                if cache and cache.build:
                    cache = self.current(connection, state)
                    cache = Cache(copy.deepcopy(cache.index), cache.last, cache.build)
                connection.backup(staged)
            with staged:  # whoever has the folder open must see new rows and new history at once
                tables.begin_history(staged)
                staged.execute("DELETE FROM settings WHERE name = 'build'")
            other.overwrite_with(staged)
            if cache and cache.build:
                copied = Upkeep(other, folder, self._recall)
                copied._adopt(tables.settings(staged))
                copied._save(cache, folder)

    def _adopt(self, state: dict[str, Any]) -> None:
        """An index that was built since we last looked, unless its file is missing or damaged."""
        history, changes = self._history
        if state.get("history") != history or state["changes"] < changes:  # or it was restored
            self.drop()
        self._history = state.get("history"), state["changes"]
        if self._folder is None or state.get("build") in (None, self._seen):
            return
        self._seen = state["build"]
        try:
            index = read_index(self._folder / Path(state["file"]).name)
        except (OSError, ValueError):
            return
        if isinstance(index, SignFullIndex) and index.d == state["d"]:
            self.cache = Cache(
                index, state["file_to"], Build(*(state[name] for name in Build._fields))
            )

    def _build_or_save(self) -> None:
        with self._database.reading() as connection:
            state = tables.settings(connection)
            self._adopt(state)
            cache = self.current(connection, state) if self.cache and self.cache.build else None
        if state["vectors"] > EXACT_ROWS and (cache is None or self._is_outgrown(cache)):
            cache = self._built(state) or cache
            with self._database.reading() as connection:
                if tables.settings(connection).get("history") != state.get("history"):
                    return
                self.cache = cache
        if cache and self._folder and cache.unsaved > _MOST_UNSAVED * cache.index.ntotal:
            self._save(cache, self._folder)

    def _is_outgrown(self, cache: Cache) -> bool:
        build = cache.build
        assert build
        return (
            build.recall < self._recall or cache.last - build.built_to >= _GROWTH * build.built_on
        )

    def _built(self, state: dict[str, Any]) -> Cache | None:
        """From a copy of the vectors on disk, read a little at a time so that searches go on."""
        d, last, found = state["d"], 0, []
        with tempfile.TemporaryFile(dir=self._folder) as file:
            while True:
                with self._database.reading() as connection:
                    rows, vectors = tables.vectors_after(connection, last, d)
                if not len(rows):
                    break
                file.write(vectors.astype(np.float32).tobytes())
                found.append(rows)
                last = int(rows[-1])
            if not found:
                return None
            file.flush()
            x = np.memmap(file, np.float32, "r").reshape(-1, d)
            try:
                index = build_index(
                    x, self._recall, metric=state["metric"], ids=np.concatenate(found)
                )
            except OutOfReach as error:  # the original vectors, which score last, make up for it
                assert error.index
                index = error.index
        cache = Cache(index, last, Build(secrets.token_hex(8), self._recall, len(x), last))
        cache.unsaved = len(x)
        return cache

    def _save(self, cache: Cache, folder: Path) -> None:
        """Under a new name that the database then records, so that no other file passes for it."""
        name = f"index-{secrets.token_hex(8)}.signfull"
        assert cache.build and isinstance(cache.index, SignFullIndex)
        with self._database.writing() as writer:  # so that no row comes while the file is written
            if tables.settings(writer).get("history") != self._history[0]:
                return
            with self._database.reading() as reader:
                cache.catch_up(reader, tables.settings(reader))
            write_index(cache.index, folder / name)
            tables.configure(writer, file=name, file_to=cache.last, **cache.build._asdict())
            stale = [path for path in folder.glob("*index-*.signfull*") if path.name != name]
        self._seen, cache.unsaved = cache.build.build, 0
        for path in stale:
            path.unlink(missing_ok=True)


@contextmanager
def _only_warning() -> Iterator[None]:
    """The documents are safe by now, and an error would say that they were not."""
    try:
        yield
    except Exception as error:
        warnings.warn(f"the store could not bring its index up to date: {error}", stacklevel=2)
