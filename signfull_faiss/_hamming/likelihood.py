"""Solvers for the two maximum-likelihood estimators."""

import math

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import log_ndtr

_MOST_STEPS = 60  # enough for bisection alone to reach float64 precision
_STEEPEST = 1e7  # the c at which rho is 1 to within 1e-14


@jax.jit
def sign_full(z: Array) -> Array:
    """The rho that maximises sum(log Phi(c z)) over the last axis, c = rho / sqrt(1 - rho^2)."""
    c = _likeliest_slope(z)
    return jnp.where(jnp.abs(c) >= _STEEPEST, jnp.sign(c), c * jax.lax.rsqrt(1 + c * c))


@jax.custom_jvp
def _likeliest_slope(z: Array) -> Array:
    """Newton's method on the likelihood, which is concave in c. It bisects if a step overshoots."""
    matched, mismatched, energy = _sums(jnp.maximum(z, 0), jnp.maximum(-z, 0), z * z)
    tolerance = 1e-7 if z.dtype == jnp.float64 else 8e-3  # the final error is about its square
    scale = jnp.sqrt(jnp.maximum(energy / z.shape[-1], 1))

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        count, c, low, high, done = state
        t = c[..., None] * z
        mills = _inverse_mills(t)
        pull = z * mills
        gradient, curvature = _sums(pull, pull * z * jnp.maximum(t + mills, 0))
        low, high = jnp.where(gradient > 0, c, low), jnp.where(gradient > 0, high, c)
        newton = c + gradient / jnp.where(curvature > 0, curvature, 1)
        inside = (curvature > 0) & (newton >= low) & (newton <= high)
        middle = jnp.sinh((jnp.arcsinh(low) + jnp.arcsinh(high)) / 2)
        settled = inside & (jnp.abs(newton - c) * scale <= tolerance * jnp.sqrt(1 + c * c))
        c = jnp.where(done, c, jnp.where(inside, newton, middle))
        return count + 1, c, low, high, done | settled

    solved = (matched == 0) | (mismatched == 0)
    # Start from the c of rho = (matched - mismatched) / (matched + mismatched). That estimate is
    # close to rho_sn, and works for z of any scale.
    spread = jnp.sqrt(4 * matched * mismatched * energy / z.shape[-1])
    c = (matched - mismatched) / jnp.where(spread > 0, spread, 1)
    c = jnp.where(solved, jnp.sign(c) * _STEEPEST, jnp.clip(c, -1e3, 1e3))
    # The slope at 0 has the sign of sum(z), so the root has the same sign as the starting value.
    low, high = jnp.minimum(jnp.sign(c), 0) * _STEEPEST, jnp.maximum(jnp.sign(c), 0) * _STEEPEST
    start: tuple[Array, ...] = (jnp.int32(0), c, low, high, solved | (c == 0))
    return jax.lax.while_loop(lambda s: (s[0] < _MOST_STEPS) & ~jnp.all(s[-1]), step, start)[1]


@_likeliest_slope.defjvp
def _follow_the_root(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """The derivative by the implicit function theorem, since JAX cannot reverse a while loop."""
    (z,), (dz,) = primals, tangents
    c = _likeliest_slope(z)
    finite = jnp.abs(c) < _STEEPEST
    t = jnp.where(finite, c, 0)[..., None] * z
    mills = _inverse_mills(t)
    bend = mills * (t + mills)
    curvature = jnp.sum(z * z * bend, axis=-1)
    moved = jnp.sum((mills - t * bend) * dz, axis=-1)
    return c, jnp.where(finite, moved, 0) / jnp.where(curvature > 0, curvature, 1)


@jax.jit
def full_data(apart: Array, together: Array) -> Array:
    """The full-data MLE from mean((x - y)^2) and mean((x + y)^2).

    The cubic may have three roots. The likeliest has the sign of mean(x y), since mirroring rho
    to that side raises the likelihood, and the cubic has only one root there: bisect for it.
    """
    small, large = jnp.minimum(apart, together), jnp.maximum(apart, together)

    def halve(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        rho = (low + high) / 2
        rising = 4 * rho * (1 - rho * rho) + large * (1 - rho) ** 2 > small * (1 + rho) ** 2
        return jnp.where(rising, rho, low), jnp.where(rising, high, rho)

    bracket = jnp.zeros_like(small), jnp.ones_like(small)
    rho = jax.lax.fori_loop(0, _MOST_STEPS, halve, bracket)[1]
    return jnp.where(large > 0, jnp.where(together < apart, -rho, rho), large)


def _inverse_mills(t: Array) -> Array:
    """phi(t) / Phi(t), without the underflow of either in the tails."""
    if t.dtype == jnp.float64:
        near = jnp.maximum(t, -1e3)  # further out, the ratio is -t to within 1e-6
        return jnp.exp(-near * near / 2 - log_ndtr(near)) / math.sqrt(2 * math.pi) + (near - t)
    # Several times faster: top / bottom is a least-squares fit to phi(a) / Phi(-a) for a >= 0,
    # with a relative error of 2e-5.
    a = jnp.minimum(jnp.abs(t), 1e8)
    bottom = ((a + 5.5978162) * a + 14.739570) * a + 17.098453
    top = a * bottom + (a + 5.5412308) * a + 13.642871
    phi = jnp.exp(-a * a / 2) * (1 / math.sqrt(2 * math.pi))
    return jnp.where(t > 0, phi * top, top) / jnp.where(t > 0, top - phi * bottom, bottom)


def _sums(*terms: Array) -> tuple[Array, ...]:
    """Sums over the last axis as one reduction, which XLA runs without storing the terms."""
    zeros = tuple(jnp.zeros((), term.dtype) for term in terms)
    axis = terms[0].ndim - 1
    return jax.lax.reduce(terms, zeros, lambda a, b: tuple(map(jnp.add, a, b)), (axis,))
