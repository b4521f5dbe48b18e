"""The ids of a sharded index, which must be unique across files that no one process reads."""

import hashlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from signfull_faiss._index.shards.inputs import Reader
from signfull_faiss._inputs import identifiers

_HASHES_AT_ONCE = 2**24


def checked_ids(ids: Any, count: int) -> np.ndarray:
    """The caller's ids. If any is text, all are: a text's number could be another shard's id."""
    ids = identifiers.of_rows(ids, count)
    return identifiers.of_rows(list(map(str, ids)), count) if ids.dtype == object else ids


def hashes_of(path: Path, reader: Reader) -> np.ndarray:
    """A 64-bit hash of each id in a file, in ascending order."""
    ids: Any = reader.read([path], with_ids=True).ids
    return np.sort(np.fromiter(map(_hash, ids), np.uint64, len(ids)))


def hash_ranges(count: int) -> list[tuple[int, int]]:
    """The least and greatest hash of ranges that each hold a manageable share of `count` ids."""
    ranges = -(-count // _HASHES_AT_ONCE)
    return [(2**64 * n // ranges, 2**64 * (n + 1) // ranges - 1) for n in range(ranges)]


def between(hashes: np.ndarray, least: int, greatest: int) -> np.ndarray:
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


def _hash(id: Any) -> int:
    text = str(id).encode(errors="surrogatepass")
    return int.from_bytes(hashlib.blake2b(text, digest_size=8).digest())
