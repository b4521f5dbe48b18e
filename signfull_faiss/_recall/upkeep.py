"""`Keeper`: makes each change to an index that has a recall, and the upkeep that it calls for."""

import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from signfull_faiss._coding.codec import Codec
from signfull_faiss._coding.encoding import encode
from signfull_faiss._coding.training import has_distinct
from signfull_faiss._core.goal import Goal
from signfull_faiss._inputs import checks
from signfull_faiss._inputs.joined import Joined
from signfull_faiss._recall import building, rebalancing
from signfull_faiss._recall.building import Built
from signfull_faiss._recall.layout import LINKS, links_would_pay
from signfull_faiss._recall.self_trial import SelfTrial, some_rows
from signfull_faiss._recall.trial import Recall
from signfull_faiss._recall.tuning import measured, tune
from signfull_faiss._runtime.arrays import Arrays
from signfull_faiss._runtime.threads import openmp
from signfull_faiss._search.core import Core
from signfull_faiss._search.fastscan.engine import FastScanEngine
from signfull_faiss._search.fastscan.linking import Linker
from signfull_faiss._storage.ids import Ids
from signfull_faiss._storage.probing import Tuned
from signfull_faiss._storage.table import NO_ROWS

TRAINING_ROWS = 12_000  # below this, an index that started empty is exact
_RETRAINING = 4  # times the rows, before one that had to keep its vectors tries codes again
_LONGEST_WAIT = 8  # times those rows, after which it trains on whatever it has
_MEASURE_AFTER = 1 / 8  # of the rows have come or gone, or the lists are so many more or fewer
_REGROW_AFTER = 1 / 2  # of the centroids have come or gone
_MOVES_A_CHANGE, _LINKS_A_CHANGE = 3, 2  # rows of upkeep that a changed row pays for
_VISITS_A_REMOVAL = 2
_LEAST_CREDIT = 96  # rows; less upkeep than this waits, since it has a fixed cost too
_FEW_ROWS = 4096  # so few are all scanned, which serves queries unlike any of them too


@dataclass
class Progress:
    """All that later upkeep depends on. It is saved, so a reload changes nothing."""

    tuning: dict[str, Any] = field(default_factory=dict)
    ceiling: float = 1.0
    changes: int = 0  # rows that have ever come or gone
    measured_at: int = 0  # of those changes
    measured_lists: int = 0  # how many there were then
    credit: int = 0  # rows that upkeep may move
    visits: int = 0  # rows whose lists it may check for drift
    new_centroids: int = 0  # since the tree was made
    unlinked: int = 0  # the rows below this came before the index had links
    trains_at: int = TRAINING_ROWS
    has_warned: bool = False


class Keeper:
    """The caller holds `lock.changing`. Searches go on, but for the moments when a step lands."""

    def __init__(
        self, core: Core, goal: Goal, progress: Progress, queries: np.ndarray | None = None
    ) -> None:
        self._core, self.goal, self.progress, self.queries = core, goal, progress, queries
        self._as_set: tuple[Any, dict[str, Any]] | None = None

    @classmethod
    def of(cls, built: Built, goal: Goal) -> tuple[Core, "Keeper"]:
        core = Core(built.codec, built.table)
        return core, cls(core, goal, _progress_of(built, goal), built.queries)

    def write(self, x: checks.Rows | None, ids: np.ndarray | None, dropped: np.ndarray) -> None:
        """Add rows and remove others, in one step."""
        table, count = self._core.table, 0 if x is None else x.shape[0]
        if not count and not len(dropped):
            return
        if x is not None:  # now, so that a bad row leaves even the lists as they were
            checks.require_finite(x, self._core.codec.metric)
        with openmp():
            left = len(table) - len(dropped)
            is_due = self._is_exact and x is not None and left + count >= self.progress.trains_at
            if is_due and self._has_too_few_distinct(x):
                is_due, self.progress.trains_at = False, 2 * (left + count)
            if is_due:
                self._train(x, ids, dropped)
            elif not left + count:
                self.clear()
            elif not self.can_move_rows:
                table.update(None if x is None else encode(self._core.codec, x), ids, dropped)
                self._after(count + len(dropped))
            else:
                self._write_in_lists(x if count else None, ids, dropped)

    def merge(self, other: Codec, batch: Arrays, ids: np.ndarray | None) -> None:
        """Take the rows of an index with the same training, whose lists may have changed."""
        with openmp():
            if self.can_move_rows:
                batch = rebalancing.adopted(self._core, other, batch)
            self._core.table.update(batch, ids, NO_ROWS)
            self.progress.credit += _MOVES_A_CHANGE * len(batch["codes"])
            self._after(len(batch["codes"]), rebalances=True)

    def clear(self) -> None:
        """An index that trained itself starts afresh, since the next rows may be of any kind."""
        table = self._core.table
        if self.goal.grows:
            empty = building.exact(np.empty((0, self._core.codec.encoder.d), np.float32), self.goal)
            self._start_from(empty, None, table.positions_of(None, None))
        else:
            self.progress.changes += len(table)
            self.progress.unlinked = 0
            table.clear()

    def tuning(self, candidates: int | None) -> dict[str, Any]:
        """With any settings of the user's in place of the tuned ones."""
        table, tuned = self._core.table, self._core.table.tuned
        assert tuned
        nprobe = table.store.nprobe * bool(table.store.nlist)
        effort = (
            nprobe or tuned.nprobe,
            candidates or tuned.candidates,
            tuned.contrast * (not nprobe),
        )
        if self._is_exact or len(table) < 2 or effort == tuned[1:]:
            return self.progress.tuning
        key = effort, self.progress.measured_at
        if self._as_set is None or self._as_set[0] != key:
            with table.lock.changing, openmp():
                trial = self._trial()
                recall = measured(self._engine, trial, *effort).recall
            self._as_set = (
                key,
                self.goal.report(recall, trial.k, len(trial.queries), trial.recall_bias),
            )
        return self._as_set[1]

    @property
    def falls_short(self) -> bool:
        """Whether the codes no longer give the goal, as last measured."""
        return self.progress.tuning["interval"][1] < self.goal.recall

    @property
    def _is_exact(self) -> bool:
        return self._core.codec.encoder.is_exact

    @property
    def can_move_rows(self) -> bool:
        return bool(self._core.codec.refine and self._core.codec.list_centred)

    @property
    def _engine(self) -> FastScanEngine:
        assert isinstance(self._core.engine, FastScanEngine)
        return self._core.engine

    def _has_too_few_distinct(self, x: checks.Rows) -> bool:
        """Copies, such as a placeholder for missing vectors, teach nothing of the rows to come."""
        table = self._core.table
        every = Joined([table.store.values, x])
        may_wait = every.shape[0] <= _LONGEST_WAIT * TRAINING_ROWS
        return may_wait and not has_distinct(every, self._core.codec.metric, TRAINING_ROWS // 4)

    def _train(self, x: checks.Rows, ids: np.ndarray | None, dropped: np.ndarray) -> None:
        table = self._core.table
        table.verify_now()
        keep = table.live()
        keep[dropped] = False
        rows = np.flatnonzero(keep)
        ids = None if ids is None else np.concatenate([table.ids.of(rows), ids])
        goal = replace(self.goal, grows=True)
        every = Joined([table.store.values[rows], x])
        built = building.build(every, goal, self.queries, warns=not self.progress.has_warned)
        self._start_from(built, ids, NO_ROWS)

    def _start_from(self, built: Built, ids: np.ndarray | None, positions: np.ndarray) -> None:
        core, table = self._core, self._core.table
        built.table.store.nprobe = table.store.nprobe

        def then() -> None:
            table.tuned, table.unverified = built.table.tuned, None
            self.progress = _progress_of(built, self.goal)
            core.install(built.codec)

        table.replace(built.table.store, Ids(len(built.table), ids), then, positions)

    def _write_in_lists(
        self, x: checks.Rows | None, ids: np.ndarray | None, dropped: np.ndarray
    ) -> None:
        count = len(dropped) + (0 if x is None else x.shape[0])
        self.progress.credit += _MOVES_A_CHANGE * count
        self.progress.visits += _VISITS_A_REMOVAL * len(dropped)  # in growth, splits do that work
        if x is not None:
            self._rebalance(x)
        self._core.table.apply(None if x is None else encode(self._core.codec, x), ids, dropped)
        self._after(count, rebalances=x is None)

    def _after(self, count: int, rebalances: bool = False) -> None:
        progress, table = self.progress, self._core.table
        progress.changes += count
        if self._is_exact:
            return
        with _already_in_effect():
            if self.can_move_rows:
                if rebalances:
                    self._rebalance(None)
                if table.is_wasteful():
                    self.compact()
                self._link_earlier_rows(_LINKS_A_CHANGE * count)
            if self.can_move_rows and progress.new_centroids > _REGROW_AFTER * self._engine.lists:
                rebalancing.regrow_tree(self._core, some_rows(self._engine, 512, self._rng()))
                progress.new_centroids = 0
            if self._is_due_a_measure:
                self._measure()

    @property
    def _is_due_a_measure(self) -> bool:
        progress, lists = self.progress, self._engine.lists
        has_changed = progress.changes - progress.measured_at > _MEASURE_AFTER * len(
            self._core.table
        )
        return has_changed or abs(lists - progress.measured_lists) > _MEASURE_AFTER * lists

    def _rebalance(self, coming: checks.Rows | None) -> None:
        progress = self.progress
        if progress.credit >= _LEAST_CREDIT:
            work = rebalancing.rebalance(
                self._core, coming, progress.credit, progress.visits, self._rng()
            )
            progress.credit = min(progress.credit - work.rows, 0)  # a debt is kept, and no savings
            progress.new_centroids, progress.visits = progress.new_centroids + work.centroids, 0

    def compact(self) -> None:
        core, table = self._core, self._core.table
        has_removed, (store, ids) = table.ids.removed > 0, table.compacted()
        codec = (
            rebalancing.without_unused_centroids(core.codec, store) if has_removed else core.codec
        )
        table.replace(store, ids, lambda: core.install(codec))
        if has_removed:
            self.progress.unlinked = 0  # they were mended with the rest

    def _link_earlier_rows(self, count: int) -> None:
        table, last = self._core.table, min(self.progress.unlinked, self._core.table.ids.stored)
        rows = np.arange(max(last - count, 0), last)
        rows = rows if table.ids.live is None else rows[table.ids.live[rows]]
        if len(rows):
            links = Linker(self._core.codec).links_for(table.store, rows, table.ids.live)
            table.store.reserve_moves(NO_ROWS)
            with table.changing_in_place():
                table.store.relink(rows, links)
        self.progress.unlinked = max(last - count, 0)

    def _measure(self) -> None:
        """Find the least effort that gives the goal now."""
        progress, goal, table, engine = self.progress, self.goal, self._core.table, self._engine
        tuned = Tuned(goal.k, engine.lists, 10 * max(goal.k, 10))
        tuning, trial = goal.report(Recall(1.0, 0.0), goal.k, 0), None
        if len(table) > 1:
            trial = self._trial()
            if len(table) <= _FEW_ROWS:
                setting = measured(engine, trial, *tuned[1:])
            else:
                setting = tune(
                    engine, trial, _within_reach(goal.recall, trial.ceiling), table.tuned
                )
            tuned = Tuned(goal.k, *setting[:3])
            tuning = goal.report(setting.recall, trial.k, len(trial.queries), trial.recall_bias)
        with table.changing_in_place():
            table.tuned, progress.tuning, progress.measured_at = tuned, tuning, progress.changes
            progress.measured_lists = engine.lists
            if trial and engine.codec.links:
                table.store.link_gain = max(round(trial.plain_nprobe / tuned.nprobe), 1)
        if trial and self._may_start_links and links_would_pay(engine.codec, trial.plain_work):
            with table.changing_in_place():
                table.store.start_links(LINKS)
                self._core.install(replace(engine.codec, links=LINKS))
                progress.unlinked = table.ids.stored
        if self.falls_short and not progress.has_warned:
            progress.has_warned = True
            warnings.warn(
                f"this index's codes now give a recall of about {tuning['recall']:.3f}, not "
                f"{goal.recall}: its rows are closer together than those that it was trained on. "
                "Rerank with the vectors in a RefineIndex, or call build_index on today's vectors. "
                "A document store now reranks more by itself",
                stacklevel=2,
            )

    @property
    def _may_start_links(self) -> bool:
        fits = self._core.table.store.row_bytes + 4 * LINKS <= (self.goal.max_bytes or math.inf)
        return self.can_move_rows and not self._core.codec.links and fits

    def _trial(self) -> SelfTrial:
        rng = self._rng()
        trial = SelfTrial(self._engine, self.goal.k, self.goal.recall, self.queries, rng)
        # Signs alone say nothing of their own error, so there the build's figure must do.
        is_refined = self._core.codec.refine > 0
        trial.ceiling = trial.simulated_ceiling(rng) if is_refined else self.progress.ceiling
        return trial

    def _rng(self) -> np.random.Generator:
        return np.random.default_rng([self.goal.seed, self.progress.changes])


def _progress_of(built: Built, goal: Goal) -> Progress:
    count, d = len(built.table), built.codec.encoder.d
    had_to = (
        built.codec.encoder.is_exact and count and not building.vectors_are_smaller(count, d, goal)
    )
    trains_at = max(TRAINING_ROWS, _RETRAINING * count)
    progress = Progress(built.tuning, built.ceiling, trains_at=trains_at, has_warned=bool(had_to))
    progress.measured_lists = len(built.codec.centroids.lists) if built.codec.centroids else 1
    return progress


def _within_reach(goal: float, ceiling: float) -> float:
    """Where the codes fall short, ever more effort would buy next to nothing.

    A low goal leans on the first few lists, which flatter a stand-in, so it aims higher.
    """
    goal += 0.4 * max(0.95 - goal, 0)
    return min(goal, ceiling - max(1 - goal, 0.005) / 3)


@contextmanager
def _already_in_effect() -> Iterator[None]:
    try:
        yield
    except BaseException as error:
        error.add_note("The change took effect: only the index's upkeep was cut short.")
        raise
