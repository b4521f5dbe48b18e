"""The maintenance that keeps a store's index up to date, and saved beside the database."""

import sqlite3
import threading
from collections.abc import Callable
from contextlib import closing
from functools import partial
from pathlib import Path
from sqlite3 import Connection
from typing import Any, TypeVar

from signfull_faiss import SignFullIndex
from signfull_faiss._documents import conditions, index_cache, tables
from signfull_faiss._documents.database import FILE, Database, erase_deleted
from signfull_faiss._documents.index_cache import IndexCache, TuneCall
from signfull_faiss._documents.tables import StoreSettings
from signfull_faiss._index.base import handle_of
from signfull_faiss._runtime.interrupts import with_cleanup
from signfull_faiss._runtime.lock import no_fork
from signfull_faiss._runtime.notices import warn

T = TypeVar("T")

EXACT_ROWS = 10_000  # up to so many vectors, a store searches exactly
# The index is saved once it passes either limit, since opening must encode the unsaved rows.
_MOST_UNSAVED_SHARE = 1 / 32
_MOST_UNSAVED_ROWS = 8192


class CacheMaintenance:
    def __init__(self, database: Database, folder: Path | None, recall: float) -> None:
        self._database, self._folder, self._recall = database, folder, recall
        self.cache: IndexCache | None = None
        self._tokens: tuple[int | None, ...] = ()  # of the commits that we loaded, tried or made
        self.held = TuneCall()
        self._busy: Any = threading.RLock()  # its stub lacks `_is_owned`

    def read(self, work: Callable[[Connection, StoreSettings, IndexCache | None], T]) -> T:
        """Call `work` in a read transaction, with a cache if there are vectors.

        The cache lags behind the database only while another thread is bringing it up to date.
        """

        def attempt(connection: Connection, is_last: bool = False) -> list[T]:
            settings = tables.read_settings(connection)
            cache = self._cache_for(connection, settings)
            is_ready = is_last or cache is None or cache.changes == settings["changes"]
            return [work(connection, settings, cache)] if is_ready else []

        try:
            results = self._database.read(attempt)
        except ValueError:
            if not self._drop_if_damaged():
                raise
            results = []
        if not results:
            self.maintain(for_search=True)
            results = self._database.read(partial(attempt, is_last=True))
        return results[0]

    def drop(self) -> None:
        self.cache, self._tokens = None, ()

    def maintain(self, for_search: bool = False) -> None:
        """Bring the index up to date and save it, unless another thread is doing so.

        A small store makes its cache at its first search. Searches never wait to save it.
        """

        def unless_busy() -> None:
            if not self._busy.acquire(blocking=False):
                return
            cache = self._catch_up(even_if_small=for_search)
            if cache is None or for_search or self._database.read_only:
                return
            self._record_correction(cache)
            if cache.unsaved > min(_MOST_UNSAVED_SHARE * cache.index.ntotal, _MOST_UNSAVED_ROWS):
                self._save(cache)

        def release() -> None:
            if self._busy._is_owned():
                self._busy.release()

        try:
            no_fork(with_cleanup, unless_busy, release)
        except Exception as error:  # the documents are safe, and an error would say otherwise
            warn(f"the store could not bring its index up to date: {error}")

    def compact(self) -> None:
        """Write the index's file anew; or remove it, as when the store is too small to need one."""
        with self._busy:
            self._drop_if_damaged()
            cache = self._catch_up(even_if_small=False)
            if cache:
                cache.handle.compact()
            if not (cache and self._save(cache, anew=True)) and self._folder:
                index_cache.remove_index(self._folder)

    def copy_to(self, folder: Path) -> None:
        """Copy the database, and the index too, so that the copy opens without building."""

        def stage(connection: Connection) -> IndexCache | None:
            connection.backup(staged)
            settings = tables.read_settings(connection)
            is_small = settings["vectors"] <= EXACT_ROWS
            return None if is_small else self._cache_for(connection, settings)

        with (
            self._busy,
            closing(Database(folder / FILE)) as other,
            closing(sqlite3.connect("", isolation_level=None)) as staged,
        ):
            cache, token = self._database.read(stage), index_cache.new_token()
            erase_deleted(staged)
            tables.begin_history(staged)  # whoever has the folder open must drop their cache
            tables.write_settings(staged, index=token)
            index_cache.remove_index(folder)
            if cache:  # which may not have heard of another process's deletions
                cache.keep_only(conditions.rows_where(staged, conditions.HAS_VECTOR))
                index_cache.copy_index(cache.handle, folder, token)
            other.overwrite_with(staged)

    def _drop_if_damaged(self) -> bool:
        is_damaged = bool(self.cache and not index_cache.is_whole(self.cache.handle.state))
        if is_damaged:
            self.drop()
        return is_damaged

    def _cache_for(self, connection: Connection, settings: StoreSettings) -> IndexCache | None:
        is_small, cache = settings["vectors"] <= EXACT_ROWS, self.cache
        if cache and (not cache.fits(connection, settings) or (is_small and not cache.is_exact)):
            self.drop()
        if not settings["vectors"]:
            return None
        if not is_small and settings.get("index") not in (None, *self._tokens):
            self._take_over_saved(settings)
        if self.cache is None:
            empty = SignFullIndex(settings["d"], recall=self._recall, metric=settings["metric"])
            self.cache = IndexCache(handle_of(empty), settings)
        return self.cache

    def _take_over_saved(self, settings: StoreSettings) -> None:
        """Use the index that another process has saved, if it suits this store."""
        if self._folder and (handle := index_cache.load_index(self._folder, settings)):
            target = handle.state.target
            if handle.state.d == settings["d"] and target and target.recall >= self._recall:
                self.cache = IndexCache(handle, settings)
        self._tokens = (settings.get("index"),)

    def _catch_up(self, even_if_small: bool) -> IndexCache | None:
        def find(connection: Connection) -> IndexCache | None:
            settings = tables.read_settings(connection)
            is_needed = even_if_small or self.cache or settings["vectors"] > EXACT_ROWS
            return self._cache_for(connection, settings) if is_needed else None

        cache = self._database.read(find)
        if cache:
            self._run_or_drop_cache(partial(cache.catch_up, self._database, self.held))
        return cache

    def _record_correction(self, cache: IndexCache) -> None:
        """Once the queries of a `tune` have given one, other processes and later ones get it."""

        def record(connection: Connection) -> int | None:
            settings = tables.read_settings(connection)
            if settings.get("tuned") != cache.token or settings.get("correction") is not None:
                return None
            return tables.keep_correction(connection, cache.handle.state.settings.correction)

        if cache.has_queries and not cache.is_exact:
            cache.handle.ensure_rule()
            token = self._database.write(record)
            if token:
                cache.attach_token(token)
            cache.has_queries = False

    def _save(self, cache: IndexCache, anew: bool = False) -> bool:
        def record(connection: Connection, token: int) -> bool:
            settings = tables.read_settings(connection)
            if cache is not self.cache or not cache.fits(connection, settings):
                return False
            self._tokens = settings.get("index"), token
            before = index_cache.mark_of(cache.handle.state)[0] or None
            tables.write_settings(connection, index=token, index_before=before)
            return True

        def recorder(token: int) -> bool:
            return self._database.write(record, token)

        if not self._folder or self._database.read_only or cache.index.ntotal <= EXACT_ROWS:
            return False
        commit = partial(index_cache.commit_index, cache.handle, self._folder, recorder, anew)
        is_saved = self._run_or_drop_cache(commit)
        cache.unsaved = 0
        return is_saved

    def _run_or_drop_cache(self, work: Callable[[], T]) -> T:
        """Call `work`, and drop the cache if it raises `ValueError`, as damage does."""
        try:
            return work()
        except ValueError:
            self.cache = None
            raise
