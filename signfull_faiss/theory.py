"""How far to trust an estimate. Every formula assumes independent Gaussian projections."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

__all__ = ["variance_factor"]


def variance_factor(estimator: str, rho: ArrayLike) -> np.ndarray:
    """V, where an estimate from k projections has variance V / k + O(1 / k^2).

    `estimator` names any function of `signfull_faiss.estimators`. V for rho_sn differs from the
    paper's equation, which is misprinted; it agrees with the paper's Lemma 2 and with simulation.

    >>> round(float(variance_factor("rho_sn", 0.95)), 6)
    0.042727
    """
    if estimator not in _FACTORS:
        raise ValueError(f"expected an estimator among {', '.join(_FACTORS)}, got {estimator!r}")
    rho = np.asarray(rho, np.float64)
    if not np.all(np.abs(rho) <= 1):
        raise ValueError(f"expected rho in [-1, 1], got {rho[~(np.abs(rho) <= 1)].flat[0]}")
    return _FACTORS[estimator](rho)[()]


def _v_1(rho: np.ndarray) -> np.ndarray:
    return np.arccos(rho) * np.arccos(-rho) * (1 - rho) * (1 + rho)


def _v_s(rho: np.ndarray) -> np.ndarray:
    # 2 (arccos rho - rho sqrt(1 - rho^2)) is t - sin t, which cancels near rho = 1.
    t = 2 * np.arccos(rho)
    return np.where(t < 0.01, t**3 / 6 - t**5 / 120, t - np.sin(t)) - (1 - rho) ** 2


def _v_m(rho: np.ndarray) -> np.ndarray:
    """1 / the Fisher information, E[y^2 phi(cy)^2 / (Phi(cy) Phi(-cy))] / (1 - rho^2)^3."""
    # With y = t sqrt(1 - rho^2), the integrand is a Gaussian in t times a smooth, slow function.
    t, weights = special.roots_hermitenorm(96)
    u = np.abs(rho)[..., None] * t
    slow = np.exp(-u * u / 2 - special.log_ndtr(u) - special.log_ndtr(-u))
    information = np.sum(weights * t * t * slow, axis=-1) / (2 * np.pi) ** 1.5
    return ((1 - rho) * (1 + rho)) ** 1.5 / information


_FACTORS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "rho_1": _v_1,
    "rho_g": lambda rho: np.pi / 2 - rho**2,
    "rho_gn": lambda rho: np.pi / 2 - rho**2 - rho**2 * (1.5 - rho**2),
    "rho_s": _v_s,
    "rho_sn": lambda rho: _v_s(rho) - (1 - rho) ** 2 * (1 - 2 * rho - 2 * rho**2) / 2,
    "mle": _v_m,
    "rho_f": lambda rho: 1 + rho**2,
    "rho_fn": lambda rho: (1 - rho**2) ** 2,
    "mle_full": lambda rho: (1 - rho**2) ** 2 / (1 + rho**2),
}
