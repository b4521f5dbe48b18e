"""Vectors to a batch of coded rows. A row's code depends on the training and on that row alone."""

import numpy as np

from signfull_faiss._coding import refinement, scalars
from signfull_faiss._coding.codec import Codec
from signfull_faiss._coding.decoding import rebuilt_from
from signfull_faiss._inputs import checks
from signfull_faiss._inputs.conversion import dense
from signfull_faiss._kernels.coding.algebra import second_lists
from signfull_faiss._kernels.coding.vectors import polar
from signfull_faiss._kernels.layout import ZERO_ROW_RADIUS
from signfull_faiss._runtime.arrays import Arrays, signs_of, within
from signfull_faiss._runtime.progress import progress
from signfull_faiss._runtime.threads import in_threads

_CHUNK_VALUES = 2**18  # so that the passes over a chunk stay in the cache
_WIDE_CHUNK = 2048
_NEAR_LISTS = 12  # among which a row's lists are chosen


def encode(codec: Codec, x: checks.Rows) -> Arrays | None:
    """All of `x`, checked and encoded before anything is stored. None if it has no rows."""
    encoder, n = codec.encoder, x.shape[0]
    most = min(_WIDE_CHUNK, 2**22 // encoder.nbits)
    if not codec.is_wide:
        most = min(max(_CHUNK_VALUES // max(encoder.d, encoder.nbits), 48), most)
    parts = checks.parts(x, most)
    if not parts:
        return None
    first = _encode(codec, checks.chunk(x, parts[0], codec.metric))
    if len(parts) == 1:
        return first
    batch = {name: np.empty((n, *a.shape[1:]), a.dtype) for name, a in first.items()}

    def fill(part: slice) -> None:
        coded = _encode(codec, checks.chunk(x, part, codec.metric)) if part.start else first
        for name, array in coded.items():
            batch[name][part] = array
        bar.update(part.stop - part.start)

    with progress("encoding", n, "row") as bar:
        in_threads(fill, parts)
    return batch


def _encode(codec: Codec, x: checks.Rows) -> Arrays:
    if codec.is_wide:
        y, radius = codec.encoder.project_wide(x)
        batch = _packed(codec, y, {"radius": radius}, (radius == 0) & codec.metric.normalises)
        return _in_lists([batch], lists_for(codec, y))
    x, zero = codec.metric.prepared(raw := dense(x))
    if codec.encoder.thresholds is not None:
        return _packed(codec, codec.encoder.project(raw), {}, zero)
    v = x if codec.mean is None else x - codec.mean
    lists = lists_for(codec, v)
    if not codec.list_centred:
        return _in_lists([_code(codec, v, np.zeros((1, v.shape[1]), "f4"), zero, len(v))], lists)
    # Both copies go through the encoder together, since it works on several rows at once.
    assert codec.centres
    centres = codec.centres.vectors[np.concatenate(lists)]
    offsets = (v - centres.reshape(len(lists), *v.shape)).reshape(centres.shape)
    both = _code(codec, offsets, centres, np.tile(zero, len(lists)), len(v))
    second = {name: a[len(v) :] for name, a in both.items() if name != "refinement"}
    return _in_lists([{name: a[: len(v)] for name, a in both.items()}, second], lists)


def lists_for(codec: Codec, v: np.ndarray) -> list[np.ndarray]:
    """Each row's list, and with spill its second."""
    if not codec.centres:
        return []
    near = codec.centres.nearest(codec.model, v, _NEAR_LISTS)
    if not codec.spill:
        return [near[:, 0]]
    second = near[:, 1].copy()
    second_lists(v, codec.centres.vectors, near, second)
    return [near[:, 0], second]


def _in_lists(copies: list[Arrays], lists: list[np.ndarray]) -> Arrays:
    batch = copies[0] | ({"list": lists[0].astype(np.int32)} if lists else {})
    if len(lists) > 1:
        second = {name: array for name, array in copies[-1].items() if name != "refinement"}
        batch |= within("spill", second | {"list": lists[1].astype(np.int32)})
    return batch


def _code(
    codec: Codec, offsets: np.ndarray, centres: np.ndarray, zero: np.ndarray, refined: int
) -> Arrays:
    """Rows as offsets from their centres. The first `refined` of them get refinement, if any do."""
    metric, mean = codec.metric, codec.mean
    directions, radius = polar(offsets)
    values, gain = codec.encoder.encode(directions)
    batch = _packed(codec, values, {"radius": radius, "gain": gain}, zero)
    rebuilt = estimates = None
    if codec.list_centred or codec.refine:
        rebuilt = rebuilt_from(codec.encoder, batch)
        main, fallback = (estimator.factor * estimator.linear for estimator in codec.estimators)
        slope = (
            main if gain is None else np.where(gain, main * scalars.gain(batch), fallback)[:, None]
        )
        estimates = np.float32(slope) * rebuilt
    if "lean" in codec.dtypes:
        lean = metric.leans(directions, estimates, centres, mean)
        batch["lean"] = lean.astype(codec.dtypes["lean"])
    if rebuilt is not None and codec.refine:
        own = slice(refined)
        batch["refinement"] = refinement.encode(
            directions[own],
            radius[own],
            rebuilt[own],
            codec.refine,
            lambda estimates: metric.biases(offsets[own], estimates, centres[own], mean),
        )
    return batch


def _packed(codec: Codec, values: np.ndarray, numbers: Arrays, zero: np.ndarray) -> Arrays:
    """Signs and scalars as they are stored, with the zero rows marked."""
    if "radius" not in codec.dtypes:
        return {"codes": _reserving_all_set(values, zero)}
    radius = np.where(zero, np.float32(ZERO_ROW_RADIUS), numbers["radius"])
    if "gain" not in codec.dtypes:
        return {"codes": signs_of(values), "radius": radius}
    gain = scalars.pack_gain(numbers["gain"])
    return {"codes": signs_of(values), "radius": scalars.pack_radius(radius), "gain": gain}


def _reserving_all_set(y: np.ndarray, zero: np.ndarray) -> np.ndarray:
    """Keep the code of all +1 for zero rows: one row in 2^nbits gives up its weakest sign."""
    codes = signs_of(y)
    clashes = np.flatnonzero(~zero & (codes == 255).all(axis=1))
    weakest = y[clashes].argmin(axis=1)
    codes[zero] = 255
    codes[clashes, weakest // 8] ^= (1 << weakest % 8).astype(np.uint8)
    return codes
