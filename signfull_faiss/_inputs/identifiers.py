"""Ids as callers give them: whole numbers, text, or both.

Numbers alone become an int64 array. With any text among them, it is an array of `str` and `int`.
"""

from collections import Counter
from collections.abc import Sequence, Set
from numbers import Number
from typing import Any

import numpy as np

from signfull_faiss._inputs import checks
from signfull_faiss._inputs.conversion import as_array


def checked(values: Any, lowest: int = 0) -> np.ndarray:
    """In the shape given. Where -1 may stand for no id, so may None."""
    values = list(values) if isinstance(values, Set) else values
    if (array := as_array(values)).dtype.kind not in "OSTU" or not array.size:
        return checks.ids(array, lowest)
    given = np.array(values, object)  # `as_array` turns the numbers among text into text
    ids = [-1 if id is None and lowest < 0 else id for id in given.flat]
    if odd := [id for id in ids if not isinstance(id, str | Number)]:
        raise TypeError(f"expected integer ids, or text as str, got {odd[0]!r}")
    if not any(isinstance(id, str) for id in ids):
        return checks.ids(ids, lowest).reshape(given.shape)
    if "" in ids:
        raise ValueError(f"expected ids of one character or more, got '' at place {ids.index('')}")
    limits = lowest, checks.MAX_ID
    ids = [str(id) if isinstance(id, str) else checks.integer("an id", id, *limits) for id in ids]
    return np.array(ids, object).reshape(given.shape)


def of_rows(values: Any, count: int) -> np.ndarray:
    """One for each of `count` vectors, and all different."""
    ids = np.atleast_1d(checked(values))
    if ids.dtype != object:
        return checks.row_ids(ids, count)
    if ids.shape != (count,):
        raise ValueError(f"expected {count} ids, one a vector, got shape {ids.shape}")
    if (commonest := Counter(ids).most_common(1)[0])[1] > 1:
        raise ValueError(f"expected unique ids, got duplicate id {commonest[0]!r}")
    return ids


def candidates(values: Any, nq: int) -> np.ndarray:
    """A row of ids for each query. Shorter rows are padded with -1."""
    if _is_ragged(values):
        rows = [checked(row, lowest=-1) for row in values]
        dtype = np.result_type(*{row.dtype for row in rows})
        ids = np.full((len(rows), max(map(len, rows))), -1, dtype)
        for padded, row in zip(ids, rows, strict=True):
            padded[: len(row)] = row
    else:
        ids = checked(values, lowest=-1)
    if ids.ndim == 1 and (nq == 1 or ids.size == nq == 0):
        ids = ids.reshape(nq, ids.size)
    if ids.ndim != 2 or len(ids) != nq:
        raise ValueError(f"expected ids of shape ({nq}, c), one row a query, got {ids.shape}")
    return ids


def _is_ragged(values: Any) -> bool:
    is_column = getattr(values, "dtype", None) == np.dtype(object) and values.ndim == 1
    if not (is_column or isinstance(values, Sequence)):
        return False
    is_row = (hasattr(row, "__len__") and not isinstance(row, str | bytes) for row in values)
    return len(values) > 0 and all(is_row)
