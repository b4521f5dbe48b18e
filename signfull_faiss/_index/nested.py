"""How an index that holds others calls them. A part may be one of ours, or FAISS's own."""

from typing import Any, TypeAlias

import faiss
import numpy as np
from faiss import SearchParameters

from signfull_faiss._core.engine import Results
from signfull_faiss._index import allowing
from signfull_faiss._index.hints import BaseSubset, IdFilter, Params, RangeResults, VectorsLike
from signfull_faiss._index.index import SignFullIndex
from signfull_faiss._inputs import checks, faiss_rows, identifiers
from signfull_faiss._storage.ids import Ids, field_of

# An index inside another. A wrapper derives from `faiss.Index`, and a `RefineIndex` acts as one.
SubIndex: TypeAlias = SignFullIndex | faiss.Index


class WrapperSubset(BaseSubset):
    """Some of a wrapper's own ids, from its `subset`. Searches return no others."""

    def __init__(self, index: SubIndex, kept: np.ndarray | BaseSubset) -> None:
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

    def search(self, x: VectorsLike, k: int, *, recall: float | None = None) -> Results:
        return self.index.search(x, k, recall=recall, allowed=self)

    def range_search(self, x: VectorsLike, threshold: float) -> RangeResults:
        if not hasattr(self.index, "range_search"):
            raise TypeError("a RefineIndex has no range search: call search with a large k")
        params = SearchParameters(sel=faiss.IDSelectorBatch(self.ids))
        return self.index.range_search(x, threshold, params=params)

    def __repr__(self) -> str:
        return f"<Subset of {self.ntotal:,} ids of an {type(self.index).__name__}>"


def is_ours(index: object) -> bool:
    """Only FAISS's own indexes have a C++ object."""
    return not hasattr(index, "this")


def ids_of(index: SubIndex) -> np.ndarray:
    return index.ids if is_ours(index) else faiss_rows.faiss_ids(index)


def ids_in_filter(index: SubIndex, given: IdFilter) -> np.ndarray:
    """The numbers that a filter names."""
    ids = ids_of(index)
    return allowing.chosen_ids(Ids(len(ids), ids), allowing.checked_filter(given))


def subset_contents(index: SubIndex, given: IdFilter) -> np.ndarray | BaseSubset:
    """`WrapperSubset.kept`, where the wrapper has the ids of this part."""
    return index.subset(given) if is_ours(index) else ids_in_filter(index, given)


def search_part(
    index: SubIndex,
    x: VectorsLike,
    k: int,
    params: Params,
    recall: float | None,
    allowed: IdFilter | None,
) -> Results:
    """Search with one filter, in the part's own ids. A part with no target ignores `recall`."""
    options: dict[str, Any] = {"recall": recall} if recall and has_target(index) else {}
    if isinstance(allowed, BaseSubset) and allowed.index is index and params is None:
        return allowed.search(x, k, **options)
    if allowed is not None and is_ours(index):
        options["allowed"] = allowed
    elif allowed is not None:
        allowing.require_one_filter(params)
        selector = allowing.checked_filter(allowed)
        if not isinstance(selector, faiss.IDSelector):
            is_mask = selector.dtype == bool
            ids = ids_in_filter(index, selector) if is_mask else identifiers.numbers(selector)
            selector = faiss.IDSelectorBatch(ids)
        params = with_selector(params or default_params(index), selector)
    return index.search(x, k, params=params, **options)


def checked_recall(index: object, recall: object) -> float | None:
    if recall is None:
        return None
    require_target(index)
    return checks.share("recall", recall)


def require_target(index: object) -> None:
    if not has_target(index):
        raise RuntimeError(f"no index in this {type(index).__name__} has a target recall")


def with_selector(params: SearchParameters, selector: faiss.IDSelector | None) -> SearchParameters:
    """A copy of the parameters, of the same class, with another selector."""
    kind = type(params)
    names = (name for name in dir(kind) if isinstance(getattr(kind, name), property))
    fields = {name: field_of(params, name) for name in names if name != "thisown"}
    return kind(**fields | {"sel": selector})


def inner_params(params: SearchParameters, field: str, index: SubIndex) -> Params:
    """The parameters in one field of a wrapper's, with the wrapper's selector joined to theirs."""
    inner = field_of(params, field)
    if params.sel is None:
        return inner
    inner = default_params(index) if inner is None else inner
    both = params.sel if inner.sel is None else faiss.IDSelectorAnd(params.sel, inner.sel)
    return with_selector(inner, both)


def default_params(index: SubIndex) -> SearchParameters:
    """Parameters that change nothing. FAISS's IVF indexes take only their own kind."""
    ivf = None if is_ours(index) else faiss.try_extract_index_ivf(index)
    return faiss.SearchParametersIVF(nprobe=ivf.nprobe) if ivf else SearchParameters()


def has_target(index: object) -> bool:
    return getattr(index, "recall", None) is not None
