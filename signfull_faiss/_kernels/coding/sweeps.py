"""Annealed coordinate descent on signs. Integer sums make it the same on any CPU, in any batch."""

import numpy as np
from numba import float32, int16, int32

from signfull_faiss._kernels.compiling import Kernel, step
from signfull_faiss._kernels.layout import Floats, Floats2, Shorts2
from signfull_faiss._kernels.simd import lanes
from signfull_faiss._kernels.simd.lanes import Lanes, cast, full, load, view

SIGNS = 16  # signs updated together: fewer waste SIMD lanes, and more can oscillate
ROWS = 4  # vectors that share each load of the coupling matrix
ONE = 1024  # +1 in fixed point; a soft sign is a sign relaxed to the range -1 to +1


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
