"""Score a tile of blocks by table look-ups. The blocks hold the signs of rows, or of centroids.

The steps are `gather_blocks`, `scan_tile` and `offer_tile`. Queries that share a tile split the
scan into `read_scalars`, once, and then `add_up` and `score_tile` for each of them.

Blocks are added up in pairs, which share each load of the tables. The sum of eight look-ups fits
in a byte. Those bytes are accumulated without unpacking, two rows per 16-bit lane. The odd rows are
also summed separately, and subtracting that sum recovers the even rows.

The radius, gain and cross term are decoded approximately for a block, and exactly for one slot.
"""

from typing import NamedTuple

import numpy as np
from numba import float32, int16, int32, int64, uint8, uint16, uint32, uint64
from numba.cpython.unsafe.numbers import trailing_zeros

from signfull_faiss._kernels import heap
from signfull_faiss._kernels.compiler import stage, step
from signfull_faiss._kernels.ivf.query import ensure_fallback, shared_base
from signfull_faiss._kernels.ivf.views import (
    BLOCK,
    GAIN_OF_ONE,
    GAIN_STEPS,
    NO_BLOCK,
    RADIUS_OF_ONE,
    RADIUS_STEPS,
    ZERO_ROW_RADIUS,
    Blocks,
    Model,
    Records,
)
from signfull_faiss._kernels.ivf.workspace import PEAKS, TILE, Tile, Work
from signfull_faiss._kernels.simd import lanes
from signfull_faiss._kernels.simd.lanes import (
    Lanes,
    cast,
    full,
    load,
    lookup,
    multiply_add,
    total,
    view,
)

Pair = tuple[Lanes, Lanes]
Scalars = tuple[Lanes, Lanes, Lanes]  # a block's gains, radii and biases; see `_score_block`

_AHEAD = 4  # prefetch distance, in blocks
_RUN = 4 * BLOCK  # bytes of a block that make eight look-ups per row, whose sum fits in a byte
_HALVINGS = 12  # at most, in `_threshold_for_best`


class _Formula(NamedTuple):
    """The terms of the scoring formula that one query's blocks share."""

    base: float
    weight: float
    top: float
    slope: float  # for each step of the look-up tables
    linear: float  # this and the next two are multiplied by the query's length
    cubic: float
    margin: float
    tolerance: float  # for rounded radii, if there is a threshold
    is_zero: bool  # the query, under cosine


def _cubic_fit(inputs: np.ndarray, outputs: np.ndarray) -> tuple[np.float32, ...]:
    return tuple(np.polyfit(inputs, outputs, 3, w=1 / outputs).astype(np.float32))


_GAINS = np.exp2((np.arange(256) - GAIN_OF_ONE) / GAIN_STEPS).astype(np.float32)
_MANTISSAS = np.exp2(np.arange(RADIUS_STEPS) / RADIUS_STEPS).astype(np.float32)
_EXPONENTS = np.arange(-RADIUS_OF_ONE, RADIUS_OF_ONE, RADIUS_STEPS) / RADIUS_STEPS
_POWERS = np.exp2(_EXPONENTS).astype(np.float32)
# SIMD code cannot index these tables, so it uses cubic fits, which are accurate to 3e-4.
_GAIN_CUBIC = _cubic_fit(np.arange(256), _GAINS)
_MANTISSA_CUBIC = _cubic_fit(np.arange(RADIUS_STEPS), _MANTISSAS)
_EXPONENT_OF_ZERO = 127 - RADIUS_OF_ONE // RADIUS_STEPS


@step
def gather_blocks(
    blocks: Blocks, masks: np.ndarray, block: int, base: float, tile: Tile, count: int
) -> tuple[int, int]:
    """Append a list's blocks to the `count` in the tile, until the list ends or the tile is full.

    Returns the next block, and the tile's new count.
    """
    while block != NO_BLOCK and count < TILE:
        mask = int64(masks[block] & blocks.masks[block])
        place = tile.places[uint32(count)]
        tile.blocks[uint32(count)], place.allowed, place.base = block, mask, base
        count += mask != 0
        block = blocks.following[block]
    return block, count


@stage
def scan_tile(
    blocks: Blocks, model: Model, tile: Tile, count: int, work: Work, norm_weight: float, unit: bool
) -> None:
    """Score a tile for one query. Each pair of blocks is finished while later ones arrive."""
    numbers, formula = tile.blocks[:count], _formula(model, work, norm_weight, unit)
    _prefetch_first(blocks, numbers)
    for first in range(0, count, 2):
        _add_up_pair(blocks, numbers, first, work.tables[0], work.mismatches)
        for number in range(first, min(first + 2, count)):
            scalars = _scalars_of(blocks, tile, number, norm_weight, unit)
            _score_block(blocks, model, tile, number, work, formula, scalars)
    work.counts[0].blocks += count


@stage
def read_scalars(blocks: Blocks, tile: Tile, count: int, norm_weight: float, unit: bool) -> None:
    """Decode a tile's scalars once for all queries. `unit` is true under cosine."""
    for number in range(count):
        gain, radius, bias = _scalars_of(blocks, tile, number, norm_weight, unit)
        lanes.store(tile.gains, number * BLOCK, gain)
        lanes.store(tile.radii, number * BLOCK, radius)
        lanes.store(tile.biases, number * BLOCK, bias)


@stage
def score_tile(
    blocks: Blocks, model: Model, tile: Tile, count: int, work: Work, norm_weight: float, unit: bool
) -> None:
    """Score a tile from what `read_scalars` and `add_up` have left."""
    formula = _formula(model, work, norm_weight, unit)
    for number in range(count):
        at = number * BLOCK
        scalars = load(tile.gains, at, 32), load(tile.radii, at, 32), load(tile.biases, at, 32)
        _score_block(blocks, model, tile, number, work, formula, scalars)
    work.counts[0].blocks += count


@step
def _scalars_of(blocks: Blocks, tile: Tile, number: int, norm_weight: float, unit: bool) -> Scalars:
    """Decode a block's scalars, and note its special rows in the tile."""
    block, place = uint32(tile.blocks[uint32(number)]), tile.places[uint32(number)]
    gain, fallback = _decode_gains(blocks, block)
    radius = _decode_radii(blocks, block)
    bias = radius * multiply_add(radius, -norm_weight, _decode_cross_terms(blocks, block))
    place.fallback = fallback & place.allowed
    place.zero = zero_rows(blocks, block, radius) if unit else 0
    return gain, radius, bias


@step
def _formula(model: Model, work: Work, norm_weight: float, unit: bool) -> _Formula:
    query, terms, estimator = work.query[0], work.terms[0], model.estimator
    return _Formula(
        float32(shared_base(model, work)) if norm_weight else query.base,
        query.weight,
        terms.top,
        -terms.slope * terms.step,
        query.length * estimator.linear,
        query.length * estimator.cubic,
        query.length * terms.margin,
        min(terms.margin, float32(2e-3)),
        unit and not query.norm,
    )


@step
def _score_block(
    blocks: Blocks,
    model: Model,
    tile: Tile,
    number: int,
    work: Work,
    formula: _Formula,
    scalars: Scalars,
) -> None:
    """Apply the scoring formula to a block's mismatches.

    The bias is radius * (cross_term - norm_weight * radius), and all of that is multiplied by the
    query's weight. This matches the formula because the weight is 1 for a distance, and norm_weight
    is 0 for an inner product.
    """
    place, at, (gain, radius, bias) = tile.places[uint32(number)], number * BLOCK, scalars
    mismatch = cast(load(work.mismatches, at, 32), float32)
    t = multiply_add(mismatch, formula.slope, formula.top) * gain
    product = _apply_curve(t, formula.linear, formula.cubic, formula.margin)
    if place.fallback:
        own_block = tile.blocks[number : number + 1]
        other = _fallback_cosines(blocks, model, own_block, work) * work.query[0].length
        product = lanes.where(place.fallback, other, product)
    weighted, base = bias * formula.weight, formula.base + place.base
    rest = multiply_add(lanes.absolute(weighted), formula.tolerance, weighted + base)
    scores = multiply_add(radius, product, rest)
    if place.zero or formula.is_zero:
        zero = place.allowed if formula.is_zero else place.zero
        scores = lanes.where(zero, -model.scoring.shift, scores)
    scores = lanes.where(place.allowed, scores, full(32, heap.LOWEST, float32))
    lanes.store(tile.scores, at, scores)
    lanes.store(tile.peaks, number * PEAKS, lanes.folded(lanes.folded(scores)))


@stage
def offer_tile(best: np.ndarray, tile: Tile, count: int) -> None:
    """Offer the slots of the tile's first `count` blocks, using `tile.peaks` to skip low scores."""
    peaks, scores, found = tile.peaks[: count * PEAKS + 31 & -32], tile.scores, uint64(0)
    for at in range(count * PEAKS, len(peaks)):
        peaks[at] = heap.LOWEST
    threshold = _threshold_for_best(peaks, heap.score_of(best[0]), len(best))
    for at in range(0, len(peaks), 32):
        passing = load(peaks, at, 32) > threshold
        while passing:
            block, first = divmod(at + trailing_zeros(passing), PEAKS)
            passing &= passing - 1
            for lane in range(0, BLOCK, PEAKS):
                place = uint32(block * BLOCK + first + lane)
                tile.passing[found] = place
                found += uint64(scores[place] > threshold)
    for number, place in enumerate(tile.passing[:found]):
        slot = tile.blocks[place // BLOCK] * BLOCK + place % BLOCK
        tile.keys[number] = heap.key_of(scores[place], slot)
    heap.offer_keys(best, tile.keys, int64(found))


@step
def _threshold_for_best(scores: np.ndarray, low: float, wanted: int) -> float:
    """A threshold of at least `low` that the best `wanted` scores pass, and few others.

    Bisection with SIMD counts is cheaper than offering the other scores to the heap.
    """
    enough = wanted + wanted // 4
    if heap.count_above(scores, low) <= enough:
        return low
    peaks = full(32, low, float32)
    for at in range(0, len(scores), 32):
        peaks = lanes.maximum(peaks, load(scores, at, 32))
    # The maxima of the lanes give the spread of the top scores, however low the worst are.
    high = lanes.largest(peaks)
    drop = high - lanes.smallest(lanes.where(peaks > low, peaks, full(32, high, float32)))
    for _ in range(_HALVINGS):
        middle = max(high - drop, low / float32(2) + high / float32(2))
        count = heap.count_above(scores, middle)
        if count < wanted:
            high = middle
            continue
        low = middle
        if count <= enough:
            break
    return low


@step
def _apply_curve(t: Lanes, linear: float, cubic: float, margin: float) -> Lanes:
    return multiply_add(t, multiply_add(t * t, cubic, linear), margin)


@step
def _fallback_cosines(blocks: Blocks, model: Model, block: np.ndarray, work: Work) -> Lanes:
    """A block's cosines, estimated with the fallback projection."""
    ensure_fallback(model, work)
    terms, spare = work.terms[1], work.mismatches[TILE * BLOCK :]
    add_up(blocks, block, work.tables[1], spare)
    t = multiply_add(cast(load(spare, 0, 32), float32), -terms.slope * terms.step, terms.top)
    estimator = model.fallback_estimator
    return _apply_curve(t, estimator.linear, estimator.cubic, terms.margin)


@stage
def add_up(blocks: Blocks, tile: np.ndarray, tables: np.ndarray, sums: np.ndarray) -> None:
    """Write each row's sum of table look-ups, which is its mismatch, for these blocks."""
    _prefetch_first(blocks, tile)
    for place in range(0, len(tile), 2):
        _add_up_pair(blocks, tile, place, tables, sums)


@step
def _prefetch_first(blocks: Blocks, tile: np.ndarray) -> None:
    for block in tile[:_AHEAD]:
        for at in range(0, blocks.stride, 64):
            lanes.prefetch(blocks.signs[uint32(block)], at)


@step
def _add_up_pair(
    blocks: Blocks, tile: np.ndarray, place: int, tables: np.ndarray, sums: np.ndarray
) -> None:
    width = blocks.signs.shape[1]
    whole = width & -_RUN
    first, second = _pair_of_blocks(blocks, tile, place)
    later, last = _pair_of_blocks(blocks, tile, place + _AHEAD)
    wide = full(32, 0, uint16), full(32, 0, uint16)
    for start in range(0, whole, _RUN):
        part = full(64, 0, uint8)
        for byte in range(4):
            at = start + byte * BLOCK
            part += _look_up(tables, at, _half_bytes(first, second, at))
        for line in range(2):
            lanes.prefetch(later, start + 64 * line)
            lanes.prefetch(last, start + 64 * line)
        wide = _widen_and_add(wide, part)
    part = full(64, 0, uint8)
    for at in range(whole, width, BLOCK):
        part += _look_up(tables, at, _half_bytes(first, second, at))
    for at in range(whole, blocks.stride + 32, 64):
        lanes.prefetch(later, at)
        lanes.prefetch(last, at)
    lanes.store(sums, place * BLOCK, _unmix(_widen_and_add(wide, part)))


@stage
def add_up_four(blocks: Blocks, tile: np.ndarray, tables: tuple, sums: tuple) -> None:
    """Like `add_up`, for four queries, which share the splitting of each byte into halves."""
    width = blocks.signs.shape[1]
    for place in range(0, len(tile), 2):
        first, second = _pair_of_blocks(blocks, tile, place)
        a = b = c = d = full(32, 0, uint16), full(32, 0, uint16)
        for start in range(0, width, _RUN):
            p = q = r = s = full(64, 0, uint8)
            for at in range(start, min(start + _RUN, width), BLOCK):
                halves = _half_bytes(first, second, at)
                p += _look_up(tables[0], at, halves)
                q += _look_up(tables[1], at, halves)
                r += _look_up(tables[2], at, halves)
                s += _look_up(tables[3], at, halves)
            a, b = _widen_and_add(a, p), _widen_and_add(b, q)
            c, d = _widen_and_add(c, r), _widen_and_add(d, s)
        lanes.store(sums[0], place * BLOCK, _unmix(a))
        lanes.store(sums[1], place * BLOCK, _unmix(b))
        lanes.store(sums[2], place * BLOCK, _unmix(c))
        lanes.store(sums[3], place * BLOCK, _unmix(d))


@step
def _pair_of_blocks(blocks: Blocks, tile: np.ndarray, place: int) -> tuple[np.ndarray, np.ndarray]:
    """The signs of two consecutive blocks of the tile. Past its end, the last block is repeated."""
    first, second = min(place, len(tile) - 1), min(place + 1, len(tile) - 1)
    return blocks.signs[uint32(tile[uint32(first)])], blocks.signs[uint32(tile[uint32(second)])]


@step
def _half_bytes(first: np.ndarray, second: np.ndarray, at: int) -> Pair:
    """The low and high four bits of one code byte, for each row of two blocks."""
    codes = lanes.concatenate(load(first, at, 32), load(second, at, 32))
    return codes & 15, codes >> 4


@step
def _look_up(tables: np.ndarray, at: int, halves: Pair) -> Lanes:
    """Each half byte has a 16-byte table, so one offset indexes both the tables and the signs."""
    return lookup(load(tables, at, 16), halves[0]) + lookup(load(tables, at + 16, 16), halves[1])


@step
def _widen_and_add(wide: Pair, part: Lanes) -> Pair:
    mixed, odd = wide
    return mixed + view(part, uint16), odd + (view(part, uint16) >> 8)


@step
def _unmix(wide: Pair) -> Lanes:
    mixed, odd = wide
    return lanes.interleave(mixed - (odd << 8), odd)


@step
def _decode_radii(blocks: Blocks, block: int) -> Lanes:
    raw = blocks.radius[block]
    if len(raw) == 4 * BLOCK:
        return view(load(raw, 0, 128), float32)
    if not len(raw):
        return full(32, 1, float32)
    levels = cast(view(load(raw, 0, 64), uint16), int32)
    power = view((levels >> 9) + _EXPONENT_OF_ZERO << 23, float32)
    return power * _cubic(_MANTISSA_CUBIC, cast(levels & RADIUS_STEPS - 1, float32))


@step
def _decode_gains(blocks: Blocks, block: int) -> tuple[Lanes, int]:
    """A block's gains, and a mask of the rows that were encoded with the fallback projection."""
    if not blocks.gain.shape[1]:
        return full(32, 1, float32), 0
    levels = load(blocks.gain[block], 0, 32)
    return _cubic(_GAIN_CUBIC, cast(levels, float32)), levels == 0


@step
def _decode_cross_terms(blocks: Blocks, block: int) -> Lanes:
    raw = blocks.cross_term[block]
    if len(raw) == 4 * BLOCK:
        return view(load(raw, 0, 128), float32)
    return _decode_float16(load(raw, 0, 64)) if len(raw) else full(32, 0, float32)


@step
def zero_rows(blocks: Blocks, block: int, radius: Lanes) -> int:
    """A mask of the zero vectors, under cosine.

    Their radius, or else an all +1 code, marks them.
    """
    if blocks.radius.shape[1]:
        return radius > ZERO_ROW_RADIUS - 1
    signs, common = blocks.signs[block], full(32, 255, uint8)
    for at in range(0, len(signs), 2 * BLOCK):
        common = common & load(signs, at, 32) & load(signs, min(at + BLOCK, len(signs) - BLOCK), 32)
        if not common == 255:  # noqa: SIM201 (lanes give a mask)
            break
    return common == 255


@step
def decode_slot(
    blocks: Blocks | Records, block: int, lane: int, width: int
) -> tuple[float, float, float]:
    """A row's radius, gain and cross term. A record counts as a block with one lane."""
    radius, gain, cross_term = float32(1), float32(1), float32(0)
    raw = blocks.radius[block]
    if len(raw) == 4 * width:
        radius = total(view(load(raw, 4 * lane, 4), float32))
    elif len(raw):
        level = total(view(load(raw, 2 * lane, 2), uint16))
        radius = _POWERS[level // RADIUS_STEPS] * _MANTISSAS[level % RADIUS_STEPS]
    if blocks.gain.shape[1] and blocks.gain[block, lane]:
        gain = _GAINS[blocks.gain[block, lane]]
    raw = blocks.cross_term[block]
    if len(raw) == 4 * width:
        cross_term = total(view(load(raw, 4 * lane, 4), float32))
    elif len(raw):
        cross_term = total(_decode_float16(load(raw, 2 * lane, 2)))
    return radius, gain, cross_term


@step
def _cubic(weights: tuple, x: Lanes) -> Lanes:
    a, b, c, d = weights
    return multiply_add(multiply_add(multiply_add(x, a, b), x, c), x, d)


@step
def _decode_float16(raw: Lanes) -> Lanes:
    """Convert float16 to float32 with bit shifts, since some CPUs have no instruction for it."""
    bits = cast(view(raw, int16), int32) << 13 & 0x8FFFE000
    return view(bits, float32) * 2.0**112
