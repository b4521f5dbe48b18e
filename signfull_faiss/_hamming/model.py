"""What scoring needs to know of an index, and the step from raw queries to projections.

Jitted kernels get their rows padded to a few shapes, to limit recompilation: see `in_blocks`.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from signfull_faiss._coding.codec import Codec
from signfull_faiss._inputs.checks import Rows
from signfull_faiss._inputs.metrics import Metric
from signfull_faiss._kernels.ivf.views import Estimator
from signfull_faiss._runtime.arrays import pad_to, slices

# A NumPy or a JAX array. The same code runs on both, and a union would need a cast at most uses.
Tensor = Any
Columns = dict[str, Tensor]  # what rows keep beside their signs, one array for each name

_WIDTHS = (16, 50, 100, 200, 400, 800, 1600, 3200)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Parameters:
    """The fixed part of an index, as a pytree. What an index lacks is None."""

    projections: Tensor  # (count, nbits, d)
    mean: Tensor  # (d,)
    thresholds: Tensor  # (nbits,), subtracted from projections; only adopted indexes have them
    curve: Tensor  # (2,): the main estimator's, kept out of the static part so that none recompiles
    nbits: int = field(metadata={"static": True})
    metric: Metric = field(metadata={"static": True})
    estimators: tuple[Estimator, Estimator] = field(metadata={"static": True})
    is_flat: bool = field(default=False, metadata={"static": True})  # rows are the vectors

    @property
    def d(self) -> int | None:
        """The width of a query, or None if the projection is too wide to hold."""
        if self.is_flat:
            return self.nbits // 32
        return None if self.projections is None else self.projections.shape[-1]


class Queries(NamedTuple):
    """Queries as the scorer takes them; `_inputs/metrics.py` has the formula."""

    y: Tensor  # (nq, count, nbits): the projections of their directions
    length: Tensor  # (nq,): what is left of a query's length once it is centred
    weight: Tensor  # (nq,)
    base: Tensor  # (nq,)
    defined: Tensor  # (nq,): false for a zero query under cosine

    def take(self, which: Tensor) -> "Queries":
        return Queries(*(part[which] for part in self))


def model_of(codec: Codec, projections: Sequence[int]) -> Parameters:
    """A codec's parameters on the host, with some of the encoder's projections."""
    encoder, (main, fallback) = codec.encoder, codec.estimators
    return Parameters(
        None if encoder.projections is None else encoder.projections[list(projections)],
        codec.mean,
        encoder.thresholds,
        np.array([main.linear, main.cubic], np.float32),
        encoder.nbits,
        codec.metric,
        (main._replace(linear=1.0, cubic=0.0), fallback),
    )


def flat_model(d: int, metric: Metric) -> Parameters:
    unused = Estimator(1), Estimator(1)
    return Parameters(None, None, None, None, 32 * d, metric, unused, is_flat=True)


def matmul(a: Tensor, b: Tensor) -> Array:
    """a @ b.T in full float32; GPUs and TPUs would otherwise round enough to flip signs."""
    return jnp.inner(a, b, precision=jax.lax.Precision.HIGHEST)


def polar(x: Tensor) -> tuple[Array, Array]:
    """The directions and lengths of rows; both are 0 for a zero row."""
    # Squares of the raw values could overflow or vanish. The cap keeps 1 / peak a normal number.
    peak = jax.lax.stop_gradient(jnp.minimum(jnp.abs(x).max(axis=-1, keepdims=True), 1e30))
    empty = (peak == 0).astype(x.dtype)
    x = x / (peak + empty)
    norm = jnp.sqrt((x * x).sum(axis=-1, keepdims=True) + empty)
    return x / norm, (norm * peak)[..., 0]


def centre(model: Parameters, x: Tensor) -> tuple[Array, Array, Array, Array]:
    """Centred queries, and their `weight`, `base` and `defined`."""
    v, weight, base = x, jnp.ones(len(x), x.dtype), jnp.zeros(len(x), x.dtype)
    defined = jnp.ones(len(x), bool)
    if model.metric.normalises:
        v, norm = polar(x)
        defined = norm > 0
    if model.mean is not None and model.metric.is_distance:
        v = v - model.mean[None]
    elif model.mean is not None:
        # Taking out the part along the mean leaves the least to estimate, at any scale of query.
        axis, height = polar(model.mean)
        weight = (v * axis[None]).sum(axis=-1)
        v, base = v - weight[:, None] * axis[None], weight * height
    return v, weight, base, defined


@jax.jit
def project_queries(model: Parameters, x: Tensor) -> Queries:
    """Centre and project queries."""
    v, weight, base, defined = centre(model, x)
    if model.is_flat:
        return Queries(v[:, None], weight, weight, base, defined)
    direction, length = polar(v)
    count, nbits, d = model.projections.shape
    rows = direction if model.thresholds is None else x
    y = matmul(rows, model.projections.reshape(-1, d)).reshape(len(x), count, nbits)
    if model.thresholds is not None:
        y = polar(y - model.thresholds[None, None])[0] * nbits**0.5
    if model.estimators[0].hamming:  # with |y| = 1, the mismatch is the Hamming distance
        y = jnp.where(y >= 0, 1, -1).astype(jnp.float32)
    return Queries(y, length, weight, base, defined)


def queries_from(
    model: Parameters, y: np.ndarray, length: np.ndarray, defined: np.ndarray
) -> Queries:
    """Queries that were projected elsewhere, for an index whose scores have no base."""
    if model.estimators[0].hamming:
        y = np.where(y >= 0, np.float32(1), np.float32(-1))
    ones, defined = np.ones_like(length), defined | (not model.metric.normalises)
    return Queries(y[:, None], length, ones, 0 * ones, defined)


def wide_queries(codec: Codec, model: Parameters, x: Rows) -> Queries:
    y, length = codec.project_wide(x)
    return queries_from(model, y, length, length > 0)


def in_blocks(kernel: Callable[..., Any], *arguments: Any, most: int = 256) -> Any:
    """`kernel(*arguments)` as NumPy, for pytrees of arrays that share a first axis of n >= 1.

    `most` is the largest block that the kernel should see.
    """
    leaves, structure = jax.tree.flatten(arguments)
    n = len(leaves[0])
    size = 1 if n == 1 else max(most, 1)
    if n <= 64:
        size = min(size, 16)
    if n == size:
        return jax.tree.map(np.asarray, kernel(*arguments))
    # Every block is dispatched before any is read back, so that XLA and Python overlap.
    blocks = ([pad_to(leaf[part], size) for leaf in leaves] for part in slices(n, size))
    results = [kernel(*jax.tree.unflatten(structure, block)) for block in blocks]
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:n], *results)


def width_for(count: int) -> int:
    """The padded width for `count` candidates. A count above the largest takes several calls."""
    return next((width for width in _WIDTHS if width >= count), _WIDTHS[-1])
