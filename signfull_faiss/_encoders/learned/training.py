"""Fit a decoder by alternating least squares with re-encoding."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from signfull_faiss._arrays import unit
from signfull_faiss._blocks import in_threads
from signfull_faiss._encoders.learned import calibration, sweeps
from signfull_faiss._encoders.learned.sweeps import SWEEPS, encode
from signfull_faiss._progress import progress
from signfull_faiss._scoring.model import matmul

_ROUNDS = (4,) * 8 + (SWEEPS,) * 2  # sweeps in each round: early decoders deserve no more
_ROWS_PER_BIT = 24  # with fewer, the decoder fits the codes of its training rows and no others
_BLOCK = 1024


def fit(directions: np.ndarray, frame: np.ndarray, seed: int) -> dict[str, np.ndarray]:
    """Learn from unit rows (n, d), starting from the signs of a random `frame` (nbits, d)."""
    rng, (nbits, d) = np.random.default_rng(seed), frame.shape
    if len(np.unique(np.packbits(directions @ frame[:64].T > 0, axis=1), axis=0)) < max(64, d // 2):
        return calibration.frame_only(frame)  # too few different rows to learn from
    rows, noise = rng.permutation(directions), 0.15 * d / len(directions)
    held_out, rows = np.split(rows, [min(len(rows) // 8, 512)])
    size = -(-max(len(rows), min(_ROWS_PER_BIT * nbits, 32_768)) // _BLOCK) * _BLOCK
    tables = None
    with progress("training", 1 + len(_ROUNDS), "round") as bar:
        for count in (0, *_ROUNDS):
            tables = _refit(tables, count, _enlarged(rows, size, noise, rng), frame)
            bar.update()
    assert tables is not None
    matrices = {"decoder": np.asarray(tables.decoder), "start": np.asarray(tables.start)}
    return matrices | {"frame": frame} | calibration.calibrate(tables, frame, held_out, rows)


def _enlarged(rows: np.ndarray, size: int, noise: float, rng: np.random.Generator) -> np.ndarray:
    """The rows, then blends of them up to `size`. Noise stands for what few rows cannot show."""
    extra, d = size - len(rows), rows.shape[1]
    first, second = rows[rng.integers(len(rows), size=(2, extra))]
    blends = unit(first + rng.choice(np.array([-0.7, 0.7], np.float32), (extra, 1)) * second)
    blends += rng.standard_normal((extra, d), np.float32) * np.float32(np.sqrt(noise / d))
    return np.concatenate([rows, unit(blends)])


def _refit(
    tables: sweeps.Tables | None, count: int, rows: np.ndarray, frame: np.ndarray
) -> sweeps.Tables:
    def moments(u: np.ndarray) -> list[np.ndarray]:
        signs = jnp.sign(matmul(u, frame)) if tables is None else encode(tables, u, count)
        return [np.asarray(moment, np.float64) for moment in _moments(signs, u)]

    ss = su = uu = 0
    for moment in in_threads(moments, np.split(rows, len(rows) // _BLOCK)):
        ss, su, uu = ss + moment[0], su + moment[1], uu + moment[2]
    nbits, d = frame.shape
    decoder = np.linalg.solve(ss + 1e-4 * len(rows) * np.eye(nbits), su)
    start = np.linalg.solve(uu + 1e-3 * len(rows) / d * np.eye(d), np.transpose(su)).T
    return sweeps.tables(decoder.astype(np.float32), start)


@jax.jit
def _moments(signs: Array, u: Array) -> tuple[Array, ...]:
    return tuple(
        jnp.matmul(a.T, b, precision="highest") for a, b in ((signs, signs), (signs, u), (u, u))
    )
