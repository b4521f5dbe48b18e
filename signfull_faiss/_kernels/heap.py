"""Top-k heaps of int64 keys.

A key has a score in its high 32 bits, and a row, slot or list number in its low 32 bits. Among
equal scores, the lowest number wins.

All but the longest are kept in ascending order, which is a valid heap too. Keys then find their
places with no branch, and mispredicted branches are most of the cost of a heap.
"""

import numpy as np
from numba import float32, int32, int64, uint32, uint64

from signfull_faiss._kernels.compiler import stage, step
from signfull_faiss._kernels.simd import lanes
from signfull_faiss._kernels.simd.lanes import full, load

NOTHING = 2**32 - 1  # the number in an empty heap entry
LOWEST: float = float32(-3.4e38)
_SHORT, _SORTED = 128, 4096  # keys in a heap
_FEW_KEYS = 4  # so few are quicker to offer one at a time
RUN = 256  # keys that are sorted together, before runs are merged
_HIGHEST_KEY = 2**63 - 1


@step
def key_of(score: float, number: int) -> int:
    bits = np.float32(score + float32(0)).view(np.int32)  # the sum turns -0 into 0
    return int64(_sortable_bits(int32(bits))) << 32 | (NOTHING - number)


@step
def score_of(key: int) -> float:
    return float32(np.int32(_sortable_bits(int32(key >> 32))).view(np.float32))


@step
def number_of(key: int) -> int:
    return NOTHING - (key & NOTHING)


@step
def clear(heap: np.ndarray, floor: float) -> None:
    key = key_of(floor, NOTHING)
    for place in range(len(heap)):
        heap[place] = key


@step
def offer(heap: np.ndarray, key: int) -> None:
    if key <= heap[0]:
        return
    if len(heap) > _SORTED:
        return _replace_least(heap, len(heap), key)
    last, size = uint64(len(heap) - 1), len(heap)
    while size > _SHORT:  # the keys that are better stay where they are
        size //= 2
        last -= uint64(size if heap[last - uint64(size)] > key else 0)
    for place in range(last):
        heap[place] = min(max(heap[place], key), heap[place + uint64(1)])
    heap[last] = max(heap[last], key)


@stage
def offer_keys(heap: np.ndarray, keys: np.ndarray, count: int) -> None:
    """Offer the first `count` keys, which all differ. `keys` has room for 2 * (count + RUN)."""
    if len(heap) > _SORTED or (len(heap) <= _SHORT and count <= _FEW_KEYS):
        for key in keys[:count]:
            offer(heap, key)
    elif count:
        _sort_and_merge(heap, keys[: len(keys) // 2], keys[len(keys) // 2 :], count)


@step
def _sort_and_merge(heap: np.ndarray, keys: np.ndarray, spare: np.ndarray, count: int) -> None:
    """Sort new keys, and merge them into a heap."""
    for first in range(0, count, RUN):
        _sort_run(keys[first : min(first + RUN, count)], spare[first:], spare[count:])
    size = RUN
    while size < count:
        for first in range(0, count, 2 * size):
            middle, last = min(first + size, count), min(first + 2 * size, count)
            left, right = first, middle
            for place in range(first, last):
                one = spare[uint64(left)] if left < middle else _HIGHEST_KEY
                other = spare[uint64(right)] if right < last else _HIGHEST_KEY
                keys[uint64(place)] = min(one, other)
                left += one < other
                right += one >= other
        keys, spare, size = spare, keys, 2 * size
    _merge(heap, spare[:count])


@step
def _sort_run(keys: np.ndarray, ordered: np.ndarray, spare: np.ndarray) -> None:
    """Sort by branchless counting, on 32 bits: the top of a key, and its place for the rest.

    That leaves only nearly equal scores out of order, for an insertion sort.
    """
    short = spare[:RUN].view(np.int32)
    for place, key in enumerate(keys):
        short[place] = key >> 32 & -RUN | RUN - 1 - place
    for first in range(0, len(keys), 32):
        some, ranks = load(short, first, 32), full(32, 0, int32)
        for other in short[: len(keys)]:
            ranks = lanes.where(some > other, ranks + 1, ranks)
        lanes.store(short, RUN, ranks)
        for lane, key in enumerate(keys[first : first + 32]):
            ordered[uint32(short[uint32(RUN + lane)])] = key
    for place in range(1, len(keys)):
        at = uint64(place)
        while at and ordered[at - uint64(1)] > ordered[at]:
            ordered[at - uint64(1)], ordered[at] = ordered[at], ordered[at - uint64(1)]
            at -= uint64(1)


@step
def _merge(heap: np.ndarray, keys: np.ndarray) -> None:
    """Merge ascending keys into an ascending heap, and drop as many of the worst."""
    old = new = 0
    for key in heap:  # most are worse than every new key, as the empty ones are
        old += key < keys[0]
    for place in range(old - len(keys)):
        heap[uint64(place)] = heap[uint64(place + len(keys))]
    while new < len(keys) and old < len(heap):
        theirs, ours = heap[uint64(old)], keys[uint64(new)]
        place = old + new - len(keys)
        if place >= 0:
            heap[uint64(place)] = min(theirs, ours)
        old += theirs < ours
        new += theirs >= ours
    for rest in range(max(new, len(keys) - len(heap)), len(keys)):
        heap[uint64(len(heap) + rest - len(keys))] = keys[uint64(rest)]


@stage
def sort(heap: np.ndarray) -> None:
    """Sort best first, with the empty entries last."""
    sort_beyond(heap, 1)


@step
def sort_beyond(heap: np.ndarray, best: int) -> None:
    """Like `sort`, but the first `best` entries may be in any order."""
    if len(heap) <= _SORTED:
        return reverse(heap)
    for size in range(len(heap) - 1, best - 1, -1):
        key, heap[size] = heap[size], heap[0]
        _replace_least(heap, size, key)


@step
def reverse(keys: np.ndarray) -> None:
    for place in range(len(keys) // 2):
        keys[place], keys[len(keys) - 1 - place] = keys[len(keys) - 1 - place], keys[place]


@step
def push(queue: np.ndarray, size: int, key: int) -> int:
    """Add a key to a queue, and return its new size. A queue is a max-heap, unlike the others."""
    place = size
    while place and queue[uint64(place - 1 >> 1)] < key:
        queue[uint64(place)] = queue[uint64(place - 1 >> 1)]
        place = place - 1 >> 1
    queue[uint64(place)] = key
    return size + 1


@step
def pop(queue: np.ndarray, size: int) -> int:
    """Remove the best key of a queue, and return its new size."""
    size -= 1
    key, place, child = queue[uint64(size)], 0, 1
    while child < size:
        left, right = queue[uint64(child)], queue[uint64(min(child + 1, size - 1))]
        if max(left, right) <= key:
            break
        queue[uint64(place)] = max(left, right)
        place = child + (right > left)
        child = 2 * place + 1
    queue[uint64(place)] = key
    return size


@step
def count_above(scores: np.ndarray, threshold: float) -> int:
    """Count the scores above a threshold. They are padded with `LOWEST` to a multiple of 32."""
    count = 0
    for at in range(0, len(scores), 32):
        count += lanes.population(load(scores, at, 32) > threshold)
    return count


@step
def _replace_least(heap: np.ndarray, size: int, key: int) -> None:
    place, child = 0, 1
    while child < size:
        left, right = heap[uint64(child)], heap[uint64(min(child + 1, size - 1))]
        least = min(left, right)
        if least >= key:
            break
        heap[uint64(place)] = least
        place = child + (right < left)
        child = 2 * place + 1
    heap[uint64(place)] = key


@step
def _sortable_bits(bits: int) -> int:
    """Map a float's bits to an integer that sorts in the same order. It is its own inverse."""
    return bits ^ (bits >> 31 & 0x7FFFFFFF)
