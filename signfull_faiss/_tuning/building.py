"""Building for a recall: try finer and finer codes, and if none will do, keep the vectors."""

import math
from collections.abc import Iterator
from dataclasses import replace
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
# The weights of the hard queries' work, and of an index's bytes, in a geometric mean with its work.
_HARD_WEIGHT, _BYTES_WEIGHT = 1 / 3, 1 / 4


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
    metric = checks.metric(target.metric)
    truth = GroundTruth(x, queries, target.k, metric, target.seed, checkpoints)
    selector = LayoutSelector(x, target, truth, checkpoints)
    steps, reached = selector.ladder(target.max_bytes), 0.0
    # The first step nearly always reaches the target, unless its evaluation was lucky. With few
    # rows any codes would pass.
    first = -1 if _are_few(x.shape[0], target) else selector.first_enough(steps, target.recall)
    for step in steps[first:]:
        reached = selector.quantization_recall(*step)
        if reached < target.recall - 0.02:
            continue
        state, reached, _ = selector.best_layout(*step)
        if reached >= target.recall:
            return state
    if not vectors_fit:
        raise OutOfReach(_shortfall_message(selector, target, reached, x.shape[1]))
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
    """Whether they are too few to train on. An index that started empty has waited for enough."""
    return (target.rows or n) < _FEWEST_TO_TRAIN and not target.grows


def _shortfall_message(selector: CodeSelector, target: Target, reached: float, d: int) -> str:
    recall, most = target.recall, target.max_bytes or 0
    enough = (
        selector.code_size(*step)
        for step in selector.ladder(None)
        if selector.code_size(*step) > most
        and selector.quantization_recall(*step) >= recall + (1 - recall) / 5
    )
    return (
        f"max_bytes={most} gives a recall of about {reached:.3f}; a recall of {recall} needs "
        f"at most {min(next(enough, np.inf), 4 * d)} bytes a vector"
    )


class _Layout(NamedTuple):
    state: IvfState
    recall: float
    cost: float


class LayoutSelector(CodeSelector):
    """It builds each layout of lists, spill and edges that might win, on all the rows."""

    _truth: GroundTruth

    def best_layout(self, nbits: int, refine: int) -> _Layout:
        """The least costly layout, of those that reach the target if any do."""
        layouts = map(self._tune_layout, self._build_layouts(nbits, refine))  # few are in memory
        return min(layouts, key=lambda one: (one.recall < self._target.recall, one.cost))

    def _build_layouts(self, nbits: int, refine: int) -> Iterator[IvfState]:
        """Rows are coded once for each set of lists. All the edges come from one search."""
        ranked, of_step = None, self._checkpoints.within(f"{nbits}-{refine}")
        for plain in self.codecs(nbits, refine):
            extras, checkpoints = self.extras(plain), of_step.within(str(plain.nlist))
            spilled = replace(plain, spill=extras.spill)
            batch = encode(spilled, self._x, checkpoints)
            if extras.without_edges:
                yield index_of_batch(spilled, batch, checkpoints.allocator)
            if extras.widths:
                state = index_of_batch(plain, batch, checkpoints.allocator)
                if ranked is None:
                    ranked = graph.rank_edges(plain, state.table, max(extras.widths), of_step)
                yield from (self._with_edges(state, ranked[:, :width]) for width in extras.widths)

    def _with_edges(self, state: IvfState, ranked: np.ndarray) -> IvfState:
        codec = replace(state.codec, links=ranked.shape[1])
        table = graph.table_with_edges(state.table, ranked, self._checkpoints.allocator)
        return replace(state, codec=codec, table=table).with_settings(k_factor=codec.k_factor)

    def _tune_layout(self, state: IvfState) -> _Layout:
        truth, target, engine = self._truth, self._target, state.engine
        test, rng = measuring.exact_evaluation(state, truth), np.random.default_rng(target.seed)
        maintenance = MaintenanceState(
            quantization_recall=test.quantization_recall.mean,
            has_long_lists=target.grows or engine.lists < self.nlist,
            has_ties=truth.has_ties,
        )
        state = replace(state.with_settings(nprobe=0), target=target, maintenance=maintenance)
        usual, asked = test, None
        if not len(truth.own) and len(state.table) > 1:  # the queries are the user's
            usual, asked = measuring.evaluation_by_search(state, None, target.k, rng), test
        state, found, hard = measuring.fit_and_measure(state, usual, asked, rng)
        cost = math.log(found.work) + _BYTES_WEIGHT * math.log(state.table.store.row_bytes)
        if not asked and self.tries_layouts:
            counts = hard.search(state.engine.plan(truth.k, SearchOptions()), truth.k).counts
            cost += _HARD_WEIGHT * math.log(work(engine.codec, **counts) / found.work)
        return _Layout(state, found.recall.mean, cost)
