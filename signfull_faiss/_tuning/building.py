"""Building for a recall: try finer and finer codes, and if none will do, keep the vectors."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from signfull_faiss._coding.encoding import encode
from signfull_faiss._core.engine import SearchOptions
from signfull_faiss._core.exact import WIDEST_FOR_TREE
from signfull_faiss._core.settings import MaintenanceState, Target
from signfull_faiss._inputs import checks
from signfull_faiss._ivf import graph
from signfull_faiss._ivf.kind import IvfState
from signfull_faiss._runtime.durable import NO_CHECKPOINTS, Checkpoints
from signfull_faiss._runtime.notices import warn
from signfull_faiss._tuning import measuring
from signfull_faiss._tuning.codes import CodeSelector, index_of_batch
from signfull_faiss._tuning.truth import GroundTruth
from signfull_faiss._tuning.work import work

_SMALLEST_CODE = 80  # bytes: a record of the fewest signs and 4-bit levels, and its entry in a list
_FEWEST_TO_TRAIN = 1000  # rows; codes from fewer would not suit the rows and queries to come
_MOST_SCANNED = 2**21  # values; to scan more for each query is too slow, even to save a few bytes


class OutOfReach(ValueError):
    """No index of so few bytes gives the recall."""


def build(
    x: checks.Rows,
    target: Target,
    queries: checks.Rows | None = None,
    checkpoints: Checkpoints = NO_CHECKPOINTS,
    warns: bool = True,
) -> IvfState | None:
    """An index whose ids are positions, or None if it is better to keep the vectors."""
    vectors_fit = 4 * x.shape[1] <= (target.max_bytes or np.inf)
    if vectors_fit and vectors_are_better(x.shape[0], x.shape[1], target):
        return None
    trial = GroundTruth(
        x, queries, target.k, checks.metric(target.metric), target.seed, checkpoints
    )
    chooser = CodeSelector(x, target, trial, checkpoints)
    layouts = LayoutSelector(x, target, trial, chooser, checkpoints)
    steps, reached = chooser.ladder(target.max_bytes), 0.0
    # The first step nearly always reaches the goal, unless the trial of its codes was lucky. With
    # few rows any codes would pass.
    are_few = _are_few(x.shape[0], target)
    for step in steps[-1:] if are_few else steps[chooser.first_enough(steps, target.recall) :]:
        if (reached := chooser.quantization_recall(*step)) < target.recall - 0.02:
            continue
        state, reached, _ = layouts.best(*step)
        if reached >= target.recall:
            return state
    if not vectors_fit:
        raise OutOfReach(_shortfall_message(chooser, target, reached))
    if warns and target.recall < 1:
        warn(
            f"no codes give a recall of {target.recall} on these vectors (the finest give about "
            f"{reached:.3f}), so the index keeps the vectors and searches them exactly; for a "
            "smaller and faster index, ask for less recall"
        )
    return None


def vectors_are_better(n: int, d: int, target: Target) -> bool:
    """Whether they are too few to train on; or smaller than their codes, and quick to search."""
    has_tree = d <= WIDEST_FOR_TREE and checks.metric(target.metric).is_distance
    return _are_few(n, target) or (4 * d <= _SMALLEST_CODE and (has_tree or n * d <= _MOST_SCANNED))


def _are_few(n: int, target: Target) -> bool:
    """An index that started empty has waited for enough."""
    return (target.rows or n) < _FEWEST_TO_TRAIN and not target.grows


def _shortfall_message(chooser: CodeSelector, target: Target, reached: float) -> str:
    recall, most = target.recall, target.max_bytes or 0
    enough = (
        chooser.code_size(*step)
        for step in chooser.ladder(None)
        if chooser.code_size(*step) > most
        and chooser.quantization_recall(*step) >= recall + (1 - recall) / 5
    )
    return (
        f"max_bytes={most} gives a recall of about {reached:.3f}; a recall of {recall} needs "
        f"at most {min(next(enough, np.inf), chooser.vector_size)} bytes a vector"
    )


# JOINED Build each layout of lists, spill and links that might be the best, and keep the one that is.
#
# Each is measured on all the rows, by the work that its searches are counted to do.

# The weights of the hard queries' work, and of an index's bytes, in a geometric mean with its work.
_HARD_WEIGHT, _BYTES_WEIGHT = 1 / 3, 1 / 4


class _Layout(NamedTuple):
    state: IvfState
    recall: float
    cost: float


class LayoutSelector:
    def __init__(
        self,
        x: checks.Rows,
        target: Target,
        trial: GroundTruth,
        chooser: CodeSelector,
        checkpoints: Checkpoints,
    ) -> None:
        self._x, self._target, self._trial = x, target, trial
        self._chooser, self._checkpoints = chooser, checkpoints

    def best(self, nbits: int, refine: int) -> _Layout:
        """Two at a time, so that few are in memory."""
        tried = map(self._tuned, self._layouts(nbits, refine))
        return reduce(
            partial(min, key=lambda one: (one.recall < self._target.recall, one.cost)), tried
        )

    def _layouts(self, nbits: int, refine: int) -> Iterator[IvfState]:
        """Rows are coded once for each set of lists. All the links come from one search."""
        ranked, of_step = None, self._checkpoints.within(f"{nbits}-{refine}")
        for plain in self._chooser.codecs(nbits, refine):
            extras, checkpoints = self._chooser.extras(plain), of_step.within(str(plain.nlist))
            batch = encode(spilled := replace(plain, spill=extras.spill), self._x, checkpoints)
            if extras.without_links:
                yield index_of_batch(spilled, batch, checkpoints.allocator)
            if extras.links:
                state = index_of_batch(plain, batch, checkpoints.allocator)
                if ranked is None:
                    ranked = graph.rank_edges(plain, state.table, max(extras.links), of_step)
                yield from (self._linked(state, ranked[:, :width]) for width in extras.links)

    def _linked(self, state: IvfState, ranked: np.ndarray) -> IvfState:
        codec = replace(state.codec, links=ranked.shape[1])
        table = graph.table_with_edges(state.table, ranked, self._checkpoints.allocator)
        return replace(state, codec=codec, table=table).with_settings(k_factor=codec.k_factor)

    def _tuned(self, state: IvfState) -> _Layout:
        trial, target, engine = self._trial, self._target, state.engine
        test, rng = measuring.exact_evaluation(state, trial), np.random.default_rng(target.seed)
        maintenance = MaintenanceState(
            quantization_recall=test.quantization_recall.mean,
            has_long_lists=target.grows or engine.lists < self._chooser.nlist,
            has_ties=trial.has_ties,
        )
        state = replace(state.with_settings(nprobe=0), target=target, maintenance=maintenance)
        is_asked = not len(trial.own) and len(state.table) > 1
        usual = measuring.evaluation_by_search(state, None, target.k, rng) if is_asked else test
        state, found, hard = measuring.fit_and_measure(
            state, usual, test if is_asked else None, rng
        )
        cost = math.log(found.work) + _BYTES_WEIGHT * math.log(state.table.store.row_bytes)
        if not is_asked and self._chooser.tries_layouts:
            counts = hard.search(state.engine.plan(trial.k, SearchOptions()), trial.k).counts
            cost += _HARD_WEIGHT * math.log(work(engine.codec, **counts) / found.work)
        return _Layout(state, found.recall.mean, cost)
