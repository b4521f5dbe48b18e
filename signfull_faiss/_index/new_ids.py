"""The ids of rows that are about to be added."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from signfull_faiss._core.state import State
from signfull_faiss._inputs import identifiers
from signfull_faiss._inputs.checks import MAX_ID
from signfull_faiss._runtime.growable import Growable
from signfull_faiss._storage.table import NO_ROWS, Table
from signfull_faiss._storage.text_ids import FIRST_NUMBER, TextIds

_NEXT = "next_row_number"  # the attachment of an index whose ids auto-increment


class NewIds(NamedTuple):
    numbers: np.ndarray | None  # None for positions
    replaced: np.ndarray  # the rows that had these ids
    texts: TextIds
    attachments: dict[str, Growable]

    def apply_to(self, state: State) -> State:
        return replace(state.with_attachments(self.attachments), texts=self.texts)


def new_ids(state: State, ids: np.ndarray | None, count: int, replaces: bool = False) -> NewIds:
    """The numbers for these checked ids. With None, the index chooses them."""
    known, attachments, least = state.table.ids, {}, FIRST_NUMBER
    if ids is None and auto_increments(state):
        ids = _next_numbers(state, count)
        attachments = id_counter(int(ids[-1]) + 1) if count else {}
    elif auto_increments(state) and least < _next_number(state) < 2 * least:
        least = _next_number(state)  # so that no text gets a number that `add` has given
    if ids is None:
        if state.needs_ids:
            raise RuntimeError("this index has ids of your choosing: use add_with_ids")
        return NewIds(None, NO_ROWS, state.texts, attachments)
    texts, numbers = state.texts.assign_numbers(ids, known, least)
    rows = known.find(numbers)
    if not replaces and (repeats := ids[rows >= 0][:1].tolist()):
        raise ValueError(
            f"expected new ids, got duplicate id {repeats[0]!r}; to replace a vector, use upsert"
        )
    return NewIds(numbers, rows[rows >= 0], texts, attachments)


def auto_increments(state: State) -> bool:
    """Whether `add` gives each row the next number, and no removal changes an id."""
    return _NEXT in state.attachments


def id_counter(first: int) -> dict[str, Growable]:
    """The attachments with which `add` numbers its rows from `first` on, as FAISS's IVF does."""
    return {_NEXT: Growable(np.array([first]))}


def _next_number(state: State) -> int:
    return int(state.attachments[_NEXT].values[0])


def _next_numbers(state: State, count: int) -> np.ndarray:
    """The next ids of `add`. They skip the numbers that the user or a text id has taken."""
    known, texts, first = state.table.ids, state.texts, _next_number(state)
    if (known.find(_consecutive_ids(first, count)) >= 0).any():
        first = int(np.setdiff1d(known.ascending(), texts.numbers).max(initial=first - 1)) + 1
    if first + count > FIRST_NUMBER:
        first = max(first, texts.next_number)
    return _consecutive_ids(first, count)


def _consecutive_ids(first: int, count: int) -> np.ndarray:
    if first + count > MAX_ID:
        raise ValueError(
            f"add would number these from {first}, which leaves no room below 2**63: "
            "choose their ids, with add_with_ids"
        )
    return first + np.arange(count)


def merged_ids(target: State, source: State, add_id: int) -> np.ndarray | None:
    """The ids of a source that has no tombstones, or None if they continue the target's."""
    fixed = source.table.ids.fixed
    continues = add_id == len(target.table) and target.table.ids.fixed is None
    if fixed is None and (continues or not add_id):
        return None
    ids = np.arange(len(source.table)) if fixed is None else source.texts.named(fixed)
    if not add_id:
        return ids
    if ids.dtype == object:
        raise ValueError(f"cannot add {add_id} to text ids: leave add_id out")
    return identifiers.convert(ids.astype(object) + add_id)  # Python's integers do not overflow


def with_fixed_ids(state: State) -> State:
    """Make each vector's position its id for good. Later vectors get the next numbers."""
    state = state.with_attachments(id_counter(len(state.table)))
    return replace(state, table=Table(state.table.store, state.table.ids.with_positions_fixed()))


def with_ids_restarted(state: State) -> State:
    """As after FAISS's `reset`, ids that auto-increment start again from 0."""
    return state.with_attachments(id_counter(0)) if auto_increments(state) else state
