"""Stage 3: follow the links of the best rows so far, and keep the rows that look promising.

A round is three steps, each of which asks for the memory that the next one reads. In a batch the
queries take turns at each step, so that one's memory arrives during another's work.
"""

import numpy as np
from numba import float32, int64, uint32

from signfull_faiss._kernels.compiling import stage, step
from signfull_faiss._kernels.layout import Filter, Model, Request, Router, Stored
from signfull_faiss._kernels.search import candidates, heap, scalars
from signfull_faiss._kernels.search import records as reading
from signfull_faiss._kernels.search.workspace import Work
from signfull_faiss._kernels.simd import lanes

_ROUND = 24  # fresh rows that are fetched together
_MARGIN = float32(0.4)  # on a cosine from signs alone, times the root of their number


@step
def bar_for(model: Model, request: Request, work: Work) -> float:
    """The least score of a row whose links are worth following.

    It is set by distance and not by rank, so a query whose neighbours stand out ends early, and
    one with many rows about equally near walks on. A product is no distance, so there the size
    of the part that has to be estimated stands in.
    """
    query, last = work.query[0], heap.score_of(work.best[0])
    scale = abs(last) if model.scoring.norm_weight else query.length * query.radius
    return max(last - request.detour * scale, heap.LOWEST)


@stage
def take_runners_up(
    found: np.ndarray, model: Model, stored: Stored, work: Work, bar: float
) -> None:
    """Make fresh the rest of the scan's best, in order, for as long as they look promising."""
    query = work.query[0]
    bar -= query.radius * query.length * _MARGIN / np.sqrt(float32(model.nbits))
    for key in found:
        if heap.number_of(key) == heap.NOTHING or heap.score_of(key) <= bar:
            break
        row = stored.blocks.rows[heap.number_of(key)]
        if 0 <= row < stored.size:
            candidates.admit(int64(row), work)
            reading.prefetch_head(stored.records, row)


@stage
def follow(stored: Stored, request: Request, work: Work, bar: float) -> None:
    """Add to the fresh rows the new ones that the best few of the queue link to."""
    query, links, scanned = work.query[0], stored.links, work.scanned[: request.marks]
    while query.fresh < _ROUND and query.queued and heap.score_of(work.queue[0]) >= bar:
        if query.seen + links.shape[1] > len(work.products):  # the hash set must never fill
            break
        first, count = query.fresh, 0
        for row in links[
            heap.number_of(work.queue[0])
        ]:  # no branch: it would often be mispredicted
            is_judged = scanned[uint32(row >> 3 & len(scanned) - 1)] >> (row & 7) & 1
            work.slots[uint32(count)] = row
            count += (uint32(row) < stored.size) & (is_judged == 0)
        for row in work.slots[:count]:
            candidates.admit(int64(row), work)
        for row in work.rows[first : query.fresh]:
            reading.prefetch_head(stored.records, row)
        query.queued = heap.pop(work.queue, query.queued)
    work.counts[0].rounds += query.fresh > 0


@stage
def read_heads(model: Model, router: Router, stored: Stored, work: Work) -> None:
    count = work.query[0].fresh
    for place in range(count):
        row = work.rows[place]
        work.products[place] = reading.read_head(model, router, stored.records, work, row)
    work.counts[0].estimated += count


@stage
def keep_promising(
    model: Model, router: Router, stored: Stored, allowed: Filter, work: Work, bar: float
) -> None:
    """Drop the fresh rows whose signs alone, with a margin for their error, fall below `bar`."""
    query, records, norm_weight = work.query[0], stored.records, model.scoring.norm_weight
    common = query.base - norm_weight * query.length * query.length
    margin, count = _MARGIN / np.sqrt(float32(model.nbits)), 0
    for place in range(query.fresh):
        row, product = work.rows[place], work.products[place]
        radius, gain, cross_term = scalars.of_slot(records, uint32(row), 0, 1)
        estimator = (
            model.fallback_estimator if reading.uses_fallback(records, row) else model.estimator
        )
        t = product * estimator.factor * gain
        rho = t * (estimator.linear + estimator.cubic * t * t) + margin
        score = common + reading.base_for(model, router, records, work, row)
        score += radius * (query.length * rho + query.weight * cross_term - norm_weight * radius)
        if score > bar and (row >= len(allowed.rows) or allowed.rows[uint32(row)]):
            work.rows[count], work.products[count] = row, product
            count += 1
            reading.prefetch_rest(records, row)
            lanes.prefetch(stored.links[uint32(row)], 0)
    query.fresh = count
