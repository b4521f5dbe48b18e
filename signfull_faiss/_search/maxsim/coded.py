"""A search of coded documents. Each stage scores fewer of them than the last, and more precisely.

1. Each query vector probes its nearest centroids. A document scores by those that it has.
2. The best have their offsets added.
3. The best of those are scored with each of their vectors replaced by its centroid and offset,
4. the best of those with the first plane of signs,
5. and the best of those, which `candidates` counts, with every plane, if there are more.
"""

import math
import threading
from typing import Any, NamedTuple

import numpy as np

from signfull_faiss._coding.token_codec import TokenCodec
from signfull_faiss._inputs import vector_sets
from signfull_faiss._inputs.vector_sets import VectorSets
from signfull_faiss._kernels.empty import NO_FLAGS
from signfull_faiss._kernels.maxsim.selection import keep_best
from signfull_faiss._runtime.arrays import Arrays
from signfull_faiss._runtime.checkpoints import NO_CHECKPOINTS, Checkpoints
from signfull_faiss._runtime.progress import progress
from signfull_faiss._search.engine import Options
from signfull_faiss._search.maxsim.call import Call
from signfull_faiss._search.maxsim.engine import MaxSimEngine
from signfull_faiss._search.settings import Effort, Settings
from signfull_faiss._storage.table import Table
from signfull_faiss._storage.tokens import TokenStore, put

_BY_OFFSETS, _BY_CENTROIDS, _BY_ONE_PLANE = (
    160,
    24,
    4,
)  # documents in stages 2 to 4, for a candidate
_FEW = 2  # times stage 3's documents; to score so few by their centroids is quicker than to probe
_CHUNK = 2**15  # tokens that are coded at a time


class Found(NamedTuple):
    scores: np.ndarray
    rows: np.ndarray
    stages: list[tuple[np.ndarray, int]]  # the rows that each scored, and with how many bytes
    probed: int  # documents that were in the probed lists


class TokenEngine(MaxSimEngine):
    def __init__(self, codec: TokenCodec, table: Table, settings: Settings) -> None:
        super().__init__(codec.metric, table, settings)
        self.codec, self._threads = codec, threading.local()

    def encode(
        self,
        x: VectorSets,
        checkpoints: Checkpoints = NO_CHECKPOINTS,
        earlier: TokenStore | None = None,
    ) -> Arrays:
        """`earlier` has the same documents with fewer planes, which are kept."""
        batch = self.table.store.empty_batch(x.lengths, checkpoints.allocator)
        with progress("encoding", x.vectors.shape[0], "row") as bar:
            for part in vector_sets.parts(x.starts, _CHUNK):
                some = x.take(rows := np.arange(part.start, part.stop))
                kept = earlier.take(rows) if earlier else None
                put(batch, x.starts, part, self.codec.encode(some, kept))
                bar.update(some.vectors.shape[0])
        return batch

    def decode(self, batch: Arrays) -> np.ndarray:
        return self.codec.decode(batch)

    def best(
        self, query: np.ndarray, k: int, options: Options, rows: np.ndarray | None, marks: Any
    ) -> tuple[np.ndarray, np.ndarray]:
        nprobe, count = self.effort(k, options)
        if rows is not None and not self.settings.nprobe:
            nprobe = math.ceil(nprobe * math.sqrt(len(self.table) / max(len(rows), 1)) - 0.1)
        return self.found(query, Effort(nprobe, count), rows, marks)[:2]

    def effort(self, k: int, options: Options) -> Effort:
        """For a search with no filter. Further neighbours lie in more lists."""
        settings, usual = self.settings, options.effort or self.settings.usual
        assert usual
        more, extra = max(k / settings.usual_k, 1), k - settings.usual_k
        nprobe = math.ceil(max(usual.nprobe * more**0.6, 6 * extra / max(len(self.table), 1)))
        count = options.candidates or round(usual.candidates * more)
        return Effort(settings.nprobe or nprobe, max(count, k))

    def found(
        self, query: np.ndarray, effort: Effort, rows: np.ndarray | None, marks: Any
    ) -> Found:
        call, width, wanted = self.call(), self.table.store.sign_bytes, effort.candidates
        call.start(query)
        total, probed = self.table.ids.stored if rows is None else len(rows), 0
        can_probe = (rows is None or marks is not None) and effort.nprobe < self.codec.nlist
        if can_probe and total > _FEW * _BY_CENTROIDS * wanted:
            rough, near = call.probe(effort.nprobe, NO_FLAGS if marks is None else marks)
            if (probed := len(near)) >= wanted:
                rough, near = _best(rough, near, _BY_OFFSETS * wanted)
                call.add_offsets(near, rough)
                rows, marks = _best(rough, near, _BY_CENTROIDS * wanted)[1].copy(), None
        rows, stages = np.arange(total, dtype=np.int32) if rows is None else rows, []
        rows = rows if marks is None else rows[marks[rows]]
        for size, kept in ((0, _BY_ONE_PLANE * wanted), (self.codec.plane_bytes, wanted)):
            if len(rows) > kept and size < width:
                stages.append((rows, size))
                rows = _best(call.score(rows, size), rows.copy(), kept)[1]
        return Found(call.score(rows, width), rows, [*stages, (rows, width)], probed)

    def call(self) -> Call:
        """This thread's."""
        if not hasattr(self._threads, "call"):
            self._threads.call = Call(self.codec, self.table.store)
        return self._threads.call


def _best(scores: np.ndarray, rows: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """It overwrites both arrays."""
    if len(rows) > count:
        keep_best.unchecked(scores, rows, count)
    return scores[:count], rows[:count]
