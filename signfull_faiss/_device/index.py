"""`DeviceIndex`: checks, ids and batching around the pure functions."""

import math
import zlib
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial, wraps
from typing import Any, Concatenate, ParamSpec, TypeVar

import faiss
import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from signfull_faiss._core.settings import allowed_misses
from signfull_faiss._core.state import State
from signfull_faiss._device import copying, functions, scoring, search
from signfull_faiss._device.codes import (
    Codes,
    DeviceLayout,
    Devices,
    use_mesh,
)
from signfull_faiss._device.scoring import QueryBatch
from signfull_faiss._hamming.model import Queries, wide_queries, width_for
from signfull_faiss._index import allowing
from signfull_faiss._index.base import BaseIndex, handle_of
from signfull_faiss._inputs import checks, identifiers, vector_sets
from signfull_faiss._inputs.conversion import dense
from signfull_faiss._runtime.arrays import (
    best_first,
    drop_repeats,
    pad_to,
    power_of_two_below,
    slices,
)
from signfull_faiss._runtime.threads import require_jax
from signfull_faiss._storage.ids import Ids, selector_of

_MISSES_WITH_NO_TARGET = 0.002

P = ParamSpec("P")
T = TypeVar("T")


def _on_own_mesh(
    method: Callable[Concatenate["DeviceIndex", P], T],
) -> Callable[Concatenate["DeviceIndex", P], T]:
    @wraps(method)
    def call(self: "DeviceIndex", /, *arguments: P.args, **options: P.kwargs) -> T:
        require_jax()
        with use_mesh(self._layout.mesh):
            return method(self, *arguments, **options)

    return call


class DeviceIndex:
    """A copy of an index's packed codes on JAX devices, searched inside XLA.

    Args:
        index: a trained `SignFullIndex`, with any store; or a `MultiVectorIndex`, which
            `rerank` and `rerank_codes` then score by MaxSim. Later changes to it are not seen.
        devices: a device, a list, a `jax.sharding.Mesh` or a platform's name; rows are split
            among them. By default, the index's own device.
        kernel: "hopper", the fused kernel, which is the default on an H100 or an H200; or
            "plain", which is the default elsewhere.

    Under `jax.distributed`, every process passes its own shard as `index` and the same devices of
    all processes, and then makes the same calls with the same queries. Each gets the whole result.
    """

    __slots__ = ("__weakref__", "_codec", "_codes", "_d", "_ids", "_layout", "_texts")

    def __init__(
        self, index: BaseIndex, devices: Devices | None = None, kernel: str | None = None
    ) -> None:
        if not isinstance(index, BaseIndex):
            raise TypeError(
                f"expected a SignFullIndex or a MultiVectorIndex, got {type(index).__name__}"
            )
        require_jax()
        handle_of(index).state.require_training("DeviceIndex")
        handle_of(index).with_compacted(partial(self._copy, devices=devices, kernel=kernel))

    @property
    def d(self) -> int:
        return self._d

    @property
    def nbits(self) -> int:
        return self._codes.model.nbits

    @property
    def ntotal(self) -> int:
        return self._layout.ntotal

    @property
    def metric_type(self) -> int:
        return self._codes.model.metric.faiss_type

    @property
    def kernel(self) -> str:
        return self._layout.hardware.kernel

    @property
    def codes(self) -> Codes:
        """The pytree for `search_codes` and its like. Pass it to `jit`; never close over it."""
        return self._codes

    def ids(self, rows: ArrayLike) -> np.ndarray:
        """The int64 ids of the rows that `search_codes` returns; -1 stays -1."""
        rows = identifiers.numbers(rows, -1)
        if rows.max(initial=-1) >= self.ntotal:
            raise ValueError(f"row {rows.max()} is not among the index's {self.ntotal:,} rows")
        own = rows - self._layout.first
        own = np.where((own >= 0) & (own < len(self._ids)), own, -1)
        return self._layout.all_gather(self._ids.of(own)).max(axis=0)

    def rows(self, ids: ArrayLike) -> np.ndarray:
        """The int32 rows of ids, for `rerank_codes`; -1 for an id that the index lacks."""
        return self._find_rows(identifiers.convert(ids, lowest=-1))

    @_on_own_mesh
    def search(
        self,
        x: ArrayLike,
        k: int,
        params: faiss.SearchParameters | None = None,
        nprobe: int | None = None,
        *,
        allowed: object = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """As `SignFullIndex.search`, over every row, or over each query's `nprobe` nearest lists.

        `allowed`, or a selector in `params`, is an allow-list. Queries that each have their own are
        searched one at a time; `search_codes` takes them as a batch.
        """
        nprobe = functions.checked_nprobe(self._codes, nprobe)
        x, selector = self._checked_queries(x), selector_of(params)
        k = checks.result_size(x.shape[0], k)
        if allowed is None:
            return self._search(x, k, None if selector is None else self._flags(selector), nprobe)
        allowing.require_one_filter(params)
        filters = allowing.filters_by_query(allowed, x.shape[0])
        if filters is None:
            return self._search(x, k, self._flags(allowed), nprobe)
        D, I = self._codes.model.metric.no_results(x.shape[0], k)
        for part, own in zip(slices(len(filters), 1), filters, strict=True):
            D[part], I[part] = self._search(x[part], k, self._flags(own), nprobe)
        return D, I

    @_on_own_mesh
    def rerank(
        self, x: ArrayLike, ids: ArrayLike, k: int, missing: str = "error"
    ) -> tuple[np.ndarray, np.ndarray]:
        """As `SignFullIndex.rerank`, from the codes on the devices."""
        x, layout = self._checked_queries(x), self._layout
        nq = len(x) if self._codes.is_multi else x.shape[0]
        k, ids = checks.result_size(nq, k), identifiers.candidates(ids, nq)
        rows = self.rows(ids).astype(np.int64)
        if checks.choice("missing", missing, ("error", "skip")) == "error":
            identifiers.require_found(ids, rows, self.ntotal)
        rows, width = drop_repeats(rows), width_for(ids.shape[1])
        values = np.zeros(rows.shape, np.float32)
        for part, queries in self._blocks(x, width):
            size = len(jax.tree.leaves(queries)[0])
            for at in range(0, rows.shape[1], width):
                piece = rows[part, at : at + width].astype(np.int32)
                block = layout.replicate(pad_to(pad_to(piece, width, axis=1), size))
                scored = np.asarray(scoring.score_rows(self._codes, queries, block))
                values[part, at : at + width] = scored[: len(piece), : piece.shape[1]]
        values, rows = best_first(values, rows, k)
        D, I = self._codes.model.metric.no_results(nq, k)
        D[:, : rows.shape[1]] = functions.reported_scores(self._codes, values, rows >= 0)
        I[:, : rows.shape[1]] = self.ids(rows)
        return D, I

    def _copy(self, state: State, devices: Devices | None, kernel: str | None) -> None:
        rows = copying.rows_to_copy(state)
        table, fixed = rows.state.table, rows.state.table.ids.fixed
        if devices is None:
            devices = state.settings.device or list(jnp.zeros(()).devices())
        layout = DeviceLayout(devices, len(table), kernel)
        facts = [_fingerprint(rows), rows.uses_fallback, fixed is not None, len(table)]
        prints, fallbacks, named, counts = layout.all_gather(np.array(facts)).T
        if len(set(prints)) > 1 or len(set(named[counts > 0])) > 1:
            raise ValueError(
                "the shards differ in their settings, their training or their kind of ids; "
                "make them all from one trained, empty index"
            )
        self._codec, self._d, self._layout = rows.codec, state.d, layout
        self._texts = state.texts.copy()
        self._ids = Ids(len(table), None if fixed is None else fixed[rows.order])
        if fixed is None and layout.first:
            self._ids = Ids(len(table), np.arange(len(table)) + layout.first)
        model, shards, lists, descent = rows.copy(layout, 1 + fallbacks.max())
        codes: Codes = Codes(
            layout.replicate(model),
            lists,
            layout.replicate(descent),
            shards,
            layout.shard(layout.span_of),
            layout.mesh,
            layout.ntotal,
            rows.codec.refine if rows.codec else 0,
            search.UNREFINED_SIZE,
            layout.hardware,
        )
        if codes.refine and layout.capacity > codes.search_size.candidates:
            misses = layout.all_gather(1e9 * _allowed_misses(state)).min() / 1e9  # one for all
            with use_mesh(layout.mesh):
                codes = replace(codes, search_size=search.measure_search_size(codes, misses))
        self._codes = codes

    def _search(
        self, x: checks.Rows, k: int, flags: jax.Array | None, nprobe: int | None
    ) -> tuple[np.ndarray, np.ndarray]:
        D, I = self._codes.model.metric.no_results(x.shape[0], k)
        k = max(min(k, self.ntotal), 1)
        for part, block in self._blocks(x, 1):
            found = search.search_shards(self._codes, block, flags, k, nprobe)
            values, rows = (np.asarray(a)[: part.stop - part.start] for a in found)
            D[part, :k] = functions.reported_scores(self._codes, values, rows >= 0)
            I[part, :k] = self.ids(rows)
        return D, I

    def _flags(self, allowed: object) -> jax.Array:
        """A bool for every row, on the devices, from one allow-list of any form."""
        given = allowing.checked_filter(allowed, identifiers.LOWEST)
        if isinstance(given, faiss.IDSelector):
            own = np.zeros(len(self._ids), bool)
            own[self._ids.select_rows(given)] = True
            flags = self._layout.gather_flags(own)
        elif allowing.is_mask(given, self.ntotal):
            flags = given
        else:
            rows, flags = self._find_rows(given), np.zeros(self.ntotal, bool)
            flags[rows[rows >= 0]] = True
        return self._layout.replicate(flags)

    def _find_rows(self, ids: np.ndarray) -> np.ndarray:
        own = self._ids.find(self._texts.numbers_of(ids, self._ids))
        rows = self._layout.all_gather(np.where(own < 0, -1, own + self._layout.first))
        return rows.max(axis=0).astype(np.int32)

    def _checked_queries(self, x: object) -> Any:
        """Check the queries. A good JAX array stays where it is; a bad one gets the usual error."""
        if self._codes.is_multi:
            return list(vector_sets.checked_sets(x, self.d, self._codes.model.metric, "query"))
        if isinstance(x, jax.Array) and self._codes.model.d:
            fits = x.ndim in (1, 2) and x.shape[-1] == self.d and not jnp.iscomplexobj(x)
            x = self._layout.replicate(x) if len(x.devices()) > 1 else x
            limit = self._codes.model.metric.scoring.largest
            if fits and jax.device_get(_is_within(x, limit)):
                return x.astype(jnp.float32).reshape(-1, self.d)
        return checks.rows(x, self.d)

    def _blocks(self, x: Any, width: int) -> Iterator[tuple[slice, QueryBatch]]:
        """Queries on the devices, in a few sizes, for kernels that score `width` rows of each."""
        if self._codes.is_multi:
            blocks = copying.query_blocks(x, width * (self.d + self.nbits))
            yield from ((part, self._layout.replicate(block)) for part, block in blocks)
            return
        most = self._layout.hardware.spare_bytes // (width * scoring.bytes_a_row(self._codes, x))
        most = power_of_two_below(most)
        start, n, layout = 0, x.shape[0], self._layout
        while start < n:
            fewest = ((1024, 768), (256, 192), (64, 16), (16, 1), (1, 0))
            size = min(most, next(size for size, over in fewest if n - start > over))
            part = slice(start, min(start + size, n))
            if isinstance(x, jax.Array):
                block: Any = _block(x, start, size)
            else:
                block = checks.floats(x[part], self._codes.model.metric, range(start, n))
                if self._codec and self._codec.is_wide:  # no device could hold its projection
                    queries = wide_queries(self._codec, self._codes.model, block)
                    block = Queries(*(pad_to(a, size) for a in queries))
                else:
                    block = pad_to(dense(block), size)
            yield part, layout.replicate(block)
            start = part.stop


@jax.jit
def _is_within(x: jax.Array, limit: float) -> jax.Array:
    return jnp.all(jnp.abs(x.astype(jnp.float32)) <= limit)


def _block(x: jax.Array, start: int, size: int) -> jax.Array:
    return x if len(x) == size else x.take(np.arange(start, start + size), axis=0, mode="clip")


def _allowed_misses(state: State) -> float:
    """The share of the best rows by their full codes that a search may lose."""
    rule = state.settings.rule
    if not (state.target and rule):
        return _MISSES_WITH_NO_TARGET
    return allowed_misses(state.target.recall, rule.loss) * math.exp(
        -max(state.settings.correction, 0)
    )


def _fingerprint(rows: copying.Vectors) -> int:
    names = "encoder", "seed", "d", "nbits", "metric", "estimator", "refine"
    crc = zlib.crc32(repr([rows.state.describe()[name] for name in names]).encode())
    for array in jax.tree.leaves(rows.model(1)):
        crc = zlib.crc32(array.tobytes(), crc)
    return crc
