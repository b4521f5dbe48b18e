"""Stage 4: compute the candidates' final scores, and offer them to the heap of results.

A row with a record is scored from that. Any other is scored from its signs, by unrounded look-up
tables or by the paper's maximum likelihood estimator (MLE). The MLE is the rho that maximises
sum(log Phi(c s y)), where c = rho / sqrt(1 - rho^2).
"""

import math

import numpy as np
from numba import float32, float64, int64, uint32, uint64

from signfull_faiss._kernels import heap
from signfull_faiss._kernels.compiler import stage, step
from signfull_faiss._kernels.ivf import record_reading, tiles
from signfull_faiss._kernels.ivf.query import ensure_fallback, shared_base
from signfull_faiss._kernels.ivf.routing import ask_for_base, compute_bases
from signfull_faiss._kernels.ivf.views import (
    BLOCK,
    ZERO_ROW_RADIUS,
    Blocks,
    IndexView,
    Model,
    Request,
    Router,
)
from signfull_faiss._kernels.ivf.workspace import Work
from signfull_faiss._kernels.simd import lanes

_AHEAD = 4  # prefetch distance, in rows
_AT_ONCE = 32  # records that are prefetched together
_MOST_STEPS = 60  # of Newton's method, for the MLE
_BOUND_STEP = 0.04  # in rho; see `bound_mle_excess`
_STEEPEST = 1e7  # the c at which rho is 1 to within 1e-14


@stage
def prefetch_records(index: IndexView, work: Work) -> None:
    rows = work.rows[: work.query[0].frontier]
    for row in rows:
        record_reading.prefetch_head(index.records, row)
    for row in rows[:_AT_ONCE]:
        record_reading.prefetch_rest(index.records, row)


@stage
def refine(
    model: Model, router: Router, index: IndexView, request: Request, work: Work, best: np.ndarray
) -> None:
    """Score the candidates from their full records, after `walking.read_heads` has run.

    If the search follows edges, the rows join its queue.
    """
    query, scoring, records = work.query[0], model.scoring, index.records
    length, common = float64(query.length), shared_base(model, work)
    progress, has_estimates = work.progress[0], request.seeds < request.slots
    if query.frontier and not progress.refined:
        query.radius = tiles.decode_slot(records, uint32(work.rows[0]), 0, 1)[0]
    for place in range(query.frontier):
        if place + _AT_ONCE < query.frontier:
            record_reading.prefetch_rest(records, work.rows[place + _AT_ONCE])
        row = work.rows[place]
        factors = records.factors[uint32(row)]
        product = factors[0] * float64(work.products[place])
        product += factors[1] * record_reading.level_product(records, work, row)
        score = common + record_reading.centroid_base(model, router, records, work, row)
        score += length * product + query.weight * factors[2]
        if scoring.normalises and (not query.norm or _is_zero(index, row)):
            score = -scoring.shift
        elif has_estimates:
            error = score - work.estimates[place]
            progress.errors += error
            progress.squared_errors += error * error
            progress.radii += tiles.decode_slot(records, uint32(row), 0, 1)[0]
        key = heap.key_of(float32(score), row)
        heap.offer(best, key)
        if request.marks:
            query.queued = heap.push(work.queue, query.queued, key)
    work.counts[0].refined += query.frontier
    progress.refined += query.frontier
    query.frontier = 0


@stage
def rescore(model: Model, router: Router, index: IndexView, work: Work, best: np.ndarray) -> None:
    """Score candidates that have no records. Like the scan, but with unrounded look-up tables."""
    query, scoring, blocks = work.query[0], model.scoring, index.blocks
    length, norm_weight = float64(query.length), float64(scoring.norm_weight)
    for place in range(min(_AHEAD, query.frontier)):
        _prefetch_slot(index, work, place)
    for slot in work.slots[: query.frontier if model.list_centred else 0]:
        ask_for_base(work, blocks.owners[slot // BLOCK])
    compute_bases(router, work)
    for place in range(query.frontier):
        if place + _AHEAD < query.frontier:
            _prefetch_slot(index, work, place + _AHEAD)
        block, lane = divmod(int64(work.slots[place]), BLOCK)
        radius, gain, cross_term = tiles.decode_slot(blocks, block, lane, BLOCK)
        rho, score = _cosine(model, blocks, work, block, lane, gain), float64(query.base)
        if model.list_centred:  # its base has the query's squared length, as the lines below do
            score += work.bases[blocks.owners[block]].value + norm_weight * length**2
        # Written this way, a vector equal to the query scores exactly 0 under l2.
        score += radius * (length * (rho - 2 * norm_weight) + query.weight * cross_term)
        score -= norm_weight * (length - radius) ** 2
        if scoring.normalises:
            zero = tiles.zero_rows(blocks, block, lanes.full(32, radius, float32)) >> lane & 1
            score = -scoring.shift if zero or not query.norm else score
        heap.offer(best, heap.key_of(float32(score), work.rows[place]))
    work.counts[0].refined += query.frontier
    work.progress[0].refined += query.frontier
    query.frontier = 0


@step
def _is_zero(index: IndexView, row: int) -> bool:
    """Like `tiles.zero_rows`, for a record. Without a radius, a zero vector has zero factors."""
    records = index.records
    if records.radius.shape[1]:
        return tiles.decode_slot(records, uint32(row), 0, 1)[0] > ZERO_ROW_RADIUS - 1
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
def _prefetch_slot(index: IndexView, work: Work, place: int) -> None:
    blocks, block = index.blocks, work.slots[place] // BLOCK
    if index.copies > 1:  # the first copy may lie in a list that was not scanned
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


@stage
def _mle(signs: np.ndarray, lane: int, y: np.ndarray) -> float:
    """One row's MLE, by Newton's method, which bisects if a step overshoots.

    The likelihood is concave in c.
    """
    matched = mismatched = energy = 0.0
    for j in range(len(y)):
        z = _signed_projection(signs, lane, y, j)
        matched += max(z, 0)
        mismatched += max(-z, 0)
        energy += z * z
    if not matched or not mismatched or matched == mismatched:
        return np.sign(matched - mismatched)
    c = (matched - mismatched) / math.sqrt(4 * matched * mismatched * energy / len(y))
    c = min(max(c, -1e3), 1e3)
    low, high = (0.0, _STEEPEST) if c > 0 else (-_STEEPEST, 0.0)
    for _ in range(_MOST_STEPS):
        gradient = curvature = 0.0
        for j in range(len(y)):
            z = _signed_projection(signs, lane, y, j)
            mills = _inverse_mills(c * z)
            gradient += z * mills
            curvature += z * z * mills * max(c * z + mills, 0)
        low, high = (c, high) if gradient > 0 else (low, c)
        change = gradient / max(curvature, 1e-300)
        if not low <= c + change <= high:
            c = math.sinh((math.asinh(low) + math.asinh(high)) / 2)
            continue
        c += change
        if abs(change) <= 2e-3 * math.sqrt(1 + c * c):  # the remaining error is about its square
            break
    return c / math.sqrt(1 + c * c)


@stage
def bound_mle_excess(y: np.ndarray, top: float, slope: float, lowest: float) -> float:
    """An upper bound on MLE - (top - slope * mismatch), for any MLE of at least `lowest`.

    With m the inverse Mills ratio, the likelihood still rises at c only if the sum of z m(c z) is
    positive, for z = s y. As m is convex, each sign that differs takes at least 2 m(0) |y| from
    that sum, which bounds the mismatch.
    """
    rho, most = min(max(float(lowest), -1.0), 0.99), 0.0
    while rho < 1:
        c = rho / math.sqrt(max(1 - rho * rho, 1e-12))
        rising = whole = 0.0
        for value in y:
            rising += abs(value) * _inverse_mills(c * abs(value))
            whole += abs(value)
        mismatch = min(rising / (2 * _inverse_mills(0.0)), whole)
        rho += _BOUND_STEP
        most = max(most, min(rho, 1) - (top - slope * mismatch))
    return most


@step
def _signed_projection(signs: np.ndarray, lane: int, y: np.ndarray, j: int) -> float:
    return np.float64(y[j]) * (2 * (signs[j // 8 * BLOCK + lane] >> j % 8 & 1) - 1)


@step
def _inverse_mills(t: float) -> float:
    """phi(t) / Phi(t). For very negative t both underflow, so a short series is used instead."""
    if t < -30:
        return -t - 1 / t
    return math.sqrt(2 / math.pi) * math.exp(-t * t / 2) / math.erfc(-t / math.sqrt(2))
