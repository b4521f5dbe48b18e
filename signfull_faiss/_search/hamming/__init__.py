"""Binary stores: FAISS proposes candidates by Hamming distance, and JAX scores them."""

import weakref
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from functools import partial, wraps
from typing import Any

import jax
import numpy as np

from signfull_faiss._coding.codec import Codec
from signfull_faiss._coding.encoders.base import FALLBACK, HAMMING, MAIN
from signfull_faiss._inputs import checks
from signfull_faiss._inputs.conversion import dense
from signfull_faiss._runtime.arrays import best_first, drop_repeats, power_of_two_below
from signfull_faiss._runtime.threads import cached_property, limit_openmp, require_jax
from signfull_faiss._search.engine import (
    CodedEngine,
    Matches,
    Options,
    Projected,
    Results,
    Selection,
)
from signfull_faiss._search.hamming import lone, nearest, within
from signfull_faiss._search.hamming.scorer import Scorer
from signfull_faiss._search.scoring import model as models
from signfull_faiss._search.scoring.batches import in_blocks
from signfull_faiss._search.scoring.model import Parameters, Queries
from signfull_faiss._search.settings import Settings, nprobe_for
from signfull_faiss._storage.binary.base import Binary, Probe
from signfull_faiss._storage.ids import selector_of
from signfull_faiss._storage.table import Table

_CHUNK, _CHUNK_PAIRS = 1024, 2**21
_FIRST_MATCHES, _FIRST_DUPLICATES = 200, 12  # candidates; most stored rows have no duplicate
# Each codec's parameters on a device, which outlive the many engines of an index that changes.
_models: "weakref.WeakKeyDictionary[Codec, dict[Any, Parameters]]" = weakref.WeakKeyDictionary()


def _on_device(method: Callable[..., Any]) -> Any:
    @wraps(method)
    def call(self: "HammingEngine", *arguments: Any) -> Any:
        require_jax()
        device = self.settings.device
        with nullcontext() if device is None else jax.default_device(device):
            return method(self, *arguments)

    return limit_openmp(call)


class HammingEngine(CodedEngine):
    table: Table[Binary]

    def __init__(self, codec: Codec, table: Table[Binary], settings: Settings) -> None:
        super().__init__(codec, table, settings)
        has_fast_path = settings.device is None and lone.suits(codec)
        self._lone_shape = (1, codec.encoder.d) if has_fast_path else None

    def search(self, x: checks.Rows, k: int, options: Options) -> Results:
        count, params, among = options.candidates, options.params, self.selection(options.among)
        if params is None and among is None and (found := self.search_again(x, k, count)):
            return found
        probe = self._probe(params, among)
        count = count or nearest.default_count(self._scorer, k, probe.exhaustive)
        probe = probe._replace(width=max(count, k))

        def choose(chunk: checks.Rows, _: slice) -> tuple[Queries, np.ndarray]:
            queries, aim = self._prepare(chunk)
            aims = [aim]
            if "cross_term" in self.codec.dtypes:
                # Signs cannot say which part of a product counts more: that along the mean, which
                # the scorer knows, or the rest. So the whole query proposes candidates too.
                aims.append(self._prepare(chunk, centred=False)[1])
            return queries, nearest.candidates(self._scorer, queries, aims, k, probe)

        return self._best(x, k, nearest.working_width(self._store, probe, k), choose)

    def search_again(
        self, x: Any, k: Any, count: Any, recall: Any = None, counted: float = 1.0
    ) -> Results | None:
        store, ids = self._store, self.table.ids
        is_one = type(x) is np.ndarray and x.dtype is checks.FLOAT32 and x.shape == self._lone_shape
        is_small = store.scans_all and ids.stored <= lone.MOST_ROWS
        if not (is_one and is_small and type(k) is int and recall is None):
            return None
        count = nearest.default_count(self._scorer, k, True) if count is None else count
        if not (type(count) is int and 0 < k <= count <= min(len(ids) - 1, lone.MOST_CANDIDATES)):
            return None
        require_jax()
        found = lone.search(self.codec, store.codes(), ids.live, x, k, count)
        return found and (found[0], ids.of(found[1]))

    def rerank(self, x: checks.Rows, rows: np.ndarray, k: int) -> Results:
        def choose(chunk: checks.Rows, part: slice) -> tuple[Queries, np.ndarray]:
            return self._queries(chunk, self._in_use), drop_repeats(rows[part])

        return self._best(x, k, rows.shape[1], choose)

    @_on_device
    def matches(
        self, x: checks.Rows, threshold: float, options: Options, projected: Projected | None = None
    ) -> Matches:
        params, among = options.params, self.selection(options.among)
        probe, estimator = self._probe(params, among), self.codec.estimators[0]
        # A graph or a hash table can miss a row, so the signs are all compared instead.
        probe = probe._replace(exhaustive=probe.exhaustive or not self._store.nlist)
        bounded = not (self.codec.encoder.learns or estimator.likeliest)
        if projected is None:
            queries, aim = self._prepare(x)
        else:
            queries = models.from_projections(self._scorer.model, *projected, x.any(axis=1))
            probe, aim = probe._replace(width=_FIRST_DUPLICATES), queries.y
            bounded = estimator.hamming
            if not bounded:
                aim = self.codec.encoder.project(x - self.codec.mean, HAMMING)[:, None]
        return within.matches(self._scorer, queries, aim, threshold, probe, bounded)

    @property
    def _store(self) -> Binary:
        return self.table.store

    @property
    def _in_use(self) -> tuple[int, ...]:
        return (MAIN, FALLBACK) if len(self._scorer.fallback_rows) else (MAIN,)

    def _probe(self, params: Any, among: Selection | None) -> Probe:
        """Graphs and lists lose rows to a filter, so a subset compares every row that it has."""
        ids, store, selector = self.table.ids, self._store, selector_of(params)
        if among is not None:
            return Probe(_FIRST_MATCHES, among.marks, None, 0, exhaustive=True)
        allowed, admitted, breadth = ids.live, None, self.settings.efSearch
        if selector is not None:
            admitted, allowed, _ = self.select(ids.selected(selector))
        if store.nlist:
            breadth = nprobe_for(params, self.settings.nprobe, store.nlist, admitted)
        return Probe(_FIRST_MATCHES, allowed, params, breadth, store.scans_all)

    @cached_property
    def _scorer(self) -> Scorer:
        require_jax()
        return Scorer(self.table, self._model(()))

    def _model(self, projections: tuple[int, ...]) -> Parameters:
        kept, device = _models.setdefault(self.codec, {}), self.settings.device
        if (device, projections) not in kept:
            model = models.model_of(self.codec, projections)
            model = model if projections else replace(model, projections=None)
            kept[device, projections] = jax.device_put(model, device)
        return kept[device, projections]

    def _queries(
        self, x: checks.Rows, projections: tuple[int, ...], centred: bool = True
    ) -> Queries:
        model, encoder = self._model(projections), self.codec.encoder
        if self.codec.is_wide:
            return models.from_wide(self.codec, model, x)
        model = model if centred else replace(model, mean=None)
        most = min(256, power_of_two_below(2**22 // max(encoder.d, encoder.nbits)))
        return in_blocks(partial(models.prepare, model), dense(x), most=most)

    def _prepare(self, x: checks.Rows, centred: bool = True) -> tuple[Queries, np.ndarray]:
        """The queries as the scorer takes them, and the projections whose signs the store takes."""
        own = self._in_use
        if not self.codec.encoder.learns:
            queries = self._queries(x, own, centred)
            return queries, queries.y
        queries = self._queries(x, (*own, HAMMING), centred)
        return queries._replace(y=queries.y[:, :-1]), queries.y[:, (-1, *own[1:])]

    @_on_device
    def _best(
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
                values, rows = best_first(self._scorer.of_rows(queries, rows), rows, k)
                D[part, : rows.shape[1]] = metric.reported(values, rows >= 0)
                I[part, : rows.shape[1]] = self.table.ids.of(rows)
        return D, I
