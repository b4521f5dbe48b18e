"""The centroids of a FastScan store's inverted lists, and the search for the nearest ones."""

from collections.abc import Callable
from functools import partial

import numpy as np

from signfull_faiss._coding import tree
from signfull_faiss._coding.encoders import Encoder
from signfull_faiss._coding.int8 import as_matrix, to_int8
from signfull_faiss._inputs.checks import finite, shaped
from signfull_faiss._inputs.metrics import FLT_MAX, L2
from signfull_faiss._kernels import references
from signfull_faiss._kernels.compiling import checked
from signfull_faiss._kernels.empty import ALL, NO_BLOCKS, NO_FLAGS, NO_ROUTER
from signfull_faiss._kernels.layout import Filter, Model, Router
from signfull_faiss._kernels.search import fused
from signfull_faiss._kernels.search.workspace import Sizes, workspace_for
from signfull_faiss._runtime.arrays import Arrays, padded
from signfull_faiss._runtime.lazy import cached_property

_OWN = ("weights", "units", "biases")  # the arrays that define each centroid


class Centroids:
    """Centroids with the mean subtracted, rounded to int8.

    A centred vector v is assigned to the centroid c with the highest v . c + bias. With many lists,
    the centroids are also the leaves of a tree; see `tree`.

    A retired centroid no longer has a list, but is kept while any record refers to it. The
    centroids from training are always kept.
    """

    def __init__(self, arrays: Arrays, nlist: int, width: int, nbits: int) -> None:
        self.count, self._nbits = nlist, nbits
        self.arrays = {
            "weights": shaped("centroids", arrays["weights"], np.int8, nlist, width),
            "units": finite("the centroids' units", arrays["units"], nlist),
            "biases": finite("the centroids' biases", arrays["biases"], nlist),
        }
        if "stop_ratio" in arrays:
            self.arrays["stop_ratio"] = finite("stop_ratio", arrays["stop_ratio"], 1)
            if arrays["stop_ratio"] <= 0:
                raise ValueError("the stop_ratio of its lists is not positive")
        self.is_listed = np.ones(nlist, bool)
        if "retired" in arrays:
            self.arrays["retired"] = shaped("retired centroids", arrays["retired"], np.uint8, nlist)
            self.arrays["trained"] = shaped("trained centroids", arrays["trained"], np.int64, 1)
            self.is_listed = arrays["retired"] == 0
            if not (self.is_listed.any() and 0 < arrays["trained"][0] <= nlist):
                raise ValueError("its retired centroids do not fit its lists")
        self.lists = np.flatnonzero(self.is_listed).astype(np.int32)
        if "codes" in arrays:
            self.arrays |= tree.checked_arrays(arrays, nlist, width, nbits)

    @classmethod
    def of(cls, vectors: np.ndarray, nbits: int, spherical: bool = False) -> "Centroids":
        """With `spherical`, vectors are assigned by inner product, and otherwise by distance."""
        weights, units = to_int8(vectors)
        biases = L2.offsets(weights * units[:, None], None) * (not spherical)
        nlist, width = vectors.shape
        return cls({"weights": weights, "units": units, "biases": biases}, nlist, width, nbits)

    def with_arrays(self, **more: np.ndarray) -> "Centroids":
        return self._of(self.arrays | more)

    def without_tree(self) -> "Centroids":
        return self._of({name: a for name, a in self.arrays.items() if name not in tree.NAMES})

    def changed(self, new: np.ndarray, retired: np.ndarray, encoder: Encoder) -> "Centroids":
        """A copy that appends the `new` centroids, then retires those numbered in `retired`."""
        more = Centroids.of(new, self._nbits)
        arrays = {name: np.concatenate([self.arrays[name], more.arrays[name]]) for name in _OWN}
        arrays["retired"] = padded(~self.is_listed, self.count + len(new)).astype(np.uint8)
        arrays["retired"][retired] = 1
        arrays["trained"] = np.array([self.trained])
        if "codes" in self.arrays and len(new):
            arrays |= tree.with_leaves(self.arrays, self.count, more.vectors, encoder)
        return self.with_arrays(**arrays)

    def keeping(self, kept: np.ndarray) -> "Centroids":
        """`kept` has a bool for each centroid."""
        arrays = {name: self.arrays[name][kept] for name in (*_OWN, "retired")}
        return self.with_arrays(**arrays | tree.keeping(self.arrays, kept))

    @property
    def trained(self) -> int:
        """The number of centroids that came from training. They are the first ones."""
        return int(self.arrays.get("trained", [self.count])[0])

    @cached_property
    def original(self) -> "Centroids":
        if "retired" not in self.arrays:
            return self
        return self._of({name: self.arrays[name][: self.trained] for name in _OWN})

    def at(self, numbers: np.ndarray) -> np.ndarray:
        return self.arrays["weights"][numbers] * self.arrays["units"][numbers, None]

    @cached_property
    def vectors(self) -> np.ndarray:
        return self.arrays["weights"] * self.arrays["units"][:, None]

    def router(self, offsets: np.ndarray, offsets_of: Callable[[np.ndarray], np.ndarray]) -> Router:
        """`offsets` has a value per centroid.

        `offsets_of` computes the same for the tree's groups.
        """
        arrays = self.arrays
        centroids = as_matrix((arrays["weights"], arrays["units"]))
        router = NO_ROUTER._replace(centroids=centroids, offsets=offsets, lists=self.lists)
        if "codes" in arrays:
            router = tree.added_to(router, arrays, self._nbits, offsets_of)
        return checked(router)

    @cached_property
    def by_biases(self) -> Router:
        router = self.router(self.arrays["biases"], partial(L2.offsets, mean=None))
        return router._replace(stop_ratio=float(self.arrays.get("stop_ratio", [np.inf])[0]))

    def nearest(self, model: Model, v: np.ndarray, count: int) -> np.ndarray:
        """The `count` best lists (n, count), best first, for vectors with the mean subtracted."""
        scoring = L2.scoring._replace(largest=FLT_MAX)
        model = model._replace(mean=np.zeros_like(model.mean), scoring=scoring)
        return nearest_lists(model, self.by_biases, v, count).clip(self.lists[0])

    def _of(self, arrays: Arrays) -> "Centroids":
        nlist, width = arrays["weights"].shape
        return Centroids(arrays, nlist, width, self._nbits)


def every_list(router: Router, masks: np.ndarray) -> Filter:
    return Filter(masks, router.lists, router.codes.masks, ALL, NO_FLAGS)


def nearest_lists(model: Model, router: Router, x: np.ndarray, count: int) -> np.ndarray:
    nlist = len(router.offsets)
    lists = np.empty((len(x), min(count, len(router.lists))), np.int64)
    sizes = Sizes(len(model.mean), model.nbits, False, nlist, len(router.codes.heads), 0)
    workspace = workspace_for(sizes)
    arguments = fused.Routing(model, router, every_list(router, NO_BLOCKS.masks), workspace.scratch)
    memory = references.written(fused.write_routing.unchecked, arguments)
    fused.nearest_lists(memory, np.ascontiguousarray(x, np.float32), lists)
    return lists
