"""The types of the kernels' arguments, and the checks that Python's values have them.

A kernel's annotations give its signature. An array is annotated with one of the aliases here, and a
named tuple with its own class, whose fields are annotated in the same way.
"""

from collections.abc import Callable
from functools import cache
from typing import Annotated, Any, TypeVar, get_type_hints

import numpy as np
from numba import types
from numba.np.numpy_support import as_dtype

T = TypeVar("T")

PADDING = 64  # vectors are padded with zeros to a multiple of this
ZERO_WEIGHT = 128  # CPUs multiply unsigned bytes by signed ones, and the query is the signed one

Floats = Annotated[np.ndarray, types.float32[::1]]
Floats2 = Annotated[np.ndarray, types.float32[:, ::1]]
Doubles = Annotated[np.ndarray, types.float64[::1]]
FloatRows = Annotated[np.ndarray, types.float32[:, :]]  # strided: the rows need not be adjacent
Bytes = Annotated[np.ndarray, types.uint8[::1]]
Bytes2 = Annotated[np.ndarray, types.uint8[:, ::1]]
SignedBytes2 = Annotated[np.ndarray, types.int8[:, ::1]]
ByteRows = Annotated[np.ndarray, types.uint8[:, :]]
Weights = Annotated[np.ndarray, types.uint8[:, :, ::1]]
Shorts2 = Annotated[np.ndarray, types.int16[:, ::1]]
Sums = Annotated[np.ndarray, types.uint16[::1]]
Ints = Annotated[np.ndarray, types.int32[::1]]
Ints2 = Annotated[np.ndarray, types.int32[:, ::1]]
IntRows = Annotated[np.ndarray, types.int32[:, :]]
Flags = Annotated[np.ndarray, types.boolean[::1]]
Shorts = Annotated[np.ndarray, types.int16[::1]]
Unsigned = Annotated[np.ndarray, types.uint32[::1]]
Unsigned2 = Annotated[np.ndarray, types.uint32[:, ::1]]
Longs = Annotated[np.ndarray, types.int64[::1]]
Longs2 = Annotated[np.ndarray, types.int64[:, ::1]]

_SCALARS = {int: types.int64, float: types.float32, bool: types.boolean}


@cache
def numba_type(hint: type) -> types.Type:
    if hint in _SCALARS:
        return _SCALARS[hint]
    if hasattr(hint, "__metadata__"):
        return hint.__metadata__[0]
    fields = get_type_hints(hint, include_extras=True).values()
    return types.BaseTuple.from_types([numba_type(field) for field in fields], hint)


def type_checker(kind: types.Type) -> Callable[[Any], None]:
    """A function that raises TypeError unless a value's arrays have this type.

    It is made once, since asking Numba's types for anything takes longer than a small kernel.
    """
    if isinstance(kind, types.BaseTuple):
        parts = list(map(type_checker, kind.types))

        def check_parts(values: tuple) -> None:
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
def _checker_of(declared: type) -> Callable[[object], None]:
    return type_checker(numba_type(declared))


def check_arrays(arrays: T) -> T:
    """Return a named tuple for `Kernel.unchecked`, once its arrays have the declared types."""
    declared: type = type(arrays)
    _checker_of(declared)(arrays)
    return arrays
