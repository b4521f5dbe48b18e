"""The recall and the work of a self-tuning index's searches, and the rule that they call for."""

import math
from bisect import bisect_left
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np

from signfull_faiss._coding.codec import Codec
from signfull_faiss._coding.encoding import decode_centred, error_per_coordinate
from signfull_faiss._core.engine import Results, SearchOptions
from signfull_faiss._core.settings import (
    LEAST_BEAM,
    WIDEST_MARGIN,
    Recall,
    Rule,
    Target,
    UsualSearch,
    allowed_misses,
)
from signfull_faiss._ivf import plans
from signfull_faiss._ivf.engine import FastScanEngine
from signfull_faiss._ivf.kind import IvfState
from signfull_faiss._ivf.plans import Plan
from signfull_faiss._kernels.algebra import polar
from signfull_faiss._runtime.arrays import Arrays, slices
from signfull_faiss._runtime.threads import map_in_threads
from signfull_faiss._tuning import fitting
from signfull_faiss._tuning.holdout import Holdout, unlike_queries, usual_queries
from signfull_faiss._tuning.truth import GroundTruth

S = TypeVar("S", bound=IvfState)

# A stored row helped to place its own centroid, so as a query it may hide this share of the misses.
RECALL_BIAS = 0.3
_FEW_ROWS = 4096  # so few are all scanned, in the time that choosing among them would take
_MARGIN = 2  # standard errors, by which a user's queries must pass the target
_CORRECTIONS = np.arange(-0.7, 4, 0.04).tolist()  # other filters and k must bear the least too
_ROUNDS_APART = 3  # of a thorough search, in the rounds of an ordinary one
_NEAR_MISSES = 12  # rows past the k-th, which may swap ranks with the true neighbours
_DRAWS, _SIMULATED = 16, 5000  # draws of noise; and neighbours, over all the queries
_OVERLAP = 0.2  # of the search's misses or of the codes', whichever are fewer: both lose those rows
_ROUNDING = 3e-5  # of the query's distance from the mean, when it is rounded to int16


class Evaluation(NamedTuple):
    """Queries, and the means to judge what a search finds for them."""

    holdout: Holdout
    k: int
    recall_of: Callable[[np.ndarray, np.ndarray], Recall]  # from a search's values and rows
    quantization_recall: Recall  # the recall of the codes, with every row scored
    bias: float = 0.0  # see `Target.report`


class Measurement(NamedTuple):
    recall: Recall
    counts: dict[str, float]  # what a query read, on average


def exact_evaluation(state: IvfState, truth: GroundTruth) -> Evaluation:
    """An evaluation against the vectors themselves, while they are at hand."""
    holdout = Holdout(state.engine, truth.queries, truth.held_out)
    recall_of = truth.without([one.rows for one in holdout.held_out]).recall
    return Evaluation(holdout, truth.k, recall_of, recall_of(*_search_all_lists(holdout, truth.k)))


def evaluation_by_search(
    state: IvfState, queries: np.ndarray | None, k: int, rng: np.random.Generator
) -> Evaluation:
    """An evaluation on these queries, or else on stored rows. The table has two rows or more."""
    if queries is None:
        holdout = usual_queries(state.engine, rng)
    else:
        holdout = Holdout(state.engine, queries)
    test = evaluation_by_codes(state, holdout, k, partial(_search_all_lists, holdout), rng)
    return test._replace(bias=RECALL_BIAS if queries is None else 0)


def fit_and_measure(
    state: S, usual: Evaluation, asked: Evaluation | None, rng: np.random.Generator
) -> tuple[S, Measurement]:
    """Fit a new rule, and a new correction too if the user has `asked` some queries.

    It also returns how those fare, or else the usual ones.
    """
    target, test = state.required_target(), asked or usual
    unlike = unlike_queries(state.engine, rng)
    hard = unlike.hard
    rule, loss = Rule(), loss_of(usual.quantization_recall)
    if len(state.table) > _FEW_ROWS:
        rule = fitting.fit_stopping_rule(usual.holdout, unlike, target.k, rng)
        hard_test = evaluation_by_codes(
            state, hard, target.k, partial(_search_all_lists, hard), rng
        )
        loss = max(loss, loss_of(hard_test.quantization_recall))
    state = state.with_settings(rule=replace(rule, loss=loss))
    plain = state.with_settings(nprobe=0, efSearch=0)
    needed = measure(plain, usual).counts["slots"] / max(usual.k, LEAST_BEAM)
    rule = replace(rule, loss=loss, slots=needed / state.table.store.copies)
    plain = plain.with_settings(rule=rule)
    if asked and rule.weights:

        def recall_with(correction: float) -> Recall:
            return measure(plain.with_settings(correction=correction), asked).recall

        correction = least_correction(target, asked.quantization_recall, recall_with)
        plain = plain.with_settings(correction=correction)
    found, correction = measure(plain, test), plain.settings.correction
    effort = UsualSearch(*(max(round(found.counts[name]), 1) for name in ("lists", "refined")))
    state = state.with_settings(usual=effort, usual_k=target.k, rule=rule, correction=correction)
    state = state.with_maintenance(
        tuning=target.report(found.recall, test.k, len(test.holdout.queries), test.bias),
        quantization_recall=test.quantization_recall.mean,
        measured_at=state.maintenance.changes,
        measured_lists=state.engine.lists,
    )
    return state, found


def measure(state: IvfState, test: Evaluation, candidates: int | None = None) -> Measurement:
    found = test.holdout.search(state.engine.plan(test.k, SearchOptions(candidates)), test.k)
    return Measurement(test.recall_of(found.values, found.rows), found.counts)


def evaluation_by_codes(
    state: IvfState,
    holdout: Holdout,
    k: int,
    best: Callable[[int], Results],
    rng: np.random.Generator,
) -> Evaluation:
    """`best(count)` gives the values and the rows of each query's best, by the codes."""
    truth = _DecodedTruth(holdout.engine, holdout.queries, min(k, len(state.table)), best)
    # Signs alone do not record their quantization error. Among tied scores that error loses
    # nothing, which decoded rows cannot show. In both cases the build's figure is used.
    of_codes = Recall(state.maintenance.quantization_recall, 0.0)
    if holdout.engine.codec.refine and not state.maintenance.has_ties:
        of_codes = truth.simulate_quantization(rng)
    return Evaluation(holdout, truth.k, partial(truth.recall, of_codes), of_codes)


def least_correction(
    target: Target, quantization_recall: Recall, recall_with: Callable[[float], Recall]
) -> float:
    """The least correction at which some queries reach the target, or all that codes allow."""
    highest, error = quantization_recall
    aim = highest * (1 - allowed_misses(target.recall, 1 - highest))

    def is_enough(correction: float) -> bool:
        recall = recall_with(correction)
        return recall.mean - _MARGIN * math.sqrt(max(recall.error**2 - error**2, 0)) >= aim

    return _CORRECTIONS[bisect_left(_CORRECTIONS[:-1], True, key=is_enough)]


def loss_of(quantization_recall: Recall) -> float:
    return min(1 - quantization_recall.mean + quantization_recall.error, 1.0)


def thorough_plan(holdout: Holdout, k: int) -> Plan:
    """It reads the nearest lists first, whose results show how few rows of the others to keep."""
    each = plans.widening_rounds(holdout.engine.scope, k, WIDEST_MARGIN)[::-_ROUNDS_APART][::-1]
    return holdout.engine.adaptive_plan(k, plans.every_round(each), follows_edges=False)


def _search_all_lists(holdout: Holdout, k: int) -> Results:
    return holdout.search(thorough_plan(holdout, k), k)[:2]


class _DecodedTruth:
    """A ground truth for an index that has no vectors but those that it can decode.

    A search of every list shows what an ordinary search misses. What quantization loses is
    simulated: each row's step size says how far it may lie from its decoded position, and so how
    often it would swap ranks with a near miss.
    """

    def __init__(
        self, engine: FastScanEngine, queries: np.ndarray, k: int, best: Callable[[int], Results]
    ) -> None:
        self._engine, self.queries, self.k = engine, queries, k
        values, self._nearest = best(min(k + max(_NEAR_MISSES, k // 4), max(len(engine.table), k)))
        self._threshold = engine.metric.sign * values[:, k - 1 : k]

    def recall(self, of_codes: Recall, values: np.ndarray, found: np.ndarray) -> Recall:
        """A row counts if it is as good as the true k-th, so ties do no harm."""
        good = (self._engine.metric.sign * values >= self._threshold) & (found >= 0)
        wanted = np.count_nonzero(self._nearest[:, : self.k] >= 0, axis=1)
        shares = good.sum(axis=1)[wanted > 0] / wanted[wanted > 0]
        of_search = Recall.from_shares(np.minimum(shares, 1))
        overlap = _OVERLAP * (1 - max(of_search.mean, of_codes.mean))
        mean = of_search.mean * of_codes.mean + overlap
        return Recall(mean, math.hypot(of_search.error, of_codes.error))

    def simulate_quantization(self, rng: np.random.Generator) -> Recall:
        """The recall of a refined index's codes, with every row scored."""
        codec, store, k = self._engine.codec, self._engine.table.store, self.k
        noise = rng.standard_normal((_DRAWS, 4093))

        def losses_of(part: slice) -> np.ndarray:
            rows = self._nearest[part]
            batch = store.from_records(rows.ravel().clip(0))
            scores, spread = _scores_and_spread(codec, self.queries[part], batch, rows.shape)
            # Copies of a vector have one record, and so one error.
            kinds = batch["factors"].view(np.uint32).sum(axis=1).reshape(rows.shape) % 4093
            true = np.where(rows < 0, -np.inf, scores + spread * noise[:, kinds])
            return (true[..., :k] < np.sort(true)[..., -k, None]).mean(axis=(0, 2))

        parts = slices(min(len(self.queries), max(_SIMULATED // k, 20)), 16)
        losses = np.concatenate(map_in_threads(losses_of, parts))
        # Decoded scores hold their error already. Where it drowns the true differences, the
        # simulation loses a quarter of the rows, and a real search twice as many.
        losses *= 1 + np.minimum(4 * losses, 1) ** 3
        return Recall.from_shares(1 - np.minimum(losses, 1))


def _scores_and_spread(
    codec: Codec, queries: np.ndarray, batch: Arrays, shape: tuple[int, ...]
) -> tuple[np.ndarray, np.ndarray]:
    """The scores of decoded rows in float64, and the standard deviations of their errors.

    A row's error is orthogonal to its residual, and multiplies the query's residual.
    """
    assert codec.mean is not None
    v, centroids = decode_centred(codec, batch), np.zeros(1, np.float32)
    if codec.centroids and codec.list_centred:
        centroids = codec.centroids.at(batch["list"])
    directions, radius = polar(v - centroids)
    q = codec.metric.prepared(queries)[0].repeat(shape[1], axis=0).astype(np.float64)
    rounding = _ROUNDING * np.linalg.norm(q - codec.mean, axis=1) * radius / math.sqrt(v.shape[1])
    if codec.metric.is_distance:
        q -= codec.mean
        scores, q = -np.vecdot(q - v, q - v) / 2, q - centroids
    else:
        scores = np.vecdot(q, v + codec.mean)
        q -= np.outer(q @ codec.mean / max(codec.mean @ codec.mean, 1e-37), codec.mean)
    across = np.sqrt(np.maximum(np.vecdot(q, q) - np.vecdot(q, directions) ** 2, 0))
    spread = np.hypot(across * error_per_coordinate(batch, codec.refine), rounding)
    return scores.reshape(shape), spread.reshape(shape)
