"""FAISS's search parameters, as indexes that hold other indexes pass them on."""

from typing import Any

import faiss

from signfull_faiss._storage.ids import field_of


def with_selector(params: Any, selector: Any) -> Any:
    """A copy, of the same class."""
    kind = type(params)
    names = (name for name in dir(kind) if isinstance(getattr(kind, name), property))
    fields = {name: field_of(params, name) for name in names if name != "thisown"}
    return kind(**fields | {"sel": selector})


def for_inner_index(params: Any, field: str, default: Any) -> Any:
    """The parameters in one field of a wrapper's, with the wrapper's selector joined to theirs."""
    inner = field_of(params, field)
    if params.sel is None:
        return inner
    inner = default if inner is None else inner
    both = params.sel if inner.sel is None else faiss.IDSelectorAnd(params.sel, inner.sel)
    return with_selector(inner, both)


def default_for(index: Any) -> Any:
    """Parameters that change nothing. FAISS's IVF indexes take only their own kind."""
    ivf = faiss.try_extract_index_ivf(index) if hasattr(index, "this") else None
    return faiss.SearchParametersIVF(nprobe=ivf.nprobe) if ivf else faiss.SearchParameters()


def has_target(index: Any) -> bool:
    return getattr(index, "recall", None) is not None


def searched(index: Any, x: Any, k: int, params: Any, recall: float | None) -> Any:
    """The index may be FAISS's own, or have no target, and then searches as it always does."""
    if recall is not None and has_target(index):
        return index.search(x, k, params=params, recall=recall)
    return index.search(x, k, params=params)
