"""Compiled kernels on disk, one file each.

Numba's own cache refuses a read-only folder, watches only one source file, and updates its index
without a lock. Here a file's name hashes everything that affects the compiled code, and each file
is published by an atomic rename.
"""

import hashlib
import os
import pickle
import secrets
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any

import llvmlite
import numba
from numba.core import caching, compiler, serialize

_FOLDER = Path(__file__).parent.parent
# Hashed on import, so that they match the running code even if the package is upgraded later.
_SOURCES = [hashlib.sha256(path.read_bytes()).digest() for path in sorted(_FOLDER.rglob("*.py"))]
_SETTINGS = ("BOUNDSCHECK", "OPT", "LOOP_VECTORIZE", "SLP_VECTORIZE", "DEBUGINFO_DEFAULT")
_CHECKSUM = 32  # bytes, at the start of a file


class KernelCache(caching.NullCache):
    """Relies on Numba's private API, so any failure falls back to compiling the kernel."""

    def __init__(self, name: str) -> None:
        self._name = name

    def load_overload(self, signature: Any, context: Any) -> Any:
        for folder in _folders():
            with suppress(Exception):
                data = (folder / self._file_name(context)).read_bytes()
                if hashlib.sha256(data[_CHECKSUM:]).digest() == data[:_CHECKSUM]:
                    return compiler.CompileResult._rebuild(context, *pickle.loads(data[_CHECKSUM:]))
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        for folder in _folders():
            with suppress(Exception):
                if not result.library.has_dynamic_globals:  # those are valid only in this process
                    data = serialize.dumps(result._reduce())
                    path = folder / self._file_name(result.target_context)
                    _publish(path, hashlib.sha256(data).digest() + data)
                return

    def _file_name(self, context: Any) -> str:
        versions = numba.__version__, llvmlite.__version__, sys.version, sys.flags.optimize
        settings = [str(getattr(numba.config, name)) for name in _SETTINGS]
        cpu = context.codegen().magic_tuple()
        key = hashlib.sha256(repr((_SOURCES, versions, settings, cpu)).encode()).hexdigest()
        return f"{self._name}-{key[:24]}.kernel"


def _folders() -> list[Path]:
    if not _SOURCES:  # frozen or zipped: without sources, releases cannot be told apart
        return []
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    usual = [_FOLDER / "__pycache__", Path(home, "signfull_faiss", "kernels")]
    return [Path(numba.config.CACHE_DIR), *usual] if numba.config.CACHE_DIR else usual


def _publish(path: Path, data: bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary = path.with_suffix(f".{secrets.token_hex(4)}.tmp")
    try:
        temporary.write_bytes(data)
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)
