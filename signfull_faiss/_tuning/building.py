"""Building for a recall: try finer and finer codes, and if none will do, keep the vectors."""

from dataclasses import replace

import numpy as np

from signfull_faiss._coding.codec import Codec
from signfull_faiss._coding.encoding import encode
from signfull_faiss._coding.training import has_distinct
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
    metric = checks.metric(target.metric)
    truth = GroundTruth(x, queries, target.k, metric, target.seed, checkpoints)
    selector = CodeSelector(x, target, truth, checkpoints)
    steps, reached = selector.ladder(target.max_bytes), 0.0
    # The first step nearly always reaches the target, unless its evaluation was lucky. With few
    # distinct rows any codes would pass.
    is_varied = target.grows or target.rows or has_distinct(x, metric, _FEWEST_TO_TRAIN)
    is_telling = is_varied and not _are_few(x.shape[0], target)
    first = selector.first_enough(steps, target.recall) if is_telling else -1
    for step in steps[first:]:
        reached = selector.quantization_recall(*step)
        if reached < target.recall - 0.02:
            continue
        state = _encode_rows(x, selector.with_layout(selector.codec(*step)), checkpoints)
        state, reached = _fit_rule(state, target, truth, selector.has_long_lists)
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


def _encode_rows(x: checks.Rows, codec: Codec, checkpoints: Checkpoints) -> IvfState:
    """An index of all the rows, with any edges."""
    checkpoints = checkpoints.within(f"{codec.encoder.nbits}-{codec.refine}")
    plain = replace(codec, links=0)
    state = index_of_batch(plain, encode(plain, x, checkpoints), checkpoints.allocator)
    if not codec.links:
        return state
    table = graph.table_with_edges(codec, state.table, checkpoints)
    return replace(state, codec=codec, table=table).with_settings(k_factor=codec.k_factor)


def _fit_rule(
    state: IvfState, target: Target, truth: GroundTruth, has_long_lists: bool
) -> tuple[IvfState, float]:
    """The index with its target and its stopping rule, and the recall that it then has."""
    test, rng = measuring.exact_evaluation(state, truth), np.random.default_rng(target.seed)
    maintenance = MaintenanceState(
        quantization_recall=test.quantization_recall.mean,
        has_long_lists=has_long_lists,
        has_ties=truth.has_ties,
    )
    state = replace(state.with_settings(nprobe=0), target=target, maintenance=maintenance)
    usual, asked = test, None
    if not len(truth.own) and len(state.table) > 1:  # the queries are the user's
        usual, asked = measuring.evaluation_by_search(state, None, target.k, rng), test
    state, found = measuring.fit_and_measure(state, usual, asked, rng)
    return state, found.recall.mean
