"""Links from records alone: each row, decoded, is a query for its own neighbours."""

from functools import partial

import numpy as np

from signfull_faiss._coding.centroids import every_list
from signfull_faiss._coding.codec import Codec
from signfull_faiss._coding.decoding import decode
from signfull_faiss._kernels.empty import NO_FLAGS
from signfull_faiss._kernels.layout import BLOCK, NO_LINK
from signfull_faiss._runtime.arrays import Arrays, slices
from signfull_faiss._runtime.checkpoints import NO_CHECKPOINTS, Checkpoints
from signfull_faiss._runtime.memory import aligned
from signfull_faiss._runtime.progress import progress
from signfull_faiss._runtime.ranking import best_first
from signfull_faiss._runtime.threads import in_threads
from signfull_faiss._search.fastscan.call import Call, Plan
from signfull_faiss._storage import links
from signfull_faiss._storage.fastscan import FastScan

_NEIGHBOURS_A_LINK = 2
_NPROBE = 32
_CHUNK = 128
_LEAST_LEFT = 3 / 4  # of its links; a row with fewer is linked again


def linker_for(codec: Codec, checkpoints: Checkpoints = NO_CHECKPOINTS) -> "Linker | None":
    return Linker(codec, checkpoints) if codec.links else None


class Linker:
    def __init__(self, codec: Codec, checkpoints: Checkpoints = NO_CHECKPOINTS) -> None:
        self._codec, self._checkpoints = codec, checkpoints

    def linked(
        self, store: FastScan, batch: Arrays, live: np.ndarray | None, dropped: np.ndarray
    ) -> Arrays:
        """The batch with its links, to the store's live rows and to each other."""
        new, width = store.emptied(), store.links.shape[1]
        new.append(batch)
        sources = [(new, store.stored, None)] + [(store, 0, live)] * bool(store.stored)
        near = self._neighbours(new, np.arange(new.stored), store.stored, sources)
        if len(dropped):  # an upsert's nearest row is often the one that it replaces
            near[np.isin(near, dropped)] = NO_LINK
        return batch | {"links": links.chosen(near, width, store.links)}

    def mend(self, store: FastScan) -> None:
        """For a store that no search sees yet, and whose links to removed rows are gone."""
        width = store.links.shape[1]
        left = np.count_nonzero(store.links != NO_LINK, axis=1)
        if len(rows := np.flatnonzero(left < _LEAST_LEFT * min(width, store.stored - 1))):
            store.relink(rows, self.links_for(store, rows, None))

    def links_for(self, store: FastScan, rows: np.ndarray, live: np.ndarray | None) -> np.ndarray:
        """New links for rows that are stored already."""
        near = self._neighbours(store, rows, 0, [(store, 0, live)])
        return links.chosen(near, store.links.shape[1], store.links, are_new=False)

    def _neighbours(
        self,
        home: FastScan,
        rows: np.ndarray,
        first: int,
        sources: list[tuple[FastScan, int, np.ndarray | None]],
    ) -> np.ndarray:
        """Nearest first, for rows of `home`. Each store comes with the number of its first row."""
        count = _NEIGHBOURS_A_LINK * home.links.shape[1]
        calls = [(self._call(store, live, count + 1), start) for store, start, live in sources]
        # The rows of one list scan much the same lists, which then stay in the cache.
        order = np.argsort(home.lists.owners[home.slots[rows, 0] // BLOCK], kind="stable")

        def find(near: np.ndarray, part: slice) -> None:
            own = rows[order[part]]
            x = decode(self._codec, home.from_records(own))
            found = [(*call.search(x), start) for call, start in calls]
            values = np.hstack([self._codec.metric.sign * D for D, _, _ in found])
            numbers = np.hstack([np.where(I < 0, -1, I + start) for _, I, start in found])
            numbers[numbers == first + own[:, None]] = -1
            near[part] = best_first(values, numbers, count)[1]
            bar.update(len(own))

        def fill(arrays: Arrays, some: slice) -> None:
            in_threads(partial(find, arrays["near"]), slices(some.stop, _CHUNK, some.start))

        with progress("linking", len(rows), "row") as bar:
            like = {"near": np.empty((0, count), np.int32)}
            by_list = self._checkpoints.filled("near", like, len(rows), fill, bar.update)["near"]
        near = aligned(by_list.shape, np.int32)
        return by_list.take(np.argsort(order), axis=0, out=near, mode="clip")

    def _call(self, store: FastScan, live: np.ndarray | None, k: int) -> Call:
        allowed = every_list(self._codec.router, store.lists.masks)
        allowed = allowed._replace(rows=NO_FLAGS if live is None else live)
        plan = Plan(allowed, min(_NPROBE, len(allowed.lists)), k + k // 4)
        return Call(self._codec, store.for_kernels(), plan, k)
