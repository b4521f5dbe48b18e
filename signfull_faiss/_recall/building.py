"""Building for a recall: try finer and finer codes, and if none will do, keep the vectors."""

import numpy as np

from signfull_faiss._core import changes
from signfull_faiss._core.goal import Goal
from signfull_faiss._core.state import State
from signfull_faiss._inputs import checks
from signfull_faiss._recall.layout import Chooser
from signfull_faiss._recall.layout_trial import LayoutTrial
from signfull_faiss._recall.trial import Trial
from signfull_faiss._runtime.durable import NO_CHECKPOINTS, Checkpoints
from signfull_faiss._runtime.growable import DIRECT
from signfull_faiss._runtime.notices import warn
from signfull_faiss._search.flat import WIDEST_FOR_TREE

_SMALLEST_CODE = 80  # bytes: a record of the fewest signs and 4-bit levels, and its entry in a list
_FEWEST_TO_TRAIN = 1000  # rows; codes from fewer would not suit the rows and queries to come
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
    if vectors_fit and vectors_are_better(x.shape[0], x.shape[1], goal):
        return _flat(x, goal, checkpoints)
    trial = Trial(x, queries, goal.k, checks.metric(goal.metric), goal.seed, checkpoints)
    chooser = Chooser(x, goal, trial, checkpoints)
    layouts = LayoutTrial(x, goal, trial, chooser, checkpoints)
    steps, reached = chooser.ladder(goal.max_bytes), 0.0
    # The first step nearly always reaches the goal, unless the trial of its codes was lucky. With
    # few rows any codes would pass.
    are_few = _are_few(x.shape[0], goal)
    for step in steps[-1:] if are_few else steps[chooser.first_enough(steps, goal.recall) :]:
        if (reached := chooser.ceiling(*step)) < goal.recall - 0.02:
            continue
        state, reached, _ = layouts.best(*step)
        if reached >= goal.recall:
            return state
    if not vectors_fit:
        raise OutOfReach(_shortfall(chooser, goal, reached))
    if warns and goal.recall < 1:
        warn(
            f"no codes give a recall of {goal.recall} on these vectors (the finest give about "
            f"{reached:.3f}), so the index keeps the vectors and searches them exactly; for a "
            "smaller and faster index, ask for less recall"
        )
    return _flat(x, goal, checkpoints)


def vectors_are_better(n: int, d: int, goal: Goal) -> bool:
    """Whether they are too few to train on; or smaller than their codes, and quick to search."""
    has_tree = d <= WIDEST_FOR_TREE and checks.metric(goal.metric).is_distance
    return _are_few(n, goal) or (4 * d <= _SMALLEST_CODE and (has_tree or n * d <= _MOST_SCANNED))


def _are_few(n: int, goal: Goal) -> bool:
    """An index that started empty has waited for enough."""
    return (goal.rows or n) < _FEWEST_TO_TRAIN and not goal.grows


def _flat(x: checks.Rows, goal: Goal, checkpoints: Checkpoints) -> State:
    (n, d), empty = x.shape, State.flat(x.shape[1], goal)
    state = changes.written(empty, DIRECT, empty.engine.encode(x, checkpoints))
    trains_at = max(empty.progress.trains_at, _RETRAINING * n)
    has_warned = not vectors_are_better(n, d, goal)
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
