"""MaxSim on the codes of documents, with static shapes however the documents' lengths vary.

A token's score is the product of two vectors. The token gives its centre and its scaled signs,
and the query vector gives itself and its projection.
"""

from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from signfull_faiss._core.state import State
from signfull_faiss._inputs.metrics import Metric
from signfull_faiss._kernels.array_types import ZERO_WEIGHT
from signfull_faiss._kernels.maxsim.token_views import GAIN_STEPS
from signfull_faiss._search.scoring.bits import unpack
from signfull_faiss._search.scoring.model import Columns, Tensor, matmul, polar

_FEWEST = 16  # tokens of each candidate that are scored at a time


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class TokenModel:
    """Both arrays are None while the index keeps the vectors themselves."""

    centroids: Tensor  # (nlist, d), with the mean
    decoder: Tensor  # (nbits, d)
    d: int = field(metadata={"static": True})
    metric: Metric = field(metadata={"static": True})
    longest: int = field(default=0, metadata={"static": True})  # no document has more tokens

    @classmethod
    def of(cls, state: State) -> "TokenModel":
        if (codec := state.token_codec) is None:
            return cls(None, None, state.d, state.metric)
        return cls(codec.mean + codec.centroids, codec.decoder, state.d, state.metric)

    @property
    def nbits(self) -> int:
        return 32 * self.d if self.decoder is None else len(self.decoder)


@jax.jit
def prepare(model: TokenModel, x: Array) -> Array:
    """For queries (nq, vectors, d). Zero vectors add nothing to a score, so they can pad one."""
    x = polar(x)[0] if model.metric.normalises else x
    return x if model.decoder is None else jnp.concatenate([x, matmul(x, model.decoder)], axis=-1)


def bytes_a_document(model: TokenModel, vectors: int) -> int:
    """The temporaries for scoring one document against a query of so many vectors."""
    features = model.d if model.decoder is None else model.d + model.nbits
    return 8 * features * max(_FEWEST, vectors)


def of_places(model: TokenModel, x: Array, shard: Any, places: Array, spare_bytes: int) -> Array:
    """The scores (nq, c) of one shard's documents. A place out of range gives any finite score."""
    words, columns = shard.words, shard.columns
    room = spare_bytes // (places.size * bytes_a_document(model, x.shape[1])) * _FEWEST
    size = min(max(room, _FEWEST), model.longest)
    first, last = (columns[name].take(places, mode="clip")[..., None] for name in ("first", "last"))

    def features(tokens: Array) -> Array:
        return _features(model, words, columns, places, tokens)

    def step(number: Array, best: tuple[Array, Array]) -> tuple[Array, Array]:
        # A short document repeats its last token, which cannot change a maximum.
        tokens = jnp.minimum(first + (number * size + jnp.arange(size))[None, None], last)
        scores = _products("qmf,qctf->qcmt", jax.lax.stop_gradient(x), features(tokens))
        winners = jnp.take_along_axis(tokens, scores.argmax(axis=-1), axis=-1)
        peaks = scores.max(axis=-1)
        return jnp.maximum(peaks, best[0]), jnp.where(peaks > best[0], winners, best[1])

    # The loop's length depends on the candidates, so it has no gradient. It finds each query
    # vector's best token, and only those are scored again.
    steps = 1 if size == model.longest else (last - first).max(initial=0) // size + 1
    shape = *places.shape, x.shape[1]
    nothing = jnp.full(shape, -jnp.inf, jnp.float32), jnp.broadcast_to(first, shape)
    winners = jax.lax.fori_loop(0, steps, step, nothing)[1]
    return (x[:, None] * features(winners)).sum(axis=(-2, -1))


def _features(
    model: TokenModel, words: Array, columns: Columns, places: Array, tokens: Array
) -> Array:
    """For tokens (nq, c, any) of the documents at `places`."""
    own = words[tokens]
    if model.decoder is None:
        return jax.lax.bitcast_convert_type(own, jnp.float32)
    scalars = columns["scalars"][tokens]
    scale = jax.lax.bitcast_convert_type(scalars[..., :1], jnp.bfloat16).astype(jnp.float32)
    weights, units = (columns[n].take(places, 0, mode="clip") for n in ("offsets", "offset_units"))
    offsets = (weights[..., : model.d].astype(jnp.float32) - ZERO_WEIGHT) * units[..., None]
    centres = model.centroids[columns["lists"][tokens]] + offsets[..., None, :]
    parts = centres, scale * unpack(own, model.nbits)
    return jnp.concatenate(parts, axis=-1) * (scalars[..., 1:].astype(jnp.float32) / GAIN_STEPS)


def _products(subscripts: str, a: Array, b: Array) -> Array:
    return jnp.einsum(subscripts, a, b, precision=jax.lax.Precision.HIGHEST)
