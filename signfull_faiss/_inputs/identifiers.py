"""Ids as callers give them: whole numbers, text, or both. Every id is converted here.

Numbers alone become an int64 array. With any text among them, it is an array of `str` and `int`.
"""

from collections import Counter
from collections.abc import Iterable, Sequence
from numbers import Number
from typing import Any
from uuid import UUID

import numpy as np
from numpy.typing import ArrayLike

from signfull_faiss._inputs import checks, conversion

LOWEST = -(2**63)  # FAISS's wrappers take negative ids too


def as_array(values: object) -> np.ndarray:
    """Numbers or bools in their own dtype, and anything else as objects.

    NumPy's own text arrays give every id the width of the longest.
    """
    dtype = getattr(values, "dtype", None)
    if hasattr(values, "detach") or (isinstance(dtype, np.dtype) and dtype.kind in "biuf"):
        return conversion.as_array(values)
    is_whole = isinstance(values, str | bytes | list) or hasattr(values, "__array__")
    values = list(values) if isinstance(values, Iterable) and not is_whole else values
    array = np.array(values, object)
    ids = array.ravel().tolist()
    kinds = set(map(type, ids))
    if not kinds <= {int, str}:
        ids = list(map(_python_value, ids))
        kinds = set(map(type, ids))
    if all(issubclass(kind, Number) for kind in kinds):
        return np.array(ids).reshape(array.shape)
    return np.fromiter(ids, object, len(ids)).reshape(array.shape)


def convert(values: object, lowest: int = 0) -> np.ndarray:
    """Check and convert ids, in the shape given. Where -1 may stand for no id, so may None."""
    array = as_array(values)
    if array.dtype != object:
        return whole_numbers(array, lowest)
    ids = [-1 if id is None and lowest < 0 and array.ndim else id for id in array.flat]
    if odd := [id for id in ids if not isinstance(id, str | Number)]:
        raise TypeError(f"expected integer ids, or text as str, got {odd[0]!r}")
    if not any(isinstance(id, str) for id in ids):
        return whole_numbers(ids, lowest).reshape(array.shape)
    if "" in ids:
        raise ValueError(f"expected ids of one character or more, got '' at place {ids.index('')}")
    limits = lowest, checks.MAX_ID
    ids = [id if isinstance(id, str) else checks.integer("an id", id, *limits) for id in ids]
    return np.array(ids, object).reshape(array.shape)


def whole_numbers(values: ArrayLike, lowest: int = 0) -> np.ndarray:
    """Numbers from `as_array` as int64, if they are whole and at least `lowest`."""
    array = np.asarray(values)
    if array.dtype.kind not in "iuf" and array.size:
        raise TypeError(f"expected integer ids below 2**63, got dtype {array.dtype}")
    # Floats are accepted only in the range where they represent integers exactly.
    top = 2 ** np.finfo(array.dtype).nmant if array.dtype.kind == "f" else checks.MAX_ID
    valid = (array >= lowest) & (array <= top)
    if array.dtype.kind == "f":
        valid &= array == np.floor(array)
    if not valid.all():
        odd = array[~valid].flat[0]
        limits = "" if odd != np.floor(odd) else f" from {lowest} to {top}"
        raise ValueError(f"expected integer ids{limits}, got {odd}")
    return array.astype(np.int64)


def single(id: object) -> np.ndarray:
    """One id, as an array of one."""
    ids = convert(id)
    if ids.ndim:
        raise TypeError(f"expected one id, an integer or text, got {id!r:.80}")
    return ids.reshape(1)


def numbers(values: object, lowest: int = LOWEST) -> np.ndarray:
    """Convert ids where text is not allowed."""
    ids = convert(values, lowest)
    if ids.dtype == object:
        text = next(id for id in ids.flat if isinstance(id, str))
        raise TypeError(f"expected integer ids, got the text {text!r:.80}")
    return ids


def of_rows(values: object, count: int) -> np.ndarray:
    """Convert the ids of `count` vectors, which must all differ."""
    ids = np.atleast_1d(convert(values))
    if ids.shape != (count,):
        raise ValueError(f"expected {count} ids, one a vector, got shape {ids.shape}")
    if ids.dtype == object:
        repeats = [id for id, times in Counter(ids).most_common(1) if times > 1]
    else:
        ordered = np.sort(ids)
        repeats = ordered[1:][ordered[1:] == ordered[:-1]][:1].tolist()
    if repeats:
        raise ValueError(f"expected unique ids, got duplicate id {repeats[0]!r}")
    return ids


def candidates(values: Any, nq: int) -> np.ndarray:
    """A row of ids for each query. Shorter rows are padded with -1."""
    if _is_ragged(values):
        rows = [convert(row, lowest=-1) for row in values]
        dtype = np.result_type(*{row.dtype for row in rows})
        ids = np.full((len(rows), max(map(len, rows))), -1, dtype)
        for padded, row in zip(ids, rows, strict=True):
            padded[: len(row)] = row
    else:
        ids = convert(values, lowest=-1)
    if ids.ndim == 1 and (nq == 1 or ids.size == nq == 0):
        ids = ids.reshape(nq, ids.size)
    if ids.ndim != 2 or len(ids) != nq:
        raise ValueError(f"expected ids of shape ({nq}, c), one row a query, got {ids.shape}")
    return ids


def require_found(ids: np.ndarray, rows: np.ndarray, count: int) -> None:
    if unknown := ids[(rows < 0) & (ids != -1)][:1].tolist():
        raise ValueError(f"id {unknown[0]!r} is not among the index's {count:,} ids")


def text_of(id: object) -> str:
    """An id as text, which is the only kind that document stores have."""
    id = _python_value(id)
    is_container = isinstance(id, Iterable) and not isinstance(id, str)
    if id is None or is_container or (id != id) is not False:  # pandas' NA is not even unequal
        raise TypeError(f"expected text or a number for an id, got {id!r:.80}")
    return str(id)


def texts_of(ids: object) -> list[str]:
    return list(map(text_of, as_list(ids)))


def as_list(ids: object) -> list[Any]:
    if isinstance(ids, str | bytes) or not isinstance(ids, Iterable):
        raise TypeError(f"expected a list of ids, got {ids!r:.80}")
    return list(ids)


def _python_value(id: Any) -> Any:
    """Python's own value, for a scalar of NumPy, PyTorch or Arrow."""
    if isinstance(id, str | UUID):
        return str(id)
    if getattr(id, "ndim", None) == 0:
        return id.item()
    return _python_value(id.as_py()) if hasattr(id, "as_py") else id


def _is_ragged(values: Any) -> bool:
    is_column = getattr(values, "dtype", None) == np.dtype(object) and values.ndim == 1
    if not (is_column or isinstance(values, Sequence)):
        return False
    is_row = (hasattr(row, "__len__") and not isinstance(row, str | bytes) for row in values)
    return len(values) > 0 and all(is_row)
