"""The engine for coded documents. `_kernels/maxsim/stages.py` says how it searches."""

import math
import threading
from typing import Any

import numpy as np

from signfull_faiss._coding.token_codec import TokenCodec
from signfull_faiss._inputs import vector_sets
from signfull_faiss._inputs.vector_sets import VectorSets
from signfull_faiss._kernels.ivf.views import NO_FLAGS
from signfull_faiss._kernels.maxsim.stages import MaxSimRequest
from signfull_faiss._runtime.arrays import Arrays
from signfull_faiss._runtime.durable import NO_CHECKPOINTS, Checkpoints
from signfull_faiss._runtime.notices import progress
from signfull_faiss._runtime.threads import cached_property
from signfull_faiss._search.engine import Options
from signfull_faiss._search.maxsim.call import BestDocuments, Call
from signfull_faiss._search.maxsim.engine import MaxSimEngine
from signfull_faiss._search.rule import LEAST_BEAM, WIDEST_MARGIN
from signfull_faiss._search.settings import Settings, nprobe_for
from signfull_faiss._storage.table import Table
from signfull_faiss._storage.tokens import TokenStore, put

_FIRST_PROBES = 8  # for each query vector, with k = 10 and no filter
_FOR_THE_BEST = 5.0  # the margin for the very best document, which users miss the most
_HIGH_MARGIN = 2.5  # below it, both of those shrink in proportion
_FEW_TOKENS = 12_000  # to score so few by one plane is quicker than to probe
_CHUNK = 2**15  # tokens that are coded at a time


class TokenEngine(MaxSimEngine):
    def __init__(self, codec: TokenCodec, table: Table, settings: Settings, recall: float) -> None:
        super().__init__(codec.metric, table, settings)
        self.codec, self._recall, self._threads = codec, recall, threading.local()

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
        margin = self._margin(options.recall) if options.recall else self.usual_margin
        request = self.request(k, options, margin, rows, marks)
        return self.found(query, request, rows, marks)[:2]

    def request(
        self, k: int, options: Options, margin: float, rows: np.ndarray | None, marks: Any
    ) -> MaxSimRequest:
        settings, stored = self.settings, self.table.ids.stored
        count, nprobe = stored if rows is None else len(rows), 0
        candidates = max(options.candidates, k) if options.candidates else 0
        beam = min(max(k, LEAST_BEAM), candidates or stored)
        thoroughness = min(margin / _HIGH_MARGIN, 1)
        can_probe = rows is None or marks is not None
        is_asked = getattr(options.params, "nprobe", 1) != 1  # FAISS's parameters start with 1
        if is_fixed := can_probe and bool(settings.nprobe or is_asked):
            params = options.params if is_asked else None
            nprobe = nprobe_for(params, settings.nprobe, self.codec.nlist)
        elif can_probe and count * self.table.store.tokens > _FEW_TOKENS * stored:
            further = math.sqrt(max(beam, candidates) / LEAST_BEAM * len(self.table) / count)
            nprobe = max(round(_FIRST_PROBES * thoroughness * further), 1)
        return MaxSimRequest(
            beam, margin, nprobe, is_fixed, candidates, _FOR_THE_BEST * thoroughness
        )

    def found(
        self, query: np.ndarray, request: MaxSimRequest, rows: np.ndarray | None, marks: Any
    ) -> BestDocuments:
        if not hasattr(self._threads, "call"):
            self._threads.call = Call(self.codec, self.table.store)
        rows = self._every_row if rows is None else rows
        return self._threads.call.search(query, request, rows, NO_FLAGS if marks is None else marks)

    def _margin(self, recall: float) -> float:
        rule = self.settings.rule
        return rule.margin(self.settings.allowed_misses(recall)) if rule else WIDEST_MARGIN

    @cached_property
    def usual_margin(self) -> float:
        return self._margin(self._recall)

    @cached_property
    def _every_row(self) -> np.ndarray:
        return np.arange(self.table.ids.stored, dtype=np.int32)
