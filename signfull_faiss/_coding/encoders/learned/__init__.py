"""Learned signs s: a vector x is about s @ decoder, so x . q is about s . (decoder @ q).

There are three projections. The main one is the decoder. The fallback is a random orthogonal
projection, the "frame", for vectors that the decoder reconstructs badly. The third is a blend whose
signs make the best query for a Hamming search of the decoder's codes.
"""

import numpy as np

from signfull_faiss._coding.encoders.base import FALLBACK, Encoder, require_small_matrix
from signfull_faiss._coding.encoders.learned import calibration, sweeps, training
from signfull_faiss._coding.encoders.orthogonal import frame
from signfull_faiss._coding.int8 import in_int8, to_int8
from signfull_faiss._inputs.checks import finite
from signfull_faiss._kernels.coding.vectors import polar
from signfull_faiss._runtime.lazy import cached_property

_MATRICES = ("decoder", "start", "frame")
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
            self._trained = {name: finite(name, trained[name], *shapes[name]) for name in shapes}
            decoder, start = trained["decoder"], trained["start"]
            blend = decoder + start * trained["blend"]
            self.projections = np.stack([decoder, trained["frame"], blend])
            self.curve = trained["curve"]

    def trained(self, directions: np.ndarray) -> "Learned":
        random = in_int8(frame(self.d, self.nbits, self.seed))
        return Learned(self.d, self.nbits, self.seed, **training.fit(directions, random, self.seed))

    def encode(self, x: np.ndarray, may_fall_back: bool = True) -> tuple[np.ndarray, np.ndarray]:
        """Signs and gains.

        A gain of 0 marks a vector that is encoded with the fallback projection.
        """
        shrink, floor = self._trained["shrink"], self._trained["floor"]
        if floor == calibration.NEVER and may_fall_back:
            return self.project(x, FALLBACK), np.zeros(len(x), np.float32)
        signs = sweeps.encode(self._tables, x)
        rebuilt, length = polar(self.decode(signs))
        fit = np.maximum(np.vecdot(rebuilt, x), 1e-6)
        gain = fit**shrink / np.maximum(length, 1e-6)
        if may_fall_back and (poor := (fit < floor) & x.any(axis=1)).any():
            signs[poor], gain[poor] = self.project(x[poor], FALLBACK), 0
        return signs, gain

    def arrays(self) -> dict[str, np.ndarray]:
        return dict(self._saved)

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
    def _tables(self) -> sweeps.Tables:
        return sweeps.tables(self._trained["decoder"], self._trained["start"])


def _widened(arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    rounded = (name for name in _MATRICES if f"{name}_units" in arrays)
    return arrays | {name: arrays[name] * arrays[f"{name}_units"][:, None] for name in rounded}
