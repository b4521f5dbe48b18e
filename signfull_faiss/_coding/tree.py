"""The tree of groups that leads to the nearest of many centroids.

Groups are numbered from the roots down. The nodes are the centroids and then every group that is
not a root. Each node has signs, a length and a parent, which the array "list" holds.
"""

from collections.abc import Callable

import numpy as np

from signfull_faiss._coding import scalars
from signfull_faiss._coding.encoders import Encoder
from signfull_faiss._coding.int8 import as_matrix, to_int8
from signfull_faiss._coding.kmeans import kmeans, nearest
from signfull_faiss._inputs.checks import MAX_NLIST, finite, shaped
from signfull_faiss._kernels.algebra import polar
from signfull_faiss._kernels.ivf.views import Router
from signfull_faiss._runtime.arrays import Arrays, pack_signs, pad_to
from signfull_faiss._storage.blocks import BlockLists

_OF_NODES = ("codes", "radius", "gain", "list")
NAMES = (*_OF_NODES, "groups", "oversampling")
_MOST_SCANNED = 1536  # more nodes than this get a level of groups above them
_CHILDREN = 22  # of a group on average, so that most groups fill one block


def grown(centroids: np.ndarray, is_listed: np.ndarray, encoder: Encoder) -> tuple[Arrays, int]:
    """A tree with one root, and its depth."""
    levels = [centroids[is_listed]]  # from the root down
    while len(levels[0]) > _MOST_SCANNED:
        levels.insert(0, kmeans(levels[0], len(levels[0]) // _CHILDREN, encoder.seed))
    levels.insert(0, np.zeros_like(centroids[:1]))
    firsts = np.cumsum([0, *map(len, levels)])
    parents = [firsts[n] + nearest(levels[n + 1], levels[n])[:, 0] for n in range(len(levels) - 1)]
    nodes = _nodes(np.vstack([levels[-1], *levels[1:-1]]), [parents[-1], *parents[:-1]], encoder)
    # A retired centroid is never looked at. It repeats a neighbour, to keep the others' numbers.
    places = np.cumsum(pad_to(is_listed, len(centroids) + firsts[-2] - 1, fill=True)).clip(1) - 1
    arrays = {name: array[places] for name, array in nodes.items()}
    return arrays | {"groups": np.vstack(levels[:-1])}, len(levels) - 1


def with_leaves(arrays: Arrays, nlist: int, new: np.ndarray, encoder: Encoder) -> Arrays:
    """More centroids, each under the nearest of the groups that hold centroids."""
    lowest = np.unique(arrays["list"][:nlist])
    nodes = _nodes(new, [lowest[nearest(new, arrays["groups"][lowest])[:, 0]]], encoder)
    places = [nlist] * len(new)
    return {name: np.insert(arrays[name], places, nodes[name], axis=0) for name in nodes}


def keeping(arrays: Arrays, kept: np.ndarray) -> Arrays:
    present = (name for name in _OF_NODES if name in arrays)
    return {name: arrays[name][pad_to(kept, len(arrays[name]), fill=True)] for name in present}


def _nodes(vectors: np.ndarray, parents: list[np.ndarray], encoder: Encoder) -> Arrays:
    directions, radius = polar(vectors)
    values, gain = encoder.encode(directions)
    lists = np.concatenate(parents, dtype="i4")
    nodes = {"codes": pack_signs(values), "radius": radius, "list": lists}
    return nodes | ({} if gain is None else {"gain": scalars.pack_gain(gain)})


def checked_arrays(arrays: Arrays, nlist: int, width: int, nbits: int) -> Arrays:
    nodes, groups = len(arrays["list"]), len(arrays["groups"])
    efforts = finite("oversampling", arrays["oversampling"], len(arrays["oversampling"]))
    own = {
        "codes": shaped("the centroids' codes", arrays["codes"], np.uint8, nodes, nbits // 8),
        "radius": finite("the centroids' lengths", arrays["radius"], nodes),
        "list": shaped("the centroids' groups", arrays["list"], np.int32, nodes),
        "groups": finite("groups", arrays["groups"], groups, width),
        "oversampling": efforts,
    }
    if "gain" in arrays:
        own["gain"] = shaped("the centroids' gains", arrays["gain"], np.uint8, nodes)
    parents, roots = own["list"], groups - (nodes - nlist)
    fits = 0 < roots <= groups and 0 <= parents.min() <= parents.max() < groups
    if not (
        fits
        and 1 <= efforts.min() <= efforts.max() <= MAX_NLIST
        and _has_depth(parents, nlist, roots, len(efforts) - 1)
    ):
        raise ValueError("the groups of its centroids do not fit its settings")
    return own


def added_to(
    router: Router, arrays: Arrays, nbits: int, offsets_of: Callable[[np.ndarray], np.ndarray]
) -> Router:
    groups, nlist = arrays["groups"], len(router.offsets)
    roots = len(groups) - (len(arrays["list"]) - nlist)
    offsets = np.concatenate([router.offsets, offsets_of(groups[roots:])])
    batch = {name: arrays[name] for name in _OF_NODES if name in arrays}
    batch["cross_term"] = (offsets / np.maximum(arrays["radius"], 1e-30)).astype(np.float32)
    dtypes = {name: array.dtype.type for name, array in batch.items()}
    codes = BlockLists(nbits, dtypes, len(groups), numbered=True)
    nodes = np.concatenate([router.lists, np.arange(nlist, len(offsets))])
    numbers = np.concatenate([router.lists, np.arange(roots, len(groups))])
    codes, _ = codes.appended([{name: array[nodes] for name, array in batch.items()}], numbers)
    return router._replace(
        codes=codes.for_kernels(),
        roots=as_matrix(to_int8(groups[:roots])),
        root_offsets=offsets_of(groups[:roots]),
        inner_groups=int(arrays["list"][nlist:].max(initial=-1)) + 1,
        oversampling=float(arrays["oversampling"][0]),
        breadths=arrays["oversampling"][1:],
    )


def _has_depth(parents: np.ndarray, nlist: int, roots: int, depth: int) -> bool:
    """The kernel takes what it meets at this depth for centroids, and all before for groups."""
    is_met = np.arange(len(parents) - nlist + roots) < roots
    for _ in range(depth - 1):
        if is_met[parents[:nlist]].any():
            return False
        is_met = np.concatenate([np.zeros(roots, bool), is_met[parents[nlist:]]])
    return depth > 0 and not is_met[parents[nlist:]].any() and bool(is_met[parents[:nlist]].all())
