"""`RefineIndex`: one index proposes candidates, and another reorders them."""

import copy
import math
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import faiss
import numpy as np

from signfull_faiss._core.engine import Results
from signfull_faiss._core.exact import rescore_exactly
from signfull_faiss._core.settings import Recall, Target
from signfull_faiss._index import allowing, nested
from signfull_faiss._index.advice import RerankCheck
from signfull_faiss._index.base import handle_of
from signfull_faiss._index.hints import IdFilter, IdsLike, Params, VectorsLike
from signfull_faiss._index.index import SignFullIndex
from signfull_faiss._index.nested import SubIndex
from signfull_faiss._index.results import assign, deliver_results
from signfull_faiss._inputs import checks, identifiers
from signfull_faiss._inputs.conversion import dense
from signfull_faiss._inputs.lazy_rows import LazyRows
from signfull_faiss._inputs.metrics import Metric
from signfull_faiss._runtime.arrays import Arrays, best_first, drop_repeats
from signfull_faiss._runtime.interrupts import with_cleanup
from signfull_faiss._runtime.lock import ReadWriteLock
from signfull_faiss._runtime.threads import limit_openmp
from signfull_faiss._tuning.truth import GroundTruth, sample_queries

_CHUNK_PAIRS = 2**20


class RefineIndex:
    """`base` proposes `k * k_factor` candidates, and `refine` scores them again.

    Args:
        base: a `SignFullIndex` or a FAISS index, empty or filled.
        refine: the same vectors under the same ids, as a `SignFullIndex`, a FAISS index that can
            reconstruct (such as `IndexFlat`), or an array (n, d), which may be memory-mapped.
            If it is wider than `base`, then `base` holds the first columns of each vector, as
            suits Matryoshka embeddings.

    If the vectors that it adds show that `refine` orders them worse than `base`, it warns once. It
    checks after the first 500, and again at any large add once the index has doubled.

    Scores are in the metric of `refine`. An array takes the metric of `base`, and so does a FAISS
    inner-product index behind a cosine base.
    """

    __module__ = "signfull_faiss"  # so that pickles name no private module
    __slots__ = (
        "__weakref__",
        "_base",
        "_check",
        "_k_factor",
        "_refine",
        "_removals",
        "lock",
        "verbose",
    )

    def __init__(self, base: SubIndex, refine: SubIndex | np.ndarray) -> None:
        if not isinstance(base, SignFullIndex | faiss.Index):
            raise TypeError(f"expected a SignFullIndex or a faiss.Index for base, got {base!r}")
        if isinstance(refine, np.ndarray):
            refine = np.atleast_2d(refine)
            checks.rows(refine)
        elif not isinstance(refine, SignFullIndex | faiss.Index) or refine is base:
            raise TypeError(
                "expected another SignFullIndex, a faiss.Index or a NumPy array for refine, "
                f"got {refine!r}"
            )
        self._base, self._refine, self._check = base, refine, RerankCheck()
        if self.d < base.d:
            raise ValueError(f"expected refine of base's width, {base.d}, or more, got {self.d}")
        self._k_factor, self.lock = 10.0, ReadWriteLock()
        self.verbose = False  # as on SignFullIndex
        self._removals = _renumberings(base)
        _metric_of(self._indexes)  # which refuses a metric that we lack

    @property
    def base_index(self) -> Any:  # a union would reject what only one class has, such as `nprobe`
        return self._base

    @property
    def refine_index(self) -> Any:
        return self._refine

    @property
    def parts(self) -> list[SubIndex | np.ndarray]:
        """`base_index` and `refine_index`."""
        return [self._base, self._refine]

    @property
    def k_factor(self) -> float:
        """Candidates for each result asked for; 10 at first."""
        return self._k_factor

    @k_factor.setter
    def k_factor(self, value: float) -> None:
        if not 1 <= checks.number("k_factor", value) <= checks.MAX_K:
            raise ValueError(f"expected k_factor from 1 to {checks.MAX_K:,}, got {value}")
        self._k_factor = float(value)

    @property
    def recall(self) -> float | None:
        """The target of `base`, for its candidates."""
        return getattr(self._base, "recall", None)

    @recall.setter
    def recall(self, value: float) -> None:
        nested.require_target(self)
        self._base.recall = value

    @property
    def tuning(self) -> dict[str, Any] | None:
        """The `tuning` of `base`, for its candidates."""
        return getattr(self._base, "tuning", None)

    @property
    def ids(self) -> np.ndarray:
        return nested.ids_of(self._base)

    @property
    def d(self) -> int:
        return self._refine.shape[1] if isinstance(self._refine, np.ndarray) else self._refine.d

    @property
    def ntotal(self) -> int:
        return self._base.ntotal

    @property
    def is_trained(self) -> bool:
        return all(index.is_trained for index in self._indexes)

    @property
    def metric_type(self) -> int:
        return self._metric.faiss_type

    def train(self, x: VectorsLike) -> None:
        """Train whichever of the two is not yet trained."""
        x = checks.rows(x, self.d)

        def train() -> None:
            for index in self._indexes:
                if not index.is_trained:
                    floats = checks.floats(x, self._metric, range(x.shape[0]))
                    index.train(_columns_for(index, floats))

        self._change(train)

    def add(self, x: VectorsLike) -> None:
        """Add vectors to both. An array as `refine` must already hold them, as its next rows."""
        x = checks.rows(x, self.d)

        def add() -> None:
            # Ours go first: they can be rolled back, and not every FAISS index can.
            for index in sorted(self._indexes, key=lambda index: isinstance(index, faiss.Index)):
                index.add(_columns_for(index, x))

        def keep_in_step() -> None:
            common = min(index.ntotal for index in self._indexes)
            for index in (index for index in self._indexes if index.ntotal > common):
                with suppress(RuntimeError):  # the next search reports the mismatch
                    index.remove_ids(np.arange(common, index.ntotal))
            self._removals = _renumberings(self._base)

        with self.lock.writer:
            self._require_ready("add", x.shape[0])
            checks.require_finite(x, self._metric)  # before either index changes
            self._change(partial(with_cleanup, add, keep_in_step))
            if not isinstance(self._refine, np.ndarray | faiss.IndexFlat):
                stages = self._search_base, self._rerank
                with suppress(RuntimeError):  # the rows were added; a search will name the cause
                    self._check.after_adding(x, self.ntotal, self._metric, *stages)

    def reset(self) -> None:
        """Empty both indexes. An array is left alone."""

        def reset() -> None:
            for index in self._indexes:
                index.reset()
            self._removals, self._check = _renumberings(self._base), RerankCheck()

        self._change(partial(with_cleanup, lambda: None, reset))  # once begun, it must finish

    def search(
        self,
        x: VectorsLike,
        k: int,
        params: Params = None,
        candidates: int | None = None,
        *,
        recall: float | None = None,
        allowed: IdFilter | None = None,
        D: np.ndarray | None = None,
        I: np.ndarray | None = None,
    ) -> Results:
        """As `SignFullIndex.search`. `params`, `recall` and `allowed` go to `base`.

        `candidates` overrides `k_factor`.
        """
        queries, factor = checks.rows(x, self.d), self._k_factor
        k = checks.result_size(queries.shape[0], k)
        if isinstance(params, faiss.IndexRefineSearchParameters):
            factor = params.k_factor
            params = nested.inner_params(params, "base_index_params", self._base)
        count = math.ceil(k * factor) if candidates is None else candidates
        count = max(k, checks.integer("candidates", count, 1, checks.MAX_ROWS))
        recall = nested.checked_recall(self, recall)

        def search(some: checks.Rows, one_filter: IdFilter | None) -> Results:
            if isinstance(one_filter, nested.WrapperSubset) and one_filter.index is self:
                one_filter = one_filter.kept
            first = partial(self._search_base, params=params, recall=recall, allowed=one_filter)
            return self._search(some, k, count, first)

        arguments = search, queries, k, allowed, self._metric
        found = self.lock.shared(allowing.search_with_filters, *arguments)
        return deliver_results(x, found, D, I)

    assign = assign

    def subset(self, ids_or_selector: IdFilter) -> nested.WrapperSubset:
        """As `SignFullIndex.subset`, without `range_search`."""
        return nested.WrapperSubset(self, nested.subset_contents(self._base, ids_or_selector))

    def compact(self) -> None:
        """As `SignFullIndex.compact`, for both indexes. An array is left alone."""
        for index in filter(nested.is_ours, self._indexes):
            index.compact()

    def tune(self, queries: VectorsLike | None) -> None:
        """As `SignFullIndex.tune`, for `base`."""
        nested.require_target(self)
        if queries is not None:
            queries = _columns_for(self._base, checks.rows(queries, self.d))
        self._base.tune(queries)

    def measure(self, queries: VectorsLike, k: int = 10) -> dict[str, Any]:
        """As `SignFullIndex.measure`, against an exact search of the vectors in `refine`."""
        metric, k = self._metric, checks.integer("k", k, 1, checks.MAX_K)
        queries = sample_queries(queries, self.d, metric.name, fewest=1)

        def measure() -> Recall:
            ids = self.ids
            if not len(ids):
                return Recall(1.0, 0.0)
            truth = GroundTruth(_StoredVectors(self, ids), queries, k, metric, seed=0)
            D, I = self.search(truth.queries, k)
            return truth.recall(D, np.where(I < 0, -1, ids.searchsorted(I)))

        mean, error = self.lock.shared(limit_openmp(measure))
        if isinstance(self._refine, SignFullIndex):  # its codes lose some neighbours too
            mean *= handle_of(self._refine).state.maintenance.quantization_recall
        report = Target(1.0, metric.name).report(Recall(mean, error), k, len(queries))
        return report | {"goal": self.recall}

    def reconstruct(self, id: int) -> np.ndarray:
        """The vector that `refine` holds for an id."""
        if isinstance(self._refine, SignFullIndex):
            return self.lock.shared(self._refine.reconstruct, id)
        ids = np.array([checks.integer("id", id, 0, checks.MAX_ID)])
        return self.lock.shared(self._vectors, ids)[0]

    def reconstruct_batch(self, ids: IdsLike) -> np.ndarray:
        return self.lock.shared(self._vectors, identifiers.numbers(ids, 0).ravel())

    def own_state(self) -> tuple[dict[str, Any], Arrays]:
        """What a file holds besides the parts."""
        self._require_rows_in_step()
        return {"kind": "RefineIndex", "k_factor": self._k_factor}, {}

    def __repr__(self) -> str:
        return f"<RefineIndex of {self._base!r}, by a {type(self._refine).__name__}>"

    def __reduce__(self) -> tuple:
        """The indexes are copied now, since an add may come before they are pickled."""
        with self.lock.writer:
            self._require_rows_in_step()
            base, is_array = copy.deepcopy(self._base), isinstance(self._refine, np.ndarray)
            refine = self._refine if is_array else copy.deepcopy(self._refine)
        return RefineIndex, (base, refine), (None, {"k_factor": self._k_factor})

    @property
    def _indexes(self) -> list[SubIndex]:
        return [part for part in (self._base, self._refine) if not isinstance(part, np.ndarray)]

    @property
    def _metric(self) -> Metric:
        return _metric_of(self._indexes)

    def _change(self, work: Callable[[], None]) -> None:
        with self.lock.writer:
            self.lock.exclusive(limit_openmp(work))

    @limit_openmp
    def _search(self, x: checks.Rows, k: int, count: int, first: Callable[..., Results]) -> Results:
        self._require_ready("search")
        D, I = self._metric.no_results(x.shape[0], k)
        count = max(min(count, self.ntotal), 1)
        for part, chunk in checks.chunks(x, self._metric, _CHUNK_PAIRS // count):
            values, ids = self._rerank(chunk, first(chunk, count)[1], k)
            D[part, : ids.shape[1]], I[part, : ids.shape[1]] = values, ids
        return D, I

    def _search_base(
        self,
        x: checks.Rows,
        k: int,
        params: Params = None,
        recall: float | None = None,
        allowed: IdFilter | None = None,
    ) -> Results:
        x = _columns_for(self._base, x)
        return nested.search_part(self._base, x, k, params, recall, allowed)

    def _rerank(self, x: checks.Rows, ids: np.ndarray, k: int) -> Results:
        if isinstance(self._refine, SignFullIndex):
            return self._refine.rerank(x, ids, k)
        ids, metric = drop_repeats(ids), self._metric
        values = rescore_exactly(metric, x, ids, self._vectors)
        values, places = best_first(values, np.where(ids < 0, -1, np.arange(ids.shape[1])), k)
        ids = np.where(places < 0, -1, np.take_along_axis(ids, places, axis=1))
        return metric.reported(values, ids >= 0), ids

    def _require_rows_in_step(self) -> None:
        removals = _renumberings(self._base)
        if isinstance(self._refine, np.ndarray) and removals > self._removals and self.ntotal:
            raise RuntimeError(
                "vectors have been removed from base_index, so its positions are no longer the "
                "rows of the array: make a new RefineIndex over the vectors that are left, or give "
                "base ids that never change, with add_with_ids"
            )
        self._removals = removals

    def _require_ready(self, action: str, more: int = 0) -> None:
        if not self.is_trained:
            raise RuntimeError(f"this index is not trained: call train(x) before {action}")
        self._require_rows_in_step()
        if isinstance(self._refine, np.ndarray):
            held, enough = len(self._refine), len(self._refine) >= self.ntotal + more
        else:
            held, enough, more = self._refine.ntotal, self._refine.ntotal == self.ntotal, 0
        if not enough:
            raise RuntimeError(
                f"refine has {held:,} vectors for the {self.ntotal + more:,} of base: give both "
                f"the same vectors, in the same order, before {action}"
            )

    def _vectors(self, ids: np.ndarray) -> np.ndarray:
        refine = self._refine
        by_position = isinstance(refine, np.ndarray | faiss.IndexFlatCodes)
        held = len(refine) if isinstance(refine, np.ndarray) else refine.ntotal
        if by_position and ids.max(initial=-1) >= held:
            raise ValueError(f"id {ids.max()} is not among the {held:,} rows of refine")
        found = refine[ids] if isinstance(refine, np.ndarray) else refine.reconstruct_batch(ids)
        return checks.floats(found, self._metric, ids)


class _StoredVectors(LazyRows):
    """The vectors that the second stage holds for some ids."""

    def __init__(self, index: RefineIndex, ids: np.ndarray) -> None:
        self._index, self._ids, self.shape = index, ids, (len(ids), index.d)

    def take(self, rows: np.ndarray) -> np.ndarray:
        return self._index._vectors(self._ids[rows])


def _columns_for(index: SubIndex, x: checks.Rows) -> checks.Rows:
    """The columns that an index holds. FAISS takes no sparse rows."""
    x = x if x.shape[1] == index.d else x[:, : index.d]
    return dense(x) if isinstance(index, faiss.Index) else x


def _metric_of(indexes: list[SubIndex]) -> Metric:
    first, last = (
        handle_of(index).state.metric if isinstance(index, SignFullIndex) else index.metric_type
        for index in (indexes[0], indexes[-1])
    )
    if isinstance(first, Metric) and first.normalises and last == faiss.METRIC_INNER_PRODUCT:
        return first
    return last if isinstance(last, Metric) else checks.metric(last)


def _renumberings(base: SubIndex) -> int:
    """A count that rises when a removal shifts positions. A FAISS index shows only by shrinking."""
    if isinstance(base, SignFullIndex):
        return handle_of(base).state.renumbering.shifts
    inner = base.index if isinstance(base, faiss.IndexPreTransform) else base
    inner = faiss.downcast_index(inner) if hasattr(inner, "this") else inner
    return 0 if isinstance(inner, faiss.IndexIDMap | faiss.IndexIVF) else -base.ntotal
