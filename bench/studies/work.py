"""Does counted work follow the clock? `build_index` chooses a layout by it."""

import itertools
from functools import partial

import numpy as np

from bench.measure import Tables, race, threads
from bench.peers import in_memory
from bench.studies import frontier
from signfull_faiss._tuning.holdout import Holdout
from signfull_faiss._tuning.work import work

_K, _EFFORTS = 10, list(itertools.product((2, 8, 32), (12, 25, 60)))  # nprobe, candidates


def run(*names: str) -> Tables:
    rows = []
    for name in names or frontier.SETS:
        data, xb, xq, _ = frontier.load(name)
        tuned = in_memory.SweptSignFull()
        tuned.prepare(data, xb)
        engine, queries = tuned.index._handle.state.engine, list(xq[:, None])
        holdout = Holdout(engine, xq)
        counted = [
            work(engine.codec, **holdout.search(engine.fixed_plan(_K, *effort), _K).counts)
            for effort in _EFFORTS
        ]
        points = [frontier.Point(tuned, _K, 0, *effort, 0) for effort in _EFFORTS]
        with threads(1):
            times = race(
                {point: partial(point.search_singly, queries) for point in points}, pause=0
            )
        ratios = 1e9 * np.array(list(times.values())) / len(xq) / counted
        row = {"data": name, "ns for each unit of work": round(np.median(ratios), 2)}
        rows.append(row | {"worst error": round(np.abs(ratios / np.median(ratios) - 1).max(), 2)})
    yield "work", rows
