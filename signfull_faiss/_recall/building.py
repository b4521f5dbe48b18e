"""Building for a recall: try finer and finer codes, and if none will do, keep the vectors."""

from dataclasses import replace

import numpy as np

from signfull_faiss._core import changes
from signfull_faiss._core.goal import Goal, Progress
from signfull_faiss._core.state import State
from signfull_faiss._inputs import checks
from signfull_faiss._recall.layout import Chooser
from signfull_faiss._recall.layout_trial import LayoutTrial
from signfull_faiss._recall.trial import KEPT_QUERIES, Trial
from signfull_faiss._runtime.checkpoints import NO_CHECKPOINTS, Checkpoints
from signfull_faiss._runtime.growable import DIRECT
from signfull_faiss._runtime.warn import warn
from signfull_faiss._search.flat import WIDEST_FOR_TREE

WIDEST = 2**16
_SMALLEST_CODE = 80  # bytes: a record of the fewest signs and 4-bit levels, and its entry in a list
_MOST_SCANNED = 2**21  # values; to scan more for each query is too slow, even to save a few bytes
_RETRAINING = 4  # times the rows, before an index that had to keep its vectors tries codes again


class OutOfReach(ValueError):
    """No index of so few bytes gives the recall."""


def build(
    x: checks.Rows,
    goal: Goal,
    queries: checks.Rows | None = None,
    checkpoints: Checkpoints = NO_CHECKPOINTS,
    warns: bool = True,
) -> State:
    """An index whose ids are positions."""
    vectors_fit = 4 * x.shape[1] <= (goal.max_bytes or np.inf)
    if vectors_fit and vectors_are_smaller(x.shape[0], x.shape[1], goal):
        return _flat(x, goal, checkpoints)
    trial = Trial(x, queries, goal.k, checks.metric(goal.metric), goal.seed, checkpoints)
    chooser = Chooser(x, goal, trial, checkpoints)
    layouts = LayoutTrial(x, goal, trial, chooser, checkpoints)
    steps, reached = chooser.ladder(goal.max_bytes), 0.0
    # The first step nearly always reaches the goal, unless the trial of its codes was lucky.
    for step in steps[chooser.first_enough(steps, goal.recall) :] if steps else ():
        ceiling = reached = chooser.ceiling(*step)
        if reached < goal.recall - 0.02:
            continue
        state, best = layouts.best(*step)
        reached = best.recall.mean
        if best.reaches(goal.recall) or (step == steps[-1] and reached >= goal.recall):
            tuning = goal.report(best.recall, trial.k, len(trial.queries))
            lists = state.fastscan.lists
            progress = Progress(
                tuning,
                max(ceiling, reached),
                measured_lists=lists,
                has_long_lists=goal.grows or lists < chooser.nlist,
                has_ties=trial.has_ties,
            )
            kept = None if queries is None else trial.queries[:KEPT_QUERIES].copy()
            state = state.with_settings(nprobe=0, tuned=best.effort, tuned_k=goal.k)
            return replace(state, goal=goal, progress=progress, queries=kept)
    if not vectors_fit:
        raise OutOfReach(_shortfall(chooser, goal, reached))
    if warns and goal.recall < 1:
        warn(
            f"no codes give a recall of {goal.recall} on these vectors (the finest give about "
            f"{reached:.3f}), so the index keeps the vectors and searches them exactly; for a "
            "smaller and faster index, ask for less recall"
        )
    return _flat(x, goal, checkpoints)


def vectors_are_smaller(n: int, d: int, goal: Goal) -> bool:
    """Whether the vectors are smaller than their codes would be, and quick enough to search."""
    has_tree = d <= WIDEST_FOR_TREE and checks.metric(goal.metric).is_distance
    return 4 * d <= _SMALLEST_CODE and (has_tree or n * d <= _MOST_SCANNED)


def _flat(x: checks.Rows, goal: Goal, checkpoints: Checkpoints) -> State:
    (n, d), empty = x.shape, State.flat(x.shape[1], goal)
    state = changes.written(empty, DIRECT, empty.engine.encode(x, checkpoints))
    trains_at = max(empty.progress.trains_at, _RETRAINING * n)
    has_warned = not vectors_are_smaller(n, d, goal)
    return state.with_progress(changes=0, trains_at=trains_at, has_warned=has_warned)


def _shortfall(chooser: Chooser, goal: Goal, reached: float) -> str:
    recall, most = goal.recall, goal.max_bytes or 0
    enough = (
        chooser.code_size(*step)
        for step in chooser.ladder(None)
        if chooser.code_size(*step) > most and chooser.ceiling(*step) >= recall + (1 - recall) / 5
    )
    return (
        f"max_bytes={most} gives a recall of about {reached:.3f}; a recall of {recall} needs "
        f"at most {min(next(enough, np.inf), chooser.vector_size)} bytes a vector"
    )
