"""An index measures its own recall, with no vectors but those that it can decode.

A search of every list serves as the ground truth, which shows what an ordinary search misses. What
quantization loses is simulated: each row's step size says how far it may lie from its decoded
position, and so how often it would swap ranks with a near competitor.
"""

import math
from collections.abc import Callable

import numpy as np

from signfull_faiss._coding.codec import Codec
from signfull_faiss._coding.decoding import less_the_mean
from signfull_faiss._coding.refinement import error_per_coordinate
from signfull_faiss._core.goal import Recall
from signfull_faiss._kernels.algebra import polar
from signfull_faiss._runtime.arrays import slices
from signfull_faiss._runtime.threads import map_in_threads
from signfull_faiss._search.engine import Results
from signfull_faiss._search.fastscan.engine import FastScanEngine

_RIVALS, _DRAWS, _SIMULATED = 12, 16, 5000  # the last counts neighbours, over all the queries
_OVERLAP = 0.2  # of the search's misses or of the codes', whichever are fewer: both lose those rows
_ROUNDING = 3e-5  # of the query's distance from the mean, when it is rounded to int16


class SelfTrial:
    def __init__(
        self, engine: FastScanEngine, queries: np.ndarray, k: int, best: Callable[[int], Results]
    ) -> None:
        """`best(count)` gives the values and the rows of each query's best, by the codes."""
        self._engine, self.queries, self.k = engine, queries, k
        values, self._rivals = best(min(k + max(_RIVALS, k // 4), max(len(engine.table), k)))
        self._bar = engine.metric.sign * values[:, k - 1 : k]
        self.ceiling = Recall(1.0, 0.0)  # set by the caller, who may know it from the build

    def recall(self, values: np.ndarray, found: np.ndarray) -> Recall:
        """A row counts if it is as good as the true k-th, so ties do no harm."""
        good = (self._engine.codec.metric.sign * values >= self._bar) & (found >= 0)
        wanted = np.count_nonzero(self._rivals[:, : self.k] >= 0, axis=1)
        searched = Recall.of(np.minimum(good.sum(axis=1)[wanted > 0] / wanted[wanted > 0], 1))
        overlap = _OVERLAP * (1 - max(searched.mean, self.ceiling.mean))
        mean = searched.mean * self.ceiling.mean + overlap
        return Recall(mean, math.hypot(searched.error, self.ceiling.error))

    def simulated_ceiling(self, rng: np.random.Generator) -> Recall:
        """The recall of a refined index's codes, with every row scored."""
        codec, store, k = self._engine.codec, self._engine.table.store, self.k
        noise = rng.standard_normal((_DRAWS, 4093))

        def lost(part: slice) -> np.ndarray:
            rivals = self._rivals[part]
            batch = store.from_records(rivals.ravel().clip(0))
            scores, spread = _scores_and_spread(codec, self.queries[part], batch, rivals.shape)
            # Copies of a vector have one record, and so one error.
            kinds = batch["factors"].view(np.uint32).sum(axis=1).reshape(rivals.shape) % 4093
            true = np.where(rivals < 0, -np.inf, scores + spread * noise[:, kinds])
            return (true[..., :k] < np.sort(true)[..., -k, None]).mean(axis=(0, 2))

        parts = slices(min(len(self.queries), max(_SIMULATED // k, 20)), 16)
        losses = np.concatenate(map_in_threads(lost, parts))
        # Decoded scores hold their error already. Where it drowns the true differences, the
        # simulation loses a quarter of the rows, and a real search twice as many.
        losses *= 1 + np.minimum(4 * losses, 1) ** 3
        return Recall.of(1 - np.minimum(losses, 1))


def _scores_and_spread(
    codec: Codec, queries: np.ndarray, batch: dict[str, np.ndarray], shape: tuple[int, ...]
) -> tuple[np.ndarray, np.ndarray]:
    """The scores of decoded rows in float64, and the standard deviations of their errors.

    A row's error is orthogonal to its residual, and multiplies the query's residual.
    """
    assert codec.mean is not None
    v, centroids = less_the_mean(codec, batch), np.zeros(1, np.float32)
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
