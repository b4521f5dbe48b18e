"""The files that shards are built from: how they are read, and what a first reading finds.

Ids must be unique across files that no one process reads, so they are compared by their hashes.
"""

import hashlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from signfull_faiss._inputs import identifiers
from signfull_faiss._inputs.lazy_rows import NoVectors
from signfull_faiss._readers import dataset
from signfull_faiss._readers.dataset import Dataset
from signfull_faiss._runtime.memory import Allocator

_HASHES_AT_ONCE = 2**24


class Reader(NamedTuple):
    folder: Path  # for temporary copies of the files that cannot be mapped
    metric: str | int | None = None
    column: str | None = None
    id_column: str | None = None
    uses_ids: bool = False  # those of the files
    ids_as_text: bool = False

    def read(self, paths: Sequence[Path], with_ids: bool, d: int = 1) -> Dataset:
        """`d` is the least width, for files that state none."""
        return dataset.read(
            paths,
            self.metric,
            self.column,
            self.id_column,
            d=d,
            with_ids=with_ids,
            ids_as_text=self.ids_as_text,
            allocator=Allocator(self.folder),
        )


class Survey(NamedTuple):
    path: Path
    rows: int
    d: int
    metric: str
    has_ids: bool
    has_text_ids: bool
    counts_its_rows: bool  # its id column does, as pandas' own does in each file anew
    digest: str  # of its bytes: a size and a time may stay the same through a change
    status: tuple[int, ...]  # while this stays the same, the digest need not be computed again

    def require_unchanged(self) -> None:
        if _status(self.path) != self.status and _digest(self.path) != self.digest:
            raise ValueError(f"{self.path} changed during the build; run the build again")


def survey(path: Path, reader: Reader) -> Survey | None:
    """Read a file, and check its every value. None if it has no rows."""
    status, digest = _status(path), _digest(path)
    try:
        found = reader.read([path], with_ids=True)
        has_ids = found.ids is not None
    except NoVectors:
        return None
    except ValueError:
        if reader.id_column is not None:
            raise
        # Bad ids do no harm if the caller gives others. Any other fault is raised again here.
        found, has_ids = reader.read([path], with_ids=False), True
    (rows, d), has_text_ids = found.rows.shape, found.ids is not None and found.ids.dtype == object
    counts = found.ids is not None and not has_text_ids and dataset.counts_its_rows(found.ids)
    return Survey(path, rows, d, found.metric, has_ids, has_text_ids, counts, digest, status)


def require_one_width(surveys: list[Survey]) -> None:
    if not surveys:
        raise ValueError("expected at least one vector in the files")
    if odd := [one for one in surveys if one.d != surveys[0].d]:
        raise ValueError(
            f"cannot read {odd[0].path}: its vectors have width {odd[0].d}, and the first "
            f"file's {surveys[0].d}"
        )


def checked_ids(ids: ArrayLike, count: int) -> np.ndarray:
    """The caller's ids. If any is text, all are: a text's number could be another shard's id."""
    given = identifiers.of_rows(ids, count)
    return identifiers.of_rows(list(map(str, given)), count) if given.dtype == object else given


def hashes_of(path: Path, reader: Reader) -> np.ndarray:
    """A 64-bit hash of each id in a file, in ascending order."""
    ids = reader.read([path], with_ids=True).ids
    assert ids is not None
    return np.sort(np.fromiter(map(_hash, ids), np.uint64, len(ids)))


def hash_ranges(count: int) -> list[tuple[int, int]]:
    """The least and greatest hash of ranges that each hold a manageable share of `count` ids."""
    ranges = -(-count // _HASHES_AT_ONCE)
    return [(2**64 * n // ranges, 2**64 * (n + 1) // ranges - 1) for n in range(ranges)]


def hashes_between(hashes: np.ndarray, least: int, greatest: int) -> np.ndarray:
    start = hashes.searchsorted(np.uint64(least))
    return hashes[start : hashes.searchsorted(np.uint64(greatest), "right")]


def suspects(paths: list[Path], hashes: list[np.ndarray]) -> Iterator[list[Path]]:
    """For each hash that repeats, the files that have it."""
    ordered = np.sort(np.concatenate(hashes))
    for repeat in np.unique(ordered[1:][ordered[1:] == ordered[:-1]]):
        yield [path for path, own in zip(paths, hashes, strict=True) if repeat in own]


def require_unique(paths: list[Path], reader: Reader) -> None:
    """Reading the files together names a repeated id, or shows that only its hash repeats."""
    reader.read(paths[:2], with_ids=True)
    if len(paths) > 2:  # which may be every file, and too much to read without need
        reader.read(paths, with_ids=True)


def _digest(path: Path) -> str:
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _status(path: Path) -> tuple[int, ...]:
    """No program can set a file's ctime back."""
    status = path.stat()
    return status.st_size, status.st_mtime_ns, status.st_ctime_ns


def _hash(id: object) -> int:
    text = str(id).encode(errors="surrogatepass")
    return int.from_bytes(hashlib.blake2b(text, digest_size=8).digest())
