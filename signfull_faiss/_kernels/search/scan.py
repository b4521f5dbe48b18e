"""Score whole blocks of signs by table look-ups, and offer the promising rows to a heap."""

import numpy as np
from numba import float32, int64, uint32

from signfull_faiss._kernels.compiling import stage, step
from signfull_faiss._kernels.layout import BLOCK, NO_BLOCK, PEAKS, TILE, Blocks, Model, Work
from signfull_faiss._kernels.search import heap, scalars
from signfull_faiss._kernels.search.query import ensure_fallback
from signfull_faiss._kernels.search.sums import add_up, add_up_four
from signfull_faiss._kernels.simd import lanes
from signfull_faiss._kernels.simd.lanes import Lanes, cast, full, load, multiply_add


@step
def gather(
    blocks: Blocks, masks: np.ndarray, block: int, base: float, work: Work, count: int
) -> tuple[int, int, int]:
    """Follow a list into the tile, which holds `count` blocks, until either ends.

    Gives the next block, the tile's new count, and how many rows came in.
    """
    rows = 0
    while block != NO_BLOCK and count < TILE:
        mask = int64(masks[block] & blocks.masks[block])
        place = work.places[uint32(count)]
        work.tile[uint32(count)], place.allowed, place.base = block, mask, base
        count += mask != 0
        rows += lanes.population(mask)
        block = blocks.links[block]
    return block, count, rows


@stage
def scan(
    blocks: Blocks, model: Model, work: Work, count: int, heaps: np.ndarray, size: int, rows: bool
) -> None:
    """The tile's first `count` blocks, which hold `rows` or else centres.

    Each query of the group has a line of `heaps`, with a heap of `size` places.
    """
    tile, members = work.tile[:count], len(heaps)
    for member in range(0, members & -4, 4):
        add_up_four(blocks, tile, work.tables[member:], work.mismatches[member:])
    for member in range(members & -4, members):
        add_up(blocks, tile, work.tables[member, 0], work.mismatches[member])
    norm_weight = model.scoring.norm_weight if rows else float32(0)
    unit = rows and model.scoring.normalises
    _read_scalars(blocks, work, count, norm_weight, unit)
    for member in range(members):
        _score(blocks, model, work, count, member, norm_weight, unit)
        heap.offer_tile(heaps[member, :size], work, count)


@stage
def _read_scalars(blocks: Blocks, work: Work, count: int, norm_weight: float, unit: bool) -> None:
    """Once for all the queries. A loop of its own is also short enough for its turns to overlap."""
    for number in range(count):
        block, place, at = uint32(work.tile[number]), work.places[number], number * BLOCK
        gain, fallback = scalars.gains(blocks, block)
        lanes.store(work.gains, at, gain)
        radius = scalars.radii(blocks, block)
        lanes.store(work.radii, at, radius)
        bias = radius * multiply_add(radius, -norm_weight, scalars.leans(blocks, block))
        lanes.store(work.biases, at, bias)
        place.fallback = fallback & place.allowed
        place.zero = scalars.zero_rows(blocks, block, radius) if unit else 0


@stage
def _score(
    blocks: Blocks,
    model: Model,
    work: Work,
    count: int,
    member: int,
    norm_weight: float,
    unit: bool,
) -> None:
    """The metrics' formula. `weight` is 1 wherever there is norm_weight, so the bias holds that."""
    query, terms, sums = work.queries[member], work.terms[member, 0], work.mismatches[member]
    length, weight, zero_query = query.length, query.weight, unit and not query.norm
    base, top, slope = (
        query.base - norm_weight * length * length,
        terms.top,
        -terms.slope * terms.step,
    )
    curve = length * model.estimator.linear, length * model.estimator.cubic, length * terms.margin
    tolerance = min(terms.margin, float32(2e-3))  # under a threshold, for the rounding of a radius
    for number in range(count):
        place, at = work.places[number], number * BLOCK
        t = multiply_add(cast(load(sums, at, 32), float32), slope, top) * load(work.gains, at, 32)
        product = _curved(t, *curve)
        if place.fallback:
            other = _by_fallback(blocks, model, work, number, member) * length
            product = lanes.where(place.fallback, other, product)
        bias = load(work.biases, at, 32) * weight
        rest = multiply_add(lanes.absolute(bias), tolerance, bias + (base + place.base))
        scores = multiply_add(load(work.radii, at, 32), product, rest)
        if place.zero or zero_query:
            zero = place.allowed if zero_query else place.zero
            scores = lanes.where(zero, -model.scoring.shift, scores)
        scores = lanes.where(place.allowed, scores, full(32, heap.LOWEST, float32))
        lanes.store(work.scores, at, scores)
        lanes.store(work.peaks, number * PEAKS, lanes.folded(lanes.folded(scores)))


@step
def _curved(t: Lanes, linear: float, cubic: float, margin: float) -> Lanes:
    return multiply_add(t, multiply_add(t * t, cubic, linear), margin)


@step
def _by_fallback(blocks: Blocks, model: Model, work: Work, place: int, member: int) -> Lanes:
    """A block's cosines by the second projection."""
    ensure_fallback(model, work, member)
    terms, spare = work.terms[member, 1], work.mismatches[member, TILE * BLOCK :]
    add_up(blocks, work.tile[place : place + 1], work.tables[member, 1], spare)
    t = multiply_add(cast(load(spare, 0, 32), float32), -terms.slope * terms.step, terms.top)
    estimator = model.fallback_estimator
    return _curved(t, estimator.linear, estimator.cubic, terms.margin)
