"""The types in the public methods' signatures. `_inputs/` checks the values."""

import os
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from typing import Any, Protocol, TypeAlias

import faiss
import numpy as np
from numpy.typing import ArrayLike

from signfull_faiss._core.engine import Results


class SparseMatrix(Protocol):
    def tocsr(self) -> object: ...


class ReadableFile(Protocol):
    def read(self, size: int, /) -> bytes | None: ...


class WritableFile(Protocol):
    def write(self, data: Any, /) -> object: ...


VectorsLike = ArrayLike | Sequence[ArrayLike] | SparseMatrix
DocumentsLike = ArrayLike | Iterable[VectorsLike]
IdsLike = ArrayLike | Iterable[object]  # numbers, text or UUIDs
FilePath = str | bytes | os.PathLike[str]
Params: TypeAlias = faiss.SearchParameters | None
RangeResults = tuple[np.ndarray, np.ndarray, np.ndarray]  # lims, D and I


class BaseSubset(ABC):
    """What `subset` returns, on any kind of index."""

    index: Any  # one of ours, of any class

    @property
    @abstractmethod
    def ids(self) -> np.ndarray:
        """The subset's ids that the index holds now, in ascending order."""

    @abstractmethod
    def search(self, x: VectorsLike, k: int, *, recall: float | None = None) -> Results: ...

    def __reduce__(self) -> tuple[object, ...]:
        """It leaves out the ids that the index lacks, since they may have been removed."""
        return self.index.subset, (self.ids,)


IdFilter: TypeAlias = IdsLike | faiss.IDSelector | BaseSubset  # ids may also be a mask
