"""Which vectors a call means: a mask, ids, a selector or a subset; or one for each query."""

from collections.abc import Callable
from typing import Any, TypeAlias

import faiss
import numpy as np

from signfull_faiss._core.engine import Results
from signfull_faiss._core.state import State
from signfull_faiss._index.hints import BaseSubset, Params
from signfull_faiss._inputs import checks, identifiers
from signfull_faiss._inputs.metrics import Metric
from signfull_faiss._runtime.threads import map_in_threads
from signfull_faiss._storage.allowed import Allowed, ListedRows, by_mask, by_selector
from signfull_faiss._storage.ids import Ids

CheckedFilter: TypeAlias = np.ndarray | faiss.IDSelector


def checked_filter(given: object, lowest: int = identifiers.LOWEST) -> CheckedFilter:
    """A selector, a mask, or ids in one dimension. The -1 that pads a result names no vector."""
    if isinstance(given, faiss.IDSelector) or (type(given) is np.ndarray and given.dtype == bool):
        return given
    if isinstance(given, BaseSubset):
        return given.ids
    array = identifiers.as_array(given)
    return array if array.dtype == bool else identifiers.convert(array, lowest).ravel()


def is_mask(given: object, count: int) -> bool:
    """Whether it is a bool for each of so many ids. Numbers that look like that are refused."""
    if not isinstance(given, np.ndarray):
        return False
    has_one_each = given.shape == (count,)
    if given.dtype != bool:
        if has_one_each and count > 2 and given.dtype == np.int64 and not (given >> 1).any():
            raise ValueError(
                f"got a 0 or a 1 for each of the {count:,} ids, which could be a mask or "
                "ids: for a mask, use .astype(bool)"
            )
        return False
    if not has_one_each:
        raise ValueError(
            f"expected a bool for each of the {count:,} ids in index.ids, got shape {given.shape}"
        )
    return True


def allowed_rows(state: State, given: CheckedFilter) -> Allowed:
    ids = state.table.ids
    if isinstance(given, faiss.IDSelector):
        return _selected_rows(ids, given)
    if is_mask(given, state.ntotal):
        return by_mask(ids, given)
    return ListedRows.from_found(ids, state.rows_of(given))


def chosen_ids(ids: Ids, given: CheckedFilter) -> np.ndarray:
    """The numbers that a checked filter names. A mask or a selector chooses among `ids`."""
    if isinstance(given, faiss.IDSelector):
        return ids.of(_selected_rows(ids, given).rows())
    ascending = ids.order.ascending
    return ascending[given] if is_mask(given, len(ascending)) else identifiers.numbers(given)


def search_with_filters(
    search: Callable[..., Results], x: checks.Rows, k: int, allowed: object, metric: Metric
) -> Results:
    """Call `search(queries, filter)` once, or for each query if each has a filter of its own."""
    count = len(x) if isinstance(x, list) else x.shape[0]
    each = filters_by_query(allowed, count)
    if each is None:
        return search(x, allowed)
    found = map_in_threads(lambda n: search(x[n : n + 1], each[n]), range(count))
    D, I = map(np.vstack, zip(metric.no_results(0, k), *found, strict=True))
    return D, I


def filters_by_query(allowed: Any, count: int) -> list | None:
    """The filter of each of so many queries, or None if they all share one."""
    if isinstance(allowed, list | tuple):
        is_nested = len(allowed) > 0 and _is_a_filter(allowed[0])
    else:
        is_nested = getattr(allowed, "ndim", 0) > 1
    if not is_nested:
        return None
    each = list(allowed)
    if len(each) != count:
        raise ValueError(f"expected a filter for each of the {count} queries, got {len(each)}")
    return each


def require_one_filter(params: Params) -> None:
    """Raise if a search that has `allowed` has a selector too."""
    if getattr(params, "sel", None) is not None:
        raise ValueError("expected either allowed= or a selector in params, but got both")


def _selected_rows(ids: Ids, selector: faiss.IDSelector) -> Allowed:
    readable = by_selector(ids, selector)
    return ListedRows(ids, ids.select_rows(selector)) if readable is None else readable


def _is_a_filter(value: object) -> bool:
    """Whether an item of a list is a whole filter, and not one id."""
    if isinstance(value, str | bytes) or getattr(value, "ndim", None) == 0:
        return False
    return isinstance(value, faiss.IDSelector | BaseSubset) or hasattr(value, "__iter__")
