"""One query on the paper's own index, where each dispatch and each array costs a real share."""

from collections.abc import Callable
from functools import lru_cache, partial

import faiss
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from signfull_faiss._coding.codec import Codec, paper_estimator
from signfull_faiss._inputs.metrics import COSINE
from signfull_faiss._search.scoring import scores
from signfull_faiss._search.scoring.batches import width_for
from signfull_faiss._search.scoring.model import Parameters, Queries

_MOST_FAST_PATH_CANDIDATES = 3200
_MOST_FAST_PATH_ROWS = (
    2**22
)  # it keeps a distance for each; and so long a scan hides the usual way's costs
_GROUPS_A_CANDIDATE = 8


def _has_fast_path(codec: Codec) -> bool:
    """Uncentred cosine, whose rows are signs alone. Adopted ones still have checks to pass."""
    matrix = codec.encoder.projections
    is_plain = matrix is not None and matrix.flags.c_contiguous and codec.encoder.name != "adopted"
    return is_plain and not codec.dtypes and not codec.estimators[0].hamming


def _search_single_query(
    codec: Codec, codes: np.ndarray, live: np.ndarray | None, x: np.ndarray, k: int, count: int
) -> tuple[np.ndarray, np.ndarray] | None:
    """The values and rows for x (1, d), among more than `count` rows. None for an odd query."""
    assert codec.encoder.projections is not None
    squares, (_, nbits, d) = float(np.vdot(x, x)), codec.encoder.projections.shape
    if not 1e-20 < squares < 1e20:  # zero, not finite, or in need of rescaling
        return None
    # One buffer holds the projection and then the candidates' signs, to cross to JAX at once.
    width, ptr = width_for(count), faiss.swig_ptr
    packed = np.zeros(nbits + width * -(-nbits // 32), np.uint32)
    y, unit = packed[:nbits].view(np.float32), x * squares**-0.5
    faiss.fvec_inner_products_ny(ptr(y), ptr(unit), ptr(codec.encoder.projections), d, nbits)
    rows = _nearest_rows(np.packbits(y >= 0, bitorder="little"), codes, live, count)
    packed[nbits:].view(np.uint8).reshape(width, -1)[:count, : nbits // 8] = codes.take(rows, 0)
    values = np.asarray(_reranker(codec.estimator, nbits, width)(packed))
    best = (-values[0, :count]).argsort(kind="stable")[None, :k]
    return values[1].take(best), rows.take(best)


def _nearest_rows(
    signs: np.ndarray, codes: np.ndarray, live: np.ndarray | None, count: int
) -> np.ndarray:
    """The rows that FAISS's heap would keep, in order. Its plain list of distances is quicker."""
    distances, ptr = np.empty(len(codes), np.int32), faiss.swig_ptr
    faiss.hammings(ptr(signs), ptr(codes), 1, len(codes), len(signs), ptr(distances))
    if live is not None:
        distances[~live] = 8 * len(signs) + 1
    # At least `count` rows are as near as the count-th least of the minima of disjoint groups.
    groups = min(_GROUPS_A_CANDIDATE * count, len(codes))
    minima = distances[: len(codes) // groups * groups].reshape(-1, groups).min(axis=0)
    minima.partition(count - 1)
    (near,) = (distances <= minima[count - 1]).nonzero()
    rows = near.take(distances.take(near).argsort(kind="stable")[:count])
    rows.sort()  # of equal scores, the lowest row comes first
    return rows


@lru_cache(64)
def _reranker(name: str, nbits: int, count: int) -> Callable[[np.ndarray], Array]:
    """It gives the scores to rank by, and under them the same as they are reported."""
    estimators = (paper_estimator(name, nbits),) * 2
    model = Parameters(None, None, None, None, nbits, COSINE, estimators)

    # On a CPU, waking other threads would take longer than the work.
    @partial(jax.jit, compiler_options={"xla_cpu_multi_thread_eigen": False})
    def rerank(packed: Array) -> Array:
        y = jax.lax.bitcast_convert_type(packed[:nbits], jnp.float32)[None, None]
        one, words = jnp.ones(1, jnp.float32), packed[nbits:].reshape(1, count, -1)
        queries = Queries(y, one, one, 0 * one, one > 0)
        values = scores.of_candidates(model, queries, words, {})[0] + COSINE.scoring.shift
        return jnp.stack([values, values.clip(-1, 1)])

    return rerank
