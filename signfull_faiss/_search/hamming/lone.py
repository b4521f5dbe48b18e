"""One query on the paper's own index, where each dispatch and each array costs a real share."""

from collections.abc import Callable
from functools import lru_cache

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from signfull_faiss._coding.codec import Codec
from signfull_faiss._inputs.metrics import COSINE
from signfull_faiss._kernels.layout import Estimator
from signfull_faiss._search.scoring import scores
from signfull_faiss._search.scoring.bits import as_words
from signfull_faiss._search.scoring.model import Parameters, Queries
from signfull_faiss._storage.binary.flat import nearest_codes


def suits(codec: Codec) -> bool:
    """Uncentred cosine, whose rows are signs alone."""
    encoder = codec.encoder
    is_plain = encoder.projections is not None and encoder.thresholds is None
    return is_plain and not codec.dtypes and not codec.estimators[0].hamming


def search(
    codec: Codec, codes: np.ndarray, x: np.ndarray, k: int, count: int
) -> tuple[np.ndarray, np.ndarray] | None:
    """The values and rows for x (1, d), among more than `count` codes. None for an odd query."""
    assert codec.encoder.projections is not None
    squares = float(np.vdot(x, x))
    if not 1e-20 < squares < 1e20:  # zero, not finite, or in need of rescaling
        return None
    y = codec.encoder.projections[0] @ x[0]
    y *= squares**-0.5
    rows = nearest_codes(np.packbits(y >= 0, bitorder="little")[None], codes, count).rows[0]
    rows.sort()  # of equal scores, the lowest row comes first
    packed = np.concatenate([y.view(np.uint32), as_words(codes.take(rows, axis=0)).ravel()])
    values, places = np.array(_reranker(codec.estimators, len(y), count, k)(packed))
    return values.view(np.float32)[None], rows[places][None]


@lru_cache(64)
def _reranker(
    estimators: tuple[Estimator, Estimator], nbits: int, count: int, k: int
) -> Callable[[np.ndarray], Array]:
    """One array goes in and one comes out, as each is a transfer of its own."""
    model = Parameters(None, None, None, None, None, None, nbits, 0, COSINE, estimators)

    @jax.jit
    def rerank(packed: Array) -> Array:
        y = jax.lax.bitcast_convert_type(packed[:nbits], jnp.float32)[None, None]
        one, words = jnp.ones(1, jnp.float32), packed[nbits:].reshape(1, count, -1)
        queries = Queries(y, one, one, 0 * one[None], one > 0, y[0, :, :0])
        values, places = jax.lax.top_k(scores.of_candidates(model, queries, words, {})[0], k)
        values = COSINE.reported(values, True, jnp)
        return jnp.stack([jax.lax.bitcast_convert_type(values, jnp.int32), places])

    return rerank
