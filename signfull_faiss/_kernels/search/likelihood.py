"""The sign-full MLE of one row.

It is the rho that maximises sum(log Phi(c s y)), where c = rho / sqrt(1 - rho^2).
"""

import math

import numpy as np

from signfull_faiss._kernels.compiling import stage, step
from signfull_faiss._kernels.layout import BLOCK

_MOST_STEPS = 60
_BOUND_STEP = 0.04
_STEEPEST = 1e7  # the c at which rho is 1 to within 1e-14


@stage
def _mle(signs: np.ndarray, lane: int, y: np.ndarray) -> float:
    """Newton's method on the likelihood, which is concave in c. It bisects if a step overshoots."""
    matched = mismatched = energy = 0.0
    for j in range(len(y)):
        z = _signed_projection(signs, lane, y, j)
        matched, mismatched, energy = matched + max(z, 0), mismatched + max(-z, 0), energy + z * z
    if not matched or not mismatched or matched == mismatched:
        return np.sign(matched - mismatched)
    c = (matched - mismatched) / math.sqrt(4 * matched * mismatched * energy / len(y))
    c = min(max(c, -1e3), 1e3)
    low, high = (0.0, _STEEPEST) if c > 0 else (-_STEEPEST, 0.0)
    for _ in range(_MOST_STEPS):
        gradient = curvature = 0.0
        for j in range(len(y)):
            z = _signed_projection(signs, lane, y, j)
            mills = _inverse_mills(c * z)
            gradient += z * mills
            curvature += z * z * mills * max(c * z + mills, 0)
        low, high = (c, high) if gradient > 0 else (low, c)
        change = gradient / max(curvature, 1e-300)
        if not low <= c + change <= high:
            c = math.sinh((math.asinh(low) + math.asinh(high)) / 2)
            continue
        c += change
        if abs(change) <= 2e-3 * math.sqrt(1 + c * c):  # the remaining error is about its square
            break
    return c / math.sqrt(1 + c * c)


@stage
def bound_mle_excess(y: np.ndarray, top: float, slope: float, lowest: float) -> float:
    """An upper bound on MLE - (top - slope * mismatch), for any MLE of at least `lowest`.

    With m the inverse Mills ratio, the likelihood still rises at c only if the sum of z m(c z) is
    positive, for z = s y. As m is convex, each sign that differs takes at least 2 m(0) |y| from
    that sum, which bounds the mismatch.
    """
    rho, most = min(max(float(lowest), -1.0), 0.99), 0.0
    while rho < 1:
        c, rising, whole = rho / math.sqrt(max(1 - rho * rho, 1e-12)), 0.0, 0.0
        for value in y:
            rising += abs(value) * _inverse_mills(c * abs(value))
            whole += abs(value)
        mismatch = min(rising / (2 * _inverse_mills(0.0)), whole)
        rho += _BOUND_STEP
        most = max(most, min(rho, 1) - (top - slope * mismatch))
    return most


@step
def _signed_projection(signs: np.ndarray, lane: int, y: np.ndarray, j: int) -> float:
    return np.float64(y[j]) * (2 * (signs[j // 8 * BLOCK + lane] >> j % 8 & 1) - 1)


@step
def _inverse_mills(t: float) -> float:
    """phi(t) / Phi(t). For very negative t both underflow, so a short series is used instead."""
    if t < -30:
        return -t - 1 / t
    return math.sqrt(2 / math.pi) * math.exp(-t * t / 2) / math.erfc(-t / math.sqrt(2))
