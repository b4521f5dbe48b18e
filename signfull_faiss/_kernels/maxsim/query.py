"""Put some of a query's vectors in the lanes, and multiply them by centroids and the decoder."""

import numpy as np
from numba import float32, int16, int32, uint8, uint32

from signfull_faiss._kernels.compiling import stage, step
from signfull_faiss._kernels.layout import ZERO_WEIGHT, Matrix
from signfull_faiss._kernels.maxsim.layout import (
    LANES,
    QUERY_STEPS,
    SIGN_STEPS,
    Quantizer,
    Scratch,
)
from signfull_faiss._kernels.simd import lanes
from signfull_faiss._kernels.simd.lanes import Lanes, cast, dot_bytes, full, load, store, view

_AHEAD = 6  # prefetch distance, in centroids


@stage
def fill_lanes(
    directions: np.ndarray, lengths: np.ndarray, quantizer: Quantizer, scratch: Scratch
) -> None:
    query = scratch.query
    for at in range(0, len(query), LANES):
        store(query, at, full(32, 0, int16))
    for lane in range(LANES):
        total, base, is_used = 0, 0.0, lane < len(directions)
        for j in range(directions.shape[1] * is_used):
            value = int32(np.rint(directions[lane, j] * float32(QUERY_STEPS)))
            query[uint32((j & -4) * LANES + 4 * lane + (j & 3))] = value
            total += value
            base += directions[lane, j] * quantizer.mean[j]
        scratch.totals[lane], scratch.bases[lane] = total, base
        scratch.weights[lane] = lengths[lane] if is_used else 0
    for at in range(0, len(query), 64):
        store(query, at, lanes.arranged(load(query, at, 64)))
    for node in range(len(scratch.is_scored)):
        scratch.is_scored[node] = False


@stage
def tabulate(decoder: Matrix, scratch: Scratch) -> None:
    """For each four signs, the score of each of their 16 patterns."""
    tables = scratch.tables
    for first in range(0, decoder.weights.shape[1], 4):
        start, all_clear = 4 * first * LANES, full(32, 0, int16)
        store(tables, start, all_clear)
        for bit in range(4):
            y = _rounded(_products(decoder, first + bit, scratch), float32(SIGN_STEPS))
            all_clear = all_clear - y
            for pattern in range(1 << bit):
                without = load(tables, start + pattern * LANES, 32)
                store(tables, start + ((1 << bit) + pattern) * LANES, without + y + y)
        for at in range(start, start + 16 * LANES, LANES):
            store(tables, at, load(tables, at, 32) + all_clear)


@step
def ask_for(nodes: np.ndarray, scratch: Scratch, count: int) -> int:
    """Add the nodes that have no score yet to the `count` that are asked for, with no branch."""
    for node in nodes:
        scratch.asked[uint32(count)] = node
        count += not scratch.is_scored[uint32(node)]
        scratch.is_scored[uint32(node)] = True
    return count


@stage
def score_asked(quantizer: Quantizer, scratch: Scratch, count: int) -> None:
    steps = float32(1) / quantizer.unit
    for place in range(count):
        later = quantizer.nodes.weights[0, uint32(scratch.asked[min(place + _AHEAD, count - 1)])]
        for line in range(0, len(later), 64):
            lanes.prefetch(later, line)
        node = scratch.asked[place]
        scores = _products(quantizer.nodes, node, scratch)
        store(scratch.scores, node * LANES, _rounded(scores, steps))


@step
def scores_of(node: int, scratch: Scratch) -> Lanes:
    return load(scratch.scores, node * LANES, 32)


@step
def _products(matrix: Matrix, row: int, scratch: Scratch) -> Lanes:
    """Of one row with each of the query's directions."""
    weights, query = matrix.weights[0, uint32(row)], scratch.query
    low = high = full(16, 0, int32)
    for j in range(0, len(query) // LANES, 4):
        four = lanes.total(view(load(weights, j, 4), int32))
        repeated = view(full(16, four, int32), uint8)
        low += dot_bytes(repeated, load(query, j * LANES, 64))
        high += dot_bytes(repeated, load(query, j * LANES + 64, 64))
    sums = lanes.concatenate(low, high) - load(scratch.totals, 0, 32) * ZERO_WEIGHT
    return cast(sums, float32) * (matrix.units[0, uint32(row)] / float32(QUERY_STEPS))


@step
def _rounded(values: Lanes, steps: float) -> Lanes:
    return cast(lanes.rounded(values * steps), int16)
