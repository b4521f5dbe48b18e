"""Score whole blocks of signs by table look-ups, and offer the promising rows to a heap."""

import numpy as np
from numba import float32, int64, uint8, uint16, uint32

from signfull_faiss._kernels import heap, lanes, scalars
from signfull_faiss._kernels.compiling import stage, step
from signfull_faiss._kernels.lanes import Lanes, cast, full, load, lookup, multiply_add, view
from signfull_faiss._kernels.layout import BLOCK, NO_BLOCK, TILE, Blocks, Estimator, Model, Work
from signfull_faiss._kernels.query import ensure_fallback

_AHEAD = 4  # blocks between asking for one and scanning it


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
        work.tile[count], work.tile_masks[count], work.tile_bases[count] = block, mask, base
        count += mask != 0
        rows += lanes.population(mask)
        block = blocks.links[block]
    return block, count, rows


@stage
def scan(
    blocks: Blocks, model: Model, work: Work, count: int, member: int, best: np.ndarray, rows: bool
) -> None:
    """The tile's first `count` blocks, for one query. They hold `rows`, or else centres."""
    tile, sums = work.tile[:count], work.mismatches
    _add_up(blocks, tile, work.tables[member, 0], sums)
    query, scoring, terms = work.queries[member], model.scoring, work.terms[member, 0]
    length = query.length
    weight = query.weight
    curvature = scoring.curvature if rows else float32(0)
    base = query.base - curvature * length * length
    top, slope, margin = terms.top, -terms.slope * terms.step, terms.margin
    for place in range(count):
        block, mask = uint32(tile[place]), int64(work.tile_masks[place])
        gain, fallback = scalars.gains(blocks, block)
        t = multiply_add(cast(load(sums, place * BLOCK, 32), float32), slope, top) * gain
        rho = _curved(t, model.estimator, margin)
        if fallback & mask:
            rho = lanes.where(fallback, _by_fallback(blocks, model, work, place, member), rho)
        radius = scalars.radii(blocks, block)
        rest = multiply_add(radius, -curvature, scalars.leans(blocks, block) * weight)
        scores = multiply_add(
            radius, multiply_add(rho, length, rest), base + work.tile_bases[place]
        )
        if rows and scoring.normalises:
            zero = scalars.zero_rows(blocks, block, radius) if query.norm else mask
            if zero:
                scores = lanes.where(zero, -scoring.shift, scores)
        lanes.store(
            work.scores, place * BLOCK, lanes.where(mask, scores, full(32, heap.LOWEST, float32))
        )
    heap.offer_tile(best, work.scores[: count * BLOCK], tile)


@stage
def _add_up(blocks: Blocks, tile: np.ndarray, tables: np.ndarray, sums: np.ndarray) -> None:
    """Each row's sum of look-ups. Blocks go in pairs, which share the loading of the tables."""
    width = blocks.signs.shape[1]
    whole = width & -4 * BLOCK
    for place in range(min(_AHEAD, len(tile))):
        for at in range(0, blocks.stride, 64):
            lanes.prefetch(blocks.signs[uint32(tile[place])], at)
    for place in range(0, len(tile), 2):
        first, second = _pair(blocks, tile, place)
        later, last = _pair(blocks, tile, place + _AHEAD)
        # Bytes are added as they lie, two to a 16-bit lane. The odd rows' own sums undo the mixing.
        mixed = odd = full(32, 0, uint16)
        for start in range(0, whole, 4 * BLOCK):  # as many look-ups as fit in a byte
            part = full(64, 0, uint8)
            for byte in range(4):
                part += _look_up(first, second, tables, start + byte * BLOCK)
            for line in range(2):
                lanes.prefetch(later, start + 64 * line)
                lanes.prefetch(last, start + 64 * line)
            mixed, odd = mixed + view(part, uint16), odd + (view(part, uint16) >> 8)
        part = full(64, 0, uint8)
        for at in range(whole, width, BLOCK):
            part += _look_up(first, second, tables, at)
        for at in range(whole, blocks.stride + 32, 64):
            lanes.prefetch(later, at)
            lanes.prefetch(last, at)
        mixed, odd = mixed + view(part, uint16), odd + (view(part, uint16) >> 8)
        lanes.store(sums, place * BLOCK, lanes.interleave(mixed - (odd << 8), odd))


@step
def _pair(blocks: Blocks, tile: np.ndarray, place: int) -> tuple[np.ndarray, np.ndarray]:
    """The signs of two blocks. The tile's last stands in for any beyond it."""
    first, second = min(place, len(tile) - 1), min(place + 1, len(tile) - 1)
    return blocks.signs[uint32(tile[uint32(first)])], blocks.signs[uint32(tile[uint32(second)])]


@step
def _look_up(first: np.ndarray, second: np.ndarray, tables: np.ndarray, at: int) -> Lanes:
    """One byte of each row. Each half of a byte has a table of 16, so the tables keep in step."""
    codes = lanes.concatenate(load(first, at, 32), load(second, at, 32))
    return lookup(load(tables, at, 16), codes & 15) + lookup(load(tables, at + 16, 16), codes >> 4)


@step
def _curved(t: Lanes, estimator: Estimator, margin: float) -> Lanes:
    if not estimator.cubic:
        return multiply_add(t, estimator.linear, margin)
    return multiply_add(t, multiply_add(t * t, estimator.cubic, estimator.linear), margin)


@step
def _by_fallback(blocks: Blocks, model: Model, work: Work, place: int, member: int) -> Lanes:
    """A block's cosines by the second projection."""
    ensure_fallback(model, work, member)
    terms, spare = work.terms[member, 1], work.mismatches[TILE * BLOCK :]
    _add_up(blocks, work.tile[place : place + 1], work.tables[member, 1], spare)
    t = multiply_add(cast(load(spare, 0, 32), float32), -terms.slope * terms.step, terms.top)
    return _curved(t, model.fallback_estimator, terms.margin)
