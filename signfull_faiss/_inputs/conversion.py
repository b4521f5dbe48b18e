"""Tensors, lists and the columns of tables to NumPy arrays, and results as FAISS returns them."""

import sys
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, TypeVar

import faiss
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


def deliver_results(like: Any, results: tuple[np.ndarray, ...], *given: Any) -> Any:
    """The results, copied into any arrays that the caller has given for them.

    As in FAISS, a tensor gets tensors back once `faiss.contrib.torch_utils` has been imported.
    """
    outputs = list(results)
    if hasattr(like, "detach") and "faiss.contrib.torch_utils" in sys.modules:
        signed = (a.astype(np.int64) if a.dtype == np.uint64 else a for a in results)
        outputs = [sys.modules["torch"].from_numpy(a).to(like.device) for a in signed]
    for place, output in enumerate(given):
        if output is not None:
            outputs[place] = _fill_output(output, results[place])
    return tuple(outputs)


def assign(
    index: faiss.Index, x: ArrayLike, k: int, labels: np.ndarray | None = None
) -> np.ndarray:
    """Search, and return only the ids."""
    return index.search(x, k, I=labels)[1]


def _fill_output(output: Any, result: np.ndarray) -> Any:
    dtype = str(getattr(output, "dtype", type(output).__name__)).removeprefix("torch.")
    if dtype != result.dtype.name or tuple(output.shape) != result.shape:
        raise ValueError(
            f"expected an array to fill of {result.dtype} and shape {result.shape}, "
            f"got {dtype} and shape {tuple(getattr(output, 'shape', ()))}"
        )
    output[...] = sys.modules["torch"].from_numpy(result) if hasattr(output, "detach") else result
    return output
