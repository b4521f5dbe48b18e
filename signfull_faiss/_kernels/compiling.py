"""Compile a kernel once, for the types in its annotations, and keep it on disk."""

import hashlib
import pickle
import sys
from collections.abc import Callable
from functools import cache, cached_property
from pathlib import Path
from typing import Any, TypeVar, get_type_hints

import numba
import numpy as np
from numba import types
from numba.core import caching, event
from numba.np.numpy_support import as_dtype

T = TypeVar("T")

# Without Numba's runtime there are no reference counts, and nothing can allocate.
_OPTIONS = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}
_SCALARS = {int: types.int64, float: types.float32, bool: types.boolean}

step: Callable[[T], T] = numba.njit(forceinline=True, no_cpython_wrapper=True, **_OPTIONS)
stage: Callable[[T], T] = numba.njit(forceinline=False, no_cpython_wrapper=True, **_OPTIONS)


class Kernel:
    """A function that Python calls, and that runs without the GIL."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        hints = get_type_hints(function, include_extras=True)
        self.signature = tuple(numba_type(hints[name]) for name in hints if name != "return")
        self._check = _checker(types.Tuple(self.signature))

    def __call__(self, *arguments: Any) -> Any:
        self._check(arguments)
        return self.unchecked(*arguments)

    @cached_property
    def unchecked(self) -> Callable[..., Any]:
        """The machine code itself, for arguments whose types are known to be right."""
        function = self._function
        # Numba names its cache files after the function, and watches that function's file alone.
        function.__qualname__ = f"{function.__name__}_{_fingerprint()}"
        with event.install_listener("numba:compile", _Notice(function)):
            try:
                return self._compile(cached=True)
            except (RuntimeError, OSError):  # no folder is writable, or the disk is full
                return self._compile(cached=False)

    def _compile(self, cached: bool) -> Callable[..., Any]:
        dispatcher = numba.njit(nogil=True, **_OPTIONS)(self._function)
        if cached:
            dispatcher._cache = _Cache(self._function)
        self._dispatcher = dispatcher  # it owns the machine code
        try:
            return dispatcher.compile(self.signature)
        except (pickle.UnpicklingError, EOFError):  # a damaged cache, which this empties
            dispatcher.recompile()
            return dispatcher.compile(self.signature)


def checked(arrays: T) -> T:
    """A named tuple for `Kernel.unchecked`, once its arrays have the types that it declares."""
    declared: Any = type(arrays)
    _checker_of(declared)(arrays)
    return arrays


class _Cache(caching.FunctionCache):
    def load_overload(self, signature: Any, context: Any) -> Any:
        """Numba would first import all that it can compile, SciPy's BLAS too. We need none."""
        with self._guard_against_spurious_io_errors():
            return self._load_overload(signature, context)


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
def _fingerprint() -> str:
    """Of all that shapes the machine code."""
    config = numba.config
    settings = numba.__version__, config.BOUNDSCHECK, config.CPU_NAME, config.CPU_FEATURES
    digest = hashlib.sha256(repr(settings).encode())
    for path in sorted(Path(__file__).parent.rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()[:16]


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
        whole = value.flags.c_contiguous or (
            spaced and (not value.size or value.strides[-1] == value.itemsize)
        )
        if value.dtype != dtype or value.ndim != ndim or not whole:
            raise TypeError(f"expected {kind} for a kernel, got {value.dtype} {value.shape}")

    return check_array


@cache
def _checker_of(declared: Any) -> Callable[[Any], None]:
    return _checker(numba_type(declared))
