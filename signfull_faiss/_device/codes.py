"""The codes as a pytree, and the pure functions that search it."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from signfull_faiss._device import maxsim
from signfull_faiss._device.lists import Lists, route, scan
from signfull_faiss._device.meshes import across_meshes
from signfull_faiss._inputs import checks
from signfull_faiss._inputs.metrics import IP
from signfull_faiss._runtime.arrays import power_of_two_below
from signfull_faiss._search.scoring import scores
from signfull_faiss._search.scoring.model import Columns, Parameters, Queries, prepare

AXIS = "shards"
GROUP = 32  # rows that share one entry in the running top-k
_MOST_RESCORED = 2**10  # rows a query, unless k itself is more


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Codes:
    """Arrays of rows have a first axis of shards, one a device, and are padded to one length.

    Where the rows are documents, `words` and most columns have a row for each token.
    """

    model: Any  # `Parameters`, or for documents a `maxsim.TokenModel`
    words: Array  # (shards, capacity, nbits / 32)
    columns: Columns  # each (shards, capacity)
    spans: Array  # (shards, 2): the first row of each shard, and how many it has
    lists: Lists | None
    mesh: Mesh = field(metadata={"static": True})
    ntotal: int = field(metadata={"static": True})
    tile_bytes: int = field(metadata={"static": True})  # what a device can spare for one tile

    @property
    def is_multi(self) -> bool:
        return isinstance(self.model, maxsim.TokenModel)


def search_codes(
    codes: Codes, x: Array, k: int, allowed: Array | None = None, nprobe: int | None = None
) -> tuple[Array, Array]:
    """The k best scores and rows for queries (..., d), as a pure function of `DeviceIndex.codes`.

    It works inside `jax.jit` (k and nprobe static), `jax.vmap`, and `jax.grad` with respect to x.
    Rows are int32 positions, -1 where there are too few; `DeviceIndex.ids` turns them into ids.
    `allowed` has a bool for each row. With `nprobe`, only so many lists are scanned. Values in x
    are not checked.
    """
    x, k = _checked_queries(codes, x), checks.integer("k", k, 1, checks.MAX_K)
    nprobe = checked_nprobe(codes, nprobe)
    if allowed is not None and (
        jnp.shape(allowed) != (codes.ntotal,) or jnp.result_type(allowed).kind != "b"
    ):
        raise ValueError(
            f"expected a bool for each of {codes.ntotal:,} rows in allowed, "
            f"got {jnp.result_type(allowed)} of shape {jnp.shape(allowed)}"
        )

    def search(x: Array, allowed: Array | None) -> tuple[Array, Array]:
        if allowed is not None:
            rows = codes.spans[:, :1] + jnp.arange(codes.words.shape[1], dtype=jnp.int32)[None]
            allowed = jnp.append(allowed, False).take(rows, mode="clip")
        queries = prepare(codes.model, flat := x.reshape(-1, x.shape[-1]))
        if nprobe is None:
            rows = best(codes, jax.lax.stop_gradient(queries), allowed, k)[1]
        else:
            rows = best_in_lists(codes, jax.lax.stop_gradient(flat), allowed, k, nprobe)[1]
        return _reported(codes, score(codes, queries, rows), rows, x.shape[:-1])

    return across_meshes(codes.mesh, search, x, allowed)


def rerank_codes(codes: Codes, x: Array, rows: Array, k: int) -> tuple[Array, Array]:
    """As `search_codes`, among each query's own rows (..., c) from any other search.

    `DeviceIndex.rows` turns ids into rows. Repeats are skipped, and so is any row that is out of
    range, such as -1: a jitted function cannot raise an error.

    For a `MultiVectorIndex`, x is (..., vectors, d), and a shorter query is padded with zeros.
    """
    x, k = _checked_queries(codes, x), checks.integer("k", k, 1, checks.MAX_K)
    if not isinstance(rows, Array):  # JAX would cut an int64 down to some other row
        rows = np.asarray(rows)
        rows = rows.clip(-1, codes.ntotal).astype(np.int32) if rows.dtype.kind == "i" else rows
    lead = x.shape[: -1 - codes.is_multi]
    if rows.dtype.kind not in "iu" or rows.shape[:-1] != lead or not rows.ndim:
        raise ValueError(
            f"expected integer rows of shape {(*lead, 'c')}, got {rows.dtype} {rows.shape}"
        )
    return across_meshes(codes.mesh, partial(_reranked, codes, k=k), x, jnp.asarray(rows))


@partial(jax.jit, static_argnames="k")
def _reranked(codes: Codes, x: Array, rows: Array, k: int) -> tuple[Array, Array]:
    lead = rows.shape[:-1]
    queries = prepared(codes, x.reshape(math.prod(lead), *x.shape[len(lead) :]))
    rows = jnp.where((rows >= 0) & (rows < codes.ntotal), rows.astype(jnp.int32), -1)
    rows = rows.reshape(math.prod(lead), rows.shape[-1])
    rows = _distinct(jnp.pad(rows, ((0, 0), (0, not rows.shape[1])), constant_values=-1))
    values, rows = _top(jnp.where(rows < 0, -jnp.inf, score(codes, queries, rows)), rows, k)
    return _reported(codes, values, rows, lead)


def prepared(codes: Codes, x: Array) -> Any:
    """Queries as `score` takes them."""
    return maxsim.prepare(codes.model, x) if codes.is_multi else prepare(codes.model, x)


def _checked_queries(codes: Codes, x: Any) -> Array:
    if not isinstance(codes, Codes):
        raise TypeError(f"expected DeviceIndex(index).codes, got {type(codes).__name__}")
    x, d = jnp.asarray(x, jnp.float32), codes.model.d
    if d is None:
        raise ValueError("this index is too wide to hold its projection: use DeviceIndex's methods")
    if x.shape[-1:] != (d,) or x.ndim <= codes.is_multi:
        raise ValueError(
            f"expected queries of shape (..., {'vectors, ' * codes.is_multi}{d}), got {x.shape}"
        )
    return x


def reported(codes: Codes, scores: Any, found: Any, xp: Any = np) -> Any:
    """MaxSim is a sum of products, under cosine too."""
    return (IP if codes.is_multi else codes.model.metric).reported(scores, found, xp)


def _reported(codes: Codes, scores: Array, rows: Array, lead: tuple) -> tuple[Array, Array]:
    values = reported(codes, jnp.where(rows < 0, 0, scores), rows >= 0, jnp)
    return values.reshape(*lead, rows.shape[1]), rows.reshape(*lead, rows.shape[1])


def _distinct(rows: Array) -> Array:
    """Each query's rows in order, with repeats turned to -1."""
    rows = jnp.sort(rows, axis=1)
    return jnp.where(jnp.diff(rows, axis=1, prepend=-1) == 0, -1, rows)


@partial(jax.jit, static_argnames="k")
def best(codes: Codes, queries: Queries, allowed: Array | None, k: int) -> tuple[Array, Array]:
    """The k best of each shard, merged. Of equal scores, the lowest row comes first."""
    best_of_shard = partial(_best_of_shard, k=k, tile_bytes=codes.tile_bytes)
    local = _on_each_shard(best_of_shard, codes, queries, allowed)
    values, rows = (part.swapaxes(0, 1).reshape(len(queries.y), -1) for part in local)
    return _top(values, rows, k)


@partial(jax.jit, static_argnames=("k", "nprobe"))
def best_in_lists(
    codes: Codes, x: Array, allowed: Array | None, k: int, nprobe: int
) -> tuple[Array, Array]:
    """Route, scan and refine. The candidates are the same however the rows are split."""
    assert codes.lists
    queries, count = prepare(codes.model, x), candidates(codes, k)
    most_pages = codes.lists.most_pages(nprobe)

    def of_shard(
        model: Parameters, shared: tuple, _: Array, __: Columns, span: Array, *own: Any
    ) -> tuple[Array, Array]:
        (queries, probed), (pages, allowed) = shared, own
        values, places = scan(model, queries, probed, pages, allowed, count, most_pages)
        return values, places + span[0]

    shared = queries, route(codes.lists, codes.model, x, queries, nprobe)
    local = _on_each_shard(of_shard, codes, shared, codes.lists.pages, allowed)
    values, rows = (part.swapaxes(0, 1).reshape(len(x), -1) for part in local)
    rows = _distinct(_top(values, rows, count)[1])  # a spilled row has two entries
    return _top(jnp.where(rows < 0, -jnp.inf, score(codes, queries, rows)), rows, k)


def candidates(codes: Codes, k: int) -> int:
    assert codes.lists
    return max(k, 10) * codes.lists.k_factor


def checked_nprobe(codes: Codes, nprobe: Any) -> int | None:
    """For a search. An index that keeps its vectors has them all in one list."""
    if codes.is_multi:
        raise TypeError(
            "on a device, a MultiVectorIndex only reranks: search the index itself, or pass "
            "candidates to rerank or rerank_codes"
        )
    nprobe = None if nprobe is None else checks.integer("nprobe", nprobe, 1, checks.MAX_K)
    if nprobe and not (codes.lists or codes.model.is_flat):
        raise ValueError(
            "nprobe needs the lists of an IVF FastScan store, as build_index makes, and a "
            "projection that is small enough to hold; leave it out to scan every vector"
        )
    return nprobe if codes.lists else None


@jax.jit
def score(codes: Codes, queries: Any, rows: Array) -> Array:
    """The scores (nq, c) of each query's own rows; 0 where a row is -1."""

    def of_shard(
        model: Parameters, shared: tuple, words: Array, columns: Columns, span: Array
    ) -> Array:
        places = shared[1] - span[0]
        own = (places >= 0) & (places < span[1])
        of_places: Any = maxsim.of_places if codes.is_multi else _of_places
        return jnp.where(own, of_places(model, shared[0], words, columns, places), 0)

    return _on_each_shard(of_shard, codes, (queries, rows)).sum(axis=0)


def tile_for(count: int, floats: int, tile_bytes: int) -> int:
    """Rows scored at once, when each takes `floats` values: its signs, and a score a query."""
    most = min(power_of_two_below(tile_bytes // (4 * floats)), power_of_two_below(2 * count - 1))
    return max(GROUP, most)


def rescored(k: int) -> tuple[int, int]:
    """How many groups of how many rows each query scores exactly, after the scan."""
    kept = k + max(2, k // 5)  # allows for the rounding of the exact kernel
    return kept, min(GROUP, power_of_two_below(_MOST_RESCORED // kept))


def _best_of_shard(
    model: Parameters,
    queries: Queries,
    words: Array,
    columns: Columns,
    span: Array,
    allowed: Array | None,
    k: int,
    tile_bytes: int,
) -> tuple[Array, Array]:
    """The k best rows lie in the k groups with the best maxima, so the scan ranks only groups."""
    nq, (kept, group) = len(queries.y), rescored(k)
    width, kept = model.nbits + queries.direction.shape[1], min(kept, len(words) // group)
    tile = math.gcd(len(words), tile_for(len(words), width + nq, tile_bytes))

    def admits(places: Array) -> Array:
        inside = (places >= 0) & (places < span[1])
        return inside if allowed is None else inside & allowed.take(places, mode="clip")

    def step(running: tuple[Array, Array], start: Array) -> tuple[tuple[Array, Array], None]:
        cut = partial(jax.lax.dynamic_slice_in_dim, start_index=start, slice_size=tile)
        piece = jax.tree.map(cut, (words, columns))
        places = start + jnp.arange(tile, dtype=jnp.int32)
        values = jnp.where(admits(places)[None], scores.of_tile(model, queries, *piece), -jnp.inf)
        maxima = values.reshape(nq, -1, group).max(axis=2)
        firsts = jnp.broadcast_to(places[None, ::group], maxima.shape)
        return _top(jnp.hstack([running[0], maxima]), jnp.hstack([running[1], firsts]), kept), None

    nothing = jnp.full((nq, kept), -jnp.inf, jnp.float32), jnp.full((nq, kept), -1, jnp.int32)
    firsts = jax.lax.scan(step, nothing, jnp.arange(0, len(words), tile, dtype=jnp.int32))[0][1]
    firsts = jnp.sort(jnp.where(firsts < 0, -group, firsts), axis=1)
    places = (firsts[:, :, None] + jnp.arange(group, dtype=jnp.int32)[None, None]).reshape(nq, -1)
    values = _of_places(model, queries, words, columns, places)
    return _top(jnp.where(admits(places), values, -jnp.inf), places + span[0], k)


def _of_places(
    model: Parameters, queries: Queries, words: Array, columns: Columns, places: Array
) -> Array:
    chosen = jax.tree.map(lambda a: a.take(places, axis=0, mode="clip"), (words, columns))
    return scores.of_candidates(model, queries, *chosen)


def _top(values: Array, rows: Array, k: int) -> tuple[Array, Array]:
    padding = (0, 0), (0, max(k - values.shape[1], 0))
    values = jnp.pad(values, padding, constant_values=-jnp.inf)
    values, places = jax.lax.top_k(jnp.where(values == 0, 0, values), k)  # -0 must tie with 0
    rows = jnp.take_along_axis(jnp.pad(rows, padding), places, axis=1)
    return values, jnp.where(values == -jnp.inf, -1, rows)


def _on_each_shard(work: Callable[..., Any], codes: Codes, shared: Any, *more: Any) -> Any:
    """`work(model, shared, words, columns, span, *more)` of each shard, stacked on each device."""

    def local(model: Parameters, shared: Any, own: tuple) -> Any:
        results = work(model, shared, *jax.tree.map(lambda a: a[0], own))
        return jax.tree.map(lambda a: a[None], results)

    arguments = codes.model, shared, (codes.words, codes.columns, codes.spans, *more)
    if codes.mesh.size == 1:
        return local(*arguments)
    whole, split = PartitionSpec(), PartitionSpec(AXIS)
    specs: dict[str, Any] = {"in_specs": (whole, whole, split), "out_specs": split}
    results = jax.shard_map(local, mesh=codes.mesh, check_vma=False, **specs)(*arguments)
    return jax.lax.with_sharding_constraint(results, NamedSharding(codes.mesh, whole))
