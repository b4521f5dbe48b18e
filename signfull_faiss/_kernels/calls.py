"""Room for the search kernel to work in, and its arguments for when there is nothing to say."""

from functools import lru_cache
from threading import get_ident
from typing import NamedTuple

import numpy as np

from signfull_faiss._kernels.compiling import checked
from signfull_faiss._kernels.layout import (
    BLOCK,
    QUERY,
    TERMS,
    TILE,
    Blocks,
    Given,
    Matrix,
    Model,
    Router,
    Rows,
    Work,
)

_GROUP = 8  # queries that share each tile of a flat scan
_KEPT_CANDIDATES = 2**13  # room for more is not kept between calls

_INTS, _UNSIGNED, _FLOATS = (np.empty(0, dtype) for dtype in ("i4", "u4", "f4"))
_BYTES, _MATRIX = np.empty((0, 0), "u1"), Matrix(np.empty((0, 0, 0), "i1"), np.empty((0, 0), "f4"))
NO_BLOCKS = Blocks(_BYTES, _BYTES, _BYTES, _BYTES, 0, _INTS, _INTS, _INTS, _UNSIGNED)
NO_ROUTER = Router(_MATRIX, _FLOATS, NO_BLOCKS, 0, _MATRIX, _FLOATS, 0)
NO_ROWS = Rows(0, 1, np.empty((0, 1), "u4"), _INTS, np.empty(0, "i8"), 0, _BYTES, _MATRIX.units)
NOTHING_GIVEN = Given(np.empty((0, 0, 0), "f4"), _FLOATS, np.empty((0, 0), "i8"))
ALL = 2**62  # rows: never enough


class Room(NamedTuple):
    width: int
    nbits: int
    nlist: int
    groups: int
    candidates: int
    queries: int


def room_for(model: Model, router: Router, candidates: int) -> Room:
    nlist, rounded = len(router.offsets), 1 << max(candidates - 1, 63).bit_length()
    shared = not nlist and rounded <= _KEPT_CANDIDATES
    groups = len(router.group_offsets)
    return Room(
        len(model.mean), model.nbits, max(nlist, 1), groups, rounded, _GROUP if shared else 1
    )


def work_in(room: Room) -> Work:
    """This thread's own."""
    return _kept(get_ident(), room) if room.candidates <= _KEPT_CANDIDATES else _allocate(room)


@lru_cache(maxsize=256)
def _kept(thread: int, room: Room) -> Work:
    return _allocate(room)


def _allocate(room: Room) -> Work:
    group, entries = room.queries, 4 * room.nbits
    work = Work(
        queries=np.zeros(group, QUERY),
        terms=np.zeros((group, 2), TERMS),
        vector=np.zeros(room.width, np.float32),
        shorts=np.zeros((group, room.width), np.int16),
        y=np.zeros((group, 2, room.nbits), np.float32),
        sums=np.zeros((group, 2, entries), np.float32),
        tables=np.zeros((group, 2, entries), np.uint8),
        heaps=np.zeros((group, room.candidates), np.int64),
        groups=np.zeros(room.groups, np.int64),
        shortlist=np.zeros(room.nlist, np.int64),
        probes=np.zeros(room.nlist, np.int64),
        best=np.zeros(room.candidates, np.int64),
        bases=np.zeros(room.nlist, np.float32),
        stamps=np.zeros(room.nlist, np.int64),
        clock=np.zeros(1, np.int64),
        tile=np.zeros(TILE, np.int32),
        tile_masks=np.zeros(TILE, np.uint32),
        tile_bases=np.zeros(TILE, np.float32),
        mismatches=np.zeros((TILE + 2) * BLOCK, np.uint16),
        scores=np.zeros(TILE * BLOCK, np.float32),
        seen=np.zeros(4 * room.candidates, np.int32),
        rows=np.zeros(room.candidates, np.int32),
        slots=np.zeros(room.candidates, np.uint32),
    )
    return checked(work)
