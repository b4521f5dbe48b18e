"""Choose the documents that go on to the next stage."""

import numpy as np
from numba import float32, int64, uint32

from signfull_faiss._kernels.compiling import Kernel, step
from signfull_faiss._kernels.layout import Floats, Ints

_HALVINGS = 40  # after which the scores that are left between the bounds count as equal


@Kernel
def keep_best(scores: Floats, rows: Ints, count: int) -> None:
    """Move the `count` best to the front, in their order. Of equal scores, the first are kept.

    It bisects the lowest score to keep: counting runs in SIMD, and has no branch to mispredict.
    """
    low = high = scores[0]
    for score in scores:
        low, high = min(low, score), max(high, score)
    above = int64(0)
    for _ in range(_HALVINGS):
        middle = low / float32(2) + high / float32(2)
        passing = _count_above(scores, middle)
        if passing > count:
            low = middle
        else:
            high, above = middle, passing
        if above == count:
            break
    kept, ties = int64(0), count - above
    for place in range(len(scores)):
        score = scores[place]
        is_tied = (ties > 0) & (score >= low) & (score <= high)
        scores[uint32(kept)], rows[uint32(kept)] = score, rows[place]
        kept += int64((score > high) | is_tied)
        ties -= int64(is_tied)


@step
def _count_above(scores: np.ndarray, bar: float) -> int:
    count = int64(0)
    for place in range(len(scores)):
        count += scores[place] > bar
    return count
