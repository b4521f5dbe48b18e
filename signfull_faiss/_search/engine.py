"""What an engine does. Its caller has checked the shapes, and holds the table's lock."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from signfull_faiss._coding.codec import Codec
from signfull_faiss._inputs import checks
from signfull_faiss._runtime.arrays import padded, slices
from signfull_faiss._storage.table import Table

Results = tuple[np.ndarray, np.ndarray]

_FIRST_MATCHES, _MOST_PAIRS = 64, 2**22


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
    """Some of the rows, prepared for searching. It is good until the table changes."""

    size: int
    marks: np.ndarray  # in the engine's own form; a later selection may start from these
    extra: Any = None


class Engine(ABC):
    def __init__(self, codec: Codec, table: Table, device: Any) -> None:
        self.codec, self.table, self.device = codec, table, device

    @abstractmethod
    def search(
        self, x: checks.Rows, k: int, count: int | None, params: Any, among: Selection | None
    ) -> Results: ...

    def search_again(self, x: Any, k: Any, count: Any) -> Results | None:
        """A short cut for a lone query with usual settings. Nothing is checked yet."""
        return None

    @abstractmethod
    def rerank(self, x: checks.Rows, rows: np.ndarray, k: int) -> Results: ...

    @abstractmethod
    def matches(
        self,
        x: checks.Rows,
        threshold: float,
        params: Any,
        among: Selection | None,
        projected: Projected | None = None,
    ) -> Matches:
        """For a chunk of checked queries, the rows past a threshold: by query, then best first."""

    def select(self, rows: np.ndarray, earlier: Selection | None = None) -> Selection:
        """These rows, and those of an earlier selection on the same store that are still live."""
        ids = self.table.ids
        allowed = padded(earlier.marks if earlier else np.empty(0, bool), ids.stored).copy()
        allowed[rows] = True
        allowed = allowed if ids.live is None else allowed & ids.live
        return Selection(int(np.count_nonzero(allowed)), allowed)

    def matches_by_rank(
        self, x: checks.Rows, threshold: float, params: Any, among: Selection | None
    ) -> Matches:
        """Ever more neighbours until the last one fails, so they have a search's recall."""

        def search(k: int, which: np.ndarray) -> Results:
            D, I = self.search(x[which], k, None, params, among)
            return D, np.where(self.codec.metric.passes(D, threshold), I, -1)

        return self._gathered(x, threshold, search)

    def _gathered(
        self, x: checks.Rows, threshold: float, search: Callable[[int, np.ndarray], Results]
    ) -> Matches:
        """`search(k, which)` is for some of the queries. Those that fill their k get more room."""
        pending, k, parts = np.arange(x.shape[0]), _FIRST_MATCHES, []
        while len(pending):
            k, overflowing = min(k, len(self.table) + 1), []
            for which in (pending[part] for part in slices(len(pending), _MOST_PAIRS // k)):
                D, I = search(k, which)
                full = I[:, -1] >= 0
                at = np.nonzero((I >= 0) & self.codec.metric.passes(D, threshold) & ~full[:, None])
                parts.append(Matches(which[at[0]], I[at], D[at]))
                overflowing.append(which[full])
            pending, k = np.concatenate(overflowing), k * 8
        found = Matches.joined(parts)
        order = np.argsort(found.queries, kind="stable")
        return Matches(*(column[order] for column in found))

    def range_search(
        self, x: checks.Rows, threshold: float, params: Any, among: Selection | None
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        parts = []
        for part, chunk in checks.chunks(x, self.codec.metric, 1024):
            found = self.matches(chunk, threshold, params, among)
            parts.append(found._replace(queries=found.queries + part.start))
        found = Matches.joined(parts)
        lims = np.searchsorted(found.queries, np.arange(x.shape[0] + 1)).astype(np.uint64)
        return lims, found.values, found.ids
