"""How many candidates a device must refine to keep a recall, measured on the device's own codes.

The test queries are made as in `_recall/stand_ins.py`. A wide search shows how far down the scan's
order their best rows lie.
"""

import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from signfull_faiss._coding.refinement import centred
from signfull_faiss._device import scoring, search
from signfull_faiss._device.batching import in_batches
from signfull_faiss._device.codes import PAGE, Codes, Effort, from_each_shard
from signfull_faiss._device.encoding import rebuilt_from
from signfull_faiss._runtime.arrays import round_up
from signfull_faiss._search.scoring import bits
from signfull_faiss._search.scoring.model import polar

# Where signs are all that there is, only the query's rounding sets a scan apart from a full score.
UNREFINED = Effort(64, 160)
_K, _QUERIES, _BLENDED = 10, 96, 4  # the queries are for each of four kinds
_FIRST_WIDTH, _WIDER = 512, 8
_FEWEST_CANDIDATES = 64  # which leaves room for vectors that `update_codes` brings
_IN_THE_SCAN, _IN_COLLISIONS = 0.6, 0.2  # shares of the allowed misses; the rest allows for chance


def measured_effort(codes: Codes, misses: float) -> Effort:
    """The least effort that loses only this share of the rows that refining every row finds."""
    width = _FIRST_WIDTH
    while True:
        ranks = np.asarray(_ranks(codes, width)).reshape(-1, _QUERIES * _K)  # by shard and kind
        needed = np.quantile(ranks, max(1 - _IN_THE_SCAN * misses, 0), axis=1).max() + 1
        if needed < width / 2 or width >= codes.shards.slots.shape[1]:
            break
        width *= _WIDER
    candidates = max(round_up(math.ceil(needed), 32), _FEWEST_CANDIDATES)
    # A row is lost if any of those ranked above it shares its running maximum.
    blocks = math.ceil(ranks.mean(axis=1).max() / (_IN_COLLISIONS * misses) / PAGE)
    return Effort(candidates, round_up(max(blocks, candidates // 4), 16))


@partial(jax.jit, static_argnames="width")
def _ranks(codes: Codes, width: int) -> Array:
    """For each test query, the places of its best rows among the scan's `width` best."""

    def of_batch(codes: Codes, x: Array, _: None) -> Array:
        own = scoring.prepared(codes, x)
        keys, slots, rows = search.candidates(codes, own, None, Effort(width, width))
        values = jnp.where(rows < 0, -jnp.inf, scoring.of_own_rows(codes, own, rows, slots))
        order = jnp.argsort(lax.bitcast_convert_type(keys, jnp.float32), axis=1, descending=True)
        return lax.top_k(jnp.take_along_axis(values, order, axis=1), _K)[1]  # ties take the first

    def of_shard(codes: Codes) -> Array:
        x = _test_queries(codes)
        most = codes.hardware.spare_bytes // (width * (scoring.bytes_a_row(codes, x) + 12 * PAGE))
        return in_batches(of_batch, codes, x, None, most)

    return from_each_shard(of_shard, codes)


def _test_queries(codes: Codes) -> Array:
    """Stored rows, blends of them, blends of their residuals, and single residuals.

    Noise is left out. It would make every search refine up to ten times as many rows.
    """
    model, pages, rng = codes.model, codes.shards, np.random.default_rng(0)
    rows = (rng.random(_BLENDED * _QUERIES, np.float32) * codes.spans[1]).astype(jnp.int32)
    page, place = jnp.divmod(pages.slots[rows], PAGE)
    signs = bits.unpack(pages.words[page, place], model.nbits)
    factors, levels = (pages.columns[name][rows] for name in ("factors", "levels"))
    residuals = factors[:, :1] * rebuilt_from(model, signs, page >= pages.ends[0])
    residuals += factors[:, 1:2] * centred(levels, codes.refine, model.d, jnp)
    stored = residuals
    if codes.lists and codes.is_list_centred:
        stored = residuals + codes.lists.centroids[pages.lists[page]]
    stored, residuals = (x.reshape(_BLENDED, _QUERIES, -1) for x in (stored, residuals))
    hard = polar(jnp.stack([stored.mean(axis=0), residuals.mean(axis=0), residuals[0]]))[0]
    lengths = polar(stored[-1])[1][None] * rng.uniform(0.5, 1.1, hard.shape[:2]).astype(np.float32)
    x = jnp.concatenate([stored[:1], hard * lengths[..., None]]).reshape(-1, model.d)
    return x if model.mean is None else x + model.mean[None]
