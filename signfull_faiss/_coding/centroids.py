"""The centroids of a FastScan store's inverted lists, and the search for the nearest ones."""

from collections.abc import Callable
from functools import partial

import faiss
import numpy as np

from signfull_faiss._coding import tree
from signfull_faiss._coding.encoders import Encoder
from signfull_faiss._coding.int8 import as_matrix, to_int8
from signfull_faiss._inputs.checks import finite, shaped
from signfull_faiss._inputs.metrics import FLT_MAX, L2
from signfull_faiss._kernels import references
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
from signfull_faiss._runtime.arrays import Arrays, pad_to
from signfull_faiss._runtime.threads import cached_property

_OWN = ("weights", "units", "biases")  # the arrays that define each centroid
_FINE = ("fine_weights", "fine_units", "fine_biases")  # and what rounding those has left out
# Rounding moves a centroid by about 0.7% of its length. That matters if another lies this near.
_CROWDED = 0.05


class Centroids:
    """Centroids with the mean subtracted, rounded to int8.

    A centred vector v is assigned to the centroid c with the highest v . c + bias. With many lists,
    the centroids are also the leaves of a tree; see `tree`.

    Far from the mean, int8 is too coarse to tell neighbouring centroids apart. Those get a second,
    finer int8 part.

    A retired centroid no longer has a list, but is kept while any record refers to it. The
    centroids from training are always kept.
    """

    def __init__(self, arrays: Arrays, nlist: int, width: int, nbits: int) -> None:
        self.count, self._nbits = nlist, nbits
        self.arrays = {}
        for weights, *scalars in (_OWN, _FINE) if _FINE[0] in arrays else (_OWN,):
            self.arrays[weights] = shaped("centroids", arrays[weights], np.int8, nlist, width)
            self.arrays |= {n: finite(f"the centroids' {n}", arrays[n], nlist) for n in scalars}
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
        arrays = _rounded(vectors, vectors[:0])
        if spherical:
            arrays = {name: arrays[name] for name in _OWN} | {"biases": 0 * arrays["biases"]}
        return cls(arrays, len(vectors), vectors.shape[1], nbits)

    def with_arrays(self, **more: np.ndarray) -> "Centroids":
        return self._of(self.arrays | more)

    def without_tree(self) -> "Centroids":
        return self._of({name: a for name, a in self.arrays.items() if name not in tree.NAMES})

    def changed(self, new: np.ndarray, retired: np.ndarray, encoder: Encoder) -> "Centroids":
        """A copy that appends the `new` centroids, then retires those numbered in `retired`."""
        more = _rounded(new, self.at(np.setdiff1d(self.lists, retired)))
        arrays = {}
        for name in dict.fromkeys([*more, *self._defining]):  # either may have no fine parts
            empty = (more | self.arrays)[name][:0]
            old, added = self.arrays.get(name, empty), more.get(name, empty)
            arrays[name] = np.concatenate([pad_to(old, self.count), pad_to(added, len(new))])
        arrays["retired"] = pad_to(~self.is_listed, self.count + len(new)).astype(np.uint8)
        arrays["retired"][retired] = 1
        arrays["trained"] = np.array([self.trained])
        if "codes" in self.arrays and len(new):
            arrays |= tree.with_leaves(self.arrays, self.count, new, encoder)
        return self.with_arrays(**arrays)

    def keeping(self, kept: np.ndarray) -> "Centroids":
        """`kept` has a bool for each centroid."""
        arrays = {name: self.arrays[name][kept] for name in (*self._defining, "retired")}
        return self.with_arrays(**arrays | tree.keeping(self.arrays, kept))

    @property
    def trained(self) -> int:
        """The number of centroids that came from training. They are the first ones."""
        return int(self.arrays.get("trained", [self.count])[0])

    @cached_property
    def original(self) -> "Centroids":
        if "retired" not in self.arrays:
            return self
        return self._of({name: self.arrays[name][: self.trained] for name in self._defining})

    def at(self, numbers: np.ndarray | slice) -> np.ndarray:
        first, *fine = (weights[numbers] * units[numbers, None] for weights, units in self._parts)
        return sum(fine, first)

    @cached_property
    def vectors(self) -> np.ndarray:
        return self.at(slice(None))

    def router(self, offsets: np.ndarray, offsets_of: Callable[[np.ndarray], np.ndarray]) -> Router:
        """`offsets` has a value per centroid.

        `offsets_of` computes the same for the tree's groups.
        """
        arrays, centroids, offsets = self.arrays, as_matrix(*self._parts), offsets.astype("f8")
        router = NO_ROUTER._replace(centroids=centroids, offsets=offsets, lists=self.lists)
        if "codes" in arrays:
            router = tree.added_to(router, arrays, self._nbits, offsets_of)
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
        return [name for name in (*_OWN, *_FINE) if name in self.arrays]

    @property
    def _parts(self) -> list[tuple[np.ndarray, np.ndarray]]:
        pairs = (_OWN[:2], _FINE[:2])
        return [(self.arrays[w], self.arrays[u]) for w, u in pairs if w in self.arrays]

    def _of(self, arrays: Arrays) -> "Centroids":
        nlist, width = arrays["weights"].shape
        return Centroids(arrays, nlist, width, self._nbits)


def _rounded(vectors: np.ndarray, others: np.ndarray) -> Arrays:
    """The arrays that define new centroids, which will stand beside the `others`."""
    weights, units = to_int8(vectors)
    coarse = weights * units[:, None]
    arrays = {"weights": weights, "units": units, "biases": L2.offsets(coarse, None)}
    squares = faiss.knn(vectors, np.vstack([vectors, others]), 2)[0][:, 1]  # each finds itself
    if not (is_crowded := squares < _CROWDED**2 * np.vecdot(vectors, vectors)).any():
        return arrays
    weights, units = to_int8(vectors - coarse)
    units = units * is_crowded
    biases = L2.offsets(coarse.astype(np.float64) + weights * units[:, None], None)
    biases = ((biases - arrays["biases"]) * is_crowded).astype(np.float32)
    return arrays | dict(zip(_FINE, (weights * is_crowded[:, None], units, biases), strict=True))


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
