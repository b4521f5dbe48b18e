"""FAISS's k-means, at a cost that stays in proportion to the rows however many lists there are."""

import math
from contextlib import nullcontext

import faiss
import numpy as np

from signfull_faiss._runtime.threads import one_thread

_ROUNDS = 10
_FEW = 64
_ROUNDS_BY_LISTS = 2**14  # rounds x lists over all the rows; more lists start from a split instead


def kmeans(x: np.ndarray, count: int, seed: int) -> np.ndarray:
    rounds = min(_ROUNDS, _ROUNDS_BY_LISTS // count)
    if rounds == _ROUNDS or len(x) <= count:
        return _lloyd(x, count, _ROUNDS, seed, attempts=4 if count <= _FEW else 1)
    centroids = _by_splitting(x, count, seed)
    return _lloyd(x, count, rounds, seed, centroids) if rounds else centroids


def split(x: np.ndarray, count: int, seed: int) -> np.ndarray:
    """Up to `count` centroids for the rows of one list. Those that few would join are left out."""
    middle = x.mean(axis=0)
    x, count = x - middle, min(count, len(x))  # distances keep their digits near the origin
    with nullcontext() if count > _FEW else one_thread():  # so few rows are not worth sharing
        centroids = kmeans(x, count, seed) if count > _FEW else _lloyd(x, count, _ROUNDS, seed)
        sizes = np.bincount(nearest(x, centroids)[:, 0], minlength=count)
    return centroids[sizes >= len(x) / count / 10] + middle


def nearest(x: np.ndarray, centroids: np.ndarray, count: int = 1) -> np.ndarray:
    return faiss.knn(x, centroids, count)[1].clip(0)


def _by_splitting(x: np.ndarray, count: int, seed: int) -> np.ndarray:
    """A few large clusters, each then split in proportion to its rows."""
    rough = _lloyd(x[:: max(len(x) // 32_768, 1)], math.isqrt(count), _ROUNDS, seed)
    owners = nearest(x, rough)[:, 0]
    ends = np.bincount(owners, minlength=len(rough)).cumsum() * count // len(x)
    shares = enumerate(np.diff(ends, prepend=0).tolist())
    return np.concatenate([_lloyd(x[owners == i], n, _ROUNDS, seed) for i, n in shares if n])


def _lloyd(
    x: np.ndarray,
    count: int,
    rounds: int,
    seed: int,
    start: np.ndarray | None = None,
    attempts: int = 1,
) -> np.ndarray:
    if len(x) <= count:
        return np.resize(x, (count, x.shape[1]))
    model = faiss.Kmeans(x.shape[1], count, niter=rounds, nredo=attempts, seed=seed % 2**31)
    model.cp.min_points_per_centroid = 1  # or FAISS prints advice to stderr
    if attempts > 1:  # a random start would leave some clear clusters merged
        model.cp.init_method = faiss.ClusteringInitMethod_KMEANS_PLUS_PLUS
    model.train(np.ascontiguousarray(x), init_centroids=start)
    return model.centroids
