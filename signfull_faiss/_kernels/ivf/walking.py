"""Stage 3: take more candidates from the scan, and from the edges of the best results so far.

The candidates that one stage passes to the next are the frontier. A hash set ensures that each row
joins it at most once for a query. The walk first looks in `Work.visited`, a quicker table, which
may forget some rows.

Each step of the walk has three parts, and each prefetches the memory that the next one reads. The
queries of a batch take turns at each, so one query's memory arrives while another is being
computed.
"""

import numpy as np
from numba import float32, int64, uint32, uint64

from signfull_faiss._kernels import heap
from signfull_faiss._kernels.compiler import stage, step
from signfull_faiss._kernels.ivf import masking, record_reading, tiles
from signfull_faiss._kernels.ivf.query import shared_base
from signfull_faiss._kernels.ivf.routing import compute_bases
from signfull_faiss._kernels.ivf.views import (
    NO_MASK,
    Filter,
    IndexView,
    Mask,
    Model,
    Request,
    Router,
)
from signfull_faiss._kernels.ivf.workspace import OUT_OF_ROOM, Tile, Work

_AT_ONCE = 24  # candidates that are prefetched together
_UNCROWDED = 6  # rows that a round takes from the scan, for each result
_LATER_SLACK = float32(1.5)  # times this round's slack, to allow for a later round


@stage
def admit_slots(found: np.ndarray, index: IndexView, work: Work) -> bool:
    """Take candidates from the scan.

    False if a row is out of range, as in a damaged mapped file.
    """
    for key in found:
        row = slot = heap.number_of(key)
        if slot == heap.NOTHING:
            continue
        if len(index.blocks.rows):
            row = index.blocks.rows[slot]
        if not 0 <= row < index.size:
            return False
        work.slots[work.query[0].frontier] = slot
        admit(row, work)
    return True


@stage
def admit_rows(rows: np.ndarray, work: Work) -> None:
    """Take candidates from row numbers that the caller has checked. -1 is skipped."""
    for row in rows:
        if row >= 0:
            work.slots[work.query[0].frontier] = row
            admit(row, work)


@stage
def use_first_slots(slots: np.ndarray, index: IndexView, work: Work) -> bool:
    """Without records, a spilled row is scored by its first copy. False if the file is damaged."""
    for place in range(work.query[0].frontier):
        work.slots[place] = slots[work.rows[place], 0]
        if work.slots[place] >= len(index.blocks.rows):
            return False
    return True


@step
def admit(row: int, work: Work) -> None:
    """Add a candidate unless this query has already seen it. The hash set must have room."""
    query, seen = work.query[0], work.seen
    place = uint32(row * 2654435761 >> 8 & len(seen) - 1)
    while (seen[place] >= 0) & (seen[place] != row):
        place = uint32(place + 1 & len(seen) - 1)
    is_new = seen[place] < 0
    seen[place] = row
    work.rows[uint32(query.frontier)] = row
    work.taken[uint32(query.seen)] = place
    query.frontier += is_new
    query.seen += is_new


@step
def room_left(work: Work) -> int:
    """How many more candidates the query may admit."""
    return len(work.products) - work.query[0].seen


@step
def mark_visited(visited: np.ndarray, row: int, stamp: int) -> bool:
    """Note a row as visited, over any other in its place. True if it was not noted before.

    The place implies the low byte of the row's number, so the entry has the query's stamp there.
    """
    place, entry = uint32(row & len(visited) - 1), uint32(row & -256 | stamp)
    is_new = visited[place] != entry
    visited[place] = entry
    return is_new


@step
def visit_stamp(work: Work) -> int:
    """The number, from 1 to 255, that tells this query's marks from those of earlier ones."""
    return int64(work.query[0].walks) + 1


@step
def forget_visits(work: Work) -> None:
    """Take the next stamp. The table needs clearing only when the stamps start again."""
    query = work.query[0]
    query.walks = (query.walks + 1) % 255
    for place in range(0 if query.walks else len(work.visited)):
        work.visited[place] = 0


@step
def clear_candidates(work: Work) -> None:
    query = work.query[0]
    for place in work.taken[: query.seen]:
        work.seen[place] = -1
    query.frontier = query.seen = query.queued = 0


@step
def _score_scale(model: Model, work: Work) -> float:
    """What a difference in score is compared with: the distance to the worst of the best results.

    An inner product is not a distance, so its scale is the size of the estimated term: query length
    times radius.
    """
    query = work.query[0]
    if model.scoring.norm_weight:
        return abs(heap.score_of(work.best[0]))
    return query.length * query.radius


@step
def _threshold_to_follow(model: Model, work: Work) -> float:
    """The lowest score at which a row's edges are still worth following.

    The threshold depends on distance, not rank. So the walk ends early if the query's neighbours
    stand out, and continues if many vectors are about equally near.
    """
    last = heap.score_of(work.best[0])
    return max(last - work.progress[0].slack * _score_scale(model, work), heap.LOWEST)


@step
def threshold_to_refine(model: Model, work: Work) -> float:
    """The lowest score from signs at which a row may be a result, or be worth following."""
    slack = work.progress[0].slack * _score_scale(model, work)
    return _threshold_for_signs(work, slack, float32(0))


@step
def threshold_in_scan(model: Model, work: Work, slack: float) -> float:
    """Like `threshold_to_refine`, for the scan's scores.

    Its look-up tables are rounded, which matters for a query that is far from the mean.
    """
    progress, terms = work.progress[0], work.terms[0]
    radius = progress.radii / float32(max(progress.refined, 1))
    step_size = radius * work.query[0].length * model.estimator.linear * terms.slope * terms.step
    scaled_slack = slack * _score_scale(model, work)
    return _threshold_for_signs(work, scaled_slack, step_size * step_size * model.nbits / 48)


@step
def floor_for_scan(model: Model, request: Request, work: Work) -> float:
    """The score that a further list's rows must pass, in this round or a somewhat wider one."""
    progress = work.progress[0]
    if progress.nprobe <= progress.probed:
        return heap.LOWEST
    if request.seeds == request.slots:  # there are no errors to go by
        return progress.floor
    return threshold_in_scan(model, work, _LATER_SLACK * progress.slack)


@step
def _threshold_for_signs(work: Work, slack: float, rounding: float) -> float:
    """The lowest promising score from signs, given how those erred for the rows refined so far.

    They run high, since the rows were chosen by them. The more they do, the less they tell, so
    that counts towards their spread too. `rounding` is a further variance.
    """
    progress, last = work.progress[0], heap.score_of(work.best[0])
    count = max(progress.refined, 1)
    bias, variance = progress.errors / count, progress.squared_errors / count + rounding
    # The more rows compete, the less likely each must be to lose its place unseen.
    crowding = 2 * np.log(float32(max(progress.taken / (_UNCROWDED * progress.beam), 1)))
    reach = np.sqrt((progress.margin * progress.margin + crowding) * variance + slack * slack)
    return float32(max(last - max(bias + reach, 0), heap.LOWEST))


@stage
def take_waiting(model: Model, index: IndexView, work: Work) -> None:
    """Add the candidates that an earlier round left, and that this one finds promising."""
    query, progress, left = work.query[0], work.progress[0], 0
    threshold, first = heap.key_of(threshold_to_refine(model, work), 0), query.frontier
    for key in work.waiting[: progress.waiting]:
        work.rows[uint32(query.frontier)] = heap.number_of(key)
        work.waiting[uint32(left)] = key
        query.frontier += key > threshold
        left += key <= threshold
    progress.waiting = left
    for row in work.rows[first : query.frontier]:
        record_reading.prefetch_head(index.records, row)


@stage
def take_runners_up(model: Model, index: IndexView, request: Request, work: Work) -> None:
    """Add a few more of the scan's candidates, best first, while they are promising."""
    progress = work.progress[0]
    threshold = threshold_in_scan(model, work, progress.slack)
    most = max(request.beam, progress.taken // 4)  # the threshold moves less and less
    while progress.taken < progress.slots and work.query[0].frontier < most:
        key = work.found[progress.taken]
        if heap.score_of(key) <= threshold:  # it falls as more rows are taken
            threshold = threshold_in_scan(model, work, progress.slack)
        if heap.number_of(key) == heap.NOTHING or heap.score_of(key) <= threshold:
            break
        if not room_left(work):
            progress.status = OUT_OF_ROOM
            break
        slot = heap.number_of(key)
        progress.taken += 1
        row = index.blocks.rows[slot] if len(index.blocks.rows) else slot
        if 0 <= row < index.size:
            admit(int64(row), work)
            record_reading.prefetch_head(index.records, row)


@stage
def follow_edges(
    model: Model,
    index: IndexView,
    allowed: Filter,
    mask: Mask,
    request: Request,
    tile: Tile,
    work: Work,
) -> None:
    """Pop the best few rows from the queue, and add their unseen neighbours as candidates."""
    query, edges, visited = work.query[0], index.edges, work.visited[: request.marks]
    threshold = _threshold_to_follow(model, work)
    while query.frontier < _AT_ONCE and query.queued and heap.score_of(work.queue[0]) >= threshold:
        if room_left(work) < edges.shape[1]:
            work.progress[0].status = OUT_OF_ROOM
            break
        count, stamp = 0, visit_stamp(work)
        reached = edges[heap.number_of(work.queue[0])]
        if len(allowed.rows) or mask.shift != NO_MASK:
            reached = work.edges[: _allowed_edges(index, allowed, mask, reached, tile, work.edges)]
        # This loop has no branch, since one would often be mispredicted.
        for row in reached:
            work.slots[uint32(count)] = row
            count += mark_visited(visited, row, stamp) & (uint32(row) < index.size)
        for row in work.slots[:count]:
            record_reading.prefetch_head(index.records, row)
            admit(int64(row), work)
        query.queued = heap.pop(work.queue, query.queued)
    work.counts[0].steps += query.frontier > 0


@stage
def _allowed_edges(
    index: IndexView,
    allowed: Filter,
    mask: Mask,
    edges: np.ndarray,
    tile: Tile,
    reached: np.ndarray,
) -> int:
    """Write the allowed rows that a row has edges to, and return their count.

    Where a filter leaves few, its neighbours' neighbours make up the number.
    """
    width, count = len(edges), 0
    for row in edges:
        reached[uint32(count)] = row
        count += _exists(index, allowed, row)
    if mask.shift == NO_MASK:
        return count
    count = end = masking.keep_allowed(mask, reached[:count], tile)
    if 2 * count >= width:
        return count
    wanted = np.ceil((width - count) / (width * mask.share))
    bridges = edges[: int64(min(wanted, len(reached) // width - 1))]
    for bridge in bridges:
        record_reading.prefetch_edges(index.edges, min(uint32(bridge), index.size - 1))
    for bridge in bridges:
        if _exists(index, allowed, bridge):
            for place in range(width):
                reached[uint64(end + place)] = index.edges[uint32(bridge), place]
            end += width
    for row in reached[count : count + masking.keep_allowed(mask, reached[count:end], tile)]:
        reached[uint32(count)] = row
        count += _exists(index, allowed, row)
    return min(count, width)


@step
def _exists(index: IndexView, allowed: Filter, row: int) -> bool:
    is_in_range = uint32(row) < index.size
    return is_in_range & (uint32(row) >= len(allowed.rows) or allowed.rows[uint32(row)])


@stage
def read_heads(model: Model, router: Router, index: IndexView, work: Work) -> None:
    """Multiply each candidate's signs by the projected query, and compute its list's base."""
    count = work.query[0].frontier
    for place in range(count):
        row = work.rows[place]
        work.products[place] = record_reading.read_head(model, router, index.records, work, row)
    compute_bases(router, work)
    work.counts[0].estimated += count


@stage
def keep_promising(
    model: Model, router: Router, index: IndexView, work: Work, threshold: float
) -> None:
    """Leave waiting the candidates whose score from signs is below `threshold`."""
    query, progress, records = work.query[0], work.progress[0], index.records
    common, norm_weight = float32(shared_base(model, work)), model.scoring.norm_weight
    count, waiting = 0, progress.waiting
    for place in range(query.frontier):
        row, product = work.rows[place], work.products[place]
        radius, gain, cross_term = tiles.decode_slot(records, uint32(row), 0, 1)
        falls_back = record_reading.uses_fallback(records, row)
        estimator = model.fallback_estimator if falls_back else model.estimator
        t = product * estimator.factor * gain
        rho = t * (estimator.linear + estimator.cubic * t * t)
        score = common + record_reading.centroid_base(model, router, records, work, row)
        score += radius * (query.length * rho + query.weight * cross_term - norm_weight * radius)
        work.rows[uint32(count)], work.products[uint32(count)] = row, product
        work.estimates[uint32(count)] = score
        work.waiting[uint32(waiting)] = heap.key_of(score, row)
        is_left = score < threshold
        count += not is_left
        waiting += is_left
    for row in work.rows[:count]:
        record_reading.prefetch_rest(records, row)
        record_reading.prefetch_edges(index.edges, row)
    query.frontier, progress.waiting = count, waiting
