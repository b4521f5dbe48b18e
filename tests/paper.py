"""The paper in plain float64 NumPy and SciPy: the truth that the package is tested against."""

import numpy as np
from scipy import optimize, special


def sign(x):
    return np.where(np.asarray(x) >= 0, 1.0, -1.0)


def rho_1(x, y):
    return np.cos(np.pi * (1 - np.mean(sign(x) == sign(y), axis=-1)))


def rho_g(x, y):
    return np.mean(np.sqrt(np.pi / 2) * sign(x) * y, axis=-1)


def rho_gn(x, y):
    k = y.shape[-1]
    return np.sqrt(np.pi / 2) * np.sum(sign(x) * y, -1) / np.sqrt(k) / np.linalg.norm(y, axis=-1)


def _mismatch(x, y):
    return np.sum(np.maximum(-y, 0) * (x >= 0) + np.maximum(y, 0) * (x < 0), axis=-1)


def rho_s(x, y):
    return 1 - np.sqrt(2 * np.pi) / y.shape[-1] * _mismatch(x, y)


def rho_sn(x, y):
    return 1 - np.sqrt(2 * np.pi / y.shape[-1]) * _mismatch(x, y) / np.linalg.norm(y, axis=-1)


def mle(x, y):
    def one(z):
        if z.min() >= 0 or z.max() <= 0:
            return np.sign(z.sum())

        def loss(angle):
            return -special.log_ndtr(np.tan(angle) * z).sum()

        bounds = (-np.pi / 2, np.pi / 2)
        return np.sin(optimize.minimize_scalar(loss, bounds=bounds, options={"xatol": 1e-10}).x)

    return np.apply_along_axis(one, -1, sign(x) * y)


def rho_f(x, y):
    return np.mean(x * y, axis=-1)


def rho_fn(x, y):
    return np.sum(x * y, axis=-1) / np.linalg.norm(x, axis=-1) / np.linalg.norm(y, axis=-1)


def mle_full(x, y):
    def one(a, b):
        roots = np.roots([1, -b, a - 1, -b])
        rho = roots.real[(np.abs(roots.imag) < 1e-9) & (np.abs(roots.real) < 1)]
        return rho[np.argmax(-np.log(1 - rho**2) - (a - 2 * rho * b) / (1 - rho**2))]

    return np.vectorize(one)(np.mean(x * x + y * y, axis=-1), np.mean(x * y, axis=-1))


def draw(rho, shape, seed=0):
    """Projections x and y of two unit vectors with cosine rho."""
    x, noise = np.random.default_rng(seed).standard_normal((2, *shape))
    return x, rho * x + np.sqrt(1 - rho**2) * noise


def unit(x):
    return x / np.linalg.norm(x, axis=-1, keepdims=True)


def index_scores(projection, xb, xq, metric="cosine", mean=None, estimator="rho_sn"):
    """What an index with this (nbits, d) projection should report for every query and row."""
    xb, xq = np.float64(xb), np.float64(xq)
    if metric == "cosine":
        xb, xq = unit(xb), unit(xq)
    mean = np.zeros(xb.shape[1]) if mean is None else np.float64(mean)
    shift = np.ones((len(xq), 1)) * mean
    if metric == "ip" and mean.any():
        shift *= (xq @ mean / (mean @ mean))[:, None]
    u, v = xb - mean, xq - shift
    rho = globals()[estimator]((u @ projection.T)[None], (unit(v) @ projection.T)[:, None])
    dots = rho * np.outer(np.linalg.norm(v, axis=1), np.linalg.norm(u, axis=1))
    if metric == "ip":
        return dots + shift @ xb.T + (v @ mean)[:, None]
    squared = np.sum(v * v, 1)[:, None] + np.sum(u * u, 1) - 2 * dots
    return np.maximum(squared, 0) if metric == "l2" else np.clip(1 - squared / 2, -1, 1)
