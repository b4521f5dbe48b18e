"""Whether a multi-vector index holds tokens or chunks, which it settles before it first trains.

The kernels for tokens take as long for a query of one vector as for 32, and their training grows
with the square of d. Chunks are better off as the rows of an ordinary index.
"""

from dataclasses import replace

import numpy as np

from signfull_faiss._core import changes, settings
from signfull_faiss._core.engine import Options
from signfull_faiss._core.settings import Recall
from signfull_faiss._core.state import State
from signfull_faiss._inputs.vector_sets import VectorSets
from signfull_faiss._multi.engine import ExactTokenEngine
from signfull_faiss._storage.ids import Ids, last_chunks
from signfull_faiss._storage.table import Table
from signfull_faiss._tuning import kind
from signfull_faiss._tuning.truth import KEPT_QUERIES

# Late-interaction models have narrow vectors, or else very many of them for a document.
_NARROWEST_CHUNKS, _SHORTEST_OF_TOKENS = 256, 64  # d, and the mean vectors a document


def queries_call_for_chunks(state: State, queries: VectorSets | None) -> bool:
    return _is_undecided(state) and queries is not None and bool(queries.lengths.max() == 1)


def documents_call_for_chunks(state: State, coming: VectorSets, dropped: np.ndarray) -> bool:
    """Their shape is a guide only if there are enough of them, and no query has been given."""
    if not _is_undecided(state) or state.progress.has_token_queries or state.d < _NARROWEST_CHUNKS:
        return False
    documents = len(state.table) - len(dropped) + len(coming)
    vectors = tokens_after(state, coming, dropped)
    return settings.TRAINING_ROWS <= vectors < _SHORTEST_OF_TOKENS * documents


def tokens_after(state: State, coming: VectorSets, dropped: np.ndarray) -> int:
    """Those of the live documents, once some have been added and some dropped."""
    store, gone = state.table.store, np.concatenate([state.table.ids.tombstones, dropped])
    return store.tokens - int(store.lengths_of(gone).sum()) + coming.vectors.shape[0]


def as_chunks(state: State) -> State:
    """An exact index, with a row for each of its vectors."""
    state = state.verified()
    assert state.goal and isinstance(state.engine, ExactTokenEngine)
    rows, flat = state.table.live_rows(), State.flat(state.d, state.goal)
    documents = state.engine.documents.take(rows)
    if batch := flat.engine.encode(documents.vectors):
        ids = state.table.ids.of(rows).repeat(documents.lengths)
        flat = replace(flat, table=Table(flat.table.store.appended(batch), Ids(len(ids), ids)))
    flat = flat.with_progress(changes=state.progress.changes + 1)
    return replace(changes.restarted(state, flat), queries=as_single(state.queries))


def as_single(queries: VectorSets | None) -> np.ndarray | None:
    """An index of chunks is measured on single vectors."""
    if queries is None:
        return None
    vectors = queries.vectors
    return vectors[np.sort(np.random.default_rng(0).permutation(len(vectors))[:KEPT_QUERIES])]


def report(state: State, queries: VectorSets, k: int) -> dict:
    """`tuning` for queries on an index of chunks. Scoring every document gives the truth."""
    assert state.goal
    if queries.lengths.max() == 1:
        return kind.report(state, queries.vectors, k)
    each, k = list(queries), min(k, state.ntotal)
    every = np.broadcast_to(last_chunks(state.table.ids), (len(each), state.ntotal))
    truth = state.by_id.rerank(each, every, k)[1]
    found = state.by_id.search(each, k, Options(state.settings.candidates))[1]
    shares = (found[:, :, None] == truth[:, None]).any(axis=2).mean(axis=1)
    return state.goal.report(Recall.of(shares * state.progress.ceiling), k, len(each))


def _is_undecided(state: State) -> bool:
    return state.has_tokens and not state.token_codec
