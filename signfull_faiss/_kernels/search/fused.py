"""A batch of raw queries to ids and scores, in one call."""

import numpy as np
from numba import boolean, float32

from signfull_faiss._kernels import references
from signfull_faiss._kernels.compiling import Kernel, stage, step
from signfull_faiss._kernels.layout import (
    NO_BLOCK,
    TILE,
    Arguments,
    Blocks,
    Bytes,
    Filter,
    Floats2,
    Given,
    Longs2,
    Model,
    Request,
    Router,
    Work,
)
from signfull_faiss._kernels.search import heap
from signfull_faiss._kernels.search.likelihood import most_above
from signfull_faiss._kernels.search.query import centre, project, tabulate
from signfull_faiss._kernels.search.rescore import DAMAGED, distinct, rescore
from signfull_faiss._kernels.search.routing import choose_lists, is_too_far
from signfull_faiss._kernels.search.scan import gather, scan
from signfull_faiss._kernels.simd import lanes

DONE, BAD_QUERY = 0, 1
_MISSING = np.finfo(np.float32).max


@Kernel
def write_arguments(memory: Bytes, arguments: Arguments) -> None:
    references.write(memory, arguments)


@Kernel
def search(memory: Bytes, x: Floats2, D: Floats2, I: Longs2) -> int:
    """`memory` is from `write_arguments`. Gives DONE, BAD_QUERY or DAMAGED."""
    call = references.read(memory, Arguments)
    model, router, blocks, rows = call.model, call.router, call.blocks, call.rows
    allowed, given, request, work = call.allowed, call.given, call.request, call.work
    best, probes = work.best[: D.shape[1]], work.probes[: request.nprobe]
    for first in range(0, len(x), len(work.queries)):
        members = min(len(work.queries), len(x) - first)
        work.clock[0] += 1
        for member in range(members):
            if not centre(x[first + member], model, work, member):
                return BAD_QUERY
            _project(
                model, given, first + member, request, work, member, blocks.radius.shape[1] > 0
            )
        if not len(given.rows):
            probes[0] = heap.key_of(0, 0)
            if len(router.offsets):
                choose_lists(model, router, allowed, work, probes)
            if request.lists_only:
                _report(probes, model, rows.ids[:0], D[first], I[first])
                continue
            _scan_lists(probes, model, router, blocks, allowed, request, work, members)
        for member in range(members):
            found = work.heaps[member, : request.candidates]
            if len(given.rows):
                found = given.rows[min(first + member, len(given.rows) - 1)]
            count = distinct(found, len(given.rows) > 0, blocks, rows, work)
            if count == DAMAGED:
                return DAMAGED
            heap.clear(best, heap.LOWEST)
            rescore(count, model, router, blocks, rows, work, member, best)
            heap.sort(best)
            _report(best, model, rows.ids, D[first + member], I[first + member])
    return DONE


@step
def _project(
    model: Model,
    given: Given,
    number: int,
    request: Request,
    work: Work,
    member: int,
    has_scalars: bool,
) -> None:
    query, y = work.queries[member], work.y[member]
    margin = request.margin if request.floor > heap.LOWEST else float32(0)
    work.terms[member, 0].margin = work.terms[member, 1].margin = margin
    if len(given.lengths):
        query.length = given.lengths[number]
        for which in range(given.projections.shape[1]):
            for j in range(model.nbits):
                y[which, j] = given.projections[number, which, j]
    else:
        project(model.projection, work.shorts[member], query.unit, y[0])
    for which in range(given.projections.shape[1] if len(given.lengths) else 1):
        estimator = model.fallback_estimator if which else model.estimator
        terms = work.terms[member, which]
        tabulate(y[which], estimator, work.sums[member, which], work.tables[member, which], terms)
    if margin and model.estimator.likeliest:
        # Without scalars a score is rho - 1, so the threshold says which rho can pass.
        is_plain = model.scoring.normalises and not has_scalars
        lowest = request.floor + float32(1) if is_plain else float32(-1)
        terms = work.terms[member, 0]
        terms.margin += most_above(y[0], terms.top, terms.slope, lowest)


@stage
def _scan_lists(
    probes: np.ndarray,
    model: Model,
    router: Router,
    blocks: Blocks,
    allowed: Filter,
    request: Request,
    work: Work,
    members: int,
) -> None:
    """Each tile of blocks serves every query of the group while it is in the cache."""
    for member in range(members):
        heap.clear(work.heaps[member, : request.candidates], request.floor)
    for key in probes:
        head = blocks.heads[min(heap.number_of(key), len(blocks.heads) - 1)]
        lanes.prefetch(blocks.links, head)
        lanes.prefetch(blocks.masks, head)
    place = seen = 0
    block, base = NO_BLOCK, float32(0)
    # To ask for every list, or for every row past a threshold, is to get them all.
    may_stop = len(probes) < len(allowed.lists) and request.floor == heap.LOWEST
    slack = router.slack if may_stop else np.inf
    while True:
        count, bar = 0, heap.score_of(work.heaps[0, 0])
        while count < TILE:
            if block == NO_BLOCK:
                ended = place == len(probes) or heap.number_of(probes[place]) == heap.NOTHING
                if ended or seen >= allowed.enough:
                    break
                if is_too_far(probes, place, slack, work.queries[0].length, bar):
                    break
                block = blocks.heads[heap.number_of(probes[place])]
                base = heap.score_of(probes[place]) if model.list_centred else float32(0)
                place += 1
            block, count, more = gather(blocks, allowed.masks, block, base, work, count)
            seen += more
        if not count:
            return
        scan(blocks, model, work, count, work.heaps[:members], request.candidates, boolean(True))


@step
def _report(keys: np.ndarray, model: Model, ids: np.ndarray, D: np.ndarray, I: np.ndarray) -> None:
    """As FAISS does: missing results are id -1, with the worst score that there is."""
    scoring = model.scoring
    for place in range(len(I)):
        row = heap.number_of(keys[place]) if place < len(keys) else heap.NOTHING
        if row == heap.NOTHING:
            D[place], I[place] = -np.sign(scoring.factor) * _MISSING, -1
        else:
            value = scoring.factor * heap.score_of(keys[place]) + scoring.shift
            D[place] = min(max(value, scoring.low), scoring.high)
            I[place] = ids[row] if len(ids) else row
