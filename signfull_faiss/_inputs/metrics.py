"""The metrics. The three differ only in the constants of one scoring formula.

Inside the package a higher score is always better. A row x lies at the distance `radius` from its
centroid c, which is the mean or its list's centroid. The query q, once centred, has the length
`length`. With `rho` the estimated cosine between those two offsets,

    score = base + radius * (length * rho + weight * cross_term - norm_weight * radius)

                   l2, and cosine on unit vectors       ip
    score          -|q - x|^2 / 2                       q . x
    centring q     subtract the mean                    subtract its part along the mean
    base           -|q - c|^2 / 2                       q . c
    weight         1                                    the size of q's part along the mean
    cross_term     -(x's direction) . (c - mean)        (x's direction) . (the unit mean)
    norm_weight    1/2                                  0

`base` is known from routing, and `cross_term` when the row is added. So `rho` does not depend on
the list, and one look-up table serves every list. Far from the mean the terms of `base` nearly
cancel, so routing adds them in float64. A refined row replaces `radius * rho` with the query's
direction times the row's decoded residual, and the last two terms with `weight` times one stored
`bias`.

Code that works on whole vectors, such as exact search, encoding, ground truth and the export, does
not use that formula. It asks `is_distance`, `normalises` or `faiss_type`.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from types import ModuleType

import faiss
import numpy as np
from numpy.typing import ArrayLike

from signfull_faiss._inputs.conversion import ArrayT
from signfull_faiss._kernels.algebra import polar
from signfull_faiss._kernels.ivf.views import Scoring
from signfull_faiss._runtime.arrays import best_first

FLT_MAX = float(np.finfo(np.float32).max)
_LARGEST = 1e15  # so that squared distances fit float32


@dataclass(frozen=True)
class Metric:
    name: str
    faiss_type: int
    scoring: Scoring

    @property
    def normalises(self) -> bool:
        return self.scoring.normalises

    @property
    def is_distance(self) -> bool:
        """Whether the nearest row is the one at the least Euclidean distance."""
        return self.scoring.norm_weight > 0

    @property
    def sign(self) -> int:
        """1 if a higher reported value is better, and -1 if a lower one is."""
        return 1 if self.scoring.factor > 0 else -1

    def prepared(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The vectors, normalised under cosine, and a mask of those that always score 0."""
        if not self.normalises:
            return x, np.zeros(len(x), bool)
        directions, lengths = polar(x)
        return directions, lengths == 0

    def offsets(self, centroids: np.ndarray, mean: np.ndarray | None) -> np.ndarray:
        """The term that `weight` multiplies in a centroid's score. Pass centred centroids."""
        if self.is_distance:
            return -np.vecdot(centroids, centroids) / 2
        return _along(centroids, mean)

    def cross_terms(
        self,
        directions: np.ndarray,
        estimates: np.ndarray,
        centroids: np.ndarray,
        mean: np.ndarray | None,
    ) -> np.ndarray:
        """`estimates` are the directions decoded from the signs, used with list centroids."""
        return -np.vecdot(estimates, centroids) if self.is_distance else _along(directions, mean)

    def biases(
        self,
        offsets: np.ndarray,
        estimates: np.ndarray,
        centroids: np.ndarray,
        mean: np.ndarray | None,
    ) -> np.ndarray:
        """The term that `weight` multiplies in a refined score. `offsets` are the residuals."""
        if self.is_distance:
            return -np.vecdot(estimates, centroids) - np.vecdot(offsets, offsets) / 2
        return _along(offsets, mean)

    def exact(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """The score of each row of a with the same row of b, in float64."""
        a, b = np.asarray(a, np.float64), np.asarray(b, np.float64)
        if self.normalises:
            lengths = np.sqrt(np.vecdot(a, a) * np.vecdot(b, b))
            return np.vecdot(a, b) / np.maximum(lengths, 1e-300) - self.scoring.shift
        return -np.vecdot(a - b, a - b) / 2 if self.is_distance else np.vecdot(a, b)

    def reported(self, scores: ArrayT, found: ArrayLike, xp: ModuleType = np) -> ArrayT:
        """Scores as FAISS reports them: within the metric's range, and padded."""
        scoring = self.scoring
        values = xp.clip(scoring.factor * scores + scoring.shift, scoring.low, scoring.high)
        return xp.where(found, values, -self.sign * FLT_MAX).astype(np.float32)

    def merge_results(
        self, found: Sequence[tuple[np.ndarray, np.ndarray]], k: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """The k best of several shards' `D` and `I`. Of equal scores, the earlier shard's wins."""
        values, ids = (np.hstack(side) for side in zip(*found, strict=True))
        places = np.where(ids == -1, -1, np.arange(ids.shape[1]))
        places = best_first(self.sign * values, places, k)[1]
        D, I = self.no_results(len(ids), k)
        for result, column in ((D, values), (I, ids)):
            np.copyto(result, np.take_along_axis(column, places, axis=1), where=places >= 0)
        return D, I

    def value_of(self, score: float) -> float:
        """As `reported`, for one score and in float64."""
        scoring = self.scoring
        return min(max(scoring.factor * score + scoring.shift, scoring.low), scoring.high)

    def similarity(self, value: float) -> float:
        """Convert a reported value so that higher means nearer."""
        return value if self.sign > 0 else 1 / (1 + value)

    def relevance(self, value: float) -> float:
        """From 0 to 1. For vectors of unit length, it is the same under ip as under cosine."""
        return min(max(self.similarity(value), 0.0), 1.0)

    def score_of(self, value: float) -> float:
        """Convert a reported value to a score: +-inf if out of range, so all rows pass or none."""
        if not self.scoring.low <= value <= self.scoring.high:
            return float(np.sign(value) * self.sign * np.inf)
        return (value - self.scoring.shift) / self.scoring.factor

    def passes(self, values: np.ndarray, threshold: float) -> np.ndarray:
        return values > threshold if self.sign > 0 else values < threshold

    def no_results(self, nq: int, k: int) -> tuple[np.ndarray, np.ndarray]:
        return np.full((nq, k), -self.sign * FLT_MAX, np.float32), np.full((nq, k), -1, np.int64)


_PRODUCT = Scoring(
    normalises=False,
    norm_weight=0,
    factor=1,
    shift=0,
    low=-FLT_MAX,
    high=FLT_MAX,
    largest=_LARGEST,
)
_SQUARED_DISTANCE = _PRODUCT._replace(norm_weight=0.5, factor=-2, low=0)
_COSINE = _PRODUCT._replace(
    normalises=True, norm_weight=0.5, shift=1, low=-1, high=1, largest=FLT_MAX
)
COSINE = Metric("cosine", faiss.METRIC_INNER_PRODUCT, _COSINE)
IP = Metric("ip", faiss.METRIC_INNER_PRODUCT, _PRODUCT)
L2 = Metric("l2", faiss.METRIC_L2, _SQUARED_DISTANCE)
BY_NAME = {metric.name: metric for metric in (COSINE, IP, L2)}
BY_FAISS_TYPE = {metric.faiss_type: metric for metric in (IP, L2)}


def _along(x: np.ndarray, mean: np.ndarray | None) -> np.ndarray:
    if mean is None:
        return np.zeros(len(x), np.float32)
    return np.vecdot(x, (mean / max(np.linalg.norm(np.float64(mean)), 1e-19)).astype(np.float32))
