"""Test queries for documents of many vectors, their true best documents, and a search's recall."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from signfull_faiss._core.engine import Results, SearchOptions
from signfull_faiss._core.settings import WIDEST_MARGIN, Recall, UsualSearch
from signfull_faiss._inputs import vector_sets
from signfull_faiss._inputs.metrics import Metric
from signfull_faiss._inputs.vector_sets import VectorSets
from signfull_faiss._kernels.algebra import polar, unit
from signfull_faiss._kernels.maxsim.stages import MaxSimRequest
from signfull_faiss._kernels.maxsim.token_views import scales_of
from signfull_faiss._multi.engine import BestDocuments, TokenEngine, exact_maxsim
from signfull_faiss._runtime.arrays import best_first, starts_of
from signfull_faiss._runtime.notices import progress
from signfull_faiss._runtime.threads import map_in_threads

QUERIES = 400  # that a trial makes, or keeps of the user's
_SOURCES = 4  # documents, or tokens of one, that make a test query
_SPARE_RIVALS = 20  # documents that may swap places with the true ones, besides k more
_CHUNK = 2**15  # tokens


def sample_token_queries(queries: Any, d: int, metric: Metric, fewest: int) -> VectorSets:
    """Some of the user's, checked, and none of them twice."""
    each = vector_sets.checked_sets(queries, d, metric, "query")
    distinct = list({query.tobytes(): query for query in each if query.any()}.values())
    if len(distinct) < fewest:
        raise ValueError(
            f"expected at least {fewest} different queries, and better a few hundred, "
            f"got {len(distinct)}"
        )
    chosen = np.random.default_rng(0).permutation(len(distinct))[:QUERIES]
    return VectorSets.from_list([distinct[number] for number in chosen], d)


class TokenTruth(NamedTuple):
    queries: VectorSets
    hidden: list[np.ndarray]  # for each query, the rows that it was made from
    rivals: list[np.ndarray]  # and the best of the other rows, in their true order
    k: int

    @classmethod
    def of_vectors(
        cls,
        engine: TokenEngine,
        x: VectorSets,
        k: int,
        queries: VectorSets | None,
        rng: np.random.Generator,
    ) -> "TokenTruth":
        """`engine` holds just these documents, with any number of planes."""
        return _trial(engine, k, queries, x.take, partial(_exactly_best, x, engine.metric), rng)

    @classmethod
    def of_codes(
        cls, engine: TokenEngine, k: int, queries: VectorSets | None, rng: np.random.Generator
    ) -> "TokenTruth":
        """The vectors are gone. Decoded ones, with noise as large as their error, stand in."""
        noise = unit(rng.standard_normal((4096, engine.table.store.d), np.float32))
        simulated = partial(_simulated, engine, noise, rng)
        trial = _trial(engine, k, queries, simulated, partial(_best_by_codes, engine), rng)
        return trial._replace(rivals=_in_true_order(engine, trial, simulated))


class TokenEvaluation:
    """A trial on one index's codes. Results are told by their scores, so a copy counts too."""

    def __init__(self, trial: TokenTruth, engine: TokenEngine) -> None:
        self.trial, numbers = trial, range(len(trial.queries))
        self._scores = map_in_threads(partial(_scores_of_rivals, engine, trial), numbers)
        self.quantization_recall = self._recall(
            self._scores
        )  # the recall of the codes, with every row scored

    def measure(
        self, engine: TokenEngine, candidates: int | None = None
    ) -> tuple[Recall, UsualSearch]:
        """The recall of the index's own search, and what a usual query takes."""
        found = self._search(engine, SearchOptions(candidates), engine.usual_margin)
        effort = np.median([one.effort for one in found], axis=0).clip(1)
        return self._recall([one.scores for one in found]), UsualSearch(*map(int, effort))

    def misses(self, engine: TokenEngine, margin: float) -> float:
        """The share of the best documents by the codes that a search with this margin loses."""
        k, found = self.trial.k, self._search(engine, SearchOptions(), margin)
        bars = (np.sort(scores)[-k] for scores in self._scores)
        good = [np.count_nonzero(one.scores >= bar) for one, bar in zip(found, bars, strict=True)]
        return 1 - np.minimum(good, k).mean() / k

    def _search(
        self, engine: TokenEngine, options: SearchOptions, margin: float
    ) -> list[BestDocuments]:
        live = engine.select(engine.table.live_rows())

        def search(number: int) -> BestDocuments:
            marks = live.marks.copy()
            marks[self.trial.hidden[number]] = False
            rows = live.extra[marks[live.extra]]
            request = engine.request(self.trial.k, options, margin, rows, marks)
            return engine.found(self.trial.queries[number], request, rows, marks)

        return map_in_threads(search, range(len(self.trial.queries)))

    def _recall(self, found: list[np.ndarray]) -> Recall:
        shares, k = [], self.trial.k
        for scores, of_rivals in zip(found, self._scores, strict=True):
            best, true = np.sort(scores)[-k:], of_rivals[:k]
            shares.append(min(np.isin(best, true).sum(), np.isin(true, best).sum()) / k)
        return Recall.from_shares(np.array(shares))


def _trial(
    engine: TokenEngine,
    k: int,
    queries: VectorSets | None,
    vectors_of: Callable[[np.ndarray], VectorSets],
    best: Callable[[VectorSets, int], Results],
    rng: np.random.Generator,
) -> TokenTruth:
    """The index has two documents or more. `best` gives the scores and rows, best first."""
    if queries is None:
        queries, hidden = _hard_queries(engine, vectors_of, rng)
    else:
        hidden = [np.empty(0, np.int64)] * len(queries)
    rows = best(queries, min(2 * k + _SPARE_RIVALS + _SOURCES, len(engine.table)))[1]
    rivals = [own[~np.isin(own, out)].astype("i4") for own, out in zip(rows, hidden, strict=True)]
    return TokenTruth(queries, hidden, rivals, min(k, *map(len, rivals)))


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


def _exactly_best(x: VectorSets, metric: Metric, queries: VectorSets, count: int) -> Results:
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
    live = engine.table.live_rows().astype("i4")
    found = map_in_threads(lambda query: engine.found(query, request, live, None), list(queries))
    scores, rows, _ = zip(*found, strict=True)
    return best_first(np.stack(scores), np.stack(rows), count)


def _scores_of_rivals(engine: TokenEngine, trial: TokenTruth, number: int) -> np.ndarray:
    rows = trial.rivals[number]
    found = engine.found(
        trial.queries[number], MaxSimRequest(len(rows), 0, 0, False, len(rows)), rows, None
    )
    order = found.rows.argsort()
    return found.scores[order[found.rows.searchsorted(rows, sorter=order)]]


def _simulated(
    engine: TokenEngine, noise: np.ndarray, rng: np.random.Generator, rows: np.ndarray
) -> VectorSets:
    batch = engine.table.store.take(rows)
    decoded, errors = engine.decode(batch), scales_of(batch["scalars"]) * engine.codec.errors[-1]
    noisy = unit(decoded + errors[:, None] * noise[rng.integers(len(noise), size=len(decoded))])
    return VectorSets(noisy * polar(decoded)[1][:, None], starts_of(batch["lengths"]))


def _in_true_order(
    engine: TokenEngine, trial: TokenTruth, vectors_of: Callable[[np.ndarray], VectorSets]
) -> list[np.ndarray]:
    """The rivals by exact MaxSim. Each is decoded once, however many queries it competes for."""
    asked = np.repeat(np.arange(len(trial.rivals)), list(map(len, trial.rivals)))
    rows = np.concatenate(trial.rivals)
    distinct, counts = np.unique(rows, return_counts=True)
    pairs, scores = np.split(rows.argsort(), counts.cumsum()[:-1]), np.empty(len(rows), np.float32)
    queries = list(
        VectorSets(engine.metric.prepared(trial.queries.vectors)[0], trial.queries.starts)
    )
    for part in vector_sets.parts(starts_of(engine.table.store.lengths_of(distinct)), _CHUNK):
        documents = vectors_of(distinct[part])
        documents = VectorSets(engine.metric.prepared(documents.vectors)[0], documents.starts)
        for tokens, own in zip(documents, pairs[part], strict=True):
            scores[own] = [(tokens @ queries[n].T).max(axis=0).sum() for n in asked[own]]
    return np.split(rows[np.lexsort((-scores, asked))], np.bincount(asked).cumsum()[:-1])
