"""Stage 3: follow the graph links of the best results so far, to find more candidates.

Each round of the walk has three steps, and each step prefetches the memory that the next one reads.
The queries of a batch take turns at each step, so one query's memory arrives while another is being
computed.
"""

import numpy as np
from numba import float32, int64, uint32

from signfull_faiss._kernels.compiling import stage, step
from signfull_faiss._kernels.layout import Filter, Model, Request, Router, Stored
from signfull_faiss._kernels.search import candidates, heap, scalars
from signfull_faiss._kernels.search import records as reading
from signfull_faiss._kernels.search.query import shared_base
from signfull_faiss._kernels.search.routing import compute_bases
from signfull_faiss._kernels.search.workspace import Work

_ROUND = 24  # candidates that are prefetched together
_MARGIN = float32(0.4)  # the error margin of a cosine from signs alone is this / sqrt(nbits)


@step
def bar_for(model: Model, request: Request, work: Work) -> float:
    """The lowest score at which a row's links are still worth following.

    The threshold depends on distance, not rank. So the walk ends early if the query's neighbours
    stand out, and continues if many vectors are about equally near. An inner product is not a
    distance, so its scale is the size of the estimated term: query length times radius.
    """
    query, last = work.query[0], heap.score_of(work.best[0])
    scale = abs(last) if model.scoring.norm_weight else query.length * query.radius
    return max(last - request.detour * scale, heap.LOWEST)


@stage
def take_runners_up(
    found: np.ndarray, model: Model, stored: Stored, work: Work, bar: float
) -> None:
    """Add the scan's remaining candidates, best first, until one falls clearly below `bar`."""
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
    """Pop the best few rows from the queue, and add their unseen neighbours as candidates."""
    query, links, judged = work.query[0], stored.links, work.judged[: request.marks]
    while query.fresh < _ROUND and query.queued and heap.score_of(work.queue[0]) >= bar:
        if query.seen + links.shape[1] > len(work.products):  # the hash set must never fill
            break
        count, stamp = 0, candidates.stamp_of(work)
        # This loop has no branch, since one would often be mispredicted.
        for row in links[heap.number_of(work.queue[0])]:
            work.slots[uint32(count)] = row
            count += candidates.mark(judged, row, stamp) & (uint32(row) < stored.size)
        for row in work.slots[:count]:
            reading.prefetch_head(stored.records, row)
            candidates.admit(int64(row), work)
        query.queued = heap.pop(work.queue, query.queued)
    work.counts[0].rounds += query.fresh > 0


@stage
def read_heads(model: Model, router: Router, stored: Stored, work: Work) -> None:
    count = work.query[0].fresh
    for place in range(count):
        row = work.rows[place]
        work.products[place] = reading.read_head(model, router, stored.records, work, row)
    compute_bases(router, work)
    work.counts[0].estimated += count


@stage
def keep_promising(
    model: Model, router: Router, stored: Stored, allowed: Filter, work: Work, bar: float
) -> None:
    """Drop the candidates whose score from signs alone, plus an error margin, is below `bar`."""
    query, records, norm_weight = work.query[0], stored.records, model.scoring.norm_weight
    common = float32(shared_base(model, work))
    margin, count = _MARGIN / np.sqrt(float32(model.nbits)), 0
    for place in range(query.fresh):
        row, product = work.rows[place], work.products[place]
        radius, gain, cross_term = scalars.of_slot(records, uint32(row), 0, 1)
        falls_back = reading.uses_fallback(records, row)
        estimator = model.fallback_estimator if falls_back else model.estimator
        t = product * estimator.factor * gain
        rho = t * (estimator.linear + estimator.cubic * t * t) + margin
        score = common + reading.base_for(model, router, records, work, row)
        score += radius * (query.length * rho + query.weight * cross_term - norm_weight * radius)
        work.rows[uint32(count)], work.products[uint32(count)] = row, product
        count += (score > bar) & (row >= len(allowed.rows) or allowed.rows[uint32(row)])
    for row in work.rows[:count]:
        reading.prefetch_rest(records, row)
        reading.prefetch_links(stored.links, row)
    query.fresh = count
