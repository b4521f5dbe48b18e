"""The candidates that one stage passes to the next, called "fresh" rows.

A hash set ensures that each row becomes a candidate at most once per query. The graph walk first
looks in a quicker table of the rows that have been judged, which may forget some.
"""

import numpy as np
from numba import int64, uint32

from signfull_faiss._kernels.compiling import stage, step
from signfull_faiss._kernels.layout import IndexView
from signfull_faiss._kernels.search import heap
from signfull_faiss._kernels.search.workspace import Work


@stage
def admit_slots(found: np.ndarray, stored: IndexView, work: Work) -> bool:
    """Take candidates from the scan.

    False if a row is out of range, as in a damaged mapped file.
    """
    for key in found:
        row = slot = heap.number_of(key)
        if slot == heap.NOTHING:
            continue
        if len(stored.blocks.rows):
            row = stored.blocks.rows[slot]
        if not 0 <= row < stored.size:
            return False
        work.slots[work.query[0].fresh] = slot
        admit(row, work)
    return True


@stage
def admit_rows(rows: np.ndarray, work: Work) -> None:
    """Take candidates from row numbers that the caller has checked. -1 is skipped."""
    for row in rows:
        if row >= 0:
            work.slots[work.query[0].fresh] = row
            admit(row, work)


@stage
def use_first_slots(slots: np.ndarray, stored: IndexView, work: Work) -> bool:
    """Without records, a spilled row is scored by its first copy. False if the file is damaged."""
    for place in range(work.query[0].fresh):
        work.slots[place] = slots[work.rows[place], 0]
        if work.slots[place] >= len(stored.blocks.rows):
            return False
    return True


@step
def admit(row: int, work: Work) -> None:
    """Add a candidate unless this query has already seen it. The hash set must have room."""
    query, seen = work.query[0], work.seen
    place = uint32(row * 2654435761 >> 8 & len(seen) - 1)
    while (seen[place] >= 0) & (seen[place] != row):
        place = uint32(place + 1 & len(seen) - 1)
    is_new, seen[place] = seen[place] < 0, row
    work.rows[uint32(query.fresh)], work.taken[uint32(query.seen)] = row, place
    query.fresh += is_new
    query.seen += is_new


@step
def room_left(work: Work) -> int:
    """How many more candidates the query may admit."""
    return len(work.products) - work.query[0].seen


@step
def mark_visited(judged: np.ndarray, row: int, stamp: int) -> bool:
    """Note that a row has been judged, over any other in its place. True if it was not noted.

    The place implies the low byte of the row's number, so the entry has the query's stamp there.
    """
    place, entry = uint32(row & len(judged) - 1), uint32(row & -256 | stamp)
    is_new, judged[place] = judged[place] != entry, entry
    return is_new


@step
def visit_stamp(work: Work) -> int:
    """From 1 to 255."""
    return int64(work.query[0].walks) + 1


@step
def forget_visits(work: Work) -> None:
    """Take the next stamp. The table needs clearing only when the stamps start again."""
    query = work.query[0]
    query.walks = (query.walks + 1) % 255
    for place in range(0 if query.walks else len(work.judged)):
        work.judged[place] = 0


@step
def clear_candidates(work: Work) -> None:
    query = work.query[0]
    for place in work.taken[: query.seen]:
        work.seen[place] = -1
    query.fresh = query.seen = query.queued = 0
