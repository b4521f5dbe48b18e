"""Choose the signs s that bring s @ decoder nearest to u, by annealed coordinate descent.

Quantization error is weighted more along the directions in which the vectors vary most, since
queries vary most along them too.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from signfull_faiss._kernels.algebra import multiply
from signfull_faiss._kernels.quantizing import ONE, ROWS, SIGNS, descend
from signfull_faiss._runtime.arrays import pad_to, round_up, slices
from signfull_faiss._runtime.threads import map_in_threads

SWEEPS = 12  # eight are a third faster, but lose 0.004 of recall
START = 1.42  # scales the linear guess into soft signs, which are relaxed to the range -1 to +1
_STRESS = 0.15  # error along a direction is weighted by the variance along it, to this power


class Tables(NamedTuple):
    decoder: np.ndarray  # (nbits, d)
    start: np.ndarray  # (nbits, d): the best linear predictor of a vector's signs
    targets: np.ndarray  # (padded nbits, d): gives each sign's optimum, ignoring the others
    coupling: np.ndarray  # how the other signs shift each optimum, laid out for `descend`
    units: np.ndarray  # (padded nbits,): the scale of each sign's int16 coupling


def tables(decoder: np.ndarray, start: np.ndarray) -> Tables:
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
    # The finest step at which the weights fit in int16, and a sum over all signs fits in int32.
    sizes = np.abs(coupling)
    units = np.maximum(sizes.max(axis=1) / 32000, sizes.sum(axis=1) * ONE / 2e9) + 1e-30
    weights = np.rint(coupling / units[:, None]).astype(np.int16)
    pairs = weights.reshape(-1, SIGNS, len(gram) // 2, 2)
    decoder, start, targets, units = (
        np.ascontiguousarray(array, np.float32)
        for array in (decoder, start, stressed / weight[:, None], units / ONE)
    )
    return Tables(decoder, start, targets, pairs.swapaxes(1, 2).reshape(len(pairs), -1), units)


@cache
def schedule(sweeps: int) -> np.ndarray:
    """For each sweep, how sharply soft signs are pushed to +-1, and how far past their optimum."""
    progress = np.linspace(0, 1, sweeps - 1) ** 0.77
    annealing = np.stack([1.37 * 4.26**progress, 0.13 + 1.11 * progress], axis=1)
    return np.vstack([annealing, [10, 0.25]]).astype(np.float32)  # the last sweep hardens them


def encode(tables: Tables, directions: np.ndarray, sweeps: int = SWEEPS) -> np.ndarray:
    """Signs (n, nbits) as +-1, for unit vectors."""
    n, nbits = len(directions), len(tables.decoder)
    target = pad_to(multiply(directions, tables.targets), round_up(n, ROWS))
    soft = np.zeros(target.shape, np.int16)
    soft[:n, :nbits] = (multiply(directions, tables.start) * (START * ONE)).clip(-ONE, ONE)
    descend(tables.coupling, tables.units, schedule(sweeps), target, soft)
    return np.where(soft[:n, :nbits] >= 0, np.float32(1), np.float32(-1))


def encode_many(tables: Tables, directions: np.ndarray, sweeps: int = SWEEPS) -> np.ndarray:
    parts = slices(len(directions), 256)
    return np.concatenate(
        map_in_threads(lambda part: encode(tables, directions[part], sweeps), parts)
    )
