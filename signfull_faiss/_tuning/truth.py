"""Queries with their exact neighbours, and the recall that results have against them.

Rows often come in near-duplicate groups, such as the chunks of one document or the frames of one
video. A stored row that serves as a test query finds its own group, which is easy, while a real
query has no group in the index. So the test holds out the rows that were added just before and
after the row, and those that are far nearer to it than the rest. The first rule needs the rows in
their natural order, and the second does not. holdout.py also holds out any list of which those
rows make up a quarter or more, since they have placed its centroid.
"""

from collections.abc import Sequence
from copy import copy
from functools import partial

import numpy as np

from signfull_faiss._core.exact import HIGHEST_ORDERED_COSINE, rescore_exactly, scan_in_chunks
from signfull_faiss._core.settings import Recall
from signfull_faiss._inputs import checks
from signfull_faiss._inputs.conversion import dense
from signfull_faiss._inputs.metrics import Metric
from signfull_faiss._kernels.algebra import polar
from signfull_faiss._runtime.arrays import Arrays, drop_repeats, first_distinct
from signfull_faiss._runtime.durable import NO_CHECKPOINTS, Checkpoints
from signfull_faiss._runtime.threads import cached_property

MOST_QUERIES = 1000  # that a build measures on
KEPT_QUERIES, FEWEST_QUERIES = 1000, 20  # of the user's
NEAREST = 128  # rows in which a gap is looked for

_NEAR_MISSES = 40  # rows past the k-th, which codes may rank above the true neighbours
# Scores are equal within the first share of their size, and the second of the query's square.
_TIE, _ROUNDING = 2e-6, 1e-13
_OFTEN = 0.25  # of the queries
_PRECISION = 1e-6  # of a cosine in float32
_CHUNK = 2**12  # rows
_WINDOW = 64  # rows on each side, in the order added
_MOST_HELD_OUT = NEAREST + 2 * _WINDOW + 1
# A gap is a jump in squared distance by one of these factors. The smaller one counts only if most
# rows have such a gap. Otherwise it is ordinary, as near a rare word, and real queries meet it too.
_GAP, _WIDE_GAP, _MOST = 1.5, 4, 0.6
_LEAST_DISTANCE = 1e-6  # of the farthest; anything less is rounding


def test_rows(n: int, seed: int) -> np.ndarray:
    """The rows that serve as test queries, where there are no real ones."""
    count = min(MOST_QUERIES, max(n // 5, min(n // 2, 100), 1))
    return np.random.default_rng(seed).choice(n, count, replace=False)


def sample_queries(
    queries: checks.Rows, d: int | None, metric: str, fewest: int = FEWEST_QUERIES
) -> np.ndarray:
    """A checked float32 copy of a user's queries, or of a fair sample of them."""
    queries, measure = checks.rows(queries, d), checks.metric(metric)
    checks.require_finite(queries, measure)
    chosen = _pick_queries(queries, KEPT_QUERIES, measure, 0)
    if len(chosen) < fewest:
        raise ValueError(
            f"expected at least {fewest} different queries to measure a recall on, got "
            f"{len(chosen)}; a few hundred are best"
        )
    return np.array(dense(queries[np.sort(chosen)]), np.float32)


def checked_rows(x: checks.Rows, metric: Metric, rows: np.ndarray) -> np.ndarray:
    """These rows as dense float32, with their values checked."""
    return dense(checks.floats(x[rows], metric, rows))


class GroundTruth:
    def __init__(
        self,
        x: checks.Rows,
        queries: checks.Rows | None,
        k: int,
        metric: Metric,
        seed: int,
        checkpoints: Checkpoints = NO_CHECKPOINTS,
    ) -> None:
        """Without queries, some rows serve. `own` has those, and `held_out` their groups."""
        self._x, self.metric = x, metric
        n, read = x.shape[0], partial(checked_rows, x if queries is None else queries, metric)
        if queries is None:  # many copies of one vector would crowd out the rest
            chosen = first_distinct(test_rows(n, seed), MOST_QUERIES, read)
        else:
            chosen = _pick_queries(queries, MOST_QUERIES, metric, seed)
        if not len(chosen):
            raise ValueError(f"the queries are all zero, so under {metric.name} nothing is nearest")
        self.queries = read(chosen)
        self.own = chosen if queries is None and n > 1 else chosen[:0]
        depth = min(k + max(_NEAR_MISSES, k) + (_MOST_HELD_OUT if len(self.own) else 0), n)
        search = partial(exact_neighbours, x, self.queries, depth, metric)
        found = checkpoints.once("nearest", search)
        self._candidates = near = found["rows"]
        self.held_out = near[:, :0]
        if len(self.own):
            self.held_out = near_duplicate_groups(self.own, near, found["distances"], np.arange(n))
        most = n - int(np.count_nonzero(self.held_out >= 0, axis=1).max())
        self.k = min(k, most)
        self._rank(self.held_out, min(k + max(_NEAR_MISSES, k), most))

    def without(self, held_out: Sequence[np.ndarray]) -> "GroundTruth":
        """The same ground truth, where each query's search leaves out these rows."""
        if sum(map(len, held_out)) == np.count_nonzero(self.held_out >= 0):
            return self
        truth = copy(self)
        truth._rank(held_out, self.nearest.shape[1])
        return truth

    @cached_property
    def has_ties(self) -> bool:
        """Whether different vectors often have equal scores, as binary vectors do."""
        pairs = self.nearest[self._tied, self.k - 1 : self.k + 1]
        last, following = (dense(self._x[pairs[:, side]]) for side in (0, -1))
        return bool((last != following).any(axis=1).sum() > _OFTEN * len(self.queries))

    def recall(self, values: np.ndarray, found: np.ndarray) -> Recall:
        """The recall of the rows found for the first queries."""
        found = found[:, : self.k]
        true, tied = self.nearest[: len(found), : self.k], self._tied[self._tied < len(found)]
        hits = np.sort(np.hstack([true, found]), axis=1)
        hits = ((hits[:, 1:] == hits[:, :-1]) & (hits[:, 1:] >= 0)).sum(axis=1)
        good = self._exact_scores(tied, found[tied]) >= self._threshold[tied, None]
        hits[tied] = good.sum(axis=1)
        wanted = np.count_nonzero(true >= 0, axis=1)
        return Recall.from_shares(hits[wanted > 0] / wanted[wanted > 0])

    def _rank(self, held_out: Sequence[np.ndarray] | np.ndarray, count: int) -> None:
        """Set `nearest`: each query's `count` best rows that are not held out, padded with -1."""
        nearest = np.full((len(self._candidates), count), -1)
        for own, near, gone in zip(nearest, self._candidates, held_out, strict=True):
            left = near[~np.isin(near, gone, kind="sort")][:count]
            own[: len(left)] = left
        scores = self._exact_scores(np.arange(len(nearest)), nearest)
        order = np.argsort(-scores, axis=1, kind="stable")
        self.nearest, scores = (np.take_along_axis(a, order, axis=1) for a in (nearest, scores))
        # Where the k-th is tied, as among duplicates, any row as good as it is right.
        queries, last = self.metric.prepared(self.queries)[0].astype("f8"), scores[:, self.k - 1]
        self._threshold = last - _TIE * np.abs(last) - _ROUNDING * np.vecdot(queries, queries)
        is_tied = (scores[:, self.k :] >= self._threshold[:, None]).any(axis=1)
        self._tied = np.flatnonzero(is_tied & np.isfinite(last))

    def _exact_scores(self, which: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """The scores of some queries' rows in float64, and -inf for row -1."""
        return rescore_exactly(self.metric, self.queries[which], rows, self._x.__getitem__)


def exact_neighbours(x: checks.Rows, queries: np.ndarray, count: int, metric: Metric) -> Arrays:
    """Each query's best rows, and their squared distances; under ip, between directions."""
    queries = metric.prepared(queries)[0]
    scores, rows = scan_in_chunks(metric, queries, x, count)
    if not metric.is_distance:
        chunks = checks.chunks(x, metric, _CHUNK)
        lengths = np.concatenate([polar(dense(chunk))[1] for _, chunk in chunks])
        products = np.maximum(lengths[rows] * np.linalg.norm(queries, axis=1)[:, None], 1e-30)
        return {"rows": rows, "distances": np.maximum(1 - scores / products, _PRECISION)}
    by_products = metric.normalises & (1 + scores[:, -1:] <= HIGHEST_ORDERED_COSINE)
    return {"rows": rows, "distances": np.maximum(-scores, np.where(by_products, _PRECISION, 0))}


def near_duplicate_groups(
    own: np.ndarray, near: np.ndarray, distances: np.ndarray, live: np.ndarray
) -> np.ndarray:
    """For each of the rows `own`, the distinct rows to hold out, padded with -1.

    Args:
        near: each one's nearest rows, padded with -1.
        distances: to those rows, squared or in any multiple of that.
        live: all the rows, in the order added. In a small index, groups are kept smaller.
    """
    reach = min(_WINDOW, len(live) // 50)
    beside = live.take(live.searchsorted(own)[:, None] + np.arange(-reach, reach + 1), mode="clip")
    most = min(NEAREST, len(live) // 4 + 1)
    near, distances = near[:, :most], distances[:, :most]
    close = _rows_before_gap(near, distances, _GAP)
    if ((close >= 0) & (close != own[:, None])).any(axis=1).mean() < _MOST:
        close = _rows_before_gap(near, distances, _WIDE_GAP)
    return drop_repeats(np.hstack([beside, close]))


def _pick_queries(queries: checks.Rows, count: int, metric: Metric, seed: int) -> np.ndarray:
    """The places of up to `count` random queries that differ, and that have nearest rows.

    Copies would make a few queries look like many. Under cosine or ip, a zero ties with every row.
    """
    order = np.random.default_rng(seed).permutation(queries.shape[0])
    chosen = first_distinct(order, count, partial(checked_rows, queries, metric))
    if metric.is_distance and not metric.normalises:
        return chosen
    return chosen[checked_rows(queries, metric, chosen).any(axis=1)]


def _rows_before_gap(near: np.ndarray, distances: np.ndarray, gap: float) -> np.ndarray:
    """The rows that come before the last jump in distance."""
    distances = np.where(near < 0, np.nan, distances)
    ordered = np.sort(distances, axis=1)
    floor = _LEAST_DISTANCE * np.fmax.reduce(ordered, axis=1, keepdims=True, initial=0)
    is_jump = ordered[:, 1:] > gap * np.maximum(ordered[:, :-1], floor)
    edge = ordered[:, :-1].max(axis=1, keepdims=True, where=is_jump, initial=-np.inf)
    return np.where(distances <= edge, near, -1)
