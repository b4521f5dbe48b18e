"""The search kernel. One call goes from raw queries to ids, a group of queries at a time.

Reranking and routing run some of the same stages, so they are tasks of this kernel too. A kernel
of their own would compile those stages again.
"""

from typing import NamedTuple

import numpy as np
from numba import boolean, float32, int64

from signfull_faiss._kernels import heap, references
from signfull_faiss._kernels.array_types import Bytes, Floats, Floats2, Longs, Longs2, Unsigned2
from signfull_faiss._kernels.compiler import Kernel, stage, step
from signfull_faiss._kernels.ivf import record_reading, refining, scanning, stopping, walking
from signfull_faiss._kernels.ivf.query import centre, project, tabulate
from signfull_faiss._kernels.ivf.record_reading import arrange_for_levels
from signfull_faiss._kernels.ivf.refining import bound_mle_excess
from signfull_faiss._kernels.ivf.routing import route
from signfull_faiss._kernels.ivf.views import Filter, IndexView, Mask, Model, Request, Router
from signfull_faiss._kernels.ivf.workspace import (
    FINISHED,
    OUT_OF_ROOM,
    SEARCHING,
    Scratch,
    Work,
    work_of,
)
from signfull_faiss._kernels.simd import lanes

SEARCH, RERANK, ROUTE = range(3)  # the tasks
DONE, CRAMPED, BAD_QUERY, DAMAGED = range(4)
NEEDS_ROOM = -2  # the first id of each query for which a search returns CRAMPED
_SPARE_LISTS = 16
_MISSING = np.finfo(np.float32).max


class Precomputed(NamedTuple):
    """What the caller has computed for each query. An array is empty if it has not."""

    y: Floats2  # the projection of its direction, which serves as the fallback projection too
    lengths: Floats  # with `y`; the query itself is then used only to choose the lists
    rows: Longs2  # the candidates to rerank, padded with -1


NOTHING_PRECOMPUTED = Precomputed(np.empty((0, 0), "f4"), np.empty(0, "f4"), np.empty((0, 0), "i8"))


class IvfArguments(NamedTuple):
    """Every argument of a search except its queries and its results."""

    task: int
    model: Model
    router: Router
    stored: IndexView
    slots: Unsigned2  # (rows, copies): each row's slots; empty if scoring does not need them
    ids: Longs  # empty if the ids are the row numbers
    allowed: Filter
    mask: Bytes  # as `masking.write_mask` has written it
    request: Request
    scratch: Scratch
    given: Precomputed = NOTHING_PRECOMPUTED


@Kernel
def search(memory: Bytes, x: Floats2, D: Floats2, I: Longs2) -> int:
    call = references.read(memory, IvfArguments)
    for first in range(0, len(x), len(call.scratch.works)):
        last = first + len(call.scratch.works)
        if not _load_queries(call, x[first:last], first):
            return BAD_QUERY
        if call.task == ROUTE:
            _report_lists(call, I[first:last])
        elif not _search(call, first, D[first:last], I[first:last]):
            return DAMAGED
    for query in range(len(D)):
        if I[query, 0] == NEEDS_ROOM:
            return CRAMPED
    return DONE


@Kernel
def write_arguments(memory: Bytes, arguments: IvfArguments) -> None:
    references.write(memory, arguments)


@step
def _load_queries(call: IvfArguments, x: np.ndarray, first: int) -> bool:
    """Put a group of queries in the workspace. False if one has a value out of range."""
    model, scratch, given = call.model, call.scratch, call.given
    for member in range(len(x)):
        work = work_of(scratch, member)
        if not centre(x[member], model, work):
            return False
        if call.stored.records.bits:
            arrange_for_levels(call.stored.records, work)
        work.terms[0].margin = work.terms[1].margin = _margin(call.request)
        if len(given.y):
            work.query[0].length = given.lengths[first + member]
            for j in range(given.y.shape[1]):
                work.y[0, j] = work.y[1, j] = given.y[first + member, j]
            tabulate(model.fallback_estimator, work, int64(1))
        else:
            project(model.projection, work, work.y[0])
        tabulate(model.estimator, work, int64(0))
    return True


@step
def _report_lists(call: IvfArguments, lists: np.ndarray) -> None:
    """Each query's nearest lists, nearest first, padded with -1."""
    for member in range(len(lists)):
        work = work_of(call.scratch, member)
        probes = work.probes[: lists.shape[1]]
        scanning.start(call.request, work, int64(0))
        route(call.model, call.router, call.allowed, call.scratch.tile, work, probes)
        for place, key in enumerate(probes):
            number = heap.number_of(key)
            lists[member, place] = -1 if number == heap.NOTHING else number


@step
def _search(call: IvfArguments, first: int, D: np.ndarray, I: np.ndarray) -> bool:
    """Search in ever wider rounds, until each query stops. False if the index's file is damaged."""
    members, request, mask = len(D), call.request, references.read(call.mask, Mask)
    scans = call.task == SEARCH and not len(mask.rows)
    for member in range(members):
        work = work_of(call.scratch, member)
        _start(call, work)
        if not scans:
            rows = call.given.rows[first + member] if call.task == RERANK else mask.rows
            walking.admit_rows(rows, work)
    if scans and call.model.estimator.likeliest and _margin(request):
        _allow_for_the_mle(call, members)
    if scans and not len(call.router.offsets):
        scanning.scan_all(call.model, call.stored.blocks, call.allowed, mask, call.scratch, members)
    is_searching, walks = True, scans and request.seeds < request.slots
    while is_searching:
        if (scans and not _scan(call, members)) or not _score_frontier(call, members, walks):
            return False
        if walks:
            _walk(call, members)
        is_searching = False
        for member in range(members if scans else 0):
            is_searching |= _prepare_next_round(call, work_of(call.scratch, member))
    _report(call, D, I)
    return True


@stage
def _start(call: IvfArguments, work: Work) -> None:
    request, extent = call.request, work.extent[0]
    extent.status, extent.waiting, extent.refined, extent.marked = SEARCHING, 0, 0, 0
    extent.errors = extent.squared_errors = extent.radii = 0
    extent.beam, extent.nearest, work.query[0].radius = request.beam, 0, 0
    stopping.begin(request.rounds, work, request.beam, references.read(call.mask, Mask).share)
    heap.clear(work.best[: request.beam], request.cutoff)
    walking.clear_candidates(work)
    walking.forget_visits(work)
    scanning.start(request, work, request.slots)


@step
def _scan(call: IvfArguments, members: int) -> bool:
    for member in range(members):  # first for all, so that their lists have time to arrive
        work = work_of(call.scratch, member)
        if work.extent[0].status == SEARCHING:
            _route(call, work)
    for member in range(members):
        work = work_of(call.scratch, member)
        if work.extent[0].status == SEARCHING and not _scan_for_seeds(call, work):
            return False
    return True


@step
def _scan_for_seeds(call: IvfArguments, work: Work) -> bool:
    """Scan the round's further lists, and make candidates of the best slots."""
    request, extent, has_lists = call.request, work.extent[0], True
    mask, blocks, tile = references.read(call.mask, Mask), call.stored.blocks, call.scratch.tile
    while has_lists:
        scanning.scan_lists(call.model, blocks, call.allowed, mask, request, tile, work)
        has_lists = _route(call, work)
    if heap.number_of(work.found[0]) != heap.NOTHING:
        extent.floor = max(extent.floor, heap.score_of(work.found[0]))
    if request.seeds == request.slots or not extent.refined:
        extent.taken = request.seeds
    heap.sort_beyond(work.found[: extent.slots], max(extent.taken, 1))
    if walking.room_left(work) < extent.taken:
        extent.status = OUT_OF_ROOM
        return True
    return walking.admit_slots(work.found[: extent.taken], call.stored, work)


@stage
def _route(call: IvfArguments, work: Work) -> bool:
    """Choose more lists if the round needs them, and say whether it did."""
    extent, is_fixed = work.extent[0], len(call.request.rounds.each) == 1
    needed, left = extent.nprobe - extent.probed, max(len(call.allowed.lists), 1) - extent.visited
    # The stopping rule looks at the next list too.
    if extent.routed - extent.passed >= min(needed + (not is_fixed), left):
        return False
    # Routing again costs more than a few spares. Under a filter, many lists may not count.
    spares = min(extent.nprobe + 1, _SPARE_LISTS) + extent.visited - extent.probed
    probes = work.probes[: min(needed if is_fixed else needed + spares, left)]
    if len(call.router.offsets):
        route(call.model, call.router, call.allowed, call.scratch.tile, work, probes)
    else:  # a flat index is one list
        probes[0] = heap.key_of(float32(0), 0)
    extent.routed, extent.passed = len(probes), 0
    while extent.routed and heap.number_of(probes[extent.routed - 1]) == heap.NOTHING:
        extent.routed, extent.visited = extent.routed - 1, extent.visited + 1  # a skipped list
    scanning.prefetch_lists(call.stored.blocks, references.read(call.mask, Mask), probes[:needed])
    return True


@stage
def _score_frontier(call: IvfArguments, members: int, walks: bool) -> bool:
    model, router, stored, request = call.model, call.router, call.stored, call.request
    if stored.records.bits:
        for member in range(members):
            record_reading.check_residency(stored, work_of(call.scratch, member))
            record_reading.prefetch_pages(stored, work_of(call.scratch, member), request.marks > 0)
        refining.prefetch_records(stored, work_of(call.scratch, 0))
    for member in range(members):
        work = work_of(call.scratch, member)
        best = work.best[: request.beam]
        if stored.records.bits:
            walking.read_heads(model, router, stored, work)
            if member + 1 < members:
                refining.prefetch_records(stored, work_of(call.scratch, member + 1))
            if walks:  # this keeps them all, and notes their estimates
                walking.keep_promising(model, router, stored, work, heap.LOWEST)
            refining.refine(model, router, stored, request, work, best)
        elif len(call.slots) and not walking.use_first_slots(call.slots, stored, work):
            return False
        else:
            refining.rescore(model, router, stored, work, best)
    return True


@step
def _walk(call: IvfArguments, members: int) -> None:
    """Refine the promising candidates and follow their links, until none is left."""
    model, router, stored, scratch = call.model, call.router, call.stored, call.scratch
    request, mask = call.request, references.read(call.mask, Mask)
    for member in range(members):
        if work_of(scratch, member).extent[0].status == SEARCHING:
            walking.take_waiting(model, stored, work_of(scratch, member))
    while True:
        fresh = 0
        for member in range(members):
            work = work_of(scratch, member)
            if work.extent[0].status == SEARCHING:
                walking.take_runners_up(model, stored, request, work)
                walking.follow_edges(model, stored, call.allowed, mask, request, scratch.tile, work)
                fresh += work.query[0].fresh
                record_reading.prefetch_pages(stored, work, boolean(False))
        if not fresh:
            return
        for member in range(members):
            walking.read_heads(model, router, stored, work_of(scratch, member))
        for member in range(members):
            work = work_of(scratch, member)
            walking.keep_promising(
                model, router, stored, work, walking.threshold_to_refine(model, work)
            )
            record_reading.prefetch_pages(stored, work, boolean(request.marks > 0))
        for member in range(members):
            work = work_of(scratch, member)
            refining.refine(model, router, stored, request, work, work.best[: request.beam])


@stage
def _prepare_next_round(call: IvfArguments, work: Work) -> bool:
    """Prepare the query's next round, if it needs one."""
    request, extent = call.request, work.extent[0]
    if extent.status != SEARCHING:
        return False
    if not work.query[0].norm:  # under cosine, a zero query is equally near every row
        extent.status = FINISHED
    elif request.grows and extent.floor > walking.threshold_in_scan(call.model, work, float32(0)):
        # The scan may have left out promising rows, so it starts again with room for more.
        if scanning.MORE_SLOTS * extent.slots > len(work.found):
            extent.status = OUT_OF_ROOM
        else:
            scanning.start(request, work, scanning.MORE_SLOTS * extent.slots)
    elif len(request.rounds.each) == 1:
        extent.status = FINISHED
    else:
        stopping.decide(call.model, call.router, call.stored, request.rounds, work, request.beam)
        if extent.status == SEARCHING:
            scanning.resume(request, work, walking.floor_for_scan(call.model, request, work))
    return extent.status == SEARCHING


@step
def _margin(request: Request) -> float:
    return request.margin if request.floor > heap.LOWEST else float32(0)


@step
def _allow_for_the_mle(call: IvfArguments, members: int) -> None:
    # Without scalars a score is rho - 1, so the threshold says which rho can pass.
    is_plain = call.model.scoring.normalises and not call.stored.blocks.radius.shape[1]
    lowest = call.request.floor + float32(1) if is_plain else float32(-1)
    for member in range(members):
        work = work_of(call.scratch, member)
        terms = work.terms[0]
        terms.margin += bound_mle_excess(work.y[0], terms.top, terms.slope, lowest)


@stage
def _report(call: IvfArguments, D: np.ndarray, I: np.ndarray) -> None:
    """Write D and I. As in FAISS, a missing result has id -1 and the worst possible score."""
    scoring = call.model.scoring
    for member in range(len(D)):
        work = work_of(call.scratch, member)
        best = work.best[: call.request.beam]
        work.counts[0].lists += work.extent[0].probed
        work.counts[0].slots += work.extent[0].slots
        for key in best[: len(call.ids)]:
            lanes.prefetch(call.ids, heap.number_of(key))
        heap.sort(best)
        for place in range(D.shape[1]):
            row = heap.number_of(best[place]) if place < len(best) else heap.NOTHING
            value = scoring.factor * heap.score_of(best[min(place, len(best) - 1)]) + scoring.shift
            if row == heap.NOTHING:
                D[member, place], I[member, place] = -np.sign(scoring.factor) * _MISSING, -1
            else:
                D[member, place] = min(max(value, scoring.low), scoring.high)
                I[member, place] = call.ids[row] if len(call.ids) else row
        if work.extent[0].status == OUT_OF_ROOM:
            I[member, 0] = NEEDS_ROOM
