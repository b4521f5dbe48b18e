"""Vectors to a batch of coded rows, and back. A code depends on the training and its row alone.

Refinement codes are the error that the signs leave, quantized to a few bits per coordinate. A
vector has an integer level per coordinate, and three factors: the scale of its signs, the step of
its levels, and its bias. With `rebuilt` for what the signs decode to, its residual from its
centroid is about scale * rebuilt + step * (levels - middle).
"""

from collections.abc import Callable
from functools import partial
from types import ModuleType

import numpy as np
from numpy.typing import ArrayLike

from signfull_faiss._coding import scalars
from signfull_faiss._coding.codec import Codec
from signfull_faiss._coding.encoders import FALLBACK, Encoder
from signfull_faiss._inputs import checks
from signfull_faiss._inputs.conversion import ArrayT, dense
from signfull_faiss._kernels.algebra import choose_second_lists, polar, unit
from signfull_faiss._kernels.ivf.views import ZERO_ROW_RADIUS
from signfull_faiss._kernels.quantizing import quantise
from signfull_faiss._runtime.arrays import (
    Arrays,
    add_prefix,
    concatenate_arrays,
    pack_signs,
    pad_to,
    round_up,
    slices,
    unpack_signs,
)
from signfull_faiss._runtime.durable import NO_CHECKPOINTS, Checkpoints
from signfull_faiss._runtime.notices import progress
from signfull_faiss._runtime.threads import map_in_threads, thread_count
from signfull_faiss._storage.records import planes

# For each bit width, the step size with the least squared error for a Gaussian of variance 1.
GAUSSIAN_STEPS = {2: 0.9957, 4: 0.3352, 5: 0.1881, 6: 0.1041, 8: 0.0308}
# The RMS quantization error, in steps. Rounding alone gives 0.289, and clipping adds the rest.
_ERROR_IN_STEPS = {2: 0.34, 4: 0.305, 5: 0.295, 6: 0.29, 8: 0.289}
_CHUNK_VALUES = 2**18  # so that the passes over a chunk stay in the cache
_WIDE_CHUNK = 2048
_NEAR_LISTS = 12  # among which a row's lists are chosen


def encode(
    codec: Codec, x: checks.Rows, checkpoints: Checkpoints = NO_CHECKPOINTS
) -> Arrays | None:
    """Check and encode all of `x`, before anything is stored. Returns None if it has no rows."""
    encoder, n = codec.encoder, x.shape[0]
    most = min(_WIDE_CHUNK, 2**22 // encoder.nbits)
    if not codec.is_wide:
        most = min(max(_CHUNK_VALUES // max(encoder.d, encoder.nbits), 48), most)
        most = min(most, max(-(-n // thread_count()), 64))  # so that every thread has a share
    parts = checks.parts(x, most)
    if not parts:
        return None

    def encode_part(part: slice) -> Arrays:
        return _encode(codec, checks.chunk(x, part, codec.metric))

    first = encode_part(parts[0])
    if len(parts) == 1:
        return _with_fields(codec, first)

    def fill(batch: Arrays, rows: slice) -> None:
        def fill_part(part: slice) -> None:
            coded = first if part == parts[0] else encode_part(part)
            for name, array in coded.items():
                batch[name][part] = array
            bar.update(part.stop - part.start)

        map_in_threads(fill_part, slices(rows.stop, parts[0].stop, rows.start))

    with progress("encoding", n, "row") as bar:
        return _with_fields(codec, checkpoints.filled("codes", first, n, fill, bar.update))


def encode_entries(
    codec: Codec, v: np.ndarray, lists: list[np.ndarray], zero: np.ndarray
) -> list[Arrays]:
    """Signs to scan, for decoded, centred rows that move to new lists. No record changes."""

    def encode_part(own: np.ndarray, part: slice) -> Arrays:
        return _encode_residuals(codec, v[part], own[part], zero[part], 0) | {"list": own[part]}

    parts = slices(len(v), 128)
    return [concatenate_arrays(map_in_threads(partial(encode_part, own), parts)) for own in lists]


def second_copies(codec: Codec, batch: Arrays) -> Arrays:
    """The spilled entries of refined rows, from their records alone."""
    v = decode_centred(codec, batch)
    return _spill_rows(codec, batch, v, _near_lists(codec, v), is_zero(codec, batch))


def choose_lists(codec: Codec, v: np.ndarray) -> list[np.ndarray]:
    """Each centred row's list, and with spill its second list."""
    near = _near_lists(codec, v)
    first = near[:, 0]
    return [first, _second_list(codec, v, near, first)] if codec.spill else [first]


def decode(codec: Codec, batch: Arrays) -> np.ndarray:
    """The vectors that coded rows stand for. Under cosine, they have unit length."""
    x = decode_centred(codec, batch)
    if codec.mean is not None:
        x += codec.mean
    x = codec.metric.prepared(x)[0]
    x[is_zero(codec, batch)] = 0
    return x


def decode_centred(codec: Codec, batch: Arrays) -> np.ndarray:
    x = decode_signs(codec.encoder, batch)
    if codec.refine:
        x = _decode_levels(batch, x, codec.refine)
    else:
        x = unit(x) * (scalars.radius(batch)[:, None] if "radius" in batch else 1)
    if codec.centroids and codec.list_centred:
        x += codec.centroids.at(batch["list"])
    return x


def decode_signs(encoder: Encoder, batch: Arrays) -> np.ndarray:
    """Each row's signs times the projection that it was coded with."""
    signs = unpack_signs(batch["codes"])
    vectors = encoder.decode(signs)
    if "gain" in batch and not batch["gain"].all():
        fallback = batch["gain"] == 0
        vectors[fallback] = encoder.decode(signs[fallback], FALLBACK)
    return vectors


def is_zero(codec: Codec, batch: Arrays) -> np.ndarray:
    """Which rows are marked as having been all zero, under cosine."""
    if "radius" not in batch:
        return (batch["codes"] == 255).all(axis=1)
    return (scalars.radius(batch) > ZERO_ROW_RADIUS - 1) & codec.metric.normalises


def error_per_coordinate(batch: Arrays, bits: int) -> np.ndarray:
    """Each vector's RMS quantization error per coordinate, after refinement."""
    return batch["factors"][:, 1] * _ERROR_IN_STEPS[bits]


def pack_levels(levels: ArrayT, bits: int, d: int, xp: ModuleType = np) -> ArrayT:
    """In each plane, byte j holds coordinates j, j + size, ..., the lowest bits first."""
    each, below = [], bits
    for width, size in planes(d, bits):
        below -= width
        values = (levels >> below) & (2**width - 1)
        if missing := size * 8 // width - levels.shape[1]:
            values = xp.hstack([values, xp.zeros((len(values), missing), values.dtype)])
        parts = values.reshape(len(levels), -1, size).swapaxes(0, 1)
        each.append(sum(part << number * width for number, part in enumerate(parts)))
    return xp.hstack(each)


def unpack_levels(stored: ArrayT, bits: int, d: int, xp: ModuleType = np) -> ArrayT:
    """Levels (..., d) as floats, centred on zero."""
    levels, start = np.uint8(0), 0
    for width, size in planes(d, bits):
        plane, start = stored[..., start : start + size], start + size
        parts = [(plane >> shift) & (2**width - 1) for shift in range(0, 8, width)]
        levels = (levels << width % 8) | xp.concatenate(parts, axis=-1)[..., :d]
    return xp.astype(levels, np.float32) - (2**bits - 1) / 2


def standalone_dtype(codec: Codec) -> np.dtype:
    """The layout of a coded row as one string of bytes, for FAISS's `sa_encode` and `sa_decode`."""
    encoder = codec.encoder
    fields: list[tuple] = [("codes", np.uint8, (encoder.nbits // 8,)), *codec.dtypes.items()]
    if codec.list_centred:
        fields.append(("list", np.min_scalar_type(codec.nlist - 1)))
    if codec.refine:
        size = sum(size for _, size in planes(encoder.d, codec.refine))
        fields += [("levels", np.uint8, (size,)), ("factors", np.float32, (3,))]
    return np.dtype(fields)


def pack_standalone(kind: np.dtype, batch: Arrays | None) -> np.ndarray:
    packed = np.empty(len(batch["codes"]) if batch else 0, kind)
    for name in packed.dtype.names or ():
        packed[name] = batch[name] if batch else 0
    return packed.view(np.uint8).reshape(len(packed), packed.itemsize)


def unpack_standalone(kind: np.dtype, codes: ArrayLike) -> Arrays:
    codes = np.ascontiguousarray(codes)
    if codes.dtype != np.uint8 or codes.shape[1:] != (kind.itemsize,):
        raise ValueError(
            f"expected uint8 codes of shape (n, {kind.itemsize}), got {codes.dtype} {codes.shape}"
        )
    return {name: np.ascontiguousarray(codes.view(kind)[name][:, 0]) for name in kind.names or ()}


def _encode(codec: Codec, x: checks.Rows) -> Arrays:
    if codec.is_wide:
        v, radius = codec.encoder.project_wide(x)
        zero = (radius == 0) & codec.metric.normalises
        batch, near = _pack_rows(codec, v, zero, radius, None), _near_lists(codec, v)
    else:
        raw = dense(x)
        x, zero = codec.metric.prepared(raw)
        if codec.encoder.thresholds is not None:
            return {"codes": _pack_with_zero_code(codec.encoder.project(raw), zero)}
        v = x if codec.mean is None else x - codec.mean
        near = _near_lists(codec, v)
        batch = _encode_residuals(codec, v, near[:, 0], zero, codec.refine)
    if codec.centroids:
        batch["list"] = near[:, 0].astype(np.int32)
    if codec.format:
        second = second_copies(codec, batch) if codec.spill else {}
        batch = {"records": codec.format.pack(batch)}
    else:
        second = _spill_rows(codec, batch, v, near, zero) if codec.spill else {}
    return batch | add_prefix("spill", second)


def _with_fields(codec: Codec, batch: Arrays) -> Arrays:
    return batch | codec.format.unpack(batch["records"]) if codec.format else batch


def _near_lists(codec: Codec, v: np.ndarray) -> np.ndarray:
    if not codec.centroids:
        return np.zeros((len(v), 1), np.int64)
    return codec.centroids.nearest(codec.model, v, _NEAR_LISTS)


def _second_list(codec: Codec, v: np.ndarray, near: np.ndarray, first: np.ndarray) -> np.ndarray:
    assert codec.centroids
    lists = codec.centroids.lists.astype(np.int64)
    second = lists[(lists.searchsorted(first) + 1) % len(lists)]
    choose_second_lists(v, codec.centroids.vectors, np.column_stack([first, near]), second)
    return second


def _spill_rows(
    codec: Codec, batch: Arrays, v: np.ndarray, near: np.ndarray, zero: np.ndarray
) -> Arrays:
    """Signs that were not taken about a list's centroid serve in any list as they are."""
    lists = _second_list(codec, v, near, batch["list"])
    copy = _encode_residuals(codec, v, lists, zero, 0) if codec.list_centred else batch
    return {name: copy[name] for name in ("codes", *codec.dtypes)} | {"list": lists.astype("i4")}


def _encode_residuals(
    codec: Codec, v: np.ndarray, lists: np.ndarray, zero: np.ndarray, bits: int
) -> Arrays:
    """Encode centred rows as offsets from their centroids, with `bits` of refinement."""
    metric, mean, centroids = codec.metric, codec.mean, np.zeros((1, v.shape[1]), np.float32)
    if codec.centroids and codec.list_centred:
        centroids = codec.centroids.at(lists)
    offsets = v - centroids if codec.list_centred else v
    directions, radius = polar(offsets)
    values, gain, rebuilt = codec.encoder.encode(directions, radius)
    batch = _pack_rows(codec, values, zero, radius, gain)
    estimates = directions  # only scores about list centroids use the estimates
    if codec.list_centred or bits:
        rebuilt = decode_signs(codec.encoder, batch) if rebuilt is None else rebuilt
        main, fallback = (estimator.factor * estimator.linear for estimator in codec.estimators)
        slope = main if gain is None else np.where(gain, main * scalars.gain(batch), fallback)
        estimates = np.float32(slope).reshape(-1, 1) * rebuilt
    if "cross_term" in codec.dtypes:
        cross_term = metric.cross_terms(directions, estimates, centroids, mean)
        batch["cross_term"] = cross_term.astype(codec.dtypes["cross_term"])
    if rebuilt is not None and bits:
        bias_of = partial(metric.biases, offsets, centroids=centroids, mean=mean)
        batch |= _encode_levels(directions, radius, rebuilt, bits, bias_of)
    return batch


def _pack_rows(
    codec: Codec, values: np.ndarray, zero: np.ndarray, radius: np.ndarray, gain: np.ndarray | None
) -> Arrays:
    """Signs and scalars as they are stored, with the zero rows marked."""
    if "radius" not in codec.dtypes:
        return {"codes": _pack_with_zero_code(values, zero)}
    radius = np.where(zero, np.float32(ZERO_ROW_RADIUS), radius)
    if gain is None:
        return {"codes": pack_signs(values), "radius": radius}
    radius, gain = scalars.pack_radius(radius), scalars.pack_gain(gain)
    return {"codes": pack_signs(values), "radius": radius, "gain": gain}


def _pack_with_zero_code(y: np.ndarray, zero: np.ndarray) -> np.ndarray:
    """Keep the code of all +1 for zero rows: one row in 2^nbits gives up its weakest sign."""
    codes = pack_signs(y)
    clashes = np.flatnonzero(~zero & (codes == 255).all(axis=1))
    weakest = y[clashes].argmin(axis=1)
    codes[zero] = 255
    codes[clashes, weakest // 8] ^= (1 << weakest % 8).astype(np.uint8)
    return codes


def _encode_levels(
    directions: np.ndarray,
    radius: np.ndarray,
    rebuilt: np.ndarray,
    bits: int,
    bias_of: Callable[[np.ndarray], np.ndarray],
) -> Arrays:
    """`rebuilt` is what the signs decode to. `bias_of` maps the decoded residuals to biases."""
    n, d = directions.shape
    scale = np.vecdot(directions, rebuilt) / np.maximum(np.vecdot(rebuilt, rebuilt), 1e-30)
    first = scale[:, None] * rebuilt
    left, length = polar(directions - first)
    left = pad_to(left, round_up(d, 128 // planes(d, bits)[0][0]), axis=1)
    levels, step = np.empty(left.shape, np.uint8), np.empty(n, np.float32)
    quantise(left, d, bits, GAUSSIAN_STEPS[bits], levels, step)
    step *= length
    estimate = first + step[:, None] * (levels[:, :d] - np.float32((2**bits - 1) / 2))
    # Least squares is too short along the vector itself, where its neighbours lie, so stretch it.
    stretch = radius / np.maximum(np.vecdot(estimate, directions), 0.5)
    factors = [scale * stretch, step * stretch, bias_of(estimate * stretch[:, None])]
    return {
        "levels": pack_levels(levels, bits, d),
        "factors": np.stack(factors, axis=1, dtype="f4"),
    }


def _decode_levels(batch: Arrays, rebuilt: np.ndarray, bits: int) -> np.ndarray:
    factors, levels = batch["factors"], unpack_levels(batch["levels"], bits, rebuilt.shape[1])
    return factors[:, :1] * rebuilt + factors[:, 1:2] * levels
