"""Fit a decoder by alternating least squares with re-encoding."""

import numpy as np

from signfull_faiss._coding.encoders.learned import calibration, sweeps
from signfull_faiss._coding.int8 import in_int8
from signfull_faiss._kernels.algebra import unit
from signfull_faiss._runtime.arrays import slices
from signfull_faiss._runtime.notices import progress

_ROUNDS = (4,) * 8 + (sweeps.SWEEPS,) * 2  # sweeps per round; rough early decoders need few
_ROWS_PER_BIT = 24  # with fewer training vectors per bit, the decoder overfits
_CHUNK = 16_384
_WIDEST = 2  # dimensions per bit; above this, the decoder is fitted in a PCA subspace


def fit(directions: np.ndarray, frame: np.ndarray, seed: int) -> dict[str, np.ndarray]:
    """Learn from unit vectors (n, d), starting from the signs of a random `frame` (nbits, d)."""
    rng, (nbits, d) = np.random.default_rng(seed), frame.shape
    kinds = np.unique(np.packbits(directions @ frame[:64].T > 0, axis=1), axis=0)
    if len(kinds) < max(64, d // 2, d - 256):
        return calibration.frame_only(frame)  # too few distinct vectors to learn from
    rows, noise = rng.permutation(directions), 0.15 * d / len(directions)
    held_out, rows = np.split(rows, [min(len(rows) // 8, 512)])
    rounds = _ROUNDS if len(rows) >= 3 * d else _ROUNDS[-5:-1]  # fewer rounds for little data
    if d > _WIDEST * nbits:
        basis = _principal_axes(rows, round(_WIDEST * nbits * 3 / 4), rng)
        reduced = unit(_in_parts(rows, basis))
        inside = _alternate(reduced, frame @ basis, noise * basis.shape[1] / d, rounds, rng)
        tables = sweeps.tables(in_int8(inside.decoder @ basis.T), in_int8(inside.start @ basis.T))
    else:
        tables = _alternate(rows, frame, noise, rounds, rng)
    matrices = {"decoder": tables.decoder, "start": tables.start, "frame": frame}
    return matrices | calibration.calibrate(tables, frame, held_out, rows)


def fitted_decoder(rows: np.ndarray, frame: np.ndarray, seed: int) -> sweeps.Tables:
    """The decoder alone, for rows of about unit length."""
    noise, rng = 0.15 * rows.shape[1] / len(rows), np.random.default_rng(seed)
    return _alternate(rows, frame, noise, _ROUNDS, rng)


def _alternate(
    rows: np.ndarray,
    frame: np.ndarray,
    noise: float,
    rounds: tuple[int, ...],
    rng: np.random.Generator,
) -> sweeps.Tables:
    nbits = len(frame)
    size, tables = max(len(rows), min(_ROWS_PER_BIT * nbits, 32_768)), None
    with progress("training", 1 + len(rounds), "round") as bar:
        for count in (0, *rounds):
            some = _enlarged(rows, size, noise, rng)
            if count < sweeps.SWEEPS:  # the early rounds also use only a sample
                some = some[rng.permutation(size)[: max(2 * _ROWS_PER_BIT * nbits, 16_384)]]
            tables = _refit(tables, count, some, frame)
            bar.update()
    assert tables is not None
    return tables


def _principal_axes(rows: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """The top principal axes (d, count), by subspace iteration.

    There are too few bits to describe the other directions.
    """
    rows, axes = rows[: 6 * count], rng.standard_normal((rows.shape[1], count), np.float32)
    for _ in range(2):
        parts = (rows[part] for part in slices(len(rows), 2048))
        spread = sum(some.T @ (some @ axes) for some in parts)
        axes = np.linalg.qr(spread)[0]
    return axes


def _in_parts(rows: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """rows @ matrix, in chunks so that Ctrl-C stays responsive."""
    return np.concatenate([rows[part] @ matrix for part in slices(len(rows), 2048)])


def _enlarged(rows: np.ndarray, size: int, noise: float, rng: np.random.Generator) -> np.ndarray:
    """Pad the training set to `size` with random blends of its vectors.

    The added noise stands in for the variation that a small sample lacks.
    """
    extra, d = size - len(rows), rows.shape[1]
    first, second = rows[rng.integers(len(rows), size=(2, extra))]
    blends = unit(first + rng.choice(np.array([-0.7, 0.7], np.float32), (extra, 1)) * second)
    blends += rng.standard_normal((extra, d), np.float32) * np.float32(np.sqrt(noise / d))
    return np.concatenate([rows, unit(blends)])


def _refit(
    tables: sweeps.Tables | None, count: int, rows: np.ndarray, frame: np.ndarray
) -> sweeps.Tables:
    ss = su = uu = np.float64(0)
    for part in slices(len(rows), _CHUNK):
        u = rows[part]
        signs = np.sign(u @ frame.T) if tables is None else sweeps.encode_many(tables, u, count)
        ss, su, uu = ss + signs.T @ signs, su + signs.T @ u, uu + u.T @ u
    nbits, d = frame.shape
    decoder = np.linalg.solve(ss + 1e-4 * len(rows) * np.eye(nbits), su)
    start = np.linalg.solve(uu + 1e-3 * len(rows) / d * np.eye(d), np.transpose(su)).T
    # Searches project in int8. Signs are chosen for the rounded decoder, so rounding costs no
    # recall.
    return sweeps.tables(in_int8(decoder), in_int8(start))
