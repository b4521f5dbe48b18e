"""Put new rows in the blocks of their inverted lists, and give them edges in the graph.

Edges are chosen from each vector's nearest neighbours by rank alone, as in CAGRA, so no vector is
read. A detour for the edge a -> c is a path a -> b -> c, where b is nearer to a than c is, and b
ranks c higher than a does. The edges with the fewest detours are kept, so they lead in different
directions.
"""

from typing import NamedTuple

import numpy as np
from numba import uint32

from signfull_faiss._kernels.array_types import ByteRows, Bytes, Ints, Ints2, Longs, Unsigned
from signfull_faiss._kernels.compiler import Kernel, step
from signfull_faiss._kernels.ivf.views import BLOCK, NO_BLOCK, NO_EDGE
from signfull_faiss._kernels.simd import lanes

RANK_TABLE_SIZE = 2**12  # a hash table of one row's neighbours; a collision hides one detour


class Chains(NamedTuple):
    """The inverted lists' chains of blocks, as in `Blocks`, and where each one ends."""

    sizes: Longs  # the slots that each list has used
    heads: Ints
    tails: Ints
    following: Ints
    owners: Ints
    masks: Unsigned


@Kernel
def allot_slots(lists: Longs, order: Longs, chains: Chains, free: int, slots: Longs) -> None:
    """Give each row the next slot of its list, starting new blocks from block `free` on."""
    for row in order:
        number = lists[row]
        lane = chains.sizes[number] % BLOCK
        if lane == 0:
            if chains.tails[number] == NO_BLOCK:
                chains.heads[number] = free
            else:
                chains.following[chains.tails[number]] = free
            chains.tails[number], chains.owners[free] = free, number
            free += 1
        block = chains.tails[number]
        chains.masks[block] |= 1 << lane
        chains.sizes[number] += 1
        slots[row] = block * BLOCK + lane


@Kernel
def move_signs(signs: ByteRows, slots: Longs, codes: ByteRows, inward: bool) -> None:
    """Copy each row's packed signs into its slot, or else out of it."""
    for row in range(len(slots)):
        block, lane = signs[slots[row] // BLOCK], slots[row] % BLOCK
        for j in range(codes.shape[1]):
            if inward:
                block[j * BLOCK + lane] = codes[row, j]
            else:
                codes[row, j] = block[j * BLOCK + lane]


@Kernel
def choose_edges(
    near: Ints2, old_edges: Ints2, new_near: Ints2, ranks: Ints, detours: Ints, chosen: Ints2
) -> None:
    """Fill `chosen` with each row's edges. `near` holds its neighbours, nearest first.

    A neighbour's own ranking comes from `old_edges`, or from `new_near` if it is a new row.
    """
    old = len(old_edges)
    for row in range(len(near)):
        own = near[row]
        for rank, neighbour in enumerate(own):
            ranks[_rank_table_place(neighbour)], detours[rank] = rank, 0
            if neighbour != NO_EDGE:
                theirs = old_edges[neighbour] if neighbour < old else new_near[neighbour - old]
                lanes.prefetch(theirs, 0)
        for rank, neighbour in enumerate(own):
            if neighbour == NO_EDGE:
                detours[rank] = 2 * len(own)
                continue
            ends = old_edges[neighbour] if neighbour < old else new_near[neighbour - old]
            for onward, end in enumerate(ends):
                direct = ranks[_rank_table_place(end)]
                detours[direct] += (own[direct] == end) & (max(rank, onward) < direct)
        for place in range(chosen.shape[1]):
            best = _argmin(detours)
            chosen[row, place] = own[best] if detours[best] < 2 * len(own) else NO_EDGE
            detours[best] = 2 * len(own)


@Kernel
def add_reverse_edges(rows: Longs, chosen: Ints2, edges: Ints2, taken: Bytes) -> None:
    """Add the reverse of each edge of `rows`, in the second half of the target's own edges.

    A full target drops its last edge, the oldest in that half. `taken` starts at 0, and counts the
    reverse edges that each target has accepted.
    """
    width = edges.shape[1]
    for rank in range(width):
        for place, row in enumerate(rows):
            ahead = chosen[min(place + 8, len(rows) - 1), rank]
            lanes.prefetch(edges[max(ahead, 0)], 0)
            end = chosen[place, rank]
            if end != NO_EDGE and taken[end] < width // 2 and _insert_edge(edges[end], row):
                taken[end] += 1


@step
def _insert_edge(own: np.ndarray, row: int) -> bool:
    used = 0
    for edge in own:
        if edge == row:
            return False
        used += edge != NO_EDGE
    first = min(used, len(own) - len(own) // 2)
    for place in range(len(own) - 1, first, -1):
        own[place] = own[place - 1]
    own[first] = row
    return True


@step
def _rank_table_place(row: int) -> int:
    return uint32(row * 2654435761 >> 12 & RANK_TABLE_SIZE - 1)


@step
def _argmin(values: np.ndarray) -> int:
    best = 0
    for place in range(1, len(values)):
        best = place if values[place] < values[best] else best
    return best
