"""Exact nearest neighbours: among floats, and among packed signs by Hamming distance.

FAISS's search of floats would start its OpenMP threads, which can crash beside PyTorch's on macOS.
And a matrix product would lose near distances, so a distance is added up from differences. A
query's results never depend on its batch.
"""

import numpy as np
from numba import float32, int64, uint64

from signfull_faiss._kernels import heap
from signfull_faiss._kernels.array_types import Bytes, Bytes2, Flags, Floats, Floats2, Longs, Longs2
from signfull_faiss._kernels.compiler import Kernel, step
from signfull_faiss._kernels.ivf.views import NO_FLAGS
from signfull_faiss._kernels.simd import lanes
from signfull_faiss._kernels.simd.lanes import Lanes, full, load, multiply_add, population, view
from signfull_faiss._runtime.arrays import slices
from signfull_faiss._runtime.threads import map_in_threads, thread_count

_AHEAD = 2048  # prefetch distance, in bytes
_CACHED_VALUES = 2**15  # of the queries, which stay in the cache while the rows go by
_WORTH_A_THREAD = 2**22  # multiplications


class NearestRows:
    """Each query's k best rows, among chunks of vectors that are offered one after another.

    A score is minus a squared distance, or else an inner product. Of equal scores the lowest row
    comes first, and row -1 fills the places that are left.
    """

    def __init__(self, x: np.ndarray, k: int, by_distance: bool) -> None:
        self._x, self._by_distance = np.ascontiguousarray(x, np.float32), by_distance
        self._heaps, self._first = np.empty((len(x), k), np.int64), 0
        clear_heaps(self._heaps)

    def offer(self, vectors: np.ndarray, allowed: np.ndarray | None = None) -> None:
        x, vectors = self._x, np.ascontiguousarray(vectors, np.float32)
        flags = NO_FLAGS if allowed is None else allowed

        def scan(part: slice) -> None:
            offer_rows(x[part], vectors, self._first, flags, self._by_distance, self._heaps[part])

        size = max(_WORTH_A_THREAD // (vectors.size + 1), min(-(-len(x) // thread_count()), 64))
        map_in_threads(scan, slices(len(x), size + size % 2))
        self._first += len(vectors)

    def finish(self) -> tuple[np.ndarray, np.ndarray]:
        """The scores and the rows, best first."""
        scores = np.empty(self._heaps.shape, np.float32)
        read_heaps(self._heaps, scores)
        return scores, self._heaps


def find_nearest(
    x: np.ndarray,
    vectors: np.ndarray,
    k: int,
    by_distance: bool = True,
    allowed: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    nearest = NearestRows(x, k, by_distance)
    nearest.offer(vectors, allowed)
    return nearest.finish()


@Kernel
def clear_heaps(heaps: Longs2) -> None:
    for best in heaps:
        heap.clear(best, heap.LOWEST)


@Kernel
def read_heaps(heaps: Longs2, scores: Floats2) -> None:
    """Sort each heap, write its scores, and turn its keys into rows."""
    for query, best in enumerate(heaps):
        heap.sort(best)
        for place, key in enumerate(best):
            row = heap.number_of(key)
            scores[query, place] = heap.score_of(key)
            best[place] = -1 if row == heap.NOTHING else row


@Kernel
def offer_rows(
    x: Floats2, vectors: Floats2, first: int, allowed: Flags, by_distance: bool, heaps: Longs2
) -> None:
    """Offer rows, numbered on from `first`, to the heaps: four rows to two queries at a time."""
    cached = 2 * max(_CACHED_VALUES // (2 * x.shape[1]), 1)
    for start in range(0, len(x), cached):
        row, end = _next_allowed(allowed, -1, len(vectors)), len(vectors)
        while row < end:
            second = _next_allowed(allowed, row, end)
            third = _next_allowed(allowed, second, end)
            rows = row, second, third, _next_allowed(allowed, third, end)
            a, b = vectors[row], vectors[min(second, end - 1)]
            c, d = vectors[min(third, end - 1)], vectors[min(rows[3], end - 1)]
            for j in range(x.shape[1], 5 * x.shape[1], 16):  # the next four, if they are allowed
                lanes.prefetch(d, j)
            for query in range(start, min(start + cached, len(x)), 2):
                other = min(query + 1, len(x) - 1)
                if by_distance:  # a constant compiles to a loop with no branch
                    scores = _score_tile(x[query], x[other], (a, b, c, d), True)
                else:
                    scores = _score_tile(x[query], x[other], (a, b, c, d), False)
                _offer_four(heaps[query], scores[0], rows, first, end)
                if other != query:
                    _offer_four(heaps[other], scores[1], rows, first, end)
            row = _next_allowed(allowed, rows[3], end)


@Kernel
def nearest_signs(signs: Bytes, codes: Bytes2, allowed: Flags, rows: Longs) -> None:
    """Fill `rows` with the nearest allowed ones, in no order. There must be so many."""
    # The usual short widths have their own branches, since a constant is a third quicker.
    if len(signs) == 16:
        _offer_signs(signs, codes, 16, allowed, rows)
    elif len(signs) == 32:
        _offer_signs(signs, codes, 32, allowed, rows)
    elif len(signs) == 48:
        _offer_signs(signs, codes, 48, allowed, rows)
    elif len(signs) == 64:
        _offer_signs(signs, codes, 64, allowed, rows)
    else:
        _offer_signs(signs, codes, len(signs), allowed, rows)
    for place in range(len(rows)):
        rows[place] = heap.number_of(rows[place])


@Kernel
def add_up_marked(marks: Bytes2, weights: Floats, sums: Floats) -> None:
    """For each row of packed marks, write the sum of the weights whose bits are set."""
    zero = full(8, 0, float32)
    for row, own in enumerate(marks):
        total = zero
        for at, byte in enumerate(own):
            total += lanes.where(byte, load(weights, 8 * at, 8), zero)
        sums[row] = lanes.total(total)


@step
def _offer_signs(
    signs: np.ndarray, codes: np.ndarray, width: int, allowed: np.ndarray, best: np.ndarray
) -> None:
    limit = 8 * width + 1
    heap.clear(best, -float32(limit))
    for row in range(len(codes)):
        code, distance = codes[row], 0
        lanes.prefetch(code, _AHEAD)
        for at in range(0, width & -8, 8):
            distance += population(_word(code, at) ^ _word(signs, at))
        for at in range(width & -8, width):
            distance += population(code[at] ^ signs[at])
        if distance < limit and (not len(allowed) or allowed[row]):
            heap.offer(best, heap.key_of(-float32(distance), row))
            limit = -int64(heap.score_of(best[0]))


@step
def _word(code: np.ndarray, at: int) -> int:
    return lanes.total(view(load(code, at, 8), int64))


@step
def _next_allowed(allowed: np.ndarray, row: int, end: int) -> int:
    """The next allowed row after this one, or `end`."""
    row += 1
    while len(allowed) and row < end and not allowed[uint64(row)]:
        row += 1
    return min(row, end)


@step
def _offer_four(best: np.ndarray, scores: tuple, rows: tuple, first: int, end: int) -> None:
    if max(scores) > heap.score_of(best[0]):
        for place in range(4):
            if rows[place] < end:
                heap.offer(best, heap.key_of(scores[place], first + rows[place]))


@step
def _score_tile(one: np.ndarray, other: np.ndarray, rows: tuple, by_distance: bool) -> tuple:
    zero, whole = full(8, 0, float32), len(one) & -8
    of_one = of_other = zero, zero, zero, zero
    a, b, c, d = rows
    for at in range(0, whole, 8):
        values = load(a, at, 8), load(b, at, 8), load(c, at, 8), load(d, at, 8)
        of_one = _add_to_four(of_one, load(one, at, 8), values, by_distance)
        of_other = _add_to_four(of_other, load(other, at, 8), values, by_distance)
    return _finish(of_one, one, rows, by_distance), _finish(of_other, other, rows, by_distance)


@step
def _add_to_four(sums: tuple, query: Lanes, values: tuple, by_distance: bool) -> tuple:
    return (
        _add(sums[0], query, values[0], by_distance),
        _add(sums[1], query, values[1], by_distance),
        _add(sums[2], query, values[2], by_distance),
        _add(sums[3], query, values[3], by_distance),
    )


@step
def _add(sums: Lanes, query: Lanes, values: Lanes, by_distance: bool) -> Lanes:
    if by_distance:
        return multiply_add(query - values, query - values, sums)
    return multiply_add(query, values, sums)


@step
def _finish(sums: tuple, query: np.ndarray, rows: tuple, by_distance: bool) -> tuple:
    return (
        _score(sums[0], query, rows[0], by_distance),
        _score(sums[1], query, rows[1], by_distance),
        _score(sums[2], query, rows[2], by_distance),
        _score(sums[3], query, rows[3], by_distance),
    )


@step
def _score(sums: Lanes, query: np.ndarray, row: np.ndarray, by_distance: bool) -> float:
    """Add up the lanes, and the coordinates that did not fill them."""
    total = lanes.total(sums)
    for j in range(len(query) & -8, len(query)):
        total += (query[j] - row[j]) ** 2 if by_distance else query[j] * row[j]
    return -total if by_distance else total
