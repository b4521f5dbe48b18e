"""The public functions that work inside `jit`: their checks, their gradients and `vmap`."""

import math
from collections.abc import Callable
from functools import partial
from types import ModuleType
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from signfull_faiss._device import encoding, scoring, search
from signfull_faiss._device.codes import Codes, Tree, call_across_meshes, call_on_mesh
from signfull_faiss._inputs import checks
from signfull_faiss._inputs.metrics import IP

ScoredRows = tuple[Array, Array]
Find = Callable[[Codes, Tree, Array | None], ScoredRows]  # from queries, and a filter or candidates
Scores = TypeVar("Scores", Array, np.ndarray)


def search_codes(
    codes: Codes, x: ArrayLike, k: int, allowed: ArrayLike | None = None, nprobe: int | None = None
) -> tuple[Array, Array]:
    """The k best scores and rows for queries (..., d), as a pure function of `DeviceIndex.codes`.

    It keeps the index's target recall, and works inside `jax.jit` (k and nprobe static),
    `jax.vmap`, and `jax.grad` with respect to x. Row i is the vector `index.ids[i]`, and -1 fills
    the places that are left. `allowed` has a bool for each row: (ntotal,), or (..., ntotal) for a
    filter of each query's own. With `nprobe`, only so many lists are scanned, and there is no
    target. Values in x are not checked.
    """
    x, k = _checked_vectors(codes, x), checks.integer("k", k, 1, checks.MAX_K)
    nprobe, shapes = checked_nprobe(codes, nprobe), {(codes.ntotal,), (*x.shape[:-1], codes.ntotal)}
    if allowed is not None:
        allowed = jnp.asarray(allowed)
        if allowed.shape not in shapes or allowed.dtype != bool:
            raise ValueError(
                f"expected a bool for each of {codes.ntotal:,} rows in allowed, of shape "
                f"{' or '.join(map(str, sorted(shapes)))}, got {allowed.dtype} {allowed.shape}"
            )
    return call_across_meshes(codes.mesh, partial(_search, codes, k=k, nprobe=nprobe), x, allowed)


def rerank_codes(codes: Codes, x: ArrayLike, rows: ArrayLike, k: int) -> tuple[Array, Array]:
    """As `search_codes`, among each query's own rows (..., c) from any other search.

    `DeviceIndex.rows` turns ids into rows. Repeats are skipped, and so is any row that is out of
    range, such as -1: a jitted function cannot raise an error.

    For a `MultiVectorIndex`, x is (..., vectors, d), and a shorter query is padded with zeros.
    """
    x, k = _checked_vectors(codes, x), checks.integer("k", k, 1, checks.MAX_K)
    rows = _checked_rows(codes, rows)
    lead = x.shape[:-2] if codes.is_multi else x.shape[:-1]
    if rows.shape[:-1] != lead or not rows.ndim:
        wanted = ", ".join(map(str, (*lead, "candidates")))
        raise ValueError(f"expected integer rows of shape ({wanted}), got {rows.shape}")
    return call_across_meshes(codes.mesh, partial(_rerank, codes, k=k), x, rows)


def update_codes(codes: Codes, rows: ArrayLike, x: ArrayLike) -> Codes:
    """New codes, in which these rows (...) hold the vectors x (..., d). It works inside `jax.jit`.

    No shape changes, so nothing compiles again. Donate the codes to `jit`, and they change in
    place. A row that is out of range is skipped, and of repeated rows the last counts. The rows
    keep their lists. Neither the index nor its `DeviceIndex` changes.
    """
    x = _checked_vectors(codes, x)
    if codes.is_multi:
        raise TypeError("update_codes takes one vector a row; make a new DeviceIndex for documents")
    rows = _checked_rows(codes, rows)
    if rows.shape != x.shape[:-1]:
        raise ValueError(f"expected integer rows of shape {x.shape[:-1]}, got {rows.shape}")
    if not rows.size:
        return codes
    flat = rows.ravel(), jax.lax.stop_gradient(x).reshape(-1, x.shape[-1])
    return call_on_mesh(codes.mesh, partial(encoding.update_rows, codes), *flat)


def checked_nprobe(codes: Codes, nprobe: int | None) -> int | None:
    """The lists that a search scans, or None for all, as when an index keeps its vectors."""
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


def reported_scores(codes: Codes, scores: Scores, found: Scores, xp: ModuleType = np) -> Scores:
    """The scores as users get them. MaxSim is a sum of products, under cosine too."""
    metric = IP if codes.is_multi else codes.model.metric
    return metric.reported(xp.where(found, scores, 0), found, xp)


@partial(jax.jit, static_argnames=("k", "nprobe"))
def _search(
    codes: Codes, x: Array, allowed: Array | None, k: int, nprobe: int | None
) -> ScoredRows:
    if allowed is not None and allowed.ndim > 1:
        allowed = allowed.reshape(math.prod(x.shape[:-1]), codes.ntotal)
    find: Find[Array] = _batch_under_vmap(
        lambda codes, x, allowed: search.search_shards(codes, x, allowed, k, nprobe)
    )
    return _shaped_results(find, codes, x, allowed, x.shape[:-1], k)


@partial(jax.jit, static_argnames="k")
def _rerank(codes: Codes, x: Array, rows: Array, k: int) -> ScoredRows:
    rerank: Find[tuple] = _batch_under_vmap(
        lambda codes, own, _: search.rerank_rows(codes, *own, k)
    )
    lead, count = rows.shape[:-1], rows.shape[-1]
    padding = (0, 0), (0, 0 if count else 1)  # a query needs one candidate, if only -1
    rows = jnp.pad(rows.reshape(math.prod(lead), count), padding, constant_values=-1)

    def find(codes: Codes, x: Array, rows: Array | None) -> ScoredRows:
        return rerank(codes, (x, rows), None)

    return _shaped_results(find, codes, x, rows, lead, k)


def _shaped_results(
    find: Find[Array], codes: Codes, x: Array, choices: Array | None, lead: tuple[int, ...], k: int
) -> ScoredRows:
    """What `find(codes, x, choices)` gives, as users get it, for queries of any leading shape."""
    if not math.prod(lead):
        return jnp.zeros((*lead, k), jnp.float32), jnp.zeros((*lead, k), jnp.int32)
    x = x.reshape(math.prod(lead), *x.shape[len(lead) :])
    values, rows = _find_with_gradient(find, codes, x, choices)
    return reported_scores(codes, values, rows >= 0, jnp).reshape(*lead, k), rows.reshape(*lead, k)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _find_with_gradient(
    find: Find[Array], codes: Codes, x: Array, choices: Array | None
) -> ScoredRows:
    return find(codes, x, choices)


@_find_with_gradient.defjvp
def _results_jvp(find: Find[Array], primals: tuple, tangents: tuple) -> tuple:
    """The choice of rows has no gradient, so only the k results are scored again."""
    codes, x, _ = primals
    values, rows = _find_with_gradient(find, *primals)
    slopes = jax.jvp(lambda x: scoring.score_rows(codes, x, rows), (x,), (tangents[1],))[1]
    return (values, rows), (slopes, np.zeros(rows.shape, jax.dtypes.float0))


def _batch_under_vmap(function: Find[Tree]) -> Find[Tree]:
    """Under `vmap`, the function gets all the queries as one batch, which it can then split."""
    wrapped = jax.custom_batching.custom_vmap(function)

    @wrapped.def_vmap
    def rule(size: int, are_mapped: list, codes: Codes, own: Tree, allowed: Array | None) -> tuple:
        def whole(a: Array, is_mapped: bool) -> Array:
            return a if is_mapped else jnp.broadcast_to(a, (size, *a.shape))

        def of_one(number: Array) -> ScoredRows:
            def pick(a: Array, is_mapped: bool) -> Array:
                return a[number] if is_mapped else a

            return wrapped(*jax.tree.map(pick, [codes, own, allowed], list(are_mapped)))

        if any(jax.tree.leaves(are_mapped[0])):  # other codes for each query
            results = jax.lax.map(of_one, jnp.arange(size))
            return results, jax.tree.map(lambda _: True, results)
        own = jax.tree.map(whole, own, are_mapped[1])
        nq = jax.tree.leaves(own)[0].shape[1]
        if allowed is not None and (are_mapped[2] or allowed.ndim == 2):
            allowed, n = whole(allowed, are_mapped[2]), allowed.shape[-1]
            allowed = allowed if allowed.ndim == 3 else allowed[:, None]
            allowed = jnp.broadcast_to(allowed, (size, nq, n)).reshape(size * nq, n)
        own = jax.tree.map(lambda a: a.reshape(size * nq, *a.shape[2:]), own)
        results = wrapped(codes, own, allowed)
        results = jax.tree.map(lambda a: a.reshape(size, nq, *a.shape[1:]), results)
        return results, jax.tree.map(lambda _: True, results)

    return wrapped


def _checked_vectors(codes: Codes, x: ArrayLike) -> Array:
    if not isinstance(codes, Codes):
        raise TypeError(f"expected DeviceIndex(index).codes, got {type(codes).__name__}")
    x, d = jnp.asarray(x, jnp.float32), codes.model.d
    if d is None:
        raise ValueError("this index is too wide to hold its projection: use DeviceIndex's methods")
    axes = ["vectors", str(d)] if codes.is_multi else [str(d)]
    if x.shape[-1:] != (d,) or x.ndim < len(axes):
        raise ValueError(f"expected x of shape (..., {', '.join(axes)}), got {x.shape}")
    return x


def _checked_rows(codes: Codes, rows: ArrayLike) -> Array:
    """Rows as int32, with -1 for any out of range. JAX would cut 64 bits down to another row."""
    xp: ModuleType = jnp if isinstance(rows, Array) else np
    rows = rows if isinstance(rows, Array) else np.asarray(rows)
    if rows.dtype.kind not in "iu":
        raise ValueError(f"expected integer rows, got {rows.dtype}")
    last = min(codes.ntotal - 1, np.iinfo(rows.dtype).max)
    is_row = (rows >= 0) & (rows <= max(last, 0)) & (last >= 0)
    return jnp.asarray(xp.where(is_row, rows.astype(np.int32), -1))
