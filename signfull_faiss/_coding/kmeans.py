"""k-means in two levels, so that many centroids do not multiply the cost of a training vector.

A few large clusters are found first, and each is split in proportion to its size. That also keeps
the lists about even. A few more iterations then mend the borders between the large clusters.
"""

import math
from functools import partial

import numpy as np
from scipy.sparse import csr_array

from signfull_faiss._kernels.algebra import polar
from signfull_faiss._kernels.nearest import find_nearest
from signfull_faiss._runtime.arrays import slices
from signfull_faiss._runtime.threads import map_in_threads

_FEW = 64  # up to this many centroids, one level is cheap
_ITERATIONS, _ATTEMPTS = 10, 4  # for so few
_ROUGH_ITERATIONS, _LAST_ITERATIONS = 4, 2
_ROUGH_ROWS = 128  # for each large cluster
_ROWS_A_START, _TRIED_STARTS = 16, 4
_NEAR_CLUSTERS = 6  # large ones, among whose centroids a vector chooses
_CHUNK = 2**12


def kmeans(x: np.ndarray, count: int, seed: int) -> np.ndarray:
    return cluster(x, count, seed)[0]


def cluster(x: np.ndarray, count: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """The centroids, and the one that each vector belongs to."""
    rng = np.random.default_rng(seed)
    if count > _FEW and len(x) > count:
        return _in_two_levels(x, count, rng)
    attempts = (_lloyd(x, count, _ITERATIONS, rng) for _ in range(_ATTEMPTS))
    return min(attempts, key=lambda attempt: attempt[2])[:2]


def split(x: np.ndarray, count: int, seed: int) -> np.ndarray:
    """Up to `count` centroids for the vectors of one list. Very small clusters are dropped."""
    count = min(count, len(x))
    if count > _FEW:
        centroids, labels = cluster(x, count, seed)
    else:
        centroids, labels, _ = _lloyd(x, count, _ITERATIONS, np.random.default_rng(seed))
    return centroids[np.bincount(labels, minlength=count) >= len(x) / count / 10]


def nearest(x: np.ndarray, centroids: np.ndarray) -> np.ndarray:
    return assign(x, centroids)[1]


def assign(x: np.ndarray, centroids: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each vector's squared distance from its nearest centroid, and that centroid's number."""
    scores, labels = find_nearest(x, centroids, 1)
    return -scores[:, 0], labels[:, 0].clip(0)


def means_of(x: np.ndarray, labels: np.ndarray, centroids: np.ndarray) -> np.ndarray:
    """The mean of each centroid's vectors. A centroid that has none stays where it is."""
    sums = np.zeros(centroids.shape)
    for part in slices(len(x), _CHUNK):
        used, own = np.unique(labels[part], return_inverse=True)
        members = csr_array((np.ones(len(own), np.float32), (own, np.arange(len(own)))))
        sums[used] += members @ x[part]
    sizes = np.bincount(labels, minlength=len(centroids))[:, None]
    return np.where(sizes > 0, sums / sizes.clip(1), centroids).astype(np.float32)


def _in_two_levels(
    x: np.ndarray, count: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    clusters = math.isqrt(count)
    some = np.ascontiguousarray(x[:: max(len(x) // (_ROUGH_ROWS * clusters), 1)])
    rough = _lloyd(some, clusters, _ROUGH_ITERATIONS, rng)[0]
    near = find_nearest(x, rough, min(_NEAR_CLUSTERS, clusters))[1]
    ends = np.bincount(near[:, 0], minlength=clusters).cumsum() * count // len(x)
    shares, generators = np.diff(ends, prepend=0), rng.spawn(clusters)

    def split_cluster(number: int) -> tuple[np.ndarray, np.ndarray, float]:
        own = x[near[:, 0] == number]
        return _lloyd(own, shares[number], _ROUGH_ITERATIONS, generators[number])

    used = np.flatnonzero(shares).tolist()
    centroids = np.concatenate([part[0] for part in map_in_threads(split_cluster, used)])
    members = {number: slice(ends[number] - shares[number], ends[number]) for number in used}
    for _ in range(_LAST_ITERATIONS):
        nearest_of = partial(_nearest_in_clusters, x, near, centroids, members)
        labels = np.concatenate(map_in_threads(nearest_of, slices(len(x), _CHUNK)))
        centroids = means_of(x, labels, centroids)
    return centroids, labels


def _nearest_in_clusters(
    x: np.ndarray, near: np.ndarray, centroids: np.ndarray, members: dict[int, slice], part: slice
) -> np.ndarray:
    """The nearest centroids of some vectors, among those of their `near` large clusters."""
    x, near = x[part], near[part]
    least, labels = np.full(len(x), np.inf, np.float32), np.zeros(len(x), np.int64)
    for number, own in members.items():
        rows = np.flatnonzero(near == number) // near.shape[1]
        squares, found = assign(x[rows], centroids[own])
        wins = squares < least[rows]
        least[rows[wins]], labels[rows[wins]] = squares[wins], own.start + found[wins]
    return labels


def _lloyd(
    x: np.ndarray, count: int, iterations: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, float]:
    """The centroids, each vector's own, and the sum of their squared distances."""
    if len(x) <= count:
        return np.resize(x, (count, x.shape[1])), np.arange(len(x)), 0
    centroids, labels = _spread_starts(x, count, rng), np.empty(0, np.int64)
    for _ in range(iterations):
        before, (squares, labels) = labels, assign(x, centroids)
        if np.array_equal(labels, before):
            break
        centroids = means_of(x, labels, centroids)
    return centroids, labels, squares.sum(dtype=np.float64)


def _spread_starts(x: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Pick by greedy k-means++, since a random start would leave some clear clusters merged."""
    x = _with_even_lengths(x[rng.permutation(len(x))[: _ROWS_A_START * count]])
    chosen, squares = [0], assign(x, x[:1])[0]
    while len(chosen) < count:
        tried = np.argsort(-squares / rng.exponential(size=len(x)))[:_TRIED_STARTS]
        scores, order = find_nearest(x, x[tried], len(tried))
        each = np.minimum(squares[:, None], -np.take_along_axis(scores, order.argsort(), axis=1))
        best = each.sum(axis=0, dtype=np.float64).argmin()
        chosen.append(tried[best])
        squares = each[:, best]
    return x[chosen]


def _with_even_lengths(x: np.ndarray) -> np.ndarray:
    """Draw the distances from the mean toward their median, the more so the wider the vectors.

    In many dimensions a start that lies far out keeps only itself, and one near the mean takes most
    of the vectors.
    """
    middle, kept = x.mean(axis=0), min(4 / math.sqrt(x.shape[1]), 1)
    directions, lengths = polar(x - middle)
    return middle + directions * (kept * lengths + (1 - kept) * np.median(lengths))[:, None]
