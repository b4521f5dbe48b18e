"""Codes as `DeviceIndex(build_index(...))` has them, made on the card: a CPU would take hours."""

from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

import signfull_faiss as sf
from bench.data.derived import Vectors
from signfull_faiss._coding.codec import Codec
from signfull_faiss._coding.learned import Learned
from signfull_faiss._device import copying, search
from signfull_faiss._device.codes import (
    PAGE,
    SCALE,
    VACANT,
    Codes,
    Descent,
    DeviceLayout,
    ListCentroids,
    Pages,
)
from signfull_faiss._hamming.model import model_of
from signfull_faiss._storage.records import planes
from signfull_faiss._tuning.codes import usual_lists

_MISSES = 0.025  # half of what a target of 0.95 allows; the codes may take the other half
_ROUNDS, _ROWS_A_LIST, _PIECES = 8, 32, 25


def encode(vectors: Vectors, count: int, codec: Codec) -> Codes:
    mean, nlist = vectors.mean, max(usual_lists(count), 16)
    centroids = _k_means(vectors, count, nlist)
    lists = jnp.concatenate([_nearest(x - mean, centroids) for _, x in vectors.batches(count)])
    codes = vacant_codes(
        codec, mean, centroids, np.asarray(lists).astype(np.min_scalar_type(nlist))
    )
    update = jax.jit(sf.update_codes, donate_argnums=0)
    for batch in vectors.batches(count):
        codes = update(codes, *batch)
    return replace(codes, search_size=search.measure_search_size(codes, _MISSES))


def _k_means(vectors: Vectors, count: int, nlist: int) -> jax.Array:
    batches, some = vectors.batches(count), []
    while sum(map(len, some)) < min(_ROWS_A_LIST * nlist, count):
        some.append(next(batches)[1] - vectors.mean)
    x = jnp.concatenate(some)
    centroids = x[:nlist]
    for _ in range(_ROUNDS):
        lists = jnp.concatenate([_nearest(part, centroids) for part in some])
        sizes = jnp.bincount(lists, length=nlist)[:, None]
        centroids = jnp.where(sizes > 0, jax.ops.segment_sum(x, lists, nlist) / sizes, centroids)
    return centroids


@jax.jit
def _nearest(x: jax.Array, centroids: jax.Array) -> jax.Array:
    halves, rounded = jnp.square(centroids).sum(axis=1) / 2, centroids.astype(jnp.bfloat16)

    def of_piece(x: jax.Array) -> jax.Array:
        return (jnp.inner(x.astype(jnp.bfloat16), rounded) - halves).argmax(axis=1)

    return jax.lax.map(of_piece, x.reshape(_PIECES, -1, x.shape[1])).ravel()


def vacant_codes(codec: Codec, mean: jax.Array, centroids: jax.Array, lists: np.ndarray) -> Codes:
    """Codes in which every row has its slot, and no values yet."""
    (nlist, d), count = centroids.shape, len(lists)
    layout = DeviceLayout(jax.devices()[0], count, None)
    needed = copying.pages_needed(lists, 1, nlist)
    ends = (int(needed.sum()),)
    placed = copying.place_rows(lists, nlist, ends)
    pages = len(placed.lists)
    zeros = partial(jnp.zeros, device=jax.NamedSharding(layout.mesh, jax.P()))  # never copied
    shard = Pages(
        zeros((1, pages, PAGE, codec.encoder.nbits // 32), np.uint32),
        zeros((1, pages, 2, PAGE), np.float32).at[:, :, SCALE].set(VACANT),
        **{name: array[None] for name, array in placed._asdict().items()},
        columns={
            "levels": zeros((1, count, sum(n for _, n in planes(d, codec.refine))), np.uint8),
            "factors": zeros((1, count, 3), np.float32),
        },
        ends=ends,
    )
    offsets = -jnp.square(centroids).sum(axis=1) / 2
    codes = Codes(
        replace(model_of(codec, [0]), mean=np.asarray(mean)),
        ListCentroids(
            centroids, offsets, True, tuple(copying.pages_in_longest_lists(needed).tolist())
        ),
        Descent.of(codec.encoder) if isinstance(codec.encoder, Learned) else None,
        shard,
        layout.spans,
        layout.mesh,
        count,
        codec.refine,
        search.UNREFINED_SIZE,
        layout.hardware,
    )
    return layout.replicate(codes)
