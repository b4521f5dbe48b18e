"""What the signs leave out of a row, in 2, 4 or 8 bits a coordinate.

A row's record is its levels, and then three float32s: the scale of its signs, the step of its
levels, and its bias. Its offset from its centre is about
scale * rebuilt + step * (levels - middle).
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from signfull_faiss._kernels.coding.levels import quantise
from signfull_faiss._kernels.coding.vectors import polar
from signfull_faiss._runtime.arrays import padded, rounded_up

BITS = (0, 2, 4, 8)
_FACTOR_BYTES = 12
_GAUSSIAN_STEPS = {2: 0.9957, 4: 0.3352, 8: 0.0308}  # of least squared error


def record_size(d: int, bits: int) -> int:
    return rounded_up(d * bits, 128) // 8 + _FACTOR_BYTES if bits else 0


def split(records: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Views of the levels and of the three factors."""
    return records[:, :-_FACTOR_BYTES], records[:, -_FACTOR_BYTES:].view(np.float32)


def encode(
    directions: np.ndarray,
    radius: np.ndarray,
    rebuilt: np.ndarray,
    bits: int,
    bias_of: Callable[[np.ndarray], np.ndarray],
) -> np.ndarray:
    """`rebuilt` is what the signs decode to, and `bias_of` takes the refined offsets."""
    n, d = directions.shape
    scale = np.vecdot(directions, rebuilt) / np.maximum(np.vecdot(rebuilt, rebuilt), 1e-30)
    first = scale[:, None] * rebuilt
    left, length = polar(directions - first)
    records = np.zeros((n, record_size(d, bits)), np.uint8)
    (packed, factors), step = split(records), np.empty(n, np.float32)
    left = padded(left, packed.shape[1] * 8 // bits, axis=1)
    levels = np.empty(left.shape, np.uint8)
    quantise(left, d, bits, _GAUSSIAN_STEPS[bits], levels, step)
    for part, values in enumerate(levels.reshape(n, -1, packed.shape[1]).swapaxes(0, 1)):
        packed |= values << part * bits
    step *= length
    estimate = first + step[:, None] * (levels[:, :d] - np.float32((2**bits - 1) / 2))
    # Least squares falls short along the row itself, which is just where its neighbours lie.
    stretch = radius / np.maximum(np.vecdot(estimate, directions), 0.5)
    factors[:, 0], factors[:, 1] = scale * stretch, step * stretch
    factors[:, 2] = bias_of(estimate * stretch[:, None])
    return records


def decode(records: np.ndarray, rebuilt: np.ndarray, bits: int) -> np.ndarray:
    packed, factors = split(records)
    return factors[:, :1] * rebuilt + factors[:, 1:2] * centred(packed, bits, rebuilt.shape[1])


def centred(packed: Any, bits: int, d: int, xp: Any = np) -> Any:
    """Levels (..., d) as floats, counted from their middle."""
    parts = [packed >> shift & 2**bits - 1 for shift in range(0, 8, bits)]
    return xp.concatenate(parts, axis=-1)[..., :d].astype(np.float32) - (2**bits - 1) / 2
