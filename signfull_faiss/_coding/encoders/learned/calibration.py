"""Test a fitted decoder on held-out vectors, and choose how its codes are scored."""

import faiss
import numpy as np

from signfull_faiss._coding import scalars
from signfull_faiss._coding.encoders.learned import sweeps
from signfull_faiss._coding.encoders.orthogonal import fidelity
from signfull_faiss._kernels.algebra import unit
from signfull_faiss._runtime.arrays import recall

_TRIAL_ROWS = 4096
_NEIGHBOURS = 5
_CLEAR_GAIN = 0.006  # a smaller gain in recall could be chance
_UNUSUAL = 1.5  # a vector is an outlier if 1 - fit is over this times its 99th percentile
_LOW_FITS, _LARGE_ERROR = (0.15, 0.03), 2.3  # two quantiles, and a multiple of the median
NEVER = 2  # a floor that no cosine reaches, so every vector uses the fallback


def calibrate(
    tables: sweeps.Tables, frame: np.ndarray, held_out: np.ndarray, rows: np.ndarray
) -> dict[str, np.ndarray]:
    """The scalar parameters of a learned encoder.

    A vector's "fit" is its cosine with its reconstruction.

    shrink  a vector's score is scaled by its fit to this power. That helps when the quantization
            errors of neighbours are mostly unrelated, as they are for images.
    curve   (a, b) of rho = t (a + b t^2), where t is the scaled cosine with a reconstruction.
    floor   the fit below which a vector is better encoded with the random fallback projection.
    blend   how much of `start` to add to the decoder in a Hamming query.
    """
    decoder, start = tables.decoder, tables.start

    def rebuilt(u: np.ndarray) -> np.ndarray:
        return sweeps.encode_many(tables, u) @ decoder

    trial = rows[:_TRIAL_ROWS]
    codes = rebuilt(trial)
    truth = _nearest(held_out, trial, 10)[1]
    tried = {
        power: recall(_nearest(held_out, _scaled(codes, trial, power), 10)[1], truth)
        for power in (0, 0.5, 1)
    }
    best = max(tried.values())
    shrink = max(tried, key=tried.__getitem__) if best > tried[0] + _CLEAR_GAIN else 0
    plain = recall(_nearest(held_out @ frame.T, np.sign(trial @ frame.T), 10)[1], truth)
    curve = _curve(_scaled(rebuilt(held_out), held_out, shrink), held_out, rows)
    fits = np.sum(unit(rebuilt(held_out)) * held_out, axis=1)
    unusual = 1 - _UNUSUAL * (1 - np.quantile(fits, 0.01))
    learning_helps = best > plain + _CLEAR_GAIN and curve
    floor = max(fidelity(*frame.shape[::-1]), unusual) if learning_helps else NEVER
    blend = np.linalg.norm(trial @ decoder.T) / (np.linalg.norm(trial @ start.T) + 1e-30)
    return _small(shrink=shrink, curve=curve or (1, 0), floor=floor, blend=blend)


def rare_rows(fit: np.ndarray, radius: np.ndarray) -> np.ndarray:
    """Three limits for vectors of a kind that training has hardly seen, from the usual ones.

    Such vectors share much of their quantization error, so `shrink` would make them miss each
    other. With it, one whose fit is below the first limit scores itself as if it had that fit. One
    whose fit is below the second limit, and whose error is above the third, uses the fallback.
    """
    most_error = _LARGE_ERROR * np.median(error(fit, radius))
    return np.array([*np.quantile(fit, _LOW_FITS), most_error], np.float32)


def error(fit: np.ndarray, radius: np.ndarray) -> np.ndarray:
    """The length of what the signs leave out."""
    return radius * np.sqrt(np.maximum(1 - fit * fit, 0))


def frame_only(frame: np.ndarray) -> dict[str, np.ndarray]:
    """The arrays of an encoder that uses the random fallback projection for every vector."""
    small = _small(shrink=0, curve=(1, 0), floor=NEVER, blend=0)
    return {"decoder": frame / np.float32(frame.size**0.5), "start": frame, "frame": frame} | small


def _scaled(rebuilt: np.ndarray, rows: np.ndarray, shrink: float) -> np.ndarray:
    """Reconstructions times their gains, rounded as they are stored."""
    fit = np.maximum(np.sum(unit(rebuilt) * rows, axis=1), 1e-6)
    gain = scalars.pack_gain(fit**shrink / (np.linalg.norm(rebuilt, axis=1) + 1e-6))
    return rebuilt * scalars.gain({"gain": gain})[:, None]


def _small(**values: object) -> dict[str, np.ndarray]:
    return {name: np.array(value, np.float32, ndmin=1) for name, value in values.items()}


def _curve(
    rebuilt: np.ndarray, held_out: np.ndarray, rows: np.ndarray
) -> tuple[float, float] | None:
    """Fit the curve that corrects t's average underestimate, for neighbours and self-matches."""
    truth, nearest = _nearest(held_out, rows, _NEIGHBOURS)
    t, own = np.einsum("nkd,nd->nk", rows[nearest], rebuilt), np.sum(held_out * rebuilt, axis=1)
    (t1, t3), (own1, own3) = ((v.mean(dtype="f8"), (v**3).mean(dtype="f8")) for v in (t, own))
    if min(t1, own1) < 0.05:
        return None
    b = np.clip((1 / own1 - truth.mean() / t1) / max(own3 / own1 - t3 / t1, 1e-3), 0, 0.5)
    return max((truth.mean() - b * t3) / t1, 0.5), b


def _nearest(queries: np.ndarray, rows: np.ndarray, k: int) -> tuple[np.ndarray, np.ndarray]:
    return faiss.knn(queries, rows, k, faiss.METRIC_INNER_PRODUCT)
