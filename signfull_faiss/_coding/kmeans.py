"""FAISS's k-means, arranged so that many lists do not multiply the cost per training vector."""

import math

import faiss
import numpy as np

from signfull_faiss._runtime.threads import limit_openmp

_ITERATIONS = 10
_FEW = 64  # up to this many centroids, k-means is cheap
# The budget for iterations x lists over all the vectors. With more lists, k-means starts from a
# two-level clustering and runs fewer iterations.
_ITERATIONS_BY_LISTS = 2**14


def kmeans(x: np.ndarray, count: int, seed: int) -> np.ndarray:
    iterations = min(_ITERATIONS, _ITERATIONS_BY_LISTS // count)
    if iterations == _ITERATIONS or len(x) <= count:
        return _lloyd(x, count, _ITERATIONS, seed, attempts=4 if count <= _FEW else 1)
    centroids = _two_level_kmeans(x, count, seed)
    return _lloyd(x, count, iterations, seed, centroids) if iterations else centroids


def split(x: np.ndarray, count: int, seed: int) -> np.ndarray:
    """Up to `count` centroids for the vectors of one list. Very small clusters are dropped."""
    middle = x.mean(axis=0)
    x, count = x - middle, min(count, len(x))  # centring keeps float32 distances precise

    def cluster() -> np.ndarray:
        centroids = kmeans(x, count, seed) if count > _FEW else _lloyd(x, count, _ITERATIONS, seed)
        sizes = np.bincount(nearest(x, centroids), minlength=count)
        return centroids[sizes >= len(x) / count / 10] + middle

    if count > _FEW:
        return cluster()
    return limit_openmp(cluster, most=1)()  # too little work for threads


def nearest(x: np.ndarray, centroids: np.ndarray) -> np.ndarray:
    return faiss.knn(x, centroids, 1)[1][:, 0].clip(0)


def _two_level_kmeans(x: np.ndarray, count: int, seed: int) -> np.ndarray:
    """Find a few large clusters, and then split each in proportion to its size."""
    rough = _lloyd(x[:: max(len(x) // 32_768, 1)], math.isqrt(count), _ITERATIONS, seed)
    clusters = nearest(x, rough)
    ends = np.bincount(clusters, minlength=len(rough)).cumsum() * count // len(x)
    shares = enumerate(np.diff(ends, prepend=0).tolist())
    return np.concatenate([_lloyd(x[clusters == i], n, _ITERATIONS, seed) for i, n in shares if n])


def _lloyd(
    x: np.ndarray,
    count: int,
    iterations: int,
    seed: int,
    start: np.ndarray | None = None,
    attempts: int = 1,
) -> np.ndarray:
    if len(x) <= count:
        return np.resize(x, (count, x.shape[1]))
    model = faiss.Kmeans(x.shape[1], count, niter=iterations, nredo=attempts, seed=seed % 2**31)
    model.cp.min_points_per_centroid = 1  # or FAISS prints advice to stderr
    if attempts > 1:  # a random start would leave some clear clusters merged
        model.cp.init_method = faiss.ClusteringInitMethod_KMEANS_PLUS_PLUS
    model.train(np.ascontiguousarray(x), init_centroids=start)
    return model.centroids
