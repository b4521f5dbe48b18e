"""From signs and queries to scores. Higher is always better here: l2 is negated."""

import math
from collections.abc import Sequence
from functools import partial
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from signfull_faiss._scoring import bits, likelihood, scalars
from signfull_faiss._scoring.model import ZERO_ROW_RADIUS, Columns, Model, Queries, Tensor

ESTIMATORS = ("rho_sn", "rho_1", "rho_g", "rho_gn", "rho_s", "mle")
MISSING = float(np.finfo(np.float32).max)  # FAISS pads results with this, signed to come last


@jax.jit
def of_candidates(model: Model, queries: Queries, words: Array, columns: Columns) -> Array:
    """Score each query against rows of its own: words (nq, c, w), columns (nq, c)."""
    if model.estimator == "mle":
        rho = likelihood.sign_full(bits.unpack(words, model.nbits) * queries.y[:, :1, :])
    else:
        books = [bits.mismatch(words, y) for y in queries.y.swapaxes(0, 1)]
        rho = cosine(model, queries, books, columns, jnp)
    return _with_zero_rows(model, in_metric(model, queries, rho, columns, jnp), words)


def of_one_query(model: Model, query: Queries, codes: np.ndarray, columns: Columns) -> np.ndarray:
    """`of_candidates` in NumPy, but for the MLE: codes (c, nbits / 8), columns (1, c)."""
    books = [bits.mismatch_of_one(codes, y)[None] for y in query.y[0]]
    scores = in_metric(model, query, cosine(model, query, books, columns), columns)
    if "radius" not in columns:
        scores[:, codes.min(axis=1) == 255] = 0  # as in _with_zero_rows
    return scores


@jax.jit
def of_tile(model: Model, queries: Queries, words: Array, columns: Columns) -> Array:
    """Score every query against the same rows, on matrix units: words (n, w), columns (n,)."""
    columns = {name: column[None] for name, column in columns.items()}
    if model.estimator == "mle":
        signs = bits.unpack(words, model.nbits)
        rho = jax.lax.map(lambda y: likelihood.sign_full(signs * y), queries.y[:, :1])
    else:
        books = [from_dots(y, bits.dots(y, words), jnp) for y in queries.y.swapaxes(0, 1)]
        rho = cosine(model, queries, books, columns, jnp)
    return _with_zero_rows(model, in_metric(model, queries, rho, columns, jnp), words[None])


@partial(jax.jit, static_argnames="k")
def best_of_tile(
    model: Model, queries: Queries, words: Array, columns: Columns, allowed: Array, k: int
) -> tuple[Array, Array]:
    """The k best scores of a tile and their places in it; -inf where no allowed row is left."""
    scores = jnp.where(allowed[None], of_tile(model, queries, words, columns), -jnp.inf)
    best, places = jax.lax.top_k(scores, k)
    return best, places


def from_dots(y: Tensor, dots: Tensor, xp: ModuleType = np) -> Tensor:
    """Mismatch sums (nq, c) from inner products of y (nq, nbits) with signs."""
    return (xp.abs(y).sum(axis=1, keepdims=True) - dots) / 2


def cosine(
    model: Model,
    queries: Queries,
    mismatch: Sequence[Tensor],
    columns: Columns,
    xp: ModuleType = np,
) -> Tensor:
    """Estimate rho from the mismatch sums (nq, c) of each book. The MLE is taken as rho_sn."""
    k, y = model.nbits, queries.y[:, 0]
    if model.estimator == "rho_1":
        return xp.cos(mismatch[0] * (math.pi / k))
    if model.estimator == "learned":
        t = (xp.abs(y).sum(axis=1, keepdims=True) - 2 * mismatch[0]) * scalars.gain(columns, xp)
        rho = t * (model.curve[0] + model.curve[1] * t * t)
        if len(mismatch) == 1:
            return rho
        plain = _paper("rho_sn", queries.y[:, 1], mismatch[1], xp)
        return xp.where(columns["gain"] == 0, plain, rho)
    return _paper(model.estimator, y, mismatch[0], xp)


def in_metric(
    model: Model, queries: Queries, rho: Tensor, columns: Columns, xp: ModuleType = np
) -> Tensor:
    """Turn the cosine between a centred query and a centred row into the index's metric."""
    length, along = queries.length[:, None], queries.along[:, None]
    if "radius" not in columns:
        return rho * along
    radius = scalars.radius(columns, xp)
    if model.metric == "ip":
        if model.mean is None:
            return rho * length * radius
        height = xp.sqrt((model.mean**2).sum()) + radius * columns["lean"].astype(np.float32)
        return rho * length * radius + along * height
    distance = (length - radius) ** 2 + 2 * (1 - rho) * length * radius
    if model.metric == "l2":
        return -distance
    return xp.where(radius < ZERO_ROW_RADIUS - 1, (1 - distance / 2) * along, 0)


def reported(metric: str, scores: Tensor, found: Tensor, xp: ModuleType = np) -> Tensor:
    """Ordered scores as FAISS reports them: clipped to the metric's range, and padded."""
    if metric == "l2":
        return xp.where(found, xp.maximum(-scores, 0), np.float32(MISSING))
    if metric == "cosine":
        scores = xp.minimum(xp.maximum(scores, -1), 1)
    return xp.where(found, scores, np.float32(-MISSING))


def _paper(estimator: str, y: Tensor, mismatch: Tensor, xp: ModuleType) -> Tensor:
    k = y.shape[1]
    scale = k
    if estimator not in ("rho_g", "rho_s"):
        scale = xp.sqrt(xp.maximum(k * (y * y).sum(axis=1, keepdims=True), 1e-30))
    if estimator in ("rho_g", "rho_gn"):
        dots = xp.abs(y).sum(axis=1, keepdims=True) - 2 * mismatch
        return dots * (math.sqrt(math.pi / 2) / scale)
    return 1 - mismatch * (math.sqrt(2 * math.pi) / scale)


def _with_zero_rows(model: Model, scores: Array, words: Array) -> Array:
    """Without centring, cosine keeps no scalars; the code of all +1 is kept for the zero row."""
    if model.metric != "cosine" or model.mean is not None:
        return scores
    return jnp.where(bits.all_set(words, model.nbits), 0, scores)
