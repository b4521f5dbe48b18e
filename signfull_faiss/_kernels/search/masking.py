"""Test rows against a caller's mask or bitmap, which is never read whole unless it is sparse."""

import numpy as np
from numba import float32, int64, uint8, uint32, uint64
from numba.cpython.unsafe.numbers import trailing_zeros

from signfull_faiss._kernels import references
from signfull_faiss._kernels.compiling import Kernel, stage, step
from signfull_faiss._kernels.layout import BLOCK, Blocks, Bytes, Longs, Mask
from signfull_faiss._kernels.search.workspace import Tile
from signfull_faiss._kernels.simd import lanes

_SAMPLE, _ENOUGH = 512, 32  # rows to test at most, and allowed ones that end the sample early
_GOLDEN = 0x9E3779B9  # steps of this fraction of 2**32 cover the rows evenly, in no regular pattern


@Kernel
def write_mask(memory: Bytes, mask: Mask) -> None:
    references.write(memory, mask)


@Kernel
def share_of(flags: Bytes, shift: int, keys: Longs, rows: int) -> float:
    """About what share of so many rows the flags allow. There is at least one of each."""
    mask, tested, allowed = Mask(flags, shift, keys, float32(1), keys), 0, 0
    while tested < _SAMPLE and allowed < _ENOUGH:
        for number in range(tested, tested + 64):
            allowed += allows(mask, (number * _GOLDEN & 2**32 - 1) * rows >> 32)
        tested += 64
    return (allowed + 1) / (tested + 1)


@Kernel
def allowed_keys(flags: Bytes, shift: int, keys: Longs) -> int:
    """Write the keys that the flags allow, and return their count; or -1 if they do not fit."""
    count, whole = 0, len(flags) & -32
    for at in range(0, whole + 1, 32):
        passing = 2 ** (len(flags) - whole) - 1
        if at < whole:
            passing = lanes.load(flags, at, 32) > uint8(0)
        while passing:
            place = at + trailing_zeros(passing)
            bits = int64(flags[place]) if shift else int64(flags[place] > 0)
            passing &= passing - 1
            while bits:
                if count == len(keys):
                    return -1
                keys[count], count = (place << shift) + trailing_zeros(bits), count + 1
                bits &= bits - 1
    return count


@step
def allows(mask: Mask, row: int) -> bool:
    """Any row is safe to test, since a block's free slots and a damaged file have no valid one."""
    key = uint64(row)
    if len(mask.keys):
        key = uint64(mask.keys[min(key, uint64(len(mask.keys) - 1))])
    return _has(mask.flags, mask.shift, key)


@stage
def narrow(mask: Mask, blocks: Blocks, tile: Tile, first: int, count: int) -> int:
    """Apply the mask to the tile's blocks from `first` on, and drop those that it empties."""
    kept = first
    for number in range(first, count):
        block, base = tile.blocks[number], tile.places[number].base
        passing = tile.places[number].allowed & _lanes_of(mask, blocks, block * int64(BLOCK))
        tile.blocks[kept], tile.places[kept].allowed, tile.places[kept].base = block, passing, base
        kept += passing != 0
    return kept


@step
def _lanes_of(mask: Mask, blocks: Blocks, slot: int) -> int:
    flags, rows, passing = mask.flags, blocks.rows[slot : slot + BLOCK], uint32(0)
    # The usual cases have loops of their own, which compile to far quicker code.
    if len(rows) and not len(mask.keys) and mask.shift:
        for lane in range(BLOCK):
            passing |= uint32(_has(flags, 3, uint64(rows[lane]))) << lane
    elif len(rows) and not len(mask.keys):
        for lane in range(BLOCK):
            passing |= uint32(_has(flags, 0, uint64(rows[lane]))) << lane
    else:
        for lane in range(BLOCK):
            passing |= uint32(allows(mask, rows[lane] if len(rows) else slot + lane)) << lane
    return passing


@step
def _has(flags: np.ndarray, shift: int, key: int) -> bool:
    place, last = key >> uint64(shift), uint64(len(flags) - 1)
    bits = 1 << int64(key & uint64(7)) if shift else 255
    return (place <= last) & (flags[min(place, last)] & bits != 0)
