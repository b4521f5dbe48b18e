"""A search of the shards: scan the signs, take the best keys, and refine those candidates."""

import inspect
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from signfull_faiss._device import scan as scans
from signfull_faiss._device import scoring
from signfull_faiss._device.batching import in_batches
from signfull_faiss._device.codes import PAGE, Codes, Effort, Hardware, from_each_shard
from signfull_faiss._device.scan import MASKS_A_WORD, NOTHING, STEP_BITS, Scan, Visits
from signfull_faiss._device.scoring import Prepared
from signfull_faiss._runtime.arrays import round_up
from signfull_faiss._search.scoring.model import matmul

_MOST_FUSED = 2048  # signs; the fused kernel has no registers for more
_MOST_SELECTED = 96  # for a larger k, a GPU's top-k sorts
_UNORDERED = {"is_stable": False} if "is_stable" in inspect.signature(lax.top_k).parameters else {}


@partial(jax.jit, static_argnames=("k", "nprobe"))
def best(codes: Codes, x: Any, allowed: Any, k: int, nprobe: int | None) -> tuple[Array, Array]:
    """The k best scores and rows. `allowed` is None, (ntotal,) or (nq, ntotal)."""

    def of_batch(codes: Codes, x: Any, allowed: Any) -> tuple[Array, Array]:
        found = from_each_shard(partial(_of_shard, k=k, nprobe=nprobe), codes, x, allowed)
        values, rows = (jnp.concatenate(list(part), axis=1) for part in found)
        return (values, rows) if codes.mesh.size == 1 else best_of(values, rows, k)

    most = codes.hardware.spare_bytes // _bytes_a_query(codes, x, allowed, k, nprobe)
    return in_batches(of_batch, codes, x, allowed, most)


@partial(jax.jit, static_argnames="k")
def best_among(codes: Codes, x: Any, rows: Array, k: int) -> tuple[Array, Array]:
    """The k best of each query's own rows, which may repeat or be -1."""

    def of_batch(codes: Codes, own: tuple, _: None) -> tuple[Array, Array]:
        rows = jnp.sort(own[1], axis=1)
        rows = jnp.where(jnp.diff(rows, axis=1, prepend=-1) == 0, -1, rows)
        return best_of(scoring.of_rows(codes, own[0], rows), rows, k)

    most = codes.hardware.spare_bytes // (rows.shape[1] * scoring.bytes_a_row(codes, x))
    return in_batches(of_batch, codes, (x, rows), None, most)


def best_of(values: Array, rows: Array, k: int) -> tuple[Array, Array]:
    """Of equal scores, the lowest row comes first. Rows of -1 come last."""
    padding = (0, 0), (0, max(k - rows.shape[1], 0))
    rows = jnp.pad(rows, padding, constant_values=-1)
    costs = jnp.where(rows < 0, jnp.inf, -jnp.pad(values, padding))
    costs, rows = lax.sort((costs, rows), num_keys=2)
    return -costs[:, :k], rows[:, :k]


def candidates(
    codes: Codes, own: Prepared, allowed: Any, effort: Effort, nprobe: int | None = None
) -> tuple[Array, Array, Array]:
    """The keys, slots and rows of one shard's best by their signs. A row of -1 is none."""
    scan = scan_for(codes, own, allowed, effort.blocks, nprobe)
    keys = keys_of(scan, codes.hardware)
    blocks = keys.shape[1] // PAGE
    groups = _largest(lax.bitcast_convert_type(keys, jnp.float32), effort.candidates)
    keys = jnp.take_along_axis(keys, groups, axis=1)
    page = jnp.where(keys == NOTHING, 0, (keys & 2**STEP_BITS - 1) * blocks + groups // PAGE)
    if scan.visits is not None:
        page = jnp.take_along_axis(scan.visits.pages, page, axis=1, mode="clip")
    slots = page * PAGE + groups % PAGE
    rows = codes.shards.rows.ravel().take(slots, mode="clip")
    return keys, slots, jnp.where(keys == NOTHING, -1, rows)


def scan_for(codes: Codes, own: Prepared, allowed: Any, blocks: int, nprobe: int | None) -> Scan:
    pages, count = codes.shards, _page_count(codes, nprobe)
    base = _bases(codes, own) if nprobe or codes.is_list_centred else None
    y, terms = scans.quantized(codes.model, own.queries, pages)
    blocks = min(max(blocks, -(-count // 2**STEP_BITS)), count)
    return Scan(
        pages,
        y,
        terms._replace(base=base if codes.is_list_centred else None),
        _visits(codes, base, nprobe, round_up(count, blocks)) if nprobe else None,
        None if allowed is None else _by_slot(codes, allowed),
        blocks,
    )


def keys_of(scan: Scan, hardware: Hardware) -> Array:
    if hardware.kernel == "plain" or scan.y.shape[2] > _MOST_FUSED:
        return scans.plain(scan, hardware.spare_bytes)
    from signfull_faiss._device import hopper  # it needs a recent JAX

    return hopper.fused(scan, hardware.cores)


def effort_for(codes: Codes, k: int) -> Effort:
    return Effort(*(-(-n * max(k, 10) // 10) for n in codes.effort))


def _of_shard(
    codes: Codes, x: Any, allowed: Any, k: int, nprobe: int | None
) -> tuple[Array, Array]:
    own, (first, size) = scoring.prepared(codes, x), codes.spans
    if codes.model.is_flat:
        rows = jnp.arange(len(codes.shards.words), dtype=jnp.int32)[None]
        admitted = (rows < size) & (True if allowed is None else _flags(allowed, first + rows[0]))
        values = jnp.where(admitted, scoring.of_own_rows(codes, own, rows), -jnp.inf)
        values, rows = lax.top_k(jnp.where(values == 0, 0, values), min(k, rows.size))  # -0 is 0
        return best_of(values, jnp.where(values == -jnp.inf, -1, rows + first), k)
    _, slots, rows = candidates(codes, own, allowed, effort_for(codes, k), nprobe)
    values = scoring.of_own_rows(codes, own, rows, slots)
    return best_of(values, jnp.where(rows < 0, -1, rows + first), k)


def _page_count(codes: Codes, nprobe: int | None) -> int:
    """The most pages that a query scans."""
    if nprobe and codes.lists:
        return max(codes.lists.most_pages(nprobe), 1)
    return codes.shards.lists.shape[-1]


def _bytes_a_query(codes: Codes, x: Any, allowed: Any, k: int, nprobe: int | None) -> int:
    if codes.model.is_flat:
        return codes.shards.words.shape[1] * scoring.bytes_a_row(codes, x)
    effort, count = effort_for(codes, k), _page_count(codes, nprobe)
    keys = PAGE * min(max(effort.blocks, count >> STEP_BITS), count)
    total = 12 * keys + 8 * count * bool(nprobe)
    total += 8 * len(codes.lists.offsets) if codes.lists else 0
    total += codes.shards.rows[0].size if allowed is not None and allowed.ndim == 2 else 0
    return max(total, min(effort.candidates, keys) * scoring.bytes_a_row(codes, x))


def _bases(codes: Codes, own: Prepared) -> Array:
    """The centroids' scores (nlist, nq), give or take a constant for each query."""
    assert codes.lists
    bases = matmul(codes.lists.centroids, own.centred)
    bases += codes.lists.offsets[:, None] * own.queries.weight[None]
    # Near rows then score near 0, where a key's few bits are finest.
    return bases - codes.model.metric.scoring.norm_weight * own.queries.length[None] ** 2


def _visits(codes: Codes, bases: Any, nprobe: int, count: int) -> Visits:
    """The pages of each query's nearest lists: the main projection's, and then the fallback's."""
    starts = codes.shards.starts
    probed = lax.top_k(bases.T, min(nprobe, len(bases)), **_UNORDERED)[1]
    lasts = jnp.concatenate([own[probed + 1] for own in starts], axis=1)
    ends = jnp.cumsum(lasts - jnp.concatenate([own[probed] for own in starts], axis=1), axis=1)
    positions = jnp.arange(count, dtype=jnp.int32)
    rank_of = partial(jnp.searchsorted, v=positions, side="right", method="scan_unrolled")
    pages = jnp.take_along_axis(lasts - ends, jax.vmap(rank_of)(ends), axis=1, mode="clip")
    pages = jnp.minimum(pages + positions[None], len(codes.shards.lists) - 1)
    return Visits(pages, ends[:, probed.shape[1] - 1 :: probed.shape[1]])


def _flags(allowed: Array, rows: Array) -> Array:
    if not allowed.shape[-1]:
        return jnp.zeros((*allowed.shape[:-1], *rows.shape), bool)
    return allowed.take(rows, axis=-1, mode="clip")


def _by_slot(codes: Codes, allowed: Array) -> Array:
    """A filter as `Scan` holds it."""
    rows = codes.shards.rows + codes.spans[0]
    if allowed.ndim == 1:
        return _flags(allowed, rows).astype(jnp.int32)
    flags = jnp.pad(allowed, ((0, -len(allowed) % MASKS_A_WORD), (0, 0))).astype(jnp.int32)
    flags = flags.reshape(len(flags) // MASKS_A_WORD, MASKS_A_WORD, flags.shape[1])
    words = (flags << np.arange(MASKS_A_WORD, dtype=np.int32)[:, None]).sum(axis=1, dtype=jnp.int32)
    return _flags(words, rows).astype(jnp.int32)


def _largest(keys: Array, count: int) -> Array:
    """Where about the `count` largest of each query's keys are, in any order.

    For many, each of several parts gives its best. A part has every so-many-th place of each page,
    so a list's rows fall evenly among them.
    """
    nq, n = keys.shape
    if count >= n:
        return jnp.broadcast_to(jnp.arange(n, dtype=jnp.int32), keys.shape)
    parts = min(1 << (-(-count // _MOST_SELECTED) - 1).bit_length(), PAGE)
    keys = keys.reshape(nq, -1, parts).swapaxes(1, 2).reshape(nq * parts, -1)
    places = lax.top_k(keys, -(-count // parts), **_UNORDERED)[1].reshape(nq, parts, -1)
    return (places * parts + np.arange(parts, dtype=np.int32)[:, None]).reshape(nq, -1)
