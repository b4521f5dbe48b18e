"""`signfull-faiss build` and `search`."""

import csv
import sys
from argparse import Namespace
from contextlib import nullcontext
from decimal import Decimal
from typing import Any

import numpy as np

from signfull_faiss import build_index, read_index, write_index
from signfull_faiss._files import readers
from signfull_faiss._inputs import checks
from signfull_faiss._inputs.metrics import COSINE


def build(options: Namespace) -> None:
    output = options.output
    if not output.parent.is_dir() or output.is_dir():  # fail now, and not after the building
        raise ValueError(f"expected the name of a file in a folder that exists, got {output}")
    _require_apart(output, options.vectors, options.queries)
    vectors = readers.read(options.vectors, column=options.column)
    queries = options.queries and readers.read_queries(options.queries, column=options.column)
    index = build_index(
        vectors.rows,
        options.recall,
        metric=options.metric or vectors.metric or "cosine",
        k=options.k,
        ids=_whole_numbers(vectors.ids),
        queries=queries and _widened(queries, vectors.rows.shape[1]),
        max_bytes=options.max_bytes,
        seed=options.seed,
    )
    write_index(index, output)
    tuning: Any = index.tuning
    low, high = tuning["interval"]
    print(
        f"{output}: {index.ntotal:,} vectors of width {index.d:,}, {index.code_size:,} bytes each; "
        f"recall@{tuning['k']} {tuning['recall']:.3f} ({low:.3f} to {high:.3f}) "
        f"on {tuning['queries']:,} queries"
    )


def search(options: Namespace) -> None:
    _require_apart(options.output, options.index, options.queries)
    index = read_index(options.index, mmap=True)
    k = checks.integer("-k", options.k, 1, checks.MAX_K)
    queries = readers.read_queries(options.queries, column=options.column)
    x = checks.rows(_widened(queries, index.d), index.d)
    for _ in checks.chunks(x, COSINE, 2**16):
        pass  # every value is checked before a line is written
    names = range(x.shape[0]) if queries.ids is None else queries.ids.tolist()
    with (
        open(options.output, "w", newline="", encoding="utf-8")
        if options.output
        else nullcontext(sys.stdout) as file
    ):
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(["query", "rank", "id", "score"])
        for part in checks.parts(x, 2**18 // k):
            D, I = index.search(x[part], min(k, max(index.ntotal, 1)))
            writer.writerows(
                (names[part.start + query], rank + 1, I[query, rank], f"{D[query, rank]:.7g}")
                for query, rank in np.argwhere(I >= 0).tolist()
            )


def _require_apart(output: Any, *inputs: Any) -> None:
    if (
        output
        and output.exists()
        and any(path and path.exists() and output.samefile(path) for path in inputs)
    ):
        raise ValueError(f"{output} is an input too: write to another file")


def _whole_numbers(ids: np.ndarray | None) -> np.ndarray | None:
    if ids is None:
        return None
    try:
        return checks.ids(list(map(_whole_number, ids)) if ids.dtype.kind in "UO" else ids)
    except (ValueError, TypeError, ArithmeticError):
        print(
            "note: the id column is not all whole numbers, so ids are row numbers, from 0",
            file=sys.stderr,
        )
        return None


def _whole_number(cell: Any) -> int:
    """pandas writes 100.0 once a column has had a gap. A float would round the long ids."""
    number = Decimal(str(cell))
    if number != number.to_integral_value() or abs(number) >= 2**63:
        raise ValueError(f"{cell} is not an id")
    return int(number)


def _widened(vectors: readers.Vectors, d: int) -> checks.Rows:
    """A LIBSVM file is only as wide as the last column that it uses."""
    if vectors.ragged and vectors.rows.shape[1] < d:
        vectors.rows.resize(vectors.rows.shape[0], d)
    return vectors.rows
