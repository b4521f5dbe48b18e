"""`Collection`: all that an adapter calls."""

import inspect
import os
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from sqlite3 import Connection
from typing import Any, NamedTuple, TypeVar

import numpy as np

from signfull_faiss._core.goal import Goal, Recall
from signfull_faiss._documents import conditions, database, index_cache, keywords, tables
from signfull_faiss._documents.conditions import EVERY, Condition, Field, require_no_blank
from signfull_faiss._documents.database import FILE, Database
from signfull_faiss._documents.group_by import rank_groups
from signfull_faiss._documents.index_cache import IndexCache, TuneCall
from signfull_faiss._documents.keywords import Ranking
from signfull_faiss._documents.maintenance import CacheMaintenance
from signfull_faiss._documents.tables import StoredDocument
from signfull_faiss._inputs import checks, identifiers
from signfull_faiss._inputs.metrics import BY_NAME, Metric
from signfull_faiss._recall.neighbours import neighbours
from signfull_faiss._recall.trial import FEWEST_QUERIES, kept_queries
from signfull_faiss._runtime.durable import make_folder
from signfull_faiss._runtime.lock import no_fork

T = TypeVar("T")
# Which documents: a condition, a list of ids, or a test that Python runs on each one's metadata.
Which = Condition | list[str] | Callable[[dict[str, Any]], Any]

_FUSION = 60  # the constant of reciprocal rank fusion (Cormack et al., 2009)
_FUSED = 30  # the fewest documents that each side of a hybrid search ranks


class Hit(NamedTuple):
    stored: StoredDocument
    score: float
    metric: Metric | None = None  # none for BM25 or a fused score

    @property
    def value(self) -> float:
        """The cosine, the inner product, the squared distance, BM25 or a fused score."""
        return self.metric.value_of(self.score) if self.metric else self.score

    @property
    def similarity(self) -> float:
        """Higher is nearer: the value, but 1 / (1 + value) under l2."""
        return self.metric.similarity(self.value) if self.metric else self.score

    @property
    def relevance(self) -> float:
        """From 0 to 1."""
        return self.metric.relevance(self.value) if self.metric else min(self.score, 1)


class DuplicateId(ValueError):
    pass


class Collection:
    def __init__(
        self,
        path: Any,
        metric: str | None,
        recall: float,
        contents: bytes | None = None,
        read_only: bool = False,
    ) -> None:
        """`contents` are what a store in memory gave."""
        self.recall = checks.share("recall", recall)
        asked = checks.metric(metric or "cosine")
        self.folder = None if path is None else Path(os.fsdecode(path)).expanduser().absolute()
        self.read_only = checks.flag("read_only", read_only)
        if self.folder and self.folder.is_file():
            raise NotADirectoryError(f"expected a folder for the store, got the file {path}")
        if read_only and not self.folder:
            raise ValueError("read_only=True needs the path of a store")
        if self.folder and not read_only:
            _make_store_folder(self.folder)
            read_only = (self.folder / FILE).exists() and not os.access(self.folder, os.W_OK)
        self._database = Database(self.folder and self.folder / FILE, read_only)
        if contents is not None:
            self._load(contents)
        is_new = "metric" not in self._state()
        if is_new:
            self._database.write(_start_store, asked)
        self._has_default_metric = is_new and not metric
        self.metric = checks.metric(self._state()["metric"])
        if metric and asked is not self.metric:
            raise ValueError(
                f"this store was made with metric={self.metric.name!r}, not {metric!r}"
            )
        self._upkeep = CacheMaintenance(self._database, self.folder, self.recall)
        self._upkeep.maintain()

    def __reduce__(self) -> tuple[Any, ...]:
        settings = self.folder, self.metric.name, self.recall
        return Collection, (*settings, self.contents(), self.read_only)

    def contents(self) -> bytes | None:
        """All of a store in memory. One on disk needs only its path."""
        return self._database.read(
            lambda connection: None if self.folder else database.to_bytes(connection)
        )

    def write(self, new: Sequence[StoredDocument], existing: str = "replace") -> int:
        """`existing` is "replace", "skip" or "fail". Gives how many were written."""
        new = [stored._replace(id=identifiers.text_of(stored.id)) for stored in new]
        ids = [stored.id for stored in new]

        def write(connection: Connection, dropped: list[int]) -> int:
            if (state := tables.read_settings(connection)).get("d") and not state["vectors"]:
                tables.write_settings(connection, d=None)  # an empty store takes any width
                tables.begin_history(connection)
            old = tables.rows_of(connection, ids)
            ordered = reversed(new) if existing == "skip" else new
            latest = {stored.id: stored for stored in ordered}
            if existing == "fail" and (old or len(latest) < len(ids)):
                repeat = next(iter(old), Counter(ids).most_common(1)[0][0])
                raise DuplicateId(f"a document with id {repeat!r} exists already")
            if existing == "replace":
                dropped += old.values()
                tables.delete(connection, np.array(dropped, np.int64))
            skipped = {} if existing == "replace" else old
            kept = [latest[id] for id in dict.fromkeys(ids) if id not in skipped]
            tables.insert(connection, kept, self.metric)
            return len(kept)

        return self._change(write)

    def prefer(self, metric: Metric) -> None:
        """Take this metric, if the store is new and empty, and was given none."""

        def prefer(connection: Connection) -> None:
            if not tables.read_settings(connection)["changes"]:
                tables.write_settings(connection, metric=metric.name)

        if self._has_default_metric:
            self._database.write(prefer)
            self.metric = BY_NAME[self._state()["metric"]]

    def delete(self, which: Which) -> int:
        require_no_blank(which)

        def delete(connection: Connection, dropped: list[int]) -> int:
            dropped += _select_rows(connection, which).tolist()
            tables.delete(connection, np.array(dropped, np.int64))
            return len(dropped)

        return self._change(delete)

    def update(self, which: Which, metadata: dict[str, Any]) -> int:
        require_no_blank(which)

        def update(connection: Connection, dropped: list[int]) -> int:
            rows = _select_rows(connection, which)
            old = _read_documents(connection, rows, vectors=True)
            tables.delete(connection, rows)
            new = [stored._replace(metadata=stored.metadata | metadata) for stored in old]
            tables.insert(connection, new, self.metric)
            dropped += rows.tolist()
            return len(dropped)

        return self._change(update)

    def count(self, which: Which = EVERY) -> int:
        return len(self._database.read(_select_rows, which))

    def get(
        self, which: Which = EVERY, vectors: bool = False, limit: Any = None, offset: Any = 0
    ) -> list[StoredDocument]:
        """In the order of the ids, if those are given, and otherwise as they were written."""
        offset = checks.integer("offset", offset, 0, 2**62)
        end = None if limit is None else offset + checks.integer("limit", limit, 0, 2**62)
        return self._database.read(
            lambda connection: _read_documents(
                connection, _select_rows(connection, which)[offset:end], vectors
            )
        )

    def search(
        self,
        vector: Any,
        k: int,
        which: Which | None = None,
        vectors: bool = False,
        group_by: Field | None = None,
    ) -> list[Hit]:
        """The nearest documents, best first, with exact scores. See `grouping` for `group_by`."""

        def search(
            connection: Connection, state: dict[str, Any], cache: IndexCache | None
        ) -> list[Hit]:
            rank = partial(self._nearest, connection, state, cache, vector, groups=k)
            ranking = rank_groups(connection, rank, _check_k(k), which, group_by)[0]
            return _read_hits(connection, ranking, vectors, self.metric)

        return self._upkeep.read(search)

    def search_keywords(
        self,
        text: str,
        k: int,
        which: Which | None = None,
        vectors: bool = False,
        group_by: Field | None = None,
    ) -> list[Hit]:
        def search(connection: Connection) -> list[Hit]:
            rank = partial(_rank_by_keywords, connection, text)
            ranking = rank_groups(connection, rank, _check_k(k), which, group_by)[0]
            return _read_hits(connection, ranking, vectors)

        return self._database.read(search)

    def search_both(
        self,
        text: str,
        vector: Any,
        k: int,
        which: Which | None = None,
        vectors: bool = False,
        weight: float = 0.5,
        depths: tuple[int | None, int | None] = (None, None),
        group_by: Field | None = None,
    ) -> list[Hit]:
        """Fused by reciprocal rank; a document that is first on both sides scores 1.

        `weight` is the share of the vector's side. `depths` are its count and the keywords'.
        With `group_by` the groups are fused, and each gives the document that earned it the most.
        """
        if not 0 <= checks.number("the weight of the vectors", weight) <= 1:
            raise ValueError(f"expected a weight from 0 to 1, got {weight}")
        near, worded = (depth or max(_check_k(k), _FUSED) for depth in depths)

        def search(
            connection: Connection, state: dict[str, Any], cache: IndexCache | None
        ) -> list[Hit]:
            nearest = partial(self._nearest, connection, state, cache, vector)
            sides = (
                (weight, partial(nearest, groups=near), near),
                (1 - weight, partial(_rank_by_keywords, connection, text), worded),
            )
            fused: Any = Counter()
            earners = defaultdict(list)  # for each group, what each side gave it, and for which row
            for share, rank, depth in sides:
                (rows, _), groups = rank_groups(connection, rank, depth, which, group_by)
                for place, group in enumerate(groups if share else ()):
                    fused[group] += (earned := share * (_FUSION + 1) / (_FUSION + place + 1))
                    earners[group].append((earned, rows[place]))
            best = {
                max(earners[group])[1]: score for group, score in fused.most_common(_check_k(k))
            }
            ranking = np.array(list(best), np.int64), np.array(list(best.values()))
            return _read_hits(connection, ranking, vectors)

        return self._upkeep.read(search)

    def tune(self, queries: Any) -> None:
        """The database keeps the correction. Each process's index takes it as it catches up."""
        queries = None if queries is None else self._checked(queries, FEWEST_QUERIES)

        def tune(connection: Connection, _: list[int]) -> None:
            token = tables.keep_correction(connection, 0.0 if queries is None else None)
            self._upkeep.held = TuneCall(token, queries)

        self._change(tune)

    def measure(self, queries: Any, k: Any) -> dict[str, Any]:
        """Against an exact search, since the database has the vectors."""
        queries, k = self._checked(queries, 1), checks.integer("k", k, 1, checks.MAX_K)

        def measure(
            connection: Connection, state: dict[str, Any], cache: IndexCache | None
        ) -> Recall:
            if cache is None:
                return Recall(1.0, 0.0)
            bars = _kth_best_scores(connection, self.metric, queries, min(k, state["vectors"]))
            found = [self._nearest(connection, state, cache, one, k, None)[1] for one in queries]
            return Recall.of(np.mean(np.array(found) >= bars[:, None], axis=1))

        return Goal(self.recall, self.metric.name).report(
            self._upkeep.read(measure), k, len(queries)
        )

    def tuning(self) -> dict[str, Any]:
        exact = Goal(self.recall, self.metric.name).report(Recall(1.0, 0.0), 10, 0)
        return self._upkeep.read(lambda _, __, cache: cache and cache.index.tuning) or exact

    def backup(self, path: Any) -> None:
        if self.folder and self.folder.resolve() == Path(os.fsdecode(path)).expanduser().resolve():
            raise ValueError(f"{path} is the store's own folder: back it up to another")
        self.copy_to(path)

    def compact(self) -> None:
        self._database.write(tables.erase_deleted_words)
        self._database.write(keywords.compact)
        self._database.vacuum()
        no_fork(self._upkeep.compact)

    def copy_to(self, path: Any) -> None:
        """Make a folder hold this store, in place of any that it held."""
        folder = Path(os.fsdecode(path)).expanduser().resolve()
        self._state()  # our own folder may be gone, and must not pass for saved
        if self.folder is None or self.folder.resolve() != folder:
            _make_store_folder(folder)
            no_fork(self._upkeep.copy_to, folder)

    def close(self) -> None:
        self._database.close()
        if self.folder:
            self._upkeep.drop()

    def _checked(self, queries: Any, fewest: int) -> np.ndarray:
        if not (queries := checks.rows(queries)).shape[1]:
            raise ValueError(f"expected queries of shape (n, d), got shape {queries.shape}")
        state = self._state()
        tables.require_width(state["d"] if state["vectors"] else None, queries.shape[1])
        return kept_queries(queries, None, self.metric.name, fewest)

    def _load(self, contents: bytes) -> None:
        if self.folder:
            raise ValueError("the contents of a store in memory cannot be given a path")
        database._with_database(contents, self._database.overwrite_with)
        self._database.write(tables.upgrade_schema)

    def _nearest(
        self,
        connection: Connection,
        state: dict[str, Any],
        cache: IndexCache | None,
        vector: Any,
        k: int,
        which: Which | None,
        groups: int | None = None,
    ) -> Ranking:
        """The caller keeps one document of each of so many `groups`; by default, all k."""
        query, k = checks.rows(vector), _check_k(k)
        if query.shape[0] != 1:
            raise ValueError(f"expected one query vector, got shape {query.shape}")
        self.metric = BY_NAME[state["metric"]]  # another store may have been saved here
        single = checks.floats(query, self.metric, [0])
        if cache is None or not k:
            return np.empty(0, np.int64), np.empty(0)
        tables.require_width(state["d"], single.shape[1])
        allowed = None if which is None else partial(_select_rows, connection, which)
        key = which if isinstance(which, Condition) else None
        rows = cache.nearest(connection, state, single, k, allowed, key, groups or k)
        rows, x = tables.vectors_of(connection, rows, state["d"])
        scores = self.metric.exact(x, query)
        best = (-scores).argsort(kind="stable")[:k]
        return rows[best], scores[best]

    def _state(self) -> dict[str, Any]:
        return self._database.read(tables.read_settings)

    def _change(self, work: Callable[[Connection, list[int]], T]) -> T:
        """Call `work` in a transaction, with a list for the rows that it deletes."""
        dropped: list[int] = []
        committed: list[bool] = []
        cache = self._upkeep.cache
        try:
            result = self._database.write(work, dropped, note=committed.append)
            if cache and dropped:
                cache.gone.append(np.array(dropped, np.int64))
            self._upkeep.maintain()
        except (KeyboardInterrupt, SystemExit) as error:
            if any(committed):
                error.add_note("The change was committed: only the index's upkeep was cut short.")
            raise
        return result


def _start_store(connection: Connection, metric: Metric) -> None:
    if "metric" not in tables.read_settings(connection):  # another process may have got here first
        tables.write_settings(connection, metric=metric.name, vectors=0, changes=0)
        tables.begin_history(connection)


def _kth_best_scores(
    connection: Connection, metric: Metric, queries: np.ndarray, k: int
) -> np.ndarray:
    """Each query's k-th best exact score, less its rounding."""
    best, row, is_all = np.empty((len(queries), 0)), 0, False
    while not is_all:
        rows, x, is_all = tables.vectors_after(connection, row, queries.shape[1])
        if len(rows):
            near = neighbours(x, queries, min(k, len(rows)), metric)["rows"]
            scores = [metric.exact(x[own], query) for own, query in zip(near, queries, strict=True)]
            best, row = np.sort(np.hstack([best, scores]))[:, -k:], int(rows[-1])
    return best[:, 0] - 1e-9 * np.abs(best[:, 0])


def _read_documents(
    connection: Connection, rows: np.ndarray, vectors: bool
) -> list[StoredDocument]:
    return tables.read(
        connection, rows, tables.read_settings(connection).get("d") if vectors else None
    )


def _check_k(k: Any) -> int:
    return checks.integer("k", k, 0, checks.MAX_ROWS)


def _rank_by_keywords(connection: Connection, text: str, k: int, which: Which | None) -> Ranking:
    among = None if which is None else _select_rows(connection, which)
    return keywords.search(connection, tables.schema_version(connection), text, _check_k(k), among)


def _read_hits(
    connection: Connection, ranking: Ranking, vectors: bool, metric: Metric | None = None
) -> list[Hit]:
    rows, scores = ranking
    found = _read_documents(connection, rows, vectors)
    return [Hit(stored, s, metric) for stored, s in zip(found, scores.tolist(), strict=True)]


def _make_store_folder(folder: Path) -> None:
    if not (folder / FILE).exists():
        index_cache.require_no_other_index(folder)
    make_folder(folder)


def _select_rows(connection: Connection, which: Which) -> np.ndarray:
    if isinstance(which, Condition):
        return conditions.rows_where(connection, which)
    if inspect.iscoroutinefunction(which):  # a coroutine is true, whatever it would give
        raise TypeError("expected a plain function for a filter, got an async one")
    if callable(which):
        passing = [row for row, metadata in tables.every_metadata(connection) if which(metadata)]
        return np.array(passing, np.int64)
    rows = tables.rows_of(connection, identifiers.texts_of(which))
    return np.array(list(rows.values()), np.int64)
