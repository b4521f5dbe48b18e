"""Training a multi-vector index, and keeping its recall. `Owner` calls it as it does `upkeep`."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from signfull_faiss._coding import token_training
from signfull_faiss._coding.token_codec import TokenCodec
from signfull_faiss._core import changes
from signfull_faiss._core.goal import Progress, Recall
from signfull_faiss._core.publisher import Publisher
from signfull_faiss._core.state import State
from signfull_faiss._inputs.vector_sets import VectorSets
from signfull_faiss._recall.maxsim.chunking import tokens_after
from signfull_faiss._recall.maxsim.effort import MARGIN, least_effort
from signfull_faiss._recall.maxsim.trial import Trial
from signfull_faiss._recall.upkeep import rng_of, warn_of_shortfall
from signfull_faiss._runtime.checkpoints import Checkpoints
from signfull_faiss._runtime.growable import DirectEdits
from signfull_faiss._search.engine import Options
from signfull_faiss._search.maxsim.coded import TokenEngine
from signfull_faiss._search.maxsim.exact import ExactEngine
from signfull_faiss._search.settings import Effort
from signfull_faiss._storage.ids import Ids
from signfull_faiss._storage.table import Table
from signfull_faiss._storage.tokens import TokenStore

# The index keeps the vectors, and searches exactly, until it has so many of both.
TRAINING_TOKENS, _TRAINING_DOCUMENTS = 50_000, 100
_TOKENS_PER_CENTROID, _TOKENS_FOR_A_PLANE = 32, 20_000  # that training samples
_MOST_PLANES = 8
_CODES_SHARE = 0.9  # of the allowed misses. The rest are the search's
_SPARE = 0.2  # of the allowed misses are a margin, since real queries can be harder than a trial's
_FEW_MISSES = 0.002  # of the neighbours; a trial cannot tell fewer apart
_MORE_CENTROIDS_AT = 1.25  # times as many as it has would be ideal
_MEASURE_AFTER = 1 / 4  # of the documents have been added or removed
_ADVICE = "Add the documents to a new index, in one call, so that it trains on all of them"


def ideal_lists(tokens: int) -> int:
    """More centroids leave shorter residuals, and shorter lists."""
    return max(int(tokens**0.75 / 5.2), 1)


def before_adding(index: Publisher, x: VectorSets, dropped: np.ndarray) -> None:
    """Add centroids as the index grows. No stored token is coded again."""
    state = index.state
    if codec := state.token_codec:
        wanted = ideal_lists(tokens_after(state, x, dropped))
        if wanted > _MORE_CENTROIDS_AT * codec.nlist:
            index.replace(partial(_with_more_centroids, coming=x, count=wanted - codec.nlist))


def is_due_training(state: State, x: VectorSets, dropped: np.ndarray) -> bool:
    has_tokens = tokens_after(state, x, dropped) >= TRAINING_TOKENS
    has_documents = len(state.table) - len(dropped) + len(x) >= _TRAINING_DOCUMENTS
    return not state.token_codec and has_tokens and has_documents


def trained(state: State, x: VectorSets, ids: np.ndarray | None, dropped: np.ndarray) -> State:
    """An exact index with documents added and removed, and all of them coded for the first time."""
    state = state.verified()
    assert state.goal and isinstance(state.engine, ExactEngine)
    goal, rows, rng = state.goal, state.table.live_rows(but=dropped), rng_of(state)
    ids = None if ids is None else np.concatenate([state.table.ids.of(rows), ids])
    every = state.engine.documents.take(rows).followed_by(x) if len(rows) else x
    trial = Trial.of_vectors(every, state.metric, goal.k, state.queries, rng)
    nlist = ideal_lists(every.vectors.shape[0])
    sample = _sample(every, max(_TOKENS_PER_CENTROID * nlist, _TOKENS_FOR_A_PLANE), rng)
    codec = token_training.with_first_centroids(sample, state.metric, nlist, goal.seed)
    tokens = _some_tokens(every, _TOKENS_FOR_A_PLANE, rng)
    sample, built = every.vectors[tokens], _coded(state, codec, every, ids, None)
    for _ in range(_MOST_PLANES):
        store = built.table.store
        codec = token_training.with_another_plane(
            codec, sample, store.take_tokens(tokens), goal.seed
        )
        built = _coded(state, codec, every, ids, store)
        ceiling = trial.ceiling(_engine(built))
        if 1 - ceiling.mean <= _CODES_SHARE * (1 - goal.recall):
            break
    built = replace(built, progress=Progress(changes=state.progress.changes + len(x)))
    built = _with_least_effort(built, trial, ceiling, None, 0)
    return changes.restarted(state, built if state.queries is None else _corrected(built))


def rebalance(index: Publisher, added: int, removed: int) -> None:
    """Tokens never move between lists."""


def after_writing(index: Publisher, count: int) -> None:
    progress = index.state.progress
    has_changed = progress.changes - progress.measured_at > _MEASURE_AFTER * len(index.state.table)
    if (codec := index.state.token_codec) and (
        has_changed or codec.nlist > progress.measured_lists
    ):
        index.replace(partial(_measured, last=index.state.settings.usual))
    warn_of_shortfall(index, _ADVICE)


def tune(index: Publisher, queries: VectorSets | None) -> None:
    """Correct the effort for these queries. With None, drop the correction."""

    def prepare(state: State) -> State:
        state = state.with_progress(changes=state.progress.changes + 1, has_warned=False)
        state = replace(state.with_progress(has_token_queries=bool(queries)), queries=queries)
        return fitted(state.with_settings(correction=0.0)) if state.token_codec else state

    index.replace(prepare)
    warn_of_shortfall(index, _ADVICE)


def fitted(state: State) -> State:
    """With the effort for today's documents. Any queries that it holds become its correction."""
    state = _measured(state, None)
    return state if state.queries is None else _corrected(state)


def report(state: State, queries: VectorSets | None, k: int) -> dict:
    """`tuning` for these queries or for stored documents, with the settings now in use."""
    assert state.goal
    trial, engine = _trial(state, queries, k), _engine(state)
    recall = trial.measure(engine, *engine.effort(k, Options(state.settings.candidates))).recall
    return state.goal.report(recall, trial.k, len(trial.queries))


def aiming_at(state: State, recall: float) -> State:
    """With another target, and the effort that reaches it."""
    return _measured(state.with_recall(recall), state.settings.usual)


def _coded(
    state: State,
    codec: TokenCodec,
    x: VectorSets,
    ids: np.ndarray | None,
    earlier: TokenStore | None,
) -> State:
    store = TokenStore(state.d, codec.nlist, codec.planes * codec.plane_bytes)
    state = replace(state, token_codec=codec, table=Table(store))
    batch = _engine(state).encode(x, Checkpoints(state.allocator), earlier)
    store = store.appended(batch, DirectEdits(state.allocator))
    return replace(state, table=Table(store, Ids(len(x), ids)))


def _with_more_centroids(state: State, coming: VectorSets, count: int) -> State:
    """They are trained on the coming tokens, and if those are few on the latest stored ones."""
    assert state.goal and state.token_codec
    codec, store, wanted = state.token_codec, state.table.store, _TOKENS_PER_CENTROID * count
    sample = _sample(coming, wanted, rng_of(state))
    first = store.starts.searchsorted(store.tokens - (wanted - len(sample)))
    store.verify(None)
    live = state.table.live_rows()
    stored = codec.decode(store.take(live[live >= first]))
    sample = np.vstack([sample, stored])
    codec = token_training.with_more_centroids(codec, sample, count, state.goal.seed)
    table = Table(store.with_lists(codec.nlist), state.table.ids)
    return replace(state, token_codec=codec, table=table)


def _measured(state: State, last: Effort | None) -> State:
    if len(state.table) < 2:
        assert state.goal
        return state.with_progress(tuning=state.goal.report(Recall(1.0, 0.0), state.goal.k, 0))
    trial = _trial(state, state.queries)
    ceiling = trial.ceiling(_engine(state))
    return _with_least_effort(state, trial, ceiling, last, state.settings.correction)


def _corrected(state: State) -> State:
    """Note how many more of their neighbours the user's queries miss than test queries do."""
    assert state.settings.usual
    if len(state.table) < 2:
        return replace(state, queries=None)
    own = _trial(state, None).measure(_engine(state), *state.settings.usual).recall.mean
    ratio = (1 - state.progress.tuning["recall"] + _FEW_MISSES) / (1 - own + _FEW_MISSES)
    return replace(state.with_settings(correction=max(math.log(ratio), 0.0)), queries=None)


def _with_least_effort(
    state: State, trial: Trial, ceiling: Recall, last: Effort | None, correction: float
) -> State:
    assert state.goal
    goal, engine, nlist = state.goal, _engine(state), state.table.store.nlist
    misses, reachable = 1 - goal.recall, ceiling.mean - MARGIN * ceiling.error
    wanted = 1 - (1 - _SPARE) * misses * math.exp(-correction)
    aim = min(wanted, reachable - (1 - _CODES_SHARE) * misses)
    best = least_effort(partial(trial.measure, engine), goal.k, nlist, aim, last)
    return state.with_settings(usual=best.effort).with_progress(
        tuning=goal.report(best.recall, trial.k, len(trial.queries)),
        ceiling=ceiling.mean,
        measured_at=state.progress.changes,
        measured_lists=nlist,
    )


def _trial(state: State, queries: VectorSets | None, k: int | None = None) -> Trial:
    assert state.goal
    return Trial.of_codes(_engine(state), k or state.goal.k, queries, rng_of(state))


def _engine(state: State) -> TokenEngine:
    assert isinstance(state.engine, TokenEngine)
    return state.engine


def _sample(x: VectorSets, count: int, rng: np.random.Generator) -> np.ndarray:
    return x.vectors[_some_tokens(x, count, rng)]


def _some_tokens(x: VectorSets, count: int, rng: np.random.Generator) -> np.ndarray:
    tokens = x.vectors.shape[0]
    return np.sort(rng.choice(tokens, min(count, tokens), replace=False))
