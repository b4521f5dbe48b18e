"""Fit a decoder by alternating least squares with re-encoding, then calibrate its scores."""

from typing import NamedTuple

import faiss
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from signfull_faiss import estimators
from signfull_faiss._blocks import in_blocks, in_threads
from signfull_faiss._encoders.learned import sweeps
from signfull_faiss._progress import progress
from signfull_faiss._scoring.model import matmul

SWEEPS = 10
_ROUNDS = (4,) * 8 + (SWEEPS,) * 2  # sweeps in each round: early decoders deserve no more
_ROWS_PER_BIT = 24  # with fewer, the decoder fits the codes of its training rows and no others
_BLOCK = 1024
_NEIGHBOURS = 5


class Fit(NamedTuple):
    decoder: np.ndarray
    start: np.ndarray
    curve: np.ndarray
    beats_frame: bool


def fit(directions: np.ndarray, frame: np.ndarray, seed: int) -> Fit:
    """Learn from unit rows (n, d), starting from the signs of a random `frame` (nbits, d)."""
    rng, (nbits, d) = np.random.default_rng(seed), frame.shape
    noise = min(0.15 * d / max(len(directions), 1), 4)
    filler = _unit(rng.standard_normal((max(64 - len(directions), 0), d), np.float32))
    rows = rng.permutation(np.concatenate([directions, filler]))
    held_out, rows = np.split(rows, [min(len(rows) // 8, 512)])
    size = -(-max(len(rows), min(_ROWS_PER_BIT * nbits, 32_768)) // _BLOCK) * _BLOCK
    tables = None
    with progress("training", 1 + len(_ROUNDS), "round") as bar:
        for count in (0, *_ROUNDS):
            tables = _refit(tables, count, _enlarged(rows, size, noise, rng), frame)
            bar.update()
    assert tables is not None
    return Fit(
        np.asarray(tables.decoder),
        np.asarray(tables.start),
        *_calibrate(tables, frame, held_out, rows),
    )


def _enlarged(rows: np.ndarray, size: int, noise: float, rng: np.random.Generator) -> np.ndarray:
    """The rows, then blends of them up to `size`. Noise stands for what so few rows did not show."""
    extra, d = size - len(rows), rows.shape[1]
    first, second = rows[rng.integers(len(rows), size=(2, extra))]
    blends = _unit(first + rng.choice(np.float32([-0.7, 0.7]), (extra, 1)) * second)
    blends += rng.standard_normal((extra, d), np.float32) * np.float32(np.sqrt(noise / d))
    return np.concatenate([rows, _unit(blends)])


def _refit(
    tables: sweeps.Tables | None, count: int, rows: np.ndarray, frame: np.ndarray
) -> sweeps.Tables:
    def moments(u: np.ndarray) -> list[np.ndarray]:
        signs = jnp.sign(matmul(u, frame)) if tables is None else _encode(tables, count, u)
        return [np.asarray(moment, np.float64) for moment in _moments(signs, u)]

    ss = su = uu = 0
    for moment in in_threads(moments, np.split(rows, len(rows) // _BLOCK)):
        ss, su, uu = ss + moment[0], su + moment[1], uu + moment[2]
    nbits, d = frame.shape
    decoder = np.linalg.solve(ss + 1e-4 * len(rows) * np.eye(nbits), su)
    start = np.linalg.solve(uu + 1e-3 * len(rows) / d * np.eye(d), np.transpose(su)).T
    return sweeps.tables(decoder.astype(np.float32), start)


def _calibrate(
    tables: sweeps.Tables, frame: np.ndarray, held_out: np.ndarray, rows: np.ndarray
) -> tuple[np.ndarray, bool]:
    """The curve rho = t (a + b t^2), and whether it is closer to the truth than the frame's rho_sn.

    A reconstruction's cosine t falls short of the true one. The curve makes up the shortfall, on
    average, for the neighbours of rows that training never saw, and for those rows themselves.
    """
    signs = in_blocks(lambda u: _encode(tables, SWEEPS, u), held_out)
    rebuilt = _unit(signs @ np.asarray(tables.decoder))
    truth, nearest = faiss.knn(held_out, rows, _NEIGHBOURS, faiss.METRIC_INNER_PRODUCT)
    t, own = np.einsum("nkd,nd->nk", rows[nearest], rebuilt), np.sum(held_out * rebuilt, axis=1)
    (t1, t3), (own1, own3) = ((v.mean(dtype="f8"), (v**3).mean(dtype="f8")) for v in (t, own))
    if min(t1, own1) < 0.05:
        return np.float32([1, 0]), False
    b = np.clip((1 / own1 - truth.mean() / t1) / max(own3 / own1 - t3 / t1, 1e-3), 0, 0.5)
    a = max((truth.mean() - b * t3) / t1, 0.5)
    plain = np.asarray(estimators.rho_sn((held_out @ frame.T)[:, None], rows[nearest] @ frame.T))
    return np.float32([a, b]), bool(np.std(t * (a + b * t * t) - truth) < np.std(plain - truth))


def _encode(tables: sweeps.Tables, count: int, u: np.ndarray) -> Array:
    return sweeps.descend(tables, sweeps.schedule(count), u, matmul(u, tables.decoder))


@jax.jit
def _moments(signs: Array, u: Array) -> tuple[Array, ...]:
    return tuple(
        jnp.matmul(a.T, b, precision="highest") for a, b in ((signs, signs), (signs, u), (u, u))
    )


def _unit(x: np.ndarray) -> np.ndarray:
    return x / np.maximum(np.linalg.norm(x, axis=1, keepdims=True), 1e-30)
