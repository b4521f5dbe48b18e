"""Vectors to a batch of coded rows. A row's code depends on the training and on that row alone."""

from functools import partial

import numpy as np

from signfull_faiss._coding import refinement, scalars
from signfull_faiss._coding.codec import Codec
from signfull_faiss._coding.decoding import is_zero, less_the_mean, rebuilt_from
from signfull_faiss._inputs import checks
from signfull_faiss._inputs.conversion import dense
from signfull_faiss._kernels.algebra import choose_second_lists, polar
from signfull_faiss._kernels.ivf.views import ZERO_ROW_RADIUS
from signfull_faiss._runtime.arrays import (
    Arrays,
    add_prefix,
    concatenate_arrays,
    pack_signs,
    slices,
)
from signfull_faiss._runtime.durable import NO_CHECKPOINTS, Checkpoints
from signfull_faiss._runtime.notices import progress
from signfull_faiss._runtime.threads import map_in_threads, thread_count

_CHUNK_VALUES = 2**18  # so that the passes over a chunk stay in the cache
_WIDE_CHUNK = 2048
_NEAR_LISTS = 12  # among which a row's lists are chosen


def encode(
    codec: Codec, x: checks.Rows, checkpoints: Checkpoints = NO_CHECKPOINTS
) -> Arrays | None:
    """All of `x`, checked and encoded before anything is stored. None if it has no rows."""
    encoder, n = codec.encoder, x.shape[0]
    most = min(_WIDE_CHUNK, 2**22 // encoder.nbits)
    if not codec.is_wide:
        most = min(max(_CHUNK_VALUES // max(encoder.d, encoder.nbits), 48), most)
        most = min(most, max(-(-n // thread_count()), 64))  # so that every thread has a share
    parts = checks.parts(x, most)
    if not parts:
        return None
    first = _encode(codec, checks.chunk(x, parts[0], codec.metric))
    if len(parts) == 1:
        return _with_fields(codec, first)

    def fill(batch: Arrays, rows: slice) -> None:
        def code(part: slice) -> None:
            is_new = part != parts[0]
            coded = _encode(codec, checks.chunk(x, part, codec.metric)) if is_new else first
            for name, array in coded.items():
                batch[name][part] = array
            bar.update(part.stop - part.start)

        map_in_threads(code, slices(rows.stop, parts[0].stop, rows.start))

    with progress("encoding", n, "row") as bar:
        return _with_fields(codec, checkpoints.filled("codes", first, n, fill, bar.update))


def entries_in(
    codec: Codec, v: np.ndarray, lists: list[np.ndarray], zero: np.ndarray
) -> list[Arrays]:
    """Signs to scan, for decoded rows less the mean that move to `lists_for`. No record changes."""

    def code(task: tuple[np.ndarray, slice]) -> Arrays:
        own, part = task
        return _code(codec, v[part], own[part], zero[part], 0) | {"list": own[part]}

    coded = (map_in_threads(code, [(own, part) for part in slices(len(v), 128)]) for own in lists)
    return list(map(concatenate_arrays, coded))


def second_copies(codec: Codec, batch: Arrays) -> Arrays:
    """The spilled entries of refined rows, from their records alone."""
    v = less_the_mean(codec, batch)
    return _second_copies(codec, batch, v, _near_lists(codec, v), is_zero(codec, batch))


def lists_for(codec: Codec, v: np.ndarray) -> list[np.ndarray]:
    """For rows less the mean: each one's list, and with spill its second."""
    near = _near_lists(codec, v)
    return [near[:, 0], *([_second_list(codec, v, near, near[:, 0])] if codec.spill else [])]


def _with_fields(codec: Codec, batch: Arrays) -> Arrays:
    return batch | codec.format.unpack(batch["records"]) if codec.format else batch


def _encode(codec: Codec, x: checks.Rows) -> Arrays:
    if codec.is_wide:
        v, radius = codec.encoder.project_wide(x)
        zero = (radius == 0) & codec.metric.normalises
        batch, near = _packed(codec, v, {"radius": radius}, zero), _near_lists(codec, v)
    else:
        x, zero = codec.metric.prepared(raw := dense(x))
        if codec.encoder.thresholds is not None:
            return _packed(codec, codec.encoder.project(raw), {}, zero)
        v = x if codec.mean is None else x - codec.mean
        near = _near_lists(codec, v)
        batch = _code(codec, v, near[:, 0], zero, codec.refine)
    if codec.centroids:
        batch["list"] = near[:, 0].astype(np.int32)
    if codec.format:
        second = second_copies(codec, batch) if codec.spill else {}
        batch = {"records": codec.format.pack(batch)}
    else:
        second = _second_copies(codec, batch, v, near, zero) if codec.spill else {}
    return batch | add_prefix("spill", second)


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


def _second_copies(
    codec: Codec, batch: Arrays, v: np.ndarray, near: np.ndarray, zero: np.ndarray
) -> Arrays:
    """Signs that were not taken about a list's centroid serve in any list as they are."""
    lists = _second_list(codec, v, near, batch["list"])
    copy = _code(codec, v, lists, zero, 0) if codec.list_centred else batch
    return {name: copy[name] for name in ("codes", *codec.dtypes)} | {"list": lists.astype("i4")}


def _code(codec: Codec, v: np.ndarray, lists: np.ndarray, zero: np.ndarray, bits: int) -> Arrays:
    """Rows less the mean, as offsets from their centroids, with `bits` of refinement."""
    metric, mean, centroids = codec.metric, codec.mean, np.zeros((1, v.shape[1]), np.float32)
    if codec.centroids and codec.list_centred:
        centroids = codec.centroids.at(lists)
    offsets = v - centroids if codec.list_centred else v
    directions, radius = polar(offsets)
    values, gain = codec.encoder.encode(directions, radius)
    batch = _packed(codec, values, {"radius": radius, "gain": gain}, zero)
    rebuilt = estimates = None
    if codec.list_centred or bits:
        rebuilt = rebuilt_from(codec.encoder, batch)
        main, fallback = (estimator.factor * estimator.linear for estimator in codec.estimators)
        slope = main if gain is None else np.where(gain, main * scalars.gain(batch), fallback)
        estimates = np.float32(slope).reshape(-1, 1) * rebuilt
    if "cross_term" in codec.dtypes:
        cross_term = metric.cross_terms(directions, estimates, centroids, mean)
        batch["cross_term"] = cross_term.astype(codec.dtypes["cross_term"])
    if rebuilt is not None and bits:
        bias_of = partial(metric.biases, offsets, centroids=centroids, mean=mean)
        batch |= refinement.encode(directions, radius, rebuilt, bits, bias_of)
    return batch


def _packed(codec: Codec, values: np.ndarray, numbers: Arrays, zero: np.ndarray) -> Arrays:
    """Signs and scalars as they are stored, with the zero rows marked."""
    if "radius" not in codec.dtypes:
        return {"codes": _reserving_all_set(values, zero)}
    radius = np.where(zero, np.float32(ZERO_ROW_RADIUS), numbers["radius"])
    if "gain" not in codec.dtypes:
        return {"codes": pack_signs(values), "radius": radius}
    gain = scalars.pack_gain(numbers["gain"])
    return {"codes": pack_signs(values), "radius": scalars.pack_radius(radius), "gain": gain}


def _reserving_all_set(y: np.ndarray, zero: np.ndarray) -> np.ndarray:
    """Keep the code of all +1 for zero rows: one row in 2^nbits gives up its weakest sign."""
    codes = pack_signs(y)
    clashes = np.flatnonzero(~zero & (codes == 255).all(axis=1))
    weakest = y[clashes].argmin(axis=1)
    codes[zero] = 255
    codes[clashes, weakest // 8] ^= (1 << weakest % 8).astype(np.uint8)
    return codes
