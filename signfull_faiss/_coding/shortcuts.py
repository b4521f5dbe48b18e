"""Measure on training vectors how much routing a search can safely skip."""

import numpy as np

from signfull_faiss._coding import tree
from signfull_faiss._coding.centroids import Centroids, nearest_lists
from signfull_faiss._coding.codec import Codec

FEW_LISTS = 128  # up to this many, scoring every centroid is as fast as scanning their signs
_OVERSAMPLINGS = (1.25, 1.5, 2, 3, 4, 6, 8, 12, 16)
_BREADTHS = (2, 3, 4, 5, 6, 8, 10, 12, 16, 24, 32, 48)
# The sign shortlist must find _BY_SIGNS of the 8 nearest lists. The tree's groups may lose a
# further _LOST_IN_GROUPS of them.
_BY_SIGNS, _LOST_IN_GROUPS = 0.99, 0.02


def with_tree(centroids: Centroids, codec: Codec, trial: np.ndarray) -> Centroids:
    """Add a routing tree, with the least effort at each depth that finds most nearest lists."""
    trial = trial + codec.model.mean[: trial.shape[1]]

    def probed(candidate: Centroids) -> np.ndarray:
        return nearest_lists(codec.model, codec.with_centroids(candidate).router, trial, 8)

    truth = probed(centroids)
    arrays, depth = tree.grow_tree(centroids.vectors, centroids.is_listed, codec.encoder)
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
