"""A search of the shards: scan the signs, take the best keys, and refine those candidates.

How many candidates keep a recall is measured on the device's own codes. The test queries are made
as for the index's own tuning, and a wide search shows how far down the scan's order their best rows
lie.
"""

import inspect
import math
from collections.abc import Callable
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from signfull_faiss._coding.encoding import unpack_levels
from signfull_faiss._device import scoring
from signfull_faiss._device.codes import (
    PAGE,
    Codes,
    Hardware,
    PagedCodes,
    SearchSize,
    Tree,
    map_and_gather,
)
from signfull_faiss._device.encoding import decode_signs
from signfull_faiss._device.scan import (
    MASKS_A_WORD,
    NOTHING,
    STEP_BITS,
    PageScan,
    Visits,
    plain_scan,
    quantize_queries,
)
from signfull_faiss._device.scoring import PreparedQueries, QueryBatch
from signfull_faiss._hamming import bits
from signfull_faiss._hamming.model import matmul, polar
from signfull_faiss._runtime.arrays import round_up

_MOST_FUSED = 2048  # signs; the fused kernel has no registers for more
_MOST_SELECTED = 96  # for a larger k, a GPU's top-k sorts
_UNORDERED = {"is_stable": False} if "is_stable" in inspect.signature(lax.top_k).parameters else {}

# Where signs are all that there is, only the query's rounding sets a scan apart from a full score.
UNREFINED_SIZE = SearchSize(64, 160)
_K, _QUERIES, _BLENDED = 10, 96, 4  # the queries are for each of four kinds
_FIRST_WIDTH, _WIDER = 512, 8
_FEWEST_CANDIDATES = 64  # which leaves room for vectors that `update_codes` brings
_IN_THE_SCAN, _IN_COLLISIONS = 0.6, 0.2  # shares of the allowed misses; the rest allows for chance

Found = TypeVar("Found")


@partial(jax.jit, static_argnames=("k", "nprobe"))
def search_shards(
    codes: Codes, x: QueryBatch, allowed: Array | None, k: int, nprobe: int | None
) -> tuple[Array, Array]:
    """The k best scores and rows. `allowed` is None, (ntotal,) or (nq, ntotal)."""

    def of_batch(codes: Codes, x: QueryBatch, allowed: Array | None) -> tuple[Array, Array]:
        found = map_and_gather(partial(_search_shard, k=k, nprobe=nprobe), codes, x, allowed)
        values, rows = (jnp.concatenate(list(part), axis=1) for part in found)
        return (values, rows) if codes.mesh.size == 1 else _top_rows(values, rows, k)

    most = codes.hardware.spare_bytes // _bytes_a_query(codes, x, allowed, k, nprobe)
    return map_in_batches(of_batch, codes, x, allowed, most)


@partial(jax.jit, static_argnames="k")
def rerank_rows(codes: Codes, x: Array, rows: Array, k: int) -> tuple[Array, Array]:
    """The k best of each query's own rows, which may repeat or be -1."""

    def of_batch(codes: Codes, own: tuple[Array, Array], _: Array | None) -> tuple[Array, Array]:
        rows = jnp.sort(own[1], axis=1)
        rows = jnp.where(jnp.diff(rows, axis=1, prepend=-1) == 0, -1, rows)
        return _top_rows(scoring.score_rows(codes, own[0], rows), rows, k)

    most = codes.hardware.spare_bytes // (rows.shape[1] * scoring.bytes_a_row(codes, x))
    return map_in_batches(of_batch, codes, (x, rows), None, most)


def _top_rows(values: Array, rows: Array, k: int) -> tuple[Array, Array]:
    """The k best scores and rows. Of equal scores the lowest row comes first, and -1 comes last."""
    padding = (0, 0), (0, max(k - rows.shape[1], 0))
    rows = jnp.pad(rows, padding, constant_values=-1)
    costs = jnp.where(rows < 0, jnp.inf, -jnp.pad(values, padding))
    costs, rows = lax.sort((costs, rows), num_keys=2)
    return -costs[:, :k], rows[:, :k]


def _find_candidates(
    codes: PagedCodes,
    own: PreparedQueries,
    allowed: Array | None,
    search_size: SearchSize,
    nprobe: int | None = None,
) -> tuple[Array, Array, Array]:
    """The keys, slots and rows of one shard's best by their signs. A row of -1 is none."""
    scan = prepare_scan(codes, own, allowed, search_size.blocks, nprobe)
    keys = run_scan(scan, codes.hardware)
    blocks = keys.shape[1] // PAGE
    groups = _places_of_largest(lax.bitcast_convert_type(keys, jnp.float32), search_size.candidates)
    keys = jnp.take_along_axis(keys, groups, axis=1)
    page = jnp.where(keys == NOTHING, 0, (keys & 2**STEP_BITS - 1) * blocks + groups // PAGE)
    if scan.visits is not None:
        page = jnp.take_along_axis(scan.visits.pages, page, axis=1, mode="clip")
    slots = page * PAGE + groups % PAGE
    rows = codes.shards.rows.ravel().take(slots, mode="clip")
    return keys, slots, jnp.where(keys == NOTHING, -1, rows)


def prepare_scan(
    codes: PagedCodes, own: PreparedQueries, allowed: Array | None, blocks: int, nprobe: int | None
) -> PageScan:
    pages, count = codes.shards, _page_count(codes, nprobe)
    base = _bases(codes, own) if nprobe or codes.is_list_centred else None
    y, terms = quantize_queries(codes.model, own.queries, pages)
    blocks = min(max(blocks, -(-count // 2**STEP_BITS)), count)
    visits = None
    if nprobe and base is not None:
        visits = _visits(codes, base, nprobe, round_up(count, blocks))
    return PageScan(
        pages,
        y,
        terms._replace(base=base if codes.is_list_centred else None),
        visits,
        None if allowed is None else _filter_by_slot(codes, allowed),
        blocks,
    )


def run_scan(scan: PageScan, hardware: Hardware) -> Array:
    if hardware.kernel == "plain" or scan.y.shape[2] > _MOST_FUSED:
        return plain_scan(scan, hardware.spare_bytes)
    from signfull_faiss._device import hopper  # it needs a recent JAX

    return hopper.fused_scan(scan, hardware.cores)


def _search_size_for(codes: Codes, k: int) -> SearchSize:
    return SearchSize(*(-(-n * max(k, 10) // 10) for n in codes.search_size))


def _search_shard(
    codes: Codes, x: QueryBatch, allowed: Array | None, k: int, nprobe: int | None
) -> tuple[Array, Array]:
    own, (first, size) = scoring.prepare_queries(codes, x), codes.spans
    if codes.model.is_flat:
        rows = jnp.arange(len(codes.shards.words), dtype=jnp.int32)[None]
        admitted = (rows < size) & (True if allowed is None else _flags(allowed, first + rows[0]))
        values = jnp.where(admitted, scoring.score_shard_rows(codes, own, rows), -jnp.inf)
        values, rows = lax.top_k(jnp.where(values == 0, 0, values), min(k, rows.size))  # -0 is 0
        return _top_rows(values, jnp.where(values == -jnp.inf, -1, rows + first), k)
    _, slots, rows = _find_candidates(codes, own, allowed, _search_size_for(codes, k), nprobe)
    values = scoring.score_shard_rows(codes, own, rows, slots)
    return _top_rows(values, jnp.where(rows < 0, -1, rows + first), k)


def _page_count(codes: PagedCodes, nprobe: int | None) -> int:
    """The most pages that a query scans."""
    if nprobe and codes.lists:
        return max(codes.lists.most_pages(nprobe), 1)
    return codes.shards.lists.shape[-1]


def _bytes_a_query(
    codes: Codes, x: QueryBatch, allowed: Array | None, k: int, nprobe: int | None
) -> int:
    if codes.model.is_flat:
        return codes.shards.words.shape[1] * scoring.bytes_a_row(codes, x)
    search_size, count = _search_size_for(codes, k), _page_count(codes, nprobe)
    keys = PAGE * min(max(search_size.blocks, count >> STEP_BITS), count)
    total = 12 * keys
    if nprobe:
        total += 8 * count
    if codes.lists:
        total += 8 * len(codes.lists.offsets)
    if allowed is not None and allowed.ndim == 2:
        total += codes.shards.rows[0].size
    return max(total, min(search_size.candidates, keys) * scoring.bytes_a_row(codes, x))


def _bases(codes: PagedCodes, own: PreparedQueries) -> Array:
    """The centroids' scores (nlist, nq), give or take a constant for each query."""
    assert codes.lists
    bases = matmul(codes.lists.centroids, own.centred)
    bases += codes.lists.offsets[:, None] * own.queries.weight[None]
    # Near rows then score near 0, where a key's few bits are finest.
    return bases - codes.model.metric.scoring.norm_weight * own.queries.length[None] ** 2


def _visits(codes: PagedCodes, bases: Array, nprobe: int, count: int) -> Visits:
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


def _filter_by_slot(codes: PagedCodes, allowed: Array) -> Array:
    """A filter as `PageScan` holds it."""
    rows = codes.shards.rows + codes.spans[0]
    if allowed.ndim == 1:
        return _flags(allowed, rows).astype(jnp.int32)
    flags = jnp.pad(allowed, ((0, -len(allowed) % MASKS_A_WORD), (0, 0))).astype(jnp.int32)
    flags = flags.reshape(len(flags) // MASKS_A_WORD, MASKS_A_WORD, flags.shape[1])
    words = (flags << np.arange(MASKS_A_WORD, dtype=np.int32)[:, None]).sum(axis=1, dtype=jnp.int32)
    return _flags(words, rows).astype(jnp.int32)


def _places_of_largest(keys: Array, count: int) -> Array:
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


def measure_search_size(codes: PagedCodes, misses: float) -> SearchSize:
    """The smallest search that loses only this share of the rows that refining every row finds."""
    width = _FIRST_WIDTH
    while True:
        # There is a row for each shard and kind of query.
        ranks = np.asarray(_scan_ranks(codes, width)).reshape(-1, _QUERIES * _K)
        needed = np.quantile(ranks, max(1 - _IN_THE_SCAN * misses, 0), axis=1).max() + 1
        if needed < width / 2 or width >= codes.shards.slots.shape[1]:
            break
        width *= _WIDER
    candidates = max(round_up(math.ceil(needed), 32), _FEWEST_CANDIDATES)
    # A row is lost if any of those ranked above it shares its running maximum.
    blocks = math.ceil(ranks.mean(axis=1).max() / (_IN_COLLISIONS * misses) / PAGE)
    return SearchSize(candidates, round_up(max(blocks, candidates // 4), 16))


@partial(jax.jit, static_argnames="width")
def _scan_ranks(codes: PagedCodes, width: int) -> Array:
    """For each test query, the places of its best rows among the scan's `width` best."""

    def of_batch(codes: Codes, x: Array, _: Array | None) -> Array:
        own = scoring.prepare_queries(codes, x)
        keys, slots, rows = _find_candidates(codes, own, None, SearchSize(width, width))
        values = jnp.where(rows < 0, -jnp.inf, scoring.score_shard_rows(codes, own, rows, slots))
        order = jnp.argsort(lax.bitcast_convert_type(keys, jnp.float32), axis=1, descending=True)
        return lax.top_k(jnp.take_along_axis(values, order, axis=1), _K)[1]  # ties take the first

    def of_shard(codes: Codes) -> Array:
        x = _test_queries(codes)
        most = codes.hardware.spare_bytes // (width * (scoring.bytes_a_row(codes, x) + 12 * PAGE))
        return map_in_batches(of_batch, codes, x, None, most)

    return map_and_gather(of_shard, codes)


def _test_queries(codes: PagedCodes) -> Array:
    """Stored rows, blends of them, blends of their residuals, and single residuals.

    Noise is left out. It would make every search refine up to ten times as many rows.
    """
    model, pages, rng = codes.model, codes.shards, np.random.default_rng(0)
    assert model.d
    rows = (rng.random(_BLENDED * _QUERIES, np.float32) * codes.spans[1]).astype(jnp.int32)
    page, place = jnp.divmod(pages.slots[rows], PAGE)
    signs = bits.unpack(pages.words[page, place], model.nbits)
    factors, levels = (pages.columns[name][rows] for name in ("factors", "levels"))
    residuals = factors[:, :1] * decode_signs(model, signs, page >= pages.ends[0])
    residuals += factors[:, 1:2] * unpack_levels(levels, codes.refine, model.d, jnp)
    stored = residuals
    if codes.lists and codes.is_list_centred:
        stored = residuals + codes.lists.centroids[pages.lists[page]]
    stored, residuals = (x.reshape(_BLENDED, _QUERIES, -1) for x in (stored, residuals))
    hard = polar(jnp.stack([stored.mean(axis=0), residuals.mean(axis=0), residuals[0]]))[0]
    lengths = polar(stored[-1])[1][None] * rng.uniform(0.5, 1.1, hard.shape[:2]).astype(np.float32)
    x = jnp.concatenate([stored[:1], hard * lengths[..., None]]).reshape(-1, model.d)
    return x if model.mean is None else x + model.mean[None]


def map_in_batches(
    function: Callable[[Codes, Tree, Array | None], Found],
    codes: Codes,
    own: Tree,
    allowed: Array | None,
    most: int,
) -> Found:
    """Call the function on equal batches of at most `most` queries, to bound its temporaries.

    The arrays of `own` have a row for each query. `allowed` is None, (n,) or (nq, n).
    """
    nq = len(jax.tree.leaves(own)[0])
    count = -(-nq // max(most, 1))
    if count <= 1:
        return function(codes, own, allowed)
    size = -(-nq // count)

    def step(number: Array) -> Found:
        def cut(a: Array) -> Array:
            return jax.lax.dynamic_slice_in_dim(a, number * size, size)

        batch = jax.tree.map(cut, own)
        if allowed is not None and allowed.ndim == 2:
            return function(codes, batch, cut(allowed))
        return function(codes, batch, allowed)

    def join(parts: Array) -> Array:
        """The last batch starts early enough to be full, so its first results are repeats."""
        whole = parts[:-1].reshape(-1, *parts.shape[2:])
        return jnp.concatenate([whole, parts[-1, count * size - nq :]])

    return jax.tree.map(join, jax.lax.map(step, jnp.arange(count, dtype=jnp.int32)))
