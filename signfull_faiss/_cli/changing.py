"""`signfull-faiss add`, `remove` and `compact`. Each is one commit."""

from argparse import Namespace
from pathlib import Path

import numpy as np

from signfull_faiss import open_index
from signfull_faiss._core.new_ids import auto_increments
from signfull_faiss._index.base import BaseIndex, owner_of
from signfull_faiss._readers import dataset, formats, text


def add(options: Namespace) -> None:
    with open_index(options.index) as index:
        state, before = owner_of(index).state, index.ntotal
        require_rows_of_vectors(index)
        has_texts, has_positions = state.texts.is_used, state.table.ids.fixed is None
        asked = options.vectors, state.metric.name, options.column, options.id_column
        new = dataset.read(
            *asked,
            d=index.d,
            ids_as_text=has_texts,
            ids_may_repeat=state.has_chunks,
            allocator=state.allocator,
        )
        is_numbered = has_positions or auto_increments(state)
        has_row_numbers = is_numbered and not has_texts and not state.has_chunks
        if new.ids is None:
            if not has_row_numbers and (before or has_texts or state.has_chunks):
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
    print(f"{options.index}: added {added:,}, replaced {count - added:,}; {_holds(index)}")


def remove(options: Namespace) -> None:
    listed = _read_id_lines(options.ids_from) if options.ids_from else []
    if not any(options.ids) and not any(map(str.strip, listed)):
        raise ValueError("expected ids to remove, or a file of them after --from")
    with open_index(options.index) as index:
        state = owner_of(index).state
        named = (_named_by(line, index) for line in listed)
        asked = list(dict.fromkeys(filter(None, [*options.ids, *named])))
        ids = asked if state.texts.is_used else dataset.whole_numbers(np.array(asked, object))
        if ids is None:
            raise ValueError("the index's ids are whole numbers, and not all of these are")
        if state.table.ids.fixed is None:  # or the later rows would all get other numbers
            owner_of(index).fix_ids()
        removed = index.remove_ids(ids)
    missing = len(asked) - removed
    print(f"{options.index}: removed {removed:,}, did not find {missing:,}; {_holds(index)}")


def compact(options: Namespace) -> None:
    with open_index(options.index) as index:
        index.compact()
    print(f"{options.index}: erased what was removed; {_holds(index)}")


def _read_id_lines(path: Path) -> list[str]:
    try:
        return [line.rstrip("\r\n") for line in text.read_lines(path)]
    except (UnicodeError, *formats.BAD_ARCHIVE) as error:
        raise ValueError(f"cannot read {path}: {error}") from error


def _named_by(line: str, index: BaseIndex) -> str:
    """Spaces are a part of a text id, so they are dropped only where that can do no harm."""
    bare = line.replace("\u200b", "").strip()
    if bare == line or line in index:
        return line
    if owner_of(index).state.texts.is_used and bare in index:
        raise ValueError(
            f"the index has no id {line!r}, but it has {bare!r}: if that is meant, remove the "
            "spaces or invisible characters around it. Nothing was removed"
        )
    return bare


def require_rows_of_vectors(index: object) -> None:
    if isinstance(index, BaseIndex) and owner_of(index).state.has_tokens:
        raise ValueError(
            "this index's documents and queries have many vectors each, which a file of rows "
            "cannot hold; use MultiVectorIndex from Python"
        )


def _holds(index: BaseIndex) -> str:
    return (
        f"it holds {index.ntotal:,} {'documents' if owner_of(index).state.is_multi else 'vectors'}"
    )
