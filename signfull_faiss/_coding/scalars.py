"""The scalars stored beside a vector's signs, and the compact form that learned codes use.

radius      the distance from the centroid: a float32, or a uint16 v for 2^((v - 32768) / 512)
cross_term  the score's term between the residual and the centroid or mean, divided by the radius;
            see `_inputs/metrics.py`
gain        what scales a learned code's reconstruction to about unit length: a uint8 v for
            2^((v - 100) / 200). 0 marks a vector that was encoded with the fallback projection

Under cosine, an all-zero vector has a radius of 4. Where there is no radius it has the code of all
ones, and a real vector with that code gives up its weakest sign.
"""

from collections.abc import Mapping
from types import ModuleType

import numpy as np

from signfull_faiss._inputs.conversion import ArrayT
from signfull_faiss._kernels.ivf.views import GAIN_OF_ONE, GAIN_STEPS, RADIUS_OF_ONE, RADIUS_STEPS


def pack_radius(radius: ArrayT, xp: ModuleType = np) -> ArrayT:
    level = xp.log2(xp.maximum(radius, 1e-30)) * RADIUS_STEPS + RADIUS_OF_ONE
    return xp.clip(xp.rint(level), 0, 65535).astype(np.uint16)


def radius(columns: Mapping[str, ArrayT], xp: ModuleType = np) -> ArrayT:
    stored = columns["radius"]
    if stored.dtype == np.float32:
        return stored
    return xp.exp2((stored.astype(np.float32) - RADIUS_OF_ONE) / RADIUS_STEPS)


def pack_gain(gain: ArrayT, xp: ModuleType = np) -> ArrayT:
    level = xp.rint(xp.log2(xp.maximum(gain, 1e-30)) * GAIN_STEPS + GAIN_OF_ONE)
    return xp.where(gain > 0, level.clip(1, 255), 0).astype(np.uint8)


def gain(columns: Mapping[str, ArrayT], xp: ModuleType = np) -> ArrayT:
    stored = columns["gain"]
    return xp.where(stored == 0, 1, xp.exp2((stored.astype(np.float32) - GAIN_OF_ONE) / GAIN_STEPS))
