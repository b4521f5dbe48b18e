"""MaxSim for given documents. The maximum over a document's vectors is a lane-wise maximum."""

import numpy as np
from numba import float32, int8, int16, int64, uint32, uint64

from signfull_faiss._kernels.compiling import stage, step
from signfull_faiss._kernels.maxsim import query
from signfull_faiss._kernels.maxsim.layout import (
    GAIN_STEPS,
    LANES,
    SIGN_STEPS,
    TABLE,
    WORD,
    MaxSimArguments,
    QueryLanes,
    Tokens,
)
from signfull_faiss._kernels.maxsim.query import ask_for_scores, score_asked, scores_of
from signfull_faiss._kernels.simd import lanes
from signfull_faiss._kernels.simd.lanes import Lanes, cast, full, load, maximum, multiply_add, view

_DOCUMENTS_AHEAD = 4  # prefetch distance, in documents
_MOST_PREFETCHED = 64  # vectors of a document; the CPU follows a longer one by itself


@stage
def score_centroids(call: MaxSimArguments, documents: np.ndarray) -> None:
    """Those of these documents' vectors that have no score yet."""
    tokens, count = call.tokens, int64(0)
    for document in documents:
        lanes.prefetch(tokens.starts, document)
    for place, document in enumerate(documents):
        later = documents[min(place + _DOCUMENTS_AHEAD, len(documents) - 1)]
        for token in range(tokens.starts[later], _end_of_prefetch(tokens, later), 16):
            lanes.prefetch(tokens.lists, token)
        own = tokens.lists[tokens.starts[document] : tokens.starts[document + 1]]
        count = ask_for_scores(own, call.scratch, count)
    score_asked(call.quantizer, call.scratch, count)


@stage
def score_by_signs(
    call: MaxSimArguments, documents: np.ndarray, is_final: bool, totals: np.ndarray
) -> None:
    """With every plane, or else with the first."""
    tokens, scratch, unit = call.tokens, call.scratch, call.quantizer.unit
    of_mean = load(scratch.along, 0, 32) * call.quantizer.mean_length
    units = full(32, 1 / SIGN_STEPS, float32) if is_final else load(scratch.byte_units, 0, 32)
    for place, document in enumerate(documents):
        later = documents[min(place + 1, len(documents) - 1)]
        ahead = tokens.starts[later] - tokens.starts[document]
        lanes.prefetch(tokens.starts, documents[min(place + _DOCUMENTS_AHEAD, len(documents) - 1)])
        query.prefetch_row(tokens.offsets[later])
        of_offset = query.dot_directions(tokens.offsets[document], call.quantizer, scratch)
        bases = multiply_add(of_offset, tokens.offset_units[document], of_mean)
        best = full(32, -3e38, float32)
        for token in range(uint64(tokens.starts[document]), uint64(tokens.starts[document + 1])):
            lanes.prefetch(tokens.signs[token], ahead * tokens.signs.shape[1])
            lanes.prefetch(tokens.scalars[token], ahead * 2)
            lanes.prefetch(tokens.lists, int64(token) + ahead)
            scale = _decode_scale(tokens.scalars[token, 0])
            gain = float32(tokens.scalars[token, 1]) * float32(1 / GAIN_STEPS)
            centroid = cast(scores_of(tokens.lists[token], scratch), float32)
            signs = tokens.signs[token]
            sums = (
                _sum_every_plane(signs, scratch) if is_final else _sum_first_plane(signs, scratch)
            )
            scores = multiply_add(centroid, unit, bases)
            scores = multiply_add(cast(sums, float32), units * scale, scores)
            best = maximum(best, scores * gain)
        totals[place] += lanes.total(best * load(scratch.weights, 0, 32))


@step
def _sum_first_plane(signs: np.ndarray, scratch: QueryLanes) -> Lanes:
    """In `scratch.byte_units`."""
    sums = full(32, 0, int16)
    for word in range(uint64(len(scratch.byte_tables)) // uint64(2 * WORD * TABLE)):
        sums += cast(_look_up_word(signs, word, scratch.byte_tables, full(32, 0, int8)), int16)
    return sums


@step
def _sum_every_plane(signs: np.ndarray, scratch: QueryLanes) -> Lanes:
    sums = full(32, 0, int16)
    for word in range(uint64(len(signs)) // uint64(WORD)):
        sums = _look_up_word(signs, word, scratch.tables, sums)
    return sums


@step
def _look_up_word(signs: np.ndarray, word: int, tables: np.ndarray, sums: Lanes) -> Lanes:
    bits = lanes.total(view(load(signs, word * uint64(WORD), 8), uint64))
    own = tables[word * uint64(2 * WORD * TABLE) :]
    for half_byte in range(2 * WORD):
        pattern = int64(bits >> uint32(4 * half_byte) & uint64(15))
        sums += load(own, half_byte * TABLE + pattern * LANES, 32)
    return sums


@step
def _decode_scale(bits: int) -> np.float32:
    return np.uint32(bits << 16).view(np.float32)


@step
def _end_of_prefetch(tokens: Tokens, document: int) -> int:
    return min(tokens.starts[document + 1], tokens.starts[document] + _MOST_PREFETCHED) + 15
