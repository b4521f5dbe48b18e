"""Tensors, lists and the columns of tables to NumPy arrays."""

import sys
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

if TYPE_CHECKING:
    import jax

ArrayT = TypeVar("ArrayT", np.ndarray, "jax.Array")  # for functions that take NumPy or JAX as `xp`


def is_sparse(x: object) -> bool:
    """This does not import SciPy: whoever has a sparse matrix has done that."""
    return "scipy.sparse" in sys.modules and sys.modules["scipy.sparse"].issparse(x)


def dense(x: Any) -> np.ndarray:
    return x.toarray() if is_sparse(x) else x


def as_array(values: Any) -> np.ndarray:
    if hasattr(values, "detach"):  # a PyTorch tensor, perhaps on a GPU or in bfloat16
        values = values.detach().cpu()
        values = values.float() if "bfloat16" in str(values.dtype) else values
    try:
        array = np.asarray(values)
    except ValueError:  # NumPy does not say which row is the odd one
        return stack_rows(values)
    if array.dtype.kind == "O" and array.size:
        column = array[:, 0] if array.shape[1:] == (1,) else array
        if column.ndim == 1 and any(np.ndim(row) for row in column):
            return stack_rows(column)
        return np.asarray(array.tolist())
    return array.astype(np.float32) if array.dtype.kind == "V" and not array.dtype.names else array


def stack_rows(column: Sequence[ArrayLike] | np.ndarray, first: int = 0) -> np.ndarray:
    """Stack a column whose every cell is a vector, as pandas, Arrow and polars give them."""
    rows: list[np.ndarray] = []
    for number, cell in enumerate(column, start=first):
        row = np.asarray(cell)
        if row.ndim != 1 or (row.dtype.kind == "O" and any(value is None for value in row)):
            raise ValueError(
                f"expected a vector in every row, got {cell!r:.60} in row {number}; "
                "drop or fill the rows that are null"
            )
        if rows and len(row) != len(rows[0]):
            raise ValueError(
                f"expected rows of equal length, got {len(rows[0])} values in row {first} "
                f"and {len(row)} in row {number}"
            )
        rows.append(np.asarray(row.tolist()) if row.dtype.kind == "O" else row)
    return np.stack(rows)
