"""Keeps a store's cache up to date, and saved beside the database."""

import sqlite3
import threading
import warnings
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from sqlite3 import Connection
from typing import Any

from signfull_faiss import SignFullIndex
from signfull_faiss._documents import index_file, schema, tables
from signfull_faiss._documents.cache import Cache
from signfull_faiss._documents.database import FILE, Database, no_fork

EXACT_ROWS = 10_000  # up to so many vectors, a store searches exactly
_MOST_UNSAVED = 1 / 32, 8192  # a share of the rows, and a count: what opening may have to encode


class Upkeep:
    def __init__(self, database: Database, folder: Path | None, recall: float) -> None:
        self._database, self._folder, self._recall = database, folder, recall
        self.cache: Cache | None = None
        self._tokens: tuple[Any, ...] = ()  # of the commits that need no further look
        self._busy = threading.RLock()

    @contextmanager
    def reading(self) -> Iterator[tuple[Connection, dict[str, Any], Cache | None]]:
        """A read transaction, and a cache if there are vectors. It lags only if it is busy."""
        for has_tried in (False, True):
            with self._database.reading() as connection:
                state = tables.settings(connection)
                cache = self._cache_for(state)
                if has_tried or cache is None or cache.changes == state["changes"]:
                    yield connection, state, cache
                    return
            self.maintain(for_search=True)

    def drop(self) -> None:
        self.cache, self._tokens = None, ()

    def maintain(self, for_search: bool = False) -> None:
        """A small store waits for its first search. Only writers save, so no search waits to."""
        with _only_warning(), no_fork():
            if not self._busy.acquire(blocking=False):
                return
            try:
                cache, (share, count) = self._caught_up(for_search), _MOST_UNSAVED
                is_due = cache and cache.unsaved > min(share * cache.index.ntotal, count)
                if cache and is_due and not for_search:
                    self._save(cache)
            finally:
                self._busy.release()

    def compact(self) -> None:
        """Write the index's file anew, or remove it if the store is too small to need one."""
        with no_fork(), self._busy:
            cache = self._caught_up(even_if_small=False)
            if cache and cache.index.ntotal > EXACT_ROWS:
                cache.index._compact()
                self._save(cache, anew=True)
            elif self._folder:
                for path in self._folder.glob("index*.signfull"):
                    path.unlink(missing_ok=True)

    def copy_to(self, folder: Path) -> None:
        """The database, and the index too, so that the copy opens without building."""
        with (
            no_fork(),
            self._busy,
            closing(Database(folder / FILE)) as other,
            closing(sqlite3.connect("", isolation_level=None)) as staged,
        ):
            with self._database.reading() as connection:
                state = tables.settings(connection)
                cache = self._cache_for(state) if state["vectors"] > EXACT_ROWS else None
                connection.backup(staged)
            token = index_file.new_token()
            staged.execute("BEGIN")
            schema.upgrade(staged)
            tables.begin_history(staged)  # whoever has the folder open must drop their cache
            tables.configure(staged, index=token)
            staged.execute("COMMIT")
            if cache:
                index_file.copy(cache.index, folder, token, cache.last)
            other.overwrite_with(staged)

    def _cache_for(self, state: dict[str, Any]) -> Cache | None:
        """Inside a read transaction."""
        is_small, cache = state["vectors"] <= EXACT_ROWS, self.cache
        if cache and (not cache.fits(state) or (is_small and not cache.is_exact)):
            self.drop()
        if not state["vectors"]:
            return None
        if not is_small and index_file.recorded_token(state) not in (None, *self._tokens):
            self._take_over_saved(state)
        if self.cache is None:
            empty = SignFullIndex(state["d"], recall=self._recall, metric=state["metric"])
            self.cache = Cache(empty, state)
        return self.cache

    def _take_over_saved(self, state: dict[str, Any]) -> None:
        """The index that another process has saved, if it suits this store."""
        self._tokens = (index_file.recorded_token(state),)
        if self._folder and (
            saved := index_file.load(self._folder, state, self._database.read_only)
        ):
            index, last = saved
            if index.d == state["d"] and (index.tuning or {}).get("goal", 0) >= self._recall:
                self.cache = Cache(index, state, last)

    def _caught_up(self, even_if_small: bool) -> Cache | None:
        with self._database.reading() as connection:
            state = tables.settings(connection)
            is_needed = even_if_small or self.cache or state["vectors"] > EXACT_ROWS
            cache = self._cache_for(state) if is_needed else None
        try:
            if cache:
                cache.catch_up(self._database)
        except BaseException:  # Ctrl-C may have left it half way, or its file may be damaged
            self.cache = None
            raise
        return cache

    def _save(self, cache: Cache, anew: bool = False) -> None:
        index, token = cache.index, index_file.new_token()
        if not self._folder or self._database.read_only or index.ntotal <= EXACT_ROWS:
            return
        # If another process is saving its own index, that will do as well.
        with suppress(BlockingIOError), closing(index_file.claim(self._folder, index)) as journal:
            with self._database.writing() as connection:
                if cache is not self.cache or not cache.fits(state := tables.settings(connection)):
                    return
                self._tokens = index_file.recorded_token(state), token
                tables.configure(connection, index=token, index_before=index_file.token_of(index))
            index_file.commit(index, journal, token, cache.last, anew)
            cache.unsaved = 0


@contextmanager
def _only_warning() -> Iterator[None]:
    """The documents are safe by now, and an error would say that they were not."""
    try:
        yield
    except Exception as error:
        warnings.warn(f"the store could not bring its index up to date: {error}", stacklevel=2)
