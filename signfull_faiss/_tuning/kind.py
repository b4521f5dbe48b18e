"""The self-tuning index, as two kinds of `State`: exact at first, and coded once it has trained.

Maintenance keeps it at its target recall as vectors come and go:

- A list that has grown long splits, and the rows of a short one join their nearest lists.
- After removals, a few lists move their centroids to the mean of the rows that they now have. A few
  outliers are left out of every mean, and so cost only their own accuracy.
- When scanning lists has become the main cost, rows get graph edges, a few in each write.
- When an eighth of the rows have come or gone, the stopping rule is fitted again, and the recall
  is measured.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import faiss
import numpy as np

from signfull_faiss._coding.training import has_distinct
from signfull_faiss._core import settings
from signfull_faiss._core.exact import FlatEngine, FlatStore
from signfull_faiss._core.settings import (
    SET_BY_USERS,
    MaintenanceState,
    Recall,
    Rule,
    Settings,
    Target,
    UsualSearch,
)
from signfull_faiss._core.state import Source, State, Step, Write, require_same
from signfull_faiss._inputs import checks
from signfull_faiss._inputs.lazy_rows import JoinedRows
from signfull_faiss._ivf import graph
from signfull_faiss._ivf.kind import IvfState
from signfull_faiss._kernels.ivf.views import BLOCK
from signfull_faiss._runtime.arrays import Arrays
from signfull_faiss._runtime.durable import Checkpoints
from signfull_faiss._runtime.growable import DIRECT, Edits
from signfull_faiss._runtime.threads import cached_property
from signfull_faiss._storage.ids import Ids
from signfull_faiss._storage.store import Store
from signfull_faiss._storage.table import NO_ROWS, Table
from signfull_faiss._tuning import building, measuring, rebalancing, truth
from signfull_faiss._tuning.codes import USUAL_EDGES, edges_would_pay
from signfull_faiss._tuning.export import export_lists, export_vectors
from signfull_faiss._tuning.holdout import some_rows
from signfull_faiss._tuning.work import scan_work

_LONGEST_WAIT = 8  # times TRAINING_ROWS, after which an index trains even on duplicates
_RETRAINING = 4  # times the rows, before an index that had to keep its vectors tries codes again
_MEASURE_AFTER = 1 / 8  # of the rows have been added or removed, or of the lists
_REGROW_AFTER = 1 / 2  # of the centroids have been added or retired
# Each changed row pays for so many rows to be moved, and for so many to get edges.
_MOVES_PER_CHANGE, _EDGES_PER_CHANGE = 3, 2
_VISITS_PER_REMOVAL = 2  # rows to check for drift. While an index grows, splits do that work
_LEAST_CREDIT = 96  # rows; rebalancing has a fixed cost, so it waits for this much budget


@dataclass(frozen=True, eq=False, kw_only=True)
class SelfTuning(State):
    """What all the kinds that have a target recall share."""

    target: Target

    remedy: ClassVar[str] = (  # for codes that fall short
        "Rerank with the vectors in a RefineIndex, or call build_index on today's vectors. A "
        "document store needs neither, since it reranks more by itself"
    )

    def untrained(self) -> "SelfTuning":
        """The empty index that this one started as."""
        return ExactState.empty(self.d, self.target)

    def clear(self) -> State:
        """An index that trained itself starts afresh, since its next rows may be of any kind."""
        state = self.without_rows()
        return state.restart_as(self.untrained()) if self.target.grows else state

    def restart_as(self, built: "SelfTuning") -> "SelfTuning":
        """The kind, the rows and the tuning of a new build, with all that the user has set here."""
        return replace(
            built.with_settings(**{name: getattr(self.settings, name) for name in SET_BY_USERS}),
            target=self.target,
            queries=self.queries if built.is_exact else None,
            texts=self.texts,
            attachments=self.attachments,
            allocator=self.allocator,
            source=Source(),
            origin=self.origin,
            renumbering=self.renumbering,
        )

    @property
    def is_worth_gathering(self) -> bool:
        """To gather the blocks would change later maintenance, which must not depend on saves."""
        return False

    def sample_queries(self, queries: checks.Rows, fewest: int) -> Any:
        return truth.sample_queries(queries, self.d, self.metric.name, fewest)

    def holding_queries(self, queries: Any) -> Self:
        """The first step of `tune`: hold these queries, in place of the last correction."""
        state = self.with_maintenance(changes=self.maintenance.changes + 1)
        return replace(state.with_settings(correction=0.0), queries=queries)

    def shortfall(self) -> str | None:
        tuning = self.maintenance.tuning
        if self.maintenance.has_warned or not self.maintenance.falls_short:
            return None
        return (
            f"this index's codes now give a recall of about {tuning['recall']:.3f}, not "
            f"{tuning['goal']}: the nearest vectors differ by less than those codes can "
            f"tell. {self.remedy}"
        )

    def new_rng(self) -> np.random.Generator:
        """A generator that follows from the index's history, so that maintenance is repeatable."""
        return np.random.default_rng([self.target.seed, self.maintenance.changes])


@dataclass(frozen=True, eq=False, kw_only=True)
class KeepsVectors(SelfTuning):
    """What the exact kinds share. They have no training, so a width and a target make one."""

    is_exact: ClassVar[bool] = True
    new_store: ClassVar[Callable[..., Store]]  # makes an empty one, given d

    @classmethod
    def empty(cls, d: int, target: Target) -> Self:
        report = target.report(Recall(1.0, 0.0), target.k, 0)
        return cls(
            metric=checks.metric(target.metric),
            table=Table(cls.new_store(d)),
            settings=Settings(usual=UsualSearch(1, target.k), usual_k=target.k),
            target=target,
            maintenance=MaintenanceState(report, measured_lists=1),
        )

    @classmethod
    def load(cls, facts: dict[str, Any], arrays: Arrays) -> Self:
        return cls.empty(checks.integer("d", facts["d"], 1, checks.MAX_D), saved_target(facts))


@dataclass(frozen=True, eq=False, kw_only=True)
class ExactState(KeepsVectors):
    """It keeps the vectors, while they are too few to train on or no codes would serve."""

    table: Table[FlatStore]

    new_store = FlatStore

    def to_faiss(self) -> faiss.Index:
        return export_vectors(self)

    @cached_property
    def engine(self) -> FlatEngine:
        return FlatEngine(self.metric, self.table, self.settings)

    def add(self, edits: Edits, write: Write) -> State:
        """The write that brings enough vectors trains the index."""
        count = len(self.table) - len(write.dropped) + write.added
        if count < self.maintenance.trains_at:
            return super().add(edits, write)
        checks.require_finite(write.vectors, self.metric)  # so that an error names the user's row
        if self._is_mostly_duplicates(write.vectors):
            return self.with_maintenance(trains_at=2 * count).add(edits, write)
        return self._train_with(write)

    def require_mergeable(self, source: State) -> None:
        if not source.is_exact:
            raise ValueError(
                "this index is still exact, and the other holds codes: merge this one into the "
                "other"
            )
        _require_same_space(self, source)

    def tune(self, queries: Any) -> State:
        state = self.holding_queries(queries)
        if len(self.table) < settings.TRAINING_ROWS:
            return state
        # It has kept its vectors since no codes would do. For these queries some may.
        no_ids = None if self.table.ids.fixed is None else NO_ROWS
        return state._train_with(Write(ids=no_ids, vectors=self.table.store.values[:0]))

    def _is_mostly_duplicates(self, x: checks.Rows) -> bool:
        """Duplicates, such as a placeholder for missing vectors, teach nothing of later rows."""
        every = JoinedRows([self.table.store.values, x])
        may_wait = every.shape[0] <= _LONGEST_WAIT * settings.TRAINING_ROWS
        return may_wait and not has_distinct(every, self.metric, settings.TRAINING_ROWS // 4)

    def _train_with(self, write: Write) -> State:
        """Build an index of the rows that the write leaves and those that it adds."""
        table, rows = self.verify_rows().table, self.table.live_rows(but=write.dropped)
        ids = None if write.ids is None else np.concatenate([table.ids.of(rows), write.ids])
        built = build_state(
            JoinedRows([table.store.values[rows], write.vectors]),
            replace(self.target, grows=True),
            self.queries,
            Checkpoints(self.allocator),
            warns=not self.maintenance.has_warned,
        )
        if self.queries is None:
            built = built.with_settings(correction=self.settings.correction)
        table = Table(built.table.store, Ids(len(built.table), ids))
        return self.restart_as(replace(built, table=table))


@dataclass(frozen=True, eq=False, kw_only=True)
class TunedState(SelfTuning, IvfState):
    """A FastScan index whose queries stop by a fitted rule, and which maintains itself."""

    @property
    def can_move_rows(self) -> bool:
        """Whether maintenance may move rows between lists, which needs their refined records."""
        return bool(self.codec.refine and self.codec.list_centred)

    def to_faiss(self) -> faiss.Index:
        return export_lists(self)

    def fit_lists(self, edits: Edits, write: Write) -> Self:
        """Rebalance the lists first, so that vectors of a new kind get centroids near them."""
        checks.require_finite(write.vectors, self.metric)  # so that a bad row changes nothing
        return self._rebalance(edits, write)

    def require_mergeable(self, source: State) -> None:
        """It can encode any exact index's vectors, and may adopt another's later centroids."""
        if source.is_exact:
            _require_same_space(self, source)
        else:
            require_same(self.identity(self.can_move_rows), source.identity(self.can_move_rows))

    def merge(self, edits: Edits, write: Write, batch: Arrays, source: State) -> Self:
        if not (self.can_move_rows and isinstance(source, IvfState)):
            return super().merge(edits, write, batch, source)
        state, batch = rebalancing.adopt_records(self, edits, source.codec, batch)
        return state.apply_batch(edits, batch, write.ids)

    def maintenance_steps(self) -> Sequence[Step]:
        return [
            TunedState._rebalance_after,
            TunedState.compact_if_wasteful,
            TunedState._add_missing_edges,
            TunedState._renew_tree,
            TunedState._measure_again,
        ]

    def compact(self) -> Self:
        """Retired centroids go too, once no record refers to them."""
        state, centroids = super().compact(), self.codec.centroids
        if not (self.table.ids.removed and self.can_move_rows and centroids):
            return state
        kept = state.table.store.centroids_in_use() | centroids.is_listed
        kept[: centroids.trained_count] = True
        if kept.all():
            return state
        table = Table(state.table.store.keep_centroids(kept), state.table.ids)
        codec = self.codec.with_centroids(centroids.keep_only(kept))
        return replace(state, codec=codec, table=table)

    def fit_rule(self) -> Self:
        return self._fit_rule_and_count_work()[0]

    def tune(self, queries: Any) -> State:
        return self.holding_queries(queries).with_maintenance(has_warned=False).fit_rule()

    def measure(self, queries: Any, k: int) -> dict[str, Any]:
        if len(self.table) < 2:
            return super().measure(queries, k)
        test = measuring.evaluation_by_search(self, queries, k, self.new_rng())
        recall = measuring.measure(self, test, self.settings.candidates).recall
        return self.target.report(recall, test.k, len(test.holdout.queries), test.bias)

    def _rebalance(self, edits: Edits, write: Write) -> Self:
        if not self.can_move_rows:
            return self
        credit = self.maintenance.credit + _MOVES_PER_CHANGE * write.size
        visits = self.maintenance.visits + _VISITS_PER_REMOVAL * len(write.dropped)
        if credit < _LEAST_CREDIT:
            return self.with_maintenance(credit=credit, visits=visits)
        rng = self.new_rng()
        state, spent = rebalancing.rebalance_lists(self, edits, write.vectors, credit, visits, rng)
        # Carry overspent budget forward, and discard unused budget.
        return state.with_maintenance(credit=min(credit - spent, 0), visits=0)

    def _rebalance_after(self, edits: Edits, write: Write) -> Self:
        """A removal or a merge has no vectors to encode, so `fit_lists` did not run."""
        return self._rebalance(edits, write) if write.vectors is None else self

    def _add_missing_edges(self, edits: Edits, write: Write) -> Self:
        if not self.maintenance.rows_without_edges:
            return self
        ids = self.table.ids
        last = min(self.maintenance.rows_without_edges, ids.stored)
        first = max(last - _EDGES_PER_CHANGE * write.size, 0)
        rows = np.arange(first, last)
        rows = rows if ids.live is None else rows[ids.live[rows]]
        table = graph.renew_edges(self.codec, self.table, rows, edits)
        return replace(self.with_maintenance(rows_without_edges=first), table=table)

    def _renew_tree(self, edits: Edits, write: Write) -> Self:
        if self.maintenance.new_centroids <= _REGROW_AFTER * self.engine.lists:
            return self
        codec = rebalancing.with_new_tree(self.engine, some_rows(self.table, 512, self.new_rng()))
        return replace(self.with_maintenance(new_centroids=0), codec=codec)

    def _measure_again(self, edits: Edits, write: Write) -> Self:
        """Fit a new rule, and make room for edges if they would now pay."""
        last, lists = self.maintenance, self.engine.lists
        rows_have_changed = last.changes - last.measured_at > _MEASURE_AFTER * len(self.table)
        if not (rows_have_changed or abs(lists - last.measured_lists) > _MEASURE_AFTER * lists):
            return self
        correction = self.settings.correction  # one that eases the search may not suit the new rows
        state = self.with_settings(correction=max(correction, correction / 2))
        state, scan = state._fit_rule_and_count_work()
        codec, store, ids = self.codec, self.table.store, self.table.ids
        fits = store.row_bytes + 4 * USUAL_EDGES <= (self.target.max_bytes or math.inf)
        if codec.links or not (self.can_move_rows and fits and edges_would_pay(codec, scan)):
            return state
        edges = graph.no_edges(ids.stored, USUAL_EDGES, self.allocator)
        table = Table(store.with_edges(edges), ids)
        state = state.with_maintenance(rows_without_edges=ids.stored)
        return replace(state, codec=replace(codec, links=USUAL_EDGES), table=table)

    def _fit_rule_and_count_work(self) -> tuple[Self, float]:
        """The state with a new rule, and the work of a query's scan."""
        state, k, rng = replace(self, queries=None), self.target.k, self.new_rng()
        if len(self.table) < 2:
            state = state.with_maintenance(
                tuning=self.target.report(Recall(1.0, 0.0), k, 0),
                measured_at=self.maintenance.changes,
                measured_lists=self.engine.lists,
            )
            return state.with_settings(rule=Rule()), 0
        usual = measuring.evaluation_by_search(state, None, k, rng)
        asked = None
        if self.queries is not None:
            asked = measuring.evaluation_by_search(state, self.queries, k, rng)
        state, found = measuring.fit_and_measure(state, usual, asked, rng)
        probed, sizes = found.counts["lists"], self.table.store.list_sizes
        blocks = math.ceil(np.median(sizes[sizes > 0]) / BLOCK)  # a list of copies is seldom read
        return state, scan_work(self.codec, probed, probed * blocks)


def saved_target(facts: dict[str, Any]) -> Target:
    return Target.checked(**facts["upkeep"]["goal"])


def build_state(
    x: checks.Rows,
    target: Target,
    queries: checks.Rows | None,
    checkpoints: Checkpoints,
    warns: bool = True,
) -> SelfTuning:
    """An index of these vectors, whose ids are positions."""
    if coded := building.build(x, target, queries, checkpoints, warns):
        return TunedState.from_state(coded)
    n, d = x.shape
    empty = ExactState.empty(d, target)
    return empty.apply_batch(DIRECT, empty.engine.encode(x, checkpoints)).with_maintenance(
        changes=0,
        trains_at=max(empty.maintenance.trains_at, _RETRAINING * n),
        has_warned=not building.vectors_are_better(n, d, target),
    )


def _require_same_space(state: State, source: State) -> None:
    ours = state.identity()
    require_same({name: ours[name] for name in ("d", "metric")}, source.identity())
