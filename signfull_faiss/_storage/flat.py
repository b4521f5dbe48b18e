"""The vectors themselves, for an index too small for codes, or that codes would not serve."""

from typing import Any

import numpy as np

from signfull_faiss._inputs.checks import shaped
from signfull_faiss._runtime.arrays import Arrays
from signfull_faiss._runtime.growable import DIRECT, Edits, Growable
from signfull_faiss._storage.store import Lineage, Saved, Store, changed, extended


class FlatStore(Store):
    """As in FAISS's `IndexFlat`, a row's "codes" are the bytes of its float32 values."""

    name = "Flat"
    nlist = 1

    def __init__(self, d: int) -> None:
        self.d, self.lineage = d, Lineage()
        self._codes = Growable(np.empty((0, 4 * d), np.uint8))

    @property
    def values(self) -> np.ndarray:
        return self._codes.values.view(np.float32)

    @property
    def row_bytes(self) -> int:
        return 4 * self.d

    def appended(self, batch: Arrays, edits: Edits = DIRECT) -> "FlatStore":
        return changed(self, _codes=extended(self._codes, batch["codes"], edits))

    def take(self, rows: np.ndarray, allocator: Any = None) -> Arrays:
        return {"codes": self._codes.values[rows]}

    def emptied(self) -> "FlatStore":
        return FlatStore(self.d)

    def default_settings(self) -> dict[str, int]:
        return {"nprobe": 0}  # a user may set it now, for when the index has lists

    def arrays(self, with_lookups: bool) -> Saved:
        return {"rows/codes": self._codes}

    def loaded(self, arrays: Arrays, count: int) -> "FlatStore":
        codes = shaped("vectors", arrays["rows/codes"], np.uint8, count, self.row_bytes)
        return changed(self, _codes=Growable(codes))
