"""The engines for documents of tokens: an exact one, and one for codes.

`_kernels/maxsim/stages.py` says how the coded one searches.
"""

import math
import threading
from abc import abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from signfull_faiss._core.engine import Engine, Results, SearchOptions, Selection
from signfull_faiss._core.settings import (
    LEAST_BEAM,
    WIDEST_MARGIN,
    Settings,
    UsualSearch,
    nprobe_for,
)
from signfull_faiss._inputs import vector_sets
from signfull_faiss._inputs.metrics import FLT_MAX, Metric
from signfull_faiss._inputs.vector_sets import VectorSets
from signfull_faiss._kernels import references
from signfull_faiss._kernels.algebra import multiply, polar
from signfull_faiss._kernels.array_types import check_arrays
from signfull_faiss._kernels.ivf.views import NO_FLAGS
from signfull_faiss._kernels.maxsim import stages
from signfull_faiss._kernels.maxsim.stages import MaxSimRequest
from signfull_faiss._kernels.maxsim.token_views import (
    CENTROID_STEPS,
    LANES,
    RESIDUAL_BONUS,
    ROUGH_SHIFT,
    MaxSimArguments,
    Postings,
    new_query_lanes,
    new_ranking,
)
from signfull_faiss._multi.codec import TokenCodec
from signfull_faiss._multi.store import TokenStore, put_columns
from signfull_faiss._runtime.arrays import Arrays, pad_to
from signfull_faiss._runtime.durable import NO_CHECKPOINTS, Checkpoints
from signfull_faiss._runtime.notices import progress
from signfull_faiss._runtime.threads import cached_property, map_in_threads
from signfull_faiss._storage.ids import selector_of
from signfull_faiss._storage.table import Table

_CHUNK = 2**15  # tokens that are coded at a time
_MOST_PRODUCTS = 2**21  # that `exact_maxsim` holds at once
_FIRST_PROBES = 8  # for each query vector, with k = 10 and no filter
_FOR_THE_BEST = 5.0  # the margin for the very best document, which users miss the most
_HIGH_MARGIN = 2.5  # below it, both of those shrink in proportion
_FEW_TOKENS = 12_000  # to score so few by one plane is quicker than to probe
# The error of a sum of many vectors' scores is nearly normal, but one vector's has a long tail.
_FOR_ONE_VECTOR = 0.2  # of each margin is added
_MOST_BONUS = CENTROID_STEPS >> ROUGH_SHIFT
_NO_ROW = np.array([-1], np.int32)


class Pool(NamedTuple):
    """The documents that one search chooses from."""

    rows: np.ndarray | None = None  # distinct, in int32; None for all
    marks: np.ndarray | None = None  # if they are a filter's, a bool for every row


class BestDocuments(NamedTuple):
    """The best documents, in any order, and what it took to find them."""

    scores: np.ndarray
    rows: np.ndarray
    work: UsualSearch


class MaxSimEngine(Engine):
    """What both engines share: batches, filters and ids. A query has the shape (vectors, d)."""

    table: Table[TokenStore]

    @abstractmethod
    def find_best(self, query: np.ndarray, k: int, options: SearchOptions, pool: Pool) -> Results:
        """The scores and the rows of some documents, in any order, among which are the k best."""

    def search(self, x: list[np.ndarray], k: int, options: SearchOptions) -> Results:
        allowed = self.selection(options.allow_list) or self._live
        if (selector := selector_of(options.params)) is not None:
            allowed = self.select(self.table.ids.select_rows(selector))
        pool = Pool(allowed.extra, allowed.marks) if allowed else Pool()
        return self._rank(len(x), k, lambda number: self.find_best(x[number], k, options, pool))

    def rerank(self, x: list[np.ndarray], rows: np.ndarray, k: int) -> Results:
        def find(number: int) -> Results:
            own = np.sort(rows[number].astype(np.int32))
            own = own[own > np.concatenate([_NO_ROW, own[:-1]])]  # neither -1 nor a repeat
            return self.find_best(x[number], k, SearchOptions(self.settings.candidates), Pool(own))

        return self._rank(len(x), k, find)

    def select(self, rows: np.ndarray, earlier: Selection | None = None) -> Selection:
        selection = super().select(rows, earlier)
        return selection._replace(extra=np.flatnonzero(selection.marks).astype(np.int32))

    @cached_property
    def _live(self) -> Selection | None:
        return None if self.table.ids.live is None else self.select(self.table.live_rows())

    def _rank(self, nq: int, k: int, find: Callable[[int], Results]) -> Results:
        D, I = np.full((nq, k), -FLT_MAX, np.float32), np.full((nq, k), -1, np.int64)

        def answer(number: int) -> None:
            scores, rows = find(number)
            order = np.lexsort((rows, -scores))[:k]
            D[number, : len(order)], I[number, : len(order)] = scores[order], rows[order]

        map_in_threads(answer, range(nq))
        return D, self.table.ids.of(I)


class ExactTokenEngine(MaxSimEngine):
    @property
    def documents(self) -> VectorSets:
        store = self.table.store
        return VectorSets(store.column("codes").view(np.float32), store.starts)

    def encode(self, x: VectorSets, checkpoints: Checkpoints = NO_CHECKPOINTS) -> Arrays:
        vectors = self.metric.prepared(np.ascontiguousarray(x.vectors[:]))[0]
        return {"lengths": x.lengths, "codes": vectors.view(np.uint8)}

    def decode(self, batch: Arrays) -> np.ndarray:
        return batch["codes"].view(np.float32)

    def find_best(self, query: np.ndarray, k: int, options: SearchOptions, pool: Pool) -> Results:
        documents = self.documents if pool.rows is None else self.documents.take(pool.rows)
        values = exact_maxsim(VectorSets.from_list([query], 0), documents, self.metric, multiply)[0]
        return values, np.arange(len(values)) if pool.rows is None else pool.rows


class TokenEngine(MaxSimEngine):
    def __init__(self, codec: TokenCodec, table: Table, settings: Settings, recall: float) -> None:
        super().__init__(codec.metric, table, settings)
        self.codec, self._recall, self._threads = codec, recall, threading.local()

    def encode(
        self,
        x: VectorSets,
        checkpoints: Checkpoints = NO_CHECKPOINTS,
        earlier: TokenStore | None = None,
    ) -> Arrays:
        """`earlier` has the same documents with fewer planes, which are kept."""
        batch = self.table.store.empty_batch(x.lengths, checkpoints.allocator)
        with progress("encoding", x.vectors.shape[0], "row") as bar:
            for part in vector_sets.parts(x.starts, _CHUNK):
                some = x.take(rows := np.arange(part.start, part.stop))
                kept = earlier.take(rows) if earlier else None
                put_columns(batch, x.starts, part, self.codec.encode(some, kept))
                bar.update(some.vectors.shape[0])
        return batch

    def decode(self, batch: Arrays) -> np.ndarray:
        return self.codec.decode(batch)

    def find_best(self, query: np.ndarray, k: int, options: SearchOptions, pool: Pool) -> Results:
        margin = self._margin(options.recall) if options.recall else self.usual_margin
        return self.run_request(query, self.request(k, options, margin, pool), pool)[:2]

    def request(self, k: int, options: SearchOptions, margin: float, pool: Pool) -> MaxSimRequest:
        settings, stored = self.settings, self.table.ids.stored
        count = stored if pool.rows is None else len(pool.rows)
        candidates = max(options.candidates, k) if options.candidates else 0
        beam = min(max(k, LEAST_BEAM), candidates or stored)
        thoroughness = min(margin / _HIGH_MARGIN, 1)
        can_probe = pool.rows is None or pool.marks is not None
        is_asked = getattr(options.params, "nprobe", 1) != 1  # FAISS's parameters start with 1
        is_fixed, nprobe = can_probe and bool(settings.nprobe or is_asked), 0
        if is_fixed:
            params = options.params if is_asked else None
            nprobe = nprobe_for(params, settings.nprobe, self.codec.nlist)
        elif can_probe and count * self.table.store.tokens > _FEW_TOKENS * stored:
            further = math.sqrt(max(beam, candidates) / LEAST_BEAM * len(self.table) / count)
            nprobe = max(round(_FIRST_PROBES * thoroughness * further), 1)
        for_the_best = _FOR_THE_BEST * thoroughness
        return MaxSimRequest(beam, margin, nprobe, is_fixed, candidates, for_the_best)

    def run_request(self, query: np.ndarray, request: MaxSimRequest, pool: Pool) -> BestDocuments:
        if not hasattr(self._threads, "prepared"):
            self._threads.prepared = _PreparedSearch(self.codec, self.table.store)
        rows = self._every_row if pool.rows is None else pool.rows
        marks = NO_FLAGS if pool.marks is None else pool.marks
        return self._threads.prepared.search(query, request, rows, marks)

    def _margin(self, recall: float) -> float:
        rule = self.settings.rule
        return rule.margin(self.settings.allowed_misses(recall)) if rule else WIDEST_MARGIN

    @cached_property
    def usual_margin(self) -> float:
        return self._margin(self._recall)

    @cached_property
    def _every_row(self) -> np.ndarray:
        return np.arange(self.table.ids.stored, dtype=np.int32)


class _PreparedSearch:
    """One thread's arguments for the kernels. A query of more than `LANES` vectors takes turns."""

    def __init__(self, codec: TokenCodec, store: TokenStore) -> None:
        self._normalises, self._d, self._nlist = codec.metric.normalises, store.d, codec.nlist
        self._ranking = new_ranking(len(store.starts) - 1)
        tokens, main, recent = store.for_kernels()
        lists = main, recent, *_bonuses_and_length(codec, [main, recent])
        scratch = new_query_lanes(codec.quantizer, store.d)
        first = MaxSimArguments(codec.quantizer, tokens, *lists, scratch, self._ranking)
        self._turns = [check_arrays(first)]  # kept alive, since `_memory` has only their addresses
        self._memory = self._write_turns()

    def search(
        self, query: np.ndarray, request: MaxSimRequest, rows: np.ndarray, allowed: np.ndarray
    ) -> BestDocuments:
        directions, lengths = polar(query)
        lengths = np.sign(lengths) if self._normalises else lengths
        turns, ranking = self._memory_for(-(-len(query) // LANES)), self._ranking
        for at, turn in zip(range(0, len(query), LANES), turns, strict=True):
            stages.load_query.unchecked(turn, directions[at : at + LANES], lengths[at : at + LANES])
        beam, margin, *others, for_the_best = request
        factor = 1 + _FOR_ONE_VECTOR / (np.count_nonzero(lengths) or 1)
        arguments = beam, factor * margin, *others, factor * for_the_best
        count = stages.search.unchecked(turns, rows, allowed, *arguments)
        _, _, finished, nprobe = ranking.counts.item(0)
        best = ranking.totals[:count].copy(), ranking.documents[:count].copy()
        return BestDocuments(*best, UsualSearch(nprobe or self._nlist, finished))

    def _memory_for(self, turns: int) -> np.ndarray:
        if turns > len(self._memory):
            first, missing = self._turns[0], range(len(self._turns), turns)
            more = (new_query_lanes(first.quantizer, self._d) for _ in missing)
            self._turns += [first._replace(scratch=scratch) for scratch in more]
            self._memory = self._write_turns()
        return self._memory[:turns]

    def _write_turns(self) -> np.ndarray:
        write = stages.write_arguments.unchecked
        return np.stack([references.write_to_new_buffer(write, turn) for turn in self._turns])


def exact_maxsim(
    queries: VectorSets,
    documents: VectorSets,
    metric: Metric,
    product: Callable[[np.ndarray, np.ndarray], np.ndarray] = lambda a, b: a @ b.T,
) -> np.ndarray:
    """The scores (queries, documents), from the vectors themselves."""
    asked, columns = metric.prepared(queries.vectors)[0], [np.empty((len(queries), 0), "f4")]
    for part in vector_sets.parts(documents.starts, _MOST_PRODUCTS // len(asked)):
        starts = documents.starts[part.start : part.stop + 1]
        tokens = metric.prepared(documents.vectors[starts[0] : starts[-1]])[0]
        best = np.maximum.reduceat(product(asked, tokens), starts[:-1] - starts[0], axis=1)
        columns.append(np.add.reduceat(best, queries.starts[:-1]))
    return np.hstack(columns)


def _bonuses_and_length(codec: TokenCodec, postings: list[Postings]) -> tuple[np.ndarray, float]:
    """`bonuses` and `centroid_length` for `MaxSimArguments`."""
    nodes, unit = len(codec.nodes), codec.quantizer.unit * 2**ROUGH_SHIFT
    scales = np.sum([pad_to(one.scales, nodes) for one in postings], axis=0)
    sizes = np.sum([pad_to(one.sizes, nodes) for one in postings], axis=0)
    bonuses = np.minimum(RESIDUAL_BONUS * scales / sizes.clip(1) / unit, _MOST_BONUS)
    length = (codec.lengths * sizes).sum() / max(sizes.sum(), 1) / unit
    return bonuses.astype(np.int16), float(length)
