"""`signfull-faiss add` and `remove`. Each is one commit."""

from argparse import Namespace
from contextlib import closing

import numpy as np

from signfull_faiss import SignFullIndex, open_index
from signfull_faiss._cli.naming import TextIds
from signfull_faiss._index.index import owner_of
from signfull_faiss._readers import dataset, text
from signfull_faiss._runtime.growable import Growable

_NEXT_ROW = "next_row_number"  # attached once rows have been removed, if ids are row numbers


def add(options: Namespace) -> None:
    with closing(open_index(options.index)) as index:
        owner, state = owner_of(index), owner_of(index).state
        names, before = TextIds.among(state.attachments), index.ntotal
        asked = options.vectors, state.metric.name, options.column, options.id_column
        new = dataset.read(*asked, d=index.d, ids_as_text=bool(names), allocator=state.allocator)
        count = new.rows.shape[0]
        if new.ids is None:
            _add_numbered(index, new.rows)
        elif names:
            index.upsert(new.rows, names.numbered(new.ids.tolist(), _first_free(index)))
            owner.attach(names.attachments)
        elif new.ids.dtype.kind != "i":
            raise ValueError("the index's ids are whole numbers, and the id column is not")
        elif before and (state.table.ids.fixed is None or _NEXT_ROW in state.attachments):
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
        owner = owner_of(index)
        names = TextIds.among(owner.state.attachments)
        ids = names.find(asked) if names else dataset.whole_numbers(np.array(asked))
        if ids is None:
            raise ValueError("the index's ids are whole numbers, and not all of these are")
        if owner.state.table.ids.fixed is None:  # or the later rows would all get other numbers
            owner.attach({_NEXT_ROW: Growable(np.array([index.ntotal]))})
            owner.fix_ids()
        removed = index.remove_ids(ids[ids >= 0])
        index.commit()
    missing = len(asked) - removed
    print(f"{options.index}: removed {removed:,}, did not find {missing:,}; {_holds(index)}")


def _add_numbered(index: SignFullIndex, x: np.ndarray) -> None:
    state = owner_of(index).state
    if _NEXT_ROW in state.attachments:
        first = max(state.attachments[_NEXT_ROW].values[0], _first_free(index))
        index.add_with_ids(x, first + np.arange(x.shape[0]))
        owner_of(index).attach({_NEXT_ROW: Growable(np.array([first + x.shape[0]]))})
    elif TextIds.among(state.attachments) or (index.ntotal and state.table.ids.fixed is not None):
        raise ValueError("the index has ids, and the files have none: name one with --id-column")
    else:
        index.add(x)


def _first_free(index: SignFullIndex) -> int:
    fixed = owner_of(index).state.table.ids.fixed
    return index.ntotal if fixed is None else int(fixed.max(initial=-1)) + 1


def _holds(index: SignFullIndex) -> str:
    return f"it holds {index.ntotal:,} vectors"
