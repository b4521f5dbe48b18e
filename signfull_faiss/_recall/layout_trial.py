"""Build each layout of lists, spill and links that might be the best, and keep the one that is.

Each is measured on all the rows, by the work that its searches are counted to do.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from signfull_faiss._coding.encoding import encode
from signfull_faiss._core.goal import Goal, Progress
from signfull_faiss._core.state import State
from signfull_faiss._inputs import checks
from signfull_faiss._recall import measuring
from signfull_faiss._recall.layout import Chooser, filled
from signfull_faiss._recall.trial import Trial
from signfull_faiss._recall.work import work
from signfull_faiss._runtime.durable import Checkpoints
from signfull_faiss._search.engine import Options
from signfull_faiss._search.fastscan import linking

# The weights of the hard queries' work, and of an index's bytes, in a geometric mean with its work.
_HARD_WEIGHT, _BYTES_WEIGHT = 1 / 3, 1 / 4


class Tried(NamedTuple):
    state: State
    recall: float
    cost: float


class LayoutTrial:
    def __init__(
        self, x: checks.Rows, goal: Goal, trial: Trial, chooser: Chooser, checkpoints: Checkpoints
    ) -> None:
        self._x, self._goal, self._trial = x, goal, trial
        self._chooser, self._checkpoints = chooser, checkpoints

    def best(self, nbits: int, refine: int) -> Tried:
        """Two at a time, so that few are in memory."""
        tried = map(self._tuned, self._layouts(nbits, refine))
        return reduce(
            partial(min, key=lambda one: (one.recall < self._goal.recall, one.cost)), tried
        )

    def _layouts(self, nbits: int, refine: int) -> Iterator[State]:
        """Rows are coded once for each set of lists. All the links come from one search."""
        ranked, of_step = None, self._checkpoints.within(f"{nbits}-{refine}")
        for plain in self._chooser.codecs(nbits, refine):
            extras, checkpoints = self._chooser.extras(plain), of_step.within(str(plain.nlist))
            batch = encode(spilled := replace(plain, spill=extras.spill), self._x, checkpoints)
            if extras.without_links:
                yield filled(spilled, batch, checkpoints.allocator)
            if extras.links:
                state = filled(plain, batch, checkpoints.allocator)
                if ranked is None:
                    ranked = linking.ranked_links(plain, state.table, max(extras.links), of_step)
                yield from (self._linked(state, ranked[:, :width]) for width in extras.links)

    def _linked(self, state: State, ranked: np.ndarray) -> State:
        codec = replace(state.fastscan.codec, links=ranked.shape[1])
        table = linking.with_links(state.table, ranked, self._checkpoints.allocator)
        return replace(state, codec=codec, table=table).with_settings(k_factor=codec.k_factor)

    def _tuned(self, state: State) -> Tried:
        trial, goal, engine = self._trial, self._goal, state.fastscan
        test, rng = measuring.exact_test(state, trial), np.random.default_rng(goal.seed)
        progress = Progress(
            ceiling=test.ceiling.mean,
            has_long_lists=goal.grows or engine.lists < self._chooser.nlist,
            has_ties=trial.has_ties,
        )
        state = replace(state.with_settings(nprobe=0), goal=goal, progress=progress)
        is_asked = not len(trial.own) and len(state.table) > 1
        usual = measuring.own_test(state, None, goal.k, rng) if is_asked else test
        state, found, hard = measuring.tuned(state, usual, test if is_asked else None, rng)
        cost = math.log(found.work) + _BYTES_WEIGHT * math.log(state.table.store.row_bytes)
        if not is_asked and self._chooser.tries_layouts:
            counts = hard.search(state.fastscan.plan(trial.k, Options()), trial.k).counts
            cost += _HARD_WEIGHT * math.log(work(engine.codec, **counts) / found.work)
        return Tried(state, found.recall.mean, cost)
