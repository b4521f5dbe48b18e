"""Does every query get its recall? Real questions and filters, on indexes that saw no sample."""

from collections.abc import Iterator
from functools import partial

import faiss
import numpy as np

import signfull_faiss as sf
from bench.data import question_sets
from bench.data.datasets import unit_rows
from bench.measure import Tables, race, search_singly, threads

_PER_CALL, _K = (0.8, 0.9, 0.97), 10
_SHARES = (0.5, 0.05, 0.005)
_ROWS_A_CALL, _TOPICS, _FILTERED, _TIMED = 1000, 400, 300, 300


def run(*names: str) -> Tables:
    """The part `costs` is the only one that is timed."""
    for name in names or (*question_sets.SETS, "costs"):
        xb, kinds = question_sets.load("minilm" if name == "costs" else name)
        xb, kinds = unit_rows(xb), {kind: unit_rows(x) for kind, x in kinds.items()}
        usual = sf.build_index(xb)
        if name == "costs":
            yield "questions, cost of a query", list(_query_costs(usual, kinds))
            yield "questions, cost of a filter", list(_filter_costs(usual, kinds["passages"]))
        else:
            yield f"questions {name}", list(_recalls(usual, xb, kinds))
            yield f"questions {name}, filtered", list(_filtered(usual, xb, kinds))


def _recalls(usual: sf.SignFullIndex, xb: np.ndarray, kinds: dict) -> Iterator[dict]:
    built = {0.9: sf.build_index(xb, 0.9), 0.95: usual, 0.99: sf.build_index(xb, 0.99)}
    grown = sf.SignFullIndex(xb.shape[1])
    for first in range(0, len(xb), _ROWS_A_CALL):
        grown.add(xb[first : first + _ROWS_A_CALL])
    for kind, x in kinds.items():
        recall_of = partial(_recall, x @ xb.T)
        row = {"queries": kind}
        row |= {f"for {target}": recall_of(one.search(x, _K)) for target, one in built.items()}
        row |= {f"k = {k}": recall_of(usual.search(x, k)) for k in (1, 100)}
        row |= {"grown": recall_of(grown.search(x, _K))}
        row |= {f"recall={one}": recall_of(usual.search(x, _K, recall=one)) for one in _PER_CALL}
        yield row | {"measure": round(usual.measure(x)["recall"], 3)}


def _filtered(index: sf.SignFullIndex, xb: np.ndarray, kinds: dict) -> Iterator[dict]:
    """A topic is some neighbouring clusters. Each query has a filter of its own."""
    rng, model = np.random.default_rng(0), faiss.Kmeans(xb.shape[1], _TOPICS, niter=10)
    model.train(xb)
    clusters = model.assign(xb)[1]
    sizes = np.bincount(clusters, minlength=_TOPICS)

    def first(order: np.ndarray, share: float) -> np.ndarray:
        """The rows of the first clusters."""
        count = np.cumsum(sizes[order]).searchsorted(share * len(xb)) + 1
        return np.isin(clusters, order[:count], kind="table")

    def around(vector: np.ndarray) -> np.ndarray:
        return np.argsort(-model.centroids @ vector)

    def away(query: np.ndarray) -> np.ndarray:
        """Another topic, without the query's own."""
        order = around(rng.choice(xb))
        return order[~np.isin(order, around(query)[: _TOPICS // 10])]

    makers = {
        "at random": lambda query, share: rng.random(len(xb)) < share,
        "by topic": lambda query, share: first(around(rng.choice(xb)), share),
        "away from the query": lambda query, share: first(away(query), share),
    }
    for kind, x in kinds.items():
        x, scores = x[:_FILTERED], x[:_FILTERED] @ xb.T
        for how, make in makers.items():
            row = {"queries": kind, "filter": how}
            for share in _SHARES:
                masks = np.array([make(query, share) for query in x])
                recall_of = partial(_recall, np.where(masks, scores, -np.inf))
                prepared = [
                    index.subset(mask).search(one, _K) for mask, one in zip(masks, x, strict=True)
                ]
                row[f"{share:.1%}"] = recall_of(index.search(x, _K, allowed=masks))
                row[f"{share:.1%}, subset"] = recall_of(
                    tuple(map(np.vstack, zip(*prepared, strict=True)))
                )
            yield row


def _query_costs(index: sf.SignFullIndex, kinds: dict) -> Iterator[dict]:
    with threads(1):
        times = race(
            {kind: partial(search_singly, index, list(x[:, None])) for kind, x in kinds.items()}
        )
    for kind, x in kinds.items():
        yield {"queries": kind, "microseconds": round(1e6 * times[kind] / len(x))}


def _filter_costs(index: sf.SignFullIndex, x: np.ndarray) -> Iterator[dict]:
    """Times an unfiltered query, with a filter for each query that is made beforehand."""
    rng, queries = np.random.default_rng(0), list(x[:_TIMED, None])

    def each(argument: str, filters: list) -> None:
        for query, one in zip(queries, filters, strict=True):
            index.search(query, _K, **{argument: one})

    def parameters_for(selector: faiss.IDSelector) -> faiss.SearchParameters:
        return faiss.SearchParameters(sel=selector)

    for share in _SHARES:
        masks = [rng.random(index.ntotal) < share for _ in queries]
        ids = list(map(np.flatnonzero, masks))
        bitmaps = [faiss.IDSelectorBitmap(np.packbits(mask, bitorder="little")) for mask in masks]
        runners = {
            "none": partial(search_singly, index, queries),
            "mask": partial(each, "allowed", masks),
            "IDSelectorBitmap": partial(each, "params", list(map(parameters_for, bitmaps))),
            "ids": partial(each, "allowed", ids),
            "IDSelectorBatch": partial(
                each, "params", [parameters_for(faiss.IDSelectorBatch(one)) for one in ids]
            ),
        }
        with threads(1):
            times = race(runners)
        usual = times.pop("none")
        yield {"allowed": f"{share:.1%}"} | {
            how: round(one / usual, 1) for how, one in times.items()
        }


def _recall(scores: np.ndarray, results: tuple[np.ndarray, ...]) -> float:
    """A row counts if its exact score is as good as the true k-th, so ties do no harm."""
    found, k = results[1], results[1].shape[1]
    threshold = np.partition(scores, -k, axis=1)[:, -k, None]
    good = (np.take_along_axis(scores, found, axis=1) >= threshold - 1e-7) & (found >= 0)
    return round(float(good.mean()), 3)
