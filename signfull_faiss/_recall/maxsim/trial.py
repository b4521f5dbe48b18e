"""Test queries for documents of many vectors, their true best documents, and a search's recall."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from signfull_faiss._core.goal import Recall
from signfull_faiss._inputs import vector_sets
from signfull_faiss._inputs.metrics import Metric
from signfull_faiss._inputs.vector_sets import VectorSets
from signfull_faiss._kernels.coding.vectors import polar, unit
from signfull_faiss._kernels.maxsim.layout import scales_of
from signfull_faiss._recall.families import MOST_HELD_OUT, families
from signfull_faiss._recall.maxsim.effort import Measurement
from signfull_faiss._runtime.arrays import starts_of
from signfull_faiss._runtime.progress import progress
from signfull_faiss._runtime.ranking import best_first
from signfull_faiss._runtime.threads import in_threads
from signfull_faiss._search.maxsim import exact
from signfull_faiss._search.maxsim.coded import Found, TokenEngine
from signfull_faiss._search.settings import Effort

QUERIES = 400  # that a trial makes, or keeps of the user's
_FEWEST_QUERIES = 20
_QUERY_VECTORS = 32  # of a document make a test query; ColBERT's own queries have as many
_RIVALS = 3  # for each true neighbour: the documents that compete with them in a trial of codes
# The search that finds the truth once the vectors are gone, and its least ratio to the index's own.
_THOROUGH, _TIMES_AS_THOROUGH = Effort(32, 300), 4
_CHUNK = 2**15  # tokens


def kept_queries(queries: Any, d: int, metric: Metric, fewest: int = _FEWEST_QUERIES) -> VectorSets:
    """Some of the user's, checked, and none of them twice."""
    each = vector_sets.each_checked(queries, d, metric, "query")
    distinct = list({query.tobytes(): query for query in each if query.any()}.values())
    if len(distinct) < fewest:
        raise ValueError(
            f"expected at least {fewest} different queries, and better a few hundred, "
            f"got {len(distinct)}"
        )
    chosen = np.random.default_rng(0).permutation(len(distinct))[:QUERIES]
    return VectorSets.of([distinct[number] for number in chosen], d)


class Trial:
    """Without real queries, a few vectors of a document serve, and its family is left out."""

    def __init__(
        self,
        live: np.ndarray,
        k: int,
        queries: VectorSets | None,
        vectors_of: Callable[[int], np.ndarray],
        nearest: Callable[[VectorSets, int], tuple[np.ndarray, np.ndarray]],
        rng: np.random.Generator,
    ) -> None:
        """`nearest(queries, count)` gives the scores and rows of the best documents."""
        own = live[:0] if queries else np.resize(rng.permutation(live), QUERIES)
        some = [rng.permutation(vectors_of(row))[:_QUERY_VECTORS] for row in own]
        self.queries = queries or VectorSets.of(some, 0)
        depth = _RIVALS * k + (MOST_HELD_OUT if len(own) else 0)
        scores, near = nearest(self.queries, min(depth, len(live)))
        self._held_out = near[:, :0]
        if len(own):
            highest = scores.max(axis=1, keepdims=True)
            self._held_out = np.column_stack([own, families(own, near, highest - scores, live)])
        pairs = zip(near, self._held_out, strict=True)
        self.rivals = [rows[~np.isin(rows, out)][: _RIVALS * k].astype("i4") for rows, out in pairs]
        self.k = min(k, *map(len, self.rivals))
        self.truth = [rows[: self.k] for rows in self.rivals]

    @classmethod
    def of_vectors(
        cls,
        x: VectorSets,
        metric: Metric,
        k: int,
        queries: VectorSets | None,
        rng: np.random.Generator,
    ) -> "Trial":
        nearest = partial(_exactly_nearest, x, metric)
        return cls(np.arange(len(x)), k, queries, x.__getitem__, nearest, rng)

    @classmethod
    def of_codes(
        cls, engine: TokenEngine, k: int, queries: VectorSets | None, rng: np.random.Generator
    ) -> "Trial":
        """The vectors are gone. Decoded ones, with noise as large as their error, stand in."""
        store, live = engine.table.store, engine.table.live_rows().astype("i4")
        noise = unit(rng.standard_normal((4096, store.d), np.float32)) * engine.codec.errors[-1]

        def simulated(rows: np.ndarray) -> VectorSets:
            batch = store.take(rows)
            decoded, scales = engine.decode(batch), scales_of(batch["scalars"])[:, None]
            noisy = unit(decoded + scales * noise[rng.integers(len(noise), size=len(decoded))])
            return VectorSets(noisy * polar(decoded)[1][:, None], starts_of(batch["lengths"]))

        def nearest(queries: VectorSets, count: int) -> tuple[np.ndarray, np.ndarray]:
            own = engine.settings.usual or _THOROUGH
            nprobe = max(_THOROUGH.nprobe, _TIMES_AS_THOROUGH * own.nprobe)
            kept = max(_THOROUGH.candidates, _TIMES_AS_THOROUGH * own.candidates, count)
            search = partial(engine.found, effort=Effort(nprobe, kept), rows=live)
            found = in_threads(partial(search, marks=_marks(engine)), list(queries))
            scores = np.stack([one.scores for one in found])
            return best_first(scores, np.stack([one.rows for one in found]), count)

        trial = cls(live, k, queries, lambda row: simulated(np.array([row])).vectors, nearest, rng)
        for number, (query, rows) in enumerate(zip(trial.queries, trial.rivals, strict=True)):
            scores = exact.scores(VectorSets.of([query], 0), simulated(rows), engine.metric)[0]
            trial.truth[number] = rows[np.argsort(-scores, kind="stable")[: trial.k]]
        return trial

    def ceiling(self, engine: TokenEngine) -> Recall:
        """The recall of the codes, if the search missed nothing."""

        def share(number: int) -> float:
            rivals = self.rivals[number]
            found = engine.found(self.queries[number], Effort(1, len(rivals)), rivals, None)
            return self._share(engine, number, found)

        return Recall.of(np.array(in_threads(share, range(len(self.queries)))))

    def measure(self, engine: TokenEngine, nprobe: int, candidates: int) -> Measurement:
        effort, live = (
            Effort(nprobe, max(candidates, self.k)),
            engine.table.live_rows().astype("i4"),
        )
        everything, lengths_of = _marks(engine), engine.table.store.lengths_of

        def run(number: int) -> tuple[float, float]:
            marks, out = everything.copy(), self._held_out[number]
            marks[out[out >= 0]] = False
            found = engine.found(self.queries[number], effort, live, marks)
            tokens = [(int(lengths_of(rows).sum()), width) for rows, width in found.stages]
            return self._share(engine, number, found), _work(found.probed, tokens)

        shares, works = np.transpose(in_threads(run, range(len(self.queries))))
        return Measurement(effort, Recall.of(shares), float(works.mean()))

    def _share(self, engine: TokenEngine, number: int, found: Found) -> float:
        """Of the true neighbours. A copy of one has the same score, and counts too."""
        if not self.k:
            return 1.0
        best = np.sort(found.scores)[-self.k :]
        true = engine.call().score(self.truth[number], engine.table.store.sign_bytes)
        return min(np.isin(best, true).mean(), np.isin(true, best).mean())


def _work(probed: int, tokens: list[tuple[int, int]]) -> float:
    """About nanoseconds, from the documents probed, and each stage's tokens and bytes of signs."""
    return 100_000 + 15 * probed + sum(count * (3 + width) for count, width in tokens)


def _marks(engine: TokenEngine) -> np.ndarray:
    ids = engine.table.ids
    return np.ones(ids.stored, bool) if ids.live is None else ids.live


def _exactly_nearest(
    x: VectorSets, metric: Metric, queries: VectorSets, count: int
) -> tuple[np.ndarray, np.ndarray]:
    scores, rows = np.empty((len(queries), 0), np.float32), np.empty((len(queries), 0), np.int64)
    with progress("exact neighbours", x.vectors.shape[0], "row") as bar:
        for part in vector_sets.parts(x.starts, _CHUNK):
            some = x.take(numbers := np.arange(part.start, part.stop))
            new = exact.scores(queries, some, metric)
            rows = np.hstack([rows, np.broadcast_to(numbers, new.shape)])
            scores, rows = best_first(np.hstack([scores, new]), rows, count)
            bar.update(len(some.vectors))
    return scores, rows
