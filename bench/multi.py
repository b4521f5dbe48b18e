"""Documents of many vectors: the recall at each goal, and the speed beside the peers.

The data sets are those of `token_sets`, and the truth is exact MaxSim. Settings are chosen on the
practice queries, and every figure is from the others. The peers' builds are kept in the data cache.
"""

import os
import random
import shutil
import tempfile
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import faiss
import numpy as np

import signfull_faiss as sf
from bench import datasets, measure, token_sets
from bench import multi_entrants as entrants
from bench.token_sets import TokenSet

_GOALS, _LEVELS = (0.9, 0.93, 0.95, 0.99), (0.9, 0.93, 0.945)
_ROUNDS, _PRACTICE = 3, 100
_PATIENCE = 1.2  # times our build's seconds, after which fast-plaid's is stopped on `passages`


class Built(NamedTuple):
    name: str
    documents: int
    path: Path
    seconds: float | None


def run(*only: str) -> measure.Tables:
    parts = {"goals": _goals, "vaswani": _vaswani, "passages": _passages}
    for name, part in (parts | {"rerank": _rerank, "chunks": _chunks}).items():
        if name in only or not only:
            yield f"multi-{name}", part()


def _goals() -> list[dict]:
    """With no setting of ours, and no query given to `tune`."""
    data, rows = token_sets.load("vaswani"), []
    truth = _truth(data, data.queries)
    for goal in _GOALS:
        (index := sf.MultiVectorIndex(128, goal)).add(data.documents())
        queries, found = np.float32(data.queries)[:, None], index.search(data.queries, 10)[1]
        with tempfile.TemporaryDirectory() as folder, measure.threads(1):
            sf.write_index(index, path := Path(folder) / "index")
            size, seconds = (
                path.stat().st_size,
                measure.race({0: partial(measure.singly, index, queries)})[0],
            )
        rows.append(
            {
                "goal": goal,
                "reported": round(index.tuning["recall"], 3),
                "recall": round(_recall(found, truth), 3),
                "nDCG@10": round(_ndcg(found, data), 4),
                "bytes a token": round(size / len(data.vectors), 1),
                "µs a query": round(1e6 * seconds / len(queries)),
            }
        )
    return [*rows, {"goal": "exact", "nDCG@10": round(_ndcg(truth, data), 4)}]


def _vaswani() -> list[dict]:
    count = len(token_sets.load("vaswani").lengths)
    rows = _race("vaswani", [_built(name, "vaswani", count) for name in entrants.KINDS])
    return [{key: value for key, value in row.items() if key != "build s"} for row in rows]


def _passages() -> list[dict]:
    count = len(token_sets.load("passages").lengths)
    ours = _built("signfull", "passages", count)
    others = _built("signfull", "passages", count // 10), _built("TACHIOM", "passages", count)
    plaid = _built("fast-plaid", "passages", count, patience := _PATIENCE * (ours.seconds or 0))
    if plaid.seconds:
        return _race("passages", [ours, *others, plaid])
    stopped = {"index": plaid.name, "documents": count, "build s": f"over {patience:.0f}"}
    return [*_race("passages", [ours, *others]), stopped]


def _built(name: str, data: str, documents: int, patience: float | None = None) -> Built:
    path = datasets.CACHE / "built" / f"{data}-{documents}-{name}"
    if (record := path.with_suffix(".seconds")).exists() and name != "signfull":
        return Built(name, documents, path, float(record.read_text()))
    shutil.rmtree(path, ignore_errors=True)
    if seconds := entrants.build(name, datasets.CACHE / data, documents, path, patience):
        record.write_text(str(seconds))
    return Built(name, documents, path, seconds)


def _race(name: str, builds: list[Built]) -> list[dict]:
    """For each level of recall, each index's fastest setting that reaches it."""
    whole, runs = token_sets.load(name), []
    practice, queries = np.array(whole.practice[:_PRACTICE]), np.array(whole.queries[:200])
    sizes = {built.documents for built in builds}
    truths = {n: _truth(whole.first(n), np.concatenate([practice, queries])) for n in sizes}
    searchers = {built: entrants.Searcher(built.name, built.path) for built in builds}
    for built, search in searchers.items():
        settings, truth = entrants.KINDS[built.name].settings, truths[built.documents]
        runs += [(built, one) for one in _best_settings(search, settings, practice, truth)]
    times, recalls = [list[float]() for _ in runs], [0.0] * len(runs)
    for turn in range(_ROUNDS):
        for number in random.Random(turn).sample(range(len(runs)), len(runs)):
            built, setting = runs[number]
            seconds, found = searchers[built](queries, setting)
            recalls[number] = _recall(found, truths[built.documents][len(practice) :])
            times[number].append(seconds)
    rows = []
    for built, search in searchers.items():
        search.close()
        size = sum(file.stat().st_size for file in built.path.rglob("*") if file.is_file())
        row: dict[str, Any] = {"index": built.name, "documents": built.documents}
        row["build s"] = round(built.seconds or 0)
        row["bytes a token"] = round(size / int(whole.lengths[: built.documents].sum()), 1)
        own = [n for n, (other, _) in enumerate(runs) if other is built]
        curve = sorted((recalls[n], float(np.median(times[n]))) for n in own)
        row |= {f"µs at {level}": _microseconds_at(level, curve) for level in _LEVELS}
        rows.append(row | {"best recall": round(curve[-1][0], 3)})
    return rows


def _best_settings(
    search: entrants.Searcher, settings: list[dict], queries: np.ndarray, truth: np.ndarray
) -> list[dict]:
    """Those near our levels of recall that no faster one matches."""
    kept, best = [], 0.0
    results = [(*search(queries, setting), setting) for setting in settings]
    for _, found, setting in sorted(results, key=lambda result: result[0]):
        if (recall := _recall(found, truth)) > best + 0.002:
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
    (index := sf.MultiVectorIndex(128)).add(floats)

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
        (documents := sf.MultiVectorIndex(d)).add(data.documents())
        (chunks := sf.SignFullIndex(d, recall=0.95)).add(x)
        entered = {
            "ten chunks": (chunks, faiss.knn(queries[:, 0], x, 10, faiss.METRIC_INNER_PRODUCT)[1]),
            "ten documents": (documents, _truth(data, queries)),
        }
        with measure.threads(1):
            runners = {n: partial(measure.singly, one[0], queries) for n, one in entered.items()}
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
