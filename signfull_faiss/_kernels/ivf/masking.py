"""Apply filters: a caller's mask or bitmap, and the rows that a test query holds out.

A mask is never read whole unless it is sparse.
"""

import numpy as np
from numba import int64, uint8, uint32, uint64
from numba.cpython.unsafe.numbers import trailing_zeros

from signfull_faiss._kernels import references
from signfull_faiss._kernels.array_types import Bytes, Flags, Longs, Unsigned
from signfull_faiss._kernels.compiler import Kernel, stage, step
from signfull_faiss._kernels.ivf.views import BLOCK, Blocks, Mask
from signfull_faiss._kernels.ivf.workspace import Tile
from signfull_faiss._kernels.simd import lanes
from signfull_faiss._kernels.simd.lanes import view

_SAMPLE, _ENOUGH = 512, 32  # rows to test at most, and allowed ones that end the sample early
_GOLDEN = 0x9E3779B9  # steps of this fraction of 2**32 cover the rows evenly, in no regular pattern


@Kernel
def write_mask(memory: Bytes, mask: Mask) -> None:
    references.write(memory, mask)


@Kernel
def estimate_allowed_share(flags: Bytes, shift: int, keys: Longs, rows: int) -> float:
    """The share of the rows that the flags allow, by a sample. Neither may be empty."""
    tested = allowed = 0
    while tested < _SAMPLE and allowed < _ENOUGH:
        for number in range(tested, tested + 64):
            row = (number * _GOLDEN & 2**32 - 1) * rows >> 32
            allowed += _is_allowed(flags, shift, _key_of(keys, row))
        tested += 64
    return (allowed + 1) / (tested + 1)


@Kernel
def list_allowed_keys(flags: Bytes, shift: int, keys: Longs) -> int:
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


@stage
def keep_allowed(mask: Mask, rows: np.ndarray, tile: Tile) -> int:
    """Move the allowed rows to the front, and return their count."""
    count, blocks = 0, (len(rows) + BLOCK - 1) // BLOCK
    for place, row in enumerate(rows):
        tile.mask_keys[place] = _key_of(mask.keys, row)
    _read_flags(mask, tile, int64(0), blocks)
    for number in range(blocks):
        passing = _allowed_lanes(mask, tile, number)
        passing &= (1 << min(len(rows) - number * BLOCK, BLOCK)) - 1
        while passing:
            rows[uint32(count)] = rows[uint32(number * BLOCK + trailing_zeros(passing))]
            count += 1
            passing &= passing - 1
    return count


@stage
def narrow_tile(mask: Mask, blocks: Blocks, tile: Tile, first: int, count: int) -> int:
    """Apply the mask to the tile's blocks from `first` on, and drop those that it empties."""
    keys, kept = tile.mask_keys, first
    for number in range(first, count):
        slot, at = int64(tile.blocks[number]) * BLOCK, number * BLOCK
        if len(blocks.rows) and not len(mask.keys):
            lanes.store(keys, at, view(lanes.load(blocks.rows, slot, 32), uint32))
        else:
            for lane in range(BLOCK):
                row = blocks.rows[slot + lane] if len(blocks.rows) else slot + lane
                keys[uint32(at + lane)] = _key_of(mask.keys, row)
    _read_flags(mask, tile, first, count)
    for number in range(first, count):
        block, base = tile.blocks[number], tile.places[number].base
        passing = tile.places[number].allowed & _allowed_lanes(mask, tile, number)
        tile.blocks[kept], tile.places[kept].allowed, tile.places[kept].base = block, passing, base
        kept += passing != 0
    return kept


@step
def _read_flags(mask: Mask, tile: Tile, first: int, count: int) -> None:
    """Gather the flags for these blocks of `tile.mask_keys`, in one pass so that reads overlap."""
    flags, last = tile.passing, lanes.full(32, len(mask.flags) - 1, uint32)
    for at in range(first * BLOCK, count * BLOCK, BLOCK):
        places = lanes.load(tile.mask_keys, at, 32) >> mask.shift
        lanes.store(flags, at, lanes.minimum(places, last))
    for at in range(uint64(first * BLOCK), uint64(count * BLOCK)):
        flags[at] = mask.flags[flags[at]]


@step
def _allowed_lanes(mask: Mask, tile: Tile, number: int) -> int:
    keys = lanes.load(tile.mask_keys, number * BLOCK, 32)
    flags = lanes.load(tile.passing, number * BLOCK, 32)
    if mask.shift:
        flags = flags >> (keys & 7) & 1
    return (flags > 0) & (keys >> mask.shift <= len(mask.flags) - 1)


@step
def _is_allowed(flags: np.ndarray, shift: int, key: int) -> bool:
    place, last = uint64(key >> shift), uint64(len(flags) - 1)
    bits = 1 << (key & 7) | (0 if shift else 255)
    return (place <= last) & (flags[min(place, last)] & bits != 0)


@step
def _key_of(keys: np.ndarray, row: int) -> int:
    """A row's key. Any row is safe, since free slots and damaged files have no valid one."""
    if not len(keys):
        return uint32(row)
    return uint32(keys[min(uint32(row), uint32(len(keys) - 1))])


@Kernel
def set_held_out(
    masks: Unsigned,
    allowed_rows: Flags,
    skipped_lists: Flags,
    slots: Longs,
    rows: Longs,
    lists: Longs,
    is_held_out: bool,
) -> None:
    """Hide some slots, rows and lists in the three arrays of a `Filter`, or show them again."""
    for slot in slots:
        bit, mask = uint32(1 << slot % BLOCK), masks[slot // BLOCK]
        masks[slot // BLOCK] = mask & ~bit if is_held_out else mask | bit
    for row in rows:
        allowed_rows[row] = not is_held_out
    for number in lists:
        skipped_lists[number] = is_held_out
