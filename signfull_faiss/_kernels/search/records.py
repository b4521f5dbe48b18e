"""Read a refined vector's record, and compute its inner products with a query."""

import numpy as np
from numba import float32, float64, int16, int32, int64, uint32

from signfull_faiss._kernels.compiling import step
from signfull_faiss._kernels.layout import Model, Records, Router
from signfull_faiss._kernels.search.query import ensure_fallback
from signfull_faiss._kernels.search.routing import base_of, prefetch_centroid
from signfull_faiss._kernels.search.workspace import Work
from signfull_faiss._kernels.simd import lanes
from signfull_faiss._kernels.simd.lanes import full, load, view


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
def uses_fallback(records: Records, row: int) -> bool:
    return records.gain.shape[1] > 0 and records.gain[uint32(row), 0] == 0


@step
def read_head(model: Model, router: Router, records: Records, work: Work, row: int) -> float:
    """The inner product of y with the row's signs, as +-1. Also prefetches the row's centroid."""
    if model.list_centred:
        prefetch_centroid(router, work, _centroid(router, records, row))
    which = uint32(uses_fallback(records, row))
    if which:
        ensure_fallback(model, work)
    terms = work.terms[which]
    set_bits = _dot(records.signs[uint32(row)], 1, work.y_shorts[which])
    return (2 * float64(set_bits) - terms.total) * terms.unit


@step
def base_for(model: Model, router: Router, records: Records, work: Work, row: int) -> float:
    if not model.list_centred:
        return float32(0)
    return base_of(router, work, _centroid(router, records, row))


@step
def level_product(records: Records, work: Work, row: int) -> float:
    """The inner product of the query's direction with the row's levels, centred on zero."""
    levels, shorts, query = records.levels[uint32(row)], work.shorts, work.query[0]
    # Each bit width has its own branch, since a constant width compiles to much faster code.
    if records.bits == 2:
        total = _dot(levels, 2, shorts)
    elif records.bits == 8:
        total = _dot(levels, 8, shorts)
    else:
        total = _dot(levels, 4, shorts)
    if records.bits == 5:
        total = 2 * total + _dot(records.low_levels[uint32(row)], 1, shorts)
    elif records.bits == 6:
        total = 4 * total + _dot(records.low_levels[uint32(row)], 2, shorts)
    return (float64(total) - float64(query.total) * ((1 << records.bits) - 1) / 2) * query.unit


@step
def _centroid(router: Router, records: Records, row: int) -> int:
    """The row's centroid number, clamped because a mapped file is not verified when it opens."""
    return min(int64(uint32(records.centroid[uint32(row), 0])), len(router.offsets) - 1)


@step
def _dot(packed: np.ndarray, bits: int, shorts: np.ndarray) -> int:
    sums = full(8, 0, int32)
    for j in range(0, len(packed), 16):
        some = load(packed, j, 16)
        values = view(lanes.interleave(some, some), int16)  # LLVM would repeat a cast per part
        for part in range(8 // bits):
            fields = values >> part * bits & (1 << bits) - 1
            sums += lanes.pair_products(fields, load(shorts, part * len(packed) + j, 16))
    return int64(lanes.total(sums))
