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
    index_view: IndexView
    slots: Unsigned2  # (rows, copies): each row's slots; empty if scoring does not need them
    ids: Longs  # empty if the ids are the row numbers
    allowed: Filter
    mask: Bytes  # as `masking.write_mask` has written it
    request: Request
    scratch: Scratch
    precomputed: Precomputed = NOTHING_PRECOMPUTED


@Kernel
def search(memory: Bytes, x: Floats2, D: Floats2, I: Longs2) -> int:
    args = references.read(memory, IvfArguments)
    for first in range(0, len(x), len(args.scratch.works)):
        last = first + len(args.scratch.works)
        if not _load_queries(args, x[first:last], first):
            return BAD_QUERY
        if args.task == ROUTE:
            _report_lists(args, I[first:last])
        elif not _search(args, first, D[first:last], I[first:last]):
            return DAMAGED
    for query in range(len(D)):
        if I[query, 0] == NEEDS_ROOM:
            return CRAMPED
    return DONE


@Kernel
def write_arguments(memory: Bytes, arguments: IvfArguments) -> None:
    references.write(memory, arguments)


@step
def _load_queries(args: IvfArguments, x: np.ndarray, first: int) -> bool:
    """Put a group of queries in the workspace. False if one has a value out of range."""
    model, scratch, precomputed = args.model, args.scratch, args.precomputed
    for member in range(len(x)):
        work = work_of(scratch, member)
        if not centre(x[member], model, work):
            return False
        if args.index_view.records.bits:
            arrange_for_levels(args.index_view.records, work)
        work.terms[0].margin = work.terms[1].margin = _margin(args.request)
        if len(precomputed.y):
            work.query[0].length = precomputed.lengths[first + member]
            for j in range(precomputed.y.shape[1]):
                work.y[0, j] = work.y[1, j] = precomputed.y[first + member, j]
            tabulate(model.fallback_estimator, work, int64(1))
        else:
            project(model.projection, work, work.y[0])
        tabulate(model.estimator, work, int64(0))
    return True


@step
def _report_lists(args: IvfArguments, lists: np.ndarray) -> None:
    """Write each query's nearest lists, nearest first, padded with -1."""
    for member in range(len(lists)):
        work = work_of(args.scratch, member)
        probes = work.probes[: lists.shape[1]]
        scanning.start(args.request, work, int64(0))
        route(args.model, args.router, args.allowed, args.scratch.tile, work, probes)
        for place, key in enumerate(probes):
            number = heap.number_of(key)
            lists[member, place] = -1 if number == heap.NOTHING else number


@step
def _search(args: IvfArguments, first: int, D: np.ndarray, I: np.ndarray) -> bool:
    """Search in ever wider rounds, until each query stops. False if the index's file is damaged."""
    members, request, mask = len(D), args.request, references.read(args.mask, Mask)
    scans = args.task == SEARCH and not len(mask.rows)
    for member in range(members):
        work = work_of(args.scratch, member)
        _start(args, work)
        if not scans:
            rows = args.precomputed.rows[first + member] if args.task == RERANK else mask.rows
            walking.admit_rows(rows, work)
    if scans and args.model.estimator.likeliest and _margin(request):
        _allow_for_the_mle(args, members)
    if scans and not len(args.router.offsets):
        blocks = args.index_view.blocks
        scanning.scan_all(args.model, blocks, args.allowed, mask, args.scratch, members)
    walks = scans and request.seeds < request.slots
    is_searching = True
    while is_searching:
        if (scans and not _scan(args, members)) or not _score_frontier(args, members, walks):
            return False
        if walks:
            _walk(args, members)
        is_searching = False
        for member in range(members if scans else 0):
            is_searching |= _prepare_next_round(args, work_of(args.scratch, member))
    _report(args, D, I)
    return True


@stage
def _start(args: IvfArguments, work: Work) -> None:
    request, progress = args.request, work.progress[0]
    progress.status = SEARCHING
    progress.waiting = progress.refined = progress.marked = 0
    progress.errors = progress.squared_errors = progress.radii = 0
    progress.beam = request.beam
    progress.nearest = work.query[0].radius = 0
    stopping.begin(request.rounds, work, request.beam, references.read(args.mask, Mask).share)
    heap.clear(work.best[: request.beam], request.cutoff)
    walking.clear_candidates(work)
    walking.forget_visits(work)
    scanning.start(request, work, request.slots)


@step
def _scan(args: IvfArguments, members: int) -> bool:
    for member in range(members):  # first for all, so that their lists have time to arrive
        work = work_of(args.scratch, member)
        if work.progress[0].status == SEARCHING:
            _route(args, work)
    for member in range(members):
        work = work_of(args.scratch, member)
        if work.progress[0].status == SEARCHING and not _scan_for_seeds(args, work):
            return False
    return True


@step
def _scan_for_seeds(args: IvfArguments, work: Work) -> bool:
    """Scan the round's further lists, and make candidates of the best slots."""
    request, progress, has_lists = args.request, work.progress[0], True
    mask = references.read(args.mask, Mask)
    blocks, tile = args.index_view.blocks, args.scratch.tile
    while has_lists:
        scanning.scan_lists(args.model, blocks, args.allowed, mask, request, tile, work)
        has_lists = _route(args, work)
    if heap.number_of(work.found[0]) != heap.NOTHING:
        progress.floor = max(progress.floor, heap.score_of(work.found[0]))
    if request.seeds == request.slots or not progress.refined:
        progress.taken = request.seeds
    heap.sort_beyond(work.found[: progress.slots], max(progress.taken, 1))
    if walking.room_left(work) < progress.taken:
        progress.status = OUT_OF_ROOM
        return True
    return walking.admit_slots(work.found[: progress.taken], args.index_view, work)


@stage
def _route(args: IvfArguments, work: Work) -> bool:
    """Choose more lists if the round needs them, and say whether it did."""
    progress, is_fixed = work.progress[0], len(args.request.rounds.each) == 1
    needed = progress.nprobe - progress.probed
    left = max(len(args.allowed.lists), 1) - progress.lists_read
    # The stopping rule looks at the next list too.
    if progress.routed - progress.passed >= min(needed + (not is_fixed), left):
        return False
    # Routing again costs more than a few spares. Under a filter, many lists may not count.
    spares = min(progress.nprobe + 1, _SPARE_LISTS) + progress.lists_read - progress.probed
    probes = work.probes[: min(needed if is_fixed else needed + spares, left)]
    if len(args.router.offsets):
        route(args.model, args.router, args.allowed, args.scratch.tile, work, probes)
    else:  # a flat index is one list
        probes[0] = heap.key_of(float32(0), 0)
    progress.routed, progress.passed = len(probes), 0
    while progress.routed and heap.number_of(probes[progress.routed - 1]) == heap.NOTHING:
        progress.routed -= 1
        progress.lists_read += 1  # a skipped list
    mask = references.read(args.mask, Mask)
    scanning.prefetch_lists(args.index_view.blocks, mask, probes[:needed])
    return True


@stage
def _score_frontier(args: IvfArguments, members: int, walks: bool) -> bool:
    """Give every query's candidates their final scores. False if the file is damaged."""
    model, router, index, request = args.model, args.router, args.index_view, args.request
    if index.records.bits:
        for member in range(members):
            record_reading.check_residency(index, work_of(args.scratch, member))
            record_reading.prefetch_pages(index, work_of(args.scratch, member), request.marks > 0)
        refining.prefetch_records(index, work_of(args.scratch, 0))
    for member in range(members):
        work = work_of(args.scratch, member)
        best = work.best[: request.beam]
        if index.records.bits:
            walking.read_heads(model, router, index, work)
            if member + 1 < members:
                refining.prefetch_records(index, work_of(args.scratch, member + 1))
            if walks:  # this keeps them all, and notes their estimates
                walking.keep_promising(model, router, index, work, heap.LOWEST)
            refining.refine(model, router, index, request, work, best)
        elif len(args.slots) and not walking.use_first_slots(args.slots, index, work):
            return False
        else:
            refining.rescore(model, router, index, work, best)
    return True


@step
def _walk(args: IvfArguments, members: int) -> None:
    """Refine the promising candidates and follow their edges, until none is left."""
    model, router, index, scratch = args.model, args.router, args.index_view, args.scratch
    request, mask = args.request, references.read(args.mask, Mask)
    for member in range(members):
        if work_of(scratch, member).progress[0].status == SEARCHING:
            walking.take_waiting(model, index, work_of(scratch, member))
    while True:
        frontier = 0
        for member in range(members):
            work = work_of(scratch, member)
            if work.progress[0].status == SEARCHING:
                walking.take_runners_up(model, index, request, work)
                walking.follow_edges(model, index, args.allowed, mask, request, scratch.tile, work)
                frontier += work.query[0].frontier
                record_reading.prefetch_pages(index, work, boolean(False))
        if not frontier:
            return
        for member in range(members):
            walking.read_heads(model, router, index, work_of(scratch, member))
        for member in range(members):
            work = work_of(scratch, member)
            threshold = walking.threshold_to_refine(model, work)
            walking.keep_promising(model, router, index, work, threshold)
            record_reading.prefetch_pages(index, work, boolean(request.marks > 0))
        for member in range(members):
            work = work_of(scratch, member)
            refining.refine(model, router, index, request, work, work.best[: request.beam])


@stage
def _prepare_next_round(args: IvfArguments, work: Work) -> bool:
    """Prepare the query's next round if it needs one, and say whether it does."""
    request, progress = args.request, work.progress[0]
    if progress.status != SEARCHING:
        return False
    if not work.query[0].norm:  # under cosine, a zero query is equally near every row
        progress.status = FINISHED
    elif request.grows and progress.floor > walking.threshold_in_scan(args.model, work, float32(0)):
        # The scan may have left out promising rows, so it starts again with room for more.
        if scanning.MORE_SLOTS * progress.slots > len(work.found):
            progress.status = OUT_OF_ROOM
        else:
            scanning.start(request, work, scanning.MORE_SLOTS * progress.slots)
    elif len(request.rounds.each) == 1:
        progress.status = FINISHED
    else:
        index = args.index_view
        stopping.decide(args.model, args.router, index, request.rounds, work, request.beam)
        if progress.status == SEARCHING:
            scanning.resume(request, work, walking.floor_for_scan(args.model, request, work))
    return progress.status == SEARCHING


@step
def _margin(request: Request) -> float:
    return request.margin if request.floor > heap.LOWEST else float32(0)


@step
def _allow_for_the_mle(args: IvfArguments, members: int) -> None:
    # Without scalars a score is rho - 1, so the threshold says which rho can pass.
    is_plain = args.model.scoring.normalises and not args.index_view.blocks.radius.shape[1]
    lowest = args.request.floor + float32(1) if is_plain else float32(-1)
    for member in range(members):
        work = work_of(args.scratch, member)
        terms = work.terms[0]
        terms.margin += bound_mle_excess(work.y[0], terms.top, terms.slope, lowest)


@stage
def _report(args: IvfArguments, D: np.ndarray, I: np.ndarray) -> None:
    """Write D and I. As in FAISS, a missing result has id -1 and the worst possible score."""
    scoring = args.model.scoring
    for member in range(len(D)):
        work = work_of(args.scratch, member)
        best = work.best[: args.request.beam]
        work.counts[0].lists += work.progress[0].probed
        work.counts[0].slots += work.progress[0].slots
        for key in best[: len(args.ids)]:
            lanes.prefetch(args.ids, heap.number_of(key))
        heap.sort(best)
        for place in range(D.shape[1]):
            row = heap.number_of(best[place]) if place < len(best) else heap.NOTHING
            value = scoring.factor * heap.score_of(best[min(place, len(best) - 1)]) + scoring.shift
            if row == heap.NOTHING:
                D[member, place], I[member, place] = -np.sign(scoring.factor) * _MISSING, -1
            else:
                D[member, place] = min(max(value, scoring.low), scoring.high)
                I[member, place] = args.ids[row] if len(args.ids) else row
        if work.progress[0].status == OUT_OF_ROOM:
            I[member, 0] = NEEDS_ROOM
