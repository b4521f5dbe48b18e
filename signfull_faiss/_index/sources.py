"""What `build_index` takes, as rows with their ids and their metric."""

from typing import Any

import faiss

from signfull_faiss._inputs import checks
from signfull_faiss._readers import dataset, formats
from signfull_faiss._readers.dataset import Dataset
from signfull_faiss._runtime.memory import Allocator
from signfull_faiss._runtime.warn import warn


def source_of(x: Any, ids: Any, metric: Any, allocator: Allocator) -> Dataset:
    """`ids` and `metric` are the caller's, which come before any that `x` has."""
    column = ids if isinstance(ids, str) else None
    if dataset.names_files(x):
        with_ids = ids is None or bool(column)
        source = dataset.read(x, metric, id_column=column, with_ids=with_ids, allocator=allocator)
    elif column is not None:
        raise TypeError(f"ids={ids!r} names a column, and only files have columns")
    elif isinstance(x, faiss.Index):
        vectors = formats.of_faiss(x)
        metric = checks.metric(vectors.metric if metric is None else metric)
        source = Dataset(vectors.rows, vectors.ids, metric.name, ())
    else:
        metric = checks.metric("cosine" if metric is None else metric)
        source = Dataset(checks.rows(x), None, metric.name, ())
    if ids is None or column is not None:
        ids = _numbers_or_none(source.ids, column)
    return source._replace(ids=None if ids is None else checks.row_ids(ids, source.rows.shape[0]))


def _numbers_or_none(ids: Any, column: str | None) -> Any:
    if ids is None or ids.dtype.kind == "i":
        return ids
    problem = "the id column is not all whole numbers, which an index's ids are"
    if column is not None:
        raise ValueError(f"{problem}; `signfull-faiss build` keeps text ids")
    warn(f"{problem}, so ids are row numbers, from 0")
    return None
