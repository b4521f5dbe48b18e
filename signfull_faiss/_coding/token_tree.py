"""The tree of groups that leads a query's vectors to the nearest of many centroids.

Its nodes are the centroids, then the groups from the lowest level up, and last the root.
"""

import numpy as np

from signfull_faiss._coding.kmeans import kmeans, nearest
from signfull_faiss._kernels.algebra import polar

_MOST_SCORED = 4096  # more nodes than this get a level of groups above them
_CHILDREN = 16  # of a group, on average


def grown(centroids: np.ndarray, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """The groups' vectors, and the parent of every node but the root."""
    levels, parents, first = [centroids], [], len(centroids)
    while len(level := levels[-1]) > _MOST_SCORED:
        means = kmeans(level, -(-len(level) // _CHILDREN), seed)
        used, owners = np.unique(nearest(level, means)[:, 0], return_inverse=True)
        # A mean is shorter than its members, the more so the wider they spread. Its inner product
        # with a query would then favour the tight groups.
        lengths = np.bincount(owners, polar(level)[1]) / np.bincount(owners)
        levels.append(polar(means[used])[0] * np.float32(lengths[:, None]))
        parents.append(first + owners)
        first += len(used)
    parents.append(np.full(len(levels[-1]), first))
    return np.vstack([*levels[1:], np.zeros_like(centroids[:1])]), np.concatenate(
        parents, dtype="i4"
    )


def depth_of(parents: np.ndarray, nlist: int) -> int:
    """The kernel takes the nodes at this depth for centroids, and all above them for groups."""
    nodes, root, depth = np.arange(nlist), len(parents), 0
    is_in_order = (parents > np.arange(root).clip(nlist - 1)).all() and parents.max() <= root
    while is_in_order and nodes.max() < root:
        nodes, depth = np.unique(parents[nodes]), depth + 1
    reached = np.array([root])
    for _ in range(depth):
        reached = np.flatnonzero(np.isin(parents, reached))
    if not np.array_equal(reached, np.arange(nlist)):
        raise ValueError("the groups of its centroids do not form a tree")
    return depth
