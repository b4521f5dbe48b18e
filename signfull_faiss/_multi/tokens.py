"""Documents whose vectors are tokens, as two kinds of `State`: exact at first, and then coded.

Every `MultiVectorIndex` starts as `ExactTokens`. Before it trains, it may turn out to hold chunks.
The kernels for tokens take as long for a query of one vector as for 32, and their training grows
with the square of d, so chunks are better off as the rows of an ordinary index.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np

from signfull_faiss._core import settings
from signfull_faiss._core.settings import (
    CHECKED_MISSES,
    WIDEST_MARGIN,
    MaintenanceState,
    Recall,
    Rule,
)
from signfull_faiss._core.state import State, Step, Write
from signfull_faiss._inputs.vector_sets import VectorSets
from signfull_faiss._multi.chunks import ExactChunks, single_vectors
from signfull_faiss._multi.codec import (
    TokenCodec,
    with_another_plane,
    with_first_centroids,
    with_more_centroids,
)
from signfull_faiss._multi.engine import ExactTokenEngine, TokenEngine
from signfull_faiss._multi.kind import Documents
from signfull_faiss._multi.measuring import TokenEvaluation, truth_from_codes, truth_from_vectors
from signfull_faiss._multi.store import TokenStore
from signfull_faiss._runtime.arrays import Arrays, add_prefix, strip_prefix
from signfull_faiss._runtime.durable import Checkpoints
from signfull_faiss._runtime.growable import DirectEdits, Edits
from signfull_faiss._runtime.threads import cached_property
from signfull_faiss._storage.ids import Ids
from signfull_faiss._storage.table import Table
from signfull_faiss._tuning import fitting, measuring
from signfull_faiss._tuning.kind import KeepsVectors

# The index keeps the vectors, and searches exactly, until it has so many of both.
TRAINING_TOKENS, _TRAINING_DOCUMENTS = 50_000, 100
_TOKENS_PER_CENTROID, _TOKENS_FOR_A_PLANE = 32, 20_000  # that training samples
_MOST_PLANES = 8
# Of the allowed misses, those that the codes may take: for test queries, which must leave room for
# harder ones and for documents on other topics; and for the user's own.
_CODES_SHARE, _CODES_SHARE_IF_TUNED = 0.8, 0.85
_LEAST_LOSS = 0.7  # of the allowed misses are left to the codes, which cost shorter queries more
_MARGINS = np.linspace(1, WIDEST_MARGIN, 7)  # that are tried
_FEW_MISSES = 0.002  # of the neighbours; an evaluation cannot tell fewer apart
_MORE_CENTROIDS_AT = 1.25  # times as many as it has would be ideal
_MEASURE_AFTER = 1 / 4  # of the documents have been added or removed
# Late-interaction models have narrow vectors, or else very many of them for a document.
_NARROWEST_CHUNKS, _SHORTEST_OF_TOKENS = 256, 64  # d, and the mean vectors a document


@dataclass(frozen=True, eq=False, kw_only=True)
class TokenRows(Documents):
    """Each row is a document."""

    table: Table[TokenStore]

    vector_name: ClassVar[str] = "token"
    takes_matrices: ClassVar[bool] = False
    remedy: ClassVar[str] = (
        "Add the documents to a new index, in one call, so that it trains on all of them"
    )

    @property
    def vector_count(self) -> int:
        store = self.table.store
        return store.tokens - int(store.lengths_of(self.table.ids.tombstones).sum())

    def tokens_after(self, write: Write) -> int:
        """The count of the live documents' tokens, once a write has taken effect."""
        dropped = int(self.table.store.lengths_of(write.dropped).sum())
        return self.vector_count - dropped + write.vectors.vectors.shape[0]

    def untrained(self) -> "ExactTokens":
        return ExactTokens.empty(self.d, self.target)

    def holding_queries(self, queries: VectorSets | None) -> Self:
        state = super().holding_queries(queries)
        return state.with_maintenance(
            has_warned=False, has_token_queries=bool(queries), hardness=1.0
        )

    def query_sets(self) -> list[VectorSets | None]:
        """The queries to measure on. None stands for test queries, and the user's come last."""
        return [None] if self.queries is None else [None, self.queries]


@dataclass(frozen=True, eq=False, kw_only=True)
class ExactTokens(TokenRows, KeepsVectors):
    new_store = TokenStore

    @cached_property
    def engine(self) -> ExactTokenEngine:
        return ExactTokenEngine(self.metric, self.table, self.settings)

    def add(self, edits: Edits, write: Write) -> State:
        """The write that brings enough vectors settles what they are, and trains the index."""
        tokens = self.tokens_after(write)
        documents = len(self.table) - len(write.dropped) + write.added
        # Their shape is a guide only if there are enough of them, and no query has been given.
        may_be_chunks = self.d >= _NARROWEST_CHUNKS and not self.maintenance.has_token_queries
        if may_be_chunks and settings.TRAINING_ROWS <= tokens < _SHORTEST_OF_TOKENS * documents:
            chunks = self._become_chunks()
            replaced = chunks.table.ids.find(self.table.ids.of(write.dropped))
            return chunks.add(edits, chunks.plan_write(write.vectors, write.ids, replaced))
        if tokens >= TRAINING_TOKENS and documents >= _TRAINING_DOCUMENTS:
            return self.verify_rows()._train_with(write)
        return super().add(edits, write)

    def tune(self, queries: VectorSets | None) -> State:
        """Queries of one vector each show that the documents are made of chunks."""
        if queries is not None and queries.lengths.max() == 1:
            return self._become_chunks().tune(queries)
        return self.holding_queries(queries)

    def _become_chunks(self) -> State:
        """An exact index with a row for each of this one's vectors."""
        rows, chunks = self.table.live_rows(), ExactChunks.empty(self.d, self.target)
        documents = self.verify_rows().engine.documents.take(rows)
        if batch := chunks.engine.encode(documents.vectors):
            ids = self.table.ids.of(rows).repeat(documents.lengths)
            table = Table(chunks.table.store.append_rows(batch), Ids(len(ids), ids))
            chunks = replace(chunks, table=table)
        chunks = chunks.with_maintenance(changes=self.maintenance.changes + 1)
        return replace(self.restart_as(chunks), queries=single_vectors(self.queries))

    def _train_with(self, write: Write) -> State:
        """Encode the documents that the write leaves and those that it adds, a plane at a time."""
        target, rng, new = self.target, self.new_rng(), write.vectors
        rows = self.table.live_rows(but=write.dropped)
        ids = None if write.ids is None else np.concatenate([self.table.ids.of(rows), write.ids])
        every = self.engine.documents.take(rows).followed_by(new) if len(rows) else new
        codec = self._train_centroids(every, rng)
        tokens = _sample_tokens(every, _TOKENS_FOR_A_PLANE, rng)
        sample, built = every.vectors[tokens], self._encode(codec, every, ids, None)
        truths = [
            truth_from_vectors(built.engine, every, target.k, queries, rng)
            for queries in self.query_sets()
        ]
        share = _CODES_SHARE if self.queries is None else _CODES_SHARE_IF_TUNED
        for _ in range(_MOST_PLANES):
            store = built.table.store
            codec = with_another_plane(codec, sample, store.take_tokens(tokens), target.seed)
            built = self._encode(codec, every, ids, store)
            last = TokenEvaluation(truths[-1], built.engine)
            if 1 - last.quantization_recall.mean <= share * (1 - target.recall):
                break
        evaluations = [*(TokenEvaluation(truth, built.engine) for truth in truths[:-1]), last]
        changes = self.maintenance.changes + write.added
        built = replace(built, maintenance=MaintenanceState(changes=changes))
        return self.restart_as(built.fit_margins(*evaluations))

    def _train_centroids(self, x: VectorSets, rng: np.random.Generator) -> TokenCodec:
        """k-means spends its centroids on common words, so half go where those fit worst."""
        seed, nlist = self.target.seed, _ideal_lists(x.vectors.shape[0])
        sample = _sample(x, max(_TOKENS_PER_CENTROID * nlist, _TOKENS_FOR_A_PLANE), rng)
        later = nlist // 2
        codec = with_first_centroids(sample[::2], self.metric, nlist - later, seed)
        return with_more_centroids(codec, sample, later, seed) if later else codec

    def _encode(
        self, codec: TokenCodec, x: VectorSets, ids: np.ndarray | None, earlier: TokenStore | None
    ) -> "CodedTokens":
        """`earlier` has the same documents with fewer planes, which are kept."""
        store = TokenStore(self.d, codec.nlist, codec.planes * codec.plane_bytes)
        state = CodedTokens.from_state(self, codec=codec, table=Table(store))
        batch = state.engine.encode(x, Checkpoints(self.allocator), earlier)
        store = store.append_rows(batch, DirectEdits(self.allocator))
        return replace(state, table=Table(store, Ids(len(x), ids)))


@dataclass(frozen=True, eq=False, kw_only=True)
class CodedTokens(TokenRows):
    codec: TokenCodec

    @classmethod
    def load(cls, facts: dict[str, Any], arrays: Arrays) -> Self:
        exact = ExactTokens.load(facts, arrays)
        codec = TokenCodec.load(exact.metric, exact.d, strip_prefix("tokens", arrays))
        store = TokenStore(exact.d, codec.nlist, len(codec.decoder) // 8)
        return cls.from_state(exact, codec=codec, table=Table(store))

    def training_arrays(self) -> Arrays:
        return add_prefix("tokens", self.codec.arrays)

    @cached_property
    def engine(self) -> TokenEngine:
        return TokenEngine(self.codec, self.table, self.settings, self.target.recall)

    def fit_lists(self, edits: Edits, write: Write) -> Self:
        """Add centroids as the index grows. No stored token is coded again.

        They are trained on the coming tokens, and if those are few on the latest stored ones.
        """
        codec, store, nlist = self.codec, self.table.store, _ideal_lists(self.tokens_after(write))
        if nlist <= _MORE_CENTROIDS_AT * codec.nlist:
            return self
        wanted = _TOKENS_PER_CENTROID * (nlist - codec.nlist)
        sample = _sample(write.vectors, wanted, self.new_rng())
        first = store.starts.searchsorted(store.tokens - (wanted - len(sample)))
        store.verify(None)
        live = self.table.live_rows()
        sample = np.vstack([sample, codec.decode(store.take(live[live >= first]))])
        codec = with_more_centroids(codec, sample, nlist - codec.nlist, self.target.seed)
        table = Table(store.with_lists(codec.nlist), self.table.ids)
        return replace(self, codec=codec, table=table)

    def maintenance_steps(self) -> Sequence[Step]:
        return [CodedTokens.compact_if_wasteful, CodedTokens._measure_again]

    def fit_rule(self) -> Self:
        engine, k, rng = self.engine, self.target.k, self.new_rng()
        if len(self.table) < 2:
            state = self.with_maintenance(tuning=self.target.report(Recall(1.0, 0.0), k, 0))
            return replace(state.with_settings(rule=Rule()), queries=None)
        truths = [truth_from_codes(engine, k, queries, rng) for queries in self.query_sets()]
        return self.fit_margins(*(TokenEvaluation(truth, engine) for truth in truths))

    def fit_margins(self, own: TokenEvaluation, asked: TokenEvaluation | None = None) -> Self:
        """Fit the rule's margins to the index's own test queries, and correct it for the user's."""
        target, test, plain = self.target, asked or own, self.with_settings(nprobe=0)
        if asked:
            quantization_recall = asked.quantization_recall
            misses = 1 - quantization_recall.mean + _FEW_MISSES
            own_misses = 1 - own.quantization_recall.mean + _FEW_MISSES
            plain = plain.with_maintenance(hardness=misses / own_misses)
        else:
            quantization_recall = plain._apply_hardness(own.quantization_recall)
        loss = max(measuring.loss_of(quantization_recall), _LEAST_LOSS * (1 - target.recall))
        plain = plain.with_settings(rule=Rule(margins=_margins(own, plain.engine), loss=loss))

        def recall_with(correction: float) -> Recall:
            return test.measure(plain.with_settings(correction=correction).engine)[0]

        if asked:
            correction = measuring.least_correction(target, quantization_recall, recall_with)
            plain = plain.with_settings(correction=correction)
        recall, usual = test.measure(plain.engine)
        recall = recall if asked else plain._apply_hardness(recall)
        state = plain.with_settings(nprobe=self.settings.nprobe, usual=usual)
        return replace(state, queries=None).with_maintenance(
            tuning=target.report(recall, test.truth.k, len(test.truth.queries)),
            quantization_recall=quantization_recall.mean,
            measured_at=self.maintenance.changes,
            measured_lists=self.codec.nlist,
        )

    def tune(self, queries: VectorSets | None) -> State:
        return self.holding_queries(queries)._compact_and_fit_rule()

    def measure(self, queries: VectorSets | None, k: int) -> dict[str, Any]:
        if len(self.table) < 2:
            return super().measure(queries, k)
        truth = truth_from_codes(self.engine, k, queries, self.new_rng())
        evaluation = TokenEvaluation(truth, self.engine)
        recall = evaluation.measure(self.engine, self.settings.candidates)[0]
        recall = self._apply_hardness(recall) if queries is None else recall
        return self.target.report(recall, truth.k, len(truth.queries))

    def _measure_again(self, edits: Edits, write: Write) -> Self:
        last = self.maintenance
        has_changed = last.changes - last.measured_at > _MEASURE_AFTER * len(self.table)
        is_due = has_changed or self.codec.nlist > last.measured_lists
        return self._compact_and_fit_rule() if is_due else self

    def _compact_and_fit_rule(self) -> Self:
        """Removed tokens sway a probe, and the rule must not depend on when the index was saved."""
        return (self.compact() if self.table.ids.removed else self).fit_rule()

    def _apply_hardness(self, recall: Recall) -> Recall:
        """From the recall of test queries, that of queries like those that `tune` was given."""
        hardness = self.maintenance.hardness
        return Recall(max(1 - hardness * (1 - recall.mean), 0.0), hardness * recall.error)


def _ideal_lists(tokens: int) -> int:
    """More centroids leave shorter residuals, and shorter lists."""
    return max(int(tokens**0.75 / 5.2), 1)


def _margins(test: TokenEvaluation, engine: TokenEngine) -> tuple[float, ...]:
    missed = test.misses(engine, _MARGINS)
    return tuple(fitting.margins_for(_MARGINS, missed, np.array(CHECKED_MISSES)).tolist())


def _sample(x: VectorSets, count: int, rng: np.random.Generator) -> np.ndarray:
    return x.vectors[_sample_tokens(x, count, rng)]


def _sample_tokens(x: VectorSets, count: int, rng: np.random.Generator) -> np.ndarray:
    tokens = x.vectors.shape[0]
    return np.sort(rng.choice(tokens, min(count, tokens), replace=False))
