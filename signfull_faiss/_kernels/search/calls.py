"""Calling the search kernel: room to work in, and arguments for when there is nothing to say."""

from functools import lru_cache
from threading import get_ident
from typing import Any, NamedTuple

import numpy as np

from signfull_faiss._kernels import references
from signfull_faiss._kernels.compiling import checked
from signfull_faiss._kernels.layout import (
    BLOCK,
    PEAKS,
    PLACE,
    QUERY,
    TERMS,
    TILE,
    Arguments,
    Blocks,
    Given,
    Matrix,
    Model,
    Router,
    Rows,
    Work,
)
from signfull_faiss._kernels.search.fused import search, write_arguments
from signfull_faiss._runtime.growable import aligned

_GROUP = 8  # queries that share each tile of a flat scan
_ARGUMENT_BYTES = references.size_of(Arguments)
_KEPT_CANDIDATES = 2**13  # room for more is not kept between calls

_INTS, _UNSIGNED, _FLOATS = (np.empty(0, dtype) for dtype in ("i4", "u4", "f4"))
_BYTES, _MATRIX = np.empty((0, 0), "u1"), Matrix(np.empty((0, 0, 0), "i1"), np.empty((0, 0), "f4"))
NO_BLOCKS = Blocks(_BYTES, _BYTES, _BYTES, _BYTES, 0, _INTS, _INTS, _INTS, _UNSIGNED)
NO_ROUTER = Router(_MATRIX, _FLOATS, NO_BLOCKS, 0, _MATRIX, _FLOATS, 0, np.inf)
NO_ROWS = Rows(0, 1, np.empty((0, 1), "u4"), _INTS, np.empty(0, "i8"), 0, _BYTES, _MATRIX.units)
NOTHING_GIVEN = Given(np.empty((0, 0, 0), "f4"), _FLOATS, np.empty((0, 0), "i8"))
ALL = 2**62  # rows: never enough


class Search:
    """The kernel with its arguments, whose types must be right. It is for one thread at a time."""

    def __init__(self, arguments: Arguments) -> None:
        self.arguments, self._memory = arguments, np.empty(_ARGUMENT_BYTES, np.uint8)
        write_arguments.unchecked(self._memory, arguments)

    def run(self, x: np.ndarray, D: np.ndarray, I: np.ndarray) -> int:
        return search.unchecked(self._memory, x, D, I)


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
        queries=_zeros(group, QUERY),
        terms=_zeros((group, 2), TERMS),
        vector=_zeros(room.width, np.float32),
        shorts=_zeros((group, room.width), np.int16),
        y=_zeros((group, 2, room.nbits), np.float32),
        sums=_zeros((group, 2, entries), np.float32),
        tables=_zeros((group, 2, entries), np.uint8),
        heaps=_zeros((group, room.candidates), np.int64),
        groups=_zeros(room.groups, np.int64),
        shortlist=_zeros((1, room.nlist), np.int64),
        probes=_zeros(room.nlist, np.int64),
        best=_zeros(room.candidates, np.int64),
        bases=_zeros(room.nlist, np.float32),
        stamps=_zeros(room.nlist, np.int64),
        clock=_zeros(1, np.int64),
        tile=_zeros(TILE, np.int32),
        places=_zeros(TILE, PLACE),
        mismatches=_zeros((group, (TILE + 2) * BLOCK), np.uint16),
        gains=_zeros(TILE * BLOCK, np.float32),
        radii=_zeros(TILE * BLOCK, np.float32),
        biases=_zeros(TILE * BLOCK, np.float32),
        scores=_zeros(TILE * BLOCK, np.float32),
        peaks=_zeros(TILE * PEAKS, np.float32),
        passing=_zeros(TILE * BLOCK, np.uint32),
        seen=_zeros(4 * room.candidates, np.int32),
        rows=_zeros(room.candidates, np.int32),
        slots=_zeros(room.candidates, np.uint32),
    )
    return checked(work)


def _zeros(shape: int | tuple[int, ...], dtype: Any) -> np.ndarray:
    array = aligned(shape if isinstance(shape, tuple) else (shape,), dtype)
    array[...] = 0
    return array
