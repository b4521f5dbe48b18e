"""`Collection`: all that an adapter calls."""

import contextlib
import inspect
import os
import sqlite3
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from sqlite3 import Connection
from typing import Any, NamedTuple

import numpy as np

from signfull_faiss._documents import tables
from signfull_faiss._documents.conditions import EVERY, Condition, require_no_blank
from signfull_faiss._documents.database import FILE, Database
from signfull_faiss._documents.tables import StoredDocument
from signfull_faiss._documents.upkeep import Upkeep
from signfull_faiss._inputs import checks
from signfull_faiss._runtime.durable import make_folder

# Which documents: a condition, a list of ids, or a test that Python runs on each one's metadata.
Which = Condition | list[str] | Callable[[dict[str, Any]], Any]


class Hit(NamedTuple):
    stored: StoredDocument
    value: float  # the cosine, the inner product or the squared distance
    similarity: float  # higher is nearer: the same, but 1 / (1 + value) under l2
    relevance: float  # from 0 to 1


class DuplicateId(ValueError):
    pass


class Collection:
    def __init__(
        self, path: Any, metric: str | None, recall: float, contents: bytes | None = None
    ) -> None:
        """`contents` are what a store in memory gave."""
        self.recall = checks.share("recall", recall)
        asked = checks.metric(metric or "cosine")
        self.folder = None if path is None else Path(os.fsdecode(path)).expanduser().absolute()
        if self.folder:
            if self.folder.is_file():
                raise NotADirectoryError(f"expected a folder for the store, got the file {path}")
            make_folder(self.folder)
        self._database = Database(self.folder and self.folder / FILE)
        if contents is not None:
            self._load(contents)
        if "metric" not in self._state():
            with self._database.writing() as connection:
                if "metric" not in tables.settings(connection):
                    tables.configure(connection, metric=asked.name, vectors=0, changes=0)
                    tables.begin_history(connection)
        self.metric = checks.metric(self._state()["metric"])
        if metric and asked is not self.metric:
            raise ValueError(
                f"this store was made with metric={self.metric.name!r}, not {metric!r}"
            )
        self._upkeep = Upkeep(self._database, self.folder, self.recall)
        self._upkeep.maintain()

    def __reduce__(self) -> tuple[Any, ...]:
        return Collection, (self.folder, self.metric.name, self.recall, self.contents())

    def contents(self) -> bytes | None:
        """All of a store in memory. One on disk needs only its path."""
        with self._database.reading() as connection:
            return None if self.folder else connection.serialize()

    @property
    def d(self) -> int | None:
        return self._state().get("d")

    def write(self, new: Sequence[StoredDocument], existing: str = "replace") -> int:
        """`existing` is "replace", "skip" or "fail". Gives how many were written."""
        ids = [stored.id for stored in new]
        with self._changing() as (connection, dropped):
            old = tables.rows_of(connection, ids)
            latest = {
                stored.id: stored for stored in (reversed(new) if existing == "skip" else new)
            }
            if existing == "fail" and (old or len(latest) < len(ids)):
                repeat = next(iter(old), Counter(ids).most_common(1)[0][0])
                raise DuplicateId(f"a document with id {repeat!r} exists already")
            if existing == "replace":
                dropped += old.values()
                tables.delete(connection, np.array(dropped, np.int64))
            kept = [
                latest[id] for id in dict.fromkeys(ids) if existing == "replace" or id not in old
            ]
            tables.insert(connection, kept, self.metric)
        return len(kept)

    def delete(self, which: Which) -> int:
        require_no_blank(which)
        with self._changing() as (connection, dropped):
            dropped += _rows(connection, which).tolist()
            tables.delete(connection, np.array(dropped, np.int64))
        return len(dropped)

    def update(self, which: Which, metadata: dict[str, Any]) -> int:
        require_no_blank(which)
        with self._changing() as (connection, dropped):
            rows = _rows(connection, which)
            old = tables.read(connection, rows, tables.settings(connection).get("d"))
            tables.delete(connection, rows)
            new = [stored._replace(metadata=stored.metadata | metadata) for stored in old]
            tables.insert(connection, new, self.metric)
            dropped += rows.tolist()
        return len(dropped)

    def count(self, which: Which = EVERY) -> int:
        with self._database.reading() as connection:
            return len(_rows(connection, which))

    def get(self, which: Which = EVERY, vectors: bool = False) -> list[StoredDocument]:
        """In the order of the ids, if those are given, and otherwise as they were written."""
        with self._database.reading() as connection:
            d = tables.settings(connection).get("d") if vectors else None
            return tables.read(connection, _rows(connection, which), d)

    def search(
        self, vector: Any, k: int, which: Which | None = None, vectors: bool = False
    ) -> list[Hit]:
        """The nearest documents, best first, with exact scores."""
        query, k = checks.rows(vector), checks.integer("k", k, 0, checks.MAX_ROWS)
        if query.shape[0] != 1:
            raise ValueError(f"expected one query vector, got shape {query.shape}")
        single = checks.floats(query, self.metric, [0])[0]
        with self._database.reading() as connection:
            state = tables.settings(connection)
            self.metric = checks.metric(state["metric"])  # another store may have been saved here
            tables.require_width(state.get("d"), len(single))
            if not state["vectors"] or not k:
                return []
            cache, among = self._upkeep.current(connection, state), None
            if which is not None:
                key = which if isinstance(which, Condition) else None
                among = cache.among(key, lambda: _rows(connection, which))
            rows, x = tables.vectors_of(connection, cache.nearest(single, k, among), state["d"])
            scores = self.metric.exact(x, query)
            best = np.argsort(-scores, kind="stable")[:k]
            found = tables.read(connection, rows[best], state["d"] if vectors else None)
        return list(map(Hit, found, *(a.tolist() for a in self.metric.for_people(scores[best]))))

    def copy_to(self, path: Any) -> None:
        """Make a folder hold this store, in place of any that it held."""
        folder = Path(os.fsdecode(path)).expanduser().resolve()
        self._state()  # our own folder may be gone, and must not pass for saved
        if self.folder is None or self.folder.resolve() != folder:
            make_folder(folder)
            self._upkeep.copy_to(folder)

    def close(self) -> None:
        self._database.close()
        if self.folder:
            self._upkeep.drop()

    def _load(self, contents: bytes) -> None:
        if self.folder:
            raise ValueError("the contents of a store in memory cannot be given a path")
        with contextlib.closing(sqlite3.connect(":memory:")) as source:
            source.deserialize(contents)
            self._database.overwrite_with(source)

    def _state(self) -> dict[str, Any]:
        with self._database.reading() as connection:
            return tables.settings(connection)

    @contextlib.contextmanager
    def _changing(self) -> Iterator[tuple[Connection, list[int]]]:
        """A transaction, and a list for the rows that it deletes."""
        dropped: list[int] = []
        with self._database.writing() as connection:
            yield connection, dropped
        try:
            self._upkeep.after_write(np.array(dropped, np.int64))
        except BaseException as error:
            error.add_note("The change was committed: only the index's upkeep was cut short.")
            raise


def _rows(connection: Connection, which: Which) -> np.ndarray:
    if isinstance(which, Condition):
        return tables.rows_where(connection, which)
    if inspect.iscoroutinefunction(which):  # a coroutine is true, whatever it would give
        raise TypeError("expected a plain function for a filter, got an async one")
    if callable(which):
        passing = [row for row, metadata in tables.every_metadata(connection) if which(metadata)]
        return np.array(passing, np.int64)
    return np.array(list(tables.rows_of(connection, which).values()), np.int64)
