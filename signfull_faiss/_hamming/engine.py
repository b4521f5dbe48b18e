"""The engine for binary stores: FAISS proposes candidates by Hamming distance, and JAX scores them.

A single query has a fast path, which compares and scores the signs in our own kernels. A call to
JAX would take a third of its time.
"""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from functools import partial, wraps
from typing import Any, Concatenate, ParamSpec, TypeVar
from weakref import WeakKeyDictionary

import faiss
import jax
import numpy as np

from signfull_faiss._coding.codec import Codec
from signfull_faiss._coding.encoders import FALLBACK, HAMMING, MAIN
from signfull_faiss._core.coded import CodedEngine
from signfull_faiss._core.engine import Matches, Projected, Results, SearchOptions, Selection
from signfull_faiss._core.settings import Settings, nprobe_for
from signfull_faiss._hamming import bits, candidates, likelihood, model, scores
from signfull_faiss._hamming.candidates import Scorer
from signfull_faiss._hamming.model import Parameters, Queries, in_blocks, width_for
from signfull_faiss._hamming.store import Binary, Probe
from signfull_faiss._inputs import checks
from signfull_faiss._inputs.conversion import dense
from signfull_faiss._kernels.ivf.views import NO_FLAGS
from signfull_faiss._kernels.nearest import nearest_signs
from signfull_faiss._runtime.arrays import (
    best_first,
    drop_repeats,
    pad_to,
    power_of_two_below,
    unpack_signs,
)
from signfull_faiss._runtime.threads import cached_property, limit_openmp, require_jax
from signfull_faiss._storage.ids import selector_of
from signfull_faiss._storage.table import Table

P = ParamSpec("P")
T = TypeVar("T")

_CHUNK, _CHUNK_PAIRS = 1024, 2**21  # queries, and pairs of a query and a candidate
_FIRST_MATCHES, _FIRST_DUPLICATES = 200, 12  # candidates; most stored rows have no duplicate
_MOST_FAST_PATH_CANDIDATES = 3200

# Each codec's parameters on a device, which outlive the many engines of an index that changes.
_models: WeakKeyDictionary[Codec, dict[tuple, Parameters]] = WeakKeyDictionary()
Method = Callable[Concatenate["HammingEngine", P], T]


def _on_device(method: Method[P, T]) -> Method[P, T]:
    @wraps(method)
    def call(self: "HammingEngine", /, *arguments: P.args, **options: P.kwargs) -> T:
        require_jax()
        device = self.settings.device
        with nullcontext() if device is None else jax.default_device(device):
            return method(self, *arguments, **options)

    return limit_openmp(call)


class HammingEngine(CodedEngine):
    table: Table[Binary]

    def __init__(self, codec: Codec, table: Table[Binary], settings: Settings) -> None:
        super().__init__(codec, table, settings)
        has_fast_path = settings.device is None and _has_fast_path(codec)
        self._fast_shape = (1, codec.encoder.d) if has_fast_path else None

    def search(self, x: checks.Rows, k: int, options: SearchOptions) -> Results:
        count, allow_list = options.candidates, self.selection(options.allow_list)
        is_plain = options.params is None and allow_list is None
        if is_plain and (found := self.search_cached(x, k, count)):
            return found
        probe = self._probe(options.params, allow_list)
        count = count or candidates.default_count(self._scorer, k, probe.exhaustive)
        probe = probe._replace(width=max(count, k))

        def choose(chunk: checks.Rows, _: slice) -> tuple[Queries, np.ndarray]:
            queries, aim = self._queries_and_aim(chunk)
            aims = [aim]
            if "cross_term" in self.codec.dtypes:
                # Signs cannot say which part of a product counts more: that along the mean, which
                # the scorer knows, or the rest. So the whole query proposes candidates too.
                aims.append(self._queries_and_aim(chunk, centred=False)[1])
            return queries, candidates.find_candidates(self._scorer, queries, aims, k, probe)

        return self._rank_rows(x, k, candidates.working_width(self._store, probe, k), choose)

    def search_cached(
        self, x: Any, k: Any, count: Any, recall: Any = None, counted: float = 1.0
    ) -> Results | None:
        store, ids = self._store, self.table.ids
        is_one = type(x) is np.ndarray and x.dtype is checks.FLOAT32 and x.shape == self._fast_shape
        if not (is_one and store.scans_all and type(k) is int and recall is None):
            return None
        count = candidates.default_count(self._scorer, k, True) if count is None else count
        most = min(len(ids) - 1, _MOST_FAST_PATH_CANDIDATES)
        if not (type(count) is int and 0 < k <= count <= most):
            return None
        found = _search_single_query(self.codec, store.codes(), ids.live, x, k, count)
        return found and (found[0], ids.of(found[1]))

    def rerank(self, x: checks.Rows, rows: np.ndarray, k: int) -> Results:
        def choose(chunk: checks.Rows, part: slice) -> tuple[Queries, np.ndarray]:
            return self._project(chunk, self._projections), drop_repeats(rows[part])

        return self._rank_rows(x, k, rows.shape[1], choose)

    @_on_device
    def matches(
        self,
        x: checks.Rows,
        threshold: float,
        options: SearchOptions,
        projected: Projected | None = None,
    ) -> Matches:
        probe = self._probe(options.params, self.selection(options.allow_list))
        estimator = self.codec.estimators[0]
        # A graph or a hash table can miss a row, so the signs are all compared instead.
        probe = probe._replace(exhaustive=probe.exhaustive or not self._store.nlist)
        bounded = not (self.codec.encoder.learns or estimator.likeliest)
        if projected is None:
            queries, aim = self._queries_and_aim(x)
        else:
            queries = model.queries_from(self._scorer.model, *projected, x.any(axis=1))
            probe, aim = probe._replace(width=_FIRST_DUPLICATES), queries.y
            bounded = estimator.hamming
            if not bounded:
                aim = self.codec.encoder.project(x - self.codec.mean, HAMMING)[:, None]
        return candidates.find_matches(self._scorer, queries, aim, threshold, probe, bounded)

    @property
    def _store(self) -> Binary:
        return self.table.store

    @property
    def _projections(self) -> tuple[int, ...]:
        return (MAIN, FALLBACK) if len(self._scorer.fallback_rows) else (MAIN,)

    def _probe(self, params: faiss.SearchParameters | None, allow_list: Selection | None) -> Probe:
        """Graphs and lists lose rows to a filter, so a subset compares every row that it has."""
        ids, store, selector = self.table.ids, self._store, selector_of(params)
        if allow_list is not None:
            return Probe(_FIRST_MATCHES, allow_list.marks, None, 0, exhaustive=True)
        allowed, admitted, breadth = ids.live, None, self.settings.efSearch
        if selector is not None:
            admitted, allowed, _ = self.select(ids.select_rows(selector))
        if store.nlist:
            breadth = nprobe_for(params, self.settings.nprobe, store.nlist, admitted)
        return Probe(_FIRST_MATCHES, allowed, params, breadth, store.scans_all)

    @cached_property
    def _scorer(self) -> Scorer:
        require_jax()
        return Scorer(self.table, self._parameters(()))

    def _parameters(self, projections: tuple[int, ...]) -> Parameters:
        kept, device = _models.setdefault(self.codec, {}), self.settings.device
        if (device, projections) not in kept:
            on_host = model.model_of(self.codec, projections)
            on_host = on_host if projections else replace(on_host, projections=None)
            kept[device, projections] = jax.device_put(on_host, device)
        return kept[device, projections]

    def _project(
        self, x: checks.Rows, projections: tuple[int, ...], centred: bool = True
    ) -> Queries:
        parameters, encoder = self._parameters(projections), self.codec.encoder
        if self.codec.is_wide:
            return model.wide_queries(self.codec, parameters, x)
        parameters = parameters if centred else replace(parameters, mean=None)
        most = min(256, power_of_two_below(2**22 // max(encoder.d, encoder.nbits)))
        return in_blocks(partial(model.project_queries, parameters), dense(x), most=most)

    def _queries_and_aim(self, x: checks.Rows, centred: bool = True) -> tuple[Queries, np.ndarray]:
        """The queries as the scorer takes them, and the projections whose signs the store takes."""
        own = self._projections
        if not self.codec.encoder.learns:
            queries = self._project(x, own, centred)
            return queries, queries.y
        queries = self._project(x, (*own, HAMMING), centred)
        return queries._replace(y=queries.y[:, :-1]), queries.y[:, (-1, *own[1:])]

    @_on_device
    def _rank_rows(
        self,
        x: checks.Rows,
        k: int,
        width: int,
        choose: Callable[[checks.Rows, slice], tuple[Queries, np.ndarray]],
    ) -> Results:
        """The top k of the rows, about `width` a query, that `choose` gives for each chunk."""
        metric, encoder = self.metric, self.codec.encoder
        D, I = metric.no_results(x.shape[0], k)
        most = min(_CHUNK, _CHUNK_PAIRS // max(width, encoder.nbits // 2))
        for part, chunk in checks.chunks(x, metric, most):
            if len(self.table) and width:
                queries, rows = choose(chunk, part)
                values, rows = best_first(self._scorer.score_rows(queries, rows), rows, k)
                D[part, : rows.shape[1]] = metric.reported(values, rows >= 0)
                I[part, : rows.shape[1]] = self.table.ids.of(rows)
        return D, I


def _has_fast_path(codec: Codec) -> bool:
    """It takes uncentred cosine, whose rows are signs alone. Adopted ones have checks to pass."""
    matrix = codec.encoder.projections
    is_plain = matrix is not None and matrix.flags.c_contiguous and codec.encoder.name != "adopted"
    return is_plain and not codec.dtypes and not codec.estimators[0].hamming


def _search_single_query(
    codec: Codec, codes: np.ndarray, live: np.ndarray | None, x: np.ndarray, k: int, count: int
) -> tuple[np.ndarray, np.ndarray] | None:
    """The values and rows for x (1, d), among more than `count` rows. None for an odd query."""
    assert codec.encoder.projections is not None
    squares, (_, nbits, d) = float(np.vdot(x, x)), codec.encoder.projections.shape
    if not 1e-20 < squares < 1e20:  # zero, not finite, or in need of rescaling
        return None
    y, unit, ptr = np.empty((1, nbits), np.float32), x * squares**-0.5, faiss.swig_ptr
    faiss.fvec_inner_products_ny(ptr(y), ptr(unit), ptr(codec.encoder.projections), d, nbits)
    signs, rows = np.packbits(y >= 0, bitorder="little"), np.empty(count, np.int64)
    nearest_signs(signs, codes, NO_FLAGS if live is None else live, rows)
    rows.sort()  # of equal scores, the lowest row comes first
    own = codes.take(rows, axis=0)
    if codec.estimators[0].likeliest:  # which takes far longer than the call
        require_jax()
        signed = unpack_signs(pad_to(own, width_for(count))) * y
        values = np.array(likelihood.sign_full(signed))[:count]
    else:
        mismatch = bits.mismatch_of_one(own ^ signs, y[0])
        values = scores.estimate(codec.estimators[0], y, mismatch[None], np)[0]
    values[own.min(axis=1) == 255] = 0  # zero vectors
    best = (-values).argsort(kind="stable")[None, :k]
    return values.take(best).clip(-1, 1), rows.take(best)
