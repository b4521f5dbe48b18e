"""Prefetch a refined vector's record, and compute its inner products with a query.

In a mapped file, the pages of all the candidates' records are asked for together, to avoid a page
fault for each. That costs one system call a record, which is wasted if the file is already in
memory. So each query tests whether one record is resident, and only a miss turns the calls on, for
the next few queries.
"""

import numpy as np
from llvmlite import ir
from llvmlite.ir import IRBuilder, Value
from numba import float32, float64, int16, int64, types, uint8, uint32
from numba.core.types import Type
from numba.core.typing import Signature
from numba.extending import intrinsic

from signfull_faiss._kernels.compiler import stage, step
from signfull_faiss._kernels.ivf.query import add_products, ensure_fallback, joined, no_products
from signfull_faiss._kernels.ivf.routing import ask_for_base
from signfull_faiss._kernels.ivf.views import IndexView, Model, Paging, Records, Router
from signfull_faiss._kernels.ivf.workspace import Work
from signfull_faiss._kernels.simd import lanes
from signfull_faiss._kernels.simd.emitting import INT32, Context, Typed, Typing, Values
from signfull_faiss._kernels.simd.lanes import Lanes, full, load, store, view

_RUN_OF_LANE = np.arange(16, dtype=np.uint32) // 4  # for four runs of 16 bytes, viewed as uint32s
_COLD_QUERIES = 32
_WILL_NEED = 3  # MADV_WILLNEED, on Linux, macOS and the BSDs


@step
def prefetch_head(records: Records, row: int) -> None:
    record = records.whole[uint32(row)]
    for line in range(0, records.head - 1, 64):
        lanes.prefetch(record, line)
    lanes.prefetch(record, records.head - 1)


@step
def prefetch_rest(records: Records, row: int) -> None:
    record = records.whole[uint32(row)]
    for line in range(len(record) - 1, records.head, -64):
        lanes.prefetch(record, line)


@step
def prefetch_edges(edges: np.ndarray, row: int) -> None:
    """A row's edges may lie across two cache lines."""
    lanes.prefetch(edges[uint32(row)], 0)
    lanes.prefetch(edges[uint32(row)], edges.shape[1] - 1)


@step
def uses_fallback(records: Records, row: int) -> bool:
    return records.gain.shape[1] > 0 and records.gain[uint32(row), 0] == 0


@step
def read_head(model: Model, router: Router, records: Records, work: Work, row: int) -> float:
    """The inner product of y with the row's signs, as +-1. Also asks for the row's centroid."""
    if model.list_centred:
        ask_for_base(work, _centroid(router, records, row))
    which = uint32(uses_fallback(records, row))
    if which:
        ensure_fallback(model, work)
    terms = work.terms[which]
    set_bits = _dot(records.signs[uint32(row)], 1, work.y_shorts[which])
    return (2 * float64(set_bits) - terms.total) * terms.unit


@step
def centroid_base(model: Model, router: Router, records: Records, work: Work, row: int) -> float:
    """The base of the row's list, once `read_head` and then `compute_bases` have run."""
    if not model.list_centred:
        return float32(0)
    return work.bases[uint32(_centroid(router, records, row))].value


@stage
def arrange_for_levels(records: Records, work: Work) -> None:
    """Order the query's coordinates as `_dot` unpacks each of the two planes of levels."""
    top_bits = 4 if 8 % records.bits else records.bits
    _arrange(work.shorts, top_bits, records.levels.shape[1], work.for_levels[0])
    if top_bits < records.bits:
        low_bits = records.bits - top_bits
        _arrange(work.shorts, low_bits, records.low_levels.shape[1], work.for_levels[1])


@step
def level_product(records: Records, work: Work, row: int) -> float:
    """The inner product of the query's direction with the row's levels, centred on zero."""
    levels, shorts, query = records.levels[uint32(row)], work.for_levels, work.query[0]
    # Each bit width has its own branch, since a constant width compiles to much faster code.
    if records.bits == 2:
        total = _dot(levels, 2, shorts[0])
    elif records.bits == 8:
        total = _dot(levels, 8, shorts[0])
    else:
        total = _dot(levels, 4, shorts[0])
    if records.bits == 5:
        total = 2 * total + _dot(records.low_levels[uint32(row)], 1, shorts[1])
    elif records.bits == 6:
        total = 4 * total + _dot(records.low_levels[uint32(row)], 2, shorts[1])
    return (float64(total) - float64(query.total) * ((1 << records.bits) - 1) / 2) * query.unit


@step
def _centroid(router: Router, records: Records, row: int) -> int:
    """The row's centroid number, clamped because a mapped file is not verified when it opens."""
    return min(int64(uint32(records.centroid[uint32(row), 0])), len(router.offsets) - 1)


@step
def _dot(packed: np.ndarray, bits: int, shorts: np.ndarray) -> int:
    """The inner product of the query with packed fields of so many bits.

    A run is the 16 fields at one shift in 16 adjacent bytes.
    """
    sums, last = no_products(), len(packed) - 16
    for step_number in range(len(shorts) // 128):
        for half in range(2):  # each has four runs
            run = 8 * step_number + 4 * half
            a, b = _bytes_of(packed, run, bits, last), _bytes_of(packed, run + 1, bits, last)
            c, d = _bytes_of(packed, run + 2, bits, last), _bytes_of(packed, run + 3, bits, last)
            four = view(lanes.concatenate(lanes.concatenate(a, b), lanes.concatenate(c, d)), uint32)
            shifts = (load(_RUN_OF_LANE, 0, 16) + 4 * half) * bits & 7
            fields = view(four >> shifts, uint8) & (1 << bits) - 1
            sums = add_products(sums, fields, load(shorts, 16 * run, 64))
    return int64(lanes.total(joined(sums)))


@step
def _bytes_of(packed: np.ndarray, run: int, bits: int, last: int) -> Lanes:
    """The 16 bytes of a run. Past the end the last are repeated, where the query has zeros."""
    return load(packed, min(16 * (run * bits >> 3), last), 16)


@step
def _arrange(shorts: np.ndarray, bits: int, width: int, arranged: np.ndarray) -> None:
    """Order a query for a plane whose byte j holds coordinates j, j + width, and so on."""
    store(arranged, len(arranged) - 128, full(128, 0, int16))
    at = 0
    for first in range(0, width, 16):
        for field in range(8 // bits):
            store(arranged, at, load(shorts, field * width + first, 16))
            at += 16
    for j in range(0, len(arranged), 64):
        store(arranged, j, lanes.arranged(load(arranged, j, 64)))


@stage
def check_residency(index: IndexView, work: Work) -> None:
    """Turn on the prefetching of pages if one candidate's record is not in memory."""
    query, paging = work.query[0], index.paging
    if not paging.page or not query.frontier:
        return
    start = int64(index.records.whole[uint32(work.rows[query.frontier - 1])].ctypes.data)
    answer = work.mismatches  # reused as a buffer, since the scan has finished
    answer[0] = 1
    _call_c_function(paging.mincore, start & -paging.page, int64(1), int64(answer.ctypes.data))
    query.cold = max(query.cold - 1, 0) if answer[0] & 1 else _COLD_QUERIES


@stage
def prefetch_pages(index: IndexView, work: Work, with_edges: bool) -> None:
    query = work.query[0]
    for row in work.rows[: query.frontier if index.paging.page and query.cold else 0]:
        _ask_for_pages(index.paging, index.records.whole[uint32(row)])
        if with_edges:
            _ask_for_pages(index.paging, index.edges[uint32(row)])


@step
def _ask_for_pages(paging: Paging, values: np.ndarray) -> None:
    start = int64(values.ctypes.data)
    first = start & -paging.page
    size = start - first + len(values) * values.itemsize
    _call_c_function(paging.madvise, first, size, int64(_WILL_NEED))


@intrinsic
def _call_c_function(_: Typing, function: Type, first: Type, second: Type, third: Type) -> Typed:
    """Call a C function by its address, with three arguments that each fit in a register."""

    def emit(context: Context, builder: IRBuilder, _: Signature, args: Values) -> Value:
        kind = ir.FunctionType(INT32, [argument.type for argument in args[1:]])
        return builder.call(builder.inttoptr(args[0], kind.as_pointer()), args[1:])

    return types.int32(*[types.int64] * 4), emit
