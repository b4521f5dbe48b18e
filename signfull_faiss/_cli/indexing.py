"""`signfull-faiss build` and `search`."""

from argparse import Namespace
from collections.abc import Iterator
from contextlib import closing
from typing import Any

import numpy as np

from signfull_faiss import SignFullIndex, read_index
from signfull_faiss._cli import results
from signfull_faiss._cli.changing import require_rows_of_vectors
from signfull_faiss._core.settings import Target
from signfull_faiss._index import building
from signfull_faiss._index.base import BaseIndex, handle_of, index_of
from signfull_faiss._inputs import checks
from signfull_faiss._inputs.metrics import COSINE, FLT_MAX
from signfull_faiss._readers import dataset, formats


def build(options: Namespace) -> None:
    output = options.output
    _require_apart(output, options.queries)
    with closing(building.journal_for(output)) as journal:
        journal.claim()
        asked = options.vectors, options.metric, options.column, options.id_column
        source = dataset.read(*asked, allocator=building.allocator_for(journal))
        given = options.queries and formats.read_queries(options.queries, column=options.column)
        queries = given and _widened(given, source.rows.shape[1])
        limits = options.k, options.max_bytes, options.seed
        goal = Target.checked(options.recall, source.metric, *limits)
        index = index_of(building.from_source(source, goal, queries, journal), SignFullIndex)
    tuning: Any = index.tuning
    low, high = tuning["interval"]
    measured = f"({low:.3f} to {high:.3f}) on {tuning['queries']:,} queries"
    print(
        f"{output}: {index.ntotal:,} vectors of width {index.d:,}, {index.code_size:,} bytes each; "
        f"recall@{tuning['k']} {tuning['recall']:.3f} "
        f"{measured if tuning['queries'] else '(the search is exact)'}"
    )


def search(options: Namespace) -> None:
    _require_apart(options.output, options.index, options.queries)
    require_rows_of_vectors(index := read_index(options.index, mmap=True))
    k = checks.integer("-k", options.k, 1, checks.MAX_K)
    queries = formats.read_queries(options.queries, column=options.column)
    x = checks.rows(_widened(queries, index.d), index.d)
    checks.require_finite(x, COSINE)  # before a line is written
    names = range(x.shape[0]) if queries.ids is None else queries.ids.tolist()
    has_texts = isinstance(index, BaseIndex) and handle_of(index).state.texts.is_used

    def found() -> Iterator[results.Result]:
        for part in checks.parts(x, 2**18 // k):
            D, I = index.search(x[part], min(k, max(index.ntotal, 1)))
            ids = (index.text_ids(I) if has_texts else I).tolist()
            # An id map may hold any id, even the -1 of a missing result.
            for row, rank in np.argwhere((I != -1) | (np.abs(D) < FLT_MAX)).tolist():
                query = names[part.start + row]
                yield results.Result(query, rank + 1, ids[row][rank], D[row, rank])

    results.write(found(), options.output)


def _require_apart(output: Any, *inputs: Any) -> None:
    existing = [path for path in inputs if path and path.exists()]
    if output and output.exists() and any(map(output.samefile, existing)):
        raise ValueError(f"{output} is an input too: write to another file")


def _widened(vectors: formats.Vectors, d: int) -> checks.Rows:
    """A LIBSVM file is only as wide as the last column that it uses."""
    if vectors.ragged and vectors.rows.shape[1] < d:
        vectors.rows.resize(vectors.rows.shape[0], d)
    return vectors.rows
