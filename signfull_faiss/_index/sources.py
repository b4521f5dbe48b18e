"""What `build_index` takes, as rows with their ids and their metric."""

from typing import Any

import faiss
import numpy as np

from signfull_faiss._index.base import BaseIndex
from signfull_faiss._index.wrappers import Wrapper
from signfull_faiss._inputs import checks, identifiers, vector_sets
from signfull_faiss._readers import dataset, formats, packed_bits
from signfull_faiss._readers.dataset import Dataset
from signfull_faiss._runtime.memory import Allocator


def source_of(x: Any, ids: Any, metric: Any, column: Any, allocator: Allocator) -> Dataset:
    """`ids` and `metric` are the caller's, which come before any that `x` has."""
    id_column = ids if isinstance(ids, str) else None
    if dataset.names_files(x):
        with_ids = ids is None or bool(id_column)
        source = dataset.read(x, metric, column, id_column, with_ids=with_ids, allocator=allocator)
    elif (named := id_column if column is None else column) is not None:
        raise TypeError(f"{named!r} names a column, and only files have columns")
    elif isinstance(x, BaseIndex):
        raise TypeError(
            "expected vectors, but got an index that holds only their codes. To change its target, "
            "set index.recall; for more than those codes allow, pass the original vectors"
        )
    elif isinstance(x, Wrapper):
        raise TypeError("expected vectors, or an index of FAISS's own such as to_faiss() gives")
    elif isinstance(x, faiss.Index):
        vectors = formats.read_faiss_index(x)
        metric = checks.metric(vectors.metric if metric is None else metric)
        source = Dataset(vectors.rows, vectors.ids, metric.name, (), vectors.auto_increments)
        if ids is None and source.ids is not None and len(np.unique(source.ids)) < len(source.ids):
            documents, ids = vector_sets.grouped(source.rows, identifiers.checked(source.ids))
            ids = ids.repeat(documents.lengths)
            return Dataset(documents.vectors, ids, metric.name, (), are_chunks=True)
    else:
        metric = checks.metric("cosine" if metric is None else metric)
        source = Dataset(checks.rows(x), None, metric.name, ())
        packed_bits.warn_if_packed(source.rows)
    if ids is not None and id_column is None:
        ids = identifiers.of_rows(ids, source.rows.shape[0])
        return source._replace(ids=ids, auto_increments=False)
    if source.ids is None:
        return source
    # Text in a column that the user did not name is no reason to refuse a later `add`.
    auto_increments = source.auto_increments or (id_column is None and source.ids.dtype == object)
    ids = identifiers.of_rows(source.ids, source.rows.shape[0])
    return source._replace(ids=ids, auto_increments=auto_increments)
