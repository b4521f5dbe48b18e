"""Stage 2: scan the signs in the inverted lists, and put each query's best slots in `found`."""

import numpy as np
from numba import float32, int64, uint32

from signfull_faiss._kernels import heap
from signfull_faiss._kernels.compiler import stage, step
from signfull_faiss._kernels.ivf import masking, tiles, walking
from signfull_faiss._kernels.ivf.tiles import add_up, add_up_four
from signfull_faiss._kernels.ivf.views import BLOCK, NO_BLOCK, Blocks, Filter, Mask, Model, Request
from signfull_faiss._kernels.ivf.workspace import TILE, Scratch, Tile, Work, four_works, work_of
from signfull_faiss._kernels.simd import lanes

MORE_SLOTS = 3  # times as many, for a scan that needs them
_LEAST_MARKED = 0.2  # of the rows


@stage
def start(request: Request, work: Work, slots: int) -> None:
    """Start a scan from the nearest list, which keeps so many slots."""
    progress = work.progress[0]
    progress.scan += 1
    if not progress.scan:  # the counter has wrapped, so old stamps could look current
        for number in range(len(work.bases)):
            work.bases[number].scanned = 0
        progress.scan = 1
    progress.routed = progress.passed = progress.lists_read = progress.probed = progress.taken = 0
    progress.slots, progress.floor = slots, heap.LOWEST
    heap.clear(work.found[:slots], request.floor)


@step
def resume(request: Request, work: Work, floor: float) -> None:
    """Make the sorted `found` a heap again, of the slots that are not taken and pass a floor."""
    progress = work.progress[0]
    found, empty = work.found[: progress.slots], heap.key_of(floor, heap.NOTHING)
    left = 0
    for key in found[progress.taken :]:
        found[left] = key
        left += (key > empty) & (heap.number_of(key) != heap.NOTHING)
    if request.grows:  # a query that has needed many candidates will need more
        progress.slots = max(progress.slots, min(2 * progress.refined, MORE_SLOTS * request.slots))
    heap.clear(work.found[left : progress.slots], floor)
    heap.reverse(work.found[: progress.slots])
    progress.taken = 0


@step
def prefetch_lists(blocks: Blocks, mask: Mask, probes: np.ndarray) -> None:
    for key in probes:
        head = blocks.heads[min(heap.number_of(key), len(blocks.heads) - 1)]
        lanes.prefetch(blocks.following, head)
        lanes.prefetch(blocks.masks, head)
        for row in range(0, 0 if mask.is_in_masks else 4 * BLOCK, 16):
            lanes.prefetch(blocks.rows, head * BLOCK + row)


@stage
def scan_lists(
    model: Model,
    blocks: Blocks,
    allowed: Filter,
    mask: Mask,
    request: Request,
    tile: Tile,
    work: Work,
) -> None:
    """Go on down the routed lists, until they end or the round's nprobe have been scanned.

    Where there are several rounds, a list with no allowed row does not count. Nor does it before
    a walk has a row to start from.
    """
    progress, visited = work.progress[0], work.visited[: request.marks]
    found, counts_all = work.found[: progress.slots], len(request.rounds.each) == 1
    norm_weight, unit = model.scoring.norm_weight, model.scoring.normalises
    # Edges seldom lead to the further lists, whose marks would only crowd out the others. Under a
    # narrow filter, most marks would be of rows that no edge may lead to.
    most_marked = len(visited) // (2 * BLOCK) if mask.share > _LEAST_MARKED else 0
    block, score, is_counted = NO_BLOCK, float32(0), True
    while True:
        count = int64(0)
        while count < TILE:
            if block == NO_BLOCK:
                if progress.probed >= progress.nprobe or progress.passed == progress.routed:
                    break
                key = work.probes[progress.passed]
                progress.passed += 1
                number, score = uint32(heap.number_of(key)), heap.score_of(key)
                block = blocks.heads[number]
                work.bases[number].scanned = progress.scan
                progress.lists_read += 1
                is_counted = False
            first = count
            base = score if model.list_centred else float32(0)
            block, count = tiles.gather_blocks(blocks, allowed.masks, block, base, tile, count)
            if not mask.is_in_masks:
                count = masking.narrow_tile(mask, blocks, tile, first, count)
            counts_if_empty = counts_all and (progress.probed > 0 or not request.marks)
            if not is_counted and (counts_if_empty or count > first):
                progress.nearest = progress.nearest if progress.probed else score
                progress.probed += 1
                is_counted = True
        if not count:
            break
        marked = tile.blocks[: max(min(count, most_marked - progress.marked), 0)]
        progress.marked += len(marked)
        for taken in marked:
            lanes.prefetch(blocks.rows, taken * BLOCK)
            lanes.prefetch(blocks.rows, taken * BLOCK + 16)
        tiles.scan_tile(blocks, model, tile, count, work, norm_weight, unit)
        tiles.offer_tile(found, tile, count)
        _mark_scanned_rows(blocks, marked, visited, walking.visit_stamp(work))
    for key in found:
        lanes.prefetch(blocks.rows, heap.number_of(key))


@stage
def scan_all(
    model: Model, blocks: Blocks, allowed: Filter, mask: Mask, scratch: Scratch, members: int
) -> None:
    """Scan a flat index. All the queries of the group score each tile while it is in the cache."""
    tile, norm_weight, unit = scratch.tile, model.scoring.norm_weight, model.scoring.normalises
    block = int64(blocks.heads[0])
    while block != NO_BLOCK:
        block, count = tiles.gather_blocks(blocks, allowed.masks, block, 0, tile, int64(0))
        if not mask.is_in_masks:
            count = masking.narrow_tile(mask, blocks, tile, int64(0), count)
        for member in range(0, members & -4, 4):
            a, b, c, d = four_works(scratch, member)
            tables = a.tables[0], b.tables[0], c.tables[0], d.tables[0]
            sums = a.mismatches, b.mismatches, c.mismatches, d.mismatches
            add_up_four(blocks, tile.blocks[:count], tables, sums)
        tiles.read_scalars(blocks, tile, count, norm_weight, unit)
        for member in range(members):
            work = work_of(scratch, member)
            if member >= members & -4:
                add_up(blocks, tile.blocks[:count], work.tables[0], work.mismatches)
            tiles.score_tile(blocks, model, tile, count, work, norm_weight, unit)
            tiles.offer_tile(work.found[: work.progress[0].slots], tile, count)
    for member in range(members):
        progress = work_of(scratch, member).progress[0]
        progress.lists_read = progress.probed = 1


@step
def _mark_scanned_rows(
    blocks: Blocks, numbers: np.ndarray, visited: np.ndarray, stamp: int
) -> None:
    """Mark scanned rows as visited, since about half of the walk's edges lead to them."""
    for number in numbers:
        for lane in range(BLOCK):
            walking.mark_visited(visited, blocks.rows[uint32(number * BLOCK + lane)], stamp)
