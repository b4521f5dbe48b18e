"""The commands `build`, `search`, `add`, `remove`, `compact` and `compile`.

A command that changes an index does so in one commit.
"""

from argparse import Namespace
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path

import numpy as np

from signfull_faiss import SignFullIndex, open_index, read_index
from signfull_faiss._cli import results
from signfull_faiss._core.settings import Target
from signfull_faiss._index import building
from signfull_faiss._index.base import BaseIndex, handle_of, index_of
from signfull_faiss._index.new_ids import auto_increments
from signfull_faiss._inputs import checks
from signfull_faiss._inputs.metrics import COSINE, FLT_MAX
from signfull_faiss._kernels import compiler
from signfull_faiss._readers import dataset, formats, text


def build(options: Namespace) -> None:
    output = options.output
    _require_apart(output, options.queries)
    with closing(building.journal_for(output)) as journal:
        journal.claim()
        asked = options.vectors, options.metric, options.column, options.id_column
        source = dataset.read(*asked, allocator=building.allocator_for(journal))
        given = options.queries and formats.read_queries(options.queries, column=options.column)
        queries = given and _widen(given, source.rows.shape[1])
        limits = options.k, options.max_bytes, options.seed
        target = Target.checked(options.recall, source.metric, *limits)
        index = index_of(building.from_source(source, target, queries, journal), SignFullIndex)
    tuning = index.tuning
    assert tuning is not None  # since the index has a target recall
    low, high = tuning["interval"]
    measured = f"({low:.3f} to {high:.3f}) on {tuning['queries']:,} queries"
    print(
        f"{output}: {index.ntotal:,} vectors of width {index.d:,}, {index.code_size:,} bytes each; "
        f"recall@{tuning['k']} {tuning['recall']:.3f} "
        f"{measured if tuning['queries'] else '(the search is exact)'}"
    )


def search(options: Namespace) -> None:
    _require_apart(options.output, options.index, options.queries)
    index = read_index(options.index, mmap=True)
    _require_rows_of_vectors(index)
    k = checks.integer("-k", options.k, 1, checks.MAX_K)
    queries = formats.read_queries(options.queries, column=options.column)
    x = checks.rows(_widen(queries, index.d), index.d)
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


def _require_apart(output: Path | None, *inputs: Path | None) -> None:
    existing = [path for path in inputs if path and path.exists()]
    if output and output.exists() and any(map(output.samefile, existing)):
        raise ValueError(f"{output} is an input too: write to another file")


def _widen(vectors: formats.Vectors, d: int) -> checks.Rows:
    """A LIBSVM file is only as wide as the last column that it uses."""
    if vectors.ragged and vectors.rows.shape[1] < d:
        vectors.rows.resize(vectors.rows.shape[0], d)
    return vectors.rows


def add(options: Namespace) -> None:
    with open_index(options.index) as index:
        state, before = handle_of(index).state, index.ntotal
        _require_rows_of_vectors(index)
        has_texts, has_positions = state.texts.is_used, state.table.ids.fixed is None
        asked = options.vectors, state.metric.name, options.column, options.id_column
        new = dataset.read(
            *asked,
            d=index.d,
            ids_as_text=has_texts,
            ids_may_repeat=state.ids_may_repeat,
            allocator=state.allocator,
        )
        is_numbered = has_positions or auto_increments(state)
        has_row_numbers = is_numbered and not has_texts and not state.ids_may_repeat
        if new.ids is None:
            if not has_row_numbers and (before or has_texts or state.ids_may_repeat):
                raise ValueError(
                    "the index has ids, and the files have none: name one with --id-column"
                )
            index.add(new.rows)
        elif new.ids.dtype.kind != "i" and not has_texts:
            raise ValueError("the index's ids are whole numbers, and the id column is not")
        elif before and has_row_numbers:
            raise ValueError(
                "the index's ids are row numbers, which an id column could replace by mistake; "
                "leave that column out"
            )
        else:
            index.upsert(new.rows, new.ids)
    added = index.ntotal - before
    count = new.rows.shape[0] if new.ids is None else len(np.unique(new.ids))
    print(f"{options.index}: added {added:,}, replaced {count - added:,}; {_describe_size(index)}")


def remove(options: Namespace) -> None:
    listed = _read_id_lines(options.ids_from) if options.ids_from else []
    if not any(options.ids) and not any(map(str.strip, listed)):
        raise ValueError("expected ids to remove, or a file of them after --from")
    with open_index(options.index) as index:
        state = handle_of(index).state
        named = (_id_named_by(line, index) for line in listed)
        asked = list(dict.fromkeys(filter(None, [*options.ids, *named])))
        ids = asked if state.texts.is_used else dataset.whole_numbers(np.array(asked, object))
        if ids is None:
            odd = next(id for id in asked if dataset.whole_numbers(np.array([id], object)) is None)
            raise ValueError(
                f"the index's ids are whole numbers, and {odd!r} is not; a file takes one id on "
                "each line, with no header"
            )
        if state.table.ids.fixed is None:  # or the later rows would all get other numbers
            handle_of(index).fix_ids()
        removed = index.remove_ids(ids)
    missing = len(asked) - removed
    print(
        f"{options.index}: removed {removed:,}, did not find {missing:,}; {_describe_size(index)}"
    )


def compact(options: Namespace) -> None:
    with open_index(options.index) as index:
        index.compact()
    print(f"{options.index}: erased what was removed; {_describe_size(index)}")


def _read_id_lines(path: Path) -> list[str]:
    try:
        return [line.rstrip("\r\n") for line in text.read_lines(path)]
    except (UnicodeError, *formats.BAD_ARCHIVE) as error:
        raise ValueError(f"cannot read {path}: {error}") from error


def _id_named_by(line: str, index: BaseIndex) -> str:
    """Spaces and quotes may be part of a text id, so they are dropped only where that is safe."""
    bare = line.replace("\u200b", "").strip().strip('"')
    if bare == line or line in index:
        return line
    if handle_of(index).state.texts.is_used and bare in index:
        raise ValueError(
            f"the index has no id {line!r}, but it has {bare!r}: if that is meant, remove the "
            "spaces, quotes or invisible characters around it. Nothing was removed"
        )
    return bare


def _require_rows_of_vectors(index: object) -> None:
    if isinstance(index, BaseIndex) and not handle_of(index).state.takes_matrices:
        raise ValueError(
            "this index's documents and queries have many vectors each, which a file of rows "
            "cannot hold; use MultiVectorIndex from Python"
        )


def _describe_size(index: BaseIndex) -> str:
    return f"it holds {index.ntotal:,} {handle_of(index).state.ids_name}"


def compile_kernels(options: Namespace) -> None:
    """Put every kernel in one folder, which can then be shipped."""
    others = compiler.cpu_tiers() if options.all else ()
    wanted = list(dict.fromkeys([compiler.chosen_target(), *others]))
    contents, folder = compiler.compile_missing(wanted), None
    for target in wanted:
        names = [compiler.kernel_file_name(kernel, target) for kernel in compiler.every_kernel()]
        for name in names:
            folder = compiler.save_kernel_file(name, contents[name])
            if not folder:
                raise OSError("no folder for the kernels can be written to: set NUMBA_CACHE_DIR")
        print(f"{len(names)} kernels for {target.cpu} are in {folder}")
