"""Finding the `nprobe` and `candidates` that reach a recall with the least work."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from signfull_faiss._core.goal import Recall
from signfull_faiss._search.settings import Effort

MARGIN = 3  # standard errors above the goal, so that other queries reach it too
_K_FACTORS = (1, 1.1, 1.2, 1.35, 1.5, 1.75, 2, 2.3, 2.6, 3, 3.5, 4.5, 6, 8, 12, 20, 40, 100)
_SLACK = 0.12  # of the allowed misses: how far an effort may overshoot, and still be kept
_PATIENCE = 3  # counts of candidates in a row that bring no gain
_HOPELESS = 1.4  # times the best work so far; fewer lists would not win back so much
_NEGLIGIBLE = 0.015  # of the work


class Measurement(NamedTuple):
    effort: Effort
    recall: Recall
    work: float

    def reaches(self, goal: float) -> bool:
        return self.recall.mean - MARGIN * self.recall.error >= goal


def least_effort(
    search: Callable[[int, int], Measurement],
    k: int,
    nlist: int,
    goal: float,
    last: Effort | None = None,
) -> Measurement:
    """`search(nprobe, candidates)` measures one setting.

    If no setting reaches the goal, the result is a thorough one, which shows how near it comes.
    `last` is the effort of an index that has changed a little. It is kept while it still fits;
    otherwise the search for a new one starts there, and gives up sooner.
    """
    measure = cache(search)
    spare = max(10 - k, 0) / 2  # a small k needs more candidates for each result
    counts = sorted({round(share * k + (share - 1) * spare) for share in _K_FACTORS})
    nprobe, wanted = last or Effort(4, counts[min(4, len(counts) - 1)])
    start = measure(min(nprobe, nlist), min(counts, key=lambda count: abs(count - wanted)))
    if last and start.reaches(goal) and not start.reaches(goal + _SLACK * (1 - goal)):
        return start
    best = _any_that_reaches(measure, goal, nlist, counts, start)
    place = counts.index(best.effort.candidates)
    best = _with_fewest_lists(lambda lists: measure(lists, counts[place]), goal, nlist, best)
    for side in (counts[:place][::-1], counts[place + 1 :]) if best.reaches(goal) else ():
        failures = 0
        for count in side:
            if measure(best.effort.nprobe, count).work > _HOPELESS * best.work:
                break
            better = _with_fewest_lists(lambda lists: measure(lists, count), goal, nlist, best)  # noqa: B023
            has_gained = better.work < (1 - _NEGLIGIBLE) * best.work
            best, failures = better, 0 if has_gained else failures + 1
            if failures == (1 if last else _PATIENCE):
                break
    return best


def _any_that_reaches(
    measure: Callable[[int, int], Measurement],
    goal: float,
    nlist: int,
    counts: list[int],
    here: Measurement,
) -> Measurement:
    """Double the lists or take more candidates, whichever gains more for its work."""
    while not here.reaches(goal):
        nprobe, count = here.effort
        more = counts[min(counts.index(count) + 3, len(counts) - 1)]
        moves = {(min(2 * nprobe, nlist), count), (nprobe, more)} - {(nprobe, count)}
        if not moves:
            break
        options = [measure(*move) for move in sorted(moves)]
        gains = np.array([option.recall.mean for option in options]) - here.recall.mean + 1e-5
        costs = [max(option.work - here.work, 1) for option in options]
        here = options[int(np.argmax(gains / costs))]
    return here


def _with_fewest_lists(
    measure: Callable[[int], Measurement], goal: float, nlist: int, best: Measurement
) -> Measurement:
    """The least `nprobe` that reaches the goal with these candidates, if that beats `best`."""
    low, high = 0, best.effort.nprobe
    while not measure(high).reaches(goal):
        if measure(high).work >= best.work or high >= nlist:
            return best
        low, high = high, min(2 * high, nlist)
    while high - low > 1 + high // 25:
        if low and measure(low).work > (1 - _NEGLIGIBLE) * min(measure(high).work, best.work):
            break
        middle = (low + high) // 2
        low, high = (low, middle) if measure(middle).reaches(goal) else (middle, high)
    return min(best, measure(high), key=lambda one: one.work)
