"""MaxSim for given documents. The maximum over a document's vectors is a lane-wise maximum."""

import numpy as np
from numba import float32, int16, int64, uint32, uint64

from signfull_faiss._kernels.compiling import stage, step
from signfull_faiss._kernels.maxsim import query
from signfull_faiss._kernels.maxsim.layout import (
    CENTROID_STEPS,
    GAIN_STEPS,
    LANES,
    RESIDUAL_BONUS,
    SIGN_STEPS,
    WORD,
    Scratch,
    Search,
    Tokens,
)
from signfull_faiss._kernels.maxsim.query import ask_for, score_asked, scores_of
from signfull_faiss._kernels.simd import lanes
from signfull_faiss._kernels.simd.lanes import Lanes, cast, full, load, maximum, multiply_add, view

_AHEAD = 4  # prefetch distance, in documents
_TABLE = 16 * LANES  # the values for four signs
_MOST_PREFETCHED = 64  # vectors of a document; the CPU follows a longer one by itself


@stage
def score_centroids(call: Search, documents: np.ndarray) -> None:
    """Those of these documents' vectors that have no score yet."""
    tokens, count = call.tokens, int64(0)
    for document in documents:
        lanes.prefetch(tokens.starts, document)
    for place, document in enumerate(documents):
        later = documents[min(place + _AHEAD, len(documents) - 1)]
        for token in range(tokens.starts[later], _end_of_prefetch(tokens, later), 16):
            lanes.prefetch(tokens.lists, token)
        own = tokens.lists[tokens.starts[document] : tokens.starts[document + 1]]
        count = ask_for(own, call.scratch, count)
    score_asked(call.quantizer, call.scratch, count)


@stage
def by_offsets(call: Search, documents: np.ndarray, totals: np.ndarray) -> None:
    """All of a document's vectors share its offset, so the sum of the query's is enough."""
    tokens = call.tokens
    for place, document in enumerate(documents):
        later = uint32(documents[min(place + 2 * _AHEAD, len(documents) - 1)])
        query.prefetch_row(tokens.offsets[later])
        lanes.prefetch(tokens.offset_units, later)
        product = query.with_floats(tokens.offsets[uint32(document)], call.scratch.summed)
        totals[place] += product * tokens.offset_units[uint32(document)]


@stage
def by_centroids(call: Search, documents: np.ndarray, totals: np.ndarray) -> None:
    tokens, scratch, unit = call.tokens, call.scratch, 2 * call.quantizer.unit
    weights, steps = load(scratch.weights, 0, 32) * unit, float32(RESIDUAL_BONUS / unit)
    for place, document in enumerate(documents):
        later = documents[min(place + _AHEAD, len(documents) - 1)]
        for at in range(0, 2 * _MOST_PREFETCHED, 32):
            lanes.prefetch(tokens.scalars[tokens.starts[later]], at)
        best = full(32, -32768, int16)
        for token in range(uint64(tokens.starts[document]), uint64(tokens.starts[document + 1])):
            bonus = int16(min(_scale_of(tokens, token) * steps, float32(CENTROID_STEPS / 2)))
            best = maximum(best, query.with_bonus(tokens.lists[token], bonus, scratch))
        totals[place] += lanes.total(cast(best, float32) * weights)


@stage
def by_signs(call: Search, documents: np.ndarray, width: int, totals: np.ndarray) -> None:
    """With the first `width` bytes of each vector's signs."""
    tokens, scratch, unit = call.tokens, call.scratch, call.quantizer.unit
    of_mean = load(scratch.along, 0, 32) * call.quantizer.mean_length
    for place, document in enumerate(documents):
        later = documents[min(place + 1, len(documents) - 1)]
        ahead = tokens.starts[later] - tokens.starts[document]
        of_offset = query.with_directions(tokens.offsets[document], call.quantizer, scratch)
        bases = multiply_add(of_offset, tokens.offset_units[document], of_mean)
        best = full(32, -3e38, float32)
        for token in range(uint64(tokens.starts[document]), uint64(tokens.starts[document + 1])):
            lanes.prefetch(tokens.signs[token], ahead * tokens.signs.shape[1])
            lanes.prefetch(tokens.scalars[token], ahead * 2)
            scale = _scale_of(tokens, token)
            gain = float32(tokens.scalars[token, 1]) * float32(1 / GAIN_STEPS)
            centroid = cast(scores_of(tokens.lists[token], scratch), float32)
            residual = cast(_looked_up(tokens.signs[token], width, scratch), float32)
            scores = multiply_add(centroid, unit, bases)
            scores = multiply_add(residual, scale * float32(1 / SIGN_STEPS), scores)
            best = maximum(best, scores * gain)
        totals[place] += lanes.total(best * load(scratch.weights, 0, 32))


@step
def _looked_up(signs: np.ndarray, width: int, scratch: Scratch) -> Lanes:
    sums, size = full(32, 0, int16), uint64(2 * WORD * _TABLE)
    for number in range(uint64(width) // uint64(WORD)):
        word = lanes.total(view(load(signs, number * uint64(WORD), 8), uint64))
        tables = scratch.tables[number * size :]
        for half_byte in range(2 * WORD):
            pattern = int64(word >> uint32(4 * half_byte) & uint64(15))
            sums += load(tables, half_byte * _TABLE + pattern * LANES, 32)
    return sums


@step
def _scale_of(tokens: Tokens, token: int) -> np.float32:
    return np.uint32(tokens.scalars[token, 0] << 16).view(np.float32)


@step
def _end_of_prefetch(tokens: Tokens, document: int) -> int:
    return min(tokens.starts[document + 1], tokens.starts[document] + _MOST_PREFETCHED) + 15
