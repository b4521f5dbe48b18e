"""Where large arrays live: in memory, in temporary files, or in a private map of an index file."""

import ctypes
import math
import mmap
import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from pathlib import Path
from typing import IO, Any

import numpy as np

CACHE_LINE = 64
LARGE = 2**25  # bytes; a smaller array is not worth a file
_MAP_FIXED, _MAP_NORESERVE = 0x10, 0x4000 * (getattr(os, "uname", lambda: [""])()[0] == "Linux")

_folder: ContextVar[Path | None] = ContextVar("folder", default=None)


@contextmanager
def on_disk(folder: Path | None) -> Iterator[None]:
    """Meanwhile this thread's large `aligned` arrays are maps of temporary files in the folder."""
    token = _folder.set(folder)
    try:
        yield
    finally:
        _folder.reset(token)


def temporary_file() -> IO[bytes]:
    return tempfile.TemporaryFile(dir=_folder.get())


def aligned(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """Like `np.empty`, starting on a cache line, so that no SIMD load straddles two."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    if size >= LARGE and _folder.get():
        with temporary_file() as file:
            return writable_map(file, size).view(dtype).reshape(shape)
    memory = np.empty(size + CACHE_LINE, np.uint8)
    start = -memory.ctypes.data % CACHE_LINE
    return memory[start : start + size].view(dtype).reshape(shape)


def writable_map(file: IO[bytes], size: int) -> np.ndarray:
    """The space is claimed first: a full disk would kill a process that writes through a map."""
    if hasattr(os, "posix_fallocate"):
        os.posix_fallocate(file.fileno(), 0, size)
    else:
        for start in range(file.seek(0, os.SEEK_END), size, LARGE):
            file.write(bytes(min(LARGE, size - start)))
        file.flush()
    return np.ndarray(size, np.uint8, mmap.mmap(file.fileno(), size))


class PrivateMap(mmap.mmap):
    """Part of a file, and then room to grow. A page is copied when it is first written to."""


def private_map(file: IO[bytes], start: int, size: int, room: int) -> np.ndarray:
    """`size` bytes of a file from `start`, and `room` more. No write ever reaches the file."""
    if os.name != "posix":  # nothing else can put memory right behind a file
        data = aligned((size + room,), np.uint8)
        file.seek(start)
        file.readinto(data[:size].data)  # type: ignore[attr-defined]
        return data
    lead, flags = start % mmap.PAGESIZE, mmap.MAP_PRIVATE | _MAP_NORESERVE
    data = np.ndarray(size + room, np.uint8, PrivateMap(-1, lead + size + room, flags), lead)
    access, address = mmap.PROT_READ | mmap.PROT_WRITE, data.ctypes.data - lead
    arguments = address, lead + size, access, flags | _MAP_FIXED, file.fileno(), start - lead
    if size and libc().mmap(*arguments) != address:
        raise OSError(ctypes.get_errno(), f"cannot map the file: {os.strerror(ctypes.get_errno())}")
    return data


def with_room(values: np.ndarray) -> np.ndarray:
    """The rows of an array at the start of a private map, and all the rows that fit after them."""
    mapping = mapping_of(values)
    if not isinstance(mapping, PrivateMap) or not (row := values.strides[0]):
        return values
    whole = np.ndarray(len(mapping), np.uint8, mapping)
    lead = values.ctypes.data - whole.ctypes.data
    return np.ndarray(((len(whole) - lead) // row, *values.shape[1:]), values.dtype, mapping, lead)


def mapping_of(*arrays: Any) -> mmap.mmap | None:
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
def libc() -> Any:
    library, pointer, size = ctypes.CDLL(None, use_errno=True), ctypes.c_void_p, ctypes.c_size_t
    library.mmap.restype = pointer
    library.mmap.argtypes = [pointer, size, *[ctypes.c_int] * 3, ctypes.c_int64]
    library.madvise.argtypes = [pointer, size, ctypes.c_int]
    return library
