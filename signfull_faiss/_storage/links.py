"""Links from each row to some near rows. They only speed a search: the lists reach every row."""

import numpy as np

from signfull_faiss._kernels.coding import links as kernels
from signfull_faiss._kernels.empty import NO_LINKS
from signfull_faiss._kernels.layout import NO_LINK
from signfull_faiss._runtime.arrays import slices
from signfull_faiss._runtime.growable import Growable
from signfull_faiss._runtime.memory import aligned
from signfull_faiss._runtime.threads import in_threads

MOST_LINKS = 128
_CHUNK = 2**14


def chosen(
    near: np.ndarray, width: int, old_links: np.ndarray = NO_LINKS, are_new: bool = True
) -> np.ndarray:
    """Links (n, width) from neighbours (n, c). New rows are numbered on from the old ones."""
    links, new_near = aligned((len(near), width), np.int32), near if are_new else NO_LINKS

    def choose(part: slice) -> None:
        marks, detours = np.zeros(kernels.MARKS, np.int32), np.empty(near.shape[1], np.int32)
        kernels.choose(near[part], old_links, new_near, marks, detours, links[part])

    in_threads(choose, slices(len(near), _CHUNK))
    return links


def link_back(links: Growable, rows: np.ndarray) -> None:
    """Make these rows reachable from the rows that they link to."""
    values = links.values
    own = values.take(rows, axis=0, out=aligned((len(rows), values.shape[1]), "i4"), mode="clip")
    links.touch(own)
    kernels.link_back(rows, own, values, np.zeros(len(values), np.uint8))


def renumbered(links: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The links of `rows` among themselves, with the gaps moved to the end of each."""
    places = np.full(len(links) + 1, NO_LINK, np.int32)  # the last serves NO_LINK itself
    places[rows] = np.arange(len(rows))
    kept = aligned((len(rows), links.shape[1]), np.int32)
    for part in slices(len(rows), _CHUNK):
        some = places[links[rows[part]]]
        kept[part] = np.take_along_axis(some, np.argsort(some < 0, axis=1, kind="stable"), axis=1)
    return kept
