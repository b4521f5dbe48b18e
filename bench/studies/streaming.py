"""Rows come and go by topic, in the manner of the big-ann streaming track.

Half of 32 topics are live. Each step adds one and removes the oldest, 1,000 rows a call, until
every row has been replaced three times. Then 99% of the rows go, and come back.
"""

import tempfile
import threading
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import faiss
import numpy as np

import signfull_faiss as sf
from bench.data import datasets
from bench.measure import Tables, call_each, race, search_singly, threads
from bench.peers import changing
from bench.peers.changing import ChangingContender, ChangingSignFull
from signfull_faiss._cli.compare import seconds
from signfull_faiss._runtime.arrays import recall, slices

_SETS = {"minilm": ("cosine", None), "fashion": ("l2", None), "words": ("cosine", 80_000)}
_TOPICS, _LIVE, _CALL = 32, 16, 1000
_MAINTAINED_EVERY = 4  # steps, between the calls in which a peer may retrain or compact
_FEWEST_FOR_FRESH = 20_000


def run(*names: str) -> Tables:
    """A name such as words:0.99 takes that target recall, in place of 0.95."""
    for name in names or (*_SETS, "growth"):
        yield f"streaming {name}", _growth() if name == "growth" else _turnover(*name.split(":"))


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


def _turnover(name: str, target_text: str = "0.95") -> list[dict]:
    (metric, most), target = _SETS[name], float(target_text)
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
        ours = ChangingSignFull(
            "signfull", sf.SignFullIndex(xb.shape[1], recall=target, metric=metric)
        )
        peers = changing.peers(xb.shape[1], len(xb), Path(folder))
        field = [ours, *peers]
        for step, (coming, going, checkpoint) in enumerate(_steps(topics), start=1):
            gone, ids[going], ids[coming] = ids[going], -1, next_id + np.arange(len(coming))
            next_id, live = next_id + len(coming), np.flatnonzero(ids >= 0)
            for one in field:
                _change(one, xb[coming], ids[coming], gone)
                if checkpoint or step % _MAINTAINED_EVERY == 0:
                    one.maintain(xb[live], ids[live])
            if not checkpoint:
                continue
            usual = np.isin(asked, topics[live])
            truth, fresh = ids[live][faiss.knn(xq, xb[live], 10)[1]], []
            if step <= _LIVE:  # the peers keep the settings that they had when first full
                for peer in peers:
                    changing.set_effort(peer, xq[usual], truth[usual], target)
            if len(live) > _FEWEST_FOR_FRESH:
                built = sf.build_index(xb[live], target, metric=metric, ids=ids[live])
                fresh = [ChangingSignFull("built afresh", built)]
            facts = {"step": step, "checkpoint": checkpoint, "rows": len(live)}
            for row in _measure(field + fresh, xq, truth, usual, len(live)):
                rows.append(facts | row)
                print(rows[-1], flush=True)
    return rows


def _change(one: ChangingContender, x: np.ndarray, ids: np.ndarray, gone: np.ndarray) -> None:
    for part in slices(len(x), _CALL):
        one.add_with_ids(x[part], ids[part])
    for part in slices(len(gone), _CALL):
        one.remove_ids(gone[part])


def _measure(
    field: list[ChangingContender], xq: np.ndarray, truth: np.ndarray, usual: np.ndarray, count: int
) -> list[dict]:
    """A row for each. `usual` marks the queries of live topics, and `count` rows are live."""
    queries = {one: xq[usual][: one.timed_queries, None] for one in field}
    with threads(1):
        searches = {one: one.searcher(10, **one.settings[0]) for one in field}
        runners = {one: partial(call_each, searches[one], queries[one]) for one in field}
        times = race(runners, 5, pause=0.01)
    rows = []
    for one in field:
        found = one.searcher(10, **one.settings[0])(xq)
        row = {"family": one.name, "recall": round(recall(found[usual], truth[usual]), 4)}
        row["with absent topics"] = round(recall(found, truth), 4)
        row["one query, us"] = round(1e6 * times[one] / len(queries[one]), 1)
        row["bytes"] = round(one.nbytes() / count)
        if isinstance(one, ChangingSignFull):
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
    searcher = threading.Thread(target=search_while_exact)
    searcher.start()
    for part in slices(len(xb), _CALL):
        calls.append(seconds(partial(index.add, xb[part])))
    searcher.join()
    both, training = {"grown": index}, int(np.argmax(calls[:12]))
    building = seconds(lambda: both.update(built=sf.build_index(xb)))
    truth = faiss.knn(xq, xb, 10)[1]
    with threads(1):
        times = race({name: partial(search_singly, one, xq[:, None]) for name, one in both.items()})
    rows = [
        {
            "index": name,
            "seconds": round(sum(calls) if name == "grown" else building),
            "recall": round(recall(one.search(xq, 10)[1], truth), 4),
            "tuning": round(one.tuning["recall"], 4),
            "one query, us": round(1e6 * times[name] / len(xq), 1),
            "bytes": round(ChangingSignFull(name, one).nbytes() / len(xb)),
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
