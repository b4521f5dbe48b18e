"""Rows come and go by topic, in the manner of the big-ann streaming track.

Half of 32 topics are live. Each step adds one and removes the oldest, 1,000 rows a call, until
every row has been replaced three times. Then 99% of the rows go, and come back.
"""

import io
import tempfile
import threading
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import faiss
import numpy as np

import signfull_faiss as sf
from bench import datasets, streaming_peers
from bench.measure import Tables, race, threads
from signfull_faiss._cli.measuring.harness import seconds
from signfull_faiss._runtime.arrays import recall, slices

_SETS = {"minilm": ("cosine", None), "fashion": ("l2", None), "words": ("cosine", 80_000)}
_TOPICS, _LIVE, _CALL = 32, 16, 1000
_UPKEEP = 4  # steps, between the calls in which a peer may retrain or compact
_FEWEST_FOR_FRESH, _TIMED = 20_000, 150


def run(*names: str) -> Tables:
    """A name such as words:0.99 takes that target recall, in place of 0.95."""
    for name in names or (*_SETS, "growth"):
        yield f"streaming {name}", _growth() if name == "growth" else _turnover(*name.split(":"))


class Ours:
    def __init__(self, index: sf.SignFullIndex) -> None:
        self.index, self.add, self.remove = index, index.add_with_ids, index.remove_ids

    def upkeep(self, x: np.ndarray, ids: np.ndarray) -> None:
        pass

    def search(self, xq: np.ndarray) -> np.ndarray:
        return self.index.search(xq, 10)[1]

    def size(self) -> int:
        sf.write_index(self.index, file := io.BytesIO())
        return file.tell()


def _steps(topics: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray, str]]:
    """The rows that come, those that go, and the name of any checkpoint."""
    names = {4: "starting", 16: "full", 32: "replaced once", 48: "twice", 64: "three times"}
    for step in range(4 * _LIVE):
        old = (topics == (step - _LIVE) % _TOPICS) & (step >= _LIVE)
        yield np.flatnonzero(topics == step % _TOPICS), np.flatnonzero(old), names.get(step + 1, "")
    live = np.random.default_rng(0).permutation(np.flatnonzero(topics >= _TOPICS - _LIVE))
    most = live[len(live) // 100 :]
    yield most[:0], most, "shrunk to 1%"
    yield most[np.argsort(topics[most], kind="stable")], most[:0], "grown again"


def _turnover(name: str, target: str = "0.95") -> list[dict]:
    (metric, most), goal = _SETS[name], float(target)
    xb, xq = datasets.load(name)
    xb = xb[:most].copy()
    if metric == "cosine":
        faiss.normalize_L2(xb)
        faiss.normalize_L2(xq)
    model = faiss.Kmeans(xb.shape[1], _TOPICS, niter=10, seed=0)
    model.train(xb)
    topics, asked = model.assign(xb)[1], model.assign(xq)[1]
    ids, next_id, rows = np.full(len(xb), -1), 0, []
    with tempfile.TemporaryDirectory() as folder:
        ours = Ours(sf.SignFullIndex(xb.shape[1], recall=goal, metric=metric))
        peers = streaming_peers.peers(xb.shape[1], len(xb), Path(folder))
        field = {"signfull": ours} | peers
        for step, (coming, going, checkpoint) in enumerate(_steps(topics), start=1):
            gone, ids[going], ids[coming] = ids[going], -1, next_id + np.arange(len(coming))
            next_id, live = next_id + len(coming), np.flatnonzero(ids >= 0)
            for one in field.values():
                _change(one, xb[coming], ids[coming], gone)
                if checkpoint or step % _UPKEEP == 0:
                    one.upkeep(xb[live], ids[live])
            if not checkpoint:
                continue
            usual = np.isin(asked, topics[live])
            truth, fresh = ids[live][faiss.knn(xq, xb[live], 10)[1]], {}
            if step <= _LIVE:  # the peers keep the settings that they had when first full
                for peer in peers.values():
                    streaming_peers.set_effort(peer, xq[usual], truth[usual], goal)
            if len(live) > _FEWEST_FOR_FRESH:
                built = sf.build_index(xb[live], goal, metric=metric, ids=ids[live])
                fresh["built afresh"] = Ours(built)
            facts = {"step": step, "checkpoint": checkpoint, "rows": len(live)}
            for row in _measured(field | fresh, xq, truth, usual, len(live)):
                rows.append(facts | row)
                print(rows[-1], flush=True)
    return rows


def _change(one: Any, x: np.ndarray, ids: np.ndarray, gone: np.ndarray) -> None:
    for part in slices(len(x), _CALL):
        one.add(x[part], ids[part])
    for part in slices(len(gone), _CALL):
        one.remove(gone[part])


def _measured(
    field: dict[str, Any], xq: np.ndarray, truth: np.ndarray, usual: np.ndarray, count: int
) -> list[dict]:
    """`usual` marks the queries of live topics, and `count` is the number of live rows."""
    queries = {key: xq[usual][: getattr(one, "timed", _TIMED), None] for key, one in field.items()}
    with threads(1):
        runners = {k: lambda k=k: list(map(field[k].search, queries[k])) for k in field}
        times = race(runners, 5, pause=0.01)
    rows = []
    for key, one in field.items():
        found = one.search(xq)
        row = {"family": key, "recall": round(recall(found[usual], truth[usual]), 4)}
        row["with absent topics"] = round(recall(found, truth), 4)
        row["one query, us"] = round(1e6 * times[key] / len(queries[key]), 1)
        row["bytes"] = round(one.size() / count)
        if isinstance(one, Ours):
            row["interval"] = np.round(one.index.tuning["interval"], 4).tolist()
        rows.append(row)
    return rows


def _growth() -> list[dict]:
    """From empty to all of words. While the index trains, another thread searches."""
    xb, xq = datasets.load("words")
    for x in (xb, xq):
        faiss.normalize_L2(x)
    index, waits, calls = sf.SignFullIndex(xb.shape[1], recall=0.95), [], []

    def search_while_exact() -> None:
        while index.code_size == 4 * index.d:
            waits.append(seconds(partial(index.search, xq[:1], 10)))
            time.sleep(0.02)

    sf.build_index(xb[:7000]).search(xq[:1], 10)  # so that no loading of kernels is timed
    (searcher := threading.Thread(target=search_while_exact)).start()
    for part in slices(len(xb), _CALL):
        calls.append(seconds(partial(index.add, xb[part])))
    searcher.join()
    both, training = {"grown": index}, int(np.argmax(calls[:12]))
    building = seconds(lambda: both.update(built=sf.build_index(xb)))
    truth = faiss.knn(xq, xb, 10)[1]
    with threads(1):
        times = race({k: lambda k=k: [both[k].search(q, 10) for q in xq[:, None]] for k in both})
    rows = [
        {
            "index": name,
            "seconds": round(sum(calls) if name == "grown" else building),
            "recall": round(recall(one.search(xq, 10)[1], truth), 4),
            "tuning": round(one.tuning["recall"], 4),
            "one query, us": round(1e6 * times[name] / len(xq), 1),
            "bytes": round(Ours(one).size() / len(xb)),
        }
        for name, one in both.items()
    ]
    rows[0] |= {
        "median call, s": round(np.median(calls), 3),
        "the call that trains, s": round(calls[training], 1),
        "longest other call, s": round(np.delete(calls, training).max(), 2),
        "searches meanwhile": len(waits),
        "longest of them, ms": round(1e3 * max(waits), 1),
    }
    return rows
