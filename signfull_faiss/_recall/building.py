"""Try ever finer codes until they reach the goal; or else keep the vectors themselves."""

import warnings
from typing import Any, NamedTuple

import numpy as np

from signfull_faiss._coding.codec import Codec
from signfull_faiss._coding.encoding import encode
from signfull_faiss._core.goal import Goal
from signfull_faiss._inputs import checks
from signfull_faiss._recall.layout import Chooser, filled
from signfull_faiss._recall.trial import Recall, Trial
from signfull_faiss._recall.tuning import Setting, tune
from signfull_faiss._runtime.checkpoints import NO_CHECKPOINTS, Checkpoints
from signfull_faiss._search.fastscan.engine import FastScanEngine
from signfull_faiss._search.flat import WIDEST_FOR_TREE
from signfull_faiss._storage.flat import Vectors
from signfull_faiss._storage.ids import Ids
from signfull_faiss._storage.probing import Tuned
from signfull_faiss._storage.table import NO_ROWS, Table

WIDEST = 2**16
_SMALLEST_CODE = 80  # bytes: a record of the fewest signs and 4-bit levels, and its entry in a list
_MOST_SCANNED = 2**21  # values; to scan more for each query is too slow, even to save a few bytes
_KEPT_QUERIES = 500


class Built(NamedTuple):
    codec: Codec
    table: Table  # whose ids are positions
    tuning: dict[str, Any]
    ceiling: float = 1.0  # the recall of its codes, with every row scored
    queries: np.ndarray | None = None  # some of the caller's, to measure on again


class OutOfReach(ValueError):
    """No index of so few bytes gives the recall."""


def build(
    x: checks.Rows,
    goal: Goal,
    queries: checks.Rows | None = None,
    checkpoints: Checkpoints = NO_CHECKPOINTS,
    warns: bool = True,
) -> Built:
    vectors_fit = 4 * x.shape[1] <= (goal.max_bytes or np.inf)
    if vectors_fit and vectors_are_smaller(x.shape[0], x.shape[1], goal):
        return exact(x, goal)
    trial = Trial(x, queries, goal.k, checks.metric(goal.metric), goal.seed, checkpoints)
    chooser = Chooser(x, goal, trial, checkpoints)
    steps, reached = chooser.ladder(goal.max_bytes), 0.0
    # The first nearly always does. A later one means that the trial of its codes was lucky.
    for step in steps[chooser.first_enough(steps, goal.recall) :] if steps else ():
        ceiling = reached = chooser.ceiling(*step)
        if reached < goal.recall - 0.02:
            continue
        codec, table, setting = _fastest(x, chooser, step, trial, goal, checkpoints)
        table.tuned = Tuned(goal.k, *setting[:3])
        table.store.nprobe, reached = 0, setting.recall.mean
        tuning = goal.report(setting.recall, trial.k, len(trial.queries))
        kept = None if queries is None else trial.queries[:_KEPT_QUERIES].copy()
        if setting.reaches(goal.recall) or (step == steps[-1] and reached >= goal.recall):
            return Built(codec, table, tuning, max(ceiling, reached), kept)
    if not vectors_fit:
        raise OutOfReach(_shortfall(chooser, goal, reached))
    if warns and goal.recall < 1:
        warnings.warn(
            f"no codes give a recall of {goal.recall} on these vectors (the finest give about "
            f"{reached:.3f}), so the index keeps the vectors and searches them exactly; for a "
            "smaller and faster index, ask for less recall",
            stacklevel=3,
        )
    return exact(x, goal)


def vectors_are_smaller(n: int, d: int, goal: Goal) -> bool:
    """Than their codes, and quick enough to search."""
    has_tree = d <= WIDEST_FOR_TREE and checks.metric(goal.metric).is_distance
    return 4 * d <= _SMALLEST_CODE and (has_tree or n * d <= _MOST_SCANNED)


def exact(x: checks.Rows, goal: Goal) -> Built:
    codec = Codec.exact(x.shape[1], checks.metric(goal.metric), goal.seed)
    table = Table(Vectors(x.shape[1]), Ids())
    table.apply(encode(codec, x), None, NO_ROWS)
    table.tuned = Tuned(goal.k, 1, goal.k)
    return Built(codec, table, goal.report(Recall(1.0, 0.0), goal.k, 0))


def _fastest(
    x: checks.Rows,
    chooser: Chooser,
    step: tuple[int, int],
    trial: Trial,
    goal: Goal,
    checkpoints: Checkpoints,
) -> tuple[Codec, Table, Setting]:
    """Each row is coded once. Where two kinds of extras are tried, they share the records."""
    batch, tried, checkpoints = None, [], checkpoints.within("{}-{}".format(*step))
    for extras in chooser.extras(*step, goal.recall, goal.max_bytes):
        codec = chooser.codec(*step, extras)
        batch = batch or encode(codec, x, checkpoints)  # if any spills, it is the first
        table = filled(codec, batch, checkpoints)
        setting = tune(FastScanEngine(codec, table, None), trial, goal.recall)
        if extras.links:
            plain = chooser.scan(codec, goal.recall)[0]
            table.store.link_gain = max(round(plain / setting.nprobe), 1)
        tried.append((codec, table, setting))
    return min(tried, key=lambda one: (not one[2].reaches(goal.recall), one[2].work))


def _shortfall(chooser: Chooser, goal: Goal, reached: float) -> str:
    recall, most = goal.recall, goal.max_bytes or 0
    enough = (
        chooser.code_size(*step)
        for step in chooser.ladder(None)
        if chooser.code_size(*step) > most and chooser.ceiling(*step) >= recall + (1 - recall) / 5
    )
    return (
        f"max_bytes={most} gives a recall of about {reached:.3f}; a recall of {recall} needs "
        f"{min(next(enough, np.inf), chooser.vector_size)} bytes a row"
    )
