"""What a query costs, counted from what it reads. The weights are about nanoseconds on one core.

They are fixed, so that a busy or a different machine makes the same choices.
"""

from signfull_faiss._coding.codec import Codec


def work(
    codec: Codec,
    blocks: float,
    centroids: float = 0,
    rounds: float = 0,
    estimated: float = 0,
    refined: float = 0,
) -> float:
    d, nbits = codec.encoder.d, codec.encoder.nbits
    return float(
        4000
        + nbits * d / 45
        + blocks * (40 + nbits * 0.36)
        + centroids * (20 + d / 16)
        + rounds * 200
        + estimated * (35 + nbits / 20)
        + refined * (50 + nbits / 12 + d * codec.refine / 40)
    )
