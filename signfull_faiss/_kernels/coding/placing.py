"""Copy sign codes into and out of the blocks of the inverted lists."""

from typing import NamedTuple

from signfull_faiss._kernels.compiling import Kernel
from signfull_faiss._kernels.layout import BLOCK, NO_BLOCK, ByteRows, Ints, Longs, Unsigned


class Chains(NamedTuple):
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
    for row in range(len(slots)):
        block, lane = signs[slots[row] // BLOCK], slots[row] % BLOCK
        for j in range(codes.shape[1]):
            if inward:
                block[j * BLOCK + lane] = codes[row, j]
            else:
                codes[row, j] = block[j * BLOCK + lane]
