"""Plans for the search kernel: one round of a fixed effort, or rounds that a rule ends."""

import math
from typing import NamedTuple

import numpy as np

from signfull_faiss._core.settings import LEAST_BEAM, WIDEST_MARGIN, Rule
from signfull_faiss._kernels.heap import LOWEST
from signfull_faiss._kernels.ivf.scanning import MORE_SLOTS
from signfull_faiss._kernels.ivf.views import (
    NO_IDS,
    NO_ROUNDS,
    NO_SLOTS,
    ROUND,
    Filter,
    IndexView,
    Request,
    Rounds,
)
from signfull_faiss._kernels.ivf.workspace import FEWEST_MARKS, KEPT_ROWS, MOST_MARKS

NO_FLOOR = float(LOWEST)
MORE_ROOM = 8  # times the candidates, for a query that has run out

# The rounds follow the quickest fixed settings for each recall, on sets of passages and of words.
_FIRST_ROWS, _WIDENING, _SLACK_ROUNDS = 150, 1.8, 2
# Among more rows a scan costs more for what it finds, and a walk hardly does. So from the first of
# these sizes to the second, a walk goes further, and a scan grows by a lower power of k.
_LOG_ROWS, _WIDEST_SLACKS, _POWERS_OF_K = np.log([1e5, 1e6]), (0.085, 0.15), (1.0, 0.0)

_SLOTS_A_RESULT = 3  # that a scan keeps at first, unless a usual query comes to need more
_FIXED_MARGIN = 3.0
_RUNNERS_UP = 1.25  # rows that a scan keeps for a walk, for each of the user's candidates
_GROWTH = 10  # typically, a squared distance that is a tenth longer takes in 1.1**10 times the rows
_FOLLOWED = 20  # for each result, the rows whose edges a walk has room to follow at first


class Scope(NamedTuple):
    """The rows that a search may read."""

    stored: IndexView
    allowed: Filter
    rows: int  # this and the next count the entries in the lists of the whole index
    rows_a_list: float
    follows_edges: bool

    @property
    def lists(self) -> int:
        return max(len(self.allowed.lists), 1)


class Plan(NamedTuple):
    stored: IndexView
    allowed: Filter
    request: Request
    room: int  # the most candidates that a query may see; one that needs more is searched again
    ids: np.ndarray = NO_IDS  # for this and the next, see `fused.IvfArguments`
    slots: np.ndarray = NO_SLOTS

    def asking(self, **fields: object) -> "Plan":
        return self._replace(request=self.request._replace(**fields))  # type: ignore[arg-type]


def one_round(nprobe: int, slack: float = 0, margin: float = WIDEST_MARGIN) -> Rounds:
    return NO_ROUNDS._replace(each=np.array([(nprobe, slack, margin)], ROUND))


def every_round(each: np.ndarray) -> Rounds:
    """A search takes every one of these rounds."""
    # Each prediction is too high, by less than a round's pace, but an easy query's is low enough.
    return NO_ROUNDS._replace(each=each, limit=-1.0, pace=2.0, easy=-2.0)


def widening_rounds(scope: Scope, k: int, margin: float) -> np.ndarray:
    """Rounds from a few rows to all the lists. There are as many for any k."""
    needed = math.log(max(scope.rows / _FIRST_ROWS, _WIDENING), _WIDENING)
    numbers, log_rows = np.arange(math.ceil(needed) + 1), math.log(scope.rows or 1)
    each, beams = np.empty(len(numbers), ROUND), max(k / LEAST_BEAM, 1)
    first_rows = _FIRST_ROWS * beams ** np.interp(log_rows, _LOG_ROWS, _POWERS_OF_K)
    lists = np.ceil(first_rows * _WIDENING**numbers / scope.rows_a_list)
    each["nprobe"], each["margin"] = np.minimum(lists, scope.lists), margin
    each["nprobe"][-1] = scope.lists
    # The rows within a slack grow with k, while a list costs the same.
    widest = np.interp(log_rows, _LOG_ROWS, _WIDEST_SLACKS) / math.sqrt(beams)
    each["slack"] = widest * (1 - np.exp(-numbers / _SLACK_ROUNDS))
    return each


def rounds_for_rule(scope: Scope, k: int, rule: Rule, misses: float) -> Rounds:
    if not rule.weights:
        return one_round(scope.lists)
    each = widening_rounds(scope, k, rule.margin(misses))
    weights, limit = np.array(rule.weights, np.float32), rule.limit(misses)
    return Rounds(each, weights, limit, rule.spread, rule.easy, rule.pace, NO_ROUNDS.log)


def round_with_slack(scope: Scope, k: int, nprobe: int, margin: float) -> Rounds:
    """One round of so many lists, with the slack that goes with them."""
    if nprobe >= scope.lists:
        return one_round(scope.lists)
    each = widening_rounds(scope, k, margin)
    return one_round(nprobe, each["slack"][each["nprobe"].searchsorted(nprobe)], margin)


def fixed_plan(scope: Scope, k: int, nprobe: int, candidates: int) -> Plan:
    return plan_with_candidates(scope, k, one_round(min(nprobe, scope.lists)), candidates)


def plan_with_candidates(scope: Scope, k: int, rounds: Rounds, candidates: int) -> Plan:
    """Each round refines so many rows. With edges, that is about what a typical query refines."""
    stored = scope.stored
    count = min(max(candidates, k), stored.size) or 1
    beam = max(k, LEAST_BEAM) if len(rounds.each) > 1 else k
    if not _follows_edges(scope, rounds):
        slots = count * stored.copies
        return _plan_with_room(scope, rounds, slots, slots, beam, grows=False)
    beam, each = min(max(k, LEAST_BEAM), count), rounds.each.copy()
    each["slack"], each["margin"] = _slack_for(count, beam), _FIXED_MARGIN
    seeds = beam * stored.copies
    slots = max(round(count * _RUNNERS_UP) * stored.copies, seeds + 1)
    return _plan_with_room(scope, rounds._replace(each=each), slots, seeds, beam, grows=False)


def adaptive_plan(scope: Scope, k: int, rounds: Rounds, usual: float = 0, least: int = 0) -> Plan:
    """Each round refines the rows whose signs say that they may be results, and `least` or more.

    `usual` is `Rule.slots`.
    """
    stored, beam, each = scope.stored, max(k, LEAST_BEAM), rounds.each.copy()
    if not stored.records.bits:  # a final score then differs from the scan's only by rounding
        return plan_with_candidates(scope, k, rounds, max(3 * beam, least))
    if not _follows_edges(scope, rounds):
        each["slack"] = 0
    elif least > beam:
        each["slack"] = np.maximum(each["slack"], _slack_for(least, beam))
    seeds = min(max(beam, least), stored.size + 1) * stored.copies
    slots = min(round(max(_SLOTS_A_RESULT, usual) * beam), stored.size) * stored.copies
    slots = max(slots, 2 * seeds)
    return _plan_with_room(scope, rounds._replace(each=each), slots, seeds, beam, grows=True)


def _follows_edges(scope: Scope, rounds: Rounds) -> bool:
    """To scan every list leaves nothing for edges to find."""
    return scope.follows_edges and bool(rounds.each["nprobe"][0] < scope.lists)


def _slack_for(candidates: int, beam: int) -> float:
    return (candidates / beam) ** (1 / _GROWTH) - 1


def _plan_with_room(
    scope: Scope, rounds: Rounds, slots: int, seeds: int, beam: int, grows: bool
) -> Plan:
    stored, marks = scope.stored, 0
    room = slots * (MORE_SLOTS**2 if grows else len(rounds.each))
    if _follows_edges(scope, rounds):
        # Few rows should collide in the table of marks, which should also stay in the cache.
        scanned = rounds.each["nprobe"][min(len(rounds.each) - 1, 7)] * scope.rows_a_list
        marks = min(max(2 ** int(4 * scanned).bit_length(), FEWEST_MARKS), MOST_MARKS)
        room += _FOLLOWED * (beam if grows else slots // 4 + 1) * stored.edges.shape[1]
    if room <= MORE_ROOM * KEPT_ROWS:  # few queries need it all, and a larger workspace is not kept
        room = min(room, KEPT_ROWS)
    room = max(min(room, 5 * stored.size * stored.copies + stored.edges.shape[1]), beam)
    room = max(room, slots * (MORE_SLOTS if grows else 1))
    request = Request(rounds, slots, seeds, grows, beam, marks, NO_FLOOR, 0.0, NO_FLOOR)
    return Plan(stored, scope.allowed, request, room)
