"""What one query costs when calls with different arguments alternate."""

import itertools
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

import signfull_faiss as sf
from bench.data import datasets
from bench.measure import Tables, race, table, threads
from bench.peers import in_memory

_ROUNDS = 31


def run() -> Tables:
    xb, xq, _ = datasets.unit_set("minilm")
    tuned = in_memory.SweptSignFull()
    tuned.prepare("minilm", xb)
    kinds, queries = _searches(tuned.index), list(xq[:, None])
    with threads(1):
        times = race({n: partial(_in_turn, one, queries) for n, one in kinds.items()}, _ROUNDS)
    rows = ([calls, round(1e6 * taken / len(xq), 1)] for calls, taken in times.items())
    yield "calls", table(("calls", "us"), rows)


def _searches(index: sf.SignFullIndex) -> dict[str, list[Callable]]:
    ten, twenty = (partial(index.search, k=k) for k in (10, 20))
    even, odd = (
        partial(index.subset(np.arange(first, index.ntotal, 2)).search, k=10) for first in (0, 1)
    )
    return {
        "k = 10": [ten],
        "k = 20": [twenty],
        "both, in turn": [ten, twenty],
        "one subset": [even],
        "two subsets, in turn": [even, odd],
    }


def _in_turn(searches: Sequence[Callable], queries: Sequence[np.ndarray]) -> None:
    for search, query in zip(itertools.cycle(searches), queries):
        search(query)
