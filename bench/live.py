"""Changes and filters on `words`, with custom ids."""

import copy
import threading
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import faiss
import numpy as np

import signfull_faiss as sf
from bench import entrants, frontier
from bench.measure import Tables, race, settled_megabytes, threads
from signfull_faiss._cli.measuring.harness import seconds
from signfull_faiss._runtime.ranking import recall
from signfull_faiss._storage.ids import Ids

_FIRST_ID, _CHANGES = 2**40, 1000
_QUERIES = 300  # for the filters


def run(*parts: str) -> Tables:
    xb, xq, truth = frontier.unit_set("words")
    ours = entrants.by_hand(*xb.shape)
    ours.prepare("words", xb)
    index, point = ours.index, next(frontier.sweep(ours, xq, truth[:, :10], [0.95]))
    index.nprobe, index.candidates = point.effort, point.variant
    ids = Ids(len(xb), _FIRST_ID + np.arange(len(xb)))
    index._table._replace(index._table.store, ids)  # saves encoding it again
    studies = {
        "filters": partial(_filters, index, xb, xq[:_QUERIES]),
        "changes": partial(_changes, index, xb, xq),
        "waits": partial(_waits, index, xb, xq),
        "turnover": partial(_turnover, index, xb, xq, _FIRST_ID + truth[:, :10]),
    }
    for name in parts or studies:
        yield name, studies[name]()


def _singly(search: Callable[[np.ndarray], Any], xq: np.ndarray) -> Callable[[], Any]:
    return lambda: [search(query[None]) for query in xq]


def _changes(large: sf.SignFullIndex, xb: np.ndarray, xq: np.ndarray) -> list[dict]:
    """Compaction comes once in ntotal / 8 changes, so its time is spread over those."""
    small, rows = copy.deepcopy(large), []
    small.remove_ids(_FIRST_ID + np.arange(100_000, len(xb)))
    for index in (small, copy.deepcopy(large)):
        chosen = np.random.default_rng(0).permutation(index.ntotal)[: 2 * _CHANGES].tolist()
        with threads(1):
            search = race({"": _singly(partial(large.search, k=10), xq)}, 3)[""] / len(xq)
            first = seconds(
                partial(index.upsert, xb[0], [_FIRST_ID])
            )  # sorts the ids, and makes room
            removing = seconds(
                lambda i=index, c=chosen: [i.remove_ids([_FIRST_ID + r]) for r in c[:_CHANGES]]
            )
            upserting = seconds(
                lambda i=index, c=chosen: [i.upsert(xb[r], [_FIRST_ID + r]) for r in c[_CHANGES:]]
            )
            batches = np.reshape(chosen[_CHANGES:], (-1, 100))
            in_bulk = seconds(
                lambda i=index, b=batches: [i.upsert(xb[r], _FIRST_ID + r) for r in b]
            )
            share = (seconds(lambda i=index: i._table.settled().__enter__()) + 2 * first) / (
                index.ntotal / 8
            )
        times = {
            "search": search,
            "remove": removing / _CHANGES + share,
            "upsert": upserting / _CHANGES + share,
            "upsert, 100 rows a call": in_bulk / _CHANGES + share,
        }
        rows.append(
            {"rows": index.ntotal + _CHANGES}
            | {f"{name}, us": round(1e6 * t) for name, t in times.items()}
        )
    return rows


def _waits(index: sf.SignFullIndex, xb: np.ndarray, xq: np.ndarray) -> list[dict]:
    """How long the lock keeps two searching threads out, while a third upserts and removes."""
    index, done, removed, wrong = copy.deepcopy(index), threading.Event(), [0], []
    lock, waits, whole, changes = index._table.lock, [], [], []
    wait = lock._wait_for_writer
    lock._wait_for_writer = lambda: waits.append(seconds(wait))

    def search() -> None:
        while not done.is_set():
            gone, started = removed[0], time.perf_counter()
            found = index.search(xb[max(gone - 1, 0)], 10)[1] - _FIRST_ID
            whole.append(time.perf_counter() - started)
            wrong.extend(found[(found >= 0) & (found < gone)])

    searchers = [threading.Thread(target=search) for _ in range(2)]
    for thread in searchers:
        thread.start()
    for row in range(1000):
        changes.append(
            seconds(partial(index.upsert, xb[-1 - row], [_FIRST_ID + len(xb) - 1 - row]))
        )
        index.remove_ids([_FIRST_ID + row])
        removed[0] = row + 1
    done.set()
    for thread in searchers:
        thread.join()
    return [
        {"what": name, "count": len(times)}
        | {f"{q}th percentile, us": round(1e6 * np.percentile(times, q)) for q in (50, 99, 100)}
        | {"removed ids returned": len(wrong)}
        for name, times in {
            "an upsert": changes,
            "a search": whole,
            "a search's wait for the lock": waits,
        }.items()
    ]


def _turnover(
    fresh: sf.SignFullIndex, xb: np.ndarray, xq: np.ndarray, truth: np.ndarray
) -> list[dict]:
    """Every row is replaced three times, 1,000 at a time in a random order, by its own code."""
    before = settled_megabytes("RssAnon")
    index = copy.deepcopy(fresh)
    memory, rng = {"fresh": settled_megabytes("RssAnon") - before}, np.random.default_rng(0)
    table = index._table
    for rows in np.array_split(
        np.concatenate([rng.permutation(len(xb)) for _ in range(3)]), 3 * (len(xb) // 1000)
    ):
        ids = _FIRST_ID + np.unique(rows)  # as `upsert` does, less the encoding
        table.update(fresh._table.store.take(ids - _FIRST_ID), ids, table.ids.find(ids))
    memory["replaced"] = settled_megabytes("RssAnon") - before
    indexes = {"fresh": fresh, "replaced": index}
    with threads(1):
        times = race(
            {name: _singly(partial(one.search, k=10), xq) for name, one in indexes.items()}
        )
    return [
        {
            "index": name,
            "recall": round(recall(one.search(xq, 10)[1], truth), 4),
            "one query, us": round(1e3 * times[name], 1),
            "MB": round(memory[name]),
        }
        for name, one in indexes.items()
    ]


def _filters(index: sf.SignFullIndex, xb: np.ndarray, xq: np.ndarray) -> list[dict]:
    rng, peers = np.random.default_rng(0), entrants.peers(*xb.shape)
    graph, lists, flat = (
        next(p for p in peers if isinstance(p, kind))
        for kind in (entrants.Hnsw, entrants.FaissRefined, entrants.Turbovec)
    )
    for peer in (graph, lists, flat):
        peer.prepare("words", xb)
    topics = faiss.Kmeans(xb.shape[1], 64, niter=10, seed=1)
    topics.train(xb[:20_000])
    masks = {"none": np.ones(len(xb), bool)} | {
        f"{share:.2%}": rng.random(len(xb)) < share for share in (0.5, 0.1, 0.01, 0.0001)
    }
    masks["one topic"] = topics.assign(xb)[1] == 0
    runners, rows = {}, {}
    for name, mask in masks.items():
        allowed = np.flatnonzero(mask)
        truth = allowed[faiss.knn(xq, xb[allowed], 10, faiss.METRIC_INNER_PRODUCT)[1]]
        selector = faiss.IDSelectorBitmap(np.packbits(mask, bitorder="little"))
        subset = index if mask.all() else index.subset(_FIRST_ID + allowed)
        in_lists = faiss.SearchParametersIVF(sel=selector, nprobe=32)
        searches = {
            "signfull": lambda x, s=subset: s.search(x, 10)[1] - _FIRST_ID,
            "FAISS IVF": partial(
                _ids,
                lists.index,
                faiss.IndexRefineSearchParameters(k_factor=4, base_index_params=in_lists),
            ),
            "FAISS HNSW": partial(
                _ids, graph.index, faiss.SearchParametersHNSW(sel=selector, efSearch=64)
            ),
            "turbovec": lambda x, m=mask: flat.index.search(x, 10, mask=m)[1],
        }
        for family, search in searches.items():
            some = xq[:: {"signfull": 1, "turbovec": 15}.get(family, 3)]
            runners[name, family] = _singly(search, some)
            rows[name, family] = {
                "filter": name,
                "rows": len(allowed),
                "index": family,
                "recall": round(recall(search(xq), truth), 3),
                "queries timed": len(some),
            }
    with threads(1):
        times = race(runners, 3, 0)
    return [
        row | {"one query, us": round(1e6 * times[key] / row["queries timed"])}
        for key, row in rows.items()
    ]


def _ids(index: Any, params: Any, x: np.ndarray) -> np.ndarray:
    return index.search(x, 10, params=params)[1]
