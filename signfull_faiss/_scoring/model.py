"""What scoring needs to know of an index, and the step from raw vectors to projections."""

from dataclasses import dataclass, field
from types import ModuleType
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


def polar(x: Tensor, xp: ModuleType = jnp) -> tuple[Tensor, Tensor]:
    """The directions and lengths of rows; both are 0 for a zero row."""
    # Squares of the raw values could overflow or vanish. The cap keeps 1 / peak a normal number.
    peak = xp.minimum(xp.abs(x).max(axis=-1, keepdims=True), 1e30)
    peak = jax.lax.stop_gradient(peak) if xp is jnp else peak
    empty = (peak == 0).astype(x.dtype)
    x = x / (peak + empty)
    norm = xp.sqrt((x * x).sum(axis=-1, keepdims=True) + empty)
    return x / norm, (norm * peak)[..., 0]


def project(model: Model, x: Tensor, direction: Tensor, xp: ModuleType = jnp) -> Tensor:
    """Projections (n, books, nbits) of directions, or of the raw rows where thresholds apply."""
    books, nbits, d = model.projections.shape
    rows = direction if model.thresholds is None else x
    if xp is jnp:
        y = matmul(rows, model.projections.reshape(-1, d)).reshape(len(x), books, nbits)
    else:  # one dot at a time: a matrix product would wake BLAS's threads against FAISS's
        y = xp.vecdot(rows[:, None, None], model.projections)
    if model.thresholds is None:
        return y
    return polar(y - model.thresholds[None, None], xp)[0] * nbits**0.5


def centre(model: Model, x: Tensor, xp: ModuleType = jnp) -> tuple[Tensor, Tensor, Tensor]:
    """The direction and distance of each row from the mean, and whether cosine is defined on it."""
    if model.mean is None:
        direction, radius = polar(x, xp)
        return direction, radius, radius > 0
    if model.metric != "cosine":
        return *polar(x - model.mean[None], xp), xp.ones(len(x), bool)
    x, norm = polar(x, xp)
    return *polar(x - model.mean[None], xp), norm > 0


def as_queries(model: Model, x: Tensor, xp: ModuleType = jnp) -> Queries:
    """Centre and project queries."""
    if model.metric == "ip" and model.mean is not None:
        # Taking out the part along the mean, and not the mean itself, leaves the least to
        # estimate, whatever the scale of the query.
        axis = polar(model.mean, xp)[0][None]
        along = (x * axis).sum(axis=-1)
        direction, length = polar(x - along[:, None] * axis, xp)
    else:
        direction, length, defined = centre(model, x, xp)
        along = defined.astype("float32")
    y = project(model, x, direction, xp)
    if model.estimator == "rho_1":  # with |y| = 1, the mismatch sum is the Hamming distance
        y = xp.where(y >= 0, 1, -1).astype("float32")
    return Queries(y, length, along)


prepare = jax.jit(as_queries)
