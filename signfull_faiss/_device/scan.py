"""The scan of signs: its arithmetic, which both kernels share, and the kernel in plain JAX.

The query's projection is rounded to int8, so its product with a row's signs is an exact integer on
any device. The formula of `_inputs/metrics.py` then becomes

    u = scale * (product + anchor)
    score = base + unit * u + weight * bias

where scale and bias belong to the row, base to the query and the row's list, and the rest to the
query. Where the estimator is a cubic, u * radius * (1 + cubic * u^2) replaces u.

No score is kept. The pages are dealt out to blocks in turn, and a block keeps a running maximum for
each of the 64 places in a page. That maximum is a key: a score whose low bits say which of the
block's pages it came from. Two rows that share a maximum lose the lower one. Neighbours mostly
share a list, whose pages go to different blocks, so that is rare.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from signfull_faiss._device.codes import PAGE, SCALE, Pages
from signfull_faiss._hamming import bits
from signfull_faiss._hamming.model import Parameters, Queries

STEP_BITS = 10  # of a key, which leaves 13 bits of the score's mantissa
NOTHING = int(np.finfo(np.float32).min.view(np.int32))  # the key of no row
MASKS_A_WORD = 32
_LEVEL_BITS = 7
_FEW_QUERIES = 8  # up to this many, popcounts beat unpacking the signs for a product

Keys = TypeVar("Keys", Array, np.int32)


class Terms(NamedTuple):
    """A query's part of the formula. What an index does not need is None."""

    unit: Array  # (projections, nq), as are the next three
    anchor: Array | None
    cubic: Array | None
    weight: Array | None
    base: Array | None  # (nlist, nq)


class Visits(NamedTuple):
    """Each query's own pages, when only some lists are scanned."""

    pages: Array  # (nq, steps * blocks)
    ends: Array  # (nq, projections): where the pages of each projection end


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class PageScan:
    """What a kernel takes, to give keys (nq, blocks * PAGE) as int32."""

    pages: Pages
    y: Array  # (projections, nq, 32 * words) in int8
    terms: Terms
    visits: Visits | None
    # (pages, PAGE) for one filter. For one a query, (nq / 32, pages, PAGE), with a bit for each.
    allowed: Array | None
    fewest_blocks: int = field(metadata={"static": True})

    @property
    def length(self) -> int:
        """The pages that each query goes through."""
        return len(self.pages.lists) if self.visits is None else self.visits.pages.shape[1]


def quantize_queries(model: Parameters, queries: Queries, pages: Pages) -> tuple[Array, Terms]:
    """The queries in int8, and all their terms but the base."""
    y = queries.y.swapaxes(0, 1)
    peak = jnp.abs(y).max(axis=2)
    step = jnp.where(peak > 0, peak, 1) / (2**_LEVEL_BITS - 1)
    levels = jnp.round(y / step[..., None]).astype(jnp.int8)
    levels = jnp.pad(levels, ((0, 0), (0, 0), (0, 32 * pages.words.shape[-1] - model.nbits)))
    units, anchors, cubics = [], [], []
    for number, estimator in enumerate(model.estimators[: len(y)]):
        linear, cubic = (estimator.linear, estimator.cubic) if number else model.curve
        factor: float | Array = estimator.factor
        if estimator.normalised:
            factor *= lax.rsqrt(jnp.maximum(jnp.square(y[number]).mean(axis=1), 1e-30))
        slope, anchor = factor * step[number], 1 - factor * jnp.abs(y[number]).sum(axis=1)
        units.append(queries.length * linear * slope)
        anchors.append(anchor / slope if estimator.anchored else 0 * slope)
        cubics.append(cubic / linear * slope**2)
    is_anchored = any(estimator.anchored for estimator in model.estimators[: len(y)])
    has_weight = model.mean is not None and not model.metric.is_distance
    return levels, Terms(
        jnp.stack(units),
        jnp.stack(anchors) if is_anchored else None,
        jnp.stack(cubics) if pages.scalars.shape[1] == 3 else None,
        jnp.broadcast_to(queries.weight, step.shape) if has_weight else None,
        None,
    )


def rough_scores(
    products: Array, terms: Terms, scale: Array, bias: Array, radius: Array | None = None
) -> Array:
    """The scores by this module's formula, for operands that broadcast together."""
    u = products.astype(jnp.float32)
    u = scale * (u if terms.anchor is None else u + terms.anchor)
    if terms.cubic is not None and radius is not None:
        u = u * radius * (1 + terms.cubic * u * u)
    scores = terms.unit * u + (bias if terms.weight is None else terms.weight * bias)
    return scores if terms.base is None else scores + terms.base


def plain_scan(scan: PageScan, spare_bytes: int) -> Array:
    nq, words, count = scan.y.shape[1], scan.pages.words.shape[-1], scan.length
    blocks = next(n for n in _divisors(count) if n >= scan.fewest_blocks)
    maxima = jnp.full((blocks, PAGE, nq), _flip_negatives(np.int32(NOTHING)))
    passes: list[tuple[Callable[[Array, int], Array], int, int]]
    if scan.visits is not None or nq <= _FEW_QUERIES:
        passes = [(partial(_keys_by_popcounts, scan, blocks), 0, count)]
        slot_bytes = 4 * nq * (words + 4)
    else:
        ends = scan.pages.ends
        ranges = enumerate(zip((0, *ends), ends, strict=False))
        passes = [
            (partial(_keys_by_products, scan, blocks, number), *own) for number, own in ranges
        ]
        slot_bytes = 32 * words + 8 * nq
    for keys_of, first, last in passes:
        most = min(spare_bytes // (PAGE * slot_bytes), 2 * (last - first))
        sizes = (n for n in _divisors(count) if n % blocks == 0 or blocks % n == 0)
        size = max(n for n in sizes if n <= max(most, 1))
        step = partial(_raise_maxima, keys_of, size)
        if last > first:
            maxima = lax.fori_loop(first // size, -(-last // size), step, maxima)
    return _flip_negatives(maxima).reshape(-1, nq).T


def _raise_maxima(
    keys_of: Callable[[Array, int], Array], size: int, step: Array, maxima: Array
) -> Array:
    """The maxima after one step of so many pages."""
    keys, at = _flip_negatives(keys_of(step * size, size)), step * size % len(maxima)
    keys = keys.reshape(-1, min(size, len(maxima)), *maxima.shape[1:])
    keys = jnp.maximum(keys.max(axis=0), lax.dynamic_slice_in_dim(maxima, at, keys.shape[1]))
    return lax.dynamic_update_slice_in_dim(maxima, keys, at, axis=0)


def _divisors(count: int) -> list[int]:
    low = [n for n in range(1, int(count**0.5) + 1) if not count % n]
    return sorted({*low, *(count // n for n in low)})


def _keys_by_products(scan: PageScan, blocks: int, number: int, start: Array, size: int) -> Array:
    """The keys (size, PAGE, nq) of adjacent pages, where they use projection `number`."""
    pages, positions = scan.pages, start + jnp.arange(size, dtype=jnp.int32)
    cut = partial(lax.dynamic_slice_in_dim, start_index=start, slice_size=size)
    signs = bits.unpack(cut(pages.words), scan.y.shape[2], jnp.int8)
    products = jnp.einsum("prj,qj->prq", signs, scan.y[number], preferred_element_type=jnp.int32)
    base = scan.terms.base
    terms = jax.tree.map(lambda a: a[number][None, None], scan.terms._replace(base=None))
    terms = terms._replace(base=None if base is None else base[cut(pages.lists)][:, None])
    is_own = (positions >= (0, *pages.ends)[number]) & (positions < pages.ends[number])
    admitted = is_own[:, None, None] & _allowed_flags(
        scan, partial(cut, axis=-2), products.shape[2]
    )
    scalars = jnp.moveaxis(cut(pages.scalars), 1, 0)[..., None]
    return _keys(products, terms, scalars, admitted, positions // blocks)


def _allowed_flags(scan: PageScan, of_pages: Callable[[Array], Array], nq: int) -> Array | bool:
    if scan.allowed is None:
        return True
    words = of_pages(scan.allowed)
    if scan.allowed.ndim == 2:
        return words[..., None] != 0
    flags = jnp.moveaxis(words, 0, -1)[..., None] >> np.arange(MASKS_A_WORD, dtype=np.int32) & 1
    return flags.reshape(*words.shape[1:], -1)[..., :nq] != 0


def _keys_by_popcounts(scan: PageScan, blocks: int, start: Array, size: int) -> Array:
    """The keys (size, PAGE, nq) of each query's own pages, or of adjacent ones."""
    pages, positions = scan.pages, start + jnp.arange(size, dtype=jnp.int32)
    cut = partial(lax.dynamic_slice_in_dim, start_index=start, slice_size=size)

    def of_query(query: Array, y: Array, terms: Terms, visits: Visits | None) -> Array:
        take = cut if visits is None else lambda a: a.take(cut(visits.pages), 0, mode="clip")
        ends = pages.ends if visits is None else visits.ends
        is_fallback = (positions >= ends[0])[:, None]

        def own(a: Array) -> Array:
            return jnp.where(is_fallback, a[-1], a[0]) if len(a) > 1 else a[0]

        planes = _bit_planes(y)
        planes = jnp.where(is_fallback[..., None], planes[-1], planes[0]) if len(y) > 1 else planes
        differs = take(pages.words) ^ planes[:, None, _LEVEL_BITS]
        counts = (
            lax.population_count(differs & planes[:, None, b]) << b for b in range(_LEVEL_BITS)
        )
        mismatch = jnp.sum(sum(counts), axis=-1, dtype=jnp.uint32)
        products = own(jnp.abs(y).sum(axis=1, dtype=jnp.int32)) - 2 * mismatch.astype(jnp.int32)
        base = None if terms.base is None else terms.base[take(pages.lists)][:, None]
        terms = jax.tree.map(own, terms._replace(base=None))._replace(base=base)
        admitted = (positions < ends[-1])[:, None]
        if scan.allowed is not None and scan.allowed.ndim == 2:
            admitted &= take(scan.allowed) != 0
        elif scan.allowed is not None:
            which = positions if visits is None else cut(visits.pages)
            admitted &= scan.allowed[query // MASKS_A_WORD, which] >> query % MASKS_A_WORD & 1 != 0
        scalars = jnp.moveaxis(take(pages.scalars), 1, 0)
        return _keys(products, terms, scalars, admitted, positions // blocks)

    numbers = jnp.arange(scan.y.shape[1], dtype=jnp.int32)
    return jax.vmap(of_query, (0, 1, 1, 0), 2)(numbers, scan.y, scan.terms, scan.visits)


def _bit_planes(y: Array) -> Array:
    """Each bit of |y|, and last its signs, packed as a row's signs are: (projections, 8, words)."""
    y = y.astype(jnp.int32).reshape(len(y), 1, -1, 32)
    levels = jnp.abs(y) | (y >= 0).astype(jnp.int32) << _LEVEL_BITS
    return bits.pack(levels >> np.arange(_LEVEL_BITS + 1, dtype=np.int32)[None, :, None, None] & 1)


def _keys(products: Array, terms: Terms, scalars: Array, admitted: Array, steps: Array) -> Array:
    scores = lax.bitcast_convert_type(rough_scores(products, terms, *scalars), jnp.int32)
    keys = scores & -(1 << STEP_BITS) | steps.reshape(-1, *[1] * (scores.ndim - 1))
    return jnp.where(admitted & (scalars[SCALE] >= 0), keys, NOTHING)


def _flip_negatives(keys: Keys) -> Keys:
    """Turn keys to integers in the floats' order, or back. A CPU's floats would drop tiny keys."""
    return keys ^ (keys >> 31 & 0x7FFFFFFF)
