"""Prefetch all the candidates' records from a mapped file, to avoid a page fault for each.

Prefetching costs one system call per record, which is wasted if the file is already in memory. So
each query tests whether one record is resident, and only a miss turns on prefetching for the next
few queries.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import int64, types, uint32
from numba.extending import intrinsic

from signfull_faiss._kernels.compiling import stage, step
from signfull_faiss._kernels.layout import IndexView, Paging
from signfull_faiss._kernels.search.workspace import Work
from signfull_faiss._kernels.simd.emitting import INT32, Typed

_COLD_QUERIES = 32
_WILL_NEED = 3  # MADV_WILLNEED, on Linux, macOS and the BSDs


@stage
def check_residency(stored: IndexView, work: Work) -> None:
    query, paging = work.query[0], stored.paging
    if not paging.page or not query.fresh:
        return
    start = int64(stored.records.whole[uint32(work.rows[query.fresh - 1])].ctypes.data)
    answer = work.mismatches  # reused as a buffer, since the scan has finished
    answer[0] = 1
    _call_c_function(paging.mincore, start & -paging.page, int64(1), int64(answer.ctypes.data))
    query.cold = max(query.cold - 1, 0) if answer[0] & 1 else _COLD_QUERIES


@stage
def prefetch_pages(stored: IndexView, work: Work, with_links: bool) -> None:
    query = work.query[0]
    for row in work.rows[: query.fresh if stored.paging.page and query.cold else 0]:
        _ask_for_pages(stored.paging, stored.records.whole[uint32(row)])
        if with_links:
            _ask_for_pages(stored.paging, stored.links[uint32(row)])


@step
def _ask_for_pages(paging: Paging, values: np.ndarray) -> None:
    start = int64(values.ctypes.data)
    first = start & -paging.page
    _call_c_function(
        paging.madvise, first, start - first + len(values) * values.itemsize, int64(_WILL_NEED)
    )


@intrinsic
def _call_c_function(_: Any, function: Any, first: Any, second: Any, third: Any) -> Typed:
    """Call a C function by its address, with three arguments that each fit in a register."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        kind = ir.FunctionType(INT32, [argument.type for argument in args[1:]])
        return builder.call(builder.inttoptr(args[0], kind.as_pointer()), args[1:])

    return types.int32(*[types.int64] * 4), emit
