"""Choose the documents that go on to the next stage, and predict their scores there."""

from typing import NamedTuple

import numpy as np
from numba import float32
from numba.cpython.unsafe.numbers import trailing_zeros

from signfull_faiss._kernels.compiling import stage, step
from signfull_faiss._kernels.maxsim.layout import LANES, Stage
from signfull_faiss._kernels.search.heap import LOWEST, count_above
from signfull_faiss._kernels.simd import lanes
from signfull_faiss._kernels.simd.lanes import full, load

_HALVINGS = 30  # after which the scores that are left between the bounds count as equal
_STEEPEST = 2
_UPPER_MOMENT = 1.5  # the mean of max(x, 0) ** 4, for a standard normal x


class Trend(NamedTuple):
    """A finer score is about `shift + slope * score`."""

    shift: float
    slope: float
    variance: float


@stage
def _take_best(waiting: np.ndarray, cut: float, most: int, places: np.ndarray) -> int:
    """Those above the cut wait no longer, or the best of them if too many. Returns how many."""
    low, high = _bounds(waiting, cut, most)
    return _take_above(waiting, low, most, places, _take_above(waiting, high, most, places, 0))


@stage
def _fit_trend(one: Stage, count: int, finer: np.ndarray) -> Trend:
    """By least squares, on the first so many documents that passed.

    Only a gain can make a winner, and a rare word brings a large one. So the variance is that of
    the normal distribution whose upper half has the same fourth moment.
    """
    x, y, passed = one.scores, finer, one.passed[:count]
    mean_x = mean_y = xx = xy = moment = 0.0
    for place in passed:
        mean_x, mean_y = mean_x + x[place] / count, mean_y + y[place] / count
    for place in passed:
        xx, xy = xx + (x[place] - mean_x) ** 2, xy + (x[place] - mean_x) * (y[place] - mean_y)
    slope = min(max(xy / (xx + 1e-300), 1), _STEEPEST)
    for place in passed:
        moment += max(y[place] - mean_y - slope * (x[place] - mean_x), 0) ** 4 / count
    variance = np.sqrt(moment / _UPPER_MOMENT) * count / max(count - 3, 1)
    return Trend(mean_y - slope * mean_x, slope, variance)


@step
def _bounds(waiting: np.ndarray, cut: float, most: int) -> tuple[float, float]:
    """No more than so many exceed the second, and the rest are tied above the first."""
    if count_above(waiting, cut) <= most:
        return cut, cut
    lows, highs = full(32, -LOWEST, float32), full(32, cut, float32)
    for at in range(0, len(waiting), LANES):
        scores = load(waiting, at, 32)
        lows = lanes.minimum(lows, lanes.where(scores > cut, scores, lows))
        highs = lanes.maximum(highs, scores)
    low, high = lanes.smallest(lows), lanes.largest(highs)
    for _ in range(_HALVINGS if most else 0):
        middle = low / float32(2) + high / float32(2)
        passing = count_above(waiting, middle)
        low, high, cut = (middle, high, middle) if passing > most else (low, middle, cut)
        if passing == most:
            break
    return cut, high


@step
def _take_above(waiting: np.ndarray, cut: float, most: int, places: np.ndarray, count: int) -> int:
    for at in range(0, len(waiting) * (count < most), LANES):
        passing = load(waiting, at, 32) > cut
        while passing and count < most:
            places[count] = place = at + trailing_zeros(passing)
            waiting[place], passing, count = LOWEST, passing & (passing - 1), count + 1
    return count
