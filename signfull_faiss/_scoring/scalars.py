"""The per-row scalars, and the compact form in which learned codes keep them.

radius  the row's distance from the mean: float32, or uint16 on a log scale
lean    under ip, the cosine between the centred row and the mean: float32 or float16
gain    what scales a learned code's reconstruction to about unit length: uint8 on a log scale,
        where 0 says that the row fell back to the second book, the random frame
"""

from collections.abc import Mapping
from types import ModuleType

import numpy as np

from signfull_faiss._scoring.model import Columns, Tensor

_RADIUS_STEPS, _RADIUS_OF_ONE = 512, 32768  # steps per doubling: 2^-64 to 2^64, within 0.07%
_GAIN_STEPS, _GAIN_OF_ONE = 200, 100  # 0.71 to 1.71, within 0.17%


def pack_radius(radius: np.ndarray) -> np.ndarray:
    level = np.log2(np.maximum(radius, 1e-30)) * _RADIUS_STEPS + _RADIUS_OF_ONE
    return np.clip(np.rint(level), 0, 65535).astype(np.uint16)


def radius(columns: Mapping[str, Tensor], xp: ModuleType = np) -> Tensor:
    stored = columns["radius"]
    if stored.dtype == np.float32:
        return stored
    return xp.exp2((stored.astype(np.float32) - _RADIUS_OF_ONE) / _RADIUS_STEPS)


def pack_gain(gain: np.ndarray) -> np.ndarray:
    level = np.rint(np.log2(np.maximum(gain, 1e-30)) * _GAIN_STEPS + _GAIN_OF_ONE)
    return np.clip(level, 1, 255).astype(np.uint8)


def gain(columns: Columns, xp: ModuleType = np) -> Tensor:
    return xp.exp2((columns["gain"].astype(np.float32) - _GAIN_OF_ONE) / _GAIN_STEPS)
