"""Learned signs s: a vector x is about s @ decoder, so x . q is about s . (decoder @ q).

There are three projections. The main one is the decoder. The fallback is a random orthogonal
projection, the "frame", for vectors that the decoder reconstructs badly. The third is a blend whose
signs make the best query for a Hamming search of the decoder's codes.

The signs are chosen by annealed coordinate descent, and training alternates that with least squares
for the decoder. An error counts for more along the directions in which the vectors vary most. The
query still needs only one projection, so every store works unchanged.

A vector's code depends only on the training and on that vector. The fallback is used:

- for the whole index, if it has fewer than max(64, d / 2, d - 256) different training vectors, or
  if the decoder does not clearly win a recall test at the end of training;
- for a vector that the decoder fits badly, or much worse than nearly all the training vectors. So a
  rare kind of vector can still be found, and data that drifts keeps its recall. A block with such a
  vector is scanned twice, and training a new index removes that cost;
- with `center=True`, also for a vector whose fit is among the worst 3%, and whose error is over 2.3
  times the usual one.
"""

from typing import Any

import numpy as np

from signfull_faiss._coding.encoders.base import FALLBACK, Encoder, require_small_matrix
from signfull_faiss._coding.encoders.learned import calibration, sweeps, training
from signfull_faiss._coding.encoders.orthogonal import frame
from signfull_faiss._coding.int8 import in_int8, to_int8
from signfull_faiss._inputs.checks import finite
from signfull_faiss._kernels.algebra import polar
from signfull_faiss._runtime.threads import cached_property

_MATRICES = ("decoder", "start", "frame")
_RARITY_ROWS = 4096
_MOST_BITS = 8192  # encoding takes memory and time proportional to nbits^2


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
            trained = _widened(trained)
            shapes: dict[str, tuple[int, ...]] = dict.fromkeys(_MATRICES, (nbits, d))
            shapes |= {"shrink": (1,), "curve": (2,), "floor": (1,), "blend": (1,)}
            shapes |= {"rare": (3,)} if "rare" in trained else {}
            self._trained = {name: finite(name, trained[name], *shapes[name]) for name in shapes}
            decoder, start = trained["decoder"], trained["start"]
            blend = decoder + start * trained["blend"]
            self.projections = np.stack([decoder, trained["frame"], blend])
            self.curve = trained["curve"]

    def trained(self, directions: np.ndarray, radius: np.ndarray | None = None) -> "Learned":
        d, nbits, seed = self.d, self.nbits, self.seed
        arrays = training.fit(directions, in_int8(frame(d, nbits, seed)), seed)
        if radius is not None and arrays["floor"] != calibration.NEVER:
            some = slice(None, None, len(radius) // _RARITY_ROWS + 1)
            fit = Learned(d, nbits, seed, **arrays)._signs(directions[some])[1]
            arrays["rare"] = calibration.rare_rows(fit, radius[some])
        return Learned(d, nbits, seed, **arrays)

    def encode(self, x: np.ndarray, radius: np.ndarray | None = None) -> tuple[np.ndarray, Any]:
        """A gain of 0 marks a vector that is encoded with the fallback projection."""
        shrink, floor = self._trained["shrink"], self._trained["floor"]
        if floor == calibration.NEVER and radius is not None:
            return self.project(x, FALLBACK), np.zeros(len(x), np.float32)
        signs, fit, length = self._signs(x)
        scale, poor = fit**shrink, fit < floor
        if radius is not None and "rare" in self._trained:
            usual, low, most_error = self._trained["rare"]
            scale = np.maximum(scale, usual ** (1 + shrink) / fit) if shrink else scale
            poor |= (fit < low) & (calibration.error(fit, radius) > most_error)
        gain = scale / np.maximum(length, 1e-6)
        if radius is not None and (poor := poor & x.any(axis=1)).any():
            signs[poor], gain[poor] = self.project(x[poor], FALLBACK), 0
        return signs, gain

    def arrays(self) -> dict[str, np.ndarray]:
        return dict(self._saved)

    def _signs(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The signs, each vector's cosine with what they decode to, and the length of that."""
        signs = sweeps.encode(self.tables, x)
        rebuilt, length = polar(self.decode(signs))
        return signs, np.maximum(np.vecdot(rebuilt, x), 1e-6), length

    @cached_property
    def _saved(self) -> dict[str, np.ndarray]:
        """Matrices that are exact in int8 are saved as int8.

        Cached, since every commit needs them.
        """
        arrays = dict(self._trained)
        for name in _MATRICES if arrays else ():
            if np.array_equal(arrays[name], in_int8(arrays[name])):
                arrays[name], arrays[f"{name}_units"] = to_int8(arrays[name])
        return arrays

    @cached_property
    def tables(self) -> sweeps.Tables:
        return sweeps.tables(self._trained["decoder"], self._trained["start"])


def _widened(arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    rounded = (name for name in _MATRICES if f"{name}_units" in arrays)
    return arrays | {name: arrays[name] * arrays[f"{name}_units"][:, None] for name in rounded}
