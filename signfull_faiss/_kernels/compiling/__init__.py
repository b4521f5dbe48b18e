"""Compile a kernel once, for the types in its annotations, and keep it on disk."""

import sys
import threading
from collections.abc import Callable
from functools import cache
from typing import Any, TypeVar, get_type_hints

import numba
import numpy as np
from numba import types
from numba.core import event
from numba.np.numpy_support import as_dtype

from signfull_faiss._kernels.compiling.cache import KernelCache
from signfull_faiss._runtime.interrupts import uninterrupted
from signfull_faiss._runtime.lazy import cached_property
from signfull_faiss._runtime.lock import around_forks

T = TypeVar("T")

# Without Numba's runtime there are no reference counts, and nothing can allocate.
_OPTIONS = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}
_SCALARS = {int: types.int64, float: types.float32, bool: types.boolean}

# A child that was forked in mid-compilation would wait for ever on Numba's and LLVM's locks.
_compiling = threading.RLock()
around_forks(_compiling.acquire, _compiling.release)

step: Callable[[T], T] = numba.njit(forceinline=True, no_cpython_wrapper=True, **_OPTIONS)
stage: Callable[[T], T] = numba.njit(forceinline=False, no_cpython_wrapper=True, **_OPTIONS)


class Kernel:
    """A function that Python calls, and that runs without the GIL."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        hints = get_type_hints(function, include_extras=True)
        self.signature = tuple(numba_type(hints[name]) for name in hints if name != "return")
        self._check = _checker(types.Tuple(self.signature))
        self._dispatcher = numba.njit(nogil=True, **_OPTIONS)(function)  # it owns the machine code

    def __call__(self, *arguments: Any) -> Any:
        self._check(arguments)
        return self.unchecked(*arguments)

    @cached_property
    def unchecked(self) -> Callable[..., Any]:
        """The machine code itself, for arguments whose types are known to be right."""
        if not hasattr(self._dispatcher, "compile"):
            raise RuntimeError(
                "signfull_faiss's kernels run only when compiled: unset NUMBA_DISABLE_JIT"
            )
        with _compiling:
            # An exception in one of LLVM's callbacks to Python can crash the process.
            return uninterrupted(self._compiled)

    def _compiled(self) -> Callable[..., Any]:
        function = self._function
        self._dispatcher._cache = KernelCache(f"{function.__module__}.{function.__name__}")
        with event.install_listener("numba:compile", _Notice(function)):
            return self._dispatcher.compile(self.signature)


def checked(arrays: T) -> T:
    """A named tuple for `Kernel.unchecked`, once its arrays have the types that it declares."""
    declared: Any = type(arrays)
    _checker_of(declared)(arrays)
    return arrays


class _Notice(event.Listener):
    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function

    def on_start(self, started: event.Event) -> None:
        if started.data["dispatcher"].py_func is self._function and sys.stderr:
            name = self._function.__name__
            print(f"signfull_faiss: compiling the {name} kernel for this CPU", file=sys.stderr)

    def on_end(self, ended: event.Event) -> None:
        pass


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
