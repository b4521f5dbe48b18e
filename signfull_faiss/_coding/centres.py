"""The centres of a FastScan store's lists, and the way to the nearest of them."""

from collections.abc import Callable
from functools import partial

import numpy as np

from signfull_faiss._coding.int8 import as_matrix, to_int8
from signfull_faiss._inputs.checks import finite, shaped
from signfull_faiss._inputs.metrics import FLT_MAX, L2
from signfull_faiss._kernels.compiling import checked
from signfull_faiss._kernels.layout import Arguments, Filter, Model, Request, Router
from signfull_faiss._kernels.search import calls
from signfull_faiss._kernels.search.heap import LOWEST
from signfull_faiss._runtime.arrays import Arrays
from signfull_faiss._runtime.lazy import cached_property
from signfull_faiss._storage.blocks import BlockLists


class Centres:
    """Given less the mean, and rounded to int8. A row v joins the c with the most v . c + bias.

    Many centres also have signs, and the most are sorted into groups; see `_kernels/routing.py`.
    """

    def __init__(self, arrays: Arrays, nlist: int, width: int, nbits: int) -> None:
        self._nbits = nbits
        self.arrays = {
            "weights": shaped("centres", arrays["weights"], np.int8, nlist, width),
            "units": finite("the centres' units", arrays["units"], nlist),
            "biases": finite("the centres' biases", arrays["biases"], nlist),
        }
        if "slack" in arrays:
            self.arrays["slack"] = finite("slack", arrays["slack"], 1)
            if arrays["slack"] <= 0:
                raise ValueError("the slack of its lists is not positive")
        if "codes" in arrays:
            groups = len(arrays["groups"])
            self.arrays |= {
                "codes": shaped("the centres' codes", arrays["codes"], np.uint8, nlist, nbits // 8),
                "radius": finite("the centres' lengths", arrays["radius"], nlist),
                "list": shaped("the centres' groups", arrays["list"], np.int32, nlist),
                "groups": finite("groups", arrays["groups"], groups, width),
                "reach": finite("reach", arrays["reach"], 2),
            }
            if "gain" in arrays:
                self.arrays["gain"] = shaped("the centres' gains", arrays["gain"], np.uint8, nlist)
            members = arrays["list"]
            if not (
                1 <= arrays["reach"].min() <= arrays["reach"].max() <= nlist
                and 0 <= members.min() <= members.max() < groups
            ):
                raise ValueError("the groups of its centres do not fit its settings")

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
        router = calls.NO_ROUTER._replace(centres=centres, offsets=offsets)
        if "codes" in arrays:
            groups = arrays["groups"]
            batch = arrays | {"lean": offsets / np.maximum(arrays["radius"], 1e-30)}
            dtypes = {name: array.dtype.type for name, array in batch.items()}
            codes = BlockLists(self._nbits, dtypes, len(groups), numbered=True)
            codes.append([batch], 0)
            router = router._replace(
                codes=codes.for_kernels(),
                reach=float(arrays["reach"][0]),
                group_reach=float(arrays["reach"][1]),
                groups=as_matrix(to_int8(groups)),
                group_offsets=offsets_of(groups),
            )
        return checked(router)

    @cached_property
    def by_biases(self) -> Router:
        router = self.router(self.arrays["biases"], partial(L2.offsets, mean=None))
        return router._replace(slack=float(self.arrays.get("slack", [np.inf])[0]))

    def nearest(self, model: Model, v: np.ndarray, count: int) -> np.ndarray:
        """The `count` best lists (n, count) for rows less the mean, best first."""
        scoring = L2.scoring._replace(largest=FLT_MAX)
        model = model._replace(mean=np.zeros_like(model.mean), scoring=scoring)
        return nearest_lists(model, self.by_biases, v, count).clip(0)


def every_list(router: Router, masks: np.ndarray) -> Filter:
    return Filter(masks, np.arange(len(router.offsets), dtype="i4"), router.codes.masks, calls.ALL)


def nearest_lists(model: Model, router: Router, x: np.ndarray, count: int) -> np.ndarray:
    count = min(count, len(router.offsets))
    scores, lists = np.empty((len(x), count), np.float32), np.zeros((len(x), count), np.int64)
    arguments = Arguments(
        model,
        router,
        calls.NO_BLOCKS,
        calls.NO_ROWS,
        every_list(router, calls.NO_BLOCKS.masks),
        calls.NOTHING_GIVEN,
        Request(count, 0, LOWEST, 0, lists_only=True),
        calls.work_in(calls.room_for(model, router, 0)),
    )
    calls.Search(arguments).run(np.ascontiguousarray(x, np.float32), scores, lists)
    return lists
