"""The vectors themselves, for an index too small for codes, or that codes would not serve."""

import numpy as np

from signfull_faiss._inputs.checks import shaped
from signfull_faiss._runtime.arrays import Arrays
from signfull_faiss._runtime.growable import Growable
from signfull_faiss._storage.store import Store


class Vectors(Store):
    """A row's "codes" are the bytes of its float32 values."""

    name = "Flat"
    nlist = 1

    def __init__(self, d: int) -> None:
        self._codes = Growable(np.empty((0, 4 * d), np.uint8))
        self.nprobe = 0  # the user's, kept for when there are lists

    @property
    def values(self) -> np.ndarray:
        return self._codes.values.view(np.float32)

    @property
    def row_bytes(self) -> int:
        return self._codes.values.shape[1]

    @property
    def list_sizes(self) -> np.ndarray:
        return np.array([len(self.values)])

    def reserve(self, batch: Arrays | None, dropped: np.ndarray) -> None:
        self._codes.reserve(len(batch["codes"]) if batch else 0)

    def append(self, batch: Arrays) -> None:
        self._codes.extend(batch["codes"])

    def hide(self, rows: np.ndarray) -> None:
        """Searches leave these rows out by the table's own record of them."""

    def take(self, rows: np.ndarray) -> Arrays:
        return {"codes": self._codes.values[rows]}

    def emptied(self) -> "Vectors":
        store = Vectors(self.row_bytes // 4)
        store.nprobe = self.nprobe
        return store

    def settings(self) -> dict[str, int]:
        return {"nprobe": self.nprobe}

    def configure(self, name: str, value: int) -> None:
        setattr(self, name, value)

    def contents(self) -> Arrays:
        return {"rows/codes": self._codes.values}

    def state(self, with_lookups: bool) -> tuple[Arrays, dict[str, Growable]]:
        return {}, {"rows/codes": self._codes}

    def load(self, arrays: Arrays, count: int) -> None:
        self._codes = Growable(shaped("vectors", arrays["rows/codes"], "u1", count, self.row_bytes))
