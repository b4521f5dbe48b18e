"""What the exact engine and the coded one share: batches, filters and ids."""

from abc import abstractmethod
from typing import Any

import numpy as np

from signfull_faiss._inputs.metrics import FLT_MAX
from signfull_faiss._runtime.threads import cached_property, map_in_threads
from signfull_faiss._search.engine import Engine, Options, Results, Selection
from signfull_faiss._storage.ids import selector_of
from signfull_faiss._storage.table import Table
from signfull_faiss._storage.tokens import TokenStore

_NO_ROW = np.array([-1], np.int32)

Queries = list[np.ndarray]  # each is checked, and of shape (vectors, d)


class MaxSimEngine(Engine):
    table: Table[TokenStore]

    @abstractmethod
    def best(
        self, query: np.ndarray, k: int, options: Options, rows: np.ndarray | None, marks: Any
    ) -> tuple[np.ndarray, np.ndarray]:
        """The scores and the rows of some documents, in any order, among which are the k best.

        `rows` are the distinct ones to choose from, or None for all. If they are a filter's,
        `marks` has a bool for every row, and otherwise it is None.
        """

    def search(self, x: Queries, k: int, options: Options) -> Results:
        among = self.selection(options.among) or self._live
        if (selector := selector_of(options.params)) is not None:
            among = self.select(self.table.ids.selected(selector))
        rows, marks = (among.extra, among.marks) if among else (None, None)
        return self._ranked(len(x), k, lambda number: self.best(x[number], k, options, rows, marks))

    def rerank(self, x: Queries, rows: np.ndarray, k: int) -> Results:
        def best(number: int) -> tuple[np.ndarray, np.ndarray]:
            own = np.sort(rows[number].astype(np.int32))
            own = own[own > np.concatenate([_NO_ROW, own[:-1]])]  # neither -1 nor a repeat
            return self.best(x[number], k, Options(self.settings.candidates), own, None)

        return self._ranked(len(x), k, best)

    def select(self, rows: np.ndarray, earlier: Selection | None = None) -> Selection:
        selection = super().select(rows, earlier)
        return selection._replace(extra=np.flatnonzero(selection.marks).astype(np.int32))

    @cached_property
    def _live(self) -> Selection | None:
        return None if self.table.ids.live is None else self.select(self.table.live_rows())

    def _ranked(self, nq: int, k: int, best: Any) -> Results:
        D, I = np.full((nq, k), -FLT_MAX, np.float32), np.full((nq, k), -1, np.int64)

        def answer(number: int) -> None:
            scores, rows = best(number)
            order = np.lexsort((rows, -scores))[:k]
            D[number, : len(order)], I[number, : len(order)] = scores[order], rows[order]

        map_in_threads(answer, range(nq))
        return D, self.table.ids.of(I)
