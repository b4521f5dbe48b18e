"""The centres of a FastScan store's lists, and the way to the nearest of them."""

from collections.abc import Callable
from functools import partial

import numpy as np

from signfull_faiss._coding import tree
from signfull_faiss._coding.int8 import as_matrix, to_int8
from signfull_faiss._inputs.checks import finite, shaped
from signfull_faiss._inputs.metrics import FLT_MAX, L2
from signfull_faiss._kernels import references
from signfull_faiss._kernels.compiling import checked
from signfull_faiss._kernels.empty import ALL, NO_BLOCKS, NO_FLAGS, NO_ROUTER
from signfull_faiss._kernels.layout import Filter, Model, Router
from signfull_faiss._kernels.search import fused
from signfull_faiss._kernels.search.workspace import Sizes, workspace_for
from signfull_faiss._runtime.arrays import Arrays
from signfull_faiss._runtime.lazy import cached_property


class Centres:
    """Given less the mean, and rounded to int8. A row v joins the c with the most v . c + bias.

    Many centres are also the leaves of a tree; see `tree`.
    """

    def __init__(self, arrays: Arrays, nlist: int, width: int, nbits: int) -> None:
        self._nbits = nbits
        self.arrays = {
            "weights": shaped("centres", arrays["weights"], np.int8, nlist, width),
            "units": finite("the centres' units", arrays["units"], nlist),
            "biases": finite("the centres' biases", arrays["biases"], nlist),
        }
        if "stop_ratio" in arrays:
            self.arrays["stop_ratio"] = finite("stop_ratio", arrays["stop_ratio"], 1)
            if arrays["stop_ratio"] <= 0:
                raise ValueError("the stop_ratio of its lists is not positive")
        if "codes" in arrays:
            self.arrays |= tree.checked_arrays(arrays, nlist, width, nbits)

    @classmethod
    def of(cls, vectors: np.ndarray, nbits: int, spherical: bool = False) -> "Centres":
        """Spherical centres take rows by their products alone, and the others by distance."""
        weights, units = to_int8(vectors)
        biases = L2.offsets(weights * units[:, None], None) * (not spherical)
        nlist, width = vectors.shape
        return cls({"weights": weights, "units": units, "biases": biases}, nlist, width, nbits)

    def with_arrays(self, **more: np.ndarray) -> "Centres":
        nlist, width = self.arrays["weights"].shape
        return Centres(self.arrays | more, nlist, width, self._nbits)

    @cached_property
    def vectors(self) -> np.ndarray:
        return self.arrays["weights"] * self.arrays["units"][:, None]

    def router(self, offsets: np.ndarray, offsets_of: Callable[[np.ndarray], np.ndarray]) -> Router:
        """`offsets` are the centres', and `offsets_of` gives their groups'."""
        arrays = self.arrays
        centres = as_matrix((arrays["weights"], arrays["units"]))
        router = NO_ROUTER._replace(centres=centres, offsets=offsets)
        if "codes" in arrays:
            router = tree.added_to(router, arrays, self._nbits, offsets_of)
        return checked(router)

    @cached_property
    def by_biases(self) -> Router:
        router = self.router(self.arrays["biases"], partial(L2.offsets, mean=None))
        return router._replace(stop_ratio=float(self.arrays.get("stop_ratio", [np.inf])[0]))

    def nearest(self, model: Model, v: np.ndarray, count: int) -> np.ndarray:
        """The `count` best lists (n, count) for rows less the mean, best first."""
        scoring = L2.scoring._replace(largest=FLT_MAX)
        model = model._replace(mean=np.zeros_like(model.mean), scoring=scoring)
        return nearest_lists(model, self.by_biases, v, count).clip(0)


def every_list(router: Router, masks: np.ndarray) -> Filter:
    lists = np.arange(len(router.offsets), dtype=np.int32)
    return Filter(masks, lists, router.codes.masks, ALL, NO_FLAGS)


def nearest_lists(model: Model, router: Router, x: np.ndarray, count: int) -> np.ndarray:
    nlist = len(router.offsets)
    lists = np.empty((len(x), min(count, nlist)), np.int64)
    sizes = Sizes(len(model.mean), model.nbits, False, nlist, len(router.codes.heads), 0)
    workspace = workspace_for(sizes)
    arguments = fused.Routing(model, router, every_list(router, NO_BLOCKS.masks), workspace.room)
    memory = references.written(fused.write_routing.unchecked, arguments)
    fused.nearest_lists(memory, np.ascontiguousarray(x, np.float32), lists)
    return lists
