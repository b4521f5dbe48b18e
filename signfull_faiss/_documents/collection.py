"""`Collection` is the document store that each framework's adapter calls.

Saved pickles name this module and that class, and pass its arguments by position.
"""

import inspect
import os
from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Sequence
from functools import partial
from pathlib import Path
from sqlite3 import Connection
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from signfull_faiss._core.settings import Recall, Target
from signfull_faiss._documents import conditions, database, index_cache, keywords, tables
from signfull_faiss._documents.conditions import (
    EVERY,
    Condition,
    Field,
    Selection,
    require_no_blank,
)
from signfull_faiss._documents.database import FILE, Database
from signfull_faiss._documents.group_by import rank_groups
from signfull_faiss._documents.index_cache import IndexCache, TuneCall
from signfull_faiss._documents.keywords import Ranking
from signfull_faiss._documents.maintenance import CacheMaintenance
from signfull_faiss._documents.tables import StoredDocument, StoreSettings
from signfull_faiss._inputs import checks, identifiers
from signfull_faiss._inputs.metrics import BY_NAME, Metric
from signfull_faiss._runtime.durable import make_folder
from signfull_faiss._runtime.lock import no_fork
from signfull_faiss._tuning.truth import FEWEST_QUERIES, exact_neighbours, sample_queries

T = TypeVar("T")
StorePath = str | os.PathLike[str]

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
        """A score for which higher is nearer: the value, but 1 / (1 + value) under l2."""
        return self.metric.similarity(self.value) if self.metric else self.score

    @property
    def relevance(self) -> float:
        """A score from 0 to 1."""
        return self.metric.relevance(self.value) if self.metric else min(self.score, 1)


class DuplicateId(ValueError):
    """A write was told to fail if an id exists, and one does."""


class Collection:
    """Documents and their vectors, in a folder or in memory."""

    def __init__(
        self,
        path: StorePath | None,
        metric: str | None,
        recall: float,
        contents: bytes | None = None,
        read_only: bool = False,
    ) -> None:
        """Open or make a store. `contents` restores one that was in memory."""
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
            if self.folder:
                raise ValueError("the contents of a store in memory cannot be given a path")
            self._database.load_bytes(contents)
        is_new = "metric" not in self._settings()
        if is_new:
            self._database.write(_start_store, asked)
        self._has_default_metric = is_new and not metric
        self.metric = checks.metric(self._settings()["metric"])
        if metric and asked is not self.metric:
            raise ValueError(
                f"this store was made with metric={self.metric.name!r}, not {metric!r}"
            )
        self._maintenance = CacheMaintenance(self._database, self.folder, self.recall)
        self._maintenance.maintain()

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return Collection, (
            self.folder,
            self.metric.name,
            self.recall,
            self.contents(),
            self.read_only,
        )

    def contents(self) -> bytes | None:
        """The bytes of a store in memory, or None for one on disk, which needs only its path."""
        return self._database.read(
            lambda connection: None if self.folder else database.to_bytes(connection)
        )

    def write(self, new: Sequence[StoredDocument], existing: str = "replace") -> int:
        """Write documents, and return how many. `existing` is "replace", "skip" or "fail"."""
        new = [stored._replace(id=identifiers.text_of(stored.id)) for stored in new]
        ids = [stored.id for stored in new]

        def write(connection: Connection, dropped: list[int]) -> int:
            settings = tables.read_settings(connection)
            if "d" in settings and not settings["vectors"]:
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

    def prefer_metric(self, metric: Metric) -> None:
        """Take this metric, if the store is new and empty, and was given none."""

        def prefer(connection: Connection) -> None:
            if not tables.read_settings(connection)["changes"]:
                tables.write_settings(connection, metric=metric.name)

        if self._has_default_metric:
            self._database.write(prefer)
            self.metric = BY_NAME[self._settings()["metric"]]

    def delete(self, which: Selection) -> int:
        require_no_blank(which)

        def delete(connection: Connection, dropped: list[int]) -> int:
            dropped += _select_rows(connection, which).tolist()
            tables.delete(connection, np.array(dropped, np.int64))
            return len(dropped)

        return self._change(delete)

    def update(self, which: Selection, metadata: dict[str, Any]) -> int:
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

    def count(self, which: Selection = EVERY) -> int:
        return len(self._database.read(_select_rows, which))

    def get(
        self,
        which: Selection = EVERY,
        vectors: bool = False,
        limit: int | None = None,
        offset: int = 0,
    ) -> list[StoredDocument]:
        """The documents in the order of the ids, if those are given, or else as written."""
        offset = checks.integer("offset", offset, 0, 2**62)
        end = None if limit is None else offset + checks.integer("limit", limit, 0, 2**62)
        return self._database.read(
            lambda connection: _read_documents(
                connection, _select_rows(connection, which)[offset:end], vectors
            )
        )

    def search(
        self,
        vector: ArrayLike,
        k: int,
        which: Selection | None = None,
        vectors: bool = False,
        group_by: Field | None = None,
    ) -> list[Hit]:
        """The nearest documents, best first, with exact scores."""

        def search(
            connection: Connection, settings: StoreSettings, cache: IndexCache | None
        ) -> list[Hit]:
            rank = partial(self._nearest, connection, settings, cache, vector, groups=k)
            ranking = rank_groups(connection, rank, _check_k(k), which, group_by)[0]
            return _read_hits(connection, ranking, vectors, self.metric)

        return self._maintenance.read(search)

    def search_keywords(
        self,
        text: str,
        k: int,
        which: Selection | None = None,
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
        vector: ArrayLike,
        k: int,
        which: Selection | None = None,
        vectors: bool = False,
        weight: float = 0.5,
        depths: tuple[int | None, int | None] = (None, None),
        group_by: Field | None = None,
    ) -> list[Hit]:
        """Search by keywords and by vector, and fuse by reciprocal rank. First in both scores 1.

        `weight` is the share of the vector's side. `depths` are its count and the keywords'.
        With `group_by` the groups are fused, and each gives the document that earned it the most.
        """
        if not 0 <= checks.number("the weight of the vectors", weight) <= 1:
            raise ValueError(f"expected a weight from 0 to 1, got {weight}")
        vector_depth, keyword_depth = (depth or max(_check_k(k), _FUSED) for depth in depths)

        def search(
            connection: Connection, settings: StoreSettings, cache: IndexCache | None
        ) -> list[Hit]:
            nearest = partial(self._nearest, connection, settings, cache, vector)
            sides = (
                (weight, partial(nearest, groups=vector_depth), vector_depth),
                (1 - weight, partial(_rank_by_keywords, connection, text), keyword_depth),
            )
            fused: dict[Hashable, float] = defaultdict(float)
            earners = defaultdict(list)  # for each group, what each side gave it, and for which row
            for share, rank, depth in sides:
                (rows, _), groups = rank_groups(connection, rank, depth, which, group_by)
                for place, group in enumerate(groups if share else ()):
                    earned = share * (_FUSION + 1) / (_FUSION + place + 1)
                    fused[group] += earned
                    earners[group].append((earned, rows[place]))
            best = sorted(fused, key=fused.__getitem__, reverse=True)[: _check_k(k)]
            rows = np.array([max(earners[group])[1] for group in best], np.int64)
            ranking = rows, np.array([fused[group] for group in best])
            return _read_hits(connection, ranking, vectors)

        return self._maintenance.read(search)

    def tune(self, queries: ArrayLike | None) -> None:
        """Keep a correction in the database. Each process's index takes it as it catches up."""
        kept = None if queries is None else self._check_queries(queries, FEWEST_QUERIES)

        def tune(connection: Connection, _: list[int]) -> None:
            token = tables.keep_correction(connection, 0.0 if kept is None else None)
            self._maintenance.held = TuneCall(token, kept)

        self._change(tune)

    def measure(self, queries: ArrayLike, k: int) -> dict[str, Any]:
        """Measure the recall against an exact search, since the database has the vectors."""
        x, k = self._check_queries(queries, 1), checks.integer("k", k, 1, checks.MAX_K)

        def measure(
            connection: Connection, settings: StoreSettings, cache: IndexCache | None
        ) -> Recall:
            if cache is None:
                return Recall(1.0, 0.0)
            thresholds = _kth_best_scores(connection, self.metric, x, min(k, settings["vectors"]))
            found = [self._nearest(connection, settings, cache, one, k, None)[1] for one in x]
            return Recall.from_shares(np.mean(np.array(found) >= thresholds[:, None], axis=1))

        measured = self._maintenance.read(measure)
        return Target(self.recall, self.metric.name).report(measured, k, len(x))

    def tuning(self) -> dict[str, Any]:
        exact = Target(self.recall, self.metric.name).report(Recall(1.0, 0.0), 10, 0)
        return self._maintenance.read(lambda _, __, cache: cache and cache.index.tuning) or exact

    def backup(self, path: StorePath) -> None:
        if self.folder and self.folder.resolve() == Path(os.fsdecode(path)).expanduser().resolve():
            raise ValueError(f"{path} is the store's own folder: back it up to another")
        self.copy_to(path)

    def compact(self) -> None:
        self._database.write(tables.erase_deleted_words)
        self._database.write(keywords.compact)
        self._database.vacuum()
        no_fork(self._maintenance.compact)

    def copy_to(self, path: StorePath) -> None:
        """Make a folder hold this store, in place of any that it held."""
        folder = Path(os.fsdecode(path)).expanduser().resolve()
        self._settings()  # our own folder may be gone, and must not pass for saved
        if self.folder is None or self.folder.resolve() != folder:
            _make_store_folder(folder)
            no_fork(self._maintenance.copy_to, folder)

    def close(self) -> None:
        self._database.close()
        if self.folder:
            self._maintenance.drop()

    def _check_queries(self, queries: ArrayLike, fewest: int) -> np.ndarray:
        x = checks.rows(queries)
        if not x.shape[1]:
            raise ValueError(f"expected queries of shape (n, d), got shape {x.shape}")
        settings = self._settings()
        tables.require_width(settings["d"] if settings["vectors"] else None, x.shape[1])
        return sample_queries(x, None, self.metric.name, fewest)

    def _nearest(
        self,
        connection: Connection,
        settings: StoreSettings,
        cache: IndexCache | None,
        vector: ArrayLike,
        k: int,
        which: Selection | None,
        groups: int | None = None,
    ) -> Ranking:
        """Rank the k nearest rows. The caller keeps one for each of `groups`; by default, all."""
        query, k = checks.rows(vector), _check_k(k)
        if query.shape[0] != 1:
            raise ValueError(f"expected one query vector, got shape {query.shape}")
        self.metric = BY_NAME[settings["metric"]]  # another store may have been saved here
        single = checks.floats(query, self.metric, [0])
        if cache is None or not k:
            return np.empty(0, np.int64), np.empty(0)
        tables.require_width(settings["d"], single.shape[1])
        allowed = None if which is None else partial(_select_rows, connection, which)
        key = which if isinstance(which, Condition) else None
        rows = cache.nearest(connection, settings, single, k, allowed, key, groups or k)
        rows, x = tables.vectors_of(connection, rows, settings["d"])
        scores = self.metric.exact(x, query)
        best = (-scores).argsort(kind="stable")[:k]
        return rows[best], scores[best]

    def _settings(self) -> StoreSettings:
        return self._database.read(tables.read_settings)

    def _change(self, work: Callable[[Connection, list[int]], T]) -> T:
        """Call `work` in a transaction, with a list for the rows that it deletes."""
        dropped: list[int] = []
        committed: list[bool] = []
        cache = self._maintenance.cache
        try:
            result = self._database.write(work, dropped, note=committed.append)
            if cache and dropped:
                cache.gone.append(np.array(dropped, np.int64))
            self._maintenance.maintain()
        except (KeyboardInterrupt, SystemExit) as error:
            if any(committed):
                error.add_note(
                    "The change was committed: only the index's maintenance was cut short."
                )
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
            near = exact_neighbours(x, queries, min(k, len(rows)), metric)["rows"]
            scores = [metric.exact(x[own], query) for own, query in zip(near, queries, strict=True)]
            best, row = np.sort(np.hstack([best, scores]))[:, -k:], int(rows[-1])
    return best[:, 0] - 1e-9 * np.abs(best[:, 0])


def _read_documents(
    connection: Connection, rows: np.ndarray, vectors: bool
) -> list[StoredDocument]:
    d = tables.read_settings(connection).get("d") if vectors else None
    return tables.read(connection, rows, d)


def _check_k(k: object) -> int:
    return checks.integer("k", k, 0, checks.MAX_ROWS)


def _rank_by_keywords(
    connection: Connection, text: str, k: int, which: Selection | None
) -> Ranking:
    allowed = None if which is None else _select_rows(connection, which)
    schema = tables.schema_version(connection)
    return keywords.search(connection, schema, text, _check_k(k), allowed)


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


def _select_rows(connection: Connection, which: Selection) -> np.ndarray:
    if isinstance(which, Condition):
        return conditions.rows_where(connection, which)
    if inspect.iscoroutinefunction(which):  # a coroutine is true, whatever it would give
        raise TypeError("expected a plain function for a filter, got an async one")
    if callable(which):
        passing = [row for row, metadata in tables.every_metadata(connection) if which(metadata)]
        return np.array(passing, np.int64)
    rows = tables.rows_of(connection, identifiers.texts_of(which))
    return np.array(list(rows.values()), np.int64)
