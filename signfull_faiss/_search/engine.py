"""What an engine does. Its caller has checked the shapes, and holds the table's lock."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np

from signfull_faiss._coding.codec import Codec
from signfull_faiss._inputs import checks
from signfull_faiss._storage.table import Table

Results = tuple[np.ndarray, np.ndarray]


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
        """A short cut for a lone query with the last search's settings. Nothing is checked yet."""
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

    @abstractmethod
    def select(self, rows: np.ndarray, earlier: Selection | None = None) -> Selection:
        """These rows, and those of an earlier selection on the same store that are still live."""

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
