"""The public functions that work inside `jit`: their checks, and their gradients."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from signfull_faiss._device import encoding, scoring, search
from signfull_faiss._device.codes import Codes, call_across_meshes, call_on_mesh
from signfull_faiss._device.search import batch_under_vmap
from signfull_faiss._inputs import checks
from signfull_faiss._inputs.metrics import IP


def search_codes(
    codes: Codes, x: Array, k: int, allowed: Array | None = None, nprobe: int | None = None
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


def rerank_codes(codes: Codes, x: Array, rows: Array, k: int) -> tuple[Array, Array]:
    """As `search_codes`, among each query's own rows (..., c) from any other search.

    `DeviceIndex.rows` turns ids into rows. Repeats are skipped, and so is any row that is out of
    range, such as -1: a jitted function cannot raise an error.

    For a `MultiVectorIndex`, x is (..., vectors, d), and a shorter query is padded with zeros.
    """
    x, k = _checked_vectors(codes, x), checks.integer("k", k, 1, checks.MAX_K)
    rows, lead = _checked_rows(codes, rows), x.shape[: -1 - codes.is_multi]
    if rows.shape[:-1] != lead or not rows.ndim:
        raise ValueError(f"expected integer rows of shape {(*lead, 'c')}, got {rows.shape}")
    return call_across_meshes(codes.mesh, partial(_rerank, codes, k=k), x, rows)


def update_codes(codes: Codes, rows: Array, x: Array) -> Codes:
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


def reported_scores(codes: Codes, scores: Any, found: Any, xp: Any = np) -> Any:
    """MaxSim is a sum of products, under cosine too."""
    metric = IP if codes.is_multi else codes.model.metric
    return metric.reported(xp.where(found, scores, 0), found, xp)


@partial(jax.jit, static_argnames=("k", "nprobe"))
def _search(codes: Codes, x: Array, allowed: Any, k: int, nprobe: int | None) -> Any:
    if allowed is not None and allowed.ndim > 1:
        allowed = allowed.reshape(math.prod(x.shape[:-1]), codes.ntotal)
    find = batch_under_vmap(lambda *arguments: search.search_shards(*arguments, k, nprobe))
    return _shaped_results(find, codes, x, allowed, x.shape[:-1], k)


@partial(jax.jit, static_argnames="k")
def _rerank(codes: Codes, x: Array, rows: Array, k: int) -> Any:
    among = batch_under_vmap(lambda codes, own, _: search.rerank_rows(codes, *own, k))
    lead, count = rows.shape[:-1], rows.shape[-1]
    rows = jnp.pad(
        rows.reshape(math.prod(lead), count), ((0, 0), (0, not count)), constant_values=-1
    )
    return _shaped_results(
        lambda codes, x, rows: among(codes, (x, rows), None), codes, x, rows, lead, k
    )


def _shaped_results(find: Callable, codes: Codes, x: Array, among: Any, lead: tuple, k: int) -> Any:
    """What `find(codes, x, among)` gives, as users get it, for queries of any leading shape."""
    if not math.prod(lead):
        return jnp.zeros((*lead, k), jnp.float32), jnp.zeros((*lead, k), jnp.int32)
    x = x.reshape(math.prod(lead), *x.shape[len(lead) :])
    values, rows = _find_with_gradient(find, codes, x, among)
    return reported_scores(codes, values, rows >= 0, jnp).reshape(*lead, k), rows.reshape(*lead, k)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _find_with_gradient(find: Callable, codes: Codes, x: Array, among: Any) -> tuple[Array, Array]:
    return find(codes, x, among)


@_find_with_gradient.defjvp
def _results_jvp(find: Callable, primals: tuple, tangents: tuple) -> tuple:
    """The choice of rows has no gradient, so only the k results are scored again."""
    codes, x, _ = primals
    values, rows = _find_with_gradient(find, *primals)
    slopes = jax.jvp(lambda x: scoring.score_rows(codes, x, rows), (x,), (tangents[1],))[1]
    return (values, rows), (slopes, np.zeros(rows.shape, jax.dtypes.float0))


def _checked_vectors(codes: Codes, x: Any) -> Array:
    if not isinstance(codes, Codes):
        raise TypeError(f"expected DeviceIndex(index).codes, got {type(codes).__name__}")
    x, d = jnp.asarray(x, jnp.float32), codes.model.d
    if d is None:
        raise ValueError("this index is too wide to hold its projection: use DeviceIndex's methods")
    if x.shape[-1:] != (d,) or x.ndim <= codes.is_multi:
        raise ValueError(
            f"expected x of shape (..., {'vectors, ' * codes.is_multi}{d}), got {x.shape}"
        )
    return x


def _checked_rows(codes: Codes, rows: Any) -> Array:
    """As int32, with -1 for any that is out of range. JAX would cut 64 bits down to another row."""
    xp: Any = jnp if isinstance(rows, Array) else np
    rows = xp.asarray(rows)
    if rows.dtype.kind not in "iu":
        raise ValueError(f"expected integer rows, got {rows.dtype}")
    last = min(codes.ntotal - 1, np.iinfo(rows.dtype).max)
    is_row = (rows >= 0) & (rows <= max(last, 0)) & (last >= 0)
    return jnp.asarray(xp.where(is_row, rows.astype(np.int32), -1))
