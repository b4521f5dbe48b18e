"""What survives a crash or a power cut: atomic writes, checksums, and a long job's checkpoints."""

import contextlib
import errno
import os
import secrets
import shutil
import sys
import zlib
from collections.abc import Callable, Mapping
from functools import partial
from math import prod
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from signfull_faiss._runtime.arrays import Arrays, slices
from signfull_faiss._runtime.interrupts import with_cleanup
from signfull_faiss._runtime.memory import IN_MEMORY, Allocator, mapping_of, writable_map

# The errors of a system that cannot sync a folder at all. Any other means that data may be lost.
_CANNOT_SYNC = (errno.EACCES, errno.EPERM, errno.EBADF, errno.EINVAL, errno.ENOTSUP, errno.ENOSYS)
STRIDE = 2**18  # rows between checkpoints


def write_atomically(
    path: Path,
    write: Callable[[IO[bytes]], object],
    temporary: Path | None = None,
    check: Callable[[], object] = lambda: None,
    mode: int = 0o666,
) -> None:
    """Write a new file, and rename it to `path` once it is on disk and `check` has passed.

    The file is created with `mode`, less the umask, and takes nothing from what was at the path.
    """
    new = temporary or path.with_name(f".{path.name[:32]}.{secrets.token_hex(4)}.tmp")

    def write_and_rename() -> None:
        with open(new, "xb", opener=partial(os.open, mode=mode)) as file:
            write(file)
            file.flush()
            sync(file.fileno())
        check()
        new.replace(path)

    with_cleanup(write_and_rename, lambda: new.unlink(missing_ok=True))
    sync_folder(path.parent)


def replace_file(
    path: Path,
    write: Callable[[IO[bytes]], object],
    temporary: Path | None = None,
    check: Callable[[], object] = lambda: None,
) -> None:
    """Write a user's file atomically. It keeps its permissions, and a symbolic link is followed."""
    path = path.resolve()
    if path.exists() and not path.is_file():
        raise OSError(f"expected the path of a regular file, got {path}")
    if not path.parent.is_dir():
        raise FileNotFoundError(f"cannot write {path}: its folder does not exist")

    def write_with_old_permissions(file: IO[bytes]) -> None:
        if path.exists():
            _copy_permissions(path, Path(file.name))
        write(file)

    write_atomically(path, write_with_old_permissions, temporary, check)


def _copy_permissions(old: Path, new: Path) -> None:
    """Copy the mode, the ACL, and the owner and the group as far as this user may give them."""
    status = old.stat()
    for owner, group in ((-1, status.st_gid), (status.st_uid, -1)):
        with contextlib.suppress(OSError, AttributeError):
            os.chown(new, owner, group)
    shutil.copymode(old, new)
    with contextlib.suppress(OSError):  # Linux keeps an ACL among the extended attributes
        shutil.copystat(old, new)


def make_folder(path: Path) -> None:
    new = [folder for folder in (path, *path.parents) if not folder.exists()]
    path.mkdir(parents=True, exist_ok=True)
    for folder in new:
        sync_folder(folder.parent)


def sync(descriptor: int) -> None:
    if sys.platform == "darwin":  # there, fsync leaves the data in the drive's cache
        import fcntl

        with contextlib.suppress(OSError):  # not every file system has it
            fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
            return
    os.fsync(descriptor)


def sync_folder(path: Path) -> None:
    try:
        folder = os.open(path, os.O_RDONLY)
        try:
            sync(folder)
        finally:
            os.close(folder)
    except OSError as error:
        if error.errno not in _CANNOT_SYNC:
            raise


class Checksum(NamedTuple):
    """The checksum of an array in a file, which a mapped file may leave to be verified later."""

    name: str
    data: np.ndarray
    crc: int

    def verify(self) -> None:
        if zlib.crc32(self.data.data) != self.crc:
            raise ValueError(
                f"this index file is damaged: the checksum of {self.name} does not match"
            )


class Checkpoints(NamedTuple):
    """The results of a long job's stages, kept in a folder so that it can resume after a crash.

    Without a folder, nothing is kept, and the arrays come from the allocator.
    """

    allocator: Allocator = IN_MEMORY
    folder: Path | None = None  # of this very job
    known: Mapping[str, Arrays] = {}  # stages that were done elsewhere
    prefix: str = ""

    def within(self, name: str) -> "Checkpoints":
        return Checkpoints(self.allocator, self.folder, prefix=f"{self.prefix}{name}-")

    def once(self, name: str, compute: Callable[[], Arrays]) -> Arrays:
        """The arrays of a stage, which are computed unless an earlier run has kept them."""
        if name in self.known:
            return self.known[name]
        if self.folder is None:
            return compute()
        path = self.folder / f"{self.prefix}{name}.npz"
        if not path.exists():
            arrays: Any = compute()
            replace_file(path, lambda file: np.savez(file, **arrays))
        with np.load(path) as saved:
            return dict(saved)

    def filled(
        self,
        name: str,
        like: Mapping[str, np.ndarray],
        count: int,
        fill: Callable[[Arrays, slice], None],
        skip: Callable[[int], object],
    ) -> Arrays:
        """Arrays of `count` rows shaped like those of `like`, filled a range at a time.

        `skip` is told how many rows an earlier run has filled already.
        """
        shapes = {key: (count, *array.shape[1:]) for key, array in like.items()}
        if self.folder is None:
            arrays = {key: self.allocator.empty(shapes[key], like[key].dtype) for key in like}
            fill(arrays, slice(0, count))
            return arrays
        arrays, marker = {}, self.folder / f"{self.prefix}{name}.done"
        for number, (key, array) in enumerate(like.items()):
            path, size = marker.with_suffix(f".{number}.rows"), prod(shapes[key]) * array.itemsize
            if not path.exists() or path.stat().st_size != size:
                marker.unlink(missing_ok=True)  # a kill left the marker without its rows
                path.write_bytes(b"")
            with open(path, "r+b") as file:
                arrays[key] = writable_map(file, size).view(array.dtype).reshape(shapes[key])
        done = int(marker.read_text()) if marker.exists() else 0
        skip(done)
        for part in slices(count, STRIDE, done):
            fill(arrays, part)
            for array in arrays.values():
                mapping_of(array).flush()  # type: ignore[union-attr]
            replace_file(marker, lambda file: file.write(b"%d" % part.stop))  # noqa: B023
        return arrays


NO_CHECKPOINTS = Checkpoints()
