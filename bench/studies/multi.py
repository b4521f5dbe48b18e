"""Documents of many vectors: the recall at each target, and the speed beside the peers.

The data sets are those of `token_sets`, and the truth is exact MaxSim. Settings are chosen on the
practice queries, and every figure is from the others. The peers' builds are kept in the data cache.
"""

import io
import os
import random
import shutil
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

import faiss
import numpy as np
from scipy.cluster.hierarchy import fcluster, linkage

import signfull_faiss as sf
from bench import measure
from bench.data import datasets, token_sets
from bench.data.token_sets import TokenSet
from bench.peers import late_interaction
from signfull_faiss._index.base import handle_of

_TARGETS, _LEVELS = (0.9, 0.95), (0.85, 0.9, 0.93, 0.95)
_ROUNDS, _PRACTICE = 3, 100


class Built(NamedTuple):
    name: str
    path: Path
    seconds: float


def run(*only: str) -> measure.Tables:
    parts = {"goals": _targets, "peers": _peers, "pooling": _pooling}
    for name, part in (parts | {"rerank": _rerank, "chunks": _chunks}).items():
        if name in only or not only:
            yield f"multi-{name}", part()


def _targets() -> list[dict]:
    """The recall at each target, with no setting of ours, and no query given to `tune`."""
    rows = []
    for names in (("wiki-tokens", "wiki-long"), ("vaswani",), ("passages-tenth",)):
        sets = {name: token_sets.load(name) for name in names}  # which share their documents
        truths = {name: _truth(data, data.queries) for name, data in sets.items()}
        for target in _TARGETS:
            index = sf.MultiVectorIndex(128, target)
            index.add(sets[names[0]].documents())
            rows += [
                {"data": name, "goal": target} | _row(index, sets[name], truths[name])
                for name in names
            ]
    return rows


def _row(index: sf.MultiVectorIndex, data: TokenSet, truth: np.ndarray) -> dict:
    queries, found = np.float32(data.queries)[:, None], index.search(data.queries, 10)[1]
    with measure.threads(1):
        seconds = measure.race({0: partial(measure.search_singly, index, queries)})[0]
    return {
        "tuning": round(index.tuning["recall"], 3),
        "measure": round(index.measure(data.queries)["recall"], 3),
        "recall": round(_recall(found, truth), 3),
        "best document": round(_recall(found, truth[:, :1]), 3),
        "bytes a token": round(_bytes(index) / len(data.vectors), 1),
        "µs a query": round(1e6 * seconds / len(queries)),
    }


def _bytes(index: sf.MultiVectorIndex) -> int:
    """The file, and the inverted lists, which are made in memory."""
    file = io.BytesIO()
    sf.write_index(index, file)
    _, *postings = handle_of(index).state.table.store.for_kernels()
    return file.tell() + sum(array.nbytes for one in postings for array in one)


def _pooling() -> list[dict]:
    """Ward's method joins a document's tokens, as in PyLate. Bytes are for each original token."""
    data, rows = token_sets.load("vaswani"), []
    for factor in (1, 2, 3):
        pooled = [_pool(np.float32(one), factor) for one in data.documents()]
        index = sf.MultiVectorIndex(128, metric="ip")
        index.add(pooled)
        row = {"pool factor": factor, "bytes a token": round(_bytes(index) / len(data.vectors), 1)}
        rows.append(row | {"nDCG@10": round(_ndcg(index.search(data.queries, 10)[1], data), 3)})
    return [
        *rows,
        {"pool factor": "exact", "nDCG@10": round(_ndcg(_truth(data, data.queries), data), 3)},
    ]


def _pool(x: np.ndarray, factor: int) -> np.ndarray:
    """The first token stays as it is."""
    if factor == 1 or len(x) < 3:
        return x
    groups = fcluster(linkage(x[1:], "ward"), max((len(x) - 1) // factor, 1), "maxclust")
    return np.vstack([x[:1], *(x[1:][groups == one].mean(axis=0) for one in np.unique(groups))])


def _peers() -> list[dict]:
    return [row for data in ("wiki-tokens", "vaswani") for row in _race(data)]


def _build_once(name: str, data: str) -> Built:
    path = datasets.CACHE / "built" / f"{data}-{name}"
    record = path.with_suffix(".seconds")
    if not record.exists() or name == "signfull":
        shutil.rmtree(path, ignore_errors=True)
        record.write_text(str(late_interaction.build(name, datasets.CACHE / data, path)))
    return Built(name, path, float(record.read_text()))


def _race(name: str) -> list[dict]:
    """For each level of recall, each index's fastest setting that reaches it."""
    data, runs = token_sets.load(name), []
    practice, queries = np.array(data.practice[:_PRACTICE]), np.array(data.queries[:200])
    truth = _truth(data, np.concatenate([practice, queries]))
    builds = [_build_once(kind, name) for kind in late_interaction.LIBRARIES]
    searchers = {built: late_interaction.Searcher(built.name, built.path) for built in builds}
    for built, search in searchers.items():
        settings = late_interaction.LIBRARIES[built.name].settings
        runs += [(built, one) for one in _best_settings(search, settings, practice, truth)]
    times, recalls = [list[float]() for _ in runs], [0.0] * len(runs)
    for turn in range(_ROUNDS):
        for number in random.Random(turn).sample(range(len(runs)), len(runs)):
            built, setting = runs[number]
            seconds, found = searchers[built](queries, setting)
            recalls[number] = _recall(found, truth[len(practice) :])
            times[number].append(seconds)
    rows = []
    for built, search in searchers.items():
        search.close()
        size = sum(file.stat().st_size for file in built.path.rglob("*") if file.is_file())
        size = _bytes(sf.read_index(built.path / "index")) if built.name == "signfull" else size
        row = {"data": name, "index": built.name, "build s": round(built.seconds)}
        row["bytes a token"] = round(size / len(data.vectors), 1)
        own = [n for n, (other, _) in enumerate(runs) if other is built]
        curve = sorted((recalls[n], float(np.median(times[n]))) for n in own)
        row |= {f"µs at {level}": _microseconds_at(level, curve) for level in _LEVELS}
        rows.append(row | {"best recall": round(curve[-1][0], 3)})
    return rows


def _best_settings(
    search: late_interaction.Searcher, settings: list[dict], queries: np.ndarray, truth: np.ndarray
) -> list[dict]:
    """The settings near our levels of recall that no faster one matches."""
    kept, best = [], 0.0
    results = [(*search(queries, setting), setting) for setting in settings]
    for _, found, setting in sorted(results, key=lambda result: result[0]):
        recall = _recall(found, truth)
        if recall > best + 0.002:
            kept = [setting] if recall < _LEVELS[0] - 0.03 else [*kept, setting]
            best = recall
    return kept


def _microseconds_at(level: float, curve: list[tuple[float, float]]) -> int | str:
    """Between two settings, a mix of them gives any recall; so the best mix counts."""
    costs = [seconds for recall, seconds in curve if recall >= level]
    for low, low_seconds in curve:
        for high, high_seconds in curve:
            if low < level < high:
                costs.append(float(np.interp(level, (low, high), (low_seconds, high_seconds))))
    return round(1e6 * min(costs)) if costs else "not reached"


def _rerank() -> list[dict]:
    """The candidates are each query's 200 best, which are the hardest to tell apart."""
    os.environ["RAYON_NUM_THREADS"] = "1"  # maxsim-cpu's pool, which `measure.threads` misses
    import maxsim_cpu

    data, rows = token_sets.load("vaswani"), []
    queries, best = np.float32(data.queries), _truth(data, data.queries, 200)
    candidates = np.random.default_rng(0).permuted(best, axis=1)
    floats = [np.float32(one) for one in data.documents()]
    gathered = [[floats[id] for id in own] for own in candidates]  # outside the clock
    index = sf.MultiVectorIndex(128)
    index.add(floats)

    def of_floats() -> list[np.ndarray]:
        scores = map(maxsim_cpu.maxsim_scores_variable, queries, gathered)
        return [ids[np.argsort(-own)[:10]] for ids, own in zip(candidates, scores, strict=True)]

    def of_codes() -> list[np.ndarray]:
        pairs = zip(queries[:, None], candidates[:, None], strict=True)
        return [index.rerank(query, ids, 10)[1][0] for query, ids in pairs]

    runners = {"signfull": of_codes, "maxsim-cpu": of_floats}
    with measure.threads(1):
        for name, seconds in measure.race(runners).items():
            row = {"reranker": name, "recall": round(_recall(runners[name](), best[:, :10]), 3)}
            rows.append(row | {"µs a query": round(1e6 * seconds / len(queries))})
    return rows


def _chunks() -> list[dict]:
    """Ten documents by their best chunks, beside ten chunks from an ordinary index."""
    whole, rows = token_sets.load("chunked"), []
    for d in (384, 1536):
        x, queries = np.float32(whole.vectors[:, -d:]), np.float32(whole.queries[..., -d:])
        faiss.normalize_L2(x)
        data = whole._replace(vectors=x)
        documents = sf.MultiVectorIndex(d)
        documents.add(data.documents())
        chunks = sf.SignFullIndex(d, recall=0.95)
        chunks.add(x)
        entered = {
            "ten chunks": (chunks, faiss.knn(queries[:, 0], x, 10, faiss.METRIC_INNER_PRODUCT)[1]),
            "ten documents": (documents, _truth(data, queries)),
        }
        with measure.threads(1):
            runners = {
                n: partial(measure.search_singly, one[0], queries) for n, one in entered.items()
            }
            times = measure.race(runners)
        for name, (index, truth) in entered.items():
            recall = _recall(index.search(queries[:, 0], 10)[1], truth)
            row = {"d": d, "result": name, "recall": round(recall, 3)}
            rows.append(row | {"µs a query": round(1e6 * times[name] / len(queries), 1)})
    return rows


def _truth(data: TokenSet, queries: np.ndarray, k: int = 10) -> np.ndarray:
    asked, scores = np.float32(queries).reshape(-1, queries.shape[-1]).T.copy(), []
    for document in data.documents():
        peaks = (np.float32(document) @ asked).max(axis=0)
        scores.append(peaks.reshape(len(queries), -1).sum(axis=1))
    return np.argsort(-np.array(scores), axis=0, kind="stable")[:k].T


def _recall(found: Sequence | np.ndarray, truth: np.ndarray) -> float:
    return float(np.mean([np.isin(true, own) for true, own in zip(truth, found, strict=False)]))


def _ndcg(found: np.ndarray, data: TokenSet) -> float:
    judged = (data.relevant[data.relevant[:, 0] == query, 1] for query in range(len(found)))
    pairs = zip(found.tolist(), judged, strict=True)
    return float(np.mean([measure.ndcg(own, dict.fromkeys(ids.tolist(), 1)) for own, ids in pairs]))
