"""The time that each family of indexes takes to reach a recall, at its fastest setting."""

import itertools
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cache, partial
from typing import Any, NamedTuple

import faiss
import numpy as np

from bench import datasets, entrants
from bench.entrants import Entrant
from bench.measure import Tables, race, threads
from signfull_faiss._cli.measuring.harness import seconds
from signfull_faiss._runtime.arrays import recall

SETS = ("minilm", "questions", "wide", "words")
_GOALS = {10: (0.9, 0.95, 0.99), 100: (0.95,)}
_SLOWEST = 2e-3  # seconds a query, in a batch, past which a sweep gives up
_QUICK, _TURN = 50, 0.2  # the fewest queries that are timed, and the most seconds for more


class Point(NamedTuple):
    entrant: Entrant
    k: int
    goal: float
    effort: int
    variant: Any
    recall: float

    def singly(self, queries: Sequence[np.ndarray]) -> None:
        search = self.entrant.searcher(self.k, self.effort, self.variant, 1)
        for query in queries:
            search(query)

    def batch(self, xq: np.ndarray) -> None:
        self.entrant.searcher(self.k, self.effort, self.variant, faiss.omp_get_max_threads())(xq)


def run(*names: str) -> Tables:
    """A name such as words:SymphonyQG,Glass takes only those peers."""
    for name, _, chosen in (name.partition(":") for name in names or SETS):
        xb, xq, truth = unit_set(name)
        tuned, peers = entrants.Tuned(), entrants.peers(*xb.shape)
        peers = [peer for peer in peers if not chosen or peer.family in chosen.split(",")]
        tuned.prepare(name, xb)
        own = round(recall(tuned.index.search(xq, 10)[1], truth[:, :10]), 4)
        given = Point(tuned, 10, own, *tuned.setting, own)
        goals = _GOALS | {10: sorted({*_GOALS[10], own})}
        yield f"frontier {name}", compete([tuned, *peers], name, xb, xq, truth, goals, given)


def unit_set(name: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Rows and queries of unit length, and each query's 100 nearest."""
    xb, xq = datasets.load(name)
    faiss.normalize_L2(xb)
    faiss.normalize_L2(xq)
    return xb, xq, faiss.knn(xq, xb, 100, faiss.METRIC_INNER_PRODUCT)[1]


def compete(
    field: Sequence[Entrant],
    data: str,
    xb: np.ndarray,
    xq: np.ndarray,
    truth: np.ndarray,
    goals: dict,
    given: Point | None = None,
) -> list[dict]:
    """A `given` point runs as it is, in place of its entrant's best for that goal."""
    sizes = {entrant.name: entrant.prepare(data, xb) / len(xb) for entrant in field}
    queries, some = [query[None] for query in xq], {}
    for entrant, k in itertools.product(field, goals):
        found = list(sweep(entrant, xq, truth[:, :k], goals[k]))
        for goal in {point.goal for point in found}:
            point = fastest((p for p in found if p.goal == goal), xq)
            point = given if given and given[:3] == point[:3] else point
            taken = seconds(partial(point.singly, queries[:_QUICK]))
            some[point] = int(np.clip(_TURN * _QUICK / taken, _QUICK, len(xq)))
    points = list(some)
    with threads(1):
        single = race({p: partial(p.singly, queries[: some[p]]) for p in points}, 9, pause=0)
    batch = race({p: partial(p.batch, xq[: some[p]]) for p in points}, 7, pause=0.03)
    return [
        {
            "family": point.entrant.family,
            "index": point.entrant.name,
            "k": point.k,
            "goal": point.goal,
            "effort": point.effort,
            "variant": point.variant,
            "recall": round(point.recall, 4),
            "one query, us": round(1e6 * single[point] / some[point], 1),
            f"batch on {len(os.sched_getaffinity(0))} threads, us": round(
                1e6 * batch[point] / some[point], 1
            ),
            "bytes": round(sizes[point.entrant.name]),
            "build, s": point.entrant.build_seconds,
        }
        for point in sorted(
            points, key=lambda point: (point.k, point.goal, single[point] / some[point])
        )
    ]


def fastest(points: Iterable[Point], xq: np.ndarray) -> Point:
    """A quick look chooses among the variants. A race then times the choice."""
    queries, points = [query[None] for query in xq], list(points)
    if len(points) == 1:
        return points[0]
    with threads(1):
        taken = seconds(partial(points[0].singly, queries[:_QUICK])) / _QUICK
        queries = queries[: max(int(_TURN / 8 / taken), _QUICK)]
        times = race({point: partial(point.singly, queries) for point in points}, 3, pause=0)
    return min(times, key=times.get)


def sweep(
    entrant: Entrant, xq: np.ndarray, truth: np.ndarray, goals: Sequence[float]
) -> Iterator[Point]:
    """For each variant and goal, the least effort that reaches it, to within 3%."""
    k = truth.shape[1]

    @cache
    def measure(variant: Any, effort: int) -> tuple[float, float]:
        search, found = entrant.searcher(k, effort, variant, faiss.omp_get_max_threads()), []
        taken = seconds(lambda: found.append(search(xq))) / len(xq)
        hits = np.sort(np.hstack([truth, found[0].astype(np.int64)]), axis=1)
        return float(((hits[:, 1:] == hits[:, :-1]) & (hits[:, 1:] >= 0)).sum() / truth.size), taken

    for variant in entrant.variants(k):
        for goal in goals:
            effort = _least(
                partial(measure, variant), goal, entrant.least_effort(k), entrant.most_effort
            )
            if effort is None:
                break
            yield Point(entrant, k, goal, effort, variant, measure(variant, effort)[0])


def _least(
    measure: Callable[[int], tuple[float, float]], goal: float, least: int, most: int
) -> int | None:
    low, high, before = least - 1, least, -1.0
    while (measured := measure(high))[0] < goal:
        # Gains about halve with each doubling, so one this small will never get there.
        stalled = high >= 16 and 4 * (measured[0] - before) < goal - measured[0]
        if high == most or measured[1] > _SLOWEST or stalled:
            return None
        low, high, before = high, min(2 * high, most), measured[0]
    while high - low > 1 + high // 32:
        middle = (low + high) // 2
        low, high = (low, middle) if measure(middle)[0] >= goal else (middle, high)
    return high
