"""Choose the signs s that minimise |u - s @ decoder|, by annealed coordinate descent."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from signfull_faiss._scoring.model import matmul

SWEEPS = 12
_BLOCK = 16  # signs updated together: fewer waste the SIMD lanes, and more can oscillate


class Tables(NamedTuple):
    decoder: Array  # (nbits, d)
    start: Array  # (nbits, d): the best linear guess at a row's signs
    coupling: Array  # (blocks, padded nbits, 16): the pull of the other signs on each sign
    inverse_weight: Array  # (padded nbits,)


def tables(decoder: np.ndarray, start: np.ndarray) -> Tables:
    rows = np.pad(decoder.astype(np.float64), ((0, -len(decoder) % _BLOCK), (0, 0)))
    gram = rows @ rows.T
    weight = np.maximum(np.diag(gram), 1e-12)
    # The signs of a block move at once, and overshoot together where they say the same thing, as
    # on low-rank data. Weighing them by the block's largest eigenvalue shortens their steps.
    blocks = (rows / np.sqrt(weight)[:, None]).reshape(-1, _BLOCK, rows.shape[1])
    overlap = np.linalg.eigvalsh(blocks @ blocks.swapaxes(1, 2))[:, -1]
    weight = weight * np.repeat(np.maximum(overlap / 1.8, 1), _BLOCK)
    coupling = (gram / weight[:, None] - np.eye(len(gram))).reshape(-1, _BLOCK, len(gram))
    arrays = decoder, start, coupling.swapaxes(1, 2), 1 / weight
    return Tables(*(jnp.asarray(array, jnp.float32) for array in arrays))


def schedule(sweeps: int) -> np.ndarray:
    """For each sweep, how sharply soft signs are pushed to +-1, and how far past their optimum."""
    progress = np.linspace(0, 1, sweeps)
    overshoot = np.where(progress < 1, progress, 0)
    return np.stack([1.4 * (6 / 1.4) ** progress, overshoot], axis=1).astype(np.float32)


@jax.jit
def descend(tables: Tables, steps: Array, direction: Array, y: Array) -> Array:
    """Signs (n, nbits) as +-1, for unit rows and their projections y through the decoder."""
    n, nbits = y.shape
    padding = (0, 0), (0, -nbits % _BLOCK)
    target = jnp.pad(y, padding) * tables.inverse_weight[None]
    blocks = (
        jnp.arange(len(tables.coupling)),
        tables.coupling,
        target.reshape(n, -1, _BLOCK).swapaxes(0, 1),
    )

    def sweep(soft: Array, step: Array) -> tuple[Array, None]:
        def update(soft: Array, block: tuple[Array, ...]) -> tuple[Array, None]:
            number, coupling, target = block
            optimum = target - jnp.matmul(soft, coupling, precision="highest")
            old = jax.lax.dynamic_slice_in_dim(soft, number * _BLOCK, _BLOCK, axis=1)
            new = jnp.clip(step[0] * optimum - step[1] * old, -1, 1)
            return jax.lax.dynamic_update_slice_in_dim(soft, new, number * _BLOCK, axis=1), None

        return jax.lax.scan(update, soft, blocks)[0], None

    soft = jnp.pad(jnp.clip(1.65 * matmul(direction, tables.start), -1, 1), padding)
    soft = jax.lax.scan(sweep, soft, steps)[0]
    return jnp.where(soft[:, :nbits] >= 0, 1, -1).astype(jnp.float32)


def encode(tables: Tables, direction: np.ndarray, sweeps: int = SWEEPS) -> Array:
    return descend(tables, schedule(sweeps), direction, matmul(direction, tables.decoder))
