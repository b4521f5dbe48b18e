"""Choose a vector's codes: its learned signs, and the levels that refine them.

The signs come from annealed coordinate descent. Its sums are integers, so it gives the same signs
on any CPU and in any batch. The levels are a uniform scalar quantization of the error that the
signs leave, with a step size for each vector.
"""

from typing import NamedTuple

import numpy as np
from numba import float32, int32, uint8

from signfull_faiss._kernels.array_types import Bytes2, Floats, Floats2, Ints, SignedBytes2
from signfull_faiss._kernels.compiler import Kernel, step
from signfull_faiss._kernels.simd import lanes
from signfull_faiss._kernels.simd.lanes import Lanes, cast, full, load, store, view

SIGNS = 16  # signs updated together: fewer waste SIMD lanes, and more can oscillate
ROWS = 4  # vectors that share each load of a matrix
# A value from -1 to +1 is held in seven bits, as ZERO + ONE * value. CPUs multiply those fastest.
ZERO, ONE = 64, 63
_STEP_SIZES = 6  # that are tried for a vector's levels


class GroupedMatrix(NamedTuple):
    """An int8 matrix, laid out so that `SIGNS` of its rows are multiplied together."""

    weights: SignedBytes2  # for each group of rows: four columns of every row, then the next four
    units: Floats  # each row's scale, over `ONE`
    offsets: Ints  # what each row's sum starts from, to cancel `ZERO`


class Descent(NamedTuple):
    """A sign's optimum is `targets @ vector - coupling @ soft - diagonal * soft`.

    A soft sign is a sign that is relaxed to the range -1 to +1.
    """

    start: GroupedMatrix  # gives a vector's first soft signs
    targets: GroupedMatrix
    coupling: GroupedMatrix
    diagonal: Floats  # apart, since it may be far larger than the rest of its row


@Kernel
def descend(
    x: Floats2,
    descent: Descent,
    schedule: Floats2,
    rounded: Bytes2,
    targets: Floats2,
    soft: Bytes2,
) -> None:
    """Write each vector's soft signs, after a sweep over them for each row of `schedule`.

    `x` is padded to a multiple of `ROWS` rows and 16 columns. `rounded` and `targets` are scratch
    for `ROWS` vectors.
    """
    for first in range(0, len(x), ROWS):
        own = soft[first : first + ROWS]
        _start(x[first : first + ROWS], descent, rounded, targets, own)
        for sweep in range(len(schedule)):
            sharpness, overshoot = schedule[sweep, 0], schedule[sweep, 1]
            for at in range(0, soft.shape[1], SIGNS):
                for row, pull in enumerate(_multiply(descent.coupling, at, own)):
                    old = (cast(load(own[row], at, 16), float32) - ZERO) * (1 / ONE)
                    optimum = load(targets[row], at, 16) - pull
                    optimum = optimum - load(descent.diagonal, at, 16) * old
                    store(own[row], at, _to_bytes(optimum * sharpness - old * overshoot))


@step
def _start(
    x: np.ndarray, descent: Descent, rounded: np.ndarray, targets: np.ndarray, soft: np.ndarray
) -> None:
    peaks = _peak(x[0]), _peak(x[1]), _peak(x[2]), _peak(x[3])
    for row in range(ROWS):
        for j in range(0, x.shape[1], 16):
            store(rounded[row], j, _to_bytes(load(x[row], j, 16) * (float32(1) / peaks[row])))
    for at in range(0, soft.shape[1], SIGNS):
        for row, product in enumerate(_multiply(descent.targets, at, rounded)):
            store(targets[row], at, product * peaks[row])
        for row, product in enumerate(_multiply(descent.start, at, rounded)):
            store(soft[row], at, _to_bytes(product * peaks[row]))


@step
def _peak(values: np.ndarray) -> float:
    peaks = full(16, 1e-30, float32)
    for j in range(0, len(values), 16):
        peaks = lanes.maximum(peaks, lanes.absolute(load(values, j, 16)))
    return lanes.largest(peaks)


@step
def _to_bytes(values: Lanes) -> Lanes:
    clipped = lanes.minimum(lanes.maximum(values, -1), 1)
    return cast(lanes.rounded(clipped * ONE) + ZERO, uint8)


@step
def _multiply(matrix: GroupedMatrix, at: int, vectors: np.ndarray) -> tuple:
    """The products of four vectors with the `SIGNS` rows from `at` on."""
    weights, units = matrix.weights[at // SIGNS], load(matrix.units, at, 16)
    first, second, third, fourth = vectors[0], vectors[1], vectors[2], vectors[3]
    a = b = c = d = load(matrix.offsets, at, 16)
    for j in range(0, len(first), 4):
        columns = load(weights, SIGNS * j, 64)
        a = lanes.add_byte_products(a, _repeated(first, j), columns)
        b = lanes.add_byte_products(b, _repeated(second, j), columns)
        c = lanes.add_byte_products(c, _repeated(third, j), columns)
        d = lanes.add_byte_products(d, _repeated(fourth, j), columns)
    return (
        cast(a, float32) * units,
        cast(b, float32) * units,
        cast(c, float32) * units,
        cast(d, float32) * units,
    )


@step
def _repeated(vector: np.ndarray, j: int) -> Lanes:
    """Four bytes, once for each row of a group."""
    return view(full(16, lanes.total(view(load(vector, j, 4), int32)), int32), uint8)


@Kernel
def quantise(x: Floats2, d: int, bits: int, usual: float, levels: Bytes2, steps: Floats) -> None:
    """Write each row's levels and its step size.

    `x` holds unit vectors padded to a multiple of 16. `usual` is the best step for N(0, 1).

    Pixels and sparse features have long tails, so other steps are tried too, up to one that clips
    nothing.
    """
    top = (1 << bits) - 1
    for row in range(len(x)):
        values = x[row]
        narrow, wide = usual / np.sqrt(d), max(2 * _peak(values) / top, 1e-9)
        least = np.inf
        for attempt in range(_STEP_SIZES):
            size = float32(narrow + (wide - narrow) * attempt / (_STEP_SIZES - 1))
            error = _squared_error(values, size, top) - (len(values) - d) * size * size / 4
            if error < least:
                least, steps[row] = error, size
        for j in range(0, len(values), 16):
            nearest = _nearest_levels(load(values, j, 16), steps[row], top)
            store(levels[row], j, cast(nearest, uint8))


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
