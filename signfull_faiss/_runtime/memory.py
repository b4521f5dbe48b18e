"""Where large arrays live: in memory, in temporary files, or in a private map of an index file.

The system counts a mapped page as resident from the first time that it is read, and supervisors
such as Dask's kill a process by that count. So maps are tracked, and their pages can be released.
That loses nothing: a page stays in the page cache, and is mapped again when it is next used.
"""

import ctypes
import math
import mmap
import os
import sys
import tempfile
import threading
import weakref
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import IO, Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import DTypeLike

from signfull_faiss._runtime.interrupts import with_cleanup

T = TypeVar("T")

CACHE_LINE = 64
LARGE = 2**25  # bytes; a smaller array is not worth a file
_MAP_FIXED = 0x10
_MAP_NORESERVE = 0x4000 if sys.platform == "linux" else 0
_INTERVAL = 0.01  # seconds, in which a pass over a file maps a few tens of megabytes

_shared_maps: "weakref.WeakKeyDictionary[mmap.mmap, IO[bytes]]" = weakref.WeakKeyDictionary()
_tracked_maps: "weakref.WeakSet[mmap.mmap]" = weakref.WeakSet()
_tracking_lock = threading.Lock()
_limits: list[Callable[[], bool]] = []  # one for each running `run_with_memory_limit`


class Allocator(NamedTuple):
    """A source of arrays. With a folder, large ones are maps of temporary files there.

    The system can page those out.
    """

    folder: Path | None = None

    def empty(self, shape: tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
        size = math.prod(shape) * np.dtype(dtype).itemsize
        if size < LARGE or self.folder is None:
            return empty_aligned(shape, dtype)
        file = self.temporary_file()
        data: Any = writable_map(file, size)
        _shared_maps[data.base] = file
        weakref.finalize(data.base, file.close)
        return data.view(dtype).reshape(shape)

    def temporary_file(self) -> IO[bytes]:
        """Open a file in our folder. If that is gone, use the system's, so that saving works."""
        is_usable = self.folder and os.access(self.folder, os.W_OK)
        return tempfile.TemporaryFile(dir=self.folder if is_usable else None)


IN_MEMORY = Allocator()


def empty_aligned(shape: tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
    """Like `np.empty`, starting on a cache line, so that no SIMD load straddles two."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.empty(size + CACHE_LINE, np.uint8)
    start = -memory.ctypes.data % CACHE_LINE
    return memory[start : start + size].view(dtype).reshape(shape)


def writable_map(file: IO[bytes], size: int) -> np.ndarray:
    """Map `size` bytes of a file for writing.

    The space is claimed first: a full disk would kill a process that writes through a map.
    """
    if hasattr(os, "posix_fallocate"):
        os.posix_fallocate(file.fileno(), 0, size)
    else:
        for start in range(file.seek(0, os.SEEK_END), size, LARGE):
            file.write(bytes(min(LARGE, size - start)))
        file.flush()
    mapping = mmap.mmap(file.fileno(), size)
    track_map(mapping)
    return np.ndarray(size, np.uint8, mapping)


def track_if_read_only(array: object) -> None:
    """Track an array's map if it is read-only, since it can then hold no private edits."""
    mapping = mapping_of(array)
    if mapping is not None and memoryview(mapping).readonly:
        track_map(mapping)


class PrivateMap(mmap.mmap):
    """Part of a file, and then room to grow. A page is copied when it is first written to."""


def private_map(file: IO[bytes], start: int, size: int, room: int) -> np.ndarray:
    """`size` bytes of a file from `start`, and `room` more. No write ever reaches the file."""
    if os.name != "posix":  # nothing else can put memory right behind a file
        data = empty_aligned((size + room,), np.uint8)
        file.seek(start)
        file.readinto(data[:size].data)  # type: ignore[attr-defined]
        return data
    lead, flags = start % mmap.PAGESIZE, mmap.MAP_PRIVATE | _MAP_NORESERVE
    data = np.ndarray(size + room, np.uint8, PrivateMap(-1, lead + size + room, flags), lead)
    if size:
        _map_privately(data.ctypes.data - lead, lead + size, file, start - lead)
    return data


def _map_privately(address: int, size: int, file: IO[bytes], start: int) -> None:
    """Put a copy-on-write map of a file in place of the memory at an address."""
    access, flags = mmap.PROT_READ | mmap.PROT_WRITE, mmap.MAP_PRIVATE | _MAP_NORESERVE | _MAP_FIXED
    if libc().mmap(address, size, access, flags, file.fileno(), start) != address:
        raise OSError(ctypes.get_errno(), f"cannot map the file: {os.strerror(ctypes.get_errno())}")


def with_room(values: np.ndarray) -> np.ndarray:
    """The rows of an array at the start of a private map, and all the rows that fit after them."""
    mapping = mapping_of(values)
    if not isinstance(mapping, PrivateMap) or not values.size:
        return values
    whole, row = np.ndarray(len(mapping), np.uint8, mapping), values.strides[0]
    lead = values.ctypes.data - whole.ctypes.data
    return np.ndarray(((len(whole) - lead) // row, *values.shape[1:]), values.dtype, mapping, lead)


def mapping_of(*arrays: object) -> mmap.mmap | None:
    """The map of a file that one of these arrays is a view of."""
    for array in arrays:
        while isinstance(array, np.ndarray):
            array = array.base
        if isinstance(array, mmap.mmap):
            return array
    return None


def advise(array: np.ndarray, pattern: str) -> None:
    """Tell the system how a mapped array will be read: "RANDOM" or "SEQUENTIAL"."""
    if os.name == "posix" and array.size and mapping_of(array) is not None:
        lead, advice = array.ctypes.data % mmap.PAGESIZE, getattr(mmap, f"MADV_{pattern}")
        libc().madvise(array.ctypes.data - lead, lead + array.nbytes, advice)


@cache
def libc() -> ctypes.CDLL:
    library, pointer, size = ctypes.CDLL(None, use_errno=True), ctypes.c_void_p, ctypes.c_size_t
    library.mmap.restype = pointer
    library.mmap.argtypes = [pointer, size, *[ctypes.c_int] * 3, ctypes.c_int64]
    library.madvise.argtypes = [pointer, size, ctypes.c_int]
    return library


def _unshare_maps() -> None:
    """Stop sharing maps at a fork, or parent and child would see each other's writes."""
    while _shared_maps:
        mapping, file = _shared_maps.popitem()
        _untrack_map(mapping)
        _map_privately(np.ndarray(1, np.uint8, mapping).ctypes.data, len(mapping), file, 0)


def track_map(mapping: mmap.mmap) -> None:
    """Let `release_pages` work on a map. Never pass a copy-on-write one: it would lose edits."""
    with _tracking_lock:
        _tracked_maps.add(mapping)


def _untrack_map(mapping: mmap.mmap) -> None:
    with _tracking_lock:
        _tracked_maps.discard(mapping)


def tracked_bytes() -> int:
    """The most that the tracked maps can add to the resident memory."""
    with _tracking_lock:
        return sum(len(mapping) for mapping in _tracked_maps if not mapping.closed)


def run_with_memory_limit(work: Callable[[], T], is_exceeded: Callable[[], bool]) -> T:
    """Run `work`, while another thread releases mapped pages whenever `is_exceeded()`."""
    done = threading.Event()

    def watch() -> None:
        while not done.wait(_INTERVAL):
            release_pages()

    def run() -> T:
        _limits.append(is_exceeded)
        threading.Thread(target=watch, name="signfull-memory", daemon=True).start()
        return work()

    def stop() -> None:
        done.set()
        release_pages()
        if is_exceeded in _limits:
            _limits.remove(is_exceeded)

    return with_cleanup(run, stop)


def release_pages() -> None:
    """Release the tracked pages, if a running `run_with_memory_limit` is over its limit."""
    if hasattr(mmap, "MADV_DONTNEED") and any(is_exceeded() for is_exceeded in _limits[:]):
        with _tracking_lock:
            for mapping in _tracked_maps:
                if not mapping.closed:
                    mapping.madvise(mmap.MADV_DONTNEED)


def _renew_in_child() -> None:
    global _tracking_lock
    _tracking_lock = threading.Lock()  # another of the parent's threads may have held it
    _limits.clear()
    _unshare_maps()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_unshare_maps, after_in_child=_renew_in_child)
