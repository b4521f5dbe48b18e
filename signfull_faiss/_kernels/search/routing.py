"""Choose the lists to probe: by the centres' signs, and then properly among the best of those."""

import numpy as np
from numba import boolean, int64

from signfull_faiss._kernels.compiling import stage, step
from signfull_faiss._kernels.layout import NO_BLOCK, TILE, Filter, Model, Router, Work
from signfull_faiss._kernels.search import heap
from signfull_faiss._kernels.search.query import dot
from signfull_faiss._kernels.search.scan import gather, scan
from signfull_faiss._kernels.simd import lanes

_AHEAD = 4  # centres between asking for one and reading it


@stage
def choose_lists(
    model: Model, router: Router, allowed: Filter, work: Work, probes: np.ndarray
) -> None:
    """Leave the nearest lists in `probes`, nearest first."""
    heap.clear(probes, heap.LOWEST)
    size = shortlist_size(router.reach, len(probes))
    if 2 * size >= len(allowed.lists) or not len(router.codes.rows):
        for number in allowed.lists:
            heap.offer(probes, heap.key_of(base_of(router, work, number), number))
    else:
        shortlist = work.shortlist[0, :size]
        _scan_centres(model, router, allowed, work, shortlist)
        for place in range(size):
            slot = heap.number_of(shortlist[place])
            shortlist[place] = -1 if slot == heap.NOTHING else router.codes.rows[slot]
        for place in range(-_AHEAD, size):
            if place + _AHEAD < size:
                prefetch_centre(router, shortlist[place + _AHEAD])
            if place >= 0 and shortlist[place] >= 0:
                number = shortlist[place]
                heap.offer(probes, heap.key_of(base_of(router, work, number), number))
    heap.sort(probes)


@step
def is_too_far(probes: np.ndarray, place: int, slack: float, length: float, bar: float) -> bool:
    """Whether to stop before this list, with no candidate scoring below `bar`. For distances only.

    A list is worth less the further it lies behind the first, beside the distance of the
    candidates or of the first list itself, and the later it comes.
    """
    first = heap.score_of(probes[0])
    behind, scale = first - heap.score_of(probes[place]), max(-bar, length * length / 2 - first)
    return behind * np.sqrt((place + 1) / len(probes)) > slack * max(scale, 1e-30)


@step
def shortlist_size(reach: float, nprobe: int) -> int:
    return int(reach * (nprobe + 4))


@step
def base_of(router: Router, work: Work, number: int) -> float:
    """The part of a score that comes from a list's centre. Lists serve one query at a time."""
    if work.stamps[number] != work.clock[0]:
        query = work.queries[0]
        product = dot(router.centres, number, work.shorts[0]) * query.unit * query.length
        work.bases[number] = product + query.weight * router.offsets[number]
        work.stamps[number] = work.clock[0]
    return work.bases[number]


@step
def prefetch_centre(router: Router, number: int) -> None:
    weights = router.centres.weights[0, number]
    for line in range(0, len(weights), 64):
        lanes.prefetch(weights, line)


@step
def _scan_centres(
    model: Model, router: Router, allowed: Filter, work: Work, shortlist: np.ndarray
) -> None:
    codes, query, groups = router.codes, work.queries[0], work.groups[: len(router.codes.heads)]
    if len(allowed.lists) == len(router.offsets):  # a filter may empty any group
        groups = groups[: int(router.group_reach * np.sqrt(len(shortlist))) + 1]
    heap.clear(groups, heap.LOWEST)
    for number in range(len(codes.heads)):
        product = dot(router.groups, number, work.shorts[0]) * query.unit * query.length
        heap.offer(
            groups, heap.key_of(product + query.weight * router.group_offsets[number], number)
        )
    heap.sort(groups)
    heap.clear(shortlist, heap.LOWEST)
    count = int64(0)
    for key in groups:
        number = heap.number_of(key)
        block = NO_BLOCK if number == heap.NOTHING else codes.heads[number]
        while block != NO_BLOCK:
            block, count, _ = gather(codes, allowed.centre_masks, block, 0, work, count)
            if count == TILE:
                scan(codes, model, work, count, work.shortlist, len(shortlist), boolean(False))
                count = 0
    scan(codes, model, work, count, work.shortlist, len(shortlist), boolean(False))
