"""Put some of a query's vectors in the lanes, and multiply them by centroids and the decoder.

New tokens find their centroids in the same way, by taking the place of a query's vectors.
"""

import numpy as np
from numba import float32, int8, int16, int32, uint8, uint32

from signfull_faiss._kernels.array_types import ZERO_WEIGHT, Floats, Floats2, Ints
from signfull_faiss._kernels.compiler import Kernel, stage, step
from signfull_faiss._kernels.maxsim.token_views import (
    LANES,
    QUERY_STEPS,
    SIGN_STEPS,
    TABLE,
    WORD,
    Int8Rows,
    Quantizer,
    QueryLanes,
)
from signfull_faiss._kernels.simd import lanes
from signfull_faiss._kernels.simd.lanes import Lanes, cast, full, load, multiply_add, store, view

_AHEAD = 8  # prefetch distance, in centroids


@stage
def fill_lanes(
    directions: np.ndarray, lengths: np.ndarray, quantizer: Quantizer, scratch: QueryLanes
) -> None:
    query, rest = scratch.query, scratch.rest
    for j in range(len(rest)):
        scratch.summed[j] = 0
    for lane in range(LANES):
        is_used = lane < len(directions)
        scratch.weights[lane] = weight = lengths[lane] if is_used else float32(0)
        for j in range(len(rest)):
            rest[j] = 0
        for j in range(directions.shape[1] * is_used):
            rest[j] = directions[lane, j]
            scratch.summed[j] += weight * rest[j]
        scratch.along[lane], largest = _remove_component(quantizer.mean_direction, rest)
        scratch.units[lane] = unit = max(largest, float32(1e-20)) / float32(QUERY_STEPS)
        totals = full(4, 0, int32)
        for j in range(0, len(query) // LANES, 4):
            four = _round_to_shorts(load(rest, j, 4), float32(1) / unit)
            store(query, j * LANES + 4 * lane, four)
            totals += cast(four, int32)
        scratch.totals[lane] = lanes.total(totals)
    for at in range(0, len(query), 64):
        store(query, at, lanes.arranged(load(query, at, 64)))
    for node in range(len(scratch.is_scored)):
        scratch.is_scored[node] = False


@stage
def tabulate(decoder: Int8Rows, scratch: QueryLanes) -> None:
    """Build the look-up tables: for each four signs, the score of each of their 16 patterns."""
    tables = scratch.tables
    for first in range(0, len(decoder.units), 4):
        start, all_clear = 4 * first * LANES, full(32, 0, int16)
        store(tables, start, all_clear)
        four = products(decoder, first, first + 1, scratch)
        for bit, row in enumerate(four + products(decoder, first + 2, first + 3, scratch)):
            y = _round_to_shorts(row, float32(SIGN_STEPS))
            all_clear = all_clear - y
            for pattern in range(1 << bit):
                without = load(tables, start + pattern * LANES, 32)
                store(tables, start + ((1 << bit) + pattern) * LANES, without + y + y)
        for at in range(start, start + 16 * LANES, LANES):
            store(tables, at, load(tables, at, 32) + all_clear)


@stage
def round_first_plane(scratch: QueryLanes) -> None:
    """Round the first plane's tables, so coarsely that a word of signs adds up within a byte."""
    tables, size, largest = scratch.tables, 2 * WORD * TABLE, full(32, 1, float32)
    for word in range(0, len(scratch.byte_tables), size):
        total = full(32, 0, float32)
        for table in range(word, word + size, TABLE):
            highest = full(32, 0, int16)  # each value's negative is in the table too
            for at in range(table, table + TABLE, LANES):
                highest = lanes.maximum(highest, load(tables, at, 32))
            total += cast(highest, float32)
        largest = lanes.maximum(largest, total)
    steps = full(32, 127 - WORD, float32) / largest  # each table may be rounded up by a half
    for at in range(0, len(scratch.byte_tables), LANES):
        values = cast(load(tables, at, 32), float32) * steps
        store(scratch.byte_tables, at, cast(lanes.rounded(values), int8))
    store(scratch.byte_units, 0, full(32, 1 / SIGN_STEPS, float32) / steps)


@step
def ask_for_scores(nodes: np.ndarray, scratch: QueryLanes, count: int) -> int:
    """Add the nodes that have no score yet to the `count` that are asked for, with no branch."""
    for node in nodes:
        scratch.asked[uint32(count)] = node
        count += not scratch.is_scored[uint32(node)]
        scratch.is_scored[uint32(node)] = True
    return count


@stage
def score_asked(quantizer: Quantizer, scratch: QueryLanes, count: int) -> None:
    nodes, asked, steps = quantizer.nodes, scratch.asked, float32(1) / quantizer.unit
    for place in range(0, count, 2):
        for later in range(place + _AHEAD, min(place + _AHEAD + 2, count)):
            prefetch_row(nodes.weights[uint32(asked[later])])
        first, second = asked[place], asked[min(place + 1, count - 1)]
        of_first, of_second = products(nodes, first, second, scratch)
        store(scratch.scores, first * LANES, _round_to_shorts(of_first, steps))
        store(scratch.scores, second * LANES, _round_to_shorts(of_second, steps))


@step
def scores_of(node: int, scratch: QueryLanes) -> Lanes:
    return load(scratch.scores, node * LANES, 32)


@step
def prefetch_row(weights: np.ndarray) -> None:
    for line in range(0, len(weights), 64):
        lanes.prefetch(weights, line)


@step
def dot_floats(weights: np.ndarray, vector: np.ndarray) -> float:
    """The product of a row's weights with one vector."""
    sums = full(16, 0, float32)
    for j in range(0, len(vector), 16):
        row = cast(load(weights, j, 16), float32) - ZERO_WEIGHT
        sums = multiply_add(row, load(vector, j, 16), sums)
    return lanes.total(sums)


@step
def dot_directions(weights: np.ndarray, quantizer: Quantizer, scratch: QueryLanes) -> Lanes:
    """The products of a row's weights with each of the query's directions."""
    along = dot_floats(weights, quantizer.mean_direction)
    rests = _dot_rests(weights, weights, scratch)[0]
    return multiply_add(load(scratch.along, 0, 32), along, rests)


@step
def products(rows: Int8Rows, first: int, second: int, scratch: QueryLanes) -> tuple[Lanes, Lanes]:
    """The products of two rows with each of the query's directions."""
    first, second, along = uint32(first), uint32(second), load(scratch.along, 0, 32)
    of_first, of_second = _dot_rests(rows.weights[first], rows.weights[second], scratch)
    return (
        multiply_add(along, rows.along[first], of_first * rows.units[first]),
        multiply_add(along, rows.along[second], of_second * rows.units[second]),
    )


@step
def _dot_rests(first: np.ndarray, second: np.ndarray, scratch: QueryLanes) -> tuple[Lanes, Lanes]:
    """The products of two rows' weights with the rest of each query vector.

    The two share each load of the query, and fill each other's waits.
    """
    first_low = first_high = second_low = second_high = full(16, 0, int32)
    for j in range(0, len(scratch.query) // LANES, 4):
        low, high = load(scratch.query, j * LANES, 64), load(scratch.query, j * LANES + 64, 64)
        first_low = lanes.add_low_products(first_low, _broadcast_weights(first, j), low)
        first_high = lanes.add_low_products(first_high, _broadcast_weights(first, j), high)
        second_low = lanes.add_low_products(second_low, _broadcast_weights(second, j), low)
        second_high = lanes.add_low_products(second_high, _broadcast_weights(second, j), high)
    of_zeros, units = load(scratch.totals, 0, 32) * ZERO_WEIGHT, load(scratch.units, 0, 32)
    return (
        cast(lanes.concatenate(first_low, first_high) - of_zeros, float32) * units,
        cast(lanes.concatenate(second_low, second_high) - of_zeros, float32) * units,
    )


@step
def _broadcast_weights(weights: np.ndarray, j: int) -> Lanes:
    """Four weights, once for each of 16 lanes."""
    return view(full(16, lanes.total(view(load(weights, j, 4), int32)), int32), uint8)


@step
def _remove_component(direction: np.ndarray, vector: np.ndarray) -> tuple[float, float]:
    """Subtract the vector's part along a direction. Returns it, and the largest coordinate left."""
    sums = largest = full(16, 0, float32)
    for j in range(0, len(vector), 16):
        sums = multiply_add(load(direction, j, 16), load(vector, j, 16), sums)
    along = lanes.total(sums)
    for j in range(0, len(vector), 16):
        rest = multiply_add(load(direction, j, 16), -along, load(vector, j, 16))
        store(vector, j, rest)
        largest = lanes.maximum(largest, lanes.absolute(rest))
    return along, lanes.largest(largest)


@step
def _round_to_shorts(values: Lanes, steps: float) -> Lanes:
    return cast(lanes.rounded(values * steps), int16)


@Kernel
def nearest_centroids(
    directions: Floats2,
    lengths: Floats,
    biases: Floats,
    quantizer: Quantizer,
    scratch: QueryLanes,
    lists: Ints,
) -> None:
    """Write the number of each token's nearest centroid.

    `biases` has -|c|^2 / 2 for each centroid c. `lists` is padded to a multiple of `LANES`.
    """
    for at in range(0, len(directions), LANES):
        fill_lanes(directions[at : at + LANES], lengths[at : at + LANES], quantizer, scratch)
        weights = load(scratch.weights, 0, 32)
        best, numbers = full(32, -3e38, float32), full(32, 0, int32)
        for first in range(0, len(biases), 2):
            second = min(first + 1, len(biases) - 1)
            of_first, of_second = products(quantizer.nodes, first, second, scratch)
            scores = multiply_add(of_first, weights, biases[first])
            best, numbers = _keep_better(scores, first, best, numbers)
            scores = multiply_add(of_second, weights, biases[second])
            best, numbers = _keep_better(scores, second, best, numbers)
        store(lists, at, numbers)


@step
def _keep_better(scores: Lanes, number: int, best: Lanes, numbers: Lanes) -> tuple[Lanes, Lanes]:
    return lanes.maximum(best, scores), lanes.where(scores > best, number, numbers)
