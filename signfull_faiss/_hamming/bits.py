"""Kernels on packed signs. Bit j of a row is bit j % 32 of its word j // 32; set means +1."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from signfull_faiss._hamming.model import matmul
from signfull_faiss._kernels.nearest import add_up_marked

_PLANES = 12  # bits kept of each |y|: scores then agree with float64 to about 1e-4
_FEW_ROWS = 32  # with fewer rows per query, building the bit planes costs more than it saves
_ONE_PRODUCT = 400  # up to this many rows, a single query uses one exact float32 matrix product


def as_words(codes: np.ndarray) -> np.ndarray:
    """Bytes (..., nbits / 8) as the uint32 words that the kernels take, padded with zeros."""
    width = codes.shape[-1]
    if width % 4:
        padded = np.zeros((*codes.shape[:-1], width + -width % 4), np.uint8)
        padded[..., :width] = codes
        codes = padded
    return np.ascontiguousarray(codes).view("<u4")


def unpack(words: Array, nbits: int, dtype: type = jnp.float32) -> Array:
    """Words (..., w) as +-1 of shape (..., nbits)."""
    signs = jnp.where(_bits(words), jnp.ones((), dtype), -jnp.ones((), dtype))
    return signs.reshape(*words.shape[:-1], -1)[..., :nbits]


def pack(flags: Array) -> Array:
    """Flags (..., 32), each 0 or 1, as words (...)."""
    return jnp.sum(flags.astype(jnp.uint32) << _positions(flags.ndim), axis=-1, dtype=jnp.uint32)


def dots(y: Array, words: Array) -> Array:
    """The inner products of queries (nq, nbits) with signs (n, w), in the device's best dtype."""
    return jax.lax.platform_dependent(y, words, cpu=_dots_in_float32, default=dots_in_bfloat16)


def dots_in_bfloat16(y: Array, words: Array) -> Array:
    """`dots` for GPUs and TPUs. Signs are exact in bfloat16; y is split in two to keep 16 bits."""
    high = jax.lax.reduce_precision(y, exponent_bits=8, mantissa_bits=7)
    parts = jnp.stack([high, y - high]).astype(jnp.bfloat16)
    signs = unpack(words, y.shape[1], jnp.bfloat16)
    return jnp.einsum("pqk,nk->pqn", parts, signs, preferred_element_type=jnp.float32).sum(axis=0)


def all_set(words: Array, nbits: int) -> Array:
    """Whether every sign of a row is +1."""
    return jnp.sum(jax.lax.population_count(words), axis=-1, dtype=jnp.uint32) == nbits


@jax.custom_jvp
def mismatch(words: Array, y: Array) -> Array:
    """The paper's sum of |y| over the signs that differ: (nq, c, w), (nq, nbits) -> (nq, c).

    |y| is rounded to integers, so the sum is exact in any order and on any device, and a row with
    no differing sign gets exactly 0. With |y| in bit planes, it is a sum of popcounts.
    """
    y = jnp.pad(y, ((0, 0), (0, -y.shape[1] % 32))).reshape(len(y), -1, 32)
    peak = jnp.max(jnp.abs(y), axis=(1, 2), keepdims=True)
    step = jnp.where(peak > 0, peak, 1) / (2**_PLANES - 1)
    levels = jnp.round(jnp.abs(y) / step).astype(jnp.uint32)
    if words.shape[1] < _FEW_ROWS:
        differs = _bits(words) != (y >= 0)[:, None]
        total = jnp.sum(jnp.where(differs, levels[:, None], 0), axis=(2, 3), dtype=jnp.uint32)
    elif len(y) == 1 and words.shape[1] <= _ONE_PRODUCT and y.size << _PLANES <= 2**24:
        values = jnp.where(y >= 0, 1, -1).ravel() * levels.ravel().astype(jnp.float32)
        total = (jnp.abs(values).sum() - matmul(unpack(words, y.size), values)) / 2
    else:
        signed = levels | (y >= 0).astype(jnp.uint32) << _PLANES  # the signs are the last plane
        bits = signed[:, None] >> np.arange(_PLANES + 1, dtype=np.uint32)[None, :, None, None] & 1
        planes = pack(bits)[:, :, None]
        differs = words ^ planes[:, _PLANES]
        counts = sum(jax.lax.population_count(differs & planes[:, b]) << b for b in range(_PLANES))
        total = jnp.sum(counts, axis=-1, dtype=jnp.uint32)
    return total.astype(jnp.float32) * step[:, 0]


def mismatch_of_one(differs: np.ndarray, y: np.ndarray) -> np.ndarray:
    """`mismatch` for one query on the host, from bytes (c, nbits / 8) that mark differences."""
    sizes = np.abs(y)
    step = (sizes.max() or np.float32(1)) / np.float32(2**_PLANES - 1)
    sums = np.empty(len(differs), np.float32)
    add_up_marked(differs, np.rint(sizes / step), sums)
    return sums * step


@mismatch.defjvp
def _ignore_rounding(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    words, y = primals
    signs = unpack(words, y.shape[1])
    slope = jnp.where(signs * y[:, None] < 0, -signs, 0)
    return mismatch(words, y), jnp.sum(slope * tangents[1][:, None], axis=-1)


def _dots_in_float32(y: Array, words: Array) -> Array:
    return matmul(y, unpack(words, y.shape[1]))


def _bits(words: Array) -> Array:
    return words[..., None] >> _positions(words.ndim + 1) & 1 != 0


def _positions(ndim: int) -> np.ndarray:
    return np.arange(32, dtype=np.uint32).reshape((1,) * (ndim - 1) + (32,))
