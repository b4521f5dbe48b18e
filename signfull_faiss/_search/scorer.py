"""Feeds the rows of a table to the scoring kernels, and orders the results."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from signfull_faiss._blocks import in_blocks, padded, power_of_two_below, width_for
from signfull_faiss._scoring import scores
from signfull_faiss._scoring.model import Columns, Model, Queries
from signfull_faiss._table import Table

_LAST = np.iinfo(np.int64).max
_HOST_BITS = 2**19


@dataclass(frozen=True)
class Scorer:
    table: Table
    model: Model  # on the device
    host_model: Model
    on_host: bool = False  # NumPy may score a lone query

    def of_rows(self, queries: Queries, rows: np.ndarray) -> np.ndarray:
        """The scores (nq, c) of each query's own rows; meaningless where a row is -1."""
        if self.on_host and len(rows) == 1 and 0 < rows.size * self.model.nbits <= _HOST_BITS:
            rows = np.maximum(rows, 0)
            codes, columns = self.table.store.codes(rows[0]), self.table.scalars_of(rows)
            return scores.of_one_query(self.host_model, queries, codes, columns)
        width = width_for(rows.shape[1])
        # The MLE unpacks its signs into floats, so it takes smaller blocks.
        budget = 2**21 if self.model.estimator == "mle" else 2**26
        most = min(256, power_of_two_below(budget // (width * self.model.nbits)))

        def kernel(queries: Queries, rows: np.ndarray) -> object:
            return scores.of_candidates(self.model, queries, *self.table.gather(rows))

        parts = [
            in_blocks(kernel, queries, padded(rows[:, at : at + width], width, axis=1), most=most)
            for at in range(0, rows.shape[1], width)
        ]
        return np.hstack(parts)[:, : rows.shape[1]]

    def roughly(
        self, queries: Queries, rows: np.ndarray, dots: np.ndarray, book: int
    ) -> np.ndarray:
        """Scores from a store's approximate dots, without reading any signs."""
        columns, model = self.table.scalars_of(rows), self.host_model
        mismatch = [scores.from_dots(queries.y[:, book], dots)] * (book + 1)
        return scores.in_metric(
            model, queries, scores.cosine(model, queries, mismatch, columns), columns
        )

    def of_tiles(
        self, queries: Queries, rows: np.ndarray
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Pieces of `rows`, each with the scores (nq, len(piece)) of every query against it."""
        for piece, words, columns in self._tiles(rows):
            kernel = partial(scores.of_tile, self.model, words=words, columns=columns)
            yield piece, in_blocks(kernel, queries)[:, : len(piece)]

    def scan(self, queries: Queries, rows: np.ndarray, count: int) -> np.ndarray:
        """For each query, the `count` best of `rows`, by scoring them all."""
        k = min(2 * power_of_two_below(max(count - 1, 8)), self._tile)
        best = np.empty((len(queries.y), 0), np.int64)
        for piece, words, columns in self._tiles(rows):
            real = np.arange(self._tile) < len(piece)
            kernel = partial(
                scores.best_of_tile, self.model, words=words, columns=columns, allowed=real, k=k
            )
            values, places = in_blocks(kernel, queries)
            found = _keys(values, padded(piece, self._tile, fill=-1)[places])
            best = np.sort(np.hstack([best, found]), axis=1)[:, :count]
        return _from_keys(best)[1]

    @property
    def _tile(self) -> int:
        return min(4096, power_of_two_below(2**22 // self.model.nbits))

    def _tiles(self, rows: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray, Columns]]:
        for at in range(0, len(rows), self._tile):
            piece = rows[at : at + self._tile]
            yield piece, *self.table.gather(padded(piece, self._tile))


def best_first(values: np.ndarray, rows: np.ndarray, k: int) -> tuple[np.ndarray, np.ndarray]:
    """Up to k scores and rows for each query, best first; of equal scores, the lowest row first."""
    if len(rows) == 1 and rows.size <= 400:  # the same order, in a third of the NumPy calls
        order = np.lexsort((rows[0], -values[0], rows[0] < 0))[:k]
        return values[:, order].astype(np.float32, copy=False), rows[:, order]
    keys = _keys(values, rows)
    if keys.shape[1] > 8 * k:
        keys = np.partition(keys, k, axis=1)[:, :k]
    keys.sort(axis=1)
    return _from_keys(keys[:, :k])


def _keys(values: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """One integer for each pair, score above row, since NumPy sorts integers with SIMD."""
    ordered = _ordered((np.float32(0) - values.astype(np.float32, copy=False)).view(np.int32))
    return np.where(rows < 0, _LAST, ordered.astype(np.int64) << 32 | rows)


def _from_keys(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    ordered = np.where(keys == _LAST, 0, keys >> 32).astype(np.int32)
    return np.float32(0) - _ordered(ordered).view(np.float32), keys.astype(np.int32).astype(
        np.int64
    )


def _ordered(bits: np.ndarray) -> np.ndarray:
    """Between the bits of floats and integers that sort alike; its own inverse."""
    return bits ^ (bits >> 31 & 0x7FFFFFFF)
