"""Scratch memory for searches, since a kernel cannot allocate. Each thread has its own."""

from functools import lru_cache
from threading import get_ident
from typing import Annotated, NamedTuple

import numpy as np
from numba import from_dtype
from numpy.typing import DTypeLike

from signfull_faiss._kernels import heap, references
from signfull_faiss._kernels.array_types import (
    Bytes,
    Bytes2,
    Floats,
    Floats2,
    Ints,
    Longs,
    Shorts,
    Shorts2,
    Sums,
    Unsigned,
    check_arrays,
)
from signfull_faiss._kernels.compiler import Kernel, step
from signfull_faiss._kernels.ivf.views import BLOCK, MOST_EDGES
from signfull_faiss._runtime.arrays import round_up
from signfull_faiss._runtime.memory import empty_aligned

TILE = 128  # blocks that are gathered, and then scanned together
PEAKS = 8  # partial maxima of the scores, per block; see `Tile.peaks`
GROUP = 8  # the most queries that go through each stage together
FEWEST_MARKS, MOST_MARKS = 2**11, 2**13
KEPT_ROWS = 2**15  # a workspace for more rows holds one query, and is not cached between calls

QUERY = np.dtype(
    [("square", "f8")]  # norm_weight times its squared length, once it is rounded to int16
    + [(name, "f4") for name in ("length", "weight", "base")]  # as in the scoring formula
    + [("unit", "f4"), ("total", "f4")]  # the step size and the sum of its int16 direction
    + [("norm", "f4")]  # 0 for a zero query under cosine
    + [("radius", "f4")]  # the radius of the first row refined for it
    + [("number", "u4")]  # counts the queries that have used this memory
    + [("frontier", "i4")]  # candidates waiting for the next stage
    + [("queued", "i4")]  # rows whose edges have not been followed yet
    + [("seen", "i4")]  # rows in the hash set
    + [("asked", "i4")]  # lists whose bases are yet to be computed
    + [("walks", "i4")]  # counts its walks, up to 254 and then from 0 again
    + [("cold", "i4")]  # how many more queries will prefetch pages; see `record_reading`
)
SEARCHING, FINISHED, OUT_OF_ROOM = range(3)
# How far one query's search has come.
PROGRESS = np.dtype(
    [(name, "i4") for name in ("status", "beam", "round", "nprobe")]
    + [(name, "f4") for name in ("slack", "margin")]  # as in that round's `ROUND`
    + [("scan", "u4")]  # counts the scans that have started in this memory
    + [("routed", "i4"), ("passed", "i4")]  # lists in `probes`, and those that the scan has passed
    + [("lists_read", "i4"), ("probed", "i4")]  # lists that it has read, and those that count
    + [("marked", "i4")]  # blocks whose rows it has noted in `visited`
    + [("nearest", "f4")]  # the score of the first of those lists
    + [("slots", "i4"), ("taken", "i4")]  # entries of `found`, and those that are now candidates
    + [("floor", "f4")]  # the best score that the scan may have had no slot for
    + [("waiting", "i4")]  # rows that were not promising enough for their round
    + [("refined", "i4")]  # rows that have their final scores
    + [("errors", "f8"), ("squared_errors", "f8")]  # of their scores from signs, added up
    + [("radii", "f4")]  # and their radii
)
FEATURES = 8  # see `stopping`
# For one projection: t = (top - slope * mismatch) * gain. `step` is the step size of the look-up
# tables. `unit` is the step size of y in int16, and `total` is the sum of those int16 values.
TERMS = np.dtype([(n, "f4") for n in ("top", "slope", "step", "margin", "ready", "unit", "total")])
# For each list: its centroid's term of the score, valid for the query whose number is `stamp`, and
# the number of the last scan that read the list.
BASE = np.dtype([("stamp", "u4"), ("value", "f4"), ("scanned", "u4")])
# For each block of a tile: its centroid's term of the score, and bit masks of its rows.
PLACE = np.dtype([("base", "f4"), ("allowed", "u4"), ("fallback", "u4"), ("zero", "u4")])
# Counts of the work done. `build_index` compares these because, unlike timings, they are
# repeatable.
COUNTS = np.dtype(
    [(n, "i8") for n in ("centroids", "lists", "slots", "blocks", "steps", "estimated", "refined")]
)


class Work(NamedTuple):
    """One query's scratch arrays.

    Where the first axis is 2, row 1 is for the fallback projection.
    """

    query: Annotated[np.ndarray, from_dtype(QUERY)[::1]]  # one record
    progress: Annotated[np.ndarray, from_dtype(PROGRESS)[::1]]  # one record
    features: Floats
    counts: Annotated[np.ndarray, from_dtype(COUNTS)[::1]]  # one record
    terms: Annotated[np.ndarray, from_dtype(TERMS)[::1]]  # (2,)
    vector: Floats
    shorts: Shorts  # the centred query's direction
    arranged: Shorts  # the same, from `lanes.arranged`
    for_levels: Shorts2  # and for each plane of a record's levels
    y: Floats2  # (2, nbits): that direction's projections
    y_shorts: Shorts2
    sums: Floats2  # (2, 4 * nbits): for each group of four signs, the 16 mismatches
    tables: Bytes2  # `sums`, quantized to 5 bits
    mismatches: Sums  # for one tile, with room for two more blocks
    bases: Annotated[np.ndarray, from_dtype(BASE)[::1]]
    asked: Unsigned
    groups: Longs  # this and the next four are heaps
    shortlist: Longs
    probes: Longs
    found: Longs
    best: Longs
    queue: Longs
    waiting: Longs  # keys of scores from signs and rows, in no order
    seen: Ints  # a hash set of rows, with -1 in its free entries
    taken: Unsigned  # the positions in `seen` that are in use
    visited: Unsigned  # see `walking.mark_visited`
    rows: Ints  # the candidates; during routing, groups and centroids
    slots: Unsigned  # the candidates' slots, if they have no records; or one row's edges
    edges: Ints  # see `walking._allowed_edges`
    products: Floats  # the inner product of each candidate's signs with y
    estimates: Floats  # and its score from signs


class Tile(NamedTuple):
    """Blocks that are scanned together. The queries of a group share it."""

    blocks: Ints
    places: Annotated[np.ndarray, from_dtype(PLACE)[::1]]
    gains: Floats
    radii: Floats
    biases: Floats
    scores: Floats
    peaks: Floats  # for each block and j < 8, the best score of lanes j, j + 8, j + 16, j + 24
    passing: Unsigned  # positions in `scores`
    mask_keys: Unsigned  # see `masking.narrow_tile`
    keys: Longs  # on their way to a heap; see `heap.offer_keys`


class Scratch(NamedTuple):
    works: Bytes2  # one serialised `Work` per query of a group, which `work_of` reads
    tile: Tile


class Sizes(NamedTuple):
    width: int
    nbits: int
    has_records: bool
    nlist: int
    groups: int
    rows: int  # the most candidates that one query may see


class Workspace:
    def __init__(self, sizes: Sizes) -> None:
        # With inverted lists the queries share no blocks, and more than four would crowd the cache.
        members = 4 if sizes.nlist else GROUP
        if sizes.rows > KEPT_ROWS:
            members = 1
        self.works = [_new_work(sizes) for _ in range(members)]
        lines = [references.write_to_new_buffer(_write_work.unchecked, work) for work in self.works]
        self.scratch = check_arrays(Scratch(np.stack(lines), _new_tile()))


def workspace_for(sizes: Sizes) -> Workspace:
    """This thread's workspace. Sizes are rounded up, so that a changing index can reuse it."""
    rows, nlist, groups = map(_capacity_for, (sizes.rows or 1, sizes.nlist, sizes.groups))
    sizes = sizes._replace(rows=rows, nlist=nlist, groups=groups)
    return _cached_workspace(get_ident(), sizes) if sizes.rows <= KEPT_ROWS else Workspace(sizes)


@step
def work_of(scratch: Scratch, member: int) -> Work:
    return references.read(scratch.works[member], Work)


@step
def four_works(scratch: Scratch, first: int) -> tuple:
    a, b = work_of(scratch, first), work_of(scratch, first + 1)
    return a, b, work_of(scratch, first + 2), work_of(scratch, first + 3)


def _capacity_for(count: int) -> int:
    """The next power of two, and at least 64; but 0 stays 0."""
    return 1 << max(count - 1, 63).bit_length() if count else 0


@lru_cache(maxsize=128)
def _cached_workspace(thread: int, sizes: Sizes) -> Workspace:
    return Workspace(sizes)


@Kernel
def _write_work(memory: Bytes, work: Work) -> None:
    references.write(memory, work)


def _new_work(sizes: Sizes) -> Work:
    nbits, rows, nlist = sizes.nbits, sizes.rows, max(sizes.nlist, 1)

    def for_records(size: int) -> int:
        return size if sizes.has_records else 0

    work = Work(
        query=_zeros(1, QUERY),
        progress=_zeros(1, PROGRESS),
        features=_zeros(FEATURES, np.float32),
        counts=_zeros(1, COUNTS),
        terms=_zeros(2, TERMS),
        vector=_zeros(sizes.width, np.float32),
        shorts=_zeros(round_up(sizes.width, 128), np.int16),
        arranged=_zeros(sizes.width, np.int16),
        for_levels=_zeros((2, for_records(round_up(sizes.width, 128))), np.int16),
        y=_zeros((2, nbits), np.float32),
        y_shorts=_zeros((2, for_records(round_up(nbits, 128))), np.int16),
        sums=_zeros((2, 4 * nbits), np.float32),
        tables=_zeros((2, 4 * nbits), np.uint8),
        mismatches=_zeros((TILE + 2) * BLOCK, np.uint16),
        bases=_zeros(nlist, BASE),
        asked=np.empty(nlist + 1, np.uint32),
        groups=np.empty(sizes.groups, np.int64),
        shortlist=np.empty(nlist, np.int64),
        probes=np.empty(nlist, np.int64),
        found=np.empty(rows, np.int64),
        best=np.empty(rows, np.int64),
        queue=np.empty(rows, np.int64),
        waiting=np.empty(rows + 1, np.int64),
        seen=np.full(2 * rows, -1, np.int32),
        visited=_zeros(for_records(MOST_MARKS), np.uint32),
        taken=np.empty(rows + 1, np.uint32),
        rows=np.empty(max(rows, nlist, sizes.groups) + 1, np.int32),
        slots=np.empty(rows + 1, np.uint32),
        edges=np.empty(4 * MOST_EDGES, np.int32),
        products=np.empty(rows, np.float32),
        estimates=np.empty(rows, np.float32),
    )
    return check_arrays(work)


def _new_tile() -> Tile:
    return Tile(
        blocks=_zeros(TILE, np.int32),
        places=_zeros(TILE, PLACE),
        gains=_zeros(TILE * BLOCK, np.float32),
        radii=_zeros(TILE * BLOCK, np.float32),
        biases=_zeros(TILE * BLOCK, np.float32),
        scores=_zeros(TILE * BLOCK, np.float32),
        peaks=_zeros(TILE * PEAKS, np.float32),
        passing=_zeros(TILE * BLOCK, np.uint32),
        mask_keys=_zeros(TILE * BLOCK, np.uint32),
        keys=_zeros(2 * (TILE * BLOCK + heap.RUN), np.int64),
    )


def _zeros(shape: int | tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
    array = empty_aligned(shape if isinstance(shape, tuple) else (shape,), dtype)
    array[...] = 0
    return array
