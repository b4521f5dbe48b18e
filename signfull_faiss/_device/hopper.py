"""The scan as one Mosaic GPU kernel, for the tensor cores of an H100 or an H200.

A block of 128 threads holds a tile of queries in shared memory. For each of its pages it loads the
packed signs straight into registers, unpacks them there, multiplies in int8, and updates its
running maxima. It asks for the next page before it multiplies, and several blocks share a core, so
one's arithmetic hides another's waiting for memory. Only the maxima are written.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, Ref, lax
from jax.experimental import pallas as pl
from jax.experimental.mosaic import gpu as mgpu
from jax.experimental.pallas import mosaic_gpu as plgpu
from jaxlib.mlir import ir
from jaxlib.mlir.dialects import arith, vector

from signfull_faiss._device.codes import PAGE, SCALE
from signfull_faiss._device.scan import (
    MASKS_A_WORD,
    NOTHING,
    STEP_BITS,
    PageScan,
    Terms,
    rough_scores,
)
from signfull_faiss._runtime.arrays import round_up

_NARROWEST, _WIDER, _WIDEST = 8, 16, 128  # queries in a tile: 8, or a multiple of 16
_TILE_BYTES = 2**16  # of shared memory, so that several blocks fit on a core
_WORDS_AT_ONCE = 12  # unpacked, they fill 48 registers of each thread
_SIGN = -64  # a sign of +1 is unpacked to this, and -1 to its negative

_SCORES = plgpu.Layout.WGMMA
# Four adjacent threads share a row, and each takes every fourth word of it.
_WORDS = plgpu.Layout.TILED(
    plgpu.Tiling(((64, 4), (16, 4), (8, 4), (1,))),
    warp_dims=(-7,),
    lane_dims=(-3, -2),
    vector_dim=-1,
)
_SWIZZLED = plgpu.TilingTransform((8, 128)), plgpu.SwizzleTransform(128)


def _tile_for(scan: PageScan) -> int:
    """How many queries a block scores at once."""
    _, nq, nbits = scan.y.shape
    if nq == 1 or scan.visits is not None:
        return 1
    if scan.allowed is not None and scan.allowed.ndim == 3:
        return MASKS_A_WORD
    tiles = -(-nq // min(_WIDEST, _TILE_BYTES // nbits // _WIDER * _WIDER))
    return _NARROWEST if nq <= _NARROWEST else round_up(-(-nq // tiles), _WIDER)


def _blocks_for(scan: PageScan, cores: int) -> int:
    """Enough blocks to fill the card, in whole waves."""
    tile = _tile_for(scan)
    tiles, at_once = -(-scan.y.shape[1] // tile), cores * _resident_blocks(tile)
    return min(round_up(scan.fewest_blocks * tiles, at_once) // tiles, scan.length)


def _resident_blocks(tile: int) -> int:
    """The blocks whose registers fit on one core."""
    return 5 if tile <= 8 else 4 if tile <= 32 else 3 if tile <= 64 else 2


def fused_scan(
    scan: PageScan, cores: int, interpret: plgpu.InterpretGPUParams | None = None
) -> Array:
    blocks = _blocks_for(scan, cores)
    (projections, nq, nbits), tile = scan.y.shape, _tile_for(scan)
    tiles, width = -(-nq // tile), max(tile, _NARROWEST)

    def in_tiles(a: Array) -> Array:
        a = jnp.pad(a, [(0, 0), (0, tiles * tile - nq)] + [(0, 0)] * (a.ndim - 2))
        return a.reshape(len(a), tiles, tile, *a.shape[2:])

    y = jnp.broadcast_to(in_tiles(_in_unpacked_order(scan.y)), (projections, tiles, width, nbits))
    factors = 1 / _SIGN, _SIGN, 1 / _SIGN**2, 1, 1  # one for each of the terms
    terms: Iterator = (
        None if a is None else in_tiles(a * by) for a, by in zip(scan.terms, factors, strict=True)
    )
    pages = scan.pages
    operands = {
        "words": lax.bitcast_convert_type(pages.words, jnp.int32),
        "scalars": pages.scalars,
        "lists": None if scan.terms.base is None else pages.lists,
        "y": y,
        "terms": Terms(*terms),
        "visits": scan.visits,
        "allowed": scan.allowed,
    }
    leaves, structure = jax.tree.flatten(operands)

    def scan_signs(*refs: Ref) -> None:
        named = jax.tree.unflatten(structure, refs[: len(leaves)])
        _Block(named, pages.ends, blocks, *refs[len(leaves) :]).run()

    scratch = [plgpu.SMEM((width, nbits), jnp.int8, transforms=_SWIZZLED), plgpu.Barrier()]
    if interpret:  # it takes a product's left side only from shared memory
        scratch.append(plgpu.SMEM((PAGE, nbits), jnp.int8, transforms=_SWIZZLED))
    shape = (tiles, blocks, PAGE) if tile == 1 else (tiles, blocks, PAGE, tile)
    keys = plgpu.kernel(
        scan_signs,
        out_type=jax.ShapeDtypeStruct(shape, jnp.int32),
        scratch_types=scratch,
        grid=(blocks, tiles),
        grid_names=("block", "tile"),
        # Threads share only the queries, whose barriers are written out.
        compiler_params=plgpu.CompilerParams(
            lowering_semantics=plgpu.LoweringSemantics.Lane, unsafe_no_auto_barriers=True
        ),
        interpret=interpret,
    )(*leaves)
    return keys.reshape(tiles, -1, tile).swapaxes(1, 2).reshape(tiles * tile, -1)[:nq]


class _Block:
    """What one block of threads does. Its methods run once, as the kernel is traced."""

    def __init__(
        self,
        refs: dict[str, Any],
        ends: tuple[int, ...],
        blocks: int,
        out: Ref,
        queries: Ref,
        barrier: Ref,
        spare: Ref | None = None,
    ) -> None:
        self.refs, self.ends, self.blocks, self.out = refs, ends, blocks, out
        self.queries, self.barrier, self.spare = queries, barrier, spare
        self.block, self.tile = lax.axis_index("block"), lax.axis_index("tile")
        self.shape, self.is_single_query = (PAGE, queries.shape[0]), out.ndim == 3

    def run(self) -> None:
        nothing = jnp.full(self.shape, np.int32(NOTHING).view(np.float32), jnp.float32)
        maxima, visits, first = plgpu.layout_cast(nothing, _SCORES), self.refs["visits"], 0
        for projection, end in enumerate(self.ends):
            if end > (0, *self.ends)[projection]:
                end = end if visits is None else visits.ends[self.tile, projection]
                maxima, first = self.scan_pages(projection, first, end, maxima), end
        maxima = maxima.max(axis=1) if self.is_single_query else maxima
        self.out[self.tile, self.block] = lax.bitcast_convert_type(maxima, jnp.int32)

    def scan_pages(
        self, projection: int, first: int | Array, end: int | Array, maxima: Array
    ) -> Array:
        """Scan this block's share of the pages from `first` up to `end`."""
        plgpu.commit_smem()  # so that no warp still reads the last projection
        own = self.refs["y"].at[projection, self.tile]
        plgpu.copy_gmem_to_smem(own, self.queries, self.barrier)
        start, stop = (lax.div(n + self.blocks - 1 - self.block, self.blocks) for n in (first, end))

        def place(step: Array) -> tuple[Array, Array | None]:
            """A page and its list. Past the end it is any page, whose loads go unused."""
            page = jnp.maximum(jnp.minimum(step * self.blocks + self.block, end - 1), 0)
            if self.refs["visits"] is not None:
                page = self.refs["visits"].pages[self.tile, page]
            return page, None if self.refs["lists"] is None else self.refs["lists"][page]

        def scan_page(step: Array, carried: tuple) -> tuple:
            maxima, (words, scalars, allowed), own_list, (page, next_list) = carried
            terms = self.refs["terms"]
            base = None if terms.base is None else self.of_queries(terms.base.at[own_list])
            ahead = self.fetch(page), next_list, place(step + 2)
            products = self.multiply(words)
            own = jax.tree.map(
                lambda a: self.of_queries(a.at[projection]), terms._replace(base=None)
            )
            keys = self.keys(products, own._replace(base=base), scalars, allowed, step)
            return jnp.maximum(maxima, keys), *ahead

        page, own_list = place(start)
        carried = maxima, self.fetch(page), own_list, place(start + 1)
        plgpu.barrier_wait(self.barrier)
        return lax.fori_loop(start, stop, scan_page, carried)[0]

    def fetch(self, page: Array) -> tuple:
        """A page's words, and its rows' scalars and filter."""
        words, scalars, allowed = (self.refs[name] for name in ("words", "scalars", "allowed"))
        if allowed is not None and allowed.ndim == 3:
            allowed = allowed.at[lax.div(self.first_query(), MASKS_A_WORD)]
        of_rows = partial(plgpu.load, layout=_SCORES.reduce(1), optimized=False)
        parts = [
            words.at[page, :, at : min(at + _WORDS_AT_ONCE, words.shape[2])]
            for at in range(0, words.shape[2], _WORDS_AT_ONCE)
        ]
        return (
            [plgpu.load(part, layout=_WORDS, optimized=False) for part in parts],
            [of_rows(scalars.at[page, number]) for number in range(scalars.shape[1])],
            None if allowed is None else of_rows(allowed.at[page]),
        )

    def first_query(self) -> Array:
        return self.tile * (1 if self.is_single_query else self.shape[1])

    def of_queries(self, ref: Ref) -> Array:
        if self.is_single_query:
            return ref[self.tile, 0]
        values = plgpu.load(ref.at[self.tile], layout=_SCORES.reduce(0), optimized=False)
        return self.spread(values, 1)

    def spread(self, values: Array, axis: int) -> Array:
        return plgpu.layout_cast(lax.broadcast_in_dim(values, self.shape, [axis]), _SCORES)

    def multiply(self, words: list[Array]) -> Array:
        def accumulate(sums: Ref) -> Array:
            for number, part in enumerate(words):
                columns = pl.ds(number * _WORDS_AT_ONCE * 32, part.shape[1] * 32)
                if number:
                    plgpu.wgmma_wait(0)  # which frees the last part's registers
                if self.spare is None:
                    signs = _unpack_signs(part)
                else:
                    signs = self.spare.at[:, columns]
                    signs[...] = _unpack_signs_in_jax(part)
                    plgpu.commit_smem()
                plgpu.wgmma(sums, signs, self.queries.at[:, columns].transpose((1, 0)))
            return sums[...]

        return pl.run_scoped(accumulate, plgpu.ACC(self.shape, jnp.int32))

    def keys(
        self, products: Array, terms: Terms, scalars: list, allowed: Any, step: Array
    ) -> Array:
        scores = rough_scores(products, terms, *(self.spread(a, 0) for a in scalars))
        admitted, differ = scalars[SCALE] >= 0, False
        if allowed is not None and self.refs["allowed"].ndim == 3:
            allowed = allowed >> (self.first_query() & MASKS_A_WORD - 1)
            differ = not self.is_single_query
        if allowed is not None and not differ:
            admitted &= allowed & 1 != 0
        # One logical instruction both writes the step and drops a row that is not admitted.
        kept = self.spread(jnp.where(admitted, -(1 << STEP_BITS), 0), 0)
        added = self.spread(jnp.where(admitted, step, NOTHING), 0)
        keys = lax.bitcast_convert_type(scores, jnp.int32) & kept | added
        if differ:
            columns = plgpu.broadcasted_iota(jnp.int32, self.shape, 1, layout=_SCORES)
            keys = jnp.where(self.spread(allowed, 0) & 1 << columns != 0, keys, NOTHING)
        return lax.bitcast_convert_type(keys, jnp.float32)


def _unpack_signs(words: Array) -> Array:
    """Words (PAGE, w) as signs (PAGE, 32 w), with two instructions for four signs.

    A shift brings one bit of each byte to its top, where it turns 64 into -64.
    """
    shape = PAGE, 32 * words.shape[1]
    result = plgpu.ShapeDtypeStruct(shape, jnp.int8, layout=plgpu.Layout.WGMMA_8BIT)

    @plgpu.inline_mgpu(arg_types=(_WORDS,), return_type=result)
    def unpack(_: mgpu.LaunchContext, packed: mgpu.FragmentedArray) -> mgpu.FragmentedArray:
        four_bytes = ir.VectorType.get((4,), ir.IntegerType.get_signless(8))
        registers = np.empty(mgpu.WGMMA_LAYOUT_8BIT.registers_shape(shape), object)
        for (_, group, *place), word in np.ndenumerate(packed.registers):
            constant = partial(mgpu.c, ty=word.type)
            for shift in range(8):
                tops = arith.andi(arith.shli(word, constant(shift)), constant(0x80808080 - 2**32))
                signs = arith.ori(tops, constant(0x40404040))
                registers[0, 8 * group + shift, *place] = vector.bitcast(four_bytes, signs)
        layout = mgpu.WGMMA_LAYOUT_8BIT
        return mgpu.FragmentedArray(_registers=registers, _layout=layout, _is_signed=True)

    return unpack(words)


def _unpack_signs_in_jax(words: Array) -> Array:
    """What `_unpack_signs` gives, for the interpreter, which has no registers."""
    flags = words[..., None] >> lax.iota(jnp.int32, 32) & 1
    return _in_unpacked_order(jnp.where(flags, _SIGN, -_SIGN).astype(jnp.int8).reshape(PAGE, -1))


def _in_unpacked_order(values: Array) -> Array:
    """Reorder values, one a bit, so that in each four words every byte's top bit comes first."""
    by_byte = values.reshape(*values.shape[:-1], -1, 16, 8)
    return by_byte[..., ::-1].swapaxes(-1, -2).reshape(values.shape)
