"""Allocate the memory that these kernels work in."""

import numpy as np

from signfull_faiss._kernels.maxsim.layout import LANES, Quantizer, Scratch
from signfull_faiss._runtime.arrays import rounded_up
from signfull_faiss._runtime.memory import aligned


def new_scratch(quantizer: Quantizer, d: int, documents: int) -> Scratch:
    """Pages that a search does not touch take no memory."""
    nodes, documents = len(quantizer.nodes.units), documents + 1

    def in_lanes(rows: int, dtype: type = np.int16) -> np.ndarray:
        return aligned((rows * LANES,), dtype)

    return Scratch(
        query=in_lanes(rounded_up(d, 4)),
        units=in_lanes(1, np.float32),
        totals=in_lanes(1, np.int32),
        along=in_lanes(1, np.float32),
        weights=in_lanes(1, np.float32),
        rest=aligned(quantizer.mean_direction.shape, np.float32),
        summed=aligned(quantizer.mean_direction.shape, np.float32),
        tables=in_lanes(4 * len(quantizer.decoder.units)),
        scores=in_lanes(nodes),
        is_scored=np.empty(nodes, bool),
        asked=np.empty(nodes + 1, np.int32),
        nodes=np.empty(nodes, np.int32),
        parents=np.empty(nodes, np.int32),
        ranked=in_lanes(nodes + 1),
        places=np.zeros(documents, np.uint32),
        found=np.empty(documents, np.int32),
        peaks=in_lanes(documents),
        rough=np.empty(documents, np.float32),
    )
