"""Score documents: roughly by a probe of the inverted lists, and then by MaxSim on their signs.

A probe reads the lists of each query vector's nearest centroids. A vector's floor is its best score
among the centroids that it does not probe. That stands in for its maximum in any document that has
nothing better in the probed lists.
"""

import numpy as np
from numba import float32, int8, int16, int64, uint32, uint64

from signfull_faiss._kernels.array_types import Flags
from signfull_faiss._kernels.compiler import stage, step
from signfull_faiss._kernels.maxsim import query_lanes
from signfull_faiss._kernels.maxsim.query_lanes import ask_for_scores, score_asked, scores_of
from signfull_faiss._kernels.maxsim.token_views import (
    GAIN_STEPS,
    LANES,
    ROUGH_SHIFT,
    SIGN_STEPS,
    TABLE,
    WORD,
    MaxSimArguments,
    Postings,
    QueryLanes,
    Ranking,
    Tokens,
)
from signfull_faiss._kernels.simd import lanes
from signfull_faiss._kernels.simd.lanes import (
    Lanes,
    cast,
    full,
    load,
    maximum,
    minimum,
    multiply_add,
    store,
    view,
)

_HIGHEST = 2**14 - 1  # of a rough score, so that the difference of two fits in an int16
_SPARE_GROUPS = 4  # each query vector opens nprobe groups at each depth, and so many more
_MAXIMA = 32  # times nprobe; see `_floor`
_USUAL_COSINE = 0.8  # with its nearest centroid, of a query vector that probes just nprobe
_SHALLOWEST, _DEEPEST = 0.5, 8  # times nprobe, for the others
_POSTINGS_AHEAD = 12  # prefetch distance
MOST_PROBES = 1000  # with more, the counts in `_floor` would overflow
# The work of each step, as a share of scoring one token by one plane.
_FOR_A_NODE, _FOR_A_POSTING, _FOR_A_FAR_TOKEN, _FOR_A_DOCUMENT = 0.1, 0.2, 1.5, 0.6
_DOCUMENTS_AHEAD = 4  # prefetch distance, in documents
_MOST_PREFETCHED = 64  # vectors of a document; the CPU follows a longer one by itself


@stage
def probe(args: MaxSimArguments, nprobe: int, allowed: Flags) -> float:
    """Find more documents, and add to the rough scores of all. Returns the work that it took."""
    ranking, scratch = args.ranking, args.scratch
    probed, floor = _route(args, nprobe)
    work, count = _FOR_A_NODE * len(scratch.is_scored), ranking.counts[0].found
    for at in range(0, count * LANES, LANES):
        store(ranking.peaks, at, full(32, 0, int16))
    for postings in (args.postings, args.recent):
        if len(postings.sizes):
            _prefetch_postings(postings, scratch.parents[:probed])
            work += _gather_near(args, postings, scratch.parents[:probed], floor, allowed)
            work += _gather_far(args, postings, scratch.parents[:probed], floor, allowed)
    weights = load(scratch.weights, 0, 32) * (args.quantizer.unit * 2**ROUGH_SHIFT)
    for place in range(count, ranking.counts[0].found):
        ranking.rough.scores[place] = 0
    for place in range(ranking.counts[0].found):
        peaks = cast(load(ranking.peaks, place * LANES, 32), float32)
        ranking.rough.scores[place] += lanes.total(peaks * weights)
    return work + _FOR_A_DOCUMENT * ranking.counts[0].found


@stage
def score_offsets(args: MaxSimArguments, first: int) -> None:
    """Score the offsets of the documents found, from place `first` on.

    All of a document's vectors share its offset, so the sum of the query's is enough.
    """
    tokens, ranking, count = args.tokens, args.ranking, args.ranking.counts[0].found
    for place in range(first, count):
        later = uint32(ranking.found[min(place + _POSTINGS_AHEAD, count - 1)])
        query_lanes.prefetch_row(tokens.offsets[later])
        lanes.prefetch(tokens.offset_units, later)
        document = uint32(ranking.found[place])
        product = query_lanes.dot_floats(tokens.offsets[document], args.scratch.summed)
        ranking.of_offsets[place] = product * tokens.offset_units[document]


@stage
def _route(args: MaxSimArguments, nprobe: int) -> tuple[int, Lanes]:
    """Put the centroids to probe in `scratch.parents`. Returns their count, and the floors."""
    quantizer, scratch = args.quantizer, args.scratch
    first_group = len(scratch.is_scored) - (len(quantizer.heads) - 1)
    scratch.parents[0] = len(scratch.is_scored) - 1  # the root
    chosen, floor = 1, full(32, 0, int16)
    is_unused = load(scratch.weights, 0, 32) == 0
    for depth in range(quantizer.depth):
        count = 0
        for parent in scratch.parents[:chosen]:
            group = parent - first_group
            for child in quantizer.children[quantizer.heads[group] : quantizer.heads[group + 1]]:
                scratch.nodes[count] = child
                count += 1
        nodes, are_groups = scratch.nodes[:count], depth + 1 < quantizer.depth
        score_asked(quantizer, scratch, ask_for_scores(nodes, scratch, int64(0)))
        floor = _floor(args, nodes, nprobe + _SPARE_GROUPS * are_groups)
        floor, chosen = lanes.where(is_unused, _HIGHEST, floor), 0
        for node in nodes:
            scratch.parents[chosen] = node
            chosen += (_rough_scores(args, node) > floor) != 0
    return chosen, floor


@step
def _floor(args: MaxSimArguments, nodes: np.ndarray, nprobe: int) -> Lanes:
    """In each lane, the best score of the nodes that it does not probe.

    It bisects among the maxima of groups of the nodes, since few of the best share a group.
    """
    maxima, size = args.scratch.maxima, min(_MAXIMA * nprobe, len(nodes)) * LANES
    lowest, highest, at = full(32, _HIGHEST, int16), full(32, 1, int16), 0
    for place in range(0, size, LANES):
        store(maxima, place, full(32, -_HIGHEST, int16))
    for node in nodes:
        scores = _rough_scores(args, node)
        store(maxima, at, maximum(load(maxima, at, 32), scores))
        lowest, highest = minimum(lowest, scores), maximum(highest, scores)
        at = at + LANES if at + LANES < size else 0
    wanted = _probe_counts(args, highest, nprobe)
    below, stride = lowest - 2, 2**14
    while stride:
        tried, exceeding = minimum(below + stride, _HIGHEST - 1), full(32, 0, int16)
        for place in range(0, size, LANES):
            exceeding = exceeding - (tried - load(maxima, place, 32) >> 15)
        below, stride = lanes.where(exceeding > wanted, tried, below), stride // 2
    return below + 1  # type: ignore[return-value]


@step
def _probe_counts(args: MaxSimArguments, highest: Lanes, nprobe: int) -> Lanes:
    """How many centroids each query vector probes.

    One that is far from every centroid is a rare word, whose matches lie in many.
    """
    along, best = load(args.scratch.along, 0, 32), cast(highest, float32)
    usual = (full(32, 1, float32) - along * along) * (_USUAL_COSINE * args.centroid_length) ** 2
    rarity = usual / (best * best)
    factor = minimum(maximum(rarity * rarity, _SHALLOWEST), _DEEPEST)
    return cast(factor * nprobe + 0.99, int16)


@step
def _prefetch_postings(postings: Postings, probed: np.ndarray) -> None:
    for number in probed:
        if number + 1 < len(postings.heads):
            lanes.prefetch(postings.documents, postings.heads[number])
            for at in range(postings.far_heads[number], postings.far_heads[number + 1] + 7, 8):
                lanes.prefetch(postings.far_documents, at)
                lanes.prefetch(postings.far_tokens, at)


@stage
def _gather_near(
    args: MaxSimArguments, postings: Postings, probed: np.ndarray, floor: Lanes, allowed: Flags
) -> float:
    ranking, count, read = args.ranking, args.ranking.counts[0].found, 0
    for number in probed:
        if number + 1 < len(postings.heads):
            excess = _rough_scores(args, number) - floor
            documents = postings.documents[postings.heads[number] : postings.heads[number + 1]]
            for document in documents:
                if not len(allowed) or allowed[uint32(document)]:
                    count = _raise_peaks(ranking, count, document, excess)
            read += len(documents)
    ranking.counts[0].found = count
    return _FOR_A_POSTING * read


@stage
def _gather_far(
    args: MaxSimArguments, postings: Postings, probed: np.ndarray, floor: Lanes, allowed: Flags
) -> float:
    ranking, scratch = args.ranking, args.scratch
    signs, heads = args.tokens.signs, postings.far_heads
    steps = load(scratch.byte_units, 0, 32) * (1 / (args.quantizer.unit * 2**ROUGH_SHIFT))
    count, work, last = ranking.counts[0].found, 0.0, len(heads) - 1
    for place, number in enumerate(probed):
        following = min(probed[min(place + 1, len(probed) - 1)], last)
        for at in range(heads[following], min(heads[following] + _POSTINGS_AHEAD, heads[last])):
            lanes.prefetch(signs[uint64(postings.far_tokens[at] >> 16)], 0)
        if number >= last:
            continue
        centroid = cast((scores_of(number, scratch) >> ROUGH_SHIFT) - floor, float32)
        for at in range(uint64(heads[number]), uint64(heads[number + 1])):
            document, token = postings.far_documents[at], postings.far_tokens[at]
            later = postings.far_tokens[min(int64(at) + _POSTINGS_AHEAD, heads[number + 1] - 1)]
            lanes.prefetch(signs[uint64(later >> 16)], 0)
            work += _FOR_A_POSTING
            if not len(allowed) or allowed[uint32(document)]:
                sums = _sum_first_plane(signs[uint64(token >> 16)], scratch)
                excess = multiply_add(cast(sums, float32), steps * _decode_scale(token), centroid)
                excess = cast(minimum(maximum(excess, 0), 2 * _HIGHEST), int16)
                count = _raise_peaks(ranking, count, document, excess)
                work += _FOR_A_FAR_TOKEN
    ranking.counts[0].found = count
    return work


@step
def _raise_peaks(ranking: Ranking, count: int, document: int, excess: Lanes) -> int:
    """Raise a document's peaks to `excess`, and return the new count of documents found.

    A branch on whether it is a new one would often be mispredicted.
    """
    ranking.found[uint32(count)] = document
    store(ranking.peaks, count * LANES, full(32, 0, int16))
    known = ranking.places[uint32(document)]
    count += known == 0
    place = ranking.places[uint32(document)] = max(known, uint32(count * (known == 0)))
    at = (int64(place) - 1) * LANES
    store(ranking.peaks, at, maximum(load(ranking.peaks, at, 32), excess))
    return count


@step
def _rough_scores(args: MaxSimArguments, node: int) -> Lanes:
    scores = scores_of(node, args.scratch) >> ROUGH_SHIFT
    return scores + args.bonuses[uint32(node)]  # type: ignore[return-value]


@stage
def score_centroids(args: MaxSimArguments, documents: np.ndarray) -> None:
    """Score the centroids of these documents' vectors, unless they have a score already."""
    tokens, count = args.tokens, int64(0)
    for document in documents:
        lanes.prefetch(tokens.starts, document)
    for place, document in enumerate(documents):
        later = documents[min(place + _DOCUMENTS_AHEAD, len(documents) - 1)]
        for token in range(tokens.starts[later], _end_of_prefetch(tokens, later), 16):
            lanes.prefetch(tokens.lists, token)
        own = tokens.lists[tokens.starts[document] : tokens.starts[document + 1]]
        count = ask_for_scores(own, args.scratch, count)
    score_asked(args.quantizer, args.scratch, count)


@stage
def score_by_signs(
    args: MaxSimArguments, documents: np.ndarray, is_final: bool, totals: np.ndarray
) -> None:
    """Add each document's MaxSim to `totals`, by every plane if `is_final`, else by the first."""
    tokens, scratch, unit = args.tokens, args.scratch, args.quantizer.unit
    of_mean = load(scratch.along, 0, 32) * args.quantizer.mean_length
    units = full(32, 1 / SIGN_STEPS, float32) if is_final else load(scratch.byte_units, 0, 32)
    for place, document in enumerate(documents):
        later = documents[min(place + 1, len(documents) - 1)]
        ahead = tokens.starts[later] - tokens.starts[document]
        lanes.prefetch(tokens.starts, documents[min(place + _DOCUMENTS_AHEAD, len(documents) - 1)])
        query_lanes.prefetch_row(tokens.offsets[later])
        of_offset = query_lanes.dot_directions(tokens.offsets[document], args.quantizer, scratch)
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
            if is_final:
                sums = _sum_every_plane(signs, scratch)
            else:
                sums = _sum_first_plane(signs, scratch)
            scores = multiply_add(centroid, unit, bases)
            scores = multiply_add(cast(sums, float32), units * scale, scores)
            best = maximum(best, scores * gain)
        totals[place] += lanes.total(best * load(scratch.weights, 0, 32))


@step
def _sum_first_plane(signs: np.ndarray, scratch: QueryLanes) -> Lanes:
    """A token's products with the query by its first plane, in `scratch.byte_units`."""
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
