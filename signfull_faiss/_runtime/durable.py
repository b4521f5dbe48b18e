"""Files and folders that survive a crash or a power cut."""

import contextlib
import errno
import os
import secrets
import shutil
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import IO

from signfull_faiss._runtime.interrupts import with_cleanup

# The errors of a system that cannot sync a folder at all. Any other means that data may be lost.
_CANNOT_SYNC = (errno.EACCES, errno.EPERM, errno.EBADF, errno.EINVAL, errno.ENOTSUP, errno.ENOSYS)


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
    """The mode, the ACL, and the owner and the group as far as this user may give them."""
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
