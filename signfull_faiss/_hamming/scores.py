"""From signs to scores, by the formula in `_inputs/metrics.py`. Higher is always better here.

Four of the estimators follow from one sum: that of |y| over the signs that differ, where y is the
query's projection. In JAX, |y| is cut into bit planes, and the sum comes from popcounts. In the CPU
kernels, four signs pick one of 16 partial sums, so a byte shuffle looks up 32 rows at once.
"""

import math
from collections.abc import Sequence
from functools import partial
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from signfull_faiss._coding import scalars
from signfull_faiss._hamming import bits, likelihood
from signfull_faiss._hamming.model import Columns, Parameters, Queries, Tensor
from signfull_faiss._kernels.ivf.views import ZERO_ROW_RADIUS, Estimator


@jax.jit
def score_candidates(model: Parameters, queries: Queries, words: Array, columns: Columns) -> Array:
    """Score each query against rows of its own: words (nq, c, w), columns (nq, c, ...)."""
    if model.is_flat:
        return _exact_scores(model, queries, words)
    if model.estimators[0].likeliest:
        rho = likelihood.sign_full(bits.unpack(words, model.nbits) * queries.y[:, :1, :])
    else:
        mismatches = [bits.mismatch(words, y) for y in queries.y.swapaxes(0, 1)]
        rho = _cosine(model, queries, mismatches, columns)
    values = in_metric(model, queries, rho, columns)
    return _score_zero_vectors(model, queries, values, words, columns)


@jax.jit
def score_tile(model: Parameters, queries: Queries, words: Array, columns: Columns) -> Array:
    """Score every query against the same rows, on matrix units: words (n, w), columns (n, ...)."""
    columns = {name: column[None] for name, column in columns.items()}
    if model.estimators[0].likeliest:
        signs = bits.unpack(words, model.nbits)
        rho = jax.lax.map(lambda y: likelihood.sign_full(signs * y), queries.y[:, :1])
    else:
        ys = queries.y.swapaxes(0, 1)
        mismatches = [(jnp.abs(y).sum(axis=1, keepdims=True) - bits.dots(y, words)) / 2 for y in ys]
        rho = _cosine(model, queries, mismatches, columns)
    values = in_metric(model, queries, rho, columns)
    return _score_zero_vectors(model, queries, values, words[None], columns)


@partial(jax.jit, static_argnames="k")
def best_of_tile(
    model: Parameters, queries: Queries, words: Array, columns: Columns, allowed: Array, k: int
) -> tuple[Array, Array]:
    """The k best scores of a tile and their places in it; -inf where no allowed row is left."""
    scores = jnp.where(allowed[None], score_tile(model, queries, words, columns), -jnp.inf)
    best, places = jax.lax.top_k(scores, k)
    return best, places


def estimate(estimator: Estimator, y: Tensor, mismatch: Tensor, xp: ModuleType = jnp) -> Tensor:
    """The estimator's t, before any gain, for y (nq, nbits) and mismatches (nq, c)."""
    factor = estimator.factor
    if estimator.normalised:
        factor /= xp.sqrt(xp.maximum((y * y).mean(axis=1, keepdims=True), 1e-30))
    top = 1 if estimator.anchored else factor * xp.abs(y).sum(axis=1, keepdims=True)
    t = top - 2 * factor * mismatch
    return xp.sin(t * (math.pi / 2)) if estimator.hamming else t


def in_metric(
    model: Parameters, queries: Queries, rho: Tensor, columns: Columns, xp: ModuleType = jnp
) -> Tensor:
    """The scores, given the cosine between a centred query and a centred row."""
    length, weight, score = queries.length[:, None], queries.weight[:, None], queries.base[:, None]
    norm_weight = model.metric.scoring.norm_weight
    radius = scalars.radius(columns, xp) if "radius" in columns else 1
    cross_term = columns["cross_term"].astype(np.float32) if "cross_term" in columns else 0
    # In this form a row at the query's own place scores exactly 0 under l2.
    score = score + radius * (length * (rho - 2 * norm_weight) + weight * cross_term)
    return score - norm_weight * (length - radius) ** 2 if norm_weight else score


def _cosine(
    model: Parameters, queries: Queries, mismatches: Sequence[Array], columns: Columns
) -> Array:
    """The estimated cosines, given the mismatches (nq, c) with each projection."""
    estimators = model.estimators
    t, *fallback = map(estimate, estimators, queries.y.swapaxes(0, 1), mismatches)
    if "gain" in columns and not estimators[0].hamming:
        t *= scalars.gain(columns, jnp)
        t *= model.curve[0] + model.curve[1] * t * t
    return jnp.where(columns["gain"] == 0, fallback[0], t) if fallback else t


def _exact_scores(model: Parameters, queries: Queries, words: Array) -> Array:
    """The words of an index that keeps its vectors are their floats."""
    x, scoring = jax.lax.bitcast_convert_type(words, jnp.float32), model.metric.scoring
    if model.metric.sign < 0:
        return ((x - queries.y) ** 2).sum(axis=-1) / scoring.factor
    return (x * queries.y).sum(axis=-1) - scoring.shift


def _score_zero_vectors(
    model: Parameters, queries: Queries, scores: Array, words: Array, columns: Columns
) -> Array:
    """Under cosine, a zero row or query is reported as 0."""
    if not model.metric.normalises:
        return scores
    if "radius" in columns:
        zero = scalars.radius(columns, jnp) > ZERO_ROW_RADIUS - 1
    else:
        zero = bits.all_set(words, model.nbits)
    return jnp.where(zero | ~queries.defined[:, None], -model.metric.scoring.shift, scores)
