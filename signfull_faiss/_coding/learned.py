"""Learned signs s: a vector x is about s @ decoder, so x . q is about s . (decoder @ q).

There are three projections. The main one is the decoder. The fallback is a random orthogonal
projection, the "frame", for vectors that the decoder reconstructs badly. The third is a blend whose
signs make the best query for a Hamming search of the decoder's codes.

The signs are chosen by annealed coordinate descent, and training alternates that with least squares
for the decoder. An error counts for more along the directions in which the vectors vary most, since
queries vary most along them too. The query still needs only one projection, so every store works
unchanged. A vector's "fit" is its cosine with its reconstruction.

A vector's code depends only on the training and on that vector. The fallback is used:

- for the whole index, if it has fewer than max(64, d / 2, d - 256) different training vectors, or
  if the decoder does not clearly win a recall test at the end of training;
- for a vector that the decoder fits badly, or much worse than nearly all the training vectors. So a
  rare kind of vector can still be found, and data that drifts keeps its recall. A block with such a
  vector is scanned twice, and training a new index removes that cost;
- with `center=True`, also for a vector whose fit is among the worst 3%, and whose error is over 2.3
  times the usual one.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from signfull_faiss._coding import scalars
from signfull_faiss._coding.encoders import (
    FALLBACK,
    Encoded,
    Encoder,
    fidelity,
    frame,
    require_small_matrix,
)
from signfull_faiss._coding.int8 import round_to_int8, to_int8
from signfull_faiss._inputs.checks import finite
from signfull_faiss._kernels.algebra import multiply, unit
from signfull_faiss._kernels.nearest import find_nearest
from signfull_faiss._kernels.quantizing import (
    ONE,
    ROWS,
    SIGNS,
    ZERO,
    Descent,
    GroupedMatrix,
    descend,
)
from signfull_faiss._runtime.arrays import Arrays, pad_to, recall, round_up, slices
from signfull_faiss._runtime.memory import empty_aligned
from signfull_faiss._runtime.notices import progress
from signfull_faiss._runtime.threads import cached_property, map_in_threads

SWEEPS = 12  # eight are a third faster, but lose 0.004 of recall
START = 1.42  # scales the linear guess into soft signs, which are relaxed to the range -1 to +1
_STRESS = 0.15  # error along a direction is weighted by the variance along it, to this power
_MATRICES = ("decoder", "start", "frame")
_MOST_BITS = 8192  # encoding takes memory and time proportional to nbits^2
_ALL_FALL_BACK = 2  # a floor that no fit reaches

# Rough early decoders need few sweeps and few rows. Ten iterations on all the rows would take five
# times as long, and cut the squared error by 1% on embeddings and 3% on images.
_EARLY_SWEEPS, _LAST_SWEEPS = (4, 4, 4, 4), 8
_EARLY_SHARE, _EARLY_ROWS_PER_BIT = 1 / 4, 10
_ROWS_PER_BIT = 24  # with fewer training vectors per bit, the decoder overfits
# Sums over a chunk are exact in float32, for coordinates of so many steps. BLAS would round others
# differently on each number of threads, and the same input must give the same codes.
_CHUNK, _STEPS = 2**14, 2**10
_WIDEST = 2  # dimensions per bit; above this, the decoder is fitted in a PCA subspace

_EVALUATION_ROWS = _RARITY_ROWS = 4096
_NEIGHBOURS = 5
_CLEAR_GAIN = 0.006  # a smaller gain in recall could be chance
_UNUSUAL = 1.5  # a vector is an outlier if 1 - fit is over this times its 99th percentile
_LOW_FITS, _LARGE_ERROR = (0.15, 0.03), 2.3  # two quantiles, and a multiple of the median


class SweepTables(NamedTuple):
    decoder: np.ndarray  # (nbits, d)
    start: np.ndarray  # (nbits, d): the best linear predictor of a vector's signs
    descent: Descent


class Learned(Encoder):
    name = "learned"
    learns = True

    def __init__(self, d: int, nbits: int, seed: int, **trained: np.ndarray) -> None:
        super().__init__(d, nbits, seed)
        require_small_matrix(self.name, d, nbits, most_d=_MOST_BITS)
        if nbits > _MOST_BITS:
            raise ValueError(f"the learned encoder takes nbits up to {_MOST_BITS:,}, got {nbits:,}")
        self._trained = {}
        if trained:
            for name in _MATRICES:
                if f"{name}_units" in trained:  # it was saved in int8
                    trained[name] = trained[name] * trained[f"{name}_units"][:, None]
            shapes: dict[str, tuple[int, ...]] = dict.fromkeys(_MATRICES, (nbits, d))
            shapes |= {"shrink": (1,), "curve": (2,), "floor": (1,), "blend": (1,)}
            shapes |= {"rare": (3,)} if "rare" in trained else {}
            self._trained = {name: finite(name, trained[name], *shapes[name]) for name in shapes}
            decoder, start = trained["decoder"], trained["start"]
            blend = decoder + start * trained["blend"]
            self.projections = np.stack([decoder, trained["frame"], blend])
            self.curve = trained["curve"]

    def train(self, directions: np.ndarray, radius: np.ndarray | None = None) -> "Learned":
        d, nbits, seed = self.d, self.nbits, self.seed
        arrays = _fit_encoder(directions, round_to_int8(frame(d, nbits, seed)), seed)
        if radius is not None and arrays["floor"] != _ALL_FALL_BACK:
            some = slice(None, None, len(radius) // _RARITY_ROWS + 1)
            fit = Learned(d, nbits, seed, **arrays)._signs(directions[some])[1]
            arrays["rare"] = _limits_for_rare_rows(fit, radius[some])
        return Learned(d, nbits, seed, **arrays)

    def encode(self, x: np.ndarray, radius: np.ndarray | None = None) -> Encoded:
        """A gain of 0 marks a vector that is encoded with the fallback projection."""
        shrink, floor = self._trained["shrink"], self._trained["floor"]
        if floor == _ALL_FALL_BACK and radius is not None:
            return Encoded(self.project(x, FALLBACK), np.zeros(len(x), np.float32))
        signs, fit, decoded = self._signs(x)
        scale, poor = fit**shrink, fit < floor
        if radius is not None and "rare" in self._trained:
            usual, low, most_error = self._trained["rare"]
            scale = np.maximum(scale, usual ** (1 + shrink) / fit) if shrink else scale
            poor |= (fit < low) & (_residual_length(fit, radius) > most_error)
        gain = scale / np.maximum(np.sqrt(np.vecdot(decoded, decoded)), 1e-6)
        poor &= x.any(axis=1)
        if radius is not None and poor.any():
            signs[poor], gain[poor] = self.project(x[poor], FALLBACK), 0
            decoded[poor] = self.decode(np.where(signs[poor] >= 0, 1, -1), FALLBACK)
        return Encoded(signs, gain, decoded)

    def arrays(self) -> Arrays:
        return dict(self._saved)

    def _signs(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The signs, each vector's fit, and what the signs decode to."""
        signs = choose_signs(self.tables, x)
        decoded = self.decode(signs)
        return signs, np.maximum(np.vecdot(unit(decoded), x), 1e-6), decoded

    @cached_property
    def _saved(self) -> Arrays:
        """The arrays to save, in int8 where that is exact. Every commit needs them."""
        arrays = dict(self._trained)
        for name in _MATRICES if arrays else ():
            if np.array_equal(arrays[name], round_to_int8(arrays[name])):
                arrays[name], arrays[f"{name}_units"] = to_int8(arrays[name])
        return arrays

    @cached_property
    def tables(self) -> SweepTables:
        return sweep_tables(self._trained["decoder"], self._trained["start"])


def sweep_tables(decoder: np.ndarray, start: np.ndarray) -> SweepTables:
    rows = np.pad(decoder.astype(np.float64), ((0, -len(decoder) % SIGNS), (0, 0)))
    variances, axes = np.linalg.eigh(rows @ rows.T)
    relative = variances.clip(0) * rows.shape[1] / max(variances.sum(), 1e-300)
    stressed = (axes * (relative + 0.05) ** _STRESS) @ (axes.T @ rows)
    gram = stressed @ rows.T
    weight = np.maximum(np.diag(gram), 1e-12)
    # The signs of a block are updated together, so they overshoot if they are correlated, as on
    # low-rank data. Scaling by the block's largest eigenvalue shortens their steps.
    cosines = gram / np.sqrt(weight * weight[:, None])
    blocks = [cosines[part, part] for part in slices(len(gram), SIGNS)]
    overlap = np.linalg.eigvalsh(blocks)[:, -1]
    weight = weight * np.repeat(np.maximum(overlap / 1.8, 1), SIGNS)
    coupling = gram / weight[:, None] - np.eye(len(gram))
    diagonal = np.diag(coupling)
    descent = Descent(
        _in_groups(START * start),
        _in_groups(stressed / weight[:, None]),
        _in_groups(coupling - np.diag(diagonal)),
        diagonal.astype(np.float32),
    )
    decoder, start = (np.ascontiguousarray(array, np.float32) for array in (decoder, start))
    return SweepTables(decoder, start, descent)


def _in_groups(matrix: np.ndarray) -> GroupedMatrix:
    weights, units = to_int8(np.pad(matrix, [(0, -size % SIGNS) for size in matrix.shape]))
    groups = weights.reshape(len(weights) // SIGNS, SIGNS, -1, 4).swapaxes(1, 2)
    aligned = empty_aligned((len(groups), groups[0].size), np.int8)
    aligned[:] = groups.reshape(aligned.shape)
    return GroupedMatrix(aligned, units / ONE, -ZERO * weights.sum(axis=1, dtype=np.int32))


def from_groups(matrix: GroupedMatrix) -> np.ndarray:
    """The padded matrix as floats."""
    groups = matrix.weights.reshape(len(matrix.weights), -1, SIGNS, 4).swapaxes(1, 2)
    return groups.reshape(len(matrix.units), -1) * (ONE * matrix.units[:, None])


@cache
def schedule(sweeps: int) -> np.ndarray:
    """For each sweep, how sharply soft signs are pushed to +-1, and how far past their optimum."""
    done = np.linspace(0, 1, sweeps - 1) ** 0.77
    annealing = np.stack([1.37 * 4.26**done, 0.13 + 1.11 * done], axis=1)
    return np.vstack([annealing, [10, 0.25]]).astype(np.float32)  # the last sweep hardens them


def choose_signs(tables: SweepTables, directions: np.ndarray, sweeps: int = SWEEPS) -> np.ndarray:
    """Choose the signs (n, nbits), as +-1, that bring signs @ decoder nearest to unit vectors."""
    (n, d), nbits, padded = directions.shape, len(tables.decoder), len(tables.descent.diagonal)
    x = pad_to(pad_to(directions, round_up(d, SIGNS), axis=1), round_up(n, ROWS))
    x, soft = np.ascontiguousarray(x, np.float32), np.empty((len(x), padded), np.uint8)
    scratch = np.empty((ROWS, x.shape[1]), np.uint8), np.empty((ROWS, padded), np.float32)
    descend(x, tables.descent, schedule(sweeps), *scratch, soft)
    return (soft[:n, :nbits] >= ZERO) * np.float32(2) - 1


def choose_signs_in_threads(
    tables: SweepTables, directions: np.ndarray, sweeps: int = SWEEPS
) -> np.ndarray:
    parts = slices(len(directions), 256)
    return np.concatenate(
        map_in_threads(lambda part: choose_signs(tables, directions[part], sweeps), parts)
    )


def fit_decoder(rows: np.ndarray, frame: np.ndarray, seed: int) -> SweepTables:
    """Fit a decoder without calibrating it, for rows of about unit length."""
    noise, rng = 0.15 * rows.shape[1] / len(rows), np.random.default_rng(seed)
    return _alternate(rows, frame, noise, rng)


def calibrate(
    tables: SweepTables, frame: np.ndarray, held_out: np.ndarray, rows: np.ndarray
) -> Arrays:
    """Test a fitted decoder on held-out vectors, and choose the scalars that score its codes.

    shrink  a vector's score is scaled by its fit to this power. That helps when the quantization
            errors of neighbours are mostly unrelated, as they are for images.
    curve   (a, b) of rho = t (a + b t^2), where t is the scaled cosine with a reconstruction.
    floor   the fit below which a vector is better encoded with the random fallback projection.
    blend   how much of `start` to add to the decoder in a Hamming query.
    """
    decoder, start, xb = tables.decoder, tables.start, rows[:_EVALUATION_ROWS]
    rebuilt, decoded = decode_own_signs(tables, held_out), decode_own_signs(tables, xb)
    truth = _nearest(held_out, xb, 10)[1]
    recalls = {
        power: recall(_nearest(held_out, _apply_gains(decoded, xb, power), 10)[1], truth)
        for power in (0, 0.5, 1)
    }
    best = max(recalls.values())
    shrink = max(recalls, key=recalls.__getitem__) if best > recalls[0] + _CLEAR_GAIN else 0
    plain = recall(_nearest(multiply(held_out, frame), np.sign(multiply(xb, frame)), 10)[1], truth)
    curve = _fit_curve(_apply_gains(rebuilt, held_out, shrink), held_out, rows[:_CHUNK])
    fits = np.sum(unit(rebuilt) * held_out, axis=1)
    unusual = 1 - _UNUSUAL * (1 - np.quantile(fits, 0.01))
    learning_helps = best > plain + _CLEAR_GAIN and curve
    floor = max(fidelity(*frame.shape[::-1]), unusual) if learning_helps else _ALL_FALL_BACK
    of_decoder, of_start = (np.square(_product(xb, matrix)).sum() for matrix in (decoder, start))
    blend = np.sqrt(of_decoder / (of_start + 1e-30))
    return _float_arrays(shrink=shrink, curve=curve or (1, 0), floor=floor, blend=blend)


def decode_own_signs(tables: SweepTables, x: np.ndarray) -> np.ndarray:
    return _product(choose_signs_in_threads(tables, x), tables.decoder.T)


def _product(x: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """The product x @ matrix.T, which unlike BLAS's is the same on any number of threads."""
    matrix = np.ascontiguousarray(matrix, np.float32)
    parts = map_in_threads(lambda part: multiply(x[part], matrix), slices(len(x), 256))
    return np.concatenate(parts)


def _fit_encoder(directions: np.ndarray, frame: np.ndarray, seed: int) -> Arrays:
    """Learn from unit vectors (n, d), starting from the signs of a random `frame` (nbits, d)."""
    rng, (nbits, d) = np.random.default_rng(seed), frame.shape
    kinds = np.unique(np.packbits(directions @ frame[:64].T > 0, axis=1), axis=0)
    if len(kinds) < max(64, d // 2, d - 256):
        return _fallback_arrays(frame)  # too few distinct vectors to learn from
    rows, noise = rng.permutation(directions), 0.15 * d / len(directions)
    held_out, rows = np.split(rows, [min(len(rows) // 8, 512)])
    if d > _WIDEST * nbits:
        basis = _principal_axes(rows, round(_WIDEST * nbits * 3 / 4), rng)
        reduced, noise = unit(_product(rows, basis.T)), noise * basis.shape[1] / d
        inside = _alternate(reduced, _product(frame, basis.T), noise, rng)
        decoder, start = _product(inside.decoder, basis), _product(inside.start, basis)
        tables = sweep_tables(round_to_int8(decoder), round_to_int8(start))
    else:
        tables = _alternate(rows, frame, noise, rng)
    matrices = {"decoder": tables.decoder, "start": tables.start, "frame": frame}
    return matrices | calibrate(tables, frame, held_out, rows)


def _alternate(
    rows: np.ndarray, frame: np.ndarray, noise: float, rng: np.random.Generator
) -> SweepTables:
    """Alternate between choosing signs and fitting the decoder to them by least squares."""
    nbits = len(frame)
    rows = _pad_with_blends(rows, min(_ROWS_PER_BIT * nbits, 32_768), noise, rng)
    size, tables = max(int(_EARLY_SHARE * len(rows)), _EARLY_ROWS_PER_BIT * nbits), None
    with progress("training", 2 + len(_EARLY_SWEEPS), "round") as bar:
        for sweeps in (0, *_EARLY_SWEEPS):
            tables = _refit(tables, sweeps, rows[rng.permutation(len(rows))[:size]], frame)
            bar.update()
        tables = _refit(tables, _LAST_SWEEPS, rows, frame)
        bar.update()
    return tables


def _refit(
    tables: SweepTables | None, sweeps: int, rows: np.ndarray, frame: np.ndarray
) -> SweepTables:
    ss = su = uu = np.float64(0)
    for part in slices(len(rows), _CHUNK):
        u = rows[part]
        if tables:
            signs = choose_signs_in_threads(tables, u, sweeps)
        else:
            signs = np.sign(_product(u, frame))
        u = np.rint(u * _STEPS) / _STEPS
        precise = u.astype(np.float64)
        ss, su, uu = ss + signs.T @ signs, su + signs.T @ u, uu + precise.T @ precise
    nbits, d = frame.shape
    decoder = np.linalg.solve(ss + 1e-4 * len(rows) * np.eye(nbits), su)
    start = np.linalg.solve(uu + 1e-3 * len(rows) / d * np.eye(d), np.transpose(su)).T
    # Searches project in int8. Signs are chosen for the rounded decoder, so that costs no recall.
    return sweep_tables(round_to_int8(decoder), round_to_int8(start))


def _pad_with_blends(
    rows: np.ndarray, size: int, noise: float, rng: np.random.Generator
) -> np.ndarray:
    """Pad the training set to `size` with random blends of its vectors.

    The added noise stands in for the variation that a small sample lacks.
    """
    extra, d = size - len(rows), rows.shape[1]
    if extra <= 0:
        return rows
    first, second = rows[rng.integers(len(rows), size=(2, extra))]
    blends = unit(first + rng.choice(np.array([-0.7, 0.7], np.float32), (extra, 1)) * second)
    blends += rng.standard_normal((extra, d), np.float32) * np.float32(np.sqrt(noise / d))
    return np.concatenate([rows, unit(blends)])


def _principal_axes(rows: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """The top principal axes (d, count), by subspace iteration. The bits describe only these."""
    rows, axes = rows[: 6 * count], rng.standard_normal((rows.shape[1], count), np.float32)
    for _ in range(2):
        parts = (rows[part] for part in slices(len(rows), 2048))
        spread = sum(_product(some.T, _product(axes.T, some)) for some in parts)
        axes = np.linalg.qr(np.float64(spread))[0].astype(np.float32)
    return axes


def _fit_curve(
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


def _apply_gains(rebuilt: np.ndarray, rows: np.ndarray, shrink: float) -> np.ndarray:
    """Reconstructions times their gains, rounded as they are stored."""
    fit = np.maximum(np.sum(unit(rebuilt) * rows, axis=1), 1e-6)
    gain = scalars.pack_gain(fit**shrink / (np.linalg.norm(rebuilt, axis=1) + 1e-6))
    return rebuilt * scalars.gain({"gain": gain})[:, None]


def _limits_for_rare_rows(fit: np.ndarray, radius: np.ndarray) -> np.ndarray:
    """Three limits for vectors of a kind that training has hardly seen, from the usual ones.

    Such vectors share much of their quantization error, so `shrink` would make them miss each
    other. With it, one whose fit is below the first limit scores itself as if it had that fit. One
    whose fit is below the second limit, and whose error is above the third, uses the fallback.
    """
    most_error = _LARGE_ERROR * np.median(_residual_length(fit, radius))
    return np.array([*np.quantile(fit, _LOW_FITS), most_error], np.float32)


def _residual_length(fit: np.ndarray, radius: np.ndarray) -> np.ndarray:
    """The length of what the signs leave out."""
    return radius * np.sqrt(np.maximum(1 - fit * fit, 0))


def _fallback_arrays(frame: np.ndarray) -> Arrays:
    """The arrays of an encoder that uses the random fallback projection for every vector."""
    matrices = {"decoder": frame / np.float32(frame.size**0.5), "start": frame, "frame": frame}
    return matrices | _float_arrays(shrink=0, curve=(1, 0), floor=_ALL_FALL_BACK, blend=0)


def _float_arrays(**values: object) -> Arrays:
    return {name: np.array(value, np.float32, ndmin=1) for name, value in values.items()}


def _nearest(queries: np.ndarray, rows: np.ndarray, k: int) -> tuple[np.ndarray, np.ndarray]:
    return find_nearest(queries, rows, k, by_distance=False)
