"""The time that each family of indexes takes to reach a recall, at its fastest setting."""

import itertools
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cache, partial
from typing import NamedTuple

import faiss
import numpy as np

from bench.data import datasets, question_sets
from bench.measure import Tables, call_each, race, threads
from bench.peers import in_memory
from bench.peers.in_memory import SweptContender, Variant
from signfull_faiss._cli.compare import seconds
from signfull_faiss._runtime.arrays import recall

SETS = ("minilm", "wiki", "google", "wide", "words")
_QUESTIONS = {"wiki": ("wiki", "passages"), "google": ("wiki", "google")}
_TARGETS = {10: (0.9, 0.95, 0.99), 100: (0.95,)}
_SLOWEST = 2e-3  # seconds a query, in a batch, past which a sweep gives up
_QUICK, _TURN = 50, 0.2  # the fewest queries that are timed, and the most seconds for more


class Point(NamedTuple):
    contender: SweptContender
    k: int
    target: float
    effort: int
    variant: Variant
    recall: float

    def search_singly(self, queries: Sequence[np.ndarray]) -> None:
        call_each(self.contender.searcher(self.k, self.effort, self.variant, 1), queries)

    def search_batch(self, xq: np.ndarray) -> None:
        self.contender.searcher(self.k, self.effort, self.variant, faiss.omp_get_max_threads())(xq)


def run(*names: str) -> Tables:
    """A name such as words:SymphonyQG,Glass takes only those peers.

    With NUMBA_CPU_NAME=x86-64-v3 we keep to AVX2, and the rows are saved apart.
    """
    target = os.environ.get("NUMBA_CPU_NAME")
    for name, _, chosen in (name.partition(":") for name in names or SETS):
        data, xb, xq, truth = load(name)
        tuned, peers = in_memory.SweptSignFull(), in_memory.peers(*xb.shape)
        peers = [peer for peer in peers if not chosen or peer.family in chosen.split(",")]
        tuned.prepare(data, xb)
        defaults = []
        for k in _TARGETS:
            own = round(recall(tuned.index.search(xq, k)[1], truth[:, :k]), 4)
            defaults.append(Point(tuned, k, own, *tuned.setting, own))
        rows = _compete([tuned, *peers], data, xb, xq, truth, defaults)
        yield f"frontier {name}, {target}" if target else f"frontier {name}", rows


def load(name: str) -> tuple[str, np.ndarray, np.ndarray, np.ndarray]:
    """The name of a set's rows; those and its queries at unit length; and their 100 nearest."""
    if name not in _QUESTIONS:
        return name, *datasets.unit_set(name)
    data, kind = _QUESTIONS[name]
    xb, kinds = question_sets.load(data)
    xb, xq = datasets.unit_rows(xb), datasets.unit_rows(kinds[kind])
    return data, xb, xq, faiss.knn(xq, xb, 100, faiss.METRIC_INNER_PRODUCT)[1]


def _compete(
    field: Sequence[SweptContender],
    data: str,
    xb: np.ndarray,
    xq: np.ndarray,
    truth: np.ndarray,
    defaults: list[Point],
) -> list[dict]:
    """Race each contender's fastest setting for each k and target.

    The recall of each of our `defaults` is a target too, at which it runs as it is.
    """
    targets = {point.k: sorted({*_TARGETS[point.k], point.target}) for point in defaults}
    given = {point[:3]: point for point in defaults}
    sizes = {contender.name: contender.prepare(data, xb) / len(xb) for contender in field}
    queries, some = [query[None] for query in xq], {}
    for contender, k in itertools.product(field, targets):
        found = list(_sweep(contender, xq, truth[:, :k], targets[k]))
        found += [point for point in defaults if point[:2] == (contender, k)]
        for target in {point.target for point in found}:
            point = _fastest((p for p in found if p.target == target), xq)
            point = given.get(point[:3], point)
            taken = seconds(partial(point.search_singly, queries[:_QUICK]))
            some[point] = int(np.clip(_TURN * _QUICK / taken, _QUICK, len(xq)))
    points = list(some)
    with threads(1):
        single = race({p: partial(p.search_singly, queries[: some[p]]) for p in points}, 9, pause=0)
    batch = race({p: partial(p.search_batch, xq[: some[p]]) for p in points}, 7, pause=0.03)
    return [
        {
            "family": point.contender.family,
            "index": point.contender.name,
            "k": point.k,
            "goal": point.target,
            "effort": point.effort,
            "variant": point.variant,
            "recall": round(point.recall, 4),
            "one query, us": round(1e6 * single[point] / some[point], 1),
            f"batch on {len(os.sched_getaffinity(0))} threads, us": round(
                1e6 * batch[point] / some[point], 1
            ),
            "bytes": round(sizes[point.contender.name]),
        }
        for point in sorted(
            points, key=lambda point: (point.k, point.target, single[point] / some[point])
        )
    ]


def _fastest(points: Iterable[Point], xq: np.ndarray) -> Point:
    """A quick look chooses among the variants. A race then times the choice."""
    queries, points = [query[None] for query in xq], list(points)
    if len(points) == 1:
        return points[0]
    with threads(1):
        taken = seconds(partial(points[0].search_singly, queries[:_QUICK])) / _QUICK
        queries = queries[: max(int(_TURN / 8 / taken), _QUICK)]
        times = race({point: partial(point.search_singly, queries) for point in points}, 3, pause=0)
    return min(times, key=times.get)


def _sweep(
    contender: SweptContender, xq: np.ndarray, truth: np.ndarray, targets: Sequence[float]
) -> Iterator[Point]:
    """For each variant and target, the least effort that reaches it, to within 3%."""
    k = truth.shape[1]

    @cache
    def measure(variant: Variant, effort: int) -> tuple[float, float]:
        search, found = contender.searcher(k, effort, variant, faiss.omp_get_max_threads()), []
        taken = seconds(lambda: found.append(search(xq))) / len(xq)
        hits = np.sort(np.hstack([truth, found[0].astype(np.int64)]), axis=1)
        return float(((hits[:, 1:] == hits[:, :-1]) & (hits[:, 1:] >= 0)).sum() / truth.size), taken

    for variant in contender.variants(k):
        for target in targets:
            effort = _least_effort(
                partial(measure, variant), target, contender.least_effort(k), contender.most_effort
            )
            if effort is None:
                break
            yield Point(contender, k, target, effort, variant, measure(variant, effort)[0])


def _least_effort(
    measure: Callable[[int], tuple[float, float]], target: float, least: int, most: int
) -> int | None:
    low, high, before = least - 1, least, -1.0
    while True:
        reached, taken = measure(high)
        if reached >= target:
            break
        # Gains about halve with each doubling, so one this small will never get there.
        stalled = high >= 16 and 4 * (reached - before) < target - reached
        if high == most or taken > _SLOWEST or stalled:
            return None
        low, high, before = high, min(2 * high, most), reached
    while high - low > 1 + high // 32:
        middle = (low + high) // 2
        low, high = (low, middle) if measure(middle)[0] >= target else (middle, high)
    return high
