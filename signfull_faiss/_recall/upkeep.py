"""Upkeep: the work that keeps an index at its recall as vectors come and go.

Each step is a change of its own, so an interrupt between two leaves a whole index, and a later
write does what was left.

- A list that has grown long splits, and the rows of a short one join their nearest lists.
- After removals, a few lists move their centroids to the mean of the rows that they now have. A few
  outliers are left out of every mean, and so cost only their own accuracy.
- When scanning lists has become the main cost, rows get graph edges, a few in each write.
- When an eighth of the rows have come or gone, the stopping rule is fitted again, and the recall
  is measured.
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
from signfull_faiss._kernels.ivf.views import BLOCK
from signfull_faiss._recall import building, measuring, rebalancing
from signfull_faiss._recall.layout import LINKS, links_would_pay
from signfull_faiss._recall.stand_ins import some_rows
from signfull_faiss._recall.work import scan_work
from signfull_faiss._runtime.durable import Checkpoints
from signfull_faiss._runtime.growable import Edits
from signfull_faiss._runtime.notices import warn
from signfull_faiss._search.fastscan import linking
from signfull_faiss._search.rule import Rule
from signfull_faiss._storage import links
from signfull_faiss._storage.ids import Ids
from signfull_faiss._storage.table import NO_ROWS, Table

_LONGEST_WAIT = 8  # times TRAINING_ROWS, after which an index trains even on duplicates
_MEASURE_AFTER = 1 / 8  # of the rows have been added or removed, or of the lists
_REGROW_AFTER = 1 / 2  # of the centroids have been added or retired
_MOVES_PER_CHANGE, _LINKS_PER_CHANGE = 3, 2  # rows of upkeep that each changed row pays for
_VISITS_PER_REMOVAL = 2  # rows to check for drift. While an index grows, splits do that work
_LEAST_CREDIT = 96  # rows; rebalancing has a fixed cost, so it waits for this much budget
_ADVICE = (
    "Rerank with the vectors in a RefineIndex, or call build_index on today's vectors. A document "
    "store needs neither, since it reranks more by itself"
)


def before_adding(index: Publisher, x: checks.Rows, dropped: np.ndarray) -> None:
    """Make room in the lists for new rows, or put off a training that they would waste."""
    state, count, removed = index.state, x.shape[0], len(dropped)
    checks.require_finite(x, state.metric)  # first, so that a bad row changes nothing
    if state.can_move_rows:
        index.change(partial(_rebalanced, coming=x, added=count, removed=removed))
    elif is_due_training(state, x, dropped) and _is_mostly_duplicates(state, x):
        trains_at = 2 * (len(state.table) - removed + count)
        index.replace(lambda state: state.with_progress(trains_at=trains_at))


def is_due_training(state: State, x: checks.Rows, dropped: np.ndarray) -> bool:
    rows = len(state.table) - len(dropped) + x.shape[0]
    return not state.codec and rows >= state.progress.trains_at


def trained(state: State, x: checks.Rows, ids: np.ndarray | None, dropped: np.ndarray) -> State:
    """A flat index with rows added and removed, and all its rows coded for the first time."""
    assert state.goal
    table, rows = state.verified().table, state.table.live_rows(but=dropped)
    ids = None if ids is None else np.concatenate([table.ids.of(rows), ids])
    every, growing = Joined([table.store.values[rows], x]), replace(state.goal, grows=True)
    checkpoints, warns = Checkpoints(state.allocator), not state.progress.has_warned
    built = building.build(every, growing, state.queries, checkpoints, warns)
    if state.queries is None:
        built = built.with_settings(correction=state.settings.correction)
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
        index.replace(_maintained)
        warn_of_shortfall(index, _ADVICE)


def tune(index: Publisher, queries: np.ndarray | None) -> None:
    """Correct the rule for these queries. With None, drop the correction."""

    def prepare(state: State) -> State:
        changes = state.progress.changes + 1
        state = state.with_progress(changes=changes).with_settings(correction=0.0)
        state = replace(state, queries=queries)
        if state.codec:
            return fitted(state.with_progress(has_warned=False))
        if len(state.table) < goal.TRAINING_ROWS:
            return state
        # It has kept its vectors since no codes would do. For these queries some may.
        no_ids = None if state.table.ids.fixed is None else NO_ROWS
        return trained(state, state.table.store.values[:0], no_ids, NO_ROWS)

    index.replace(prepare)
    warn_of_shortfall(index, _ADVICE)


def fitted(state: State) -> State:
    """With a rule for today's rows. Any queries that it holds become its correction."""
    return _fitted(state)[0]


def report(state: State, queries: np.ndarray | None, k: int) -> dict:
    """`tuning` for these queries or for stored rows, with the settings now in use."""
    return measuring.report(state, queries, k, rng_of(state))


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


def _fitted(state: State) -> tuple[State, float]:
    """It also returns the work of a query's scan."""
    goal, queries, rng = state.goal, state.queries, rng_of(state)
    assert goal
    state = replace(state, queries=None)
    if len(state.table) < 2:
        report, changes = goal.report(Recall(1.0, 0.0), goal.k, 0), state.progress.changes
        lists = state.fastscan.lists
        state = state.with_progress(tuning=report, measured_at=changes, measured_lists=lists)
        return state.with_settings(rule=Rule()), 0
    usual = measuring.own_test(state, None, goal.k, rng)
    asked = None if queries is None else measuring.own_test(state, queries, goal.k, rng)
    state, found, _ = measuring.tuned(state, usual, asked, rng)
    probed, sizes = found.counts["lists"], state.table.store.list_sizes
    blocks = math.ceil(np.median(sizes[sizes > 0]) / BLOCK)  # a list of copies is seldom scanned
    return state, scan_work(state.fastscan.codec, probed, probed * blocks)


def _maintained(state: State) -> State:
    """With a new rule, and with room for links if they would now pay."""
    correction = state.settings.correction  # one that eases the search may not suit the new rows
    state, scan = _fitted(state.with_settings(correction=max(correction, correction / 2)))
    codec, (store, ids) = state.fastscan.codec, (state.table.store, state.table.ids)
    assert state.goal
    fits = store.row_bytes + 4 * LINKS <= (state.goal.max_bytes or math.inf)
    if codec.links or not (state.can_move_rows and fits and links_would_pay(codec, scan)):
        return state
    table = Table(store.with_links(links.empty(ids.stored, LINKS, state.allocator)), ids)
    state = state.with_progress(unlinked=ids.stored)
    return replace(state, codec=replace(codec, links=LINKS), table=table)


def warn_of_shortfall(index: Publisher, advice: str) -> None:
    progress = index.state.progress
    if progress.falls_short and not progress.has_warned:
        index.replace(lambda state: state.with_progress(has_warned=True))
        warn(
            f"this index's codes now give a recall of about {progress.tuning['recall']:.3f}, not "
            f"{progress.tuning['goal']}: the nearest vectors differ by less than those codes can "
            f"tell. {advice}"
        )


def rng_of(state: State) -> np.random.Generator:
    assert state.goal
    return np.random.default_rng([state.goal.seed, state.progress.changes])
