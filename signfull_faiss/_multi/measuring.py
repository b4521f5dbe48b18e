"""Test queries for documents of many vectors, their true best documents, and a search's recall."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from signfull_faiss._core.engine import Results, SearchOptions
from signfull_faiss._core.settings import WIDEST_MARGIN, Recall, UsualSearch
from signfull_faiss._inputs import vector_sets
from signfull_faiss._inputs.metrics import Metric
from signfull_faiss._inputs.vector_sets import VectorSets
from signfull_faiss._kernels.algebra import polar, unit
from signfull_faiss._kernels.maxsim.stages import MaxSimRequest
from signfull_faiss._kernels.maxsim.token_views import scales_of
from signfull_faiss._multi.engine import BestDocuments, Pool, TokenEngine, exact_maxsim
from signfull_faiss._runtime.arrays import best_first, starts_of
from signfull_faiss._runtime.notices import progress
from signfull_faiss._runtime.threads import map_in_threads

QUERIES = 400  # that an evaluation makes, or keeps of the user's
_SOURCES = 4  # documents, or tokens of one, that make a test query
_SPARE_NEAR_MISSES = 20  # documents that may swap places with the true ones, besides k more
_CHUNK = 2**15  # tokens


class TokenTruth(NamedTuple):
    """The ground truth for some queries."""

    queries: VectorSets
    held_out: list[np.ndarray]  # for each query, the rows that it was made from
    best_rows: list[np.ndarray]  # of the others, the k best and the near misses, in true order
    k: int


def truth_from_vectors(
    engine: TokenEngine, x: VectorSets, k: int, queries: VectorSets | None, rng: np.random.Generator
) -> TokenTruth:
    """`engine` holds just the documents `x`, with any number of planes."""
    return _find_truth(engine, k, queries, x.take, partial(_best_by_vectors, x, engine.metric), rng)


def truth_from_codes(
    engine: TokenEngine, k: int, queries: VectorSets | None, rng: np.random.Generator
) -> TokenTruth:
    """The vectors are gone. Decoded ones, with noise as large as their error, stand in."""
    noise = unit(rng.standard_normal((4096, engine.table.store.d), np.float32))
    simulate = partial(_simulate_vectors, engine, noise, rng)
    truth = _find_truth(engine, k, queries, simulate, partial(_best_by_codes, engine), rng)
    return truth._replace(best_rows=_sort_exactly(engine, truth, simulate))


class TokenEvaluation:
    """One index's codes against the truth. Results are told by score, so a copy counts too."""

    def __init__(self, truth: TokenTruth, engine: TokenEngine) -> None:
        self.truth, numbers = truth, range(len(truth.queries))
        self._scores = map_in_threads(partial(_score_best_rows, engine, truth), numbers)
        self.quantization_recall = self._recall(self._scores)

    def measure(
        self, engine: TokenEngine, candidates: int | None = None
    ) -> tuple[Recall, UsualSearch]:
        """The recall of the index's own search, and what a usual query takes."""
        numbers = range(len(self.truth.queries))
        found = self._search(engine, SearchOptions(candidates), engine.usual_margin, numbers, True)
        work = np.median([one.work for one in found], axis=0).clip(1)
        return self._recall([one.scores for one in found]), UsualSearch(*map(int, work))

    def misses(self, engine: TokenEngine, margins: np.ndarray) -> np.ndarray:
        """The share of the best documents by the codes that a search loses, at ever wider margins.

        The margin for the very best document is left out: it finds no others where that one stands
        far ahead, as when a query quotes it. A query that has lost none is not searched again.
        """
        k, pending, missed = self.truth.k, np.arange(len(self._scores)), np.zeros(len(margins))
        kth = np.array([np.sort(scores)[-k] for scores in self._scores])
        for place, margin in enumerate(margins):
            found = self._search(engine, SearchOptions(), margin, pending.tolist(), False)
            pairs = zip(found, kth[pending], strict=True)
            lost = np.array([k - np.count_nonzero(one.scores >= least) for one, least in pairs])
            pending, missed[place] = pending[lost > 0], lost.clip(0).sum() / k / len(kth)
        return missed

    def _search(
        self,
        engine: TokenEngine,
        options: SearchOptions,
        margin: float,
        numbers: Sequence[int],
        guards_the_best: bool,
    ) -> list[BestDocuments]:
        live = engine.select(engine.table.live_rows())

        def search(number: int) -> BestDocuments:
            marks = live.marks.copy()
            marks[self.truth.held_out[number]] = False
            pool = Pool(live.extra[marks[live.extra]], marks)
            request = engine.request(self.truth.k, options, margin, pool)
            request = request if guards_the_best else request._replace(for_the_best=0.0)
            return engine.run_request(self.truth.queries[number], request, pool)

        return map_in_threads(search, numbers)

    def _recall(self, found: list[np.ndarray]) -> Recall:
        shares, k = [], self.truth.k
        for scores, in_true_order in zip(found, self._scores, strict=True):
            best, true = np.sort(scores)[-k:], in_true_order[:k]
            shares.append(min(np.isin(best, true).sum(), np.isin(true, best).sum()) / k)
        return Recall.from_shares(np.array(shares))


def _find_truth(
    engine: TokenEngine,
    k: int,
    queries: VectorSets | None,
    vectors_of: Callable[[np.ndarray], VectorSets],
    find_best: Callable[[VectorSets, int], Results],
    rng: np.random.Generator,
) -> TokenTruth:
    """The index has two documents or more. `find_best` gives the scores and rows, best first."""
    if queries is None:
        queries, held_out = _hard_queries(engine, vectors_of, rng)
    else:
        held_out = [np.empty(0, np.int64)] * len(queries)
    rows = find_best(queries, min(2 * k + _SPARE_NEAR_MISSES + _SOURCES, len(engine.table)))[1]
    best = [own[~np.isin(own, out)].astype("i4") for own, out in zip(rows, held_out, strict=True)]
    return TokenTruth(queries, held_out, best, min(k, *map(len, best)))


def _hard_queries(
    engine: TokenEngine, vectors_of: Callable[[np.ndarray], VectorSets], rng: np.random.Generator
) -> tuple[VectorSets, list[np.ndarray]]:
    """Queries that are as hard as real ones, and the rows that each was made from.

    A real question has a few distinct words. Often no document has them all, so that many score
    alike, which one token from each of several documents imitates. Rare words are the hardest to
    find, so other queries have the tokens of one document that lie furthest from their centroids.
    """
    store, live, queries, sources = engine.table.store, engine.table.live_rows(), [], []
    sources_each = min(_SOURCES, len(live) // 20 + 1)  # a tiny index has few to spare
    for number in range(QUERIES):
        is_rare = number % 4 == 0
        rows = rng.choice(live, 1 if is_rare else sources_each, replace=False)
        documents = vectors_of(rows)
        if is_rare:
            tokens = np.argsort(store.take(rows)["scalars"][:, 0], kind="stable")[-_SOURCES:]
        else:
            tokens = rng.integers(documents.starts[:-1], documents.starts[1:])
        queries.append(documents.vectors[tokens])
        sources.append(rows)
    return VectorSets.from_list(queries, store.d), sources


def _best_by_vectors(x: VectorSets, metric: Metric, queries: VectorSets, count: int) -> Results:
    scores, rows = np.empty((len(queries), 0), np.float32), np.empty((len(queries), 0), np.int64)
    with progress("exact neighbours", x.vectors.shape[0], "row") as bar:
        for part in vector_sets.parts(x.starts, _CHUNK):
            some = x.take(numbers := np.arange(part.start, part.stop))
            new = exact_maxsim(queries, some, metric)
            rows = np.hstack([rows, np.broadcast_to(numbers, new.shape)])
            scores, rows = best_first(np.hstack([scores, new]), rows, count)
            bar.update(len(some.vectors))
    return scores, rows


def _best_by_codes(engine: TokenEngine, queries: VectorSets, count: int) -> Results:
    """Every document is scored, so this shares none of a probe's blind spots."""
    request = MaxSimRequest(count, WIDEST_MARGIN, 0, False, 0)
    live = Pool(engine.table.live_rows().astype("i4"))
    found = map_in_threads(lambda query: engine.run_request(query, request, live), list(queries))
    scores, rows, _ = zip(*found, strict=True)
    return best_first(np.stack(scores), np.stack(rows), count)


def _score_best_rows(engine: TokenEngine, truth: TokenTruth, number: int) -> np.ndarray:
    rows = truth.best_rows[number]
    request = MaxSimRequest(len(rows), 0, 0, False, len(rows))
    found = engine.run_request(truth.queries[number], request, Pool(rows))
    order = found.rows.argsort()
    return found.scores[order[found.rows.searchsorted(rows, sorter=order)]]


def _simulate_vectors(
    engine: TokenEngine, noise: np.ndarray, rng: np.random.Generator, rows: np.ndarray
) -> VectorSets:
    batch = engine.table.store.take(rows)
    decoded, errors = engine.decode(batch), scales_of(batch["scalars"]) * engine.codec.errors[-1]
    noisy = unit(decoded + errors[:, None] * noise[rng.integers(len(noise), size=len(decoded))])
    return VectorSets(noisy * polar(decoded)[1][:, None], starts_of(batch["lengths"]))


def _sort_exactly(
    engine: TokenEngine, truth: TokenTruth, vectors_of: Callable[[np.ndarray], VectorSets]
) -> list[np.ndarray]:
    """Each query's rows in the order of exact MaxSim.

    A row is decoded once, and scored only for the queries that it competes for. `exact_maxsim`
    would score every pair.
    """
    asked = np.repeat(np.arange(len(truth.best_rows)), list(map(len, truth.best_rows)))
    rows = np.concatenate(truth.best_rows)
    distinct, counts = np.unique(rows, return_counts=True)
    pairs, scores = np.split(rows.argsort(), counts.cumsum()[:-1]), np.empty(len(rows), np.float32)
    queries = list(_prepare_vectors(truth.queries, engine.metric))
    for part in vector_sets.parts(starts_of(engine.table.store.lengths_of(distinct)), _CHUNK):
        documents = _prepare_vectors(vectors_of(distinct[part]), engine.metric)
        for tokens, own in zip(documents, pairs[part], strict=True):
            scores[own] = [(tokens @ queries[n].T).max(axis=0).sum() for n in asked[own]]
    return np.split(rows[np.lexsort((-scores, asked))], np.bincount(asked).cumsum()[:-1])


def _prepare_vectors(x: VectorSets, metric: Metric) -> VectorSets:
    return VectorSets(metric.prepared(x.vectors)[0], x.starts)
