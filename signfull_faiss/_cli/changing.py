"""`signfull-faiss add` and `remove`. Each is one commit."""

from argparse import Namespace
from contextlib import closing

import numpy as np

from signfull_faiss import SignFullIndex, open_index
from signfull_faiss._cli.naming import TextIds
from signfull_faiss._readers import dataset, text
from signfull_faiss._runtime.growable import Growable
from signfull_faiss._runtime.memory import on_disk

_NEXT_ROW = "next_row_number"  # attached once rows have been removed, if ids are row numbers


def add(options: Namespace) -> None:
    with closing(open_index(options.index)) as index, on_disk(options.index.resolve().parent):
        names, before = TextIds.among(index._attached), index.ntotal
        columns = options.column, options.id_column
        new = dataset.read(
            options.vectors, index._codec.metric.name, *columns, d=index.d, ids_as_text=bool(names)
        )
        count = new.rows.shape[0]
        if new.ids is None:
            _add_numbered(index, new.rows)
        elif names:
            index.upsert(new.rows, names.numbered(new.ids.tolist(), _first_free(index)))
        elif new.ids.dtype.kind != "i":
            raise ValueError("the index's ids are whole numbers, and the id column is not")
        elif before and (index._table.ids.fixed is None or _NEXT_ROW in index._attached):
            raise ValueError(
                "the index's ids are row numbers, which an id column could replace by mistake; "
                "leave that column out"
            )
        else:
            index.upsert(new.rows, new.ids)
        index.commit()
    added = index.ntotal - before
    print(f"{options.index}: added {added:,}, replaced {count - added:,}; {_holds(index)}")


def remove(options: Namespace) -> None:
    listed = [line.strip() for line in text.lines(options.ids_from)] if options.ids_from else []
    if not (asked := list(dict.fromkeys(filter(None, options.ids + listed)))):
        raise ValueError("expected ids to remove, or a file of them after --from")
    with closing(open_index(options.index)) as index:
        names = TextIds.among(index._attached)
        ids = names.find(asked) if names else dataset.whole_numbers(np.array(asked))
        if ids is None:
            raise ValueError("the index's ids are whole numbers, and not all of these are")
        if index._table.ids.fixed is None:  # or the later rows would all get other numbers
            index._attached[_NEXT_ROW] = Growable(np.array([index.ntotal]))
            index._table.ids.fix()
        removed = index.remove_ids(ids[ids >= 0])
        index.commit()
    missing = len(asked) - removed
    print(f"{options.index}: removed {removed:,}, did not find {missing:,}; {_holds(index)}")


def _add_numbered(index: SignFullIndex, x: np.ndarray) -> None:
    if _NEXT_ROW in index._attached:
        first = max(index._attached[_NEXT_ROW].values[0], _first_free(index))
        index.add_with_ids(x, first + np.arange(x.shape[0]))
        index._attached[_NEXT_ROW] = Growable(np.array([first + x.shape[0]]))
    elif TextIds.among(index._attached) or (index.ntotal and index._table.ids.fixed is not None):
        raise ValueError("the index has ids, and the files have none: name one with --id-column")
    else:
        index.add(x)


def _first_free(index: SignFullIndex) -> int:
    fixed = index._table.ids.fixed
    return index.ntotal if fixed is None else int(fixed.max(initial=-1)) + 1


def _holds(index: SignFullIndex) -> str:
    return f"it holds {index.ntotal:,} vectors"
