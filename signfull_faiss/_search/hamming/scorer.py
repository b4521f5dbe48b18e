"""Feeds the rows of a binary store to the jitted scorer."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from signfull_faiss._coding import scalars
from signfull_faiss._runtime.arrays import best_first, pad_to, power_of_two_below
from signfull_faiss._runtime.threads import cached_property
from signfull_faiss._search.scoring import scores
from signfull_faiss._search.scoring.batches import in_blocks, width_for
from signfull_faiss._search.scoring.bits import as_words
from signfull_faiss._search.scoring.model import Columns, Parameters, Queries
from signfull_faiss._storage.binary.base import Binary
from signfull_faiss._storage.table import Table


@dataclass(frozen=True)
class Scorer:
    table: Table[Binary]
    model: Parameters  # on the device, without its projections

    @property
    def store(self) -> Binary:
        return self.table.store

    @cached_property
    def fallback_rows(self) -> np.ndarray:
        """The rows of a learned index that were coded with its fallback projection."""
        return np.flatnonzero(self.store.columns.get("gain", np.empty(0)) == 0)

    @cached_property
    def spread(self) -> float:
        """The standard deviation of the logarithms of the rows' lengths."""
        radius = scalars.radius(self.store.columns)
        radius = radius[radius > 1e-19]
        return float(np.log(radius).std()) if len(radius) else 0.0

    @cached_property
    def extents(self) -> Columns:
        """The lowest and highest scalars as (1, 4), with radius crossed with each other column."""
        columns = self.store.columns
        extents = {name: np.tile([v.min(), v.max()], (1, 2)) for name, v in columns.items()}
        if "radius" in extents:
            extents["radius"] = np.sort(scalars.radius(extents), axis=1)
        return extents

    def of_rows(self, queries: Queries, rows: np.ndarray) -> np.ndarray:
        """The scores (nq, c) of each query's own rows; meaningless where a row is -1."""
        width = width_for(rows.shape[1])
        # The MLE unpacks its signs into floats, so it takes smaller blocks.
        budget = 2**21 if self.model.estimators[0].likeliest else 2**26
        most = min(256, power_of_two_below(budget // (width * self.model.nbits)))

        def kernel(queries: Queries, rows: np.ndarray) -> object:
            return scores.of_candidates(self.model, queries, *self.gather(rows))

        parts = [
            in_blocks(kernel, queries, pad_to(rows[:, at : at + width], width, axis=1), most=most)
            for at in range(0, rows.shape[1], width)
        ]
        return np.hstack(parts)[:, : rows.shape[1]]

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
        values, best = np.empty((len(queries.y), 0), np.float32), np.empty((len(queries.y), 0), int)
        for piece, words, columns in self._tiles(rows):
            real = np.arange(self._tile) < len(piece)
            kernel = partial(
                scores.best_of_tile, self.model, words=words, columns=columns, allowed=real, k=k
            )
            more, places = in_blocks(kernel, queries)
            found = pad_to(piece, self._tile, fill=-1)[places]
            values, best = best_first(np.hstack([values, more]), np.hstack([best, found]), count)
        return best

    def gather(self, rows: np.ndarray) -> tuple[np.ndarray, Columns]:
        """The words and scalars of rows of any shape. Row 0 stands in for -1."""
        columns = self.store.take(np.maximum(rows, 0))
        columns.pop("list", None)
        return as_words(columns.pop("codes")), columns

    @property
    def _tile(self) -> int:
        return min(4096, power_of_two_below(2**22 // self.model.nbits))

    def _tiles(self, rows: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray, Columns]]:
        for at in range(0, len(rows), self._tile):
            piece = rows[at : at + self._tile]
            yield piece, *self.gather(pad_to(piece, self._tile))
