"""Learned signs: a row is about s @ decoder, so s . (decoder @ q) is about its product with q.

The projections are three books: the decoder; a random frame, for rows that the decoder fits badly;
and a blend whose signs make the best Hamming query against the first book's codes.
"""

from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from signfull_faiss._encoders.base import Encoder, require_small_matrix
from signfull_faiss._encoders.learned import sweeps, training
from signfull_faiss._encoders.orthogonal import frame
from signfull_faiss._scoring import bits
from signfull_faiss._scoring.model import polar

HAMMING_BOOK = 2
_MOST_BITS = 8192  # encoding holds, and takes time in, nbits^2


class Learned(Encoder):
    name = "learned"
    learns = True
    collides = False

    def __init__(self, d: int, nbits: int, seed: int, **trained: np.ndarray) -> None:
        super().__init__(d, nbits, seed)
        require_small_matrix(self.name, d, nbits, most_d=_MOST_BITS)
        if nbits > _MOST_BITS:
            raise ValueError(f"the learned encoder takes nbits up to {_MOST_BITS:,}, got {nbits:,}")
        self._trained = trained
        if trained:
            decoder, start = trained["decoder"], trained["start"]
            blend = decoder + start * trained["blend"]
            self.projections = np.stack([decoder, trained["frame"], blend])
            self.curve = trained["curve"]

    def trained(self, directions: np.ndarray) -> "Learned":
        random = frame(self.d, self.nbits, self.seed)
        return Learned(self.d, self.nbits, self.seed, **training.fit(directions, random, self.seed))

    def signs(self, direction: Array, y: Array) -> tuple[Array, Array]:
        """The gain is negative where the frame would serve the row better."""
        trained = self._trained
        return _signs(self._tables, trained["shrink"], trained["floor"], direction, y)

    def arrays(self) -> dict[str, np.ndarray]:
        return self._trained

    @cached_property
    def _tables(self) -> sweeps.Tables:
        return sweeps.tables(self._trained["decoder"], self._trained["start"])


@jax.jit
def _signs(
    tables: sweeps.Tables, shrink: Array, floor: Array, direction: Array, y: Array
) -> tuple[Array, Array]:
    signs = sweeps.descend(tables, sweeps.schedule(sweeps.SWEEPS), direction, y)
    rebuilt, length = polar(jnp.matmul(signs, tables.decoder, precision="highest"))
    fit = jnp.maximum(jnp.sum(rebuilt * direction, axis=1), 1e-6)
    gain = fit**shrink / jnp.maximum(length, 1e-6)
    return bits.pack(signs > 0), jnp.where(fit >= floor, gain, -gain)
