"""How an index that holds others calls them. A part may be one of ours, or FAISS's own."""

from typing import Any

import faiss
import numpy as np

from signfull_faiss._core.engine import Results
from signfull_faiss._index import allowing
from signfull_faiss._index.allowing import BaseSubset
from signfull_faiss._inputs import checks, faiss_rows, identifiers
from signfull_faiss._storage.ids import Ids, field_of


class WrapperSubset(BaseSubset):
    """Some of a wrapper's own ids, from its `subset`. Searches return no others."""

    def __init__(self, index: Any, kept: np.ndarray | BaseSubset) -> None:
        """`kept` is ids that never change, or a subset of a part that has the same ids."""
        self.index, self.kept = index, kept

    @property
    def ids(self) -> np.ndarray:
        if isinstance(self.kept, BaseSubset):
            return self.kept.ids
        return np.intersect1d(self.kept, self.index.ids)

    @property
    def ntotal(self) -> int:
        """How many of its ids the wrapper holds now."""
        return len(self.ids)

    def search(self, x: Any, k: int, *, recall: float | None = None) -> Results:
        return self.index.search(x, k, recall=recall, allowed=self)

    def range_search(self, x: Any, threshold: float) -> tuple[np.ndarray, ...]:
        """Where the wrapper has one."""
        params = faiss.SearchParameters(sel=faiss.IDSelectorBatch(self.ids))
        return self.index.range_search(x, threshold, params=params)

    def __repr__(self) -> str:
        return f"<Subset of {self.ntotal:,} ids of an {type(self.index).__name__}>"


def is_ours(index: Any) -> bool:
    """Only FAISS's own indexes have a C++ object."""
    return not hasattr(index, "this")


def ids_of(index: Any) -> np.ndarray:
    return index.ids if is_ours(index) else faiss_rows.faiss_ids(index)


def ids_in_filter(index: Any, given: Any) -> np.ndarray:
    """The numbers that a checked filter names."""
    ids = ids_of(index)
    return allowing.chosen_ids(Ids(len(ids), ids), given)


def subset_contents(index: Any, given: Any) -> np.ndarray | BaseSubset:
    """`WrapperSubset.kept`, where the wrapper has the ids of this part."""
    if is_ours(index):
        return index.subset(given)
    return ids_in_filter(index, allowing.checked_filter(given, identifiers.LOWEST))


def search_part(
    index: Any, x: Any, k: int, params: Any, recall: float | None, allowed: Any = None
) -> Results:
    """A part with no target searches as it always does. `allowed` is one filter, in its ids."""
    options: dict[str, Any] = {"recall": recall} if recall and has_target(index) else {}
    if isinstance(allowed, BaseSubset) and allowed.index is index and params is None:
        return allowed.search(x, k, **options)
    if allowed is not None and is_ours(index):
        options["allowed"] = allowed
    elif allowed is not None:
        allowing.require_one_filter(params)
        selector = allowing.checked_filter(allowed, identifiers.LOWEST)
        if not isinstance(selector, faiss.IDSelector):
            is_mask = selector.dtype == bool
            ids = ids_in_filter(index, selector) if is_mask else identifiers.numbers(selector)
            selector = faiss.IDSelectorBatch(ids)
        params = with_selector(params or default_params(index), selector)
    return index.search(x, k, params=params, **options)


def checked_recall(index: Any, recall: Any) -> float | None:
    """The `recall` of one search."""
    if recall is not None:
        require_target(index)
    return None if recall is None else checks.share("recall", recall)


def require_target(index: Any) -> None:
    if not has_target(index):
        raise RuntimeError(f"no index in this {type(index).__name__} has a target recall")


def with_selector(params: Any, selector: Any) -> Any:
    """A copy, of the same class."""
    kind = type(params)
    names = (name for name in dir(kind) if isinstance(getattr(kind, name), property))
    fields = {name: field_of(params, name) for name in names if name != "thisown"}
    return kind(**fields | {"sel": selector})


def inner_params(params: Any, field: str, default: Any) -> Any:
    """The parameters in one field of a wrapper's, with the wrapper's selector joined to theirs."""
    inner = field_of(params, field)
    if params.sel is None:
        return inner
    inner = default if inner is None else inner
    both = params.sel if inner.sel is None else faiss.IDSelectorAnd(params.sel, inner.sel)
    return with_selector(inner, both)


def default_params(index: Any) -> Any:
    """Parameters that change nothing. FAISS's IVF indexes take only their own kind."""
    ivf = None if is_ours(index) else faiss.try_extract_index_ivf(index)
    return faiss.SearchParametersIVF(nprobe=ivf.nprobe) if ivf else faiss.SearchParameters()


def has_target(index: Any) -> bool:
    return getattr(index, "recall", None) is not None
