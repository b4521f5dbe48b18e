"""An engine codes and searches the rows of one state of an index.

Its caller has checked the shapes, and holds the index's read lock or its writer's lock.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import faiss
import numpy as np
from numpy.typing import ArrayLike

from signfull_faiss._coding.encoding import unpack_standalone
from signfull_faiss._core.settings import Settings
from signfull_faiss._inputs import checks
from signfull_faiss._inputs.metrics import Metric
from signfull_faiss._runtime.arrays import Arrays, pad_to, slices
from signfull_faiss._runtime.durable import NO_CHECKPOINTS, Checkpoints
from signfull_faiss._storage.allowed import Allowed
from signfull_faiss._storage.table import Table

Results = tuple[np.ndarray, np.ndarray]

_FIRST_MATCHES = 64  # the k that a range search starts with
_MOST_PAIRS = 2**22  # of a query and a result, that it holds at once


class Matches(NamedTuple):
    queries: np.ndarray
    ids: np.ndarray
    values: np.ndarray  # as FAISS reports them

    @classmethod
    def joined(cls, parts: list["Matches"]) -> "Matches":
        empty = cls(np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0, np.float32))
        return cls(*map(np.concatenate, zip(empty, *parts, strict=True)))


class Projected(NamedTuple):
    """Queries that come with their projections, as stored rows and very wide ones do."""

    y: np.ndarray  # (nq, nbits)
    length: np.ndarray


class Selection(NamedTuple):
    """Some of the rows, prepared for searching. It is valid for one table and one codec."""

    size: int
    marks: np.ndarray  # in the engine's own form; a later selection may start from these
    extra: Any = None


class SearchOptions(NamedTuple):
    """What a caller asks of one search, besides its queries and k."""

    candidates: int | None = None
    recall: float | None = None  # in place of the index's target
    params: faiss.SearchParameters | None = None
    allow_list: Selection | Allowed | None = None
    counted: float = 1.0  # the share of the k results that the caller keeps, as one of each group


class Searcher(Protocol):
    """What answers a user's queries: an engine, or something in front of one."""

    def search(self, x: checks.Rows, k: int, options: SearchOptions) -> Results: ...

    def search_cached(
        self, x: object, k: object, count: object, recall: object = None
    ) -> Results | None: ...

    def rerank(self, x: checks.Rows, rows: np.ndarray, k: int) -> Results: ...


class Engine(ABC):
    def __init__(self, metric: Metric, table: Table, settings: Settings) -> None:
        self.metric, self.table, self.settings = metric, table, settings

    @abstractmethod
    def encode(self, x: checks.Rows, checkpoints: Checkpoints = NO_CHECKPOINTS) -> Arrays | None:
        """A batch for the store, or None if there are no rows."""

    @abstractmethod
    def decode(self, batch: Arrays) -> np.ndarray: ...

    @property
    def code_layout(self) -> np.dtype:
        """The fields of a standalone code."""
        raise NotImplementedError("this kind of index has no standalone codes")

    def unpack_standalone(self, codes: ArrayLike) -> Arrays:
        """The batch that a user's standalone codes hold."""
        return unpack_standalone(self.code_layout, codes)

    @property
    def as_trained(self) -> "Engine":
        """An engine for standalone codes, whose meaning maintenance must not change."""
        return self

    @abstractmethod
    def search(self, x: checks.Rows, k: int, options: SearchOptions) -> Results: ...

    def search_cached(
        self, x: object, k: object, count: object, recall: object = None, counted: float = 1.0
    ) -> Results | None:
        """A fast path for one query with no filter. Its arguments have not been checked."""
        return None

    @abstractmethod
    def rerank(self, x: checks.Rows, rows: np.ndarray, k: int) -> Results: ...

    def matches(
        self,
        x: checks.Rows,
        threshold: float,
        options: SearchOptions,
        projected: Projected | None = None,
    ) -> Matches:
        """For a chunk of checked queries, the rows past a threshold: by query, then best first."""
        return self.matches_by_rank(x, threshold, options)

    def select(self, rows: np.ndarray, earlier: Selection | None = None) -> Selection:
        """These rows, and those of an earlier selection on the same store that are still live."""
        ids = self.table.ids
        allowed = pad_to(earlier.marks if earlier else np.empty(0, bool), ids.stored).copy()
        allowed[rows] = True
        allowed = allowed if ids.live is None else allowed & ids.live
        return Selection(int(np.count_nonzero(allowed)), allowed)

    def selection(self, allow_list: Selection | Allowed | None) -> Selection | None:
        if allow_list is None or isinstance(allow_list, Selection):
            return allow_list
        return self.select(allow_list.rows())

    def matches_by_rank(self, x: checks.Rows, threshold: float, options: SearchOptions) -> Matches:
        """Search with a growing k until the last neighbour fails the threshold."""

        def search(k: int, which: np.ndarray) -> Results:
            D, I = self.search(x[which], k, options)
            return D, np.where(self.metric.passes(D, threshold), I, -1)

        return self.gather_matches(x, threshold, search)

    def gather_matches(
        self, x: checks.Rows, threshold: float, search: Callable[[int, np.ndarray], Results]
    ) -> Matches:
        """`search(k, which)` is for some of the queries. One that fills its k gets more room."""
        pending, k, parts = np.arange(x.shape[0]), _FIRST_MATCHES, []
        while len(pending):
            k, overflowing = min(k, len(self.table) + 1), []
            for which in (pending[part] for part in slices(len(pending), _MOST_PAIRS // k)):
                D, I = search(k, which)
                full = I[:, -1] >= 0
                at = np.nonzero((I >= 0) & self.metric.passes(D, threshold) & ~full[:, None])
                parts.append(Matches(which[at[0]], I[at], D[at]))
                overflowing.append(which[full])
            pending, k = np.concatenate(overflowing), k * 8
        found = Matches.joined(parts)
        order = np.argsort(found.queries, kind="stable")
        return Matches(*(column[order] for column in found))

    def range_search(
        self, x: checks.Rows, threshold: float, options: SearchOptions
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        parts = []
        for part, chunk in checks.chunks(x, self.metric, 1024):
            found = self.matches(chunk, threshold, options)
            parts.append(found._replace(queries=found.queries + part.start))
        found = Matches.joined(parts)
        lims = np.searchsorted(found.queries, np.arange(x.shape[0] + 1)).astype(np.uint64)
        return lims, found.values, found.ids
