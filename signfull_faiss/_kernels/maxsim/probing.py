"""Find each query vector's nearest centroids, and the documents in their inverted lists."""

import numpy as np
from numba import float32, int16, int64, uint32

from signfull_faiss._kernels.compiling import stage, step
from signfull_faiss._kernels.layout import Flags
from signfull_faiss._kernels.maxsim.layout import LANES, Postings, Quantizer, Scratch, Search
from signfull_faiss._kernels.maxsim.query import ask_for, score_asked, with_bonus
from signfull_faiss._kernels.simd import lanes
from signfull_faiss._kernels.simd.lanes import Lanes, cast, full, load, maximum, store

_LOWEST = -32768
_SPARE_GROUPS = 4  # each query vector opens nprobe groups at each depth, and so many more


@stage
def route(
    quantizer: Quantizer, bonuses: np.ndarray, scratch: Scratch, nprobe: int
) -> tuple[int, Lanes]:
    """Put the centroids to probe in `scratch.parents`.

    Returns their count, and the floor: for each query vector, its best score among the others.
    """
    first_group = len(scratch.is_scored) - (len(quantizer.heads) - 1)
    scratch.parents[0], chosen, floor = len(scratch.is_scored) - 1, 1, full(32, _LOWEST, int16)
    for depth in range(quantizer.depth):
        count = 0
        for parent in scratch.parents[:chosen]:
            group = parent - first_group
            for child in quantizer.children[quantizer.heads[group] : quantizer.heads[group + 1]]:
                scratch.nodes[count] = child
                count += 1
        nodes, are_groups = scratch.nodes[:count], depth + 1 < quantizer.depth
        score_asked(quantizer, scratch, ask_for(nodes, scratch, int64(0)))
        wanted = min(nprobe + _SPARE_GROUPS * are_groups, count)
        floor, chosen = _floor(nodes, bonuses, scratch, wanted), 0
        for node in nodes:
            scratch.parents[chosen] = node
            chosen += (with_bonus(node, bonuses[uint32(node)], scratch) > floor) != 0
    return chosen, floor


@stage
def gather(
    call: Search, postings: Postings, probed: int, floor: Lanes, allowed: Flags, found: int
) -> int:
    """Raise the peaks of the probed lists' documents. Returns how many have been found by then."""
    scratch, bonuses = call.scratch, call.bonuses
    places, peaks = scratch.places, scratch.peaks
    for number in scratch.parents[:probed]:
        if number + 1 >= len(postings.heads):
            continue
        scores = maximum(with_bonus(number, bonuses[number], scratch), floor)
        for document in postings.documents[postings.heads[number] : postings.heads[number + 1]]:
            if len(allowed) and not allowed[uint32(document)]:
                continue
            # A branch on whether the document is new would often be mispredicted.
            scratch.found[uint32(found)] = document
            store(peaks, found * LANES, floor)
            known = places[uint32(document)]
            found += known == 0
            place = places[uint32(document)] = max(known, uint32(found * (known == 0)))
            at = (int64(place) - 1) * LANES
            store(peaks, at, maximum(load(peaks, at, 32), scores))
    return found


@step
def add_up(floor: Lanes, unit: float, scratch: Scratch, found: int) -> None:
    """Fill in `rough`, and clear `places` for the next query."""
    weights, lowest = load(scratch.weights, 0, 32) * unit, cast(floor, float32)
    for place in range(found):
        peaks = cast(load(scratch.peaks, place * LANES, 32), float32)
        scratch.rough[place] = lanes.total((peaks - lowest) * weights)
        scratch.places[uint32(scratch.found[place])] = 0


@step
def _floor(nodes: np.ndarray, bonuses: np.ndarray, scratch: Scratch, wanted: int) -> Lanes:
    """In each lane, the best score that is not among the `wanted` best."""
    ranked, floor = scratch.ranked, full(32, _LOWEST, int16)
    for at in range(0, (wanted + 1) * LANES, LANES):
        store(ranked, at, floor)
    for node in nodes:
        scores = with_bonus(node, bonuses[uint32(node)], scratch)
        if scores > floor:
            for at in range(0, (wanted + 1) * LANES, LANES):
                held = load(ranked, at, 32)
                floor, scores = maximum(held, scores), lanes.minimum(held, scores)
                store(ranked, at, floor)
    return floor
