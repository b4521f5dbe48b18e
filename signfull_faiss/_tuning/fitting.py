"""Fit a stopping rule, by a Poisson regression on searches that go through every round.

The last round reads every list, so it shows what each earlier round still missed. The test queries
are stored vectors and harder ones that are made from them, with several k and several filters.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from signfull_faiss._core.settings import CHECKED_MISSES, LEAST_BEAM, WIDEST_MARGIN, Rule
from signfull_faiss._ivf import plans
from signfull_faiss._ivf.engine import FastScanEngine
from signfull_faiss._kernels.heap import LOWEST
from signfull_faiss._kernels.ivf import stopping
from signfull_faiss._kernels.ivf.views import EVERY_ROW, NO_IDS, ROUND, Mask, Rounds
from signfull_faiss._kernels.ivf.workspace import FEATURES
from signfull_faiss._tuning.holdout import Holdout, UnlikeQueries

_LARGE_K = 100
_RANDOM_SHARES, _TOPIC_SHARES = (0.3, 0.03), (0.5, 0.05)  # of the rows, in the test filters
_TOPICS = 4  # of each share
_STRAYS = 0.4  # how loosely a topic keeps to the lists: noise, over the spread of their scores
_FILTERED = 1 / 12  # of the queries take each share
# Of the allowed misses, those that may stay in unread lists. The rest may be passed over for their
# signs. The traces have a few of those too, which leaves a margin for chance.
_IN_LISTS = 0.75
_TRUSTED = 0.04  # above this share, real questions miss more than the regression predicts
_MARGINS, _TRACED_MARGIN = np.linspace(1, WIDEST_MARGIN, 13), 3.0
_LEAST_MARGIN = 0.8  # times the root of -log(misses), as for a normal distribution
_EASY = 0.6  # the share of queries like the stored vectors that need no second round
_EARLY_ROUNDS, _LEAST_PACE = 6, 0.05
_RIDGE, _STEPS = 1e-4, 15
_HOPELESS = 0.1  # rounds that miss more than this count for less, since no search stops there
_LIMITS = np.arange(0, -14, -0.05)


class _Traces(NamedTuple):
    """What searches logged, for each query and each round."""

    features: np.ndarray
    misses: np.ndarray
    is_full: np.ndarray  # whether it had k results, without which it cannot stop

    @classmethod
    def concatenate(cls, parts: list["_Traces"]) -> "_Traces":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def limits_for(
        self, weights: tuple[float, ...], misses: np.ndarray, errors: float = 0
    ) -> np.ndarray:
        """The highest limits that keep to these misses, with so many standard errors to spare."""
        predicted = np.where(self.is_full, np.vecdot(self.features, np.array(weights)), np.inf)
        lowest = np.minimum.accumulate(predicted[:, :-1], axis=1)
        last_rounds = np.count_nonzero(lowest[:, :, None] > _LIMITS, axis=1)
        missed = np.take_along_axis(self.misses, last_rounds, axis=1)
        missed = missed.mean(axis=0) + errors * missed.std(axis=0) / len(missed) ** 0.5
        return _LIMITS[np.count_nonzero(missed[:-1, None] > misses, axis=0)]


def fit_stopping_rule(
    usual: Holdout, unlike: UnlikeQueries, k: int, rng: np.random.Generator
) -> Rule:
    """`usual` has queries like the stored vectors, and `k` is the index's own."""

    def trace_both(k: int, share: float, mask: Mask) -> list[_Traces]:
        return [
            _trace_all_lists(one, k, unlike.spread, _draw_queries(one, share, rng), mask)
            for one in (usual, unlike.hard)
        ]

    # A query with more results tells more, so fewer are needed.
    counts = dict.fromkeys([max(k, LEAST_BEAM), LEAST_BEAM, _LARGE_K])
    plain = [trace_both(count, (LEAST_BEAM / count) ** 0.8, EVERY_ROW) for count in counts]
    filters = _test_filters(usual.engine, rng)
    filtered = [trace_both(LEAST_BEAM, share, mask) for mask, share in filters]
    weights = _fit_weights(_Traces.concatenate([one for pair in plain + filtered for one in pair]))
    alike = [pair[0] for pair in plain] + [_Traces.concatenate([pair[0] for pair in filtered])]
    # Random queries only check the rule. In the regression they would ease it for real questions.
    checked = [*alike, _trace_all_lists(unlike.random, LEAST_BEAM, unlike.spread)]
    if not (weights and all(len(one.misses) for one in checked)):  # nearly every vector is zero
        return Rule()
    misses = np.array(CHECKED_MISSES)
    trusted = np.log(np.minimum(misses, _TRUSTED * (misses / _TRUSTED) ** 0.6))
    needed = [one.limits_for(weights, _IN_LISTS * misses) for one in checked[1:]]
    needed.append(checked[0].limits_for(weights, _IN_LISTS * misses, errors=2))
    limits = np.min([trusted, *needed], axis=0)
    margins = _fit_margins([usual, unlike.hard], (1 - _IN_LISTS) * misses)
    easy, pace = _fit_easy_and_pace(alike[0], weights)
    return Rule(weights, unlike.spread, easy, pace, tuple(limits.tolist()), tuple(margins.tolist()))


def margins_for(tried: np.ndarray, missed: np.ndarray, misses: np.ndarray) -> np.ndarray:
    """The narrowest margins that keep to these misses, given what each one tried has missed."""
    measured = np.interp(-np.log(misses), -np.log(missed + 1e-4) + 1e-6 * tried, tried)
    # Signs err more for a query that lies where the rows hardly vary, as a test query seldom does.
    return np.maximum(measured, _LEAST_MARGIN * np.sqrt(-np.log(misses)))


def _fit_margins(kinds: list[Holdout], misses: np.ndarray) -> np.ndarray:
    """The narrowest margins at which a scan of every list keeps to these misses."""
    each = np.zeros(len(_MARGINS), ROUND)
    each["nprobe"], each["margin"] = kinds[0].engine.lists, _MARGINS

    def trace(holdout: Holdout) -> _Traces:
        some = np.arange(0, len(holdout.queries), 3)
        return _trace_rounds(holdout, LEAST_BEAM, plans.every_round(each), some, EVERY_ROW)

    missed = _Traces.concatenate(list(map(trace, kinds))).misses
    return margins_for(_MARGINS, missed.sum(axis=0) / max(len(missed), 1), misses)


def _trace_all_lists(
    holdout: Holdout, k: int, spread: float, which: np.ndarray | None = None, mask: Mask = EVERY_ROW
) -> _Traces:
    each = plans.widening_rounds(holdout.engine.scope, k, _TRACED_MARGIN)
    return _trace_rounds(holdout, k, plans.every_round(each)._replace(spread=spread), which, mask)


def _trace_rounds(
    holdout: Holdout, k: int, rounds: Rounds, which: np.ndarray | None, mask: Mask
) -> _Traces:
    log = np.empty((len(rounds.each), FEATURES + max(k, LEAST_BEAM)), np.float32)
    plan = holdout.engine.adaptive_plan(k, rounds._replace(log=log))
    logs = holdout.search(plan, k, which, mask).logs
    logs = logs[~np.isnan(logs).any(axis=(1, 2))]  # a zero query stops at once
    scores = logs[:, :, FEATURES:]
    misses = (scores < scores[:, -1:].min(axis=2, keepdims=True)).mean(axis=2)
    return _Traces(logs[:, :, :FEATURES].astype("f8"), misses, scores.min(axis=2) > LOWEST)


def _draw_queries(holdout: Holdout, share: float, rng: np.random.Generator) -> np.ndarray:
    count = len(holdout.queries)
    return rng.permutation(count)[: max(round(share * count), 2)]


def _test_filters(engine: FastScanEngine, rng: np.random.Generator) -> Iterator[tuple[Mask, float]]:
    """Masks, each with the share of the queries to try it on. A topic lies around a centroid."""
    store, centroids, live = engine.table.store, engine.codec.centroids, engine.table.live_rows()

    def mask_of_best(scores: np.ndarray, share: float) -> Mask:
        flags = np.zeros(store.stored, np.uint8)
        flags[live] = scores > np.quantile(scores, 1 - share)
        return Mask(flags, 0, NO_IDS, share, False, NO_IDS)

    for share in _RANDOM_SHARES:
        yield mask_of_best(rng.random(len(live)), share), _FILTERED
    if centroids:
        homes = store.homes_of(live)
        for share in _TOPIC_SHARES * _TOPICS:
            middle = np.float64(centroids.vectors[rng.choice(homes)])
            scores = np.vecdot(centroids.vectors, middle)[homes]
            scores += _STRAYS * (scores.std() or 1) * rng.standard_normal(len(live))
            yield mask_of_best(scores, share), _FILTERED / _TOPICS


def _fit_weights(traces: _Traces) -> tuple[float, ...]:
    """Fit by Newton's method. The result is saved, so it uses no BLAS, whose rounding may vary."""
    x, misses = traces.features[traces.is_full], traces.misses[traces.is_full]
    if not len(x):
        return ()
    counts = np.exp(x[:, stopping.LOG_K] / 2)  # the misses of a query are not independent
    middle, scale = x.mean(axis=0), x.std(axis=0) + 1e-3
    middle[stopping.ONE], scale[stopping.ONE] = 0, 1
    x, weights = np.ascontiguousarray(((x - middle) / scale).T), np.zeros(FEATURES)
    weights[stopping.ONE] = np.log(misses.mean() + 1e-6)
    ridge = np.full(FEATURES, _RIDGE * counts.sum())
    ridge[stopping.ONE] *= 1e-4
    for _ in range(_STEPS):
        predicted = np.exp(np.minimum(np.einsum("f,fn->n", weights, x), 1))
        trust = counts / (1 + predicted / _HOPELESS)
        slope = np.einsum("fn,n->f", x, trust * (misses - predicted)) - ridge * weights
        curvature = np.einsum("fn,gn->fg", x * (trust * predicted), x) + np.diag(ridge)
        step = np.linalg.solve(curvature, slope)
        weights += step / max(np.abs(step).max(), 1)
    weights /= scale
    weights[stopping.ONE] -= np.vecdot(middle, weights)
    return tuple(weights.astype("f4").tolist())


def _fit_easy_and_pace(traces: _Traces, weights: tuple[float, ...]) -> tuple[float, float]:
    """Fit a line to an easy query's early rounds, for `Rounds.easy` and `Rounds.pace`."""
    own = slice(stopping.ROUND, None)
    added = np.vecdot(traces.features[:, :_EARLY_ROUNDS, own], np.array(weights[own]))
    slope, easy = np.polyfit(np.arange(added.shape[1]), np.quantile(added, _EASY, axis=0), 1)
    return float(np.float32(easy)), max(float(np.float32(-slope)), _LEAST_PACE)
