"""What scoring needs to know of an index, and the step from raw vectors to projections."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

Tensor = Any  # a NumPy or a JAX array: the same formulas run on the host and inside jit
Columns = dict[str, Tensor]  # the scalars kept beside the signs, one array per name

# Unit rows lie within 2 of their mean, so under cosine this radius can mark an all-zero row.
ZERO_ROW_RADIUS = 4.0


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Model:
    """The fixed part of an index, as a pytree."""

    projections: Tensor  # (books, nbits, d); a row's signs were made for one of the books
    mean: Tensor  # (d,), or None without centring
    thresholds: Tensor  # (nbits,), subtracted from projections; only adopted indexes have them
    curve: Tensor  # (2,), the calibration of learned codes; None for the others
    nbits: int = field(metadata={"static": True})
    metric: str = field(metadata={"static": True})
    estimator: str = field(metadata={"static": True})


class Queries(NamedTuple):
    """Queries as the scorer takes them."""

    y: Tensor  # (nq, books, nbits): the projections of their directions
    length: Tensor  # (nq,): what is left of a query's length once it is centred
    along: Tensor  # (nq,): under ip, the part along the mean; under cosine, 0 for a zero query

    def take(self, which: Tensor) -> "Queries":
        return Queries(*(part[which] for part in self))


def matmul(a: Tensor, b: Tensor) -> Array:
    """a @ b.T in full float32; GPUs and TPUs would otherwise round enough to flip signs."""
    return jax.lax.dot_general(
        a, b, (((a.ndim - 1,), (b.ndim - 1,)), ((), ())), precision=jax.lax.Precision.HIGHEST
    )


def polar(x: Array) -> tuple[Array, Array]:
    """The directions and lengths of rows; both are 0 for a zero row."""
    peak = jax.lax.stop_gradient(jnp.max(jnp.abs(x), axis=-1, keepdims=True))
    # Squares of the raw values could overflow or vanish. The cap keeps 1 / peak a normal number.
    peak = jnp.minimum(peak, 1e30)
    x = x / jnp.where(peak > 0, peak, 1)
    norm = jnp.sqrt(jnp.where(peak > 0, jnp.sum(x * x, axis=-1, keepdims=True), 1))
    return x / norm, (norm * peak)[..., 0]


def project(model: Model, x: Array, direction: Array) -> Array:
    """Projections (n, books, nbits) of directions, or of the raw rows where thresholds apply."""
    books, nbits, d = model.projections.shape
    matrix = model.projections.reshape(-1, d)
    if model.thresholds is None:
        return matmul(direction, matrix).reshape(len(x), books, nbits)
    return polar(matmul(x, matrix) - model.thresholds[None])[0][:, None] * nbits**0.5


def centre(model: Model, x: Array) -> tuple[Array, Array, Array]:
    """The direction and distance of each row from the mean, and whether cosine is defined on it."""
    if model.mean is None:
        direction, radius = polar(x)
        return direction, radius, radius > 0
    if model.metric != "cosine":
        return *polar(x - model.mean[None]), jnp.ones(len(x), bool)
    x, norm = polar(x)
    return *polar(x - model.mean[None]), norm > 0


@jax.jit
def prepare(model: Model, x: Array) -> Queries:
    """Centre and project queries."""
    if model.metric == "ip" and model.mean is not None:
        # Taking out the part along the mean, and not the mean itself, leaves the least to
        # estimate, whatever the scale of the query.
        axis = polar(model.mean)[0][None]
        along = jnp.sum(x * axis, axis=-1)
        direction, length = polar(x - along[:, None] * axis)
    else:
        direction, length, defined = centre(model, x)
        along = defined.astype(jnp.float32)
    y = project(model, x, direction)
    if model.estimator == "rho_1":  # with |y| = 1, the mismatch sum is the Hamming distance
        y = jnp.where(y >= 0, 1, -1).astype(jnp.float32)
    return Queries(y, length, along)
