"""The ids of rows that are about to be added."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from signfull_faiss._core.state import State
from signfull_faiss._runtime.growable import Growable
from signfull_faiss._storage.table import NO_ROWS
from signfull_faiss._storage.text_ids import TextIds

_NEXT = "next_row_number"  # the attachment of an index whose ids auto-increment


class NewIds(NamedTuple):
    numbers: np.ndarray | None  # None for positions
    replaced: np.ndarray  # the rows that had these ids
    texts: TextIds
    attachments: dict[str, Growable]

    def noted_in(self, state: State) -> State:
        return replace(state.with_attachments(self.attachments), texts=self.texts)


def new_ids(state: State, ids: np.ndarray | None, count: int, replaces: bool = False) -> NewIds:
    """`ids` are checked, or None to leave them to the index."""
    known, attachments = state.table.ids, {}
    if ids is None and auto_increments(state):
        first = int(state.attachments[_NEXT].values[0])
        if (known.find(first + np.arange(count)) >= 0).any():
            first = int(known.ascending()[-1]) + 1
        ids, attachments = first + np.arange(count), next_id_is(first + count)
    if ids is None:
        if state.is_multi or (known.fixed is not None and len(known)):
            raise RuntimeError("this index has ids of your choosing: use add_with_ids")
        return NewIds(None, NO_ROWS, state.texts, attachments)
    texts, numbers = state.texts.assigned(ids, known)
    rows = known.find(numbers)
    if not replaces and (repeats := ids[rows >= 0][:1].tolist()):
        raise ValueError(
            f"expected new ids, got duplicate id {repeats[0]!r}; to replace a vector, use upsert"
        )
    return NewIds(numbers, rows[rows >= 0], texts, attachments)


def auto_increments(state: State) -> bool:
    """Whether `add` gives each row the next number, and no removal changes an id."""
    return _NEXT in state.attachments


def next_id_is(first: int) -> dict[str, Growable]:
    """The attachments with which `add` numbers its rows from `first` on, as FAISS's IVF does."""
    return {_NEXT: Growable(np.array([first]))}


def ids_with_texts(state: State) -> np.ndarray | None:
    """Each row's id as it was given, for an index that has no tombstones."""
    fixed = state.table.ids.fixed
    if fixed is None or not len(state.texts.numbers):
        return fixed
    pairs = zip(state.texts.of(fixed), fixed.tolist(), strict=True)
    return np.array([text or number for text, number in pairs], object)
