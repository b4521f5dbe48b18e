"""What a query costs, counted from what it reads. The weights are about nanoseconds on one core.

They are fixed, so that a busy or a different machine makes the same choices.
`python -m bench work` compares them with the clock.
"""

from signfull_faiss._coding.codec import Codec

_LONG_LIST = 192  # rows


def work(
    codec: Codec,
    blocks: float,
    centroids: float = 0,
    lists: float = 0,
    slots: float = 0,
    steps: float = 0,
    estimated: float = 0,
    refined: float = 0,
) -> float:
    d, nbits = codec.encoder.d, codec.encoder.nbits
    return float(
        3000
        + nbits * d / 80
        + blocks * (20 + nbits / 5)
        + centroids * (16 + d / 16)
        + lists * 15
        + slots * 8
        + steps * 50
        + estimated * (20 + nbits / 32)
        + refined * (30 + nbits / 32 + d * codec.refine / 80)
    )


def scan_work(codec: Codec, lists: float, blocks: float) -> float:
    """The work of scanning lists alone, without what every query costs."""
    return work(codec, blocks, centroids=1.5 * lists) - work(codec, 0)


def ideal_lists(rows: int, are_long: bool = False) -> int:
    """Short lists suit rows in tight clusters. Otherwise long ones are quicker, up to a point."""
    short = 6 * rows**0.5
    return int(min(max(short / 4, rows / _LONG_LIST), short) if are_long else short)
