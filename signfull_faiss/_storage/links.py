"""Links: graph edges from each row to some near rows.

They only make a search faster, since the inverted lists reach every row without them.
"""

import numpy as np

from signfull_faiss._kernels.ivf import inserting
from signfull_faiss._kernels.ivf.views import NO_EDGE, NO_EDGES
from signfull_faiss._runtime.arrays import slices
from signfull_faiss._runtime.memory import Allocator
from signfull_faiss._runtime.threads import map_in_threads

_CHUNK = 2**14


def empty(rows: int, width: int, allocator: Allocator) -> np.ndarray:
    links = allocator.empty((rows, width), np.int32)
    links[:] = NO_EDGE
    return links


def chosen(
    near: np.ndarray, old_links: np.ndarray, allocator: Allocator, are_new: bool = True
) -> np.ndarray:
    """Links like the old ones, from neighbours (n, c). New rows are numbered on from the old."""
    links = allocator.empty((len(near), old_links.shape[1]), np.int32)
    new_near = near if are_new else NO_EDGES

    def choose(part: slice) -> None:
        marks, detours = (
            np.zeros(inserting.RANK_TABLE_SIZE, np.int32),
            np.empty(near.shape[1], np.int32),
        )
        inserting.choose_edges(near[part], old_links, new_near, marks, detours, links[part])

    map_in_threads(choose, slices(len(near), _CHUNK))
    return links


def link_back(links: np.ndarray, rows: np.ndarray, allocator: Allocator) -> None:
    """Make these rows reachable from the rows that they link to."""
    own = allocator.empty((len(rows), links.shape[1]), np.int32)
    links.take(rows, axis=0, out=own, mode="clip")
    inserting.add_reverse_edges(rows, own, links, np.zeros(len(links), np.uint8))


def renumbered(links: np.ndarray, rows: np.ndarray, allocator: Allocator) -> np.ndarray:
    """The links of `rows` among themselves, with the gaps moved to the end of each."""
    places = np.full(len(links) + 1, NO_EDGE, np.int32)  # the last serves NO_EDGE itself
    places[rows] = np.arange(len(rows))
    kept = allocator.empty((len(rows), links.shape[1]), np.int32)
    for part in slices(len(rows), _CHUNK):
        some = places[links[rows[part]]]
        kept[part] = np.take_along_axis(some, np.argsort(some < 0, axis=1, kind="stable"), axis=1)
    return kept
