"""Queries with their exact neighbours, and the recall that results have against them."""

from collections.abc import Sequence
from copy import copy
from functools import partial
from typing import Any

import numpy as np

from signfull_faiss._core.goal import Recall
from signfull_faiss._inputs import checks
from signfull_faiss._inputs.conversion import dense
from signfull_faiss._inputs.metrics import Metric
from signfull_faiss._recall.families import MOST_HELD_OUT, families
from signfull_faiss._recall.neighbours import neighbours
from signfull_faiss._runtime.arrays import first_distinct, slices
from signfull_faiss._runtime.durable import NO_CHECKPOINTS, Checkpoints
from signfull_faiss._runtime.threads import cached_property

MOST_QUERIES = 2000  # that a build measures on
KEPT_QUERIES, FEWEST_QUERIES = 1000, 20  # of the user's
_RIVALS = 40  # rows past the k-th, which compete with the true neighbours in a trial of codes
# Scores are equal within the first share of their size, and the second of the query's square.
_TIE, _ROUNDING = 2e-6, 1e-13
_OFTEN = 0.25  # of the queries


def test_rows(n: int, seed: int) -> np.ndarray:
    """The rows that serve as test queries, where there are no real ones."""
    count = min(MOST_QUERIES, max(n // 5, min(n // 2, 100), 1))
    return np.random.default_rng(seed).choice(n, count, replace=False)


def kept_queries(
    queries: Any, d: int | None, metric: str, fewest: int = FEWEST_QUERIES
) -> np.ndarray:
    """A checked float32 copy of a user's queries, or of a fair sample of them."""
    queries, measure = checks.rows(queries, d), checks.metric(metric)
    checks.require_finite(queries, measure)
    if len(chosen := _usable(queries, KEPT_QUERIES, measure, 0)) < fewest:
        raise ValueError(
            f"expected at least {fewest} different queries to measure a recall on, got "
            f"{len(chosen)}; a few hundred are best"
        )
    return np.array(dense(queries[np.sort(chosen)]), np.float32)


def _usable(queries: checks.Rows, count: int, metric: Metric, seed: int) -> np.ndarray:
    """The places of up to `count` random queries that differ, and that have nearest rows.

    Copies would make a few queries look like many. Under cosine or ip, a zero ties with every row.
    """
    order = np.random.default_rng(seed).permutation(queries.shape[0])
    chosen = first_distinct(order, count, partial(_checked, queries, metric))
    if metric.is_distance and not metric.normalises:
        return chosen
    return chosen[_checked(queries, metric, chosen).any(axis=1)]


def _checked(x: checks.Rows, metric: Metric, rows: np.ndarray) -> np.ndarray:
    return dense(checks.floats(x[rows], metric, rows))


class Trial:
    def __init__(
        self,
        x: checks.Rows,
        queries: checks.Rows | None,
        k: int,
        metric: Metric,
        seed: int,
        checkpoints: Checkpoints = NO_CHECKPOINTS,
    ) -> None:
        """Without queries, some rows serve. `own` has those, and `held_out` their families."""
        self._x, self.metric, n = x, metric, x.shape[0]
        if queries is None:  # many copies of one vector would crowd out the rest
            chosen = first_distinct(test_rows(n, seed), MOST_QUERIES, partial(_checked, x, metric))
        elif not len(chosen := _usable(queries, MOST_QUERIES, metric, seed)):
            raise ValueError(f"the queries are all zero, so under {metric.name} nothing is nearest")
        self.queries = _checked(x if queries is None else queries, metric, chosen)
        self.own = chosen if queries is None and n > 1 else chosen[:0]
        depth = min(k + max(_RIVALS, k) + (MOST_HELD_OUT if len(self.own) else 0), n)
        found = checkpoints.once("nearest", lambda: neighbours(x, self.queries, depth, metric))
        self._near, self.held_out = found["rows"], found["rows"][:, :0]
        if len(self.own):
            self.held_out = families(self.own, self._near, found["distances"], np.arange(n))
        most = n - int(np.count_nonzero(self.held_out >= 0, axis=1).max())
        self.k = min(k, most)
        self._rank(self.held_out, min(k + max(_RIVALS, k), most))

    def without(self, hidden: Sequence[np.ndarray]) -> "Trial":
        """The same trial, where each query's search leaves out these rows."""
        if sum(map(len, hidden)) == np.count_nonzero(self.held_out >= 0):
            return self
        trial = copy(self)
        trial._rank(hidden, self.rivals.shape[1])
        return trial

    @cached_property
    def has_ties(self) -> bool:
        """Whether different vectors often have equal scores, as binary vectors do."""
        pairs = self.rivals[self._tied, self.k - 1 : self.k + 1]
        last, following = (dense(self._x[pairs[:, side]]) for side in (0, -1))
        return bool((last != following).any(axis=1).sum() > _OFTEN * len(self.queries))

    def recall(self, values: np.ndarray, found: np.ndarray) -> Recall:
        """The recall of the rows found for the first queries."""
        found = found[:, : self.k]
        truth, tied = self.rivals[: len(found), : self.k], self._tied[self._tied < len(found)]
        hits = np.sort(np.hstack([truth, found]), axis=1)
        hits = ((hits[:, 1:] == hits[:, :-1]) & (hits[:, 1:] >= 0)).sum(axis=1)
        good = self._exact(tied, found[tied]) >= self._bar[tied, None]
        hits[tied] = good.sum(axis=1)
        wanted = np.count_nonzero(truth >= 0, axis=1)
        return Recall.of(hits[wanted > 0] / wanted[wanted > 0])

    def _rank(self, hidden: Sequence[np.ndarray] | np.ndarray, count: int) -> None:
        """Set `rivals`: each query's `count` best rows that are not hidden, padded with -1."""
        rivals = np.full((len(self._near), count), -1)
        for own, near, gone in zip(rivals, self._near, hidden, strict=True):
            left = near[~np.isin(near, gone, kind="sort")][:count]
            own[: len(left)] = left
        scores = self._exact(np.arange(len(rivals)), rivals)
        order = np.argsort(-scores, axis=1, kind="stable")
        self.rivals, scores = (np.take_along_axis(a, order, axis=1) for a in (rivals, scores))
        # Where the k-th is tied, as among duplicates, any row as good as it is right.
        queries, last = self.metric.prepared(self.queries)[0].astype("f8"), scores[:, self.k - 1]
        self._bar = last - _TIE * np.abs(last) - _ROUNDING * np.vecdot(queries, queries)
        is_tied = (scores[:, self.k :] >= self._bar[:, None]).any(axis=1)
        self._tied = np.flatnonzero(is_tied & np.isfinite(last))

    def _exact(self, which: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """The scores of some queries' rows in float64, and -inf for row -1."""
        scores, d = np.empty(rows.shape), self._x.shape[1]
        for part in slices(len(which), 2**21 // (d * rows.shape[1])):
            vectors = np.asarray(dense(self._x[rows[part].ravel().clip(0)]), np.float32)
            vectors = vectors.reshape(-1, rows.shape[1], d)
            scores[part] = self.metric.exact(vectors, self.queries[which[part], None])
        return np.where(rows < 0, -np.inf, scores)
