"""Commits, which follow a file's first snapshot. Each holds new settings, and the changed rows.

    8 bytes              "SFCOMMIT"
    2 x uint64, uint32   the header's length, the data's length, and the CRC-32 of both
    the header           JSON: the new `settings`, the `dropped` arrays, and for each of the
                         `changes` its name, dtype, shape, first new row and count of replaced rows
    the data             for each change: the int64 numbers of the replaced rows, those rows, and
                         the new rows
    16 bytes             the seal: "SFSEALED", and the CRC-32 of the commit's first 28 bytes as a
                         uint64

Nothing in a file is ever overwritten. A commit is written and synced, and then sealed and synced
again. So one with no seal was cut short by a crash, and is ignored. A sealed one that fails its
checksum is damage. A file that is cut exactly between two commits looks whole.
"""

import json
import math
import re
import struct
import zlib
from collections import defaultdict
from collections.abc import Callable
from functools import partial
from typing import IO, Any, NamedTuple

import numpy as np

from signfull_faiss._persist.contents import DTYPES, Snapshot, raw_bytes
from signfull_faiss._runtime.growable import Edits

MAGIC, _SEAL = b"SFCOMMIT", b"SFSEALED"
_PREAMBLE = struct.Struct("<8sQQI")  # magic, header length, data length, CRC-32 of those two parts
FIRST_WRITE = _PREAMBLE.size
SEAL_SIZE = 16  # its magic, and then the commit's preamble as a checksum
_ANY_SEAL = re.compile(_SEAL + rb"....\0\0\0\0", re.DOTALL)
_PIECE = 2**24

# A buffer that starts with an array's bytes and has room for its changes, and how to write to it.
Writable = tuple[np.ndarray, Edits]


class Change(NamedTuple):
    """What turns an array into one of this shape: some rows replaced, and all from `first` on."""

    name: str
    shape: tuple[int, ...]
    first: int
    at: np.ndarray
    replaced: np.ndarray
    appended: np.ndarray

    @property
    def nbytes(self) -> int:
        return self.at.nbytes + self.replaced.nbytes + self.appended.nbytes

    @property
    def new_bytes(self) -> int:
        """The size of the whole array, after the change."""
        return math.prod(self.shape) * self.appended.itemsize

    @property
    def kept_bytes(self) -> int:
        """The size of the rows before `first`."""
        return self.new_bytes - self.appended.nbytes


class Commit(NamedTuple):
    settings: dict[str, Any]
    changes: list[Change]
    dropped: list[str]  # the names of arrays that are gone


def encode_commit(commit: Commit) -> tuple[list[bytes | memoryview], bytes]:
    """The pieces to write, and the seal."""
    listing = [
        (c.name, c.appended.dtype.newbyteorder("<").str, c.shape, c.first, len(c.at))
        for c in commit.changes
    ]
    header = {"settings": commit.settings, "changes": listing, "dropped": commit.dropped}
    pieces: list[bytes | memoryview] = [json.dumps(header).encode()]
    pieces += [raw_bytes(array) for c in commit.changes for array in (c.at, c.replaced, c.appended)]
    crc = 0
    for piece in pieces:
        crc = zlib.crc32(piece, crc)
    preamble = _PREAMBLE.pack(MAGIC, len(pieces[0]), sum(map(len, pieces[1:])), crc)
    return [preamble, *pieces], _SEAL + struct.pack("<Q", zlib.crc32(preamble))


def read(file: IO[bytes], size: int) -> list[Commit]:
    """The whole commits from here up to `size`. The file is left at the end of the last."""
    commits: list[Commit] = []
    while True:
        start = file.tell()
        if (commit := _read_commit(file, size - start)) is None:
            file.seek(start)
            return commits
        commits.append(commit)


def require_no_seal(file: IO[bytes], size: int) -> None:
    """A seal after the last whole commit means that a later commit was damaged."""
    start, tail = file.tell(), b""
    for at in range(file.seek(start + _stated_size(file)), size, _PIECE):
        tail = tail[-SEAL_SIZE:] + file.read(min(_PIECE, size - at))
        if _ANY_SEAL.search(tail):
            raise ValueError("this index file is damaged: the checksum of a commit does not match")
    file.seek(start)


def replay_commits(
    base: Snapshot, commits: list[Commit], writable: Callable[[list[Change]], Writable]
) -> Snapshot:
    """`writable` is given all the changes to an array."""
    arrays, by_name = dict(base.arrays), defaultdict(list)
    lengths = {name: array.nbytes for name, array in arrays.items()}
    for change in (change for commit in commits for change in commit.changes):
        if change.kept_bytes > lengths.get(change.name, 0):
            raise ValueError(f"this index file is damaged: a commit skips rows of {change.name}")
        lengths[change.name] = change.new_bytes
        by_name[change.name].append(change)
    buffers = {name: writable(changes) for name, changes in by_name.items()}
    for commit in commits:
        for name, shape, first, at, replaced, appended in commit.changes:
            buffer, edits = buffers[name]
            arrays[name] = array = np.ndarray(shape, appended.dtype, buffer)
            array[first:] = appended
            edits.defer(*(partial(array.__setitem__, at, rows) for rows in (replaced, array[at])))
        for name in commit.dropped:
            arrays.pop(name, None)
    return base._replace(settings=commits[-1].settings if commits else base.settings, arrays=arrays)


def _stated_size(file: IO[bytes]) -> int:
    """The bytes of the next commit before its seal; or 0, unless its header agrees on that.

    Its data holds the user's bytes, which may look like a seal.
    """
    try:
        _, length, size, _ = _PREAMBLE.unpack(file.read(_PREAMBLE.size))
        changes = json.loads(file.read(min(length, _PIECE)))["changes"]
        listed = sum(
            8 * count + (count + rows - first) * math.prod(row) * np.dtype(dtype).itemsize
            for _, dtype, (rows, *row), first, count in changes
        )
    except (LookupError, TypeError, ValueError, struct.error):
        return 0
    return _PREAMBLE.size + length + size if listed == size else 0


def _read_commit(file: IO[bytes], room: int) -> Commit | None:
    preamble = file.read(_PREAMBLE.size)
    if len(preamble) < _PREAMBLE.size:
        return None
    magic, length, size, crc = _PREAMBLE.unpack(preamble)
    if magic != MAGIC or _PREAMBLE.size + length + size + SEAL_SIZE > room:
        return None
    header, data = file.read(length), file.read(size)
    if zlib.crc32(data, zlib.crc32(header)) != crc or len(file.read(SEAL_SIZE)) < SEAL_SIZE:
        return None
    try:
        return _parse_commit(json.loads(header), data)
    except (LookupError, TypeError, ValueError) as error:
        raise ValueError(f"this index file is damaged: a commit makes no sense: {error}") from error


def _parse_commit(header: dict[str, Any], data: bytes) -> Commit:
    changes, start = [], 0
    for name, dtype, (rows, *row), first, count in header["changes"]:
        if dtype not in DTYPES or min(first, count, rows - first, *row) < 0:
            raise ValueError(f"{name} is {dtype} of shape {(rows, *row)}")
        parts = []
        for kind, shape in (
            ("<i8", [count]),
            (dtype, [count, *row]),
            (dtype, [rows - first, *row]),
        ):
            parts.append(np.frombuffer(data, kind, math.prod(shape), start).reshape(shape))
            start += parts[-1].nbytes
        if count and not 0 <= parts[0].min() <= parts[0].max() < first:
            raise ValueError(f"it replaces a row that {name} lacks")
        changes.append(Change(str(name), (rows, *row), first, *parts))
    return Commit(dict(header["settings"]), changes, list(map(str, header["dropped"])))
