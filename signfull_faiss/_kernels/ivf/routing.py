"""Stage 1: choose the inverted lists to probe.

With few lists, every centroid is scored. With more, centroids are first shortlisted by their signs.
With very many, they are the leaves of a tree whose depth is logarithmic in nlist.
"""

import numpy as np
from numba import boolean, float32, float64, int64, uint32

from signfull_faiss._kernels import heap
from signfull_faiss._kernels.compiler import stage, step
from signfull_faiss._kernels.ivf import tiles
from signfull_faiss._kernels.ivf.query import dot
from signfull_faiss._kernels.ivf.views import NO_BLOCK, Filter, Model, Router
from signfull_faiss._kernels.ivf.workspace import TILE, Tile, Work
from signfull_faiss._kernels.simd import lanes

_AHEAD = 6  # prefetch distance, in centroids
_OFFERED = 64  # lists at a time
_SPARE = 4  # added to nprobe in sizing the shortlist, so that even nprobe = 1 has alternatives
# Signs cannot tell centroids apart whose squared distances from the query are all below this share
# of its squared length. That happens far from the mean, and then every centroid is scored.
_UNRESOLVED = 0.05


@stage
def route(
    model: Model, router: Router, allowed: Filter, tile: Tile, work: Work, probes: np.ndarray
) -> None:
    """Leave in `probes` the nearest lists that the scan has not visited, nearest first."""
    depth = work.progress[0].lists_read + len(probes)
    heap.clear(probes, heap.LOWEST)
    shortlist = work.shortlist[: int(router.oversampling * (depth + _SPARE))]
    if len(router.codes.rows) and 3 * len(shortlist) < len(allowed.lists):
        count = _descend(model, router, allowed, tile, work, shortlist)
        farthest = _offer_lists(router, allowed, tile, work, work.rows[:count], probes)
        is_full = heap.number_of(probes[0]) != heap.NOTHING
        if is_full and not -_UNRESOLVED * work.query[0].square < farthest < 0:
            return heap.sort(probes)
        heap.clear(probes, heap.LOWEST)
    _offer_lists(router, allowed, tile, work, allowed.lists, probes)
    heap.sort(probes)


@step
def ask_for_base(work: Work, number: int) -> None:
    """Note that a list's base is needed, unless the query has it already. There is no branch."""
    query, base = work.query[0], work.bases[uint32(number)]
    work.asked[uint32(query.asked)] = number
    query.asked += base.stamp != query.number
    base.stamp = query.number


@stage
def compute_bases(router: Router, work: Work) -> None:
    """Compute the part of the formula's `base` that belongs to each list that was asked for.

    For a distance, it is minus half the squared distance from the query to the centroid. It is
    added up in float64, since far from the mean its three terms nearly cancel.
    """
    query, centroids = work.query[0], router.centroids
    asked, scale = work.asked[: query.asked], float64(query.unit) * query.length
    for number in asked[:_AHEAD]:
        _prefetch_centroid(router, number)
    for place, number in enumerate(asked):
        _prefetch_centroid(router, asked[uint32(min(place + _AHEAD, len(asked) - 1))])
        product = dot(centroids, 0, number, work)
        if len(centroids.units) > 1 and centroids.units[1, number]:
            product += dot(centroids, 1, number, work)
        offset = query.weight * router.offsets[number]
        work.bases[number].value = product * scale + offset - query.square
    work.counts[0].centroids += len(asked)
    query.asked = 0


@step
def _prefetch_centroid(router: Router, number: int) -> None:
    weights = router.centroids.weights[0, number]
    for line in range(0, len(weights), 64):
        lanes.prefetch(weights, line)
    lanes.prefetch(router.centroids.units[0], number)
    lanes.prefetch(router.offsets, number)


@stage
def _offer_lists(
    router: Router, allowed: Filter, tile: Tile, work: Work, numbers: np.ndarray, probes: np.ndarray
) -> float:
    """Offer these lists to `probes`, and return the lowest of their scores."""
    for number in numbers:
        ask_for_base(work, number)
    compute_bases(router, work)
    lowest, scan, count = -heap.LOWEST, work.progress[0].scan, int64(0)
    for number in numbers:
        if number >= len(allowed.skipped) or not allowed.skipped[number]:
            base = work.bases[uint32(number)]
            lowest = min(lowest, base.value)
            key = heap.key_of(base.value, number)
            tile.keys[uint32(count)] = key
            count += (base.scanned != scan) & (key > probes[0])
        if count == _OFFERED:
            heap.offer_keys(probes, tile.keys, count)
            count = 0
    heap.offer_keys(probes, tile.keys, count)
    return lowest


@step
def _descend(
    model: Model, router: Router, allowed: Filter, tile: Tile, work: Work, shortlist: np.ndarray
) -> int:
    """Descend the tree, put the shortlisted centroids in `work.rows`, and return their count."""
    query, count = work.query[0], int64(0)
    filtered = len(allowed.lists) < len(router.lists)  # then a group may have no allowed list
    for depth, breadth in enumerate(router.breadths):
        kept = len(work.groups) if filtered else int(breadth * len(shortlist) ** 0.5) + 1
        groups = work.groups[:kept]
        heap.clear(groups, heap.LOWEST)
        if depth:
            count = _best_children(model, router, allowed, tile, work, count, groups)
            continue
        for number, offset in enumerate(router.root_offsets):
            product = float32(dot(router.roots, 0, number, work)) * query.unit * query.length
            heap.offer(groups, heap.key_of(product + query.weight * offset, number))
        for key in groups:
            work.rows[count] = heap.number_of(key)
            count += heap.number_of(key) != heap.NOTHING
    heap.clear(shortlist, heap.LOWEST)
    return _best_children(model, router, allowed, tile, work, count, shortlist)


@stage
def _best_children(
    model: Model,
    router: Router,
    allowed: Filter,
    tile: Tile,
    work: Work,
    parents: int,
    best: np.ndarray,
) -> int:
    """Replace the groups in `work.rows` with their best children by signs. Returns the count."""
    codes, count = router.codes, int64(0)
    for number in work.rows[:parents]:
        block = int64(codes.heads[number])
        while block != NO_BLOCK:
            block, count = tiles.gather_blocks(codes, allowed.centroid_masks, block, 0, tile, count)
            if count == TILE:
                _scan_centroids(model, router, tile, count, work, best)
                count = 0
    _scan_centroids(model, router, tile, count, work, best)
    count = 0
    for key in best:
        if heap.number_of(key) != heap.NOTHING:
            work.rows[count] = codes.rows[heap.number_of(key)]
            count += 1
    return count


@stage
def _scan_centroids(
    model: Model, router: Router, tile: Tile, count: int, work: Work, shortlist: np.ndarray
) -> None:
    tiles.scan_tile(router.codes, model, tile, count, work, float32(0), boolean(False))
    tiles.offer_tile(shortlist, tile, count)
