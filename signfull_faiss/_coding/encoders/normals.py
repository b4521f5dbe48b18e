"""Gaussian matrices by a rule of our own, so that no library upgrade can change one.

Entries 4j to 4j + 3 of row i come from the SplitMix64 hash of the counter i * 2^14 + j: each 16
bits of it, lowest first, pick one of 65,536 normal quantiles. Any row can be made without the
others. Saved indexes depend on this rule: never change it.
"""

from functools import cache

import numpy as np

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_CACHED_ENTRIES = 2**17  # a chunk of this size stays in the CPU cache between passes


def normal_rows(seed: int, numbers: np.ndarray, width: int) -> np.ndarray:
    """Rows `numbers` of the seed's matrix, as float32 (len(numbers), width); 4 divides width."""
    key = _mix(np.array([seed], np.uint64) + _GOLDEN)
    starts = key + (numbers.astype(np.uint64) << np.uint64(14)) * _GOLDEN
    steps = np.arange(width // 4, dtype=np.uint64) * _GOLDEN
    matrix = np.empty((len(numbers), width), np.float32)
    size = max(_CACHED_ENTRIES // width, 1)
    for at in range(0, len(numbers), size):
        hashes = _mix(starts[at : at + size, None] + steps).astype("<u8", copy=False)
        _quantiles().take(hashes.view("<u2"), out=matrix[at : at + size], mode="wrap")
    return matrix


def _mix(z: np.ndarray) -> np.ndarray:
    z ^= z >> np.uint64(30)
    z *= np.uint64(0xBF58476D1CE4E5B9)
    z ^= z >> np.uint64(27)
    z *= np.uint64(0x94D049BB133111EB)
    z ^= z >> np.uint64(31)
    return z


@cache
def _quantiles() -> np.ndarray:
    """Odd multiples of 2^-17: never zero, and too coarse for the last digits of ndtri to matter."""
    from scipy import special

    exact = special.ndtri((np.arange(2**16) + 0.5) / 2**16)
    return ((np.floor(exact * 2**16) + 0.5) / 2**16).astype(np.float32)
