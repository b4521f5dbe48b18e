"""`faiss.read_index` and `faiss.write_index` for our files, through paths or FAISS's streams."""

import ctypes
import io
import os
from collections.abc import Callable
from pathlib import Path

import faiss

from signfull_faiss._index import saving
from signfull_faiss._index.hints import FilePath
from signfull_faiss._persist import container
from signfull_faiss._persist.locking import WriterLock
from signfull_faiss._runtime.interrupts import with_cleanup
from signfull_faiss._runtime.memory import libc

_FOURCC = container.MAGIC[:4]  # what FAISS has read by the time that it refuses one of our files
_MAPPING = faiss.IO_FLAG_SKIP_IVF_DATA | faiss.IO_FLAG_MMAP_IFC  # the first is in IO_FLAG_MMAP


def write_index(index: saving.OURS, target: FilePath | faiss.IOWriter, io_flags: int = 0) -> None:
    if not isinstance(target, faiss.IOWriter):
        return saving.write_index(index, target)
    writer = _Writer(target)
    saving.write_index(index, writer)
    writer.flush()


def with_lock_check(write: Callable[..., None]) -> Callable[..., None]:
    """FAISS writes a file in place, which would discard a writer's commits and crash its map."""

    def call(*arguments: object) -> None:
        index, path, *_ = *arguments, None, None
        if not isinstance(index, saving.OURS) and isinstance(path, str) and os.path.isfile(path):
            lock = WriterLock(Path(path).resolve(), shared=True)
            with_cleanup(lock.acquire, lock.release)
        write(*arguments)

    return call


def is_refusal_of_ours(error: Exception) -> bool:
    return f'("{_FOURCC.decode()}") not recognized' in str(error)


def is_our_file(source: object) -> bool:
    """Whether a path object names one of our files. FAISS refuses those without looking."""
    if not (isinstance(source, os.PathLike) and os.path.isfile(source)):
        return False
    with open(source, "rb") as file:
        return file.read(len(container.MAGIC)) == container.MAGIC


def read_index(source: FilePath | faiss.IOReader, io_flags: int = 0) -> saving.OURS:
    """Read an index that FAISS has refused. Only a path can be mapped."""
    if isinstance(source, faiss.IOReader):
        return saving.read_index(_Reader(source))
    return saving.read_index(source, mmap=bool(io_flags & _MAPPING))


class _Writer:
    def __init__(self, writer: faiss.IOWriter) -> None:
        self._writer = writer

    def write(self, data: memoryview) -> None:
        """FAISS's writers take all of it, or have failed."""
        if self._writer.write_bytes(bytes(data)) != len(data):
            raise self._failure()

    def flush(self) -> None:
        """FAISS would only print the error, as it closes the file."""
        is_file = isinstance(self._writer, faiss.FileIOWriter) and os.name == "posix"
        if is_file and libc().fflush(ctypes.c_void_p(int(self._writer.f))):
            raise self._failure()

    def seekable(self) -> bool:
        """Whether it is known to be no pipe or socket."""
        return isinstance(self._writer, faiss.FileIOWriter | faiss.VectorIOWriter)

    def _failure(self) -> OSError:
        target = self._writer.name or "its writer"
        return OSError(f"could not write the whole index to {target}; is the disk full?")


class _Reader:
    """A FAISS reader as a file. It leaves whatever follows the index, for FAISS to read."""

    def __init__(self, reader: faiss.IOReader) -> None:
        self._reader, self._count, self._held = reader, len(_FOURCC), io.BytesIO(_FOURCC)

    def read(self, size: int) -> bytes:
        data = self._held.read(size)
        while len(data) < size and (more := self._reader.read_bytes(size - len(data))):
            data, self._count = data + more, self._count + len(more)
        return data

    def peek(self, size: int) -> bytes:
        reader = self._reader
        if isinstance(reader, faiss.FileIOReader) and os.path.isfile(reader.name):
            with open(reader.name, "rb") as file:
                file.seek(self._count)
                return file.read(size)
        for position in ("rp", "b0"):  # of a reader of memory, and of a buffered one
            if hasattr(reader, position):
                data = reader.read_bytes(size)
                setattr(reader, position, getattr(reader, position) - len(data))
                return data
        if (data := self.read(size)) and type(reader) is faiss.PyCallbackIOReader:
            _put_back(reader, data)
        else:
            self._held = io.BytesIO(data)
        return data


def _put_back(reader: faiss.IOReader, data: bytes) -> None:
    """The reader gets a new C++ object, which gives these bytes and then those of the old one."""
    held = io.BytesIO(data)
    other: faiss.IOReader
    other = faiss.PyCallbackIOReader(lambda size: held.read(size) or other.read_bytes(size))
    reader.this, other.this = other.this, reader.this
