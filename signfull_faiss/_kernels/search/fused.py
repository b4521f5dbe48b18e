"""The search kernel. One call goes from raw queries to ids, a group of queries at a time.

Reranking and routing run some of the same stages, so they are tasks of this kernel too. A kernel
of their own would compile those stages again.
"""

from typing import NamedTuple

import numpy as np
from numba import boolean, float32, int64

from signfull_faiss._kernels import references
from signfull_faiss._kernels.compiling import Kernel, stage, step
from signfull_faiss._kernels.layout import (
    Bytes,
    Filter,
    Floats,
    Floats2,
    Longs,
    Longs2,
    Model,
    Request,
    Router,
    Stored,
    Unsigned2,
)
from signfull_faiss._kernels.search import candidates, following, heap, paging, refining, scanning
from signfull_faiss._kernels.search.likelihood import most_above
from signfull_faiss._kernels.search.query import centre, project, tabulate
from signfull_faiss._kernels.search.records import arrange_for_levels
from signfull_faiss._kernels.search.routing import is_near, route
from signfull_faiss._kernels.search.workspace import Scratch, work_of
from signfull_faiss._kernels.simd import lanes

SEARCH, RERANK, ROUTE = range(3)  # the tasks
DONE, BAD_QUERY, DAMAGED = range(3)
# A query that needs more than nprobe lists probes _MORE_LISTS times as many in each round, up to
# _MOST_LISTS times nprobe.
_MORE_LISTS, _MOST_LISTS = 3, 27
_MISSING = np.finfo(np.float32).max


class Given(NamedTuple):
    """What the caller has computed for each query. An array is empty if it has not."""

    y: Floats2  # the projection of its direction, which serves as the fallback projection too
    lengths: Floats  # with `y`; the query itself is then used only to choose the lists
    rows: Longs2  # the candidates to rerank, padded with -1


NOTHING_GIVEN = Given(np.empty((0, 0), "f4"), np.empty(0, "f4"), np.empty((0, 0), "i8"))


class Search(NamedTuple):
    """Every argument of a search except its queries and its results."""

    task: int
    model: Model
    router: Router
    stored: Stored
    slots: Unsigned2  # (rows, copies): each row's slots; empty if scoring does not need them
    ids: Longs  # empty if the ids are the row numbers
    allowed: Filter
    request: Request
    scratch: Scratch
    given: Given = NOTHING_GIVEN


@Kernel
def search(memory: Bytes, x: Floats2, D: Floats2, I: Longs2) -> int:
    call = references.read(memory, Search)
    for first in range(0, len(x), len(call.scratch.works)):
        last = first + len(call.scratch.works)
        if not _load(call, x[first:last], first):
            return BAD_QUERY
        if call.task == ROUTE:
            _report_lists(call, I[first:last])
        elif not _search(call, first, D[first:last], I[first:last]):
            return DAMAGED
    return DONE


@Kernel
def write_search(memory: Bytes, arguments: Search) -> None:
    references.write(memory, arguments)


@step
def _load(call: Search, x: np.ndarray, first: int) -> bool:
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
def _report_lists(call: Search, lists: np.ndarray) -> None:
    """Each query's nearest lists, nearest first, padded with -1."""
    for member in range(len(lists)):
        work = work_of(call.scratch, member)
        probes = work.probes[: lists.shape[1]]
        route(call.model, call.router, call.allowed, call.scratch.tile, work, probes)
        for place, key in enumerate(probes):
            number = heap.number_of(key)
            lists[member, place] = -1 if number == heap.NOTHING else number


@step
def _search(call: Search, first: int, D: np.ndarray, I: np.ndarray) -> bool:
    """Find candidates, refine them and follow links. False if the index's file is damaged."""
    members, kept = len(D), max(D.shape[1], call.request.beam)
    if call.task == RERANK:
        for member in range(members):
            candidates.from_rows(call.given.rows[first + member], work_of(call.scratch, member))
    elif not _scan(call, members):
        return False
    if not _score_fresh(call, members, kept):
        return False
    if call.request.beam:
        _walk(call, members, kept)
    _report(call, kept, D, I)
    return True


@step
def _scan(call: Search, members: int) -> bool:
    model, request = call.model, call.request
    if model.estimator.likeliest and _margin(request):
        _allow_for_the_mle(call, members)
    if len(call.router.offsets):
        _route_and_scan(call, members)
    else:
        scanning.scan_all(model, call.stored.blocks, call.allowed, request, call.scratch, members)
    seeds = _seeds(request, call.stored.copies)
    for member in range(members):
        work = work_of(call.scratch, member)
        heap.sort_beyond(work.found[: request.slots], seeds)
        if not candidates.from_slots(work.found[:seeds], call.stored, work):
            return False
    return True


@step
def _route_and_scan(call: Search, members: int) -> None:
    model, blocks, request, tile = call.model, call.stored.blocks, call.request, call.scratch.tile
    most = min(_MOST_LISTS * request.nprobe, len(call.allowed.lists))
    for member in range(members):
        work = work_of(call.scratch, member)
        route(model, call.router, call.allowed, tile, work, work.probes[: request.nprobe])
        scanning.prefetch_lists(blocks, work.probes[: request.nprobe])
    for member in range(members):
        work = work_of(call.scratch, member)
        probes, ratio = work.probes[: request.nprobe], call.router.stop_ratio
        while True:
            scanning.scan_lists(probes, ratio, model, blocks, call.allowed, request, tile, work)
            count = min(_MORE_LISTS * len(probes), most)
            bar = heap.score_of(work.found[0])
            if count <= len(probes) or not is_near(probes, len(probes) - 1, request, bar):
                break
            probes = work.probes[:count]
            route(model, call.router, call.allowed, tile, work, probes)


@stage
def _score_fresh(call: Search, members: int, kept: int) -> bool:
    model, router, stored = call.model, call.router, call.stored
    if stored.records.bits:
        for member in range(members):
            paging.look(stored, work_of(call.scratch, member))
            paging.fetch(stored, work_of(call.scratch, member), call.request.beam > 0)
        refining.prefetch_records(stored, work_of(call.scratch, 0))
    for member in range(members):
        work = work_of(call.scratch, member)
        best = work.best[:kept]
        heap.clear(best, call.request.cutoff)
        if stored.records.bits:
            following.read_heads(model, router, stored, work)
            if member + 1 < members:
                refining.prefetch_records(stored, work_of(call.scratch, member + 1))
            refining.refine(model, router, stored, call.request, work, best)
        elif len(call.slots) and not candidates.to_first_slots(call.slots, stored, work):
            return False
        else:
            refining.rescore(model, router, stored, work, best)
    return True


@step
def _walk(call: Search, members: int, beam: int) -> None:
    model, router, stored, scratch = call.model, call.router, call.stored, call.scratch
    for member in range(members):
        work = work_of(scratch, member)
        rest = work.found[_seeds(call.request, stored.copies) : call.request.slots]
        bar = following.bar_for(model, call.request, work)
        following.take_runners_up(rest, model, stored, work, bar)
    while True:
        fresh = 0
        for member in range(members):
            work = work_of(scratch, member)
            bar = following.bar_for(model, call.request, work)
            following.follow(stored, call.request, work, bar)
            fresh += work.query[0].fresh
            paging.fetch(stored, work, boolean(False))
        if not fresh:
            return
        for member in range(members):
            following.read_heads(model, router, stored, work_of(scratch, member))
        for member in range(members):
            work = work_of(scratch, member)
            bar = following.bar_for(model, call.request, work)
            following.keep_promising(model, router, stored, call.allowed, work, bar)
            paging.fetch(stored, work, boolean(True))
        for member in range(members):
            work = work_of(scratch, member)
            refining.refine(model, router, stored, call.request, work, work.best[:beam])


@step
def _seeds(request: Request, copies: int) -> int:
    """How many of the scan's best candidates are always refined."""
    return min(request.beam * copies, request.slots) if request.beam else request.slots


@step
def _margin(request: Request) -> float:
    return request.margin if request.floor > heap.LOWEST else float32(0)


@step
def _allow_for_the_mle(call: Search, members: int) -> None:
    # Without scalars a score is rho - 1, so the threshold says which rho can pass.
    is_plain = call.model.scoring.normalises and not call.stored.blocks.radius.shape[1]
    lowest = call.request.floor + float32(1) if is_plain else float32(-1)
    for member in range(members):
        work = work_of(call.scratch, member)
        terms = work.terms[0]
        terms.margin += most_above(work.y[0], terms.top, terms.slope, lowest)


@stage
def _report(call: Search, kept: int, D: np.ndarray, I: np.ndarray) -> None:
    """Write D and I. As in FAISS, a missing result has id -1 and the worst possible score."""
    scoring = call.model.scoring
    for member in range(len(D)):
        best = work_of(call.scratch, member).best[:kept]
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
