"""Allocate the memory that these kernels work in."""

import numpy as np

from signfull_faiss._kernels.maxsim.layout import (
    COUNTS,
    LANES,
    WORD,
    Quantizer,
    QueryLanes,
    Ranking,
    Stage,
)
from signfull_faiss._runtime.arrays import round_up
from signfull_faiss._runtime.memory import empty_aligned


def new_query_lanes(quantizer: Quantizer, d: int) -> QueryLanes:
    nodes = len(quantizer.nodes.units)

    def in_lanes(rows: int, dtype: type = np.int16) -> np.ndarray:
        return empty_aligned((rows * LANES,), dtype)

    return QueryLanes(
        query=in_lanes(round_up(d, 4)),
        units=in_lanes(1, np.float32),
        totals=in_lanes(1, np.int32),
        along=in_lanes(1, np.float32),
        weights=in_lanes(1, np.float32),
        rest=empty_aligned(quantizer.mean_direction.shape, np.float32),
        summed=empty_aligned(quantizer.mean_direction.shape, np.float32),
        tables=in_lanes(4 * len(quantizer.decoder.units)),
        byte_tables=in_lanes(4 * round_up(d, 8 * WORD), np.int8),
        byte_units=in_lanes(1, np.float32),
        scores=in_lanes(nodes),
        is_scored=np.empty(nodes, bool),
        asked=np.empty(nodes + 1, np.int32),
        nodes=np.empty(nodes, np.int32),
        parents=np.empty(nodes, np.int32),
        maxima=in_lanes(nodes),
    )


def new_ranking(documents: int) -> Ranking:
    """Pages that a search does not touch take no memory."""
    size = documents + 1 + LANES

    def each(dtype: type = np.float32) -> np.ndarray:
        return np.empty(size, dtype)

    return Ranking(
        counts=np.zeros(1, COUNTS),
        places=np.zeros(size, np.uint32),
        found=each(np.int32),
        peaks=empty_aligned((size * LANES,), np.int16),
        of_offsets=each(),
        rough=Stage(each(), each(), each(np.int32), each(np.int64)),
        by_plane=Stage(each(), each(), each(np.int32), each(np.int64)),
        final=each(),
        documents=each(np.int32),
        totals=each(),
    )
