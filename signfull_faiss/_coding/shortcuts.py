"""Measure on training vectors how much routing and scanning a search can safely skip."""

import faiss
import numpy as np

from signfull_faiss._coding import tree
from signfull_faiss._coding.centroids import Centroids, nearest_lists
from signfull_faiss._coding.codec import Codec
from signfull_faiss._coding.kmeans import nearest

FEW_LISTS = 128  # up to this many, scoring every centroid is as fast as scanning their signs
_OVERSAMPLINGS = (1.25, 1.5, 2, 3, 4, 6, 8, 12, 16)
_BREADTHS = (2, 3, 4, 5, 6, 8, 10, 12, 16, 24, 32, 48)
# The sign shortlist must find _BY_SIGNS of the 8 nearest lists. The tree's groups may lose a
# further _LOST_IN_GROUPS of them.
_BY_SIGNS, _LOST_IN_GROUPS = 0.99, 0.02
_QUERIES, _NEIGHBOURS, _CANDIDATES, _PROBES = 1000, 10, 25, (8, 32)
_KEPT = 0.99  # fraction of neighbours kept; a search keeps more, as it always scans its first tile


def with_stop_ratio(centroids: Centroids, x: np.ndarray) -> Centroids:
    """Add the lowest stop_ratio at which `routing.is_too_far` rarely skips a neighbour's list."""
    if len(x) <= _CANDIDATES:
        return centroids
    queries = x[:: len(x) // _QUERIES + 1]
    distances, rows = faiss.knn(queries, x, 1 + _CANDIDATES)  # each finds itself first
    homes = nearest(x[rows[:, 1 : 1 + _NEIGHBOURS].ravel()], centroids.vectors)
    to_lists, lists = faiss.knn(queries, centroids.vectors, max(_PROBES))
    scale = np.maximum(distances[:, -1:], to_lists[:, :1]).clip(1e-30)
    behind = (to_lists - to_lists[:, :1]) / np.float64(scale)
    needs = behind * np.sqrt(np.arange(1, lists.shape[1] + 1))
    needs = needs[:, None] * (homes.reshape(len(queries), -1, 1) == lists[:, None])
    stop_ratio = max(np.quantile(needs[..., :n].max(axis=2), _KEPT) / n**0.5 for n in _PROBES)
    # If almost every neighbour is in the first list, the sample says nothing about the ratio.
    if not 1e-6 < stop_ratio < 1e6:
        return centroids
    return centroids.with_arrays(stop_ratio=np.array([stop_ratio], "f4"))


def with_tree(centroids: Centroids, codec: Codec, trial: np.ndarray) -> Centroids:
    """Add a routing tree, with the least effort at each depth that finds most nearest lists."""
    trial = trial + codec.model.mean[: trial.shape[1]]

    def probed(candidate: Centroids) -> np.ndarray:
        return nearest_lists(codec.model, codec.with_centroids(candidate).router, trial, 8)

    truth = probed(centroids)
    arrays, depth = tree.grown(centroids.vectors, centroids.is_listed, codec.encoder)
    efforts = np.full(1 + depth, len(centroids.vectors), np.float32)  # every group is opened

    def settle(place: int, options: tuple[float, ...], share: float) -> bool:
        for effort in (*options, efforts[place]):
            efforts[place] = effort
            found = probed(centroids.with_arrays(**arrays, oversampling=efforts))
            if (found[:, :, None] == truth[:, None]).any(axis=1).mean() >= share:
                return effort in options
        return False

    if not settle(0, _OVERSAMPLINGS, _BY_SIGNS):
        return centroids
    efforts[1] = 1  # there is one root
    for place in range(2, 1 + depth):
        settle(place, _BREADTHS, _BY_SIGNS - _LOST_IN_GROUPS * (place - 1) / (depth - 1))
    return centroids.with_arrays(**arrays, oversampling=efforts)
