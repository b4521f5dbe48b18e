"""The argument `allowed=`: a mask or ids, or one of those for each query."""

from collections.abc import Sequence, Set
from typing import Any

import faiss
import numpy as np

from signfull_faiss._core.state import State
from signfull_faiss._index.owner import is_mask
from signfull_faiss._inputs import identifiers
from signfull_faiss._inputs.conversion import as_array
from signfull_faiss._storage.allowed import Allowed, Listed, by_mask, by_selector


def ids_or_selector(ids: Any) -> Any:
    """A boolean mask stays as it is."""
    if isinstance(ids, faiss.IDSelector) or (type(ids) is np.ndarray and ids.dtype == bool):
        return ids
    ids = list(ids) if isinstance(ids, Set) else ids
    array = as_array(ids)
    return array if array.dtype == bool else identifiers.checked(ids).ravel()


def for_each_query(allowed: Any, count: int) -> Sequence[Any] | None:
    """None if one filter serves all the queries."""
    if isinstance(allowed, list | tuple):
        is_nested = len(allowed) > 0 and not (np.isscalar(allowed[0]) or _axes(allowed[0]) == 0)
    else:
        is_nested = (_axes(allowed) or 0) > 1
    if is_nested and len(allowed) != count:
        raise ValueError(f"expected a filter for each of the {count} queries, got {len(allowed)}")
    return allowed if is_nested else None


def allowed_rows(state: State, allowed: Any) -> Allowed:
    ids, given = state.table.ids, ids_or_selector(allowed)
    if isinstance(given, faiss.IDSelector):
        readable = by_selector(ids, given)
        return Listed(ids, ids.selected(given)) if readable is None else readable
    if is_mask(state, given):
        return by_mask(ids, given)
    return Listed.of(ids, state.rows_of(given))


def _axes(value: Any) -> int | None:
    return getattr(value, "ndim", None)
