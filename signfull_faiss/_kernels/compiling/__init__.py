"""A kernel is compiled once, for the types in its annotations, and kept on disk."""

import pkgutil
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import closing, suppress
from functools import cache, partial
from importlib import import_module
from itertools import product
from typing import Any, TypeVar, get_type_hints

import numba
import numpy as np
from numba import types
from numba.np.numpy_support import as_dtype

from signfull_faiss._kernels.compiling import children, files, targets
from signfull_faiss._runtime.interrupts import run_uninterrupted
from signfull_faiss._runtime.lazy import cached_property
from signfull_faiss._runtime.lock import around_forks

T = TypeVar("T")

# Without Numba's runtime there are no reference counts, and nothing can allocate.
_OPTIONS = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True, "no_rewrites": True}
_SCALARS = {int: types.int64, float: types.float32, bool: types.boolean}
_PACKAGE = __name__.rpartition(".")[0]
# The folders that hold kernels. The slowest to compile must start first.
_FOLDERS = ("search", "maxsim", "coding")
_COMPILED_TOGETHER = ("search", "coding")  # on first use; most programs need no other folder
_PATIENCE = 180  # seconds to wait for another process that is compiling

# A child that was forked in mid-compilation would wait for ever on Numba's and LLVM's locks.
_compiling = threading.RLock()
around_forks(_compiling.acquire, _compiling.release)

step: Callable[[T], T] = numba.njit(forceinline=True, no_cpython_wrapper=True, **_OPTIONS)
stage: Callable[[T], T] = numba.njit(forceinline=False, no_cpython_wrapper=True, **_OPTIONS)


class Kernel:
    """A function that Python calls, and that runs without the GIL."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        self.name = f"{function.__module__}.{function.__name__}".removeprefix(f"{_PACKAGE}.")
        hints = get_type_hints(function, include_extras=True)
        self.signature = tuple(numba_type(hints[name]) for name in hints if name != "return")
        self._check = _checker(types.Tuple(self.signature))

    def __call__(self, *arguments: Any) -> Any:
        self._check(arguments)
        return self.unchecked(*arguments)

    @cached_property
    def unchecked(self) -> Callable[..., Any]:
        """The machine code itself, for arguments whose types are known to be right."""
        _require_compiler()
        with _compiling:
            # An exception in one of LLVM's callbacks to Python can crash the process.
            contents = self._read_or_compile_file()
            if contents:
                with suppress(Exception):  # loading relies on Numba's private API
                    return run_uninterrupted(partial(files._unpack_result, contents)).entry_point
            result = run_uninterrupted(self.compiled_here)
            with suppress(Exception):
                files.save_kernel_file(
                    files.kernel_file_name(self.name, targets.numba_target()),
                    files.pack_result(result),
                )
            return result.entry_point

    def compiled_here(self) -> Any:
        """Numba's result. A user's process compiles only where a child cannot."""
        self._dispatcher = numba.njit(nogil=True, **_OPTIONS)(self._function)  # it owns the code
        self._dispatcher.compile(self.signature)
        return self._dispatcher.overloads[self.signature]

    def _read_or_compile_file(self) -> bytes | None:
        """The kernel's file. If there is none, children compile it with the other missing ones."""
        name = files.kernel_file_name(self.name, targets.chosen_target())
        folder = self.name.partition(".")[0]
        folders = _COMPILED_TOGETHER if folder in _COMPILED_TOGETHER else (folder,)
        return (
            files.read_kernel_file(name)
            or files.read_kernel_file(files.kernel_file_name(self.name, targets.numba_target()))
            or _compiled_once(folders).get(name)
        )


def every_kernel() -> dict[str, Kernel]:
    folders = (import_module(f"{_PACKAGE}.{name}") for name in _FOLDERS)
    found = (pkgutil.iter_modules(one.__path__, f"{one.__name__}.") for one in folders)
    modules = (import_module(module.name) for own in found for module in own)
    values = (value for module in modules for value in vars(module).values())
    return {value.name: value for value in values if isinstance(value, Kernel)}


def compile_missing(
    wanted: Sequence[targets.Target], folders: Sequence[str] = _FOLDERS
) -> dict[str, bytes]:
    """The file of each kernel, by name. Missing ones are compiled, and saved if that is possible.

    Processes take turns, so that those which start together compile each kernel once.
    """
    _require_compiler()
    kernels = [name for name in every_kernel() if name.partition(".")[0] in folders]
    found: dict[str, bytes] = {}
    missing: dict[targets.Target, list[str]] = {}
    with closing(files._compilers_lock()) as lock:
        with suppress(TimeoutError):
            lock.acquire(time.monotonic() + _PATIENCE)
        for target, kernel in product(wanted, kernels):
            name = files.kernel_file_name(kernel, target)
            contents = files.read_kernel_file(name)
            if contents:
                found[name] = contents
            else:
                missing.setdefault(target, []).append(kernel)
        if missing:
            found |= children._compile_in_children(missing)
    return found


@cache
def _compiled_once(folders: Sequence[str]) -> dict[str, bytes]:
    try:
        return compile_missing([targets.chosen_target()], folders) if files._cache_folders() else {}
    except (OSError, RuntimeError) as error:
        children._say(f"signfull_faiss: compiling in this process, which is slower ({error})\n")
        return {}


def _require_compiler() -> None:
    if numba.config.DISABLE_JIT:
        raise RuntimeError(
            "signfull_faiss's kernels run only when compiled: unset NUMBA_DISABLE_JIT"
        )


def check_arrays(arrays: T) -> T:
    """A named tuple for `Kernel.unchecked`, once its arrays have the types that it declares."""
    declared: Any = type(arrays)
    _checker_of(declared)(arrays)
    return arrays


@cache
def numba_type(hint: Any) -> types.Type:
    if hint in _SCALARS:
        return _SCALARS[hint]
    if hasattr(hint, "__metadata__"):
        return hint.__metadata__[0]
    fields = get_type_hints(hint, include_extras=True).values()
    return types.BaseTuple.from_types([numba_type(field) for field in fields], hint)


def _checker(kind: types.Type) -> Callable[[Any], None]:
    """Made once, since asking Numba's types for anything takes longer than a small kernel."""
    if isinstance(kind, types.BaseTuple):
        parts = list(map(_checker, kind.types))

        def check_parts(values: Any) -> None:
            for check, value in zip(parts, values, strict=True):
                check(value)

        return check_parts
    if not isinstance(kind, types.Array):
        return lambda value: None
    dtype, ndim, spaced = as_dtype(kind.dtype), kind.ndim, kind.layout == "A"

    def check_array(value: np.ndarray) -> None:
        # Rows may lie apart in layout "A", but the values of a row never do.
        whole_rows = not value.size or value.strides[-1] == value.itemsize
        whole = value.flags.c_contiguous or (spaced and whole_rows)
        if value.dtype != dtype or value.ndim != ndim or not whole:
            raise TypeError(f"expected {kind} for a kernel, got {value.dtype} {value.shape}")

    return check_array


@cache
def _checker_of(declared: Any) -> Callable[[Any], None]:
    return _checker(numba_type(declared))
