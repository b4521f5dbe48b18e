"""Keeps a store's cache up to date, and saved beside the database."""

import sqlite3
import threading
from collections.abc import Callable
from contextlib import closing
from functools import partial
from pathlib import Path
from sqlite3 import Connection
from typing import Any, TypeVar

from signfull_faiss import SignFullIndex
from signfull_faiss._documents import conditions, index_file, serializing, tables
from signfull_faiss._documents.cache import Cache, Tuning
from signfull_faiss._documents.database import FILE, Database
from signfull_faiss._index.base import owner_of
from signfull_faiss._runtime.interrupts import with_cleanup
from signfull_faiss._runtime.lock import no_fork
from signfull_faiss._runtime.notices import warn

T = TypeVar("T")

EXACT_ROWS = 10_000  # up to so many vectors, a store searches exactly
_MOST_UNSAVED = 1 / 32, 8192  # a share of the rows, and a count: what opening may have to encode


class Upkeep:
    def __init__(self, database: Database, folder: Path | None, recall: float) -> None:
        self._database, self._folder, self._recall = database, folder, recall
        self.cache: Cache | None = None
        self._tokens: tuple[Any, ...] = ()  # of the commits that we have loaded, tried or made
        self.held = Tuning()
        self._busy: Any = threading.RLock()

    def read(self, work: Callable[[Connection, dict[str, Any], Cache | None], T]) -> T:
        """Call `work` in a read transaction, with a cache if there are vectors.

        The cache lags behind the database only while another thread is bringing it up to date.
        """

        def attempt(connection: Connection, is_last: bool = False) -> list[T]:
            state = tables.settings(connection)
            cache = self._cache_for(connection, state)
            is_ready = is_last or cache is None or cache.changes == state["changes"]
            return [work(connection, state, cache)] if is_ready else []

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
        """A small store makes its cache at its first search. Searches never wait to save it."""

        def unless_busy() -> None:
            if self._busy.acquire(blocking=False):
                cache, (share, count) = self._caught_up(for_search), _MOST_UNSAVED
                if cache and not (for_search or self._database.read_only):
                    self._record_correction(cache)
                is_due = cache and cache.unsaved > min(share * cache.index.ntotal, count)
                if cache and is_due and not for_search:
                    self._save(cache)

        busy = self._busy
        try:
            no_fork(with_cleanup, unless_busy, lambda: busy._is_owned() and busy.release())
        except Exception as error:  # the documents are safe, and an error would say otherwise
            warn(f"the store could not bring its index up to date: {error}")

    def compact(self) -> None:
        """Write the index's file anew; or remove it, as when the store is too small to need one."""
        with self._busy:
            self._drop_if_damaged()
            if cache := self._caught_up(even_if_small=False):
                cache.owner.compact()
            if not (cache and self._save(cache, anew=True)) and self._folder:
                index_file.remove(self._folder)

    def copy_to(self, folder: Path) -> None:
        """Copy the database, and the index too, so that the copy opens without building."""

        def stage(connection: Connection) -> Cache | None:
            connection.backup(staged)
            state = tables.settings(connection)
            return self._cache_for(connection, state) if state["vectors"] > EXACT_ROWS else None

        with (
            self._busy,
            closing(Database(folder / FILE)) as other,
            closing(sqlite3.connect("", isolation_level=None)) as staged,
        ):
            cache, token = self._database.read(stage), index_file.new_token()
            serializing.erase(staged)
            tables.begin_history(staged)  # whoever has the folder open must drop their cache
            tables.configure(staged, index=token)
            index_file.remove(folder)
            if cache:  # which may not have heard of another process's deletions
                cache.keep_only(conditions.rows_where(staged, conditions.HAS_VECTOR))
                index_file.copy(cache.owner, folder, token)
            other.overwrite_with(staged)

    def _drop_if_damaged(self) -> bool:
        if is_damaged := bool(self.cache and not index_file.is_whole(self.cache.owner.state)):
            self.drop()
        return is_damaged

    def _cache_for(self, connection: Connection, state: dict[str, Any]) -> Cache | None:
        is_small, cache = state["vectors"] <= EXACT_ROWS, self.cache
        if cache and (not cache.fits(connection, state) or (is_small and not cache.is_exact)):
            self.drop()
        if not state["vectors"]:
            return None
        if not is_small and index_file.recorded_token(state) not in (None, *self._tokens):
            self._take_over_saved(state)
        if self.cache is None:
            empty = SignFullIndex(state["d"], recall=self._recall, metric=state["metric"])
            self.cache = Cache(owner_of(empty), state)
        return self.cache

    def _take_over_saved(self, state: dict[str, Any]) -> None:
        """Use the index that another process has saved, if it suits this store."""
        if self._folder and (owner := index_file.load(self._folder, state)):
            goal = owner.state.goal
            if owner.state.d == state["d"] and goal and goal.recall >= self._recall:
                self.cache = Cache(owner, state)
        self._tokens = (index_file.recorded_token(state),)

    def _caught_up(self, even_if_small: bool) -> Cache | None:
        def find(connection: Connection) -> Cache | None:
            state = tables.settings(connection)
            is_needed = even_if_small or self.cache or state["vectors"] > EXACT_ROWS
            return self._cache_for(connection, state) if is_needed else None

        if cache := self._database.read(find):
            self._dropping_if_damaged(partial(cache.catch_up, self._database, self.held))
        return cache

    def _record_correction(self, cache: Cache) -> None:
        """Once the queries of a `tune` have given one, other processes and later ones get it."""

        def record(connection: Connection) -> int | None:
            state = tables.settings(connection)
            if state.get("tuned") != cache.token or state.get("correction") is not None:
                return None
            return tables.keep_correction(connection, cache.owner.state.settings.correction)

        if cache.has_queries and not cache.is_exact:
            cache.owner.fitted()
            if token := self._database.write(record):
                cache.note(token)
            cache.has_queries = False

    def _save(self, cache: Cache, anew: bool = False) -> bool:
        def record(connection: Connection, token: int) -> bool:
            state = tables.settings(connection)
            if cache is not self.cache or not cache.fits(connection, state):
                return False
            self._tokens = index_file.recorded_token(state), token
            before = index_file.mark_of(cache.owner.state)[0] or None
            tables.configure(connection, index=token, index_before=before)
            return True

        if self._folder and not self._database.read_only and cache.index.ntotal > EXACT_ROWS:
            recorder = partial(self._database.write, record)
            commit = partial(index_file.commit, cache.owner, self._folder, recorder, anew)
            cache.unsaved, is_saved = 0, self._dropping_if_damaged(commit)
            return is_saved
        return False

    def _dropping_if_damaged(self, work: Callable[[], T]) -> T:
        try:
            return work()
        except ValueError:
            self.cache = None
            raise
