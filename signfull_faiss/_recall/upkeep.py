"""Upkeep: the work that keeps an index at its recall as vectors come and go.

Each step is a change of its own, so an interrupt between two leaves a whole index, and a later
write does what was left.

- A list that has grown long splits, and the rows of a short one join their nearest lists.
- After removals, a few lists move their centroids to the mean of the rows that they now have. A few
  outliers are left out of every mean, and so cost only their own accuracy.
- When scanning lists has become the main cost, rows get graph edges, a few in each write.
- When an eighth of the rows have come or gone, the recall is measured again, and `nprobe` and
  `candidates` are set from it.
"""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from signfull_faiss._coding.training import has_distinct
from signfull_faiss._core import changes, goal
from signfull_faiss._core.goal import Recall
from signfull_faiss._core.publisher import Publisher
from signfull_faiss._core.state import State
from signfull_faiss._inputs import checks
from signfull_faiss._inputs.joined import Joined
from signfull_faiss._recall import building, rebalancing
from signfull_faiss._recall.effort import least_effort
from signfull_faiss._recall.layout import LINKS, links_would_pay
from signfull_faiss._recall.measuring import measure, measurer
from signfull_faiss._recall.self_trial import SelfTrial, some_rows
from signfull_faiss._recall.work import link_gain
from signfull_faiss._runtime.checkpoints import Checkpoints
from signfull_faiss._runtime.growable import Edits
from signfull_faiss._runtime.warn import warn
from signfull_faiss._search.fastscan import linking
from signfull_faiss._search.settings import Effort
from signfull_faiss._storage import links
from signfull_faiss._storage.ids import Ids
from signfull_faiss._storage.table import NO_ROWS, Table

_LONGEST_WAIT = 8  # times TRAINING_ROWS, after which an index trains even on duplicates
_MEASURE_AFTER = 1 / 8  # of the rows have been added or removed, or of the lists
_REGROW_AFTER = 1 / 2  # of the centroids have been added or retired
_MOVES_PER_CHANGE, _LINKS_PER_CHANGE = 3, 2  # rows of upkeep that each changed row pays for
_VISITS_PER_REMOVAL = 2  # rows to check for drift. While an index grows, splits do that work
_LEAST_CREDIT = 96  # rows; rebalancing has a fixed cost, so it waits for this much budget
_FEW_ROWS = 4096  # so few are all scanned, which also serves queries unlike any of them
_ADVICE = (
    "Rerank with the vectors in a RefineIndex, or call build_index on today's vectors. A document "
    "store needs neither, since it reranks more by itself"
)


def before_adding(index: Publisher, x: checks.Rows, removed: int) -> None:
    """Make room in the lists for new rows, or put off a training that they would waste."""
    state, count = index.state, x.shape[0]
    checks.require_finite(x, state.metric)  # first, so that a bad row changes nothing
    if state.can_move_rows:
        index.change(partial(_rebalanced, coming=x, added=count, removed=removed))
    elif is_due_training(state, x, removed) and _is_mostly_duplicates(state, x):
        trains_at = 2 * (len(state.table) - removed + count)
        index.replace(lambda state: state.with_progress(trains_at=trains_at))


def is_due_training(state: State, x: checks.Rows, removed: int) -> bool:
    return not state.codec and len(state.table) - removed + x.shape[0] >= state.progress.trains_at


def trained(state: State, x: checks.Rows, ids: np.ndarray | None, dropped: np.ndarray) -> State:
    """A flat index with rows added and removed, and all its rows coded for the first time."""
    assert state.goal
    table, rows = state.verified().table, state.table.live_rows(but=dropped)
    ids = None if ids is None else np.concatenate([table.ids.of(rows), ids])
    every, growing = Joined([table.store.values[rows], x]), replace(state.goal, grows=True)
    checkpoints, warns = Checkpoints(state.allocator), not state.progress.has_warned
    built = building.build(every, growing, state.queries, checkpoints, warns)
    table = Table(built.table.store, Ids(len(built.table), ids))
    return changes.restarted(state, replace(built, table=table))


def rebalance(index: Publisher, added: int, removed: int) -> None:
    """After a change for which `before_adding` did not run."""
    if index.state.can_move_rows:
        index.change(partial(_rebalanced, coming=None, added=added, removed=removed))


def after_writing(index: Publisher, count: int) -> None:
    """Link earlier rows, renew the tree of centroids and measure the recall, as each is due."""
    if index.state.codec is None:
        return
    if index.state.progress.unlinked:
        index.change(partial(_earlier_rows_linked, count=_LINKS_PER_CHANGE * count))
    progress, lists = index.state.progress, index.state.fastscan.lists
    if progress.new_centroids > _REGROW_AFTER * lists:
        index.replace(_with_new_tree)
    has_changed = progress.changes - progress.measured_at > _MEASURE_AFTER * len(index.state.table)
    if has_changed or abs(lists - progress.measured_lists) > _MEASURE_AFTER * lists:
        index.replace(_measured)
        warn_of_shortfall(index, _ADVICE)
    elif (tuned := index.state.settings.tuned) and progress.measured_lists <= tuned.nprobe < lists:
        # It needed every list, so it needs the new ones too.
        index.replace(lambda state: state.with_settings(tuned=tuned._replace(nprobe=lists)))


def tune(index: Publisher, queries: np.ndarray | None) -> None:
    """Measure on these queries, now and from now on. With None, stored rows stand in again."""

    def prepare(state: State) -> State:
        changes = state.progress.changes + 1
        state = replace(state.with_progress(changes=changes), queries=queries)
        if state.codec:
            return _measured(state.with_progress(has_warned=False), is_afresh=True)
        if len(state.table) < goal.TRAINING_ROWS:
            return state
        # It has kept its vectors since no codes would do. For these queries some may.
        no_ids = None if state.table.ids.fixed is None else NO_ROWS
        return trained(state, state.table.store.values[:0], no_ids, NO_ROWS)

    index.replace(prepare)
    warn_of_shortfall(index, _ADVICE)


def tuning(state: State) -> dict:
    """The recall with the user's `nprobe` and `candidates`, which is measured now."""
    assert state.goal
    trial = _trial(state)
    recall = measure(trial.holdout, trial.k, trial.recall, effort_in_use(state)).recall
    return state.goal.report(recall, trial.k, len(trial.queries), trial.recall_bias)


def effort_in_use(state: State) -> Effort:
    settings = state.settings if state.table.store.nlist else replace(state.settings, nprobe=0)
    effort = settings.effort(settings.tuned_k, 1)
    return effort._replace(candidates=settings.candidates or effort.candidates)


def _is_mostly_duplicates(state: State, x: checks.Rows) -> bool:
    """Duplicates, such as a placeholder for missing vectors, teach nothing of the rows to come."""
    every = Joined([state.table.store.values, x])
    may_wait = every.shape[0] <= _LONGEST_WAIT * goal.TRAINING_ROWS
    return may_wait and not has_distinct(every, state.metric, goal.TRAINING_ROWS // 4)


def _rebalanced(
    state: State, edits: Edits, coming: checks.Rows | None, added: int, removed: int
) -> State:
    credit = state.progress.credit + _MOVES_PER_CHANGE * (added + removed)
    visits = state.progress.visits + _VISITS_PER_REMOVAL * removed
    if credit < _LEAST_CREDIT:
        return state.with_progress(credit=credit, visits=visits)
    state, spent = rebalancing.rebalanced(state, edits, coming, credit, visits, rng_of(state))
    # Carry overspent budget forward, and discard unused budget.
    return state.with_progress(credit=min(credit - spent, 0), visits=0)


def _earlier_rows_linked(state: State, edits: Edits, count: int) -> State:
    table, last = state.table, min(state.progress.unlinked, state.table.ids.stored)
    rows = np.arange(max(last - count, 0), last)
    rows = rows if table.ids.live is None else rows[table.ids.live[rows]]
    table = linking.relinked(state.fastscan.codec, table, rows, edits)
    return replace(state.with_progress(unlinked=max(last - count, 0)), table=table)


def _with_new_tree(state: State) -> State:
    codec = rebalancing.with_new_tree(state.fastscan, some_rows(state.table, 512, rng_of(state)))
    return replace(state.with_progress(new_centroids=0), codec=codec)


def _measured(state: State, is_afresh: bool = False) -> State:
    """With the least effort that reaches the goal now, looked for near the last or afresh."""
    engine, goal = state.fastscan, state.goal
    assert goal
    everything = Effort(engine.lists, 10 * max(goal.k, 10))
    state = state.with_progress(measured_at=state.progress.changes, measured_lists=engine.lists)
    if len(state.table) < 2:
        report = goal.report(Recall(1.0, 0.0), goal.k, 0)
        return state.with_settings(tuned=everything).with_progress(tuning=report)
    trial = _trial(state)
    if len(state.table) <= _FEW_ROWS:
        best = measure(trial.holdout, trial.k, trial.recall, everything)
    else:
        aim = within_reach(goal.recall, trial.ceiling.mean)
        last = None if is_afresh else state.settings.tuned
        search = measurer(trial.holdout, trial.k, trial.recall)
        best = least_effort(search, trial.k, engine.lists, aim, last)
    report = goal.report(best.recall, trial.k, len(trial.queries), trial.recall_bias)
    state = state.with_settings(tuned=best.effort).with_progress(tuning=report)
    if engine.codec.links:
        return state.with_settings(link_gain=link_gain(trial.scan, best.effort))
    fits = engine.table.store.row_bytes + 4 * LINKS <= (goal.max_bytes or math.inf)
    if state.can_move_rows and fits and links_would_pay(engine.codec, trial.scan.work):
        store, ids = engine.table.store, engine.table.ids
        table = Table(store.with_links(links.empty(ids.stored, LINKS, state.allocator)), ids)
        state = state.with_progress(unlinked=table.ids.stored)
        return replace(state, codec=replace(engine.codec, links=LINKS), table=table)
    return state


def warn_of_shortfall(index: Publisher, advice: str) -> None:
    progress = index.state.progress
    if progress.falls_short and not progress.has_warned:
        index.replace(lambda state: state.with_progress(has_warned=True))
        warn(
            f"this index's codes now give a recall of about {progress.tuning['recall']:.3f}, not "
            f"{progress.tuning['goal']}: the nearest vectors differ by less than those codes can "
            f"tell. {advice}"
        )


def _trial(state: State) -> SelfTrial:
    assert state.goal
    engine, rng = state.fastscan, rng_of(state)
    trial = SelfTrial(engine, state.goal.k, state.goal.recall, state.queries, rng)
    # Signs alone do not record their quantization error. Among tied scores that error loses
    # nothing, which decoded rows cannot show. In both cases the build's figure is used.
    can_simulate = engine.codec.refine and not state.progress.has_ties
    built = Recall(state.progress.ceiling, 0.0)
    trial.ceiling = trial.simulated_ceiling(rng) if can_simulate else built
    return trial


def rng_of(state: State) -> np.random.Generator:
    assert state.goal
    return np.random.default_rng([state.goal.seed, state.progress.changes])


def within_reach(goal: float, ceiling: float) -> float:
    """The recall to aim for: no more than the codes allow, since effort cannot buy that.

    Stored vectors used as test queries overestimate recall when `nprobe` is small, so a low goal
    gets a wider margin.
    """
    goal += 0.4 * max(0.95 - goal, 0)
    return min(goal, ceiling - max(1 - goal, 0.005) / 3)
