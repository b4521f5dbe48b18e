"""`rerank_bits`: the paper in one call, on sign bits from anywhere."""

import math
from collections.abc import Iterable
from functools import partial
from types import ModuleType
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from signfull_faiss._coding.codec import ESTIMATORS
from signfull_faiss._hamming import likelihood
from signfull_faiss._hamming.model import polar
from signfull_faiss._inputs import candidate_bits, checks
from signfull_faiss._inputs.conversion import as_array
from signfull_faiss._inputs.metrics import FLT_MAX
from signfull_faiss._runtime.arrays import best_first, pad_to, slices
from signfull_faiss._runtime.threads import require_jax

_LEAST_WIDTH, _FEW_BYTES = 64, 2**15
_UNROLLED = 64  # bytes; more would only slow compiling
_MOST_BITS = 2**25  # that one call scores; the MLE holds a float for each

NumpyOrJax = np.ndarray | Array
Values = TypeVar("Values", np.ndarray, Array)


def rerank_bits(
    xq: ArrayLike,
    bits: ArrayLike | Iterable,
    k: int,
    bitorder: str = "big",
    projection: ArrayLike | None = None,
    estimator: str = "rho_sn",
) -> tuple[NumpyOrJax, NumpyOrJax]:
    """Order each query's candidates by the cosine that their sign bits give with the float query.

    Args:
        xq: queries (nq, d). With one query (d,), leave out the first axis of `bits` too.
        bits: an array (nq, c, bytes), or for each query a list of any length. A candidate is uint8
            as from `np.packbits` or sentence-transformers' "ubinary"; int8 as from its "binary";
            bytes; bools; or a bit string such as "0110", as from pgvector.
        k: how many to return.
        bitorder: of packed bytes: "big" as NumPy packs them, or "little" as FAISS does.
        projection: the matrix (d, nbits), if the bits are the signs of `x @ projection` and not of
            x itself. Unless its weights are N(0, 1), as in the paper, it is scaled to that size.
        estimator: "rho_sn", "rho_1", "rho_g", "rho_gn", "rho_s" or "mle".

    Returns:
        The estimates (nq, k), best first, and each one's place among its query's candidates. Where
        there are too few, the place is -1 and the estimate -FLT_MAX. If any argument is a JAX
        array, so are the results: then it works inside `jit` (k static), `vmap` and `grad`, and
        the values in `xq` are not checked. The estimates are not clipped to [-1, 1].

    With NumPy arguments, sizes are rounded up so that JAX compiles only a few programs, and one
    query with few candidates is scored in NumPy.
    """
    require_jax()
    k = checks.integer("k", k, 1, checks.MAX_K)
    options = (
        checks.choice("bitorder", bitorder, ("big", "little")),
        checks.choice("estimator", estimator, ESTIMATORS),
    )
    xq = _floats("xq", xq)
    projection = None if projection is None else _floats("projection", projection)
    nbits, lead = _count_of_signs(xq, projection), xq.shape[:-1]
    bits, counts = _candidates(bits, lead, nbits, bitorder)
    if isinstance(xq, Array) or isinstance(projection, Array) or not isinstance(bits, np.ndarray):
        return _best_in_jax(xq, bits, counts, projection, k, *options)
    x, bits = xq.reshape(-1, xq.shape[-1]), bits.reshape(math.prod(lead), *bits.shape[-2:])
    k = checks.result_size(len(x), k)
    if len(x) == 1 and bits.size <= _FEW_BYTES and projection is None and estimator != "mle":
        scores = _scores_of_one(x[0], bits, *options)
    else:
        scores = _scores_in_blocks(x, bits, projection, options)
    D, places = _best_on_host(scores, counts, k)
    return D.reshape(*lead, k), places.reshape(*lead, k)


def _floats(name: str, values: ArrayLike) -> NumpyOrJax:
    array = values if isinstance(values, (np.ndarray, Array)) else as_array(values)
    array = as_array(array) if array.dtype == object else array
    if array.dtype.kind not in "iufV" or not array.ndim:  # JAX's bfloat16 is of kind V
        raise TypeError(f"expected real numbers in {name}, got {array.dtype} {array.shape}")
    if isinstance(array, np.ndarray):
        array = array.astype(np.float32, copy=False)
        if not np.isfinite(array).all():
            raise ValueError(f"expected finite values in {name}; remove NaN and infinity")
    return array


def _count_of_signs(xq: NumpyOrJax, projection: NumpyOrJax | None) -> int:
    d = xq.shape[-1]
    if projection is not None and (projection.ndim != 2 or len(projection) != d):
        raise ValueError(
            f"expected a projection of shape ({d}, nbits), where the bits are the signs of "
            f"x @ projection, got shape {projection.shape}"
        )
    return checks.integer("nbits", d if projection is None else projection.shape[1], 1, 2**31)


def _candidates(
    bits: Any, lead: tuple[int, ...], nbits: int, bitorder: str
) -> tuple[NumpyOrJax, np.ndarray | None]:
    """Bytes (*lead, c, nbits / 8), padded, and each query's count of candidates if they differ."""
    bits = as_array(bits) if hasattr(bits, "detach") else bits
    if not lead:
        bits = candidate_bits.of_one_query(bits, nbits, bitorder)
    elif candidate_bits.is_array(bits):
        bits = candidate_bits.as_bytes(bits, nbits, bitorder)
    else:
        lists = [candidate_bits.of_one_query(own, nbits, bitorder) for own in bits]
        if (len(lists),) != lead or any(own.ndim != 2 for own in lists):
            raise ValueError(f"expected a list of candidates for each of {lead[0]} queries")
        counts = np.array(list(map(len, lists)), np.int32)
        xp: ModuleType = jnp if any(isinstance(own, Array) for own in lists) else np
        most, size = int(counts.max(initial=0)), -(-nbits // 8)
        rows = [xp.concatenate([own, np.zeros((most - len(own), size), np.uint8)]) for own in lists]
        return xp.stack(rows) if rows else np.empty((0, 0, size), np.uint8), counts
    if bits.shape[:-2] != lead:
        wanted = ", ".join(map(str, (*lead, "candidates", bits.shape[-1])))
        raise ValueError(
            f"expected bits of shape ({wanted}), with candidates for each query, got {bits.shape}"
        )
    return bits, None


def _scores_of_one(x: np.ndarray, bits: np.ndarray, bitorder: Any, estimator: str) -> np.ndarray:
    """Score in NumPy, since handing so little work to XLA's threads takes longer than doing it."""
    x, nbits = x.astype(np.float64), len(x)
    length = math.sqrt(x @ x / nbits)
    if not length:
        return np.zeros(bits.shape[:2], np.float32)
    weights = (np.ones(nbits) if estimator == "rho_1" else np.abs(x) / length).astype(np.float32)
    differs = bits ^ np.packbits(x >= 0, bitorder=bitorder)
    mismatch = np.unpackbits(differs, -1, nbits, bitorder).astype(np.float32) @ weights / nbits
    return _estimates_from_mismatch(mismatch, weights, estimator, np)


def _scores_in_blocks(
    x: np.ndarray, bits: np.ndarray, projection: np.ndarray | None, options: tuple[str, str]
) -> np.ndarray:
    """Score in JAX, which compiles for each shape, so the sizes are rounded up to a few."""
    nq, count, size = bits.shape
    width = 1 << max(count - 1, _LEAST_WIDTH - 1).bit_length()
    batch = 16 if nq <= 64 else 128
    batch = 1 if nq == 1 else min(batch, max(_MOST_BITS // (8 * size * width), 1))
    parts, results, scores = slices(nq, batch), [], np.empty((nq, count), np.float32)
    for part in parts:  # all are dispatched before any is read, so that XLA and Python overlap
        block = np.zeros((batch, width, size), np.uint8)
        block[: part.stop - part.start, :count] = bits[part]
        results.append(_scores(pad_to(x[part], batch), block, projection, *options))
    for part, result in zip(parts, results, strict=True):
        scores[part] = np.asarray(result)[: part.stop - part.start, :count]
    return scores


def _best_on_host(
    scores: np.ndarray, counts: np.ndarray | None, k: int
) -> tuple[np.ndarray, np.ndarray]:
    if counts is not None:
        scores[np.arange(scores.shape[1]) >= counts[:, None]] = -FLT_MAX
    if scores.shape[1] < k:
        scores = np.pad(scores, ((0, 0), (0, k - scores.shape[1])), constant_values=-FLT_MAX)
    values, places = best_first(scores, np.arange(scores.shape[1]), k)
    places[values == -FLT_MAX] = -1
    return values, places


@partial(jax.jit, static_argnums=(4, 5, 6))
def _best_in_jax(
    x: Array,
    bits: Array,
    counts: Array | None,
    projection: Array | None,
    k: int,
    bitorder: str,
    estimator: str,
) -> tuple[Array, Array]:
    values = _scores(x, bits, projection, bitorder, estimator)
    if counts is not None:
        values = jnp.where(jnp.arange(bits.shape[-2])[None] < counts[:, None], values, -FLT_MAX)
    values = _pad_last_axis(values, k, -FLT_MAX)
    values, places = jax.lax.top_k(jnp.where(values == 0, 0, values), k)  # -0 must tie with 0
    return values, jnp.where(values == -FLT_MAX, -1, places)


@partial(jax.jit, static_argnums=(3, 4))
def _scores(
    x: Array, bits: Array, projection: Array | None, bitorder: str, estimator: str
) -> Array:
    direction, length = polar(x.astype(jnp.float32))
    y = _project(direction, projection)
    if projection is not None and estimator in ("rho_sn", "rho_gn"):
        y = polar(y)[0] * math.sqrt(y.shape[-1])
    return jnp.where(length[..., None] > 0, _estimates(y, bits, bitorder, estimator), 0)


def _project(direction: Array, projection: Array | None) -> Array:
    """Project to values of about 1 in size, as the estimators that do not normalise them assume."""
    if projection is None:
        return direction * math.sqrt(direction.shape[-1])
    matrix = projection.astype(jnp.float32)
    size = jnp.sqrt(jnp.maximum(jnp.mean(matrix * matrix), 1e-37))
    is_standard = jnp.abs(size - 1) < 3 / math.sqrt(matrix.size)  # four standard errors
    y = jnp.matmul(direction, matrix, precision=jax.lax.Precision.HIGHEST)
    return y / jnp.where(is_standard, 1, size)


def _estimates(y: Array, bits: Array, bitorder: str, estimator: str) -> Array:
    """The cosines of projections (..., nbits) with bytes (..., c, nbits / 8)."""
    nbits, size = y.shape[-1], bits.shape[-1]
    masks = np.uint8(1) << np.arange(8, dtype=np.uint8)[:: -1 if bitorder == "big" else 1]
    if estimator == "mle":
        is_set = (bits[..., None] & masks != 0).reshape(*bits.shape[:-1], 8 * size)[..., :nbits]
        return likelihood.sign_full(jnp.where(is_set, y[..., None, :], -y[..., None, :]))
    if estimator == "rho_1":
        y = jnp.where(y >= 0, 1, -1).astype(jnp.float32)
    # Bits past the last sign get a weight of 0.
    by_byte = _pad_last_axis(y, 8 * size, 0).reshape(*y.shape[:-1], size, 8)
    on_a_cpu, elsewhere = (partial(way, masks) for way in (mismatch_by_table, mismatch_by_bit))
    mismatch = jax.lax.platform_dependent(by_byte, bits, cpu=on_a_cpu, default=elsewhere) / nbits
    return _estimates_from_mismatch(mismatch, y, estimator, jnp)


def _estimates_from_mismatch(mismatch: Values, y: Values, estimator: str, xp: ModuleType) -> Values:
    """`mismatch` is the mean of |y|, counting 0 where the signs agree."""
    if estimator == "rho_1":
        return xp.cos(math.pi * mismatch)
    if estimator in ("rho_s", "rho_sn"):
        return 1 - math.sqrt(2 * math.pi) * mismatch
    return math.sqrt(math.pi / 2) * (xp.abs(y).mean(axis=-1, keepdims=True) - 2 * mismatch)


def mismatch_by_table(masks: np.ndarray, y: Array, bits: Array) -> Array:
    """The sum of |y| where the signs differ. Each byte looks up one of its 256 possible sums."""
    is_set = np.arange(256, dtype=np.uint8) & masks[:, None] != 0
    sides = jnp.concatenate([jnp.maximum(y, 0), jnp.maximum(-y, 0)], axis=-1)
    tables = sides @ np.vstack([~is_set, is_set]).astype(np.float32)

    def look_up(byte: int | Array) -> Array:
        places = bits[..., byte].astype(jnp.int32)
        return jnp.take_along_axis(tables[..., byte, :], places, -1, mode="promise_in_bounds")

    def add_byte(byte: int | Array, sums: Array) -> Array:
        return sums + look_up(byte)

    # XLA fuses the unrolled steps. One gather of all the bytes would be written out to memory.
    return jax.lax.fori_loop(1, bits.shape[-1], add_byte, look_up(0), unroll=_UNROLLED)


def mismatch_by_bit(masks: np.ndarray, y: Array, bits: Array) -> Array:
    """The sum of |y| where the signs differ, for accelerators, which gather slowly."""
    y = y[..., None, :, :]
    differs = (bits[..., None] & masks != 0) != (y >= 0)
    return jnp.where(differs, jnp.abs(y), 0).sum(axis=(-2, -1))


def _pad_last_axis(a: Array, width: int, fill: float) -> Array:
    padding = [(0, 0)] * (a.ndim - 1) + [(0, max(width - a.shape[-1], 0))]
    return jnp.pad(a, padding, constant_values=fill)
