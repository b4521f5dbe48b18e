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
from signfull_faiss._runtime.arrays import padded
from signfull_faiss._search.scoring import scores
from signfull_faiss._search.scoring.batches import width_for
from signfull_faiss._search.scoring.bits import as_words
from signfull_faiss._search.scoring.model import Parameters, Queries
from signfull_faiss._storage.binary.base import search_parameters
from signfull_faiss._storage.binary.flat import by_heap


def suits(codec: Codec) -> bool:
    """Uncentred cosine, whose rows are signs alone. Adopted ones still have checks to pass."""
    matrix = codec.encoder.projections
    is_plain = matrix is not None and matrix.flags.c_contiguous and codec.encoder.name != "adopted"
    return is_plain and not codec.dtypes and not codec.estimators[0].hamming


def search(
    codec: Codec, codes: np.ndarray, live: np.ndarray | None, x: np.ndarray, k: int, count: int
) -> tuple[np.ndarray, np.ndarray] | None:
    """The values and rows for x (1, d), among more than `count` rows. None for an odd query."""
    assert codec.encoder.projections is not None
    squares, (_, nbits, d) = float(np.vdot(x, x)), codec.encoder.projections.shape
    if not 1e-20 < squares < 1e20:  # zero, not finite, or in need of rescaling
        return None
    y, unit, ptr = np.empty(nbits, np.float32), x * squares**-0.5, faiss.swig_ptr
    faiss.fvec_inner_products_ny(ptr(y), ptr(unit), ptr(codec.encoder.projections), d, nbits)
    params, threads = search_parameters(faiss.SearchParameters, live), faiss.omp_get_max_threads()
    try:
        faiss.omp_set_num_threads(1)  # a team would only wake to find no work
        signs = np.packbits(y >= 0, bitorder="little")[None]
        rows = by_heap(signs, codes, count, params and params.sel)[1][0]
    finally:
        faiss.omp_set_num_threads(threads)
    rows.sort()  # of equal scores, the lowest row comes first
    words = as_words(codes.take(padded(rows, width_for(count)), axis=0))
    rerank = _reranker(codec.estimator, nbits, len(words))
    values = np.asarray(rerank(np.concatenate([y.view(np.uint32), words.ravel()])))
    best = (-values[None, :count]).argsort(kind="stable")[:, :k]
    return values[best].clip(-1, 1), rows[best]


@lru_cache(64)
def _reranker(name: str, nbits: int, count: int) -> Callable[[np.ndarray], Array]:
    """One array goes in and one comes out, as each is a transfer of its own."""
    estimators = (paper_estimator(name, nbits),) * 2
    model = Parameters(None, None, None, None, None, None, nbits, 0, COSINE, estimators)

    # On a CPU, waking other threads would take longer than the work.
    @partial(jax.jit, compiler_options={"xla_cpu_multi_thread_eigen": False})
    def rerank(packed: Array) -> Array:
        y = jax.lax.bitcast_convert_type(packed[:nbits], jnp.float32)[None, None]
        one, words = jnp.ones(1, jnp.float32), packed[nbits:].reshape(1, count, -1)
        queries = Queries(y, one, one, 0 * one[None], one > 0, y[0, :, :0])
        return scores.of_candidates(model, queries, words, {})[0] + COSINE.scoring.shift

    return rerank
