"""Choose rows of a binary store by Hamming distance, and feed them to the jitted scorer.

`find_candidates` serves a search for the k nearest, and `find_matches` one with a threshold.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from signfull_faiss._coding import scalars
from signfull_faiss._core.engine import Matches
from signfull_faiss._core.settings import FEW_ALLOWED
from signfull_faiss._hamming import scores
from signfull_faiss._hamming.bits import as_words
from signfull_faiss._hamming.model import Columns, Parameters, Queries, in_blocks, width_for
from signfull_faiss._hamming.store import Binary, Candidates, Probe, nearest_codes
from signfull_faiss._runtime.arrays import (
    best_first,
    drop_repeats,
    pack_signs,
    pad_to,
    power_of_two_below,
    slices,
)
from signfull_faiss._runtime.threads import cached_property
from signfull_faiss._storage.table import Table

_WIDE_SPREAD = 0.1  # of log lengths; past it, direction alone no longer picks good candidates
_MOST_PAIRS = 2**22  # of a query and a candidate, that are fetched at once
_ROUNDING = 2e-3  # of a cosine, since the scorer rounds the query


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

    def score_rows(self, queries: Queries, rows: np.ndarray) -> np.ndarray:
        """The scores (nq, c) of each query's own rows; meaningless where a row is -1."""
        width = width_for(rows.shape[1])
        # The MLE unpacks its signs into floats, so it takes smaller blocks.
        budget = 2**21 if self.model.estimators[0].likeliest else 2**26
        most = min(256, power_of_two_below(budget // (width * self.model.nbits)))

        def kernel(queries: Queries, rows: np.ndarray) -> object:
            return scores.score_candidates(self.model, queries, *self.gather(rows))

        parts = [
            in_blocks(kernel, queries, pad_to(rows[:, part], width, axis=1), most=most)
            for part in slices(rows.shape[1], width)
        ]
        return np.hstack(parts)[:, : rows.shape[1]]

    def score_tiles(
        self, queries: Queries, rows: np.ndarray
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Pieces of `rows`, each with the scores (nq, len(piece)) of every query against it."""
        for piece, words, columns in self._tiles(rows):
            kernel = partial(scores.score_tile, self.model, words=words, columns=columns)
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
        for part in slices(len(rows), self._tile):
            yield rows[part], *self.gather(pad_to(rows[part], self._tile))


def default_count(scorer: Scorer, k: int, exhaustive: bool) -> int:
    """Enough candidates to lose under 0.01 of the recall of scoring every row."""
    if not scorer.model.metric.normalises and exhaustive and scorer.spread > _WIDE_SPREAD:
        return scorer.store.stored
    return max(200, 10 * k)


def working_width(store: Binary, probe: Probe, k: int) -> int:
    """About how many rows a search holds for each query."""
    scans = _all_within_reach(store, probe) and probe.width > FEW_ALLOWED
    return max(k, FEW_ALLOWED) if scans else probe.width


def find_candidates(
    scorer: Scorer, queries: Queries, aims: list[np.ndarray], k: int, probe: Probe
) -> np.ndarray:
    """Distinct rows (nq, c) to score for each query, padded with -1.

    Each of `aims` has projections (nq, count, nbits), whose signs the store compares with its own.
    """
    nq = len(queries.y)
    if _all_within_reach(scorer.store, probe):
        rows = _allowed_rows(scorer.store, probe)
        if len(rows) > FEW_ALLOWED:
            return scorer.scan(queries, rows, k + max(6, k // 4))  # tiles round differently
        # The same width however few the rows, so that a growing index compiles nothing new.
        width = max(len(rows), width_for(min(probe.width, 400)))
        return np.tile(pad_to(rows, width, fill=-1), (nq, 1))
    parts, fallback = [], scorer.fallback_rows
    few_fall_back = 0 < len(fallback) <= probe.width  # so that all of those can be scored
    for y in aims:
        projections = range(1 if few_fall_back else y.shape[1])
        parts += [_fetch_candidates(scorer.store, y, which, probe).rows for which in projections]
    if few_fall_back:
        fallback = fallback if probe.allowed is None else fallback[probe.allowed[fallback]]
        parts.append(np.tile(fallback, (nq, 1)))
    return drop_repeats(np.hstack(parts)) if len(aims) > 1 else np.hstack(parts)


def find_matches(
    scorer: Scorer, queries: Queries, aim: np.ndarray, threshold: float, probe: Probe, bounded: bool
) -> Matches:
    """Fetch more candidates for each query, until no row beyond them could pass the threshold.

    `bounded` says that a row's Hamming distance from the signs of `aim` bounds its score.
    """
    table, store, metric = scorer.table, scorer.store, scorer.model.metric
    parts: list[Matches] = []

    def keep_passing(which: np.ndarray, rows: np.ndarray, values: np.ndarray) -> None:
        values = metric.reported(values, rows >= 0)
        at = np.nonzero((rows >= 0) & metric.passes(values, threshold))
        parts.append(Matches(which[at[0]], rows[at], values[at]))

    pending = np.arange(len(aim) if len(table) else 0)
    in_lists = store.nlist and not probe.exhaustive
    # A scan of every row costs about what scoring one row in 16 as a candidate does.
    while pending.size and (in_lists or (bounded and probe.width * 16 < len(table))):
        unfinished, batches = [], len(pending) * probe.width // _MOST_PAIRS + 1
        for which in np.array_split(pending, min(len(pending), batches)):
            found = [_fetch_candidates(store, aim[which], n, probe) for n in range(aim.shape[1])]
            next_distance = np.fmax.reduce([part.next_distance for part in found])
            done = np.isnan(next_distance)
            if bounded:
                bound = _score_bound(scorer, queries.take(which), np.nan_to_num(next_distance))
                done |= ~metric.passes(metric.reported(bound, True), threshold)
            unfinished.append(which[~done])
            if done.any():
                rows = np.hstack([part.rows[done] for part in found])
                keep_passing(which[done], rows, scorer.score_rows(queries.take(which[done]), rows))
        pending, probe = np.concatenate(unfinished), probe._replace(width=probe.width * 8)
    if pending.size:
        for piece, values in scorer.score_tiles(queries.take(pending), _allowed_rows(store, probe)):
            keep_passing(pending, np.broadcast_to(piece, values.shape), values)
    which, rows, values = Matches.joined(parts)
    order = np.lexsort((rows, -metric.sign * values, which))
    return Matches(which[order], table.ids.of(rows[order]), values[order])


def _fetch_candidates(store: Binary, y: np.ndarray, which: int, probe: Probe) -> Candidates:
    """The store's candidates among the rows that were coded with one projection."""
    codes, width = pack_signs(y[:, which]), min(probe.width, len(store.codes()) + 1)
    if probe.exhaustive:
        rows, next_distance = nearest_codes(codes, store.codes(), width, probe.allowed)
    else:
        rows, next_distance = store.search(codes, probe._replace(width=width))
    if y.shape[1] > 1:
        rows = np.where((store.columns["gain"][rows] == 0) == which, rows, -1)
    if rows.shape[1] < probe.width <= 400:  # again, for the sake of one shape
        rows = pad_to(rows, probe.width, axis=1, fill=-1)
    return Candidates(rows, next_distance)


def _allowed_rows(store: Binary, probe: Probe) -> np.ndarray:
    return np.arange(len(store.codes())) if probe.allowed is None else np.flatnonzero(probe.allowed)


def _all_within_reach(store: Binary, probe: Probe) -> bool:
    count = len(store.codes()) if probe.allowed is None else int(np.count_nonzero(probe.allowed))
    if probe.exhaustive:
        return count <= probe.width
    if getattr(probe.params, "sel", None) is not None and not hasattr(probe.params, "nprobe"):
        return count <= max(probe.width, FEW_ALLOWED)
    return count <= probe.width and not store.nlist


def _score_bound(scorer: Scorer, queries: Queries, distances: np.ndarray) -> np.ndarray:
    """For each query, the best score of a row at this Hamming distance or more."""
    model, extents = scorer.model, scorer.extents
    y, estimator, metric = queries.y[:, 0], model.estimators[0], model.metric
    # At the very least, the signs that differ are those where |y| is smallest.
    least = np.pad(np.sort(np.abs(y), axis=1).cumsum(axis=1), ((0, 0), (1, 0)))
    mismatch = np.take_along_axis(least, distances[:, None].astype(np.int64), axis=1)
    rho = scores.estimate(estimator, y, mismatch, np) + (0 if estimator.hamming else _ROUNDING)
    if "radius" in extents and metric.is_distance:  # the nearest point along a direction
        low, high = extents["radius"][0, [0, -1]]
        extents = {"radius": np.clip(rho * queries.length[:, None], low, high).astype(np.float32)}
    bound = scores.in_metric(model, queries, rho, extents, np).max(axis=1)
    return np.maximum(bound, -metric.scoring.shift) if metric.normalises else bound  # zero rows
