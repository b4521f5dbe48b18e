"""A FastScan index, as a kind of `State`. `_tuning/` builds the self-tuning index on it."""

import re
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from signfull_faiss._coding import training
from signfull_faiss._coding.centroids import Centroids
from signfull_faiss._coding.codec import Codec, new_codec
from signfull_faiss._coding.encoders import Encoder
from signfull_faiss._coding.encoding import encode
from signfull_faiss._core.coded import CodedState
from signfull_faiss._core.state import State, Write
from signfull_faiss._inputs import checks
from signfull_faiss._inputs.checks import finite, shaped
from signfull_faiss._ivf import graph
from signfull_faiss._ivf.engine import FastScanEngine
from signfull_faiss._ivf.store import FastScanStore
from signfull_faiss._runtime.arrays import Arrays, add_prefix, slices
from signfull_faiss._runtime.durable import Checkpoints
from signfull_faiss._runtime.growable import DirectEdits, Edits
from signfull_faiss._runtime.memory import empty_aligned
from signfull_faiss._runtime.threads import cached_property
from signfull_faiss._storage.table import NO_ROWS, Table

_NAME = re.compile(r"(?:IVF(\d+),)?FastScan")


def is_fastscan(store: object) -> bool:
    """Whether the option `store` names this kind of index."""
    return isinstance(store, str) and bool(_NAME.fullmatch(store))


@dataclass(frozen=True, eq=False, kw_only=True)
class IvfState(CodedState):
    table: Table[FastScanStore]

    @classmethod
    def create(cls, encoder: Encoder, store: str, **options: Any) -> Self:
        name = _NAME.fullmatch(store)
        if not name:
            raise ValueError(f"expected a FastScan store, got {store!r}")
        nlist = checks.number_in(store, name[1], 1, checks.MAX_NLIST) if name[1] else 0
        return cls.empty(new_codec(encoder, is_fastscan=True, nlist=nlist, **options))

    @classmethod
    def empty(cls, codec: Codec) -> Self:
        return cls.around(codec, Table(FastScanStore.for_codec(codec)))

    def load_rows(self, arrays: Arrays, count: int, version: int) -> Self:
        if version == 1:
            codec, store = _from_version_1(self.codec, self.table.store, arrays, count)
            return replace(self, codec=codec, table=Table(store))
        if version == 2 and self.codec.refine:
            store = _from_version_2(self.codec, self.table.store, arrays, count)
            return replace(self, table=Table(store))
        return super().load_rows(arrays, count, version)

    def shown_options(self) -> dict[str, Any]:
        """The store is shown with its count of lists. Its own name counts retired ones too."""
        store = {"store": f"IVF{self.nlist},FastScan"} if self.nlist else {}
        return super().shown_options() | store

    @property
    def nlist(self) -> int:
        centroids = self.codec.centroids
        return len(centroids.lists) if centroids else self.codec.nlist

    @cached_property
    def engine(self) -> FastScanEngine:
        recall = self.target.recall if self.target else 0
        return FastScanEngine(self.codec, self.table, self.settings, recall)

    def train(self, edits: Edits, x: checks.Rows) -> Self:
        """Learn the mean, the centroids and the encoder."""
        if self.is_trained:
            return self
        sample = training.sample(x, self.codec, self.codec.nlist, self.allocator)
        return replace(self, codec=training.train_codec(self.codec, sample))

    def add(self, edits: Edits, write: Write) -> State:
        batch = encode(self.codec, write.vectors, Checkpoints(edits.allocator))
        return self.apply_batch(edits, batch, write.ids, write.dropped)

    def apply_batch(
        self,
        edits: Edits,
        batch: Arrays | None,
        ids: np.ndarray | None = None,
        dropped: np.ndarray = NO_ROWS,
    ) -> Self:
        codec, table = self.codec, self.table
        if batch and codec.links:
            batch = graph.add_edges_to_batch(codec, table, batch, dropped, edits.allocator)
        return super().apply_batch(edits, batch, ids, dropped)

    def compact(self) -> Self:
        """Rows that lose many edges get new ones."""
        state = super().compact()
        if not (self.table.ids.removed and self.codec.links):
            return state
        rows = graph.rows_with_few_edges(state.table.store)
        table = graph.renew_edges(self.codec, state.table, rows, DirectEdits(self.allocator))
        return replace(state.with_maintenance(rows_without_edges=0), table=table)


def _from_version_2(
    codec: Codec, store: FastScanStore, arrays: Arrays, count: int
) -> FastScanStore:
    """Format 2 had no records: `rows/refinement` held each row's levels and then its factors."""
    assert codec.format
    # The signs were only in the lists.
    lists = FastScanStore(codec.encoder.nbits, codec.dtypes, codec.nlist, store.copies, None, 0)
    lists = lists.load(arrays, count)
    lists.verify(None)
    records = empty_aligned((count, codec.format.size), np.uint8)
    width = codec.format.unpack(records)["levels"].shape[1]
    rest = shaped("levels", arrays["rows/refinement"], np.uint8, count, width + 12)
    for part in slices(count, 2**16):
        batch = lists.take(np.arange(part.start, part.stop))
        finer = {"levels": rest[part, :width], "factors": rest[part, width:].view(np.float32)}
        records[part] = codec.format.pack(batch | finer)
    spilled = {}
    if codec.spill:  # its first slot is that of its record, which only the file's slots tell
        spilled = add_prefix("spill", lists.lists.take(lists.slots[:, 1]))
    return store.append_rows(codec.format.unpack(records) | spilled) if count else store


def _from_version_1(
    codec: Codec, store: FastScanStore, arrays: Arrays, count: int
) -> tuple[Codec, FastScanStore]:
    """Format 1 saved rows in order, as a binary store does, and centroids in `store/centroids`."""
    encoder, nlist, dtypes = codec.encoder, codec.nlist, dict(codec.dtypes)
    if nlist:
        dtypes["list"] = np.min_scalar_type(nlist - 1).type
    batch = {name: shaped(name, arrays[f"column/{name}"], dtypes[name], count) for name in dtypes}
    batch["codes"] = shaped("codes", arrays["rows/codes"], np.uint8, count, encoder.nbits // 8)
    store = store.append_rows(batch) if count else store
    if not nlist or not len(arrays["store/centroids"]):
        return codec, store
    # Lists were ranked by y . centroid, which is the centred query times centroid @ projection.
    vectors = finite("centroids", arrays["store/centroids"], nlist, encoder.nbits)
    vectors = vectors if encoder.projections is None else vectors @ encoder.projections[0]
    centroids = Centroids.from_vectors(vectors, encoder.nbits, spherical=True)
    return replace(codec, centroids=centroids), store
