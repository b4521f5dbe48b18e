"""Refinement codes: the error that the signs leave, quantized to a few bits per coordinate.

A vector has an integer level per coordinate, and three factors: the scale of its signs, the step of
its levels, and its bias. Its residual from its centroid is about scale * rebuilt + step * (levels -
middle), where `rebuilt` is what the signs decode to.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from signfull_faiss._kernels.algebra import polar
from signfull_faiss._kernels.quantizing import quantise
from signfull_faiss._runtime.arrays import Arrays, pad_to, round_up
from signfull_faiss._storage.records import planes

# For each bit width, the step size with the least squared error for a Gaussian of variance 1.
GAUSSIAN_STEPS = {2: 0.9957, 4: 0.3352, 5: 0.1881, 6: 0.1041, 8: 0.0308}
# The RMS quantization error, in steps. Rounding alone gives 0.289, and clipping adds the rest.
_ERROR_IN_STEPS = {2: 0.34, 4: 0.305, 5: 0.295, 6: 0.29, 8: 0.289}


def encode(
    directions: np.ndarray,
    radius: np.ndarray,
    rebuilt: np.ndarray,
    bits: int,
    bias_of: Callable[[np.ndarray], np.ndarray],
) -> Arrays:
    """`rebuilt` is what the signs decode to. `bias_of` maps the decoded residuals to biases."""
    n, d = directions.shape
    scale = np.vecdot(directions, rebuilt) / np.maximum(np.vecdot(rebuilt, rebuilt), 1e-30)
    first = scale[:, None] * rebuilt
    left, length = polar(directions - first)
    left = pad_to(left, round_up(d, 128 // planes(d, bits)[0][0]), axis=1)
    levels, step = np.empty(left.shape, np.uint8), np.empty(n, np.float32)
    quantise(left, d, bits, GAUSSIAN_STEPS[bits], levels, step)
    step *= length
    estimate = first + step[:, None] * (levels[:, :d] - np.float32((2**bits - 1) / 2))
    # Least squares is too short along the vector itself, where its neighbours lie, so stretch it.
    stretch = radius / np.maximum(np.vecdot(estimate, directions), 0.5)
    factors = [scale * stretch, step * stretch, bias_of(estimate * stretch[:, None])]
    return {"levels": packed(levels, bits, d), "factors": np.stack(factors, axis=1, dtype="f4")}


def decode(batch: Arrays, rebuilt: np.ndarray, bits: int) -> np.ndarray:
    factors, levels = batch["factors"], centred(batch["levels"], bits, rebuilt.shape[1])
    return factors[:, :1] * rebuilt + factors[:, 1:2] * levels


def error_per_coordinate(batch: Arrays, bits: int) -> np.ndarray:
    """Each vector's RMS quantization error per coordinate, after refinement."""
    return batch["factors"][:, 1] * _ERROR_IN_STEPS[bits]


def centred(stored: Any, bits: int, d: int, xp: Any = np) -> Any:
    """Levels (..., d) as floats, centred on zero."""
    levels, start = np.uint8(0), 0
    for width, size in planes(d, bits):
        plane, start = stored[..., start : start + size], start + size
        parts = [plane >> shift & 2**width - 1 for shift in range(0, 8, width)]
        levels = levels << width % 8 | xp.concatenate(parts, axis=-1)[..., :d]
    return levels.astype(np.float32) - (2**bits - 1) / 2


def packed(levels: Any, bits: int, d: int, xp: Any = np) -> Any:
    """In each plane, byte j holds coordinates j, j + size, ..., the lowest bits first."""
    each, below = [], bits
    for width, size in planes(d, bits):
        below -= width
        padding = (0, 0), (0, size * 8 // width - levels.shape[1])
        values = xp.pad(levels >> below & 2**width - 1, padding)
        parts = values.reshape(len(levels), -1, size).swapaxes(0, 1)
        each.append(sum(part << number * width for number, part in enumerate(parts)))
    return xp.hstack(each)
