"""One query's search. Each stage scores fewer documents than the last, and more precisely.

1. A probe of the inverted lists finds documents, and gives them rough scores.
2. The best of those are scored with the first plane of signs,
3. and the best of those with every plane.

No stage has a fixed width. The documents that have passed a stage show how far its scores err for
this query. The others wait, and go on as long as one might be a result, within a margin of so many
standard deviations. The search probes further when that is less work than to let them all go on,
or when even a document that it has not found is within the margin.
"""

from typing import NamedTuple

import numpy as np
from numba import float32, float64, int64, uint32
from numba.cpython.unsafe.numbers import trailing_zeros

from signfull_faiss._kernels import heap, references
from signfull_faiss._kernels.array_types import Bytes, Bytes2, Flags, Floats, Floats2, Ints
from signfull_faiss._kernels.compiler import Kernel, stage, step
from signfull_faiss._kernels.heap import LOWEST, count_above
from signfull_faiss._kernels.maxsim import document_scores, query_lanes
from signfull_faiss._kernels.maxsim.token_views import LANES, MaxSimArguments, Ranking, Stage
from signfull_faiss._kernels.simd import lanes
from signfull_faiss._kernels.simd.lanes import full, load

_WIDENING = 3  # of nprobe, from one round to the next
_PATIENCE = 8  # scoring what a probe has found may take so many times the probe's own work
_SEEDS = 5  # for each result, the documents that pass a probe to show how far it errs
_FIRST_FINISHED = 1.5  # and those that pass the first plane
_FOR_UNFOUND = 1.3  # times the margin, since no score has shown how far a probe errs on those
_HALVINGS = 30  # after which the scores that are left between the bounds count as equal
_STEEPEST = 2  # slope of a `Trend`
_UPPER_MOMENT = 1.5  # the mean of max(x, 0) ** 4, for a standard normal x


class MaxSimRequest(NamedTuple):
    beam: int  # how many best results the search tracks
    margin: float
    nprobe: int  # of the first round; with 0, every row is scored by one plane
    is_fixed: bool  # whether that round is the last, if it finds enough documents
    candidates: int  # if not 0, just so many are scored by every plane
    for_the_best: float = 0.0  # a wider margin for the very best document


class Trend(NamedTuple):
    """A finer score is about `shift + slope * score`."""

    shift: float
    slope: float
    variance: float


@Kernel
def search(
    turns: Bytes2,
    rows: Ints,
    allowed: Flags,
    beam: int,
    margin: float,
    nprobe: int,
    is_fixed: bool,
    candidates: int,
    for_the_best: float,
) -> int:
    """Find the best documents among distinct `rows`, and return their count.

    `allowed` flags the same rows for a probe, and is empty if no row is left out. A query's vectors
    take turns in the lanes, so `turns` has a loaded `MaxSimArguments` for each `LANES` of them.
    This leaves the best documents in `Ranking.documents`, and their scores in `totals`.
    """
    ranking = references.read(turns[0], MaxSimArguments).ranking
    beam, candidates = min(beam, len(rows)), min(candidates, len(rows))
    request = MaxSimRequest(beam, margin, nprobe, is_fixed, candidates, for_the_best)
    counts, count = ranking.counts[0], 0
    counts.found = counts.scored = counts.finished = counts.nprobe = 0
    heap.clear(ranking.rough.best[: _watched_count(request)], LOWEST)
    heap.clear(ranking.by_plane.best[: request.beam], LOWEST)
    if not _search_lists(turns, request, len(rows), allowed):
        _add_documents(ranking, rows)
        _score_by_plane(turns, request, LOWEST, counts.found)
    _finish(turns, request)
    for document in ranking.found[: counts.found]:
        ranking.places[uint32(document)] = 0
    for key in ranking.by_plane.best[: request.beam]:
        ranking.documents[count], ranking.totals[count] = heap.number_of(key), heap.score_of(key)
        count += heap.number_of(key) != heap.NOTHING
    return count


@Kernel
def load_query(memory: Bytes, directions: Floats2, lengths: Floats) -> None:
    """Put up to `LANES` of a query's vectors in the lanes, and build their look-up tables."""
    args = references.read(memory, MaxSimArguments)
    query_lanes.fill_lanes(directions, lengths, args.quantizer, args.scratch)
    query_lanes.tabulate(args.quantizer.decoder, args.scratch)
    query_lanes.round_first_plane(args.scratch)


@Kernel
def write_arguments(memory: Bytes, arguments: MaxSimArguments) -> None:
    references.write(memory, arguments)


@stage
def _search_lists(
    turns: np.ndarray, request: MaxSimRequest, rows: int, allowed: np.ndarray
) -> bool:
    """Score by one plane all that might be results. False if to score every row is less work."""
    args, nprobe, work = references.read(turns[0], MaxSimArguments), request.nprobe, 0.0
    counts, starts = args.ranking.counts[0], args.tokens.starts
    for_a_document = len(turns) * starts[-1] / max(len(starts) - 1, 1)
    for turn in range(1, len(turns)):
        summed = references.read(turns[turn], MaxSimArguments).scratch.summed
        for j in range(len(summed)):
            args.scratch.summed[j] += summed[j]
    while 0 < nprobe <= document_scores.MOST_PROBES and _WIDENING * work < rows * for_a_document:
        counts.nprobe, work = nprobe, _probe(turns, nprobe, allowed)
        most = rows if request.is_fixed else int64(_PATIENCE * work / for_a_document)
        if _score_promising(turns, request, most, rows):
            return True
        # Small steps from a user's nprobe, so that a low one does not overtake a higher one.
        wider = nprobe + 1 + nprobe // 8 if request.is_fixed else _WIDENING * nprobe
        nprobe = wider if nprobe < len(args.bonuses) else 0
    return False


@stage
def _probe(turns: np.ndarray, nprobe: int, allowed: np.ndarray) -> float:
    """Give all the documents found new rough scores. Returns the work that it took."""
    args, work = references.read(turns[0], MaxSimArguments), 0.0
    ranking, rough, earlier = args.ranking, args.ranking.rough, args.ranking.counts[0].found
    for place in range(earlier):
        rough.scores[place] = 0
    for turn in range(len(turns)):
        work += document_scores.probe(
            references.read(turns[turn], MaxSimArguments), nprobe, allowed
        )
    document_scores.score_offsets(args, earlier)
    for place in range(ranking.counts[0].found):
        rough.scores[place] += ranking.of_offsets[place]
    _let_wait(ranking, earlier)
    return work


@stage
def _add_documents(ranking: Ranking, rows: np.ndarray) -> None:
    counts, earlier = ranking.counts[0], ranking.counts[0].found
    for document in rows:
        if not ranking.places[uint32(document)]:
            ranking.found[counts.found], ranking.rough.scores[counts.found] = document, 0
            counts.found += 1
    _let_wait(ranking, earlier)


@step
def _let_wait(ranking: Ranking, earlier: int) -> None:
    """Make every document that has no score by one plane wait with its rough score."""
    rough, counts = ranking.rough, ranking.counts[0]
    for place in range(counts.found):
        rough.waiting[place] = rough.scores[place]
    for place in rough.passed[: counts.scored]:
        rough.waiting[uint32(place)] = LOWEST
    for place in range(counts.found, counts.found + LANES):
        rough.waiting[place] = LOWEST
    for place in range(earlier, counts.found + LANES):
        ranking.by_plane.waiting[place] = LOWEST


@stage
def _score_promising(turns: np.ndarray, request: MaxSimRequest, most: int, rows: int) -> bool:
    """Score by one plane the documents found that might be results.

    False if more than `most` would have to be scored, or some that are not found.
    """
    ranking = references.read(turns[0], MaxSimArguments).ranking
    counts, rough = ranking.counts[0], ranking.rough
    seeds = min(_SEEDS * _watched_count(request), rows)
    if counts.found < (_watched_count(request) if request.is_fixed else seeds):
        return False
    _score_by_plane(turns, request, LOWEST, seeds)
    if not (request.candidates or counts.finished):
        _score_by_all_planes(turns, request, LOWEST, request.beam)
    of_plane = _fit_trend(ranking.by_plane, counts.finished, ranking.final).variance
    best = rough.best[: _watched_count(request)]
    while True:
        trend = _fit_trend(rough, counts.scored, ranking.by_plane.scores)
        threshold = _threshold(best, trend, of_plane, request.margin, request.for_the_best)
        passing = count_above(rough.waiting[: _padded_count(ranking)], threshold)
        if passing > most:
            return False
        if not passing:
            break
        _score_by_plane(turns, request, threshold, counts.scored)
    if request.is_fixed or counts.found == rows:
        return True
    # An offset is all the rough score that the documents not found have.
    offset, of_offsets = _offset_statistics(ranking)
    others = of_plane + trend.slope**2 * of_offsets
    return offset <= _threshold(
        best, trend, others, _FOR_UNFOUND * request.margin, request.for_the_best
    )


@stage
def _finish(turns: np.ndarray, request: MaxSimRequest) -> None:
    """Score by every plane all that might be results."""
    ranking = references.read(turns[0], MaxSimArguments).ranking
    counts, by_plane = ranking.counts[0], ranking.by_plane
    first = request.candidates or int64(_FIRST_FINISHED * request.beam)
    _score_by_all_planes(turns, request, LOWEST, max(first - counts.finished, 0))
    while request.beam and not request.candidates:
        trend = _fit_trend(by_plane, counts.finished, ranking.final)
        threshold = _threshold(
            by_plane.best[: request.beam], trend, 0.0, request.margin, request.for_the_best
        )
        if not _score_by_all_planes(turns, request, threshold, counts.finished):
            break


@step
def _threshold(
    best: np.ndarray, trend: Trend, others: float, margin: float, for_the_best: float
) -> float:
    """The lowest score that is worth a finer one.

    `best` is a heap of the finer ones, in ascending order, and `others` the variance of any errors
    that the trend does not know.
    """
    spread = np.sqrt(trend.variance + others)
    last, first = heap.score_of(best[0]), heap.score_of(best[-1])
    lowest = min(last - margin * spread, first - for_the_best * spread)
    return float32((lowest - trend.shift) / trend.slope)


@step
def _offset_statistics(ranking: Ranking) -> tuple[float, float]:
    """The mean and the variance of the offsets' scores, in the documents found."""
    scores, total, squares = ranking.of_offsets[: ranking.counts[0].found], 0.0, 0.0
    for score in scores:
        total, squares = total + score, squares + float64(score) * score
    mean = total / len(scores)
    return mean, max(squares / len(scores) - mean * mean, 0)


@stage
def _score_by_plane(turns: np.ndarray, request: MaxSimRequest, threshold: float, most: int) -> None:
    ranking = references.read(turns[0], MaxSimArguments).ranking
    counts, rough, by_plane = ranking.counts[0], ranking.rough, ranking.by_plane
    places = rough.passed[counts.scored :]
    places = places[: _take_best(rough.waiting[: _padded_count(ranking)], threshold, most, places)]
    _score(turns, places, False, by_plane.scores)
    for place in places:
        by_plane.waiting[place] = by_plane.scores[place]
        heap.offer(
            rough.best[: _watched_count(request)], heap.key_of(by_plane.scores[place], place)
        )
    counts.scored += len(places)


@stage
def _score_by_all_planes(
    turns: np.ndarray, request: MaxSimRequest, threshold: float, most: int
) -> int:
    """Score by every plane up to `most` documents above a threshold, and return their count."""
    ranking = references.read(turns[0], MaxSimArguments).ranking
    counts, by_plane = ranking.counts[0], ranking.by_plane
    places = by_plane.passed[counts.finished :]
    places = places[
        : _take_best(by_plane.waiting[: _padded_count(ranking)], threshold, most, places)
    ]
    _score(turns, places, True, ranking.final)
    for place in places:
        key = heap.key_of(ranking.final[place], ranking.found[place])
        heap.offer(by_plane.best[: request.beam], key)
    counts.finished += len(places)
    return len(places)


@stage
def _score(turns: np.ndarray, places: np.ndarray, is_final: bool, scores: np.ndarray) -> None:
    ranking = references.read(turns[0], MaxSimArguments).ranking
    documents, totals = ranking.documents[: len(places)], ranking.totals
    for number, place in enumerate(places):
        documents[number], totals[number] = ranking.found[place], 0
    for turn in range(len(turns)):
        args = references.read(turns[turn], MaxSimArguments)
        # With no tree above the centroids, a probe has scored them all already.
        if args.quantizer.depth > 1 or not ranking.counts[0].nprobe:
            document_scores.score_centroids(args, documents)
        document_scores.score_by_signs(args, documents, is_final, totals)
    for number, place in enumerate(places):
        scores[place] = totals[number]


@step
def _padded_count(ranking: Ranking) -> int:
    """The count of places, in whole rows of lanes."""
    return ranking.counts[0].found + LANES - 1 & -LANES


@step
def _watched_count(request: MaxSimRequest) -> int:
    return max(request.beam, request.candidates)


@stage
def _take_best(waiting: np.ndarray, threshold: float, most: int, places: np.ndarray) -> int:
    """Move up to `most` of the best waiting documents above a threshold into `places`.

    Returns how many it moved.
    """
    low, high = _bounds(waiting, threshold, most)
    return _take_above(waiting, low, most, places, _take_above(waiting, high, most, places, 0))


@stage
def _fit_trend(one: Stage, count: int, finer: np.ndarray) -> Trend:
    """Fit finer scores to a stage's by least squares, on the first `count` that passed.

    Only a gain can make a winner, and a rare word brings a large one. So the variance is that of
    the normal distribution whose upper half has the same fourth moment.
    """
    x, y, passed = one.scores, finer, one.passed[:count]
    mean_x = mean_y = xx = xy = moment = 0.0
    for place in passed:
        mean_x += x[place] / count
        mean_y += y[place] / count
    for place in passed:
        xx += (x[place] - mean_x) ** 2
        xy += (x[place] - mean_x) * (y[place] - mean_y)
    slope = min(max(xy / (xx + 1e-300), 1), _STEEPEST)
    for place in passed:
        moment += max(y[place] - mean_y - slope * (x[place] - mean_x), 0) ** 4 / count
    variance = np.sqrt(moment / _UPPER_MOMENT) * count / max(count - 3, 1)
    return Trend(mean_y - slope * mean_x, slope, variance)


@step
def _bounds(waiting: np.ndarray, threshold: float, most: int) -> tuple[float, float]:
    """Two scores: at most `most` exceed the second, and the rest are tied above the first."""
    if count_above(waiting, threshold) <= most:
        return threshold, threshold
    lows, highs = full(32, -LOWEST, float32), full(32, threshold, float32)
    for at in range(0, len(waiting), LANES):
        scores = load(waiting, at, 32)
        lows = lanes.minimum(lows, lanes.where(scores > threshold, scores, lows))
        highs = lanes.maximum(highs, scores)
    low, high = lanes.smallest(lows), lanes.largest(highs)
    for _ in range(_HALVINGS if most else 0):
        middle = low / float32(2) + high / float32(2)
        passing = count_above(waiting, middle)
        if passing > most:
            low = threshold = middle
        else:
            high = middle
        if passing == most:
            break
    return threshold, high


@step
def _take_above(
    waiting: np.ndarray, threshold: float, most: int, places: np.ndarray, count: int
) -> int:
    for at in range(0, len(waiting) * (count < most), LANES):
        passing = load(waiting, at, 32) > threshold
        while passing and count < most:
            places[count] = place = at + trailing_zeros(passing)
            waiting[place], passing, count = LOWEST, passing & (passing - 1), count + 1
    return count
