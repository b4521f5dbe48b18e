"""Searches in which each query has some rows held out, as if the index had never seen them.

An index also makes test queries here from its own codes, to stand in for the user's.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from signfull_faiss._coding.encoding import decode, decode_centred
from signfull_faiss._ivf.engine import FastScanEngine, PreparedSearch
from signfull_faiss._ivf.plans import Plan
from signfull_faiss._kernels.algebra import polar
from signfull_faiss._kernels.ivf import fused
from signfull_faiss._kernels.ivf.masking import set_held_out, write_mask
from signfull_faiss._kernels.ivf.views import EVERY_ROW, Mask
from signfull_faiss._kernels.ivf.workspace import KEPT_ROWS
from signfull_faiss._runtime.arrays import first_distinct, slices
from signfull_faiss._runtime.threads import map_in_threads, thread_count
from signfull_faiss._storage.table import Table
from signfull_faiss._tuning.truth import NEAREST, near_duplicate_groups

# Held-out rows that are so many, and such a share of a list, have placed its centroid.
_FEWEST_TO_PLACE, _SHARE_TO_PLACE = 3, 0.25
_MOST_LISTS_OUT = 0.25  # of the lists; without more than that, it would be another index
_USUAL, _HARD = 1000, 200  # queries; the second is for each kind
_LARGE = 10**6  # rows. Each query reads every list, so a larger index takes fewer queries
_STRETCH = 0.5, 1.1  # a query may lie nearer to the mean than a row does, which is harder
_BLENDED = 4  # rows
_MOST_DRAWN = 16  # rows to look at, for each one that is wanted
_GROUP_LISTS = 32  # that are searched for a row's near-duplicate group
_LEAST_STEP = 1e-6  # between two cosines in float32


class HeldOut(NamedTuple):
    """What one query does not see."""

    slots: np.ndarray
    rows: np.ndarray
    lists: np.ndarray


class HoldoutResults(NamedTuple):
    values: np.ndarray
    rows: np.ndarray
    counts: dict[str, float]  # what the search read for each query, on average
    logs: np.ndarray  # for each query, see `Rounds.log`; NaN for a round that it did not finish


class Holdout:
    """Queries with rows held out. A list that those rows dominate is held out whole.

    An index that had never seen the rows would have no centroid for them either.
    """

    def __init__(
        self, engine: FastScanEngine, queries: np.ndarray, held_out: np.ndarray | None = None
    ) -> None:
        """`queries` are checked. `held_out` has some live rows for each, padded with -1."""
        held_out = np.empty((len(queries), 0), np.int64) if held_out is None else held_out
        self.engine, self.queries = engine, np.ascontiguousarray(queries, np.float32)
        store, is_row = engine.table.store, held_out >= 0
        homes = np.full(held_out.shape, -1)
        homes[is_row] = store.homes_of(held_out[is_row])
        sizes = store.lists.live_sizes()
        least = np.maximum(_SHARE_TO_PLACE * sizes / store.copies, _FEWEST_TO_PLACE)
        rows_of = cache(store.rows_in_lists)
        self.held_out = []
        for rows, own, mask in zip(held_out, homes, is_row, strict=True):
            lists, counts = np.unique(own[mask], return_counts=True)
            lists = lists[counts >= least[lists]]
            if len(lists) > _MOST_LISTS_OUT * engine.lists:
                lists = lists[:0]
            rows = np.concatenate([rows[mask], *map(rows_of, lists.tolist())], dtype=np.int64)
            slots = store.slots_of(rows).ravel().astype(np.int64)
            self.held_out.append(HeldOut(slots, rows, lists))

    def search(
        self, plan: Plan, k: int, which: np.ndarray | None = None, mask: Mask = EVERY_ROW
    ) -> HoldoutResults:
        """Search the queries of these numbers, or all. A plan with a log gives one for each."""
        engine, store, log = self.engine, self.engine.table.store, plan.request.rounds.log
        which = np.arange(len(self.queries)) if which is None else which
        x, logs = self.queries[which], np.empty((len(which), *log.shape), np.float32)
        D, I = np.empty((len(x), k), np.float32), np.empty((len(x), k), np.int64)
        roomy = plan._replace(room=max(plan.room, KEPT_ROWS))  # or a second try would go uncounted

        def answer(part: slice) -> np.ndarray:
            masks, live = store.lists.masks.copy(), engine.table.ids.live
            rows = np.ones(store.stored, bool) if live is None else live.copy()
            skipped = np.zeros(store.nlist, bool)
            rounds = plan.request.rounds._replace(log=log.copy())
            allowed = plan.allowed._replace(masks=masks, rows=rows, skipped=skipped)
            own_plan = roomy._replace(allowed=allowed).asking(rounds=rounds)
            prepared = PreparedSearch(engine.codec, own_plan, k)
            write_mask.unchecked(prepared.mask, mask)
            counts = prepared.workspace.works[0].counts
            counts[:] = 0
            for one in slices(part.stop, 1, part.start):
                held_out = self.held_out[which[one.start]]
                rounds.log[:] = np.nan
                set_held_out.unchecked(masks, rows, skipped, *held_out, True)
                if fused.search.unchecked(prepared.memory, x[one], D[one], I[one]):
                    D[one], I[one] = prepared.search(x[one], mask)  # with more room, or an error
                set_held_out.unchecked(masks, rows, skipped, *held_out, False)
                logs[one] = rounds.log
            return counts.copy()

        parts = slices(len(x), -(-len(x) // (2 * thread_count())))
        counts = np.concatenate(map_in_threads(answer, parts))
        means = {name: counts[name].sum() / len(x) for name in counts.dtype.names or ()}
        return HoldoutResults(D, I, means, logs)


class UnlikeQueries(NamedTuple):
    """Queries that are unlike any stored vector.

    A blend of rows lies between their topics. A row's residual from its centroid, or a blend of
    those, is like a question about a rare word: its neighbours are in lists that seem no nearer
    than many others. A rule that is fitted without them stops too early on such questions.
    """

    hard: Holdout  # of those three kinds
    random: Holdout  # in any direction, even one in which the rows hardly vary
    spread: float  # see `Rounds`


def usual_queries(engine: FastScanEngine, rng: np.random.Generator) -> Holdout:
    """Stored rows, each with its near-duplicate group held out."""
    table = engine.table
    own = some_rows(table, _query_count(_USUAL, table), rng)
    queries = decode(engine.codec, table.store.take(own))
    groups = near_duplicate_groups(own, *_find_nearest(engine, queries), table.live_rows())
    return Holdout(engine, queries, groups)


def unlike_queries(engine: FastScanEngine, rng: np.random.Generator) -> UnlikeQueries:
    codec, table = engine.codec, engine.table
    count = _query_count(_HARD, table)
    rows = rng.permutation(np.resize(some_rows(table, _BLENDED * count, rng), _BLENDED * count))
    centred = decode_centred(codec, table.store.take(rows))
    homes = codec.centroids.at(table.store.homes_of(rows)) if codec.centroids else 0
    centred, residuals = (x.reshape(_BLENDED, count, -1) for x in (centred, centred - homes))
    lengths = polar(centred[-1])[1]
    largest = codec.metric.scoring.largest

    def queries_along(*directions: np.ndarray) -> Holdout:
        units = np.vstack([polar(x)[0] for x in directions])
        stretched = np.resize(lengths, len(units)) * rng.uniform(*_STRETCH, len(units))
        queries = codec.mean + units * stretched[:, None]
        return Holdout(engine, queries.clip(-largest, largest))

    hard = queries_along(centred.mean(axis=0), residuals.mean(axis=0), residuals[0])
    random = queries_along(rng.standard_normal(centred[0].shape, np.float32))
    return UnlikeQueries(hard, random, float(np.median(lengths) ** 2))


def some_rows(table: Table, count: int, rng: np.random.Generator) -> np.ndarray:
    """Up to `count` live rows that differ. Many copies of one vector would crowd out the rest."""
    live, store = table.live_rows(), table.store
    drawn = live[rng.choice(len(live), min(_MOST_DRAWN * count, len(live)), replace=False)]

    def codes_of(rows: np.ndarray) -> np.ndarray:
        return store.records[rows] if store.format else store.take(rows)["codes"]

    return first_distinct(drawn, count, codes_of)


def _query_count(count: int, table: Table) -> int:
    return round(count * min(_LARGE / len(table), 1) ** 0.5)


def _find_nearest(engine: FastScanEngine, queries: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Rows near each query, and their squared distances; under ip, between directions."""
    codec, count = engine.codec, min(NEAREST, len(engine.table))
    values, rows = engine.list_scan(count, _GROUP_LISTS, 2 * count).search(queries)
    if codec.metric.is_distance:
        return rows, np.maximum(1 - values, _LEAST_STEP) if codec.metric.normalises else values
    some, places = np.unique(rows.clip(0), return_inverse=True)
    parts = (engine.table.store.take(some[part]) for part in slices(len(some), 4096))
    lengths = np.concatenate([polar(decode(codec, batch))[1] for batch in parts])
    products = lengths[places.reshape(rows.shape)] * polar(queries)[1][:, None]
    return rows, np.maximum(1 - values * (rows >= 0) / np.maximum(products, 1e-30), _LEAST_STEP)
