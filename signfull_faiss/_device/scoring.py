"""The full scores of a few rows for each query.

Documents are scored by MaxSim, with static shapes however their lengths vary. A token's score is
the product of two vectors. The token gives its centre and its scaled signs, and the query vector
gives itself and its projection.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from signfull_faiss._coding.encoding import unpack_levels
from signfull_faiss._device.codes import (
    BIAS,
    PAGE,
    SCALE,
    ZERO_ROW,
    Codes,
    PagedCodes,
    RowShard,
    TokenModel,
    Tree,
    map_and_gather,
)
from signfull_faiss._hamming import bits, scores
from signfull_faiss._hamming.model import Columns, Queries, centre, matmul, polar, project_queries
from signfull_faiss._kernels.array_types import ZERO_WEIGHT
from signfull_faiss._kernels.maxsim.token_views import GAIN_STEPS

_FEWEST_TOKENS = 16  # of each candidate that are scored at a time

QueryBatch = Array | Queries  # an index that is too wide to hold its projection gets the second


class PreparedQueries(NamedTuple):
    queries: Queries
    centred: Array | None  # (nq, d); None for an index that is too wide to hold its projection


def prepare_queries(codes: Codes, x: QueryBatch) -> PreparedQueries:
    """Centre and project queries of one vector each. Very wide ones come already projected."""
    if isinstance(x, Queries):
        return PreparedQueries(x, None)
    return PreparedQueries(project_queries(codes.model, x), centre(codes.model, x)[0])


@jax.jit
def score_rows(codes: Codes, x: QueryBatch, rows: Array) -> Array:
    """The scores (nq, c) of each query's own rows; 0 where a row is -1."""

    def of_shard(codes: Codes, x: QueryBatch, rows: Array) -> Array:
        rows = rows - codes.spans[0]
        is_own = (rows >= 0) & (rows < codes.spans[1])
        if codes.is_multi:
            own = _prepare_token_queries(codes.model, x)
            values = _score_documents(codes, own, rows)
        else:
            values = score_shard_rows(codes, prepare_queries(codes, x), rows)
        return jnp.where(is_own, values, 0)

    return map_and_gather(of_shard, codes, x, rows).sum(axis=0)


def bytes_a_row(codes: Codes, x: QueryBatch) -> int:
    """The most bytes of temporaries that one score takes."""
    model = codes.model
    if codes.is_multi:
        assert not isinstance(x, Queries)
        return _bytes_a_document(model, x.shape[-2])
    if model.is_flat:
        return 4 * model.d
    return 4 * model.nbits * (8 if model.estimators[0].likeliest else 1) + 8 * (model.d or 0)


def score_shard_rows(
    codes: Codes, own: PreparedQueries, rows: Array, slots: Array | None = None
) -> Array:
    """The scores of rows of one shard. A row out of range gives any finite score."""
    model, shard = codes.model, codes.shards
    if model.is_flat:
        return scores.score_candidates(model, own.queries, _take(shard.words, rows), {})
    slots = _take(shard.slots, rows) if slots is None else slots
    words = _take(shard.words.reshape(-1, shard.words.shape[-1]), slots)
    words, columns = words[..., : -(-model.nbits // 32)], _take(shard.columns, rows)
    if codes.refine or codes.is_list_centred:
        return _linear_scores(codes, own, slots, words, columns)
    return scores.score_candidates(model, own.queries, words, columns)


def _linear_scores(
    codes: PagedCodes, own: PreparedQueries, slots: Array, words: Array, columns: Columns
) -> Array:
    """The scores of rows, where they are linear in the query: see `_inputs/metrics.py`."""
    model, pages, (queries, v) = codes.model, codes.shards, own
    assert v is not None
    page, place = slots // PAGE, slots % PAGE
    is_fallback = page >= pages.ends[0]
    y = jnp.where(is_fallback[..., None], queries.y[:, None, -1], queries.y[:, None, 0])
    along_signs = (bits.unpack(words, model.nbits) * y).sum(axis=-1) * queries.length[:, None]
    scale, bias = (pages.scalars[page, number, place] for number in (SCALE, BIAS))
    is_zero = scale == 0 if model.mean is None else bias == ZERO_ROW
    if codes.refine:
        scale, step, bias = jnp.moveaxis(columns["factors"], -1, 0)
        levels = unpack_levels(columns["levels"], codes.refine, v.shape[1], jnp)
        total = scale * along_signs + step * (levels * v[:, None]).sum(axis=-1)
    else:
        main, fallback = model.estimators
        slope = jnp.where(is_fallback, fallback.factor, main.factor * model.curve[0])
        total = scale * slope * along_signs
    total += queries.weight[:, None] * bias + _centroid_terms(codes, own, pages.lists[page])
    if not model.metric.normalises:
        return total
    return jnp.where(is_zero | ~queries.defined[:, None], -model.metric.scoring.shift, total)


def _centroid_terms(codes: PagedCodes, own: PreparedQueries, lists: Array) -> Array:
    """The scores of the centroids. A difference is exact where two large products would cancel."""
    (queries, v), is_distance = own, codes.model.metric.is_distance
    if not codes.is_list_centred:
        return (-(queries.length**2) / 2 if is_distance else queries.base)[:, None]
    assert codes.lists and v is not None
    centroids = codes.lists.centroids[lists]
    if is_distance:
        return -jnp.square(v[:, None] - centroids).sum(axis=-1) / 2
    along_mean = queries.base[:, None] + queries.weight[:, None] * codes.lists.offsets[lists]
    return along_mean + (v[:, None] * centroids).sum(axis=-1)


def _take(tree: Tree, rows: Array) -> Tree:
    return jax.tree.map(lambda a: a.take(rows, axis=0, mode="clip"), tree)


@jax.jit
def _prepare_token_queries(model: TokenModel, x: Array) -> Array:
    """Append projections to queries (nq, vectors, d). Zero vectors score 0, so they can pad one."""
    x = polar(x)[0] if model.metric.normalises else x
    return x if model.decoder is None else jnp.concatenate([x, matmul(x, model.decoder)], axis=-1)


def _bytes_a_document(model: TokenModel, vectors: int) -> int:
    """The temporaries for scoring one document against a query of so many vectors."""
    features = model.d if model.decoder is None else model.d + model.nbits
    return 8 * features * max(_FEWEST_TOKENS, vectors)


def _score_documents(codes: Codes[TokenModel, RowShard], x: Array, places: Array) -> Array:
    """The scores (nq, c) of one shard's documents. A place out of range gives any finite score."""
    model, columns, spare_bytes = codes.model, codes.shards.columns, codes.hardware.spare_bytes
    room = spare_bytes // (places.size * _bytes_a_document(model, x.shape[1])) * _FEWEST_TOKENS
    size = min(max(room, _FEWEST_TOKENS), model.longest)
    first, last = (columns[name].take(places, mode="clip")[..., None] for name in ("first", "last"))

    def step(number: Array, best: tuple[Array, Array]) -> tuple[Array, Array]:
        # A short document repeats its last token, which cannot change a maximum.
        tokens = jnp.minimum(first + (number * size + jnp.arange(size))[None, None], last)
        operands = jax.lax.stop_gradient(x), _token_features(codes, places, tokens)
        scores = jnp.einsum("qmf,qctf->qcmt", *operands, precision=jax.lax.Precision.HIGHEST)
        winners = jnp.take_along_axis(tokens, scores.argmax(axis=-1), axis=-1)
        peaks = scores.max(axis=-1)
        return jnp.maximum(peaks, best[0]), jnp.where(peaks > best[0], winners, best[1])

    # The loop's length depends on the candidates, so it has no gradient. It finds each query
    # vector's best token, and only those are scored again.
    steps = 1 if size == model.longest else (last - first).max(initial=0) // size + 1
    shape = *places.shape, x.shape[1]
    nothing = jnp.full(shape, -jnp.inf, jnp.float32), jnp.broadcast_to(first, shape)
    winners = jax.lax.fori_loop(0, steps, step, nothing)[1]
    return (x[:, None] * _token_features(codes, places, winners)).sum(axis=(-2, -1))


def _token_features(codes: Codes[TokenModel, RowShard], places: Array, tokens: Array) -> Array:
    """The centres and scaled signs of tokens (nq, c, any) of the documents at `places`."""
    model, columns = codes.model, codes.shards.columns
    own = codes.shards.words[tokens]
    if model.centroids is None:
        return jax.lax.bitcast_convert_type(own, jnp.float32)
    scalars = columns["scalars"][tokens]
    scale = jax.lax.bitcast_convert_type(scalars[..., :1], jnp.bfloat16).astype(jnp.float32)
    weights, units = (columns[n].take(places, 0, mode="clip") for n in ("offsets", "offset_units"))
    offsets = (weights[..., : model.d].astype(jnp.float32) - ZERO_WEIGHT) * units[..., None]
    centres = model.centroids[columns["lists"][tokens]] + offsets[..., None, :]
    parts = centres, scale * bits.unpack(own, model.nbits)
    return jnp.concatenate(parts, axis=-1) * (scalars[..., 1:].astype(jnp.float32) / GAIN_STEPS)
