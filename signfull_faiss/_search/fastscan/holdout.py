"""Searches in which each query has some rows held out, as if the index had never seen them."""

from functools import cache
from typing import NamedTuple

import numpy as np

from signfull_faiss._kernels.ivf import fused
from signfull_faiss._kernels.ivf.masking import set_held_out, write_mask
from signfull_faiss._kernels.ivf.views import EVERY_ROW, Mask
from signfull_faiss._kernels.ivf.workspace import KEPT_ROWS
from signfull_faiss._runtime.arrays import slices
from signfull_faiss._runtime.threads import map_in_threads, thread_count
from signfull_faiss._search.fastscan import filters
from signfull_faiss._search.fastscan.call import Call
from signfull_faiss._search.fastscan.engine import FastScanEngine
from signfull_faiss._search.fastscan.plans import Plan

# Held-out rows that are so many, and such a share of a list, have placed its centroid.
_FEWEST_TO_PLACE, _SHARE_TO_PLACE = 3, 0.25
_MOST_HIDDEN = 0.25  # of the lists; without more than that, it would be another index


class Hidden(NamedTuple):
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
    """An index that had never seen the rows would have no centroid for them either.

    So a list that they dominate is hidden too, with all of its rows.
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
        rows_of = cache(lambda number: filters.rows_in_lists(store, np.array([number])))
        self.hidden = []
        for rows, own, mask in zip(held_out, homes, is_row, strict=True):
            lists, counts = np.unique(own[mask], return_counts=True)
            lists = lists[counts >= least[lists]]
            if len(lists) > _MOST_HIDDEN * engine.lists:
                lists = lists[:0]
            rows = np.concatenate([rows[mask], *map(rows_of, lists.tolist())], dtype=np.int64)
            self.hidden.append(Hidden(store.slots_of(rows).ravel().astype(np.int64), rows, lists))

    def search(
        self, plan: Plan, k: int, which: np.ndarray | None = None, mask: Mask = EVERY_ROW
    ) -> HoldoutResults:
        """For the queries of these numbers, or for all. A plan with a log gives one for each."""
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
            call = Call(engine.codec, roomy._replace(allowed=allowed).asking(rounds=rounds), k)
            write_mask.unchecked(call.mask, mask)
            counts = call.workspace.works[0].counts
            counts[:] = 0
            for one in slices(part.stop, 1, part.start):
                hidden, rounds.log[:] = self.hidden[which[one.start]], np.nan
                set_held_out.unchecked(masks, rows, skipped, *hidden, True)
                if fused.search.unchecked(call.memory, x[one], D[one], I[one]):
                    D[one], I[one] = call.search(x[one], mask)  # with more room, or an error
                set_held_out.unchecked(masks, rows, skipped, *hidden, False)
                logs[one] = rounds.log
            return counts.copy()

        parts = slices(len(x), -(-len(x) // (2 * thread_count())))
        counts = np.concatenate(map_in_threads(answer, parts))
        means = {name: counts[name].sum() / len(x) for name in counts.dtype.names or ()}
        return HoldoutResults(D, I, means, logs)
