"""Add up each row's table look-ups, for a tile of blocks.

Blocks are scanned in pairs, which share each load of the tables. The sum of eight look-ups fits in
a byte. Those bytes are accumulated without unpacking, two rows per 16-bit lane. The odd rows are
also summed separately, and subtracting that sum recovers the even rows.
"""

import numpy as np
from numba import uint8, uint16, uint32

from signfull_faiss._kernels.compiling import stage, step
from signfull_faiss._kernels.layout import BLOCK, Blocks
from signfull_faiss._kernels.simd import lanes
from signfull_faiss._kernels.simd.lanes import Lanes, full, load, lookup, view

Pair = tuple[Lanes, Lanes]

_AHEAD = 4  # prefetch distance, in blocks
_RUN = 4 * BLOCK  # bytes of a block that make eight look-ups per row, whose sum fits in a byte


@stage
def add_up(blocks: Blocks, tile: np.ndarray, tables: np.ndarray, sums: np.ndarray) -> None:
    width = blocks.signs.shape[1]
    whole = width & -_RUN
    for place in range(min(_AHEAD, len(tile))):
        for at in range(0, blocks.stride, 64):
            lanes.prefetch(blocks.signs[uint32(tile[place])], at)
    for place in range(0, len(tile), 2):
        first, second = _pair_of_blocks(blocks, tile, place)
        later, last = _pair_of_blocks(blocks, tile, place + _AHEAD)
        wide = full(32, 0, uint16), full(32, 0, uint16)
        for start in range(0, whole, _RUN):
            part = full(64, 0, uint8)
            for byte in range(4):
                at = start + byte * BLOCK
                part += _look_up(tables, at, _half_bytes(first, second, at))
            for line in range(2):
                lanes.prefetch(later, start + 64 * line)
                lanes.prefetch(last, start + 64 * line)
            wide = _widen_and_add(wide, part)
        part = full(64, 0, uint8)
        for at in range(whole, width, BLOCK):
            part += _look_up(tables, at, _half_bytes(first, second, at))
        for at in range(whole, blocks.stride + 32, 64):
            lanes.prefetch(later, at)
            lanes.prefetch(last, at)
        lanes.store(sums, place * BLOCK, _unmix(_widen_and_add(wide, part)))


@stage
def add_up_four(blocks: Blocks, tile: np.ndarray, tables: tuple, sums: tuple) -> None:
    """Like `add_up`, for four queries, which share the splitting of each byte into halves."""
    width = blocks.signs.shape[1]
    for place in range(0, len(tile), 2):
        first, second = _pair_of_blocks(blocks, tile, place)
        a = b = c = d = full(32, 0, uint16), full(32, 0, uint16)
        for start in range(0, width, _RUN):
            p = q = r = s = full(64, 0, uint8)
            for at in range(start, min(start + _RUN, width), BLOCK):
                halves = _half_bytes(first, second, at)
                p += _look_up(tables[0], at, halves)
                q += _look_up(tables[1], at, halves)
                r += _look_up(tables[2], at, halves)
                s += _look_up(tables[3], at, halves)
            a, b, c, d = (
                _widen_and_add(a, p),
                _widen_and_add(b, q),
                _widen_and_add(c, r),
                _widen_and_add(d, s),
            )
        lanes.store(sums[0], place * BLOCK, _unmix(a))
        lanes.store(sums[1], place * BLOCK, _unmix(b))
        lanes.store(sums[2], place * BLOCK, _unmix(c))
        lanes.store(sums[3], place * BLOCK, _unmix(d))


@step
def _pair_of_blocks(blocks: Blocks, tile: np.ndarray, place: int) -> tuple[np.ndarray, np.ndarray]:
    """The signs of two consecutive blocks of the tile. Past its end, the last block is repeated."""
    first, second = min(place, len(tile) - 1), min(place + 1, len(tile) - 1)
    return blocks.signs[uint32(tile[uint32(first)])], blocks.signs[uint32(tile[uint32(second)])]


@step
def _half_bytes(first: np.ndarray, second: np.ndarray, at: int) -> Pair:
    """The low and high four bits of one code byte, for each row of two blocks."""
    codes = lanes.concatenate(load(first, at, 32), load(second, at, 32))
    return codes & 15, codes >> 4


@step
def _look_up(tables: np.ndarray, at: int, halves: Pair) -> Lanes:
    """Each half byte has a 16-byte table, so one offset indexes both the tables and the signs."""
    return lookup(load(tables, at, 16), halves[0]) + lookup(load(tables, at + 16, 16), halves[1])


@step
def _widen_and_add(wide: Pair, part: Lanes) -> Pair:
    mixed, odd = wide
    return mixed + view(part, uint16), odd + (view(part, uint16) >> 8)


@step
def _unmix(wide: Pair) -> Lanes:
    mixed, odd = wide
    return lanes.interleave(mixed - (odd << 8), odd)
