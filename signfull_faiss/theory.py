"""How far to trust an estimate. Every formula assumes independent Gaussian projections."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from signfull_faiss._inputs import checks

__all__ = ["bits_needed", "confidence_interval", "variance_factor"]

_BISECTIONS = 45
_NODES = np.array(special.roots_hermitenorm(96))[:, 48:80]  # for t > 0, while the weights count


def variance_factor(estimator: str, rho: ArrayLike) -> np.ndarray:
    """V, where an estimate from k projections has variance V / k + O(1 / k^2).

    `estimator` names any function of `signfull_faiss.estimators`. V for rho_sn differs from the
    paper's equation, which is misprinted; it agrees with the paper's Lemma 2 and with simulation.

    >>> round(float(variance_factor("rho_sn", 0.95)), 6)
    0.042727
    """
    factor = _FACTORS[checks.choice("estimator", estimator, _FACTORS)]
    rho = np.asarray(rho, np.float64)
    if not np.all(np.abs(rho) <= 1):
        raise ValueError(f"expected rho in [-1, 1], got {rho[~(np.abs(rho) <= 1)].flat[0]}")
    return factor(rho)[()]


def confidence_interval(
    estimator: str, estimate: ArrayLike, nbits: int, level: float = 0.95
) -> tuple[np.ndarray, np.ndarray]:
    """The lowest and highest cosine that could plausibly have given an estimate.

    Each cosine is tested with its own variance, and not the estimate's, so the interval keeps its
    width at an estimate of 1. For rho_1 it is the exact binomial interval.

    It holds for uncentred cosine with the gaussian encoder, and is conservative for the orthogonal
    one. It does not describe learned or adopted codes, nor a score picked as the best of many.

    >>> [round(float(end), 3) for end in confidence_interval("rho_sn", 1.0, 64)]
    [0.934, 1.0]
    """
    factor = _FACTORS[checks.choice("estimator", estimator, _FACTORS)]
    nbits, z = checks.integer("nbits", nbits, 1, 2**53), _quantile(level)
    estimate = np.asarray(estimate, np.float64)
    if not np.all(np.abs(estimate) < 1e6):
        raise ValueError(
            "expected finite cosines as estimates; drop the padding of missing results"
        )
    if estimator == "rho_1":
        differing, tail = nbits * np.arccos(np.clip(estimate, -1, 1)) / np.pi, (1 - level) / 2
        most, fewest = (
            special.betaincinv(np.maximum(count, 1e-300), nbits - count + 1, tail)
            for count in (nbits - differing, differing)
        )
        return -np.cos(np.pi * most)[()], np.cos(np.pi * fewest)[()]

    def reach(rho: np.ndarray) -> np.ndarray:
        # The second factor stands in for the O(1 / k^2) terms of the variance.
        return z * np.sqrt(np.maximum(factor(rho), 0) / nbits * (1 + 8 / nbits))

    # A raw estimate so far outside [-1, 1] that nothing explains it gets a sliver at that end.
    ends = np.array([-1.0, 1.0])
    estimate = np.clip(estimate, *(ends + 0.9 * ends * reach(ends)))
    bounds = []
    for end in ends:
        inside, outside = np.clip(estimate, -1, 1), np.full_like(estimate, end)
        for _ in range(_BISECTIONS):
            middle = (inside + outside) / 2
            plausible = end * (middle - estimate) <= reach(middle)
            inside, outside = np.where(plausible, [middle, outside], [inside, middle])
        bounds.append(outside[()])
    return bounds[0], bounds[1]


def bits_needed(
    estimator: str, rho: ArrayLike, tolerance: float, level: float = 0.95
) -> int | np.ndarray:
    """The nbits, a multiple of 8, at which an estimate of rho is within `tolerance` that often.

    >>> bits_needed("rho_sn", 0.95, 0.02), bits_needed("rho_1", 0.95, 0.02)
    (416, 840)
    """
    if not checks.number("tolerance", tolerance) >= 1e-8:
        raise ValueError(f"expected a tolerance of 1e-8 or more, got {tolerance}")
    bits = variance_factor(estimator, rho) * (_quantile(level) / tolerance) ** 2
    whole = 8 * np.maximum(np.ceil(bits / 8), 1).astype(np.int64)
    return whole if whole.ndim else int(whole)


def _quantile(level: float) -> float:
    if not 0 < checks.number("level", level) < 1:
        raise ValueError(f"expected a level between 0 and 1, such as 0.95, got {level}")
    return float(special.ndtri((1 + level) / 2))


def _v_1(rho: np.ndarray) -> np.ndarray:
    return np.arccos(rho) * np.arccos(-rho) * (1 - rho) * (1 + rho)


def _v_s(rho: np.ndarray) -> np.ndarray:
    # 2 (arccos rho - rho sqrt(1 - rho^2)) is t - sin t, which cancels near rho = 1.
    t = 2 * np.arccos(rho)
    return np.where(t < 0.01, t**3 / 6 - t**5 / 120, t - np.sin(t)) - (1 - rho) ** 2


def _v_m(rho: np.ndarray) -> np.ndarray:
    """1 / the Fisher information, E[y^2 phi(cy)^2 / (Phi(cy) Phi(-cy))] / (1 - rho^2)^3."""
    # With y = t sqrt(1 - rho^2), the integrand is a Gaussian in t times a smooth, slow function.
    t, weights = _NODES
    u = np.abs(rho)[..., None] * t
    slow = 2 / (special.erfcx(u / np.sqrt(2)) * special.ndtr(u))
    information = np.sum(weights * t * t * slow, axis=-1) * 2 / (2 * np.pi) ** 1.5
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
