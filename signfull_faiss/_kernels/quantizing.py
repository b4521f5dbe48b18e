"""Choose a vector's codes: its learned signs, and the levels that refine them.

The signs come from annealed coordinate descent. Its sums are integers, so it gives the same signs
on any CPU and in any batch. The levels are a uniform scalar quantization of the error that the
signs leave, with a step size for each vector.
"""

import numpy as np
from numba import float32, int16, int32, uint8

from signfull_faiss._kernels.array_types import Bytes2, Floats, Floats2, Shorts2
from signfull_faiss._kernels.compiler import Kernel, step
from signfull_faiss._kernels.simd import lanes
from signfull_faiss._kernels.simd.lanes import Lanes, cast, full, load, view

SIGNS = 16  # signs updated together: fewer waste SIMD lanes, and more can oscillate
ROWS = 4  # vectors that share each load of the coupling matrix
ONE = 1024  # +1 in fixed point; a soft sign is a sign relaxed to the range -1 to +1
_STEP_SIZES = 6  # that are tried for a vector's levels


@Kernel
def descend(
    coupling: Shorts2, units: Floats, schedule: Floats2, target: Floats2, soft: Shorts2
) -> None:
    """Move each soft sign toward target - coupling @ soft, once for each row of `schedule`.

    `coupling` has one row per group of 16 signs. That row holds, for each pair of other signs, the
    group's 16 pairs of weights. `soft` and `target` have a multiple of four rows.
    """
    for row in range(0, len(soft), ROWS):
        a, b, c, d = soft[row], soft[row + 1], soft[row + 2], soft[row + 3]
        for sweep in range(len(schedule)):
            sharpness, overshoot = schedule[sweep, 0], schedule[sweep, 1]
            for group in range(len(coupling)):
                pulls, at = _pulls(coupling[group], a, b, c, d), group * SIGNS
                for i, pull in enumerate(pulls):
                    pulled = cast(pull, float32) * load(units, at, 16)
                    optimum = load(target[row + i], at, 16) - pulled
                    old = cast(load(soft[row + i], at, 16), float32)
                    new = optimum * (sharpness * ONE) - old * overshoot
                    new = lanes.rounded(lanes.minimum(lanes.maximum(new, -ONE), ONE))
                    lanes.store(soft[row + i], at, cast(new, int16))


@step
def _pulls(
    weights: np.ndarray, a: np.ndarray, b: np.ndarray, c: np.ndarray, d: np.ndarray
) -> tuple:
    first = second = third = fourth = full(16, 0, int32)
    for j in range(0, len(a), 2):
        pairs = load(weights, SIGNS * j, 32)
        first += _pull(pairs, a, j)
        second += _pull(pairs, b, j)
        third += _pull(pairs, c, j)
        fourth += _pull(pairs, d, j)
    return first, second, third, fourth


@step
def _pull(pairs: Lanes, soft: np.ndarray, j: int) -> Lanes:
    both = lanes.total(view(load(soft, j, 2), int32))
    return lanes.pair_products(pairs, view(full(16, both, int32), int16))


@Kernel
def quantise(x: Floats2, d: int, bits: int, usual: float, levels: Bytes2, steps: Floats) -> None:
    """Write each row's levels and its step size.

    `x` holds unit vectors padded to a multiple of 16. `usual` is the best step for N(0, 1).

    Pixels and sparse features have long tails, so other steps are tried too, up to one that clips
    nothing.
    """
    top = (1 << bits) - 1
    for row in range(len(x)):
        values, peaks = x[row], full(16, 0, float32)
        for j in range(0, len(values), 16):
            peaks = lanes.maximum(peaks, lanes.absolute(load(values, j, 16)))
        narrow, wide = usual / np.sqrt(d), max(2 * lanes.largest(peaks) / top, 1e-9)
        least = np.inf
        for attempt in range(_STEP_SIZES):
            size = float32(narrow + (wide - narrow) * attempt / (_STEP_SIZES - 1))
            error = _squared_error(values, size, top) - (len(values) - d) * size * size / 4
            if error < least:
                least, steps[row] = error, size
        for j in range(0, len(values), 16):
            lanes.store(
                levels[row], j, cast(_nearest_levels(load(values, j, 16), steps[row], top), uint8)
            )


@step
def _nearest_levels(values: Lanes, size: float, top: int) -> Lanes:
    levels = lanes.rounded(lanes.multiply_add(values, float32(1) / size, top / 2))
    return lanes.minimum(lanes.maximum(levels, 0), top)


@step
def _squared_error(values: np.ndarray, size: float, top: int) -> float:
    sums = full(16, 0, float32)
    for j in range(0, len(values), 16):
        some = load(values, j, 16)
        error = (_nearest_levels(some, size, top) - top / 2) * size - some
        sums = lanes.multiply_add(error, error, sums)
    return lanes.total(sums)
