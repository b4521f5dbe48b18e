"""Small NumPy steps that several layers take."""

import numpy as np


def unit(x: np.ndarray) -> np.ndarray:
    return x / np.maximum(np.linalg.norm(x, axis=1, keepdims=True), 1e-30)


def signs_of(y: np.ndarray) -> np.ndarray:
    """Projections (n, nbits) as packed codes."""
    return np.ascontiguousarray(np.packbits(y >= 0, axis=1, bitorder="little"))


def unpacked(codes: np.ndarray) -> np.ndarray:
    """Packed codes as +-1 (n, nbits)."""
    return np.unpackbits(codes, axis=1, bitorder="little").astype(np.float32) * 2 - 1


def recall(found: np.ndarray, truth: np.ndarray) -> float:
    return float(np.mean([np.isin(t, f).mean() for f, t in zip(found, truth, strict=True)]))
