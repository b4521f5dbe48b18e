"""What a query costs, counted from what it reads. The weights are about nanoseconds on one core.

They are fixed, so that a busy or a different machine makes the same choices.
"""

import numpy as np

from signfull_faiss._coding.codec import Codec
from signfull_faiss._kernels.layout import BLOCK


def work(codec: Codec, nprobe: int, blocks: float, candidates: int) -> float:
    d, nbits, nlist = codec.encoder.d, codec.encoder.nbits, codec.nlist
    block, centre = 25 + nbits / 7, 35 + d / 12
    routing = nlist * centre
    if codec.centres and "reach" in codec.centres.arrays:
        shortlist = codec.centres.arrays["reach"][0] * (nprobe + 4)
        routing = min(routing, min(nlist, 8192) / BLOCK * block + shortlist * centre)
    candidate = 50 + nbits / 12 + d * codec.refine / 30
    copies = 1 + 0.8 * codec.spill
    return float(
        6000
        + nbits * d / 35
        + routing
        + 60 * nprobe
        + blocks * block
        + copies * candidates * candidate
    )


def blocks_scanned(sizes: np.ndarray, probed: np.ndarray) -> np.ndarray:
    """For each nprobe from 1 up, on average over queries with the lists (nq, most) in order."""
    return np.ceil(sizes / BLOCK)[probed].mean(axis=0).cumsum()
