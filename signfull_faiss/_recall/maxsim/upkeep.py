"""Training a multi-vector index, and keeping its recall. `Owner` calls it as it does `upkeep`."""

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
from signfull_faiss._recall import fitting, measuring
from signfull_faiss._recall.maxsim.chunking import tokens_after
from signfull_faiss._recall.maxsim.trial import Test, Trial
from signfull_faiss._recall.upkeep import rng_of, warn_of_shortfall
from signfull_faiss._runtime.durable import Checkpoints
from signfull_faiss._runtime.growable import DirectEdits
from signfull_faiss._search.maxsim.coded import TokenEngine
from signfull_faiss._search.maxsim.exact import ExactEngine
from signfull_faiss._search.rule import CHECKED_MISSES, WIDEST_MARGIN, Rule
from signfull_faiss._storage.ids import Ids
from signfull_faiss._storage.table import Table
from signfull_faiss._storage.tokens import TokenStore

# The index keeps the vectors, and searches exactly, until it has so many of both.
TRAINING_TOKENS, _TRAINING_DOCUMENTS = 50_000, 100
_TOKENS_PER_CENTROID, _TOKENS_FOR_A_PLANE = 32, 20_000  # that training samples
_MOST_PLANES = 8
# Of the allowed misses, those that the codes may take: for test queries, which must leave room for
# harder ones and for documents on other topics; and for the user's own.
_CODES_SHARE, _CODES_SHARE_IF_TUNED = 0.8, 0.85
_LEAST_LOSS = 0.7  # of the allowed misses are left to the codes, which cost shorter queries more
_MARGINS = np.linspace(1, WIDEST_MARGIN, 7)  # that are tried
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
    codec = _with_centroids(state, every, rng)
    tokens = _some_tokens(every, _TOKENS_FOR_A_PLANE, rng)
    sample, built = every.vectors[tokens], _coded(state, codec, every, ids, None)
    trials = [Trial.of_vectors(_engine(built), every, goal.k, one, rng) for one in _kinds(state)]
    share = _CODES_SHARE if state.queries is None else _CODES_SHARE_IF_TUNED
    for _ in range(_MOST_PLANES):
        store = built.table.store
        codec = token_training.with_another_plane(
            codec, sample, store.take_tokens(tokens), goal.seed
        )
        built = _coded(state, codec, every, ids, store)
        if 1 - Test(trials[-1], _engine(built)).ceiling.mean <= share * (1 - goal.recall):
            break
    built = replace(built, progress=Progress(changes=state.progress.changes + len(x)))
    return changes.restarted(state, _with_rule(built, *trials))


def rebalance(index: Publisher, added: int, removed: int) -> None:
    """Tokens never move between lists."""


def after_writing(index: Publisher, count: int) -> None:
    progress = index.state.progress
    has_changed = progress.changes - progress.measured_at > _MEASURE_AFTER * len(index.state.table)
    if (codec := index.state.token_codec) and (
        has_changed or codec.nlist > progress.measured_lists
    ):
        # Removed tokens sway a probe, and the rule must not depend on when the index was saved.
        if index.state.table.ids.removed:
            index.replace(changes.compacted)
        index.replace(fitted)
    warn_of_shortfall(index, _ADVICE)


def tune(index: Publisher, queries: VectorSets | None) -> None:
    """Correct the rule for these queries. With None, drop the correction."""

    def prepare(state: State) -> State:
        state = state.with_progress(changes=state.progress.changes + 1, has_warned=False)
        state = state.with_progress(has_token_queries=bool(queries), hardness=1.0)
        state = replace(state.with_settings(correction=0.0), queries=queries)
        return fitted(state) if state.token_codec else state

    index.replace(prepare)
    warn_of_shortfall(index, _ADVICE)


def fitted(state: State) -> State:
    """With a rule for today's documents. Any queries that it holds become its correction."""
    goal, rng = state.goal, rng_of(state)
    assert goal
    if len(state.table) < 2:
        state = state.with_progress(tuning=goal.report(Recall(1.0, 0.0), goal.k, 0))
        return replace(state.with_settings(rule=Rule()), queries=None)
    trials = [Trial.of_codes(_engine(state), goal.k, one, rng) for one in _kinds(state)]
    return _with_rule(state, *trials)


def report(state: State, queries: VectorSets | None, k: int) -> dict:
    """`tuning` for these queries or for test queries, with the settings now in use."""
    assert state.goal
    trial = Trial.of_codes(engine := _engine(state), k, queries, rng_of(state))
    recall = Test(trial, engine).measure(engine, state.settings.candidates)[0]
    recall = _as_tuned(state, recall) if queries is None else recall
    return state.goal.report(recall, trial.k, len(trial.queries))


def _with_centroids(state: State, x: VectorSets, rng: np.random.Generator) -> TokenCodec:
    """k-means spends its centroids on common words. So half of them go where those fit worst."""
    assert state.goal
    seed, nlist = state.goal.seed, ideal_lists(x.vectors.shape[0])
    sample = _sample(x, max(_TOKENS_PER_CENTROID * nlist, _TOKENS_FOR_A_PLANE), rng)
    later = nlist // 2
    codec = token_training.with_first_centroids(sample[::2], state.metric, nlist - later, seed)
    return token_training.with_more_centroids(codec, sample, later, seed) if later else codec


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


def _kinds(state: State) -> list[VectorSets | None]:
    """None stands for test queries. The user's come last, if the index holds any."""
    return [None] if state.queries is None else [None, state.queries]


def _with_rule(state: State, own: Trial, asked: Trial | None = None) -> State:
    """The margins come from the index's own test queries. The user's correct them."""
    assert state.goal
    goal, plain = state.goal, state.with_settings(nprobe=0)
    test = own_test = Test(own, engine := _engine(plain))
    if asked:
        test = Test(asked, engine)
        misses, own_misses = (1 - one.ceiling.mean + _FEW_MISSES for one in (test, own_test))
        plain = plain.with_progress(hardness=misses / own_misses)
    ceiling = test.ceiling if asked else _as_tuned(plain, test.ceiling)
    loss = max(measuring.loss_of(ceiling), _LEAST_LOSS * (1 - goal.recall))
    rule = Rule(margins=_margins(own_test, engine), loss=loss)
    plain = plain.with_settings(rule=rule)
    if asked:
        plain = measuring.corrected(plain, ceiling, lambda one: test.measure(_engine(one))[0])
    recall, usual = test.measure(_engine(plain))
    recall = recall if asked else _as_tuned(plain, recall)
    state = plain.with_settings(nprobe=state.settings.nprobe, usual=usual)
    return replace(state, queries=None).with_progress(
        tuning=goal.report(recall, test.trial.k, len(test.trial.queries)),
        ceiling=ceiling.mean,
        measured_at=state.progress.changes,
        measured_lists=state.table.store.nlist,
    )


def _margins(test: Test, engine: TokenEngine) -> tuple[float, ...]:
    missed = np.zeros(len(_MARGINS))
    for place, margin in enumerate(_MARGINS):
        missed[place] = test.misses(engine, margin)
        if not missed[place]:
            break
    return tuple(fitting.margins_for(_MARGINS, missed, np.array(CHECKED_MISSES)).tolist())


def _as_tuned(state: State, recall: Recall) -> Recall:
    """From the recall of test queries, that of queries like those that `tune` was given."""
    hardness = state.progress.hardness
    return Recall(max(1 - hardness * (1 - recall.mean), 0.0), hardness * recall.error)


def _engine(state: State) -> TokenEngine:
    assert isinstance(state.engine, TokenEngine)
    return state.engine


def _sample(x: VectorSets, count: int, rng: np.random.Generator) -> np.ndarray:
    return x.vectors[_some_tokens(x, count, rng)]


def _some_tokens(x: VectorSets, count: int, rng: np.random.Generator) -> np.ndarray:
    tokens = x.vectors.shape[0]
    return np.sort(rng.choice(tokens, min(count, tokens), replace=False))
