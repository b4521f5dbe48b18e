"""Uniform scalar quantization of the error that the signs leave, with a step size per vector."""

import numpy as np
from numba import float32, uint8

from signfull_faiss._kernels.compiling import Kernel, step
from signfull_faiss._kernels.layout import Bytes2, Floats, Floats2
from signfull_faiss._kernels.simd import lanes
from signfull_faiss._kernels.simd.lanes import Lanes, cast, full, load

_TRIALS = 6


@Kernel
def quantise(x: Floats2, d: int, bits: int, usual: float, levels: Bytes2, steps: Floats) -> None:
    """`x` holds unit vectors padded to a multiple of 16. `usual` is the best step for N(0, 1).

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
        for trial in range(_TRIALS):
            size = float32(narrow + (wide - narrow) * trial / (_TRIALS - 1))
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
