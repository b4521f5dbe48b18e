"""Estimators of the cosine rho from k random projections (Ping Li, arXiv 1805.00533).

`x` is the projection of a stored vector, `signs` its signs, and `y` the projection of a query.
Arguments have shape (..., k) and broadcast. `signs` may be +-1, bool, or raw projections, where
zero counts as positive. Unsigned integers are bits, as `np.unpackbits` gives: there 0 is negative.
rho_g, rho_s, rho_f and both MLEs assume unit vectors and N(0, 1) weights.

All work under `jax.jit` and `jax.vmap`, and in float64 when JAX's x64 mode is on. Estimates are
raw: they may fall outside [-1, 1]. An all-zero `y` gives 0 wherever its length would divide.

>>> round(float(rho_sn([1, -1, 1, 1], [0.5, -0.5, 0.5, -0.5])), 4)
0.3733
"""

import math

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from signfull_faiss._hamming import likelihood

__all__ = ["mle", "mle_full", "rho_1", "rho_f", "rho_fn", "rho_g", "rho_gn", "rho_s", "rho_sn"]


def rho_1(signs: ArrayLike, y: ArrayLike) -> Array:
    """cos(pi * the share of signs that differ): the classic estimator, from signs alone."""
    s, y = _pair(_signs(signs), _signs(y))
    return jnp.cos(jnp.pi * jnp.mean(s != y, axis=-1, dtype=y.dtype))


def rho_g(signs: ArrayLike, y: ArrayLike) -> Array:
    """sqrt(pi / 2) * mean(s * y). Unbiased; its variance stays large as rho nears 1."""
    s, y = _pair(_signs(signs), y)
    return math.sqrt(math.pi / 2) * jnp.mean(s * y, axis=-1)


def rho_gn(signs: ArrayLike, y: ArrayLike) -> Array:
    """rho_g, with y divided by its root mean square."""
    return rho_g(signs, _normalised(y))


def rho_s(signs: ArrayLike, y: ArrayLike) -> Array:
    """1 - sqrt(2 pi) * mean(|y| where the signs differ). Unbiased, and exact at rho = 1."""
    s, y = _pair(_signs(signs), y)
    return 1 - math.sqrt(2 * math.pi) * jnp.mean(jnp.maximum(-s * y, 0), axis=-1)


def rho_sn(signs: ArrayLike, y: ArrayLike) -> Array:
    """rho_s, with y divided by its root mean square. The paper's recommendation."""
    y = _normalised(y)
    return jnp.where(jnp.all(y == 0, axis=-1), 0, rho_s(signs, y))


def mle(signs: ArrayLike, y: ArrayLike) -> Array:
    """The rho that maximises sum(log Phi(s * y * rho / sqrt(1 - rho^2))).

    Exactly 1 when no sign differs, and -1 when none agrees.
    """
    s, y = _pair(_signs(signs), y)
    return likelihood.sign_full(s * y)


def rho_f(x: ArrayLike, y: ArrayLike) -> Array:
    """mean(x * y), from both full projections."""
    x, y = _pair(x, y)
    return jnp.mean(x * y, axis=-1)


def rho_fn(x: ArrayLike, y: ArrayLike) -> Array:
    """The cosine of the two full projections."""
    return rho_f(_normalised(x), _normalised(y))


def mle_full(x: ArrayLike, y: ArrayLike) -> Array:
    """The likeliest root of rho^3 - b rho^2 + (a - 1) rho - b.

    Here a = mean(x^2 + y^2) and b = mean(x * y).
    """
    x, y = _pair(x, y)
    return likelihood.full_data(jnp.mean((x - y) ** 2, axis=-1), jnp.mean((x + y) ** 2, axis=-1))


def _signs(values: ArrayLike) -> Array:
    values = jnp.asarray(values)
    signs = jnp.where(values != 0 if values.dtype.kind in "bu" else values >= 0, 1, -1)
    return signs.astype(values.dtype if jnp.issubdtype(values.dtype, jnp.floating) else jnp.int8)


def _floats(values: ArrayLike) -> Array:
    values = jnp.asarray(values)
    if values.ndim == 0 or values.shape[-1] == 0:
        raise ValueError(f"expected shape (..., k) with k >= 1, got {values.shape}")
    return values if values.dtype == jnp.float64 else values.astype(jnp.float32)


def _pair(x: ArrayLike, y: ArrayLike) -> tuple[Array, Array]:
    """Both arguments in one shape and one floating type."""
    x, y = _floats(x), _floats(y)
    if x.shape[-1] != y.shape[-1]:
        raise ValueError(
            f"expected the same number of projections, got {x.shape[-1]} and {y.shape[-1]}; "
            "if the signs are packed into bytes, use np.unpackbits, or rerank_bits"
        )
    dtype = jnp.float64 if jnp.float64 in (x.dtype, y.dtype) else jnp.float32
    x, y = jnp.broadcast_arrays(x.astype(dtype), y.astype(dtype))
    return x, y


def _normalised(y: ArrayLike) -> Array:
    y = _floats(y)
    peak = jax.lax.stop_gradient(jnp.max(jnp.abs(y), axis=-1, keepdims=True))
    y = y / jnp.where(peak > 0, peak, 1)  # so that squaring cannot overflow
    return y * jax.lax.rsqrt(jnp.where(peak > 0, jnp.mean(y * y, axis=-1, keepdims=True), 1))
