"""The centroids of a FastScan store's inverted lists, and the search for the nearest ones.

With many lists, a tree of groups leads to the nearest centroids. Groups are numbered from the roots
down. The nodes are the centroids and then every group that is not a root. Each node has signs, a
length and a parent, which the array "list" holds.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from signfull_faiss._coding import scalars
from signfull_faiss._coding.encoders import Encoder
from signfull_faiss._coding.int8 import as_matrix, to_int8
from signfull_faiss._coding.kmeans import kmeans, nearest
from signfull_faiss._inputs.checks import MAX_NLIST, finite, shaped
from signfull_faiss._inputs.metrics import FLT_MAX, L2
from signfull_faiss._kernels import references
from signfull_faiss._kernels.algebra import polar
from signfull_faiss._kernels.array_types import check_arrays
from signfull_faiss._kernels.ivf import fused
from signfull_faiss._kernels.ivf.views import (
    NO_BLOCKS,
    NO_BYTES,
    NO_FLAGS,
    NO_IDS,
    NO_INDEX,
    NO_REQUEST,
    NO_ROUTER,
    NO_SLOTS,
    Filter,
    Model,
    Router,
)
from signfull_faiss._kernels.ivf.workspace import Sizes, workspace_for
from signfull_faiss._kernels.nearest import find_nearest
from signfull_faiss._runtime.arrays import Arrays, pack_signs, pad_to
from signfull_faiss._runtime.threads import cached_property
from signfull_faiss._storage.blocks import BlockLists

_COARSE = ("weights", "units", "biases")  # the arrays that define each centroid
_FINE = ("fine_weights", "fine_units", "fine_biases")  # and what rounding those has left out
# Rounding moves a centroid by about 0.7% of its length. That matters if another lies this near.
_CROWDED = 0.05

_NODE_ARRAYS = ("codes", "radius", "gain", "list")
_TREE_ARRAYS = (*_NODE_ARRAYS, "groups", "oversampling")
_MOST_SCANNED = 1536  # more nodes than this get a level of groups above them
_CHILDREN = 22  # of a group on average, so that most groups fill one block


class Centroids:
    """Centroids with the mean subtracted, rounded to int8.

    A centred vector v is assigned to the centroid c with the highest v . c + bias.

    Far from the mean, int8 is too coarse to tell neighbouring centroids apart. Those get a second,
    finer int8 part.

    A retired centroid no longer has a list, but is kept while any record refers to it. The
    centroids from training are always kept.
    """

    def __init__(self, arrays: Arrays, nlist: int, width: int, nbits: int) -> None:
        self.count, self._nbits = nlist, nbits
        self.arrays = {}
        parts = [_COARSE, _FINE] if "fine_weights" in arrays else [_COARSE]
        for weights, *names in parts:
            self.arrays[weights] = shaped("centroids", arrays[weights], np.int8, nlist, width)
            self.arrays |= {n: finite(f"the centroids' {n}", arrays[n], nlist) for n in names}
        self.is_listed = np.ones(nlist, bool)
        if "retired" in arrays:
            self.arrays["retired"] = shaped("retired centroids", arrays["retired"], np.uint8, nlist)
            self.arrays["trained"] = shaped("trained centroids", arrays["trained"], np.int64, 1)
            self.is_listed = arrays["retired"] == 0
            if not (self.is_listed.any() and 0 < arrays["trained"][0] <= nlist):
                raise ValueError("its retired centroids do not fit its lists")
        self.lists = np.flatnonzero(self.is_listed).astype(np.int32)
        if "codes" in arrays:
            self.arrays |= _checked_tree(arrays, nlist, width, nbits)

    @classmethod
    def from_vectors(cls, vectors: np.ndarray, nbits: int, spherical: bool = False) -> "Centroids":
        """With `spherical`, vectors are assigned by inner product, and otherwise by distance."""
        arrays = _round_centroids(vectors, others=vectors[:0])
        if spherical:
            arrays = {name: arrays[name] for name in _COARSE} | {"biases": 0 * arrays["biases"]}
        return cls(arrays, len(vectors), vectors.shape[1], nbits)

    def with_arrays(self, **more: np.ndarray) -> "Centroids":
        return self._from(self.arrays | more)

    def without_tree(self) -> "Centroids":
        return self._from({name: a for name, a in self.arrays.items() if name not in _TREE_ARRAYS})

    def add_and_retire(self, new: np.ndarray, retired: np.ndarray, encoder: Encoder) -> "Centroids":
        """A copy that appends the `new` centroids, then retires those numbered in `retired`."""
        more = _round_centroids(new, self.at(np.setdiff1d(self.lists, retired)))
        arrays = {}
        for name in dict.fromkeys([*more, *self._defining]):  # either may have no fine parts
            empty = (more | self.arrays)[name][:0]
            old, added = self.arrays.get(name, empty), more.get(name, empty)
            arrays[name] = np.concatenate([pad_to(old, self.count), pad_to(added, len(new))])
        arrays["retired"] = pad_to(~self.is_listed, self.count + len(new)).astype(np.uint8)
        arrays["retired"][retired] = 1
        arrays["trained"] = np.array([self.trained_count])
        if "codes" in self.arrays and len(new):
            arrays |= _tree_with_leaves(self.arrays, self.count, new, encoder)
        return self.with_arrays(**arrays)

    def keep_only(self, kept: np.ndarray) -> "Centroids":
        """A copy without the retired centroids for which `kept` is false."""
        arrays = {name: self.arrays[name][kept] for name in (*self._defining, "retired")}
        return self.with_arrays(**arrays | _tree_without_retired(self.arrays, kept))

    @property
    def trained_count(self) -> int:
        """The number of centroids that came from training. They are the first ones."""
        return int(self.arrays.get("trained", [self.count])[0])

    @cached_property
    def original(self) -> "Centroids":
        if "retired" not in self.arrays:
            return self
        count = self.trained_count
        return self._from({name: self.arrays[name][:count] for name in self._defining})

    def at(self, numbers: np.ndarray | slice) -> np.ndarray:
        first, *fine = (weights[numbers] * units[numbers, None] for weights, units in self._parts)
        return sum(fine, first)

    @cached_property
    def vectors(self) -> np.ndarray:
        return self.at(slice(None))

    def router(self, offsets: np.ndarray, offsets_of: Callable[[np.ndarray], np.ndarray]) -> Router:
        """`offsets` has a value per centroid, and `offsets_of` computes it for a tree's groups."""
        router = NO_ROUTER._replace(
            centroids=as_matrix(*self._parts), offsets=offsets.astype("f8"), lists=self.lists
        )
        if "codes" in self.arrays:
            router = _router_with_tree(router, self.arrays, self._nbits, offsets_of)
        return check_arrays(router)

    @cached_property
    def by_biases(self) -> Router:
        biases = self.arrays["biases"].astype(np.float64) + self.arrays.get("fine_biases", 0)
        return self.router(biases, partial(L2.offsets, mean=None))

    def nearest(self, model: Model, v: np.ndarray, count: int) -> np.ndarray:
        """The `count` best lists (n, count), best first, for vectors with the mean subtracted."""
        scoring = L2.scoring._replace(largest=FLT_MAX)
        model = model._replace(mean=np.zeros_like(model.mean), scoring=scoring)
        return nearest_lists(model, self.by_biases, v, count).clip(self.lists[0])

    @property
    def _defining(self) -> list[str]:
        return [name for name in (*_COARSE, *_FINE) if name in self.arrays]

    @property
    def _parts(self) -> list[tuple[np.ndarray, np.ndarray]]:
        pairs = (_COARSE[:2], _FINE[:2])
        return [(self.arrays[w], self.arrays[u]) for w, u in pairs if w in self.arrays]

    def _from(self, arrays: Arrays) -> "Centroids":
        nlist, width = arrays["weights"].shape
        return Centroids(arrays, nlist, width, self._nbits)


def every_list(router: Router, masks: np.ndarray) -> Filter:
    return Filter(masks, router.lists, router.codes.masks, NO_FLAGS, NO_FLAGS)


def nearest_lists(model: Model, router: Router, x: np.ndarray, count: int) -> np.ndarray:
    nlist = len(router.offsets)
    lists = np.empty((len(x), min(count, len(router.lists))), np.int64)
    sizes = Sizes(len(model.mean), model.nbits, False, nlist, len(router.codes.heads), 0)
    allowed, scratch = every_list(router, NO_BLOCKS.masks), workspace_for(sizes).scratch
    arguments = fused.IvfArguments(
        fused.ROUTE,
        model,
        router,
        NO_INDEX,
        NO_SLOTS,
        NO_IDS,
        allowed,
        NO_BYTES,
        NO_REQUEST,
        scratch,
    )
    memory = references.write_to_new_buffer(fused.write_arguments.unchecked, arguments)
    if fused.search(memory, np.ascontiguousarray(x, np.float32), np.empty((0, 0), "f4"), lists):
        raise ValueError("expected finite vectors within the metric's range, to choose their lists")
    return lists


def grow_tree(centroids: np.ndarray, is_listed: np.ndarray, encoder: Encoder) -> tuple[Arrays, int]:
    """A tree with one root, and its depth."""
    levels = [centroids[is_listed]]  # from the root down
    while len(levels[0]) > _MOST_SCANNED:
        levels.insert(0, kmeans(levels[0], len(levels[0]) // _CHILDREN, encoder.seed))
    levels.insert(0, np.zeros_like(centroids[:1]))
    firsts = np.cumsum([0, *map(len, levels)])
    parents = [firsts[n] + nearest(levels[n + 1], levels[n]) for n in range(len(levels) - 1)]
    nodes = _encode_nodes(
        np.vstack([levels[-1], *levels[1:-1]]), [parents[-1], *parents[:-1]], encoder
    )
    # A retired centroid is never looked at. It repeats a neighbour, to keep the others' numbers.
    places = np.cumsum(pad_to(is_listed, len(centroids) + firsts[-2] - 1, fill=True)).clip(1) - 1
    arrays = {name: array[places] for name, array in nodes.items()}
    return arrays | {"groups": np.vstack(levels[:-1])}, len(levels) - 1


def _round_centroids(vectors: np.ndarray, others: np.ndarray) -> Arrays:
    """The arrays that define new centroids, which will stand beside the `others`."""
    weights, units = to_int8(vectors)
    coarse = weights * units[:, None]
    arrays = {"weights": weights, "units": units, "biases": L2.offsets(coarse, None)}
    squares = -find_nearest(vectors, np.vstack([vectors, others]), 2)[0][:, 1]  # each finds itself
    is_crowded = squares < _CROWDED**2 * np.vecdot(vectors, vectors)
    if not is_crowded.any():
        return arrays
    weights, units = to_int8(vectors - coarse)
    weights, units = weights * is_crowded[:, None], units * is_crowded
    biases = L2.offsets(coarse.astype(np.float64) + weights * units[:, None], None)
    biases = ((biases - arrays["biases"]) * is_crowded).astype(np.float32)
    return arrays | dict(zip(_FINE, (weights, units, biases), strict=True))


def _tree_with_leaves(arrays: Arrays, nlist: int, new: np.ndarray, encoder: Encoder) -> Arrays:
    """Put each new centroid under the nearest of the groups that hold centroids."""
    lowest = np.unique(arrays["list"][:nlist])
    nodes = _encode_nodes(new, [lowest[nearest(new, arrays["groups"][lowest])]], encoder)
    places = [nlist] * len(new)
    return {name: np.insert(arrays[name], places, nodes[name], axis=0) for name in nodes}


def _tree_without_retired(arrays: Arrays, kept: np.ndarray) -> Arrays:
    present = (name for name in _NODE_ARRAYS if name in arrays)
    return {name: arrays[name][pad_to(kept, len(arrays[name]), fill=True)] for name in present}


def _encode_nodes(vectors: np.ndarray, parents: list[np.ndarray], encoder: Encoder) -> Arrays:
    directions, radius = polar(vectors)
    values, gain, _ = encoder.encode(directions)
    lists = np.concatenate(parents, dtype="i4")
    nodes = {"codes": pack_signs(values), "radius": radius, "list": lists}
    return nodes | ({} if gain is None else {"gain": scalars.pack_gain(gain)})


def _checked_tree(arrays: Arrays, nlist: int, width: int, nbits: int) -> Arrays:
    nodes, groups = len(arrays["list"]), len(arrays["groups"])
    efforts = finite("oversampling", arrays["oversampling"], len(arrays["oversampling"]))
    tree = {
        "codes": shaped("the centroids' codes", arrays["codes"], np.uint8, nodes, nbits // 8),
        "radius": finite("the centroids' lengths", arrays["radius"], nodes),
        "list": shaped("the centroids' groups", arrays["list"], np.int32, nodes),
        "groups": finite("groups", arrays["groups"], groups, width),
        "oversampling": efforts,
    }
    if "gain" in arrays:
        tree["gain"] = shaped("the centroids' gains", arrays["gain"], np.uint8, nodes)
    parents, roots = tree["list"], groups - (nodes - nlist)
    fits = 0 < roots <= groups and 0 <= parents.min() <= parents.max() < groups
    if not (
        fits
        and 1 <= efforts.min() <= efforts.max() <= MAX_NLIST
        and _has_depth(parents, nlist, roots, len(efforts) - 1)
    ):
        raise ValueError("the groups of its centroids do not fit its settings")
    return tree


def _has_depth(parents: np.ndarray, nlist: int, roots: int, depth: int) -> bool:
    """The kernel takes what it meets at this depth for centroids, and all before for groups."""
    is_met = np.arange(len(parents) - nlist + roots) < roots
    for _ in range(depth - 1):
        if is_met[parents[:nlist]].any():
            return False
        is_met = np.concatenate([np.zeros(roots, bool), is_met[parents[nlist:]]])
    return depth > 0 and not is_met[parents[nlist:]].any() and bool(is_met[parents[:nlist]].all())


def _router_with_tree(
    router: Router, arrays: Arrays, nbits: int, offsets_of: Callable[[np.ndarray], np.ndarray]
) -> Router:
    groups, nlist = arrays["groups"], len(router.offsets)
    roots = len(groups) - (len(arrays["list"]) - nlist)
    offsets = np.concatenate([router.offsets, offsets_of(groups[roots:])])
    batch = {name: arrays[name] for name in _NODE_ARRAYS if name in arrays}
    batch["cross_term"] = (offsets / np.maximum(arrays["radius"], 1e-30)).astype(np.float32)
    dtypes = {name: array.dtype.type for name, array in batch.items()}
    codes = BlockLists(nbits, dtypes, len(groups), numbered=True)
    nodes = np.concatenate([router.lists, np.arange(nlist, len(offsets))])
    numbers = np.concatenate([router.lists, np.arange(roots, len(groups))])
    codes, _ = codes.append_rows([{name: array[nodes] for name, array in batch.items()}], numbers)
    return router._replace(
        codes=codes.for_kernels(),
        roots=as_matrix(to_int8(groups[:roots])),
        root_offsets=offsets_of(groups[:roots]),
        inner_groups=int(arrays["list"][nlist:].max(initial=-1)) + 1,
        oversampling=float(arrays["oversampling"][0]),
        breadths=arrays["oversampling"][1:],
    )
