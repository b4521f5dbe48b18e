"""Vectors to a batch of coded rows. A row's code depends on the training and on that row alone."""

import numpy as np

from signfull_faiss import _checks as checks
from signfull_faiss import _scalars as scalars
from signfull_faiss._arrays import Arrays, polar, signs_of, within
from signfull_faiss._coding import refinement
from signfull_faiss._coding.decoding import rebuilt_from
from signfull_faiss._coding.quantizer import Quantizer
from signfull_faiss._inputs import dense
from signfull_faiss._kernels.layout import ZERO_ROW_RADIUS
from signfull_faiss._kernels.rows import second_lists
from signfull_faiss._progress import progress
from signfull_faiss._threads import in_threads

_CHUNK_VALUES = 2**18  # so that the passes over a chunk stay in the cache
_WIDE_CHUNK = 2048
_NEAR_LISTS = 12  # among which a row's lists are chosen


def encode(quantizer: Quantizer, x: checks.Rows) -> Arrays | None:
    """All of `x`, checked and encoded before anything is stored. None if it has no rows."""
    encoder, n = quantizer.encoder, x.shape[0]
    most = min(_WIDE_CHUNK, 2**22 // encoder.nbits)
    if not quantizer.is_wide:
        most = min(max(_CHUNK_VALUES // max(encoder.d, encoder.nbits), 48), most)
    parts = checks.parts(x, most)
    if not parts:
        return None
    first = _encode(quantizer, checks.chunk(x, parts[0], quantizer.metric))
    if len(parts) == 1:
        return first
    batch = {name: np.empty((n, *a.shape[1:]), a.dtype) for name, a in first.items()}

    def fill(part: slice) -> None:
        coded = _encode(quantizer, checks.chunk(x, part, quantizer.metric)) if part.start else first
        for name, array in coded.items():
            batch[name][part] = array
        bar.update(part.stop - part.start)

    with progress("encoding", n, "row") as bar:
        in_threads(fill, parts)
    return batch


def _encode(quantizer: Quantizer, x: checks.Rows) -> Arrays:
    if quantizer.is_wide:
        y, radius = quantizer.encoder.project_wide(x)
        batch = _packed(
            quantizer, y, {"radius": radius}, (radius == 0) & quantizer.metric.normalises
        )
        return _in_lists([batch], lists_for(quantizer, y))
    x, zero = quantizer.metric.prepared(raw := dense(x))
    if quantizer.encoder.thresholds is not None:
        return _packed(quantizer, quantizer.encoder.project(raw), {}, zero)
    v = x if quantizer.mean is None else x - quantizer.mean
    lists = lists_for(quantizer, v)
    if not quantizer.list_centred:
        return _in_lists(
            [_code(quantizer, v, np.zeros((1, v.shape[1]), "f4"), zero, len(v))], lists
        )
    # Both copies go through the encoder together, since it works on several rows at once.
    assert quantizer.centres
    centres = quantizer.centres.vectors[np.concatenate(lists)]
    offsets = (v - centres.reshape(len(lists), *v.shape)).reshape(centres.shape)
    both = _code(quantizer, offsets, centres, np.tile(zero, len(lists)), len(v))
    second = {name: a[len(v) :] for name, a in both.items() if name != "refinement"}
    return _in_lists([{name: a[: len(v)] for name, a in both.items()}, second], lists)


def lists_for(quantizer: Quantizer, v: np.ndarray) -> list[np.ndarray]:
    """Each row's list, and with spill its second."""
    if not quantizer.centres:
        return []
    near = quantizer.centres.nearest(quantizer.model, v, _NEAR_LISTS)
    if not quantizer.spill:
        return [near[:, 0]]
    second = near[:, 1].copy()
    second_lists(v, quantizer.centres.vectors, near, second)
    return [near[:, 0], second]


def _in_lists(copies: list[Arrays], lists: list[np.ndarray]) -> Arrays:
    batch = copies[0] | ({"list": lists[0].astype(np.int32)} if lists else {})
    if len(lists) > 1:
        second = {name: array for name, array in copies[-1].items() if name != "refinement"}
        batch |= within("spill", second | {"list": lists[1].astype(np.int32)})
    return batch


def _code(
    quantizer: Quantizer, offsets: np.ndarray, centres: np.ndarray, zero: np.ndarray, refined: int
) -> Arrays:
    """Rows as offsets from their centres. The first `refined` of them get refinement, if any do."""
    metric, mean = quantizer.metric, quantizer.mean
    directions, radius = polar(offsets)
    values, gain = quantizer.encoder.encode(directions)
    batch = _packed(quantizer, values, {"radius": radius, "gain": gain}, zero)
    rebuilt = estimates = None
    if quantizer.list_centred or quantizer.refine:
        rebuilt = rebuilt_from(quantizer.encoder, batch)
        main, fallback = (estimator.factor * estimator.linear for estimator in quantizer.estimators)
        slope = (
            main if gain is None else np.where(gain, main * scalars.gain(batch), fallback)[:, None]
        )
        estimates = np.float32(slope) * rebuilt
    if "lean" in quantizer.dtypes:
        lean = metric.leans(directions, estimates, centres, mean)
        batch["lean"] = lean.astype(quantizer.dtypes["lean"])
    if rebuilt is not None and quantizer.refine:
        own = slice(refined)
        batch["refinement"] = refinement.encode(
            directions[own],
            radius[own],
            rebuilt[own],
            quantizer.refine,
            lambda estimates: metric.biases(offsets[own], estimates, centres[own], mean),
        )
    return batch


def _packed(quantizer: Quantizer, values: np.ndarray, numbers: Arrays, zero: np.ndarray) -> Arrays:
    """Signs and scalars as they are stored, with the zero rows marked."""
    if "radius" not in quantizer.dtypes:
        return {"codes": _reserving_all_set(values, zero)}
    radius = np.where(zero, np.float32(ZERO_ROW_RADIUS), numbers["radius"])
    if "gain" not in quantizer.dtypes:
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
