"""Documents or queries of many vectors each, as callers give them."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain, pairwise

import numpy as np

from signfull_faiss._inputs import checks
from signfull_faiss._inputs.conversion import as_array
from signfull_faiss._inputs.lazy_rows import JoinedRows, RowRange, Spool
from signfull_faiss._inputs.metrics import Metric
from signfull_faiss._runtime.arrays import spans, starts_of
from signfull_faiss._runtime.memory import LARGE, Allocator


@dataclass(frozen=True, eq=False)
class VectorSets:
    """Set i is `vectors[starts[i] : starts[i + 1]]`. None is empty, and the values are checked."""

    vectors: checks.Rows
    starts: np.ndarray

    @classmethod
    def from_list(cls, sets: Sequence[np.ndarray], d: int) -> "VectorSets":
        vectors = np.concatenate(sets) if len(sets) else np.empty((0, d), np.float32)
        return cls(vectors, starts_of([len(one) for one in sets]))

    @property
    def shape(self) -> tuple[int, int]:
        """The count of sets, and d. As rows of an index, they are counted like single vectors."""
        return len(self), self.vectors.shape[1]

    @property
    def lengths(self) -> np.ndarray:
        return np.diff(self.starts)

    def __len__(self) -> int:
        return len(self.starts) - 1

    def __getitem__(self, number: int) -> np.ndarray:
        return self.vectors[self.starts[number] : self.starts[number + 1]]

    def __iter__(self) -> Iterator[np.ndarray]:
        return map(self.__getitem__, range(len(self)))

    def take(self, numbers: np.ndarray) -> "VectorSets":
        lengths = self.starts[numbers + 1] - self.starts[numbers]
        return VectorSets(self.vectors[spans(self.starts[numbers], lengths)], starts_of(lengths))

    def followed_by(self, other: "VectorSets") -> "VectorSets":
        starts = starts_of(np.concatenate([self.lengths, other.lengths]))
        return VectorSets(JoinedRows([self.vectors, other.vectors]), starts)


def parts(starts: np.ndarray, vectors: int) -> list[slice]:
    """Ranges of whole sets, each of which has about so many vectors, or one set."""
    firsts = starts.searchsorted(np.arange(0, starts[-1], max(vectors, 1)))
    return [slice(*pair) for pair in pairwise(np.union1d(firsts, len(starts) - 1).tolist())]


def group_by_id(x: checks.Rows, ids: np.ndarray) -> tuple[VectorSets, np.ndarray]:
    """The rows of each id as a set, in the order of their first rows; and the sets' ids."""
    if ids.dtype == object:
        known: dict[str | int, int] = {}
        first_rows = np.array([known.setdefault(id, row) for row, id in enumerate(ids)], np.int64)
    else:
        _, firsts, places = np.unique(ids, return_index=True, return_inverse=True)
        first_rows = firsts[places]
    firsts, lengths = np.unique(first_rows, return_counts=True)
    x = x if (first_rows[1:] >= first_rows[:-1]).all() else x[np.argsort(first_rows, kind="stable")]
    return VectorSets(x, starts_of(lengths)), ids[firsts]


def is_matrix(x: object) -> bool:
    return getattr(x, "ndim", 0) == 2


def checked_sets(sets: object, d: int, metric: Metric, name: str) -> Iterator[np.ndarray]:
    """Each set as float32 (vectors, d). `name` is "document" or "query"."""
    if isinstance(sets, str | bytes | Mapping) or not hasattr(sets, "__iter__"):
        raise TypeError(
            f"expected a list of arrays (vectors, {d}), one for each {name}, "
            f"got {type(sets).__name__}"
        )
    if hasattr(sets, "detach") or hasattr(sets, "sharding"):  # PyTorch or JAX
        sets = as_array(sets)  # one copy from the device, and not one for each set
    for number, given in enumerate(sets):
        try:
            yield _checked_set(given, d, metric, name)
        except (TypeError, ValueError) as error:
            raise type(error)(f"{name} {number}: {error}") from None


def documents(sets: object, d: int, metric: Metric, allocator: Allocator) -> VectorSets:
    """Read and check all the documents before any is added. Many go to a temporary file."""
    held, lengths, size = list[np.ndarray](), list[int](), 0
    checked = checked_sets(sets, d, metric, "document")
    checked = checked if metric.name == "l2" else map(_without_padding, checked)
    for vectors in checked:
        held.append(vectors.copy())  # a generator may fill the same array again
        size += vectors.nbytes
        if size > LARGE:
            break
    else:
        return VectorSets.from_list(held, d)
    spool = Spool(allocator)
    for vectors in chain(held, checked):
        spool.append(vectors, "a document")
        lengths.append(len(vectors))
    mapped = spool.array()
    return VectorSets(RowRange(mapped, 0, len(mapped)), starts_of(lengths))


def _without_padding(vectors: np.ndarray) -> np.ndarray:
    """A row of zeros would beat any negative product. A document of nothing else keeps one."""
    is_real = vectors.any(axis=1)
    if not is_real.any():
        return vectors[:1]
    return vectors if is_real.all() else vectors[is_real]


def _checked_set(given: object, d: int, metric: Metric, name: str) -> np.ndarray:
    vectors = given if type(given) is np.ndarray and given.dtype.kind == "f" else as_array(given)
    if vectors.ndim and not len(vectors):
        raise ValueError(f"expected at least one vector, got an empty {name}")
    if vectors.ndim != 2:
        raise ValueError(
            f"expected an array (vectors, {d}), got shape {vectors.shape}. Put a single {name} in "
            f"a list; for one vector in each {name}, pass x[:, None]"
        )
    return checks.floats(checks.rows(vectors, d), metric, range(len(vectors)))
