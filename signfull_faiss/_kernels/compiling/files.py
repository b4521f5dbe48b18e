"""Compiled kernels on disk, one file each.

Numba's own cache refuses a read-only folder, watches only one source file, updates its index
without a lock, and knows only the host's model of CPU. Here a file's name hashes everything that
affects the compiled code, and each file is published by an atomic rename.
"""

import hashlib
import os
import pickle
import stat
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any

import llvmlite
import numba
from llvmlite import binding
from numba.core import compiler, registry, serialize
from numba.core.compiler_lock import global_compiler_lock

from signfull_faiss._kernels.compiling.targets import Target
from signfull_faiss._runtime.durable import write_atomically
from signfull_faiss._runtime.file_lock import FileLock

_FOLDER = Path(__file__).parent.parent
PACKAGED = _FOLDER / "compiled"  # a wheel carries the files that lie here
# Hashed on import, so that they match the running code even if the package is upgraded later.
_SOURCES = [hashlib.sha256(path.read_bytes()).digest() for path in sorted(_FOLDER.rglob("*.py"))]
_PLATFORM = binding.get_process_triple(), sys.implementation.cache_tag
_SETTINGS = ("BOUNDSCHECK", "OPT", "LOOP_VECTORIZE", "SLP_VECTORIZE", "DEBUGINFO_DEFAULT")
_CHECKSUM = 32  # bytes, at the start of a file


def kernel_file_name(kernel: str, target: Target) -> str:
    settings = [str(getattr(numba.config, name)) for name in _SETTINGS]
    facts = numba.__version__, llvmlite.__version__, _PLATFORM, settings, tuple(target)
    return f"{_digest(_SOURCES)}-{_digest(facts)}-{kernel}.kernel"


def pack_result(result: Any) -> bytes:
    """The contents of the file for one of Numba's compile results."""
    if result.library.has_dynamic_globals:
        raise ValueError("this kernel holds addresses that are valid only in this process")
    data = serialize.dumps(result._reduce())
    return hashlib.sha256(data).digest() + data


@global_compiler_lock
def _unpack_result(contents: bytes) -> Any:
    context = registry.cpu_target.target_context
    return compiler.CompileResult._rebuild(context, *pickle.loads(contents[_CHECKSUM:]))


def read_kernel_file(name: str) -> bytes | None:
    """The contents of the first undamaged file of this name.

    Loading a file runs it, so one that another user could have written is skipped.
    """
    for folder in _cache_folders():
        with suppress(OSError):
            if not _is_ours((folder / name).lstat()):
                continue
            with open(folder / name, "rb") as file:
                contents = file.read() if _is_ours(os.fstat(file.fileno())) else b""
            if hashlib.sha256(contents[_CHECKSUM:]).digest() == contents[:_CHECKSUM]:
                return contents
    return None


def _is_ours(status: os.stat_result) -> bool:
    """Whether nobody but this user, or root, could have written a file or a link."""
    if os.name != "posix":
        return True
    is_shared = status.st_mode & (stat.S_IWGRP | stat.S_IWOTH) and not stat.S_ISLNK(status.st_mode)
    return status.st_uid in (0, os.geteuid()) and not is_shared


def _compilers_lock() -> FileLock:
    """On the folder that `save` will use."""
    for folder in _cache_folders():
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            if os.access(folder, os.W_OK):
                return FileLock(folder, creates=False)
    return FileLock(None, creates=False)


def save_kernel_file(name: str, contents: bytes) -> Path | None:
    """In the first folder that can be written to, which it returns."""
    for folder in _cache_folders():
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            # Whatever the umask allows, only we may write to it.
            write_atomically(folder / name, lambda file: file.write(contents), mode=0o644)
            return folder
    return None


def _remove_outdated_files() -> None:
    """Those of other sources, beside the package. Other releases may share the other folders."""
    for path in PACKAGED.glob("*.kernel"):
        if not path.name.startswith(_digest(_SOURCES)):
            with suppress(OSError):
                path.unlink()


def _cache_folders() -> list[Path]:
    if not _SOURCES:  # frozen or zipped: without sources, releases cannot be told apart
        return []
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    usual = [PACKAGED, Path(home, "signfull_faiss", "kernels")]
    return [Path(numba.config.CACHE_DIR), *usual] if numba.config.CACHE_DIR else usual


def _digest(facts: Any) -> str:
    return hashlib.sha256(repr(facts).encode()).hexdigest()[:16]
