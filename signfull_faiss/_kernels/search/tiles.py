"""Score a tile of blocks by table look-ups. The blocks hold the signs of rows, or of centroids."""

import numpy as np
from numba import float32, int64, uint32

from signfull_faiss._kernels.compiling import stage, step
from signfull_faiss._kernels.layout import BLOCK, NO_BLOCK, Blocks, Model
from signfull_faiss._kernels.search import heap, scalars
from signfull_faiss._kernels.search.query import ensure_fallback, shared_base
from signfull_faiss._kernels.search.sums import add_up
from signfull_faiss._kernels.search.workspace import PEAKS, TILE, Tile, Work
from signfull_faiss._kernels.simd import lanes
from signfull_faiss._kernels.simd.lanes import Lanes, cast, full, load, multiply_add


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
def read_scalars(blocks: Blocks, tile: Tile, count: int, norm_weight: float, unit: bool) -> None:
    """Decode a tile's scalars once for all queries. `unit` is true under cosine."""
    for number in range(count):
        block, place, at = uint32(tile.blocks[number]), tile.places[number], number * BLOCK
        gain, fallback = scalars._decode_gains(blocks, block)
        lanes.store(tile.gains, at, gain)
        radius = scalars._decode_radii(blocks, block)
        lanes.store(tile.radii, at, radius)
        bias = radius * multiply_add(
            radius, -norm_weight, scalars._decode_cross_terms(blocks, block)
        )
        lanes.store(tile.biases, at, bias)
        place.fallback = fallback & place.allowed
        place.zero = scalars.zero_rows(blocks, block, radius) if unit else 0


@stage
def score_tile(
    blocks: Blocks, model: Model, tile: Tile, count: int, work: Work, norm_weight: float, unit: bool
) -> None:
    """Apply the scoring formula to the mismatches that `sums.add_up` has left in `work`.

    The tile's biases hold radius * (cross_term - norm_weight * radius), and all of that is
    multiplied by the query's weight. This matches the formula because the weight is 1 for a
    distance, and norm_weight is 0 for an inner product.
    """
    query, terms, sums = work.query[0], work.terms[0], work.mismatches
    length, weight, zero_query = query.length, query.weight, unit and not query.norm
    work.counts[0].blocks += count
    base = float32(shared_base(model, work)) if norm_weight else query.base
    top, slope = terms.top, -terms.slope * terms.step
    curve = length * model.estimator.linear, length * model.estimator.cubic, length * terms.margin
    tolerance = min(terms.margin, float32(2e-3))  # for rounded radii, if there is a threshold
    for number in range(count):
        place, at = tile.places[number], number * BLOCK
        t = multiply_add(cast(load(sums, at, 32), float32), slope, top) * load(tile.gains, at, 32)
        product = _apply_curve(t, *curve)
        if place.fallback:
            other = (
                _fallback_cosines(blocks, model, tile.blocks[number : number + 1], work) * length
            )
            product = lanes.where(place.fallback, other, product)
        bias = load(tile.biases, at, 32) * weight
        rest = multiply_add(lanes.absolute(bias), tolerance, bias + (base + place.base))
        scores = multiply_add(load(tile.radii, at, 32), product, rest)
        if place.zero or zero_query:
            zero = place.allowed if zero_query else place.zero
            scores = lanes.where(zero, -model.scoring.shift, scores)
        scores = lanes.where(place.allowed, scores, full(32, heap.LOWEST, float32))
        lanes.store(tile.scores, at, scores)
        lanes.store(tile.peaks, number * PEAKS, lanes.folded(lanes.folded(scores)))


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
