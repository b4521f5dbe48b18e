"""Stage 2: scan the signs in the inverted lists, and put each query's best slots in `found`."""

import numpy as np
from numba import float32, int64, uint32

from signfull_faiss._kernels.compiling import stage, step
from signfull_faiss._kernels.layout import BLOCK, NO_BLOCK, Blocks, Filter, Model, Request
from signfull_faiss._kernels.search import candidates, heap, tiles
from signfull_faiss._kernels.search.routing import is_near, is_too_far
from signfull_faiss._kernels.search.sums import add_up, add_up_four
from signfull_faiss._kernels.search.workspace import TILE, Scratch, Tile, Work, four_works, work_of
from signfull_faiss._kernels.simd import lanes


@step
def prefetch_lists(blocks: Blocks, probes: np.ndarray) -> None:
    for key in probes:
        head = blocks.heads[min(heap.number_of(key), len(blocks.heads) - 1)]
        lanes.prefetch(blocks.following, head)
        lanes.prefetch(blocks.masks, head)


@stage
def scan_lists(
    probes: np.ndarray,
    stop_ratio: float,
    model: Model,
    blocks: Blocks,
    allowed: Filter,
    request: Request,
    tile: Tile,
    work: Work,
) -> None:
    """Scan the probed lists. With more than nprobe of them, it resumes the previous scan."""
    found, resumes = work.found[: request.slots], len(probes) > request.nprobe
    norm_weight, unit = model.scoring.norm_weight, model.scoring.normalises
    judged = work.judged[: request.marks]
    if not resumes:
        heap.clear(found, request.floor)
        candidates.forget_marks(work)
    place = seen = 0
    block, base = NO_BLOCK, float32(0)
    while True:
        count, bar = int64(0), heap.score_of(found[0])
        while count < TILE:
            if block == NO_BLOCK:
                ended = place == len(probes) or heap.number_of(probes[place]) == heap.NOTHING
                if ended or seen >= allowed.enough:
                    break
                if resumes:
                    if not is_near(probes, place, request, bar):
                        break
                elif request.may_stop and is_too_far(probes, place, stop_ratio, bar):
                    break
                number = uint32(heap.number_of(probes[place]))
                if work.bases[number].scanned != work.query[0].number:
                    block, work.bases[number].scanned = blocks.heads[number], work.query[0].number
                base = heap.score_of(probes[place]) if model.list_centred else float32(0)
                place += 1
            block, count, more = tiles.gather(blocks, allowed.masks, block, base, tile, count)
            seen += more
        if not count:
            break
        add_up(blocks, tile.blocks[:count], work.tables[0], work.mismatches)
        for taken in tile.blocks[: count if len(judged) else 0]:
            lanes.prefetch(blocks.rows, taken * BLOCK)
            lanes.prefetch(blocks.rows, taken * BLOCK + 16)
        tiles.read_scalars(blocks, tile, count, norm_weight, unit)
        tiles.score(blocks, model, tile, count, work, norm_weight, unit)
        heap.offer_tile(found, tile, count)
        if len(judged):
            _mark(blocks, tile.blocks[:count], judged, candidates.stamp_of(work))
    for key in found:
        lanes.prefetch(blocks.rows, heap.number_of(key))


@stage
def scan_all(
    model: Model, blocks: Blocks, allowed: Filter, request: Request, scratch: Scratch, members: int
) -> None:
    """Scan a flat index. All the queries of the group score each tile while it is in the cache."""
    tile, norm_weight, unit = scratch.tile, model.scoring.norm_weight, model.scoring.normalises
    for member in range(members):
        heap.clear(work_of(scratch, member).found[: request.slots], request.floor)
    block = int64(blocks.heads[0])
    while block != NO_BLOCK:
        block, count, _ = tiles.gather(blocks, allowed.masks, block, 0, tile, int64(0))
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
            tiles.score(blocks, model, tile, count, work, norm_weight, unit)
            heap.offer_tile(work.found[: request.slots], tile, count)


@step
def _mark(blocks: Blocks, numbers: np.ndarray, judged: np.ndarray, stamp: int) -> None:
    """So that the graph walk skips the scanned rows. About half of its links lead to them."""
    for number in numbers:
        for lane in range(BLOCK):
            candidates.mark(judged, blocks.rows[uint32(number * BLOCK + lane)], stamp)
