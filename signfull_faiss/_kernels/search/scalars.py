"""Decode the radius, gain and cross term: approximately for a block, or exactly for one slot."""

from typing import Any

import numpy as np
from numba import float32, int16, int32, uint8, uint16

from signfull_faiss._kernels.compiling import step
from signfull_faiss._kernels.layout import (
    BLOCK,
    GAIN_OF_ONE,
    GAIN_STEPS,
    RADIUS_OF_ONE,
    RADIUS_STEPS,
    ZERO_ROW_RADIUS,
    Blocks,
)
from signfull_faiss._kernels.simd.lanes import Lanes, cast, full, load, multiply_add, total, view


def _cubic_fit(inputs: np.ndarray, outputs: np.ndarray) -> tuple[np.float32, ...]:
    return tuple(np.polyfit(inputs, outputs, 3, w=1 / outputs).astype(np.float32))


_GAINS = np.exp2((np.arange(256) - GAIN_OF_ONE) / GAIN_STEPS).astype(np.float32)
_MANTISSAS = np.exp2(np.arange(RADIUS_STEPS) / RADIUS_STEPS).astype(np.float32)
_EXPONENTS = np.arange(-RADIUS_OF_ONE, RADIUS_OF_ONE, RADIUS_STEPS) / RADIUS_STEPS
_POWERS = np.exp2(_EXPONENTS).astype(np.float32)
# SIMD code cannot index these tables, so it uses cubic fits, which are accurate to 3e-4.
_GAIN_CUBIC = _cubic_fit(np.arange(256), _GAINS)
_MANTISSA_CUBIC = _cubic_fit(np.arange(RADIUS_STEPS), _MANTISSAS)
_EXPONENT_OF_ZERO = 127 - RADIUS_OF_ONE // RADIUS_STEPS


@step
def _decode_radii(blocks: Blocks, block: int) -> Lanes:
    stored = blocks.radius[block]
    if len(stored) == 4 * BLOCK:
        return view(load(stored, 0, 128), float32)
    if not len(stored):
        return full(32, 1, float32)
    levels = cast(view(load(stored, 0, 64), uint16), int32)
    power = view((levels >> 9) + _EXPONENT_OF_ZERO << 23, float32)
    return power * _cubic(_MANTISSA_CUBIC, cast(levels & RADIUS_STEPS - 1, float32))


@step
def _decode_gains(blocks: Blocks, block: int) -> tuple[Lanes, int]:
    """A block's gains, and a mask of the rows that were encoded with the fallback projection."""
    if not blocks.gain.shape[1]:
        return full(32, 1, float32), 0
    levels = load(blocks.gain[block], 0, 32)
    return _cubic(_GAIN_CUBIC, cast(levels, float32)), levels == 0


@step
def _decode_cross_terms(blocks: Blocks, block: int) -> Lanes:
    stored = blocks.cross_term[block]
    if len(stored) == 4 * BLOCK:
        return view(load(stored, 0, 128), float32)
    return _decode_float16(load(stored, 0, 64)) if len(stored) else full(32, 0, float32)


@step
def zero_rows(blocks: Blocks, block: int, radius: Lanes) -> int:
    """A mask of the zero vectors, under cosine.

    Their radius, or else an all +1 code, marks them.
    """
    if blocks.radius.shape[1]:
        return radius > ZERO_ROW_RADIUS - 1
    signs, common = blocks.signs[block], full(32, 255, uint8)
    for at in range(0, len(signs), 2 * BLOCK):
        common = common & load(signs, at, 32) & load(signs, min(at + BLOCK, len(signs) - BLOCK), 32)
        if not common == 255:  # noqa: SIM201 (lanes give a mask)
            break
    return common == 255


@step
def decode_slot(blocks: Any, block: int, lane: int, lanes: int) -> tuple[float, float, float]:
    """A row's radius, gain and cross term. A record counts as a block with one lane."""
    radius, gain, cross_term = float32(1), float32(1), float32(0)
    stored = blocks.radius[block]
    if len(stored) == 4 * lanes:
        radius = total(view(load(stored, 4 * lane, 4), float32))
    elif len(stored):
        level = total(view(load(stored, 2 * lane, 2), uint16))
        radius = _POWERS[level // RADIUS_STEPS] * _MANTISSAS[level % RADIUS_STEPS]
    if blocks.gain.shape[1] and blocks.gain[block, lane]:
        gain = _GAINS[blocks.gain[block, lane]]
    stored = blocks.cross_term[block]
    if len(stored) == 4 * lanes:
        cross_term = total(view(load(stored, 4 * lane, 4), float32))
    elif len(stored):
        cross_term = total(_decode_float16(load(stored, 2 * lane, 2)))
    return radius, gain, cross_term


@step
def _cubic(weights: tuple, x: Lanes) -> Lanes:
    a, b, c, d = weights
    return multiply_add(multiply_add(multiply_add(x, a, b), x, c), x, d)


@step
def _decode_float16(stored: Lanes) -> Lanes:
    """Convert float16 to float32 with bit shifts, since some CPUs have no instruction for it."""
    bits = cast(view(stored, int16), int32) << 13 & 0x8FFFE000
    return view(bits, float32) * 2.0**112
