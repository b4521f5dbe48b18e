"""Stage 4: compute the candidates' final scores, and offer them to the heap of results."""

import math

import numpy as np
from numba import float32, float64, int64, uint32, uint64

from signfull_faiss._kernels.compiling import stage, step
from signfull_faiss._kernels.layout import (
    BLOCK,
    ZERO_ROW_RADIUS,
    Blocks,
    IndexView,
    Model,
    Request,
    Router,
)
from signfull_faiss._kernels.search import heap, scalars
from signfull_faiss._kernels.search import records as reading
from signfull_faiss._kernels.search.likelihood import _mle
from signfull_faiss._kernels.search.query import ensure_fallback, shared_base
from signfull_faiss._kernels.search.routing import ask_for_base, compute_bases
from signfull_faiss._kernels.search.workspace import Work
from signfull_faiss._kernels.simd import lanes

_AHEAD = 4  # prefetch distance, in rows
_AT_ONCE = 32  # records that are prefetched together


@stage
def prefetch_records(stored: IndexView, work: Work) -> None:
    rows = work.rows[: work.query[0].fresh]
    for row in rows:
        reading.prefetch_head(stored.records, row)
    for row in rows[:_AT_ONCE]:
        reading.prefetch_rest(stored.records, row)


@stage
def refine(
    model: Model, router: Router, stored: IndexView, request: Request, work: Work, best: np.ndarray
) -> None:
    """Score the candidates from their full records, after `following.read_heads` has run.

    If the search follows links, the rows join its queue.
    """
    query, scoring, records = work.query[0], model.scoring, stored.records
    length, common = float64(query.length), shared_base(model, work)
    extent, has_estimates = work.extent[0], request.seeds < request.slots
    if query.fresh and not extent.refined:
        query.radius = scalars.decode_slot(records, uint32(work.rows[0]), 0, 1)[0]
    for place in range(query.fresh):
        if place + _AT_ONCE < query.fresh:
            reading.prefetch_rest(records, work.rows[place + _AT_ONCE])
        row = work.rows[place]
        factors = records.factors[uint32(row)]
        product = factors[0] * float64(work.products[place])
        product += factors[1] * reading.level_product(records, work, row)
        score = common + reading.centroid_base(model, router, records, work, row)
        score += length * product + query.weight * factors[2]
        if scoring.normalises and (not query.norm or _is_zero(stored, row)):
            score = -scoring.shift
        elif has_estimates:
            error = score - work.estimates[place]
            extent.errors += error
            extent.squared_errors += error * error
            extent.radii += scalars.decode_slot(records, uint32(row), 0, 1)[0]
        key = heap.key_of(float32(score), row)
        heap.offer(best, key)
        if request.marks:
            query.queued = heap.push(work.queue, query.queued, key)
    work.counts[0].refined += query.fresh
    extent.refined += query.fresh
    query.fresh = 0


@stage
def rescore(model: Model, router: Router, stored: IndexView, work: Work, best: np.ndarray) -> None:
    """Score candidates that have no records. Like the scan, but with unrounded look-up tables."""
    query, scoring, blocks = work.query[0], model.scoring, stored.blocks
    length, norm_weight = float64(query.length), float64(scoring.norm_weight)
    for place in range(min(_AHEAD, query.fresh)):
        _prefetch_slot(stored, work, place)
    for slot in work.slots[: query.fresh if model.list_centred else 0]:
        ask_for_base(work, blocks.owners[slot // BLOCK])
    compute_bases(router, work)
    for place in range(query.fresh):
        if place + _AHEAD < query.fresh:
            _prefetch_slot(stored, work, place + _AHEAD)
        block, lane = divmod(int64(work.slots[place]), BLOCK)
        radius, gain, cross_term = scalars.decode_slot(blocks, block, lane, BLOCK)
        rho, score = _cosine(model, blocks, work, block, lane, gain), float64(query.base)
        if model.list_centred:  # its base has the query's squared length, as the lines below do
            score += work.bases[blocks.owners[block]].value + norm_weight * length**2
        # Written this way, a vector equal to the query scores exactly 0 under l2.
        score += radius * (length * (rho - 2 * norm_weight) + query.weight * cross_term)
        score -= norm_weight * (length - radius) ** 2
        if scoring.normalises:
            zero = scalars.zero_rows(blocks, block, lanes.full(32, radius, float32)) >> lane & 1
            score = -scoring.shift if zero or not query.norm else score
        heap.offer(best, heap.key_of(float32(score), work.rows[place]))
    work.counts[0].refined += query.fresh
    work.extent[0].refined += query.fresh
    query.fresh = 0


@step
def _is_zero(stored: IndexView, row: int) -> bool:
    """Like `scalars.zero_rows`, for a record. Without a radius, a zero vector has zero factors."""
    records = stored.records
    if records.radius.shape[1]:
        return scalars.decode_slot(records, uint32(row), 0, 1)[0] > ZERO_ROW_RADIUS - 1
    return not records.factors[uint32(row), 0] and not records.factors[uint32(row), 1]


@step
def _cosine(model: Model, blocks: Blocks, work: Work, block: int, lane: int, gain: float) -> float:
    which = int(blocks.gain.shape[1] > 0 and blocks.gain[block, lane] == 0)
    if which:
        ensure_fallback(model, work)
    estimator = model.fallback_estimator if which else model.estimator
    if estimator.likeliest:
        return _mle(blocks.signs[block], lane, work.y[which])
    terms, mismatch = work.terms[which], _mismatch(blocks.signs[block], lane, work.sums[which])
    t = (float64(terms.top) - float64(terms.slope) * mismatch) * gain
    if estimator.hamming:
        return math.sin(t * math.pi / 2)
    return t * (estimator.linear + estimator.cubic * t * t)


@step
def _prefetch_slot(stored: IndexView, work: Work, place: int) -> None:
    blocks, block = stored.blocks, work.slots[place] // BLOCK
    if stored.copies > 1:  # the first copy may lie in a list that was not scanned
        for line in range(0, blocks.stride, 64):
            lanes.prefetch(blocks.signs[block], line)


@step
def _mismatch(signs: np.ndarray, lane: int, sums: np.ndarray) -> float:
    low = high = float32(0)
    for at in range(0, len(signs), BLOCK):
        code = signs[uint64(at + lane)]
        low += sums[uint64(at + (code & 15))]
        high += sums[uint64(at + 16 + (code >> 4))]
    return low + high
