"""`build_index`: from vectors and a recall to a filled index that is measured to reach it."""

from typing import Any

from signfull_faiss._coding.codec import Codec
from signfull_faiss._coding.encoding import encode
from signfull_faiss._index.index import SignFullIndex
from signfull_faiss._inputs import checks
from signfull_faiss._runtime.threads import openmp
from signfull_faiss._storage.fastscan import FastScan
from signfull_faiss._storage.ids import Ids
from signfull_faiss._storage.table import Table
from signfull_faiss._tuning.layout import Chooser, filled
from signfull_faiss._tuning.search import Setting, tune
from signfull_faiss._tuning.trial import Trial

_WIDEST = 2**16


class OutOfReach(ValueError):
    """No index gives the recall. `index` is the nearest, if one was built."""

    index: SignFullIndex | None = None


def build_index(
    x: Any,
    recall: float = 0.95,
    *,
    metric: str | int = "cosine",
    k: int = 10,
    ids: Any = None,
    queries: Any = None,
    max_bytes: int | None = None,
    seed: int = 0,
) -> SignFullIndex:
    """An index of the vectors `x` (n, d), set to the fastest search that reaches a recall.

    It chooses by counting work and not by the clock, so the same input gives the same index.
    `index.tuning` says what was measured.

    Args:
        recall: the share of each query's true k nearest that must be found, on average.
        ids: as for `add_with_ids`; by default, positions.
        queries: to measure on. By default some rows of `x`, which are then kept out of training.
            Pass real ones where they are unlike the rows, as questions are unlike passages.
        max_bytes: the most that `code_size`, the bytes of a row, may be.
    """
    x, goal, measure = checks.rows(x), checks.share("recall", recall), checks.metric(metric)
    k, seed = checks.integer("k", k, 1, checks.MAX_K), checks.integer("seed", seed, 0, 2**64 - 1)
    max_bytes = None if max_bytes is None else checks.integer("max_bytes", max_bytes, 1, 2**40)
    ids = None if ids is None else checks.row_ids(ids, x.shape[0])
    queries = None if queries is None else checks.rows(queries, x.shape[1])
    if 0 in x.shape or (queries is not None and not queries.shape[0]):
        raise ValueError("expected at least one vector, and at least one query if any are given")
    if x.shape[1] > _WIDEST:
        raise ValueError(
            f"expected up to {_WIDEST:,} columns, got {x.shape[1]:,}; for wider data use "
            "SignFullIndex(d, 256, encoder='gaussian', store='FastScan')"
        )
    with openmp():
        trial = Trial(x, queries, k, measure, seed)
        chooser = Chooser(x, measure, trial, seed)
        steps, index, reached = chooser.ladder(max_bytes), None, 0.0
        # The first nearly always does. A later one means that the trial of its codes was lucky.
        for step in steps[chooser.first_enough(steps, goal) :] if steps else ():
            reached = chooser.ceiling(*step)
            if max_bytes and reached < goal - 0.02:
                continue
            codec, table, setting = _fastest(x, chooser, step, trial, goal, max_bytes)
            index, reached = _finished(codec, table, ids, setting, trial, goal), setting.recall.mean
            if setting.reaches(goal) or (step == steps[-1] and reached >= goal):
                return index
        error = OutOfReach(_shortfall(chooser, goal, reached, max_bytes))
    error.index = index
    raise error


def _fastest(
    x: checks.Rows,
    chooser: Chooser,
    step: tuple[int, int],
    trial: Trial,
    goal: float,
    max_bytes: int | None,
) -> tuple[Codec, Table[FastScan], Setting]:
    """Each row is coded once. Where two kinds of extras are tried, they share the records."""
    batch, tried = None, []
    for extras in chooser.extras(*step, goal, max_bytes):
        codec = chooser.codec(*step, extras)
        batch = batch or encode(codec, x)  # if any spills, it is the first
        table = filled(codec, batch)
        setting = tune(codec, table, trial, goal)
        if extras.links:
            table.store.link_gain = max(round(chooser.scan(codec, goal)[0] / setting.nprobe), 1)
        tried.append((codec, table, setting))
    return min(tried, key=lambda one: (not one[2].reaches(goal), one[2].work))


def _finished(
    codec: Codec, table: Table[FastScan], ids: Any, setting: Setting, trial: Trial, goal: float
) -> SignFullIndex:
    (mean, error), count = setting.recall, len(trial.queries)
    spread = max(1.96 * error, 3 / (count * trial.k))  # with no miss at all, the rule of three
    tuning = {
        "goal": goal,
        "recall": mean,
        "interval": [max(mean - spread, 0), min(mean + spread, 1)],
        "k": trial.k,
        "queries": count,
    }
    table.store.nprobe = setting.nprobe
    named = Table(table.store, Ids(len(table), ids))
    return SignFullIndex._of(codec, named, setting.candidates, tuning)


def _shortfall(chooser: Chooser, goal: float, reached: float, max_bytes: int | None) -> str:
    finest = chooser.ladder(None)
    enough = (
        s
        for s in finest
        if chooser.code_size(*s) > (max_bytes or 2**40)
        and chooser.ceiling(*s) >= goal + (1 - goal) / 5
    )
    if max_bytes and (step := next(enough, None)):
        return (
            f"max_bytes={max_bytes} gives a recall of about {reached:.3f}; a recall of {goal} "
            f"needs {chooser.code_size(*step)} bytes a row"
        )
    gives = (
        f"max_bytes={max_bytes} gives a recall of about {reached:.3f}, and " if max_bytes else ""
    )
    most = chooser.ceiling(*finest[-1]) if max_bytes else reached
    return (
        f"{gives}the finest codes, of {chooser.code_size(*finest[-1])} bytes a row, give about "
        f"{most:.4f}, not {goal}; ask for less, or rerank with the vectors in a RefineIndex"
    )
