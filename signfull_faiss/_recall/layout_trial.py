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
from signfull_faiss._core.goal import Goal
from signfull_faiss._core.state import State
from signfull_faiss._inputs import checks
from signfull_faiss._inputs.conversion import dense
from signfull_faiss._recall.effort import Measurement, least_effort
from signfull_faiss._recall.layout import Chooser, filled
from signfull_faiss._recall.measuring import measure, measurer
from signfull_faiss._recall.trial import Trial
from signfull_faiss._recall.work import link_gain
from signfull_faiss._runtime.checkpoints import Checkpoints
from signfull_faiss._runtime.lazy import cached_property
from signfull_faiss._search.fastscan import linking
from signfull_faiss._search.fastscan.holdout import Holdout

_UNLIKE_QUERIES, _BLENDED = 500, 3  # each such query is the mean of so many random rows
_WORK_FOR_MISSES = 0.6  # to halve a search's misses takes about 2**0.6 times the work
# The weights of those queries' work, and of an index's bytes, in a geometric mean with its work.
_UNLIKE_WEIGHT, _BYTES_WEIGHT = 1 / 3, 1 / 4
# Real questions probe more lists than those queries do, and lose more to short lists. So without
# real queries, four times the lists must save about a tenth of the work.
_LISTS_WEIGHT = 0.07


class Tried(NamedTuple):
    state: State
    best: Measurement


class LayoutTrial:
    def __init__(
        self, x: checks.Rows, goal: Goal, trial: Trial, chooser: Chooser, checkpoints: Checkpoints
    ) -> None:
        self._x, self._goal, self._trial = x, goal, trial
        self._chooser, self._checkpoints = chooser, checkpoints

    def best(self, nbits: int, refine: int) -> Tried:
        """Two at a time, so that a lone layout needs no cost."""
        tried = map(self._tuned, self._layouts(nbits, refine))
        state, best = reduce(partial(min, key=self._cost), tried)
        if (codec := state.fastscan.codec).links:
            state = state.with_settings(link_gain=link_gain(self._chooser.scan(codec), best.effort))
        return Tried(state, best)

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
        trial, engine = self._trial, state.fastscan
        holdout = Holdout(engine, trial.queries, trial.held_out)
        recall_of = trial.without([hidden.rows for hidden in holdout.hidden]).recall
        search = measurer(holdout, trial.k, recall_of)
        return Tried(state, least_effort(search, trial.k, engine.lists, self._goal.recall))

    def _cost(self, tried: Tried) -> tuple[bool, float]:
        state, best = tried
        cost = math.log(best.work) + _BYTES_WEIGHT * math.log(state.table.store.row_bytes)
        if len(self._trial.own) and self._chooser.tries_layouts:
            unlike = self._unlike
            holdout = Holdout(state.fastscan, unlike.queries, unlike.held_out)
            other = measure(holdout, unlike.k, unlike.recall, best.effort)
            misses = max(1 - other.recall.mean, 1 - self._goal.recall, 1e-3)
            cost += _UNLIKE_WEIGHT * math.log(other.work * misses**_WORK_FOR_MISSES / best.work)
            cost += _LISTS_WEIGHT * math.log(state.fastscan.lists)
        return not best.reaches(self._goal.recall), cost

    @cached_property
    def _unlike(self) -> Trial:
        """Without real queries, these stand for the ones that lie between the rows' clusters."""
        x, goal, metric = self._x, self._goal, self._trial.metric
        shape = _BLENDED, _UNLIKE_QUERIES
        rows = np.random.default_rng(goal.seed).integers(x.shape[0], size=shape)
        vectors = (metric.prepared(dense(checks.floats(x[some], metric, some)))[0] for some in rows)
        blends = sum(one / _BLENDED for one in vectors)
        blends = np.where(np.any(blends, axis=1, keepdims=True), blends, np.float32(1))
        return Trial(x, blends, goal.k, metric, goal.seed, self._checkpoints.within("unlike"))
