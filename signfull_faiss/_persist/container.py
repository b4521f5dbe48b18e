"""One checksummed file of JSON settings and raw arrays. It knows nothing of indexes.

The layout, with all numbers little-endian:

    8 bytes      "SIGNFULL"
    4 x uint32   the version, the header's length, the header's CRC-32, and the CRC-32 of the 20
                 bytes so far
    the header   JSON, padded with spaces so that the arrays start at a multiple of 64
    each array   raw, in C order, padded with zeros to a multiple of 64

The header has `settings`, and `arrays`, which lists each array's `name`, `dtype`, `shape` and
`crc32` in order. Any commits follow the last array. A header with `streamed` has none after it: it
was written to a pipe or a socket, whose reader must not wait for more.
"""

import io
import json
import math
import os
import shutil
import struct
import zlib
from collections.abc import Iterable, Iterator
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np

from signfull_faiss._persist import commits
from signfull_faiss._persist.contents import (
    DTYPES,
    MAPPED,
    SEARCHED_IN_PLACE,
    VERSION,
    Position,
    Snapshot,
    as_in_files,
    raw_bytes,
)
from signfull_faiss._persist.locking import WriterLock
from signfull_faiss._runtime.durable import Checksum, replace_file
from signfull_faiss._runtime.growable import DIRECT, Edits, Growable
from signfull_faiss._runtime.interrupts import with_cleanup
from signfull_faiss._runtime.memory import LARGE, empty_aligned, private_map, track_if_read_only

MAGIC = b"SIGNFULL"

_PREAMBLE = struct.Struct("<8sIII")  # magic, version, header length, header CRC-32
_CRC = struct.Struct("<I")
_PREAMBLE_SIZE = _PREAMBLE.size + _CRC.size
_ALIGNMENT = 64
_PIECE = 2**24
_MOST_READ = 2**20  # bytes of a mapped array of rows that are verified as the file opens
_TRUNCATED = "this index file is truncated: it was cut short; copy or save it again"
_AHEAD = 2  # bytes that tell a commit from another index
_FIRST_WITH_COMMITS = 4  # format version


def write(snapshot: Snapshot, target: Any) -> None:
    """Write to a binary file object, or replace the file at a path unless a writer has it open."""
    if hasattr(target, "write"):
        return _write(snapshot, target)
    path = as_path(target)
    lock = WriterLock(path.resolve(), shared=True)

    def replace() -> None:
        # Replacing a writer's file would discard its commits, so we look before and after writing.
        lock.acquire()
        replace_file(path, partial(_write, snapshot), check=lock.acquire)

    with_cleanup(replace, lock.release)


def read(source: Any, mmap: bool) -> Snapshot:
    """The last commit of a file. With `mmap`, its arrays are read-only maps.

    Every byte is verified, but for large mapped arrays of rows, which the snapshot lists.
    """
    if not hasattr(source, "read"):
        with open(as_path(source), "rb") as file:
            return _read(file, mmap, is_alone=True)
    if mmap:
        try:
            source.fileno()
        except (AttributeError, io.UnsupportedOperation):
            raise ValueError("mmap=True needs a path or a file on disk") from None
        if not _is_on_disk(source):
            raise ValueError("mmap=True needs a path or an uncompressed file on disk")
    return _read(source, mmap)


def read_for_changes(file: IO[bytes]) -> Snapshot:
    """The last commit of a file, with its large arrays in private maps."""
    snapshot = _read(file, mmap=True, is_alone=True)
    assert snapshot.position
    for name, start in snapshot.position.starts.items():
        is_as_saved = name in snapshot.arrays and name not in snapshot.position.buffers
        if is_as_saved and name.endswith(SEARCHED_IN_PLACE):
            array = snapshot.arrays[name]
            data = _map_privately(file, start, array.nbytes, array.nbytes)
            snapshot.arrays[name] = np.ndarray(array.shape, array.dtype, data)
    return snapshot


def read_later_commits(path: Path, last: Snapshot, edits: Edits) -> Snapshot | None:
    """Bring a snapshot up to the last commit. It gives None if the file has been replaced.

    The two snapshots share their large arrays, whose changed rows wait in the edits.
    """
    assert last.position
    with open(path, "rb") as file:
        if _identity(file, last.position.end) != last.position.identity:
            return None
        snapshot = _apply_commits(file, last, _read_commits(file, VERSION, is_alone=True), edits)
    # So that a store checks its rows when it is first changed or saved, and not now.
    unchecked = {"rows/commits": Checksum("commits", np.empty(0, np.uint8), 0)}
    return snapshot._replace(unverified={**snapshot.unverified, **unchecked})


def read_checksums(file: IO[bytes], end: int) -> tuple[bytes, bytes]:
    """The bytes that hold the checksums of a file's header, and of the commit before `end`."""
    file.seek(0)
    first = file.read(_PREAMBLE_SIZE)
    file.seek(max(end - commits.SEAL_SIZE, 0))
    return first, file.read(commits.SEAL_SIZE)


def write_all(file: IO[bytes], parts: Iterable[bytes | memoryview]) -> None:
    for part in parts:
        left = memoryview(part)
        while left:  # an unbuffered file may take only some of what it is given
            piece = left[:_PIECE]
            written = file.write(piece)
            left = left[len(piece) if written is None else written :]


def as_path(value: object) -> Path:
    if not isinstance(value, str | bytes | os.PathLike):
        allowed = "a path" if hasattr(value, "read") else "a path or a binary file object"
        raise TypeError(f"expected {allowed}, got {type(value).__name__}")
    return Path(os.fsdecode(value))


def _write(snapshot: Snapshot, file: IO[bytes]) -> None:
    arrays = {name: as_in_files(array) for name, array in snapshot.arrays.items()}
    listing = [
        dict(name=name, dtype=array.dtype.str, shape=array.shape, crc32=zlib.crc32(array.data))
        for name, array in arrays.items()
    ]
    streamed = {} if _can_seek(file) else {"streamed": True}
    header = json.dumps({"settings": snapshot.settings, "arrays": listing} | streamed).encode()
    header += b" " * _gap(_PREAMBLE_SIZE + len(header))
    preamble = _PREAMBLE.pack(MAGIC, VERSION, len(header), zlib.crc32(header))
    parts: list[bytes | memoryview] = [preamble + _CRC.pack(zlib.crc32(preamble)) + header]
    for array in arrays.values():
        parts += [raw_bytes(array), bytes(_gap(array.nbytes))]
    write_all(file, parts)


def _read(file: IO[bytes], mmap: bool, is_alone: bool = False) -> Snapshot:
    header = _read_header(file)
    snapshot, starts = _read_arrays(file, header, mmap)
    if header["streamed"] and not (is_alone and _can_seek(file)):
        return snapshot
    file = file if _can_seek(file) else _commits_in(file)
    base = 0 if header["streamed"] or header["version"] < VERSION else file.tell()
    snapshot = snapshot._replace(position=Position(base, file.tell(), starts))
    return _apply_commits(file, snapshot, _read_commits(file, header["version"], is_alone), DIRECT)


def _is_on_disk(file: IO[bytes]) -> bool:
    return isinstance(getattr(file, "raw", file), io.FileIO)


def _can_seek(file: IO[bytes]) -> bool:
    return getattr(file, "seekable", bool)()


def _commits_in(stream: Any) -> IO[bytes]:
    """What is left of a stream that cannot seek, if it starts with a commit."""
    has_peek, rest = hasattr(stream, "peek"), io.BytesIO()
    ahead = stream.peek(_AHEAD)[:_AHEAD] if has_peek else stream.read(1)
    if ahead and commits.MAGIC.startswith(ahead):
        rest.write(b"" if has_peek else ahead)
        shutil.copyfileobj(stream, rest)
        rest.seek(0)
    return rest


def _apply_commits(
    file: IO[bytes], last: Snapshot, later: list[commits.Commit], edits: Edits
) -> Snapshot:
    """The file is at the end of those commits, and is left there."""
    position = last.position
    assert position
    end, starts, buffers = file.tell(), position.starts, dict(position.buffers)

    def writable(changes: list[commits.Change]) -> commits.Writable:
        name, size = changes[0].name, max(change.new_bytes for change in changes)
        old, is_large = last.arrays.get(name, np.empty(0)), name.endswith(SEARCHED_IN_PLACE)
        # Opening reads the small arrays, so the edits to those cannot wait.
        can_share = all(c.kept_bytes >= old.nbytes and (is_large or not len(c.at)) for c in changes)
        if name in buffers and can_share and size <= len(buffers[name]):
            return buffers[name], edits
        if name not in buffers and name in starts and is_large:
            buffers[name] = _map_privately(file, starts[name], old.nbytes, size)
        else:
            buffers[name] = empty_aligned((max(size + size // 4, old.nbytes),), np.uint8)
            buffers[name][: old.nbytes] = np.frombuffer(raw_bytes(old), np.uint8)
        return buffers[name], DIRECT

    snapshot = commits.replay_commits(last, later, writable)
    position = position._replace(end=end, buffers=buffers, identity=_identity(file, end))
    return snapshot._replace(position=position)


def _map_privately(file: IO[bytes], start: int, saved: int, size: int) -> np.ndarray:
    """A map of a saved array, with room to grow well past `size` bytes."""
    return private_map(file, start, saved, max(size - saved, 0) + size // 4 + LARGE)


def _identity(file: IO[bytes], end: int) -> tuple:
    """Which file it is, and what it holds up to `end`."""
    if not _is_on_disk(file):
        return ()
    status = os.fstat(file.fileno())
    return status.st_dev, status.st_ino, read_checksums(file, end)


def _read_commits(file: IO[bytes], version: int, is_alone: bool) -> list[commits.Commit]:
    """In a stream, something else may follow the index."""
    start, first = file.tell(), file.read(len(commits.MAGIC))
    file.seek(start)
    if not first or not (is_alone or first == commits.MAGIC):
        return []
    size = file.seek(0, os.SEEK_END)
    # A crash may leave the start of a commit, or anything in place of a write.
    is_a_start = commits.MAGIC.startswith(first.rstrip(b"\0"))
    if version < _FIRST_WITH_COMMITS or not (is_a_start or size - start >= commits.FIRST_WRITE):
        raise ValueError("this index file is damaged: it has extra bytes after its end")
    file.seek(start)
    found = commits.read(file, size)
    end, following = file.tell(), file.read(len(MAGIC))
    file.seek(end)
    if is_alone or following != MAGIC:
        commits.require_no_seal(file, size)
    return found


def _read_arrays(
    file: IO[bytes], header: dict[str, Any], mmap: bool
) -> tuple[Snapshot, dict[str, int]]:
    """The snapshot, and the offset in the file of each array that is mapped."""
    for name, dtype, shape, _ in header["arrays"]:
        if dtype not in DTYPES or not all(type(n) is int and n >= 0 for n in shape):
            raise ValueError(f"this index file is damaged: {name} is {dtype} of shape {shape}")
    sizes = [math.prod(shape) * np.dtype(dtype).itemsize for _, dtype, shape, _ in header["arrays"]]
    whole = _map_file(file, sum(size + _gap(size) for size in sizes)) if mmap else None
    arrays: dict[str, np.ndarray] = {}
    unverified: dict[str, Checksum] = {}
    starts: dict[str, int] = {}
    for (name, dtype, shape, checksum), size in zip(header["arrays"], sizes, strict=True):
        if whole is not None and size and name.endswith(MAPPED):
            start = starts[name] = file.tell()
            if start + size > len(whole):
                raise ValueError(_TRUNCATED)
            file.seek(start + size)
            data = whole[start : start + size]
        else:
            data = _load_bytes(file, size)
        arrays[name] = data.view(dtype).reshape(shape)
        has_bad_padding = any(b"".join(_read_pieces(file, _gap(size))))
        expected = Checksum(name, data, -1 if has_bad_padding else checksum)
        if name in starts and size > _MOST_READ and name.endswith(SEARCHED_IN_PLACE):
            unverified[name] = expected
        else:
            expected.verify()
    return Snapshot(header["settings"], arrays, unverified), starts


def _map_file(file: IO[bytes], more: int) -> np.ndarray:
    """Up to `more` bytes past here, all at once, since each map holds a descriptor."""
    position = file.tell()
    whole = np.memmap(file, np.uint8, "r", shape=min(position + more, file.seek(0, os.SEEK_END)))
    file.seek(position)
    track_if_read_only(whole)
    return whole


def _load_bytes(file: IO[bytes], size: int) -> np.ndarray:
    """The array grows with what is really there, so a false size cannot exhaust memory."""
    most = os.fstat(file.fileno()).st_size if _is_on_disk(file) and file.seekable() else _PIECE
    room = empty_aligned((min(size, most),), np.uint8)
    data = Growable(room[:0], room)
    for piece in _read_pieces(file, size):
        data = data.extended(np.frombuffer(piece, np.uint8))
    return data.values


def _read_header(file: IO[bytes]) -> dict[str, Any]:
    start = file.read(1)
    if not isinstance(start, bytes):
        raise TypeError("expected a file opened in binary mode, 'rb'")
    for _ in range(len(MAGIC) - 1):
        start += file.read(1)
    if not MAGIC.startswith(start):
        if start[:1] == b"I" and start[:4].isalnum():
            raise ValueError(
                "this looks like a plain FAISS file: open it with faiss.read_index or "
                "read_index_binary; SignFullIndex.from_faiss adopts LSH and binary indexes"
            )
        raise ValueError(f"not a signfull_faiss index, or a damaged one: it starts with {start!r}")
    preamble = start + b"".join(_read_pieces(file, _PREAMBLE.size - len(start)))
    _, version, length, crc = _PREAMBLE.unpack(preamble)
    intact = _CRC.pack(zlib.crc32(preamble)) == b"".join(_read_pieces(file, _CRC.size))
    if version > VERSION:
        raise ValueError(
            f"this file has format version {version}, newer than the {VERSION} that this release "
            "reads: upgrade signfull-faiss" + ("" if intact else ", unless the file is damaged")
        )
    header = b"".join(_read_pieces(file, length)) if intact else b""
    if not intact or zlib.crc32(header) != crc:
        raise ValueError("this index file is damaged: the checksum of its header does not match")
    return _parse_header(header) | {"version": version}


def _parse_header(header: bytes) -> dict[str, Any]:
    try:
        parsed = json.loads(header)
        arrays = [
            (str(entry["name"]), str(entry["dtype"]), tuple(entry["shape"]), entry["crc32"])
            for entry in parsed["arrays"]
        ]
        return dict(settings=dict(parsed["settings"]), arrays=arrays, streamed="streamed" in parsed)
    except (LookupError, TypeError, ValueError) as error:
        raise ValueError(f"this index file is damaged: its header lacks a part: {error}") from error


def _read_pieces(file: IO[bytes], size: int) -> Iterator[bytes]:
    while size > 0:
        piece = file.read(min(size, _PIECE))
        if not piece:
            raise ValueError(_TRUNCATED)
        size -= len(piece)
        yield piece


def _gap(size: int) -> int:
    return -size % _ALIGNMENT
