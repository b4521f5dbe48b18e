"""What one query costs when the calls alternate, and against the last release."""

import itertools
import tempfile
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import numpy as np

import signfull_faiss as sf
from bench import frontier, released
from bench.measure import Tables, race, threads

_ROUNDS = 31


def run() -> Tables:
    xb, xq, _ = frontier.unit_set("minilm")
    earlier, queries = released.package(), list(xq[:, None])
    with tempfile.TemporaryDirectory() as folder:
        earlier.write_index(earlier.build_index(xb), path := Path(folder, "index"))
        indexes = {"us": sf.read_index(path), f"{released.LAST}, us": earlier.read_index(path)}
    runners = {
        (calls, column): partial(_in_turn, searches, queries)
        for column, index in indexes.items()
        for calls, searches in _searches(index).items()
    }
    with threads(1):
        times = race(runners, _ROUNDS)
    rows: dict[str, dict] = {}
    for (calls, column), taken in times.items():
        rows.setdefault(calls, {"calls": calls})[column] = round(1e6 * taken / len(queries), 1)
    yield "calls", list(rows.values())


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
