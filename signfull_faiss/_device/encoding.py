"""New vectors for rows that are on a device, encoded there as `_coding/encoding.py` would."""

from dataclasses import replace
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from signfull_faiss._coding import encoding, scalars
from signfull_faiss._coding.learned import SWEEPS, schedule
from signfull_faiss._device.codes import (
    PAGE,
    ZERO_ROW,
    Codes,
    Descent,
    PagedCodes,
    Pages,
    RowShard,
    map_shards,
)
from signfull_faiss._hamming import bits
from signfull_faiss._hamming.model import Columns, Parameters, matmul, polar
from signfull_faiss._kernels.ivf.views import ZERO_ROW_RADIUS
from signfull_faiss._kernels.quantizing import SIGNS

_STEP_SIZES = 6  # that are tried for each row's levels


@jax.jit
def update_rows(codes: Codes, rows: Array, x: Array) -> Codes:
    """The codes with new vectors in these rows, which are in range, or -1."""
    order = jnp.argsort(rows)
    is_last = jnp.diff(rows[order], append=-2) != 0
    rows = jnp.where(jnp.zeros_like(is_last).at[order].set(is_last), rows, -1)
    return replace(codes, shards=map_shards(_update_shard, codes, rows, x))


def page_scalars(
    model: Parameters, batch: Columns, is_zero: Array | np.ndarray, is_curved: bool, xp: ModuleType
) -> Array:
    """Each row's scale and bias in a scan, and for a curve its radius, as (n, 2 or 3)."""
    ones = xp.ones(len(is_zero), np.float32)
    radius = scalars.radius(batch, xp) if "radius" in batch else ones
    gain = scalars.gain(batch, xp) if "gain" in batch and not model.estimators[0].hamming else ones
    cross_term = batch["cross_term"].astype(np.float32) if "cross_term" in batch else 0
    bias = radius * (cross_term - model.metric.scoring.norm_weight * radius)
    # Where rows have no radius, a zero row scans as a cosine of 0 does.
    bias = xp.where(is_zero & ("radius" in batch), ZERO_ROW, bias)
    scale = xp.where(is_zero, 0, gain if is_curved else gain * radius)
    columns = [scale, bias, radius] if is_curved else [scale, bias]
    return xp.stack(columns, axis=1).astype(np.float32)


def _update_shard(codes: Codes, rows: Array, x: Array) -> Pages | RowShard:
    shard, (first, size) = codes.shards, codes.spans
    is_own = (rows >= first) & (rows < first + size)

    def put(array: Array, places: Array, values: Array, *more: Array | slice) -> Array:
        places = jnp.where(is_own, places, len(array))  # which is dropped
        return array.at[places, *more].set(values.astype(array.dtype), mode="drop")

    rows = rows - first
    if codes.model.is_flat:
        x = polar(x)[0] if codes.model.metric.normalises else x
        return replace(shard, words=put(shard.words, rows, lax.bitcast_convert_type(x, jnp.uint32)))
    page, place = jnp.divmod(shard.slots.take(rows, mode="clip"), PAGE)
    signs, batch, is_zero = _encode(codes, x, shard.lists[page], page >= shard.ends[0])
    own = page_scalars(codes.model, batch, is_zero, shard.scalars.shape[1] == 3, jnp)
    return replace(
        shard,
        words=put(shard.words, page, _pack_signs(signs, shard), place),
        scalars=put(shard.scalars, page, own, slice(None), place),
        columns={name: put(column, rows, batch[name]) for name, column in shard.columns.items()},
    )


def _encode(
    codes: PagedCodes, x: Array, lists: Array, is_fallback: Array
) -> tuple[Array, dict, Array]:
    """The signs as +-1, the other columns, and which rows are zero. Each keeps its projection."""
    model, metric = codes.model, codes.model.metric
    v, norm = polar(x) if metric.normalises else (x, jnp.ones(len(x)))
    if model.mean is not None:
        v = v - model.mean[None]
    is_zero = norm == 0
    centroids = codes.lists.centroids[lists] if codes.lists and codes.is_list_centred else 0 * v
    offsets = v - centroids
    directions, radius = polar(offsets)
    if model.thresholds is None:
        y = matmul(directions, model.projections[-1])
    else:
        y = matmul(x, model.projections[0]) - model.thresholds[None]
    signs, batch = jnp.where(y >= 0, 1.0, -1.0).astype(jnp.float32), {}
    if model.mean is not None or not metric.normalises:
        batch["radius"] = jnp.where(is_zero, ZERO_ROW_RADIUS, radius)
    else:  # the code of all +1 is kept for zero rows
        weakest = jnp.arange(model.nbits)[None] == y.argmin(axis=1)[:, None]
        signs = jnp.where(weakest & (signs > 0).all(axis=1, keepdims=True), -1, signs)
        signs = jnp.where(is_zero[:, None], 1, signs)
    if codes.encoder is not None:
        learned, gain = _choose_learned_signs(codes.encoder, model.projections[0], directions)
        signs = jnp.where(is_fallback[:, None], signs, learned)
        batch["gain"] = scalars.pack_gain(jnp.where(is_fallback, 0, gain), jnp)
        batch["radius"] = scalars.pack_radius(batch["radius"], jnp)
    rebuilt = decode_signs(model, signs, is_fallback)

    def along_mean(vectors: Array) -> Array:
        return 0 * radius if model.mean is None else _dots(vectors, polar(model.mean)[0][None])

    if not metric.is_distance and model.mean is not None:
        batch["cross_term"] = along_mean(directions)
    elif codes.is_list_centred:
        main, fallback = model.estimators
        slope = main.factor * model.curve[0] * (scalars.gain(batch, jnp) if "gain" in batch else 1)
        slope = jnp.where(is_fallback, fallback.factor, slope)
        batch["cross_term"] = -slope * _dots(rebuilt, centroids)
    if codes.refine:
        levels, scale, step, estimate = _encode_refinement(
            directions, radius, rebuilt, codes.refine
        )
        by_distance = -_dots(estimate, centroids) - radius**2 / 2
        bias = by_distance if metric.is_distance else along_mean(offsets)
        batch["levels"] = encoding.pack_levels(levels, codes.refine, x.shape[1], jnp)
        batch["factors"] = jnp.stack([scale, step, bias], axis=1)
    return signs, batch, is_zero


def decode_signs(model: Parameters, signs: Array, is_fallback: Array) -> Array:
    """Each row's signs times the projection that it was coded with."""
    each = [matmul(signs, projection.T) for projection in model.projections]
    return jnp.where(is_fallback[:, None], each[-1], each[0])


def _choose_learned_signs(
    descent: Descent, decoder: Array, directions: Array
) -> tuple[Array, Array]:
    """The signs and the gains, as in `Learned.encode`."""
    # The descent is a heuristic, so the device may round its products.
    targets, groups = descent.targets @ directions.T, len(descent.coupling)
    soft = jnp.clip(descent.start @ directions.T, -1, 1)
    annealing = jnp.asarray(schedule(SWEEPS))

    def step(number: Array, soft: Array) -> Array:
        (sharpness, overshoot), group = annealing[number // groups], number % groups
        target, old = (lax.dynamic_slice_in_dim(a, group * SIGNS, SIGNS) for a in (targets, soft))
        new = (target - descent.coupling[group] @ soft) * sharpness - old * overshoot
        return lax.dynamic_update_slice_in_dim(soft, jnp.clip(new, -1, 1), group * SIGNS, axis=0)

    soft = lax.fori_loop(0, SWEEPS * groups, step, soft)
    signs = jnp.where(soft[: len(decoder)].T >= 0, 1.0, -1.0).astype(jnp.float32)
    rebuilt, length = polar(matmul(signs, decoder.T))
    fit = jnp.maximum(_dots(rebuilt, directions), 1e-6)
    scale = jnp.maximum(fit**descent.shrink, descent.least_scale / fit)
    return signs, scale / jnp.maximum(length, 1e-6)


def _encode_refinement(
    directions: Array, radius: Array, rebuilt: Array, width: int
) -> tuple[Array, ...]:
    """The levels and the two factors, as on a CPU, and the residuals that they give."""
    d, top = directions.shape[1], 2**width - 1
    scale = _dots(directions, rebuilt) / jnp.maximum(_dots(rebuilt, rebuilt), 1e-30)
    left, length = polar(directions - scale[:, None] * rebuilt)

    def levels_for(step: Array) -> Array:
        return jnp.clip(jnp.round(left / step[:, None] + top / 2), 0, top)

    def error_for(step: Array) -> Array:
        return jnp.square((levels_for(step) - top / 2) * step[:, None] - left).sum(axis=1)

    narrow = encoding.GAUSSIAN_STEPS[width] / d**0.5
    wide = jnp.maximum(2 * jnp.abs(left).max(axis=1) / top, 1e-9)
    steps = jnp.linspace(jnp.full_like(wide, narrow), wide, _STEP_SIZES)
    step = jnp.take_along_axis(steps, jax.vmap(error_for)(steps).argmin(axis=0)[None], axis=0)[0]
    levels, step = levels_for(step), step * length
    estimate = scale[:, None] * rebuilt + step[:, None] * (levels - top / 2)
    stretch = radius / jnp.maximum(_dots(estimate, directions), 0.5)
    return levels.astype(jnp.uint8), scale * stretch, step * stretch, estimate * stretch[:, None]


def _dots(a: Array, b: Array) -> Array:
    return (a * b).sum(axis=-1)


def _pack_signs(signs: Array, pages: Pages) -> Array:
    width = pages.words.shape[-1]
    flags = jnp.pad(signs > 0, ((0, 0), (0, 32 * width - signs.shape[1])))
    return bits.pack(flags.reshape(len(signs), width, 32))
