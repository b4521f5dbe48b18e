"""Score the candidates properly: without the tables' rounding, and with their refinement."""

import math

import numpy as np
from numba import float32, float64, int16, int32, int64, uint64

from signfull_faiss._kernels.compiling import stage, step
from signfull_faiss._kernels.layout import BLOCK, Blocks, Model, Router, Rows, Work
from signfull_faiss._kernels.search import heap, scalars
from signfull_faiss._kernels.search.likelihood import likeliest
from signfull_faiss._kernels.search.query import ensure_fallback
from signfull_faiss._kernels.search.routing import base_of, prefetch_centre
from signfull_faiss._kernels.simd import lanes
from signfull_faiss._kernels.simd.lanes import cast, full, load

DAMAGED = -1
_AHEAD = 4  # rows between asking for one and scoring it


@stage
def distinct(found: np.ndarray, given: bool, blocks: Blocks, rows: Rows, work: Work) -> int:
    """Put each candidate's row and first slot in `work`, once. Gives their count, or DAMAGED.

    `found` has the keys of slots, or if `given` has rows. A mapped file is not read as it opens,
    so the numbers that come from one are checked here.
    """
    size = 16
    while size < 4 * len(found):
        size *= 2
    seen, count = work.seen[:size], 0
    for place in range(size):
        seen[place] = -1
    if len(blocks.rows) and not given:
        for key in found:
            lanes.prefetch(blocks.rows, heap.number_of(key))
    for entry in found:
        row = slot = entry if given else heap.number_of(entry)
        if slot < 0 or slot == heap.NOTHING:
            continue
        if len(blocks.rows) and not given:
            row = blocks.rows[slot]
        if not 0 <= row < rows.stored:
            return DAMAGED
        work.rows[count], work.slots[count] = row, slot
        count += _is_new(seen, row)
        lanes.prefetch(rows.slots, row * rows.copies)
    if len(blocks.rows) and (given or rows.copies > 1):
        for place in range(count):
            work.slots[place] = rows.slots[work.rows[place], 0]
            if work.slots[place] >= len(blocks.rows):
                return DAMAGED
    return count


@stage
def rescore(
    count: int,
    model: Model,
    router: Router,
    blocks: Blocks,
    rows: Rows,
    work: Work,
    member: int,
    best: np.ndarray,
) -> None:
    query, scoring = work.queries[member], model.scoring
    length, norm_weight = float64(query.length), float64(scoring.norm_weight)
    for place in range(min(_AHEAD, count)):
        _prefetch(model, router, blocks, rows, work, place)
    for place in range(count):
        if place + _AHEAD < count:
            _prefetch(model, router, blocks, rows, work, place + _AHEAD)
        row, (block, lane) = work.rows[place], divmod(int64(work.slots[place]), BLOCK)
        which = int(blocks.gain.shape[1] > 0 and blocks.gain[block, lane] == 0)
        if which:
            ensure_fallback(model, work, member)
        mismatch = _mismatch(blocks.signs[block], lane, work.sums[member, which])
        terms = work.terms[member, which]
        estimator = model.fallback_estimator if which else model.estimator
        t = float64(terms.top) - float64(terms.slope) * mismatch
        radius, gain, lean = scalars.of_slot(blocks, block, lane)
        score = float64(query.base)
        if model.list_centred:
            score += base_of(router, work, rows.owners[block])
        if rows.bits:
            factors = rows.factors[row]
            levels = _level_dot(rows.levels[row], rows.bits, work.shorts[member], query.sum)
            product = factors[0] * t / estimator.factor + factors[1] * levels * query.unit
            score += length * (product - norm_weight * length) + query.weight * factors[2]
        else:
            t *= gain
            rho = t * (estimator.linear + estimator.cubic * t * t)
            if estimator.hamming:
                rho = math.sin(t * math.pi / 2)
            elif estimator.likeliest:
                rho = likeliest(blocks.signs[block], lane, work.y[member, which])
            score += radius * (length * (rho - 2 * norm_weight) + query.weight * lean)
            score -= norm_weight * (length - radius) ** 2
        if scoring.normalises:
            zero = scalars.zero_rows(blocks, block, full(32, radius, float32)) >> lane & 1
            score = -scoring.shift if zero or not query.norm else score
        heap.offer(best, heap.key_of(float32(score), row))


@step
def _is_new(seen: np.ndarray, row: int) -> bool:
    place = row * 2654435761 >> 8 & len(seen) - 1
    while seen[place] >= 0 and seen[place] != row:
        place = place + 1 & len(seen) - 1
    new, seen[place] = seen[place] < 0, row
    return new


@step
def _prefetch(
    model: Model, router: Router, blocks: Blocks, rows: Rows, work: Work, place: int
) -> None:
    if rows.bits:
        levels = rows.levels[work.rows[place]]
        for line in range(0, len(levels) + 64, 64):
            lanes.prefetch(levels, line)
    block = work.slots[place] // BLOCK
    if rows.copies > 1:  # the first copy may lie in a list that was not scanned
        for line in range(0, blocks.stride, 64):
            lanes.prefetch(blocks.signs[block], line)
    if model.list_centred and work.stamps[rows.owners[block]] != work.clock[0]:
        prefetch_centre(router, rows.owners[block])


@step
def _mismatch(signs: np.ndarray, lane: int, sums: np.ndarray) -> float:
    low = high = float32(0)
    for at in range(0, len(signs), BLOCK):
        code = signs[uint64(at + lane)]
        low += sums[uint64(at + (code & 15))]
        high += sums[uint64(at + 16 + (code >> 4))]
    return low + high


@step
def _level_dot(levels: np.ndarray, bits: int, shorts: np.ndarray, shorts_sum: float) -> float:
    """The query times a row's levels, counted from their middle."""
    sums, top = full(8, 0, int32), (1 << bits) - 1
    for part in range(8 // bits):
        for j in range(0, len(levels), 16):
            values = cast(load(levels, j, 16), int16) >> part * bits & top
            sums += lanes.pair_products(values, load(shorts, part * len(levels) + j, 16))
    return float64(lanes.total(sums)) - float64(shorts_sum) * top / 2
