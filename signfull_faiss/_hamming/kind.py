"""The paper's index, as a kind of `State`."""

from dataclasses import dataclass, replace
from typing import Any, Self

import faiss
import numpy as np

from signfull_faiss._coding import training
from signfull_faiss._coding.codec import new_codec
from signfull_faiss._coding.encoders import Encoder
from signfull_faiss._core.coded import CodedState
from signfull_faiss._core.engine import Engine
from signfull_faiss._hamming.store import Binary, new_store, store_around
from signfull_faiss._inputs import checks
from signfull_faiss._runtime.arrays import Arrays
from signfull_faiss._runtime.growable import Edits
from signfull_faiss._runtime.threads import cached_property
from signfull_faiss._storage.table import Table


@dataclass(frozen=True, eq=False, kw_only=True)
class HammingState(CodedState):
    table: Table[Binary]

    @classmethod
    def create(cls, encoder: Encoder, store: str | faiss.IndexBinary, **options: Any) -> Self:
        if not isinstance(store, str | faiss.IndexBinary):
            raise TypeError(f"expected a name or a faiss.IndexBinary for store, got {store!r}")
        codec = new_codec(encoder, is_fastscan=False, **options)
        if isinstance(store, str):
            return cls.around(codec, Table(new_store(store, encoder.nbits, codec.dtypes)))
        return cls.around(codec, Table(store_around(store, encoder.nbits, codec.dtypes)))

    @classmethod
    def load(cls, facts: dict[str, Any], arrays: Arrays) -> Self:
        if "store/faiss" in arrays:
            index = faiss.deserialize_index_binary(np.asarray(arrays["store/faiss"]))
            facts = facts | {"store": index}
        return super().load(facts, arrays)

    @cached_property
    def engine(self) -> Engine:
        from signfull_faiss._hamming.engine import HammingEngine  # it imports JAX, which is slow

        return HammingEngine(self.codec, self.table, self.settings)

    def train(self, edits: Edits, x: checks.Rows) -> Self:
        """Learn the mean and the encoder, and then any lists of the binary index."""
        if self.is_trained:
            return self
        store = self.table.store
        sample = training.sample(x, self.codec, store.nlist, self.allocator)
        # Training overwrites its rows, and the store may still need them.
        codec = training.train_codec(self.codec, sample if store.is_trained else sample.copy())
        state = replace(self, codec=codec)
        if not store.is_trained and (batch := state.engine.encode(sample)):
            return replace(state, table=Table(store.train(batch["codes"], edits)))
        return state

    def identity(self, with_first_centroids: bool = False) -> dict[str, object]:
        store = self.table.store
        return super().identity() | ({"lists": store.model()["faiss"]} if store.nlist else {})
