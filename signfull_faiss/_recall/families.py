"""The rows to hold out when a stored row serves as a test query.

Rows often come in families, such as the chunks of one document or the frames of one video. A stored
row finds its own family, which is easy, while a real query has no family in the index. So the test
leaves out the rows that were added just before and after the row, and those that are far nearer to
it than the rest. The first rule needs the rows in their natural order, and the second does not.
`_search/fastscan/holdout.py` also hides any list of which those rows make up a quarter or more,
since they have placed its centroid.
"""

import numpy as np

from signfull_faiss._runtime.arrays import drop_repeats

NEAREST = 128  # rows among which a gap is looked for
_WINDOW = 64  # rows on each side, in the order added
MOST_HELD_OUT = NEAREST + 2 * _WINDOW + 1
# A gap is a jump in squared distance by one of these factors. The smaller one counts only if most
# rows have such a gap. Otherwise it is ordinary, as near a rare word, and real queries meet it too.
_GAP, _WIDE_GAP, _MOST = 1.5, 4, 0.6
_LEAST_DISTANCE = 1e-6  # of the farthest; anything less is rounding


def families(
    own: np.ndarray, near: np.ndarray, distances: np.ndarray, live: np.ndarray
) -> np.ndarray:
    """For each of the rows `own`, the distinct rows to hold out, padded with -1.

    Args:
        near: each one's nearest rows, padded with -1.
        distances: to those rows, squared or in any multiple of that.
        live: all the rows, in the order added. In a small index, families are kept smaller.
    """
    reach = min(_WINDOW, len(live) // 50)
    beside = live.take(live.searchsorted(own)[:, None] + np.arange(-reach, reach + 1), mode="clip")
    most = min(NEAREST, len(live) // 4 + 1)
    near, distances = near[:, :most], distances[:, :most]
    close = _before_the_gap(near, distances, _GAP)
    if ((close >= 0) & (close != own[:, None])).any(axis=1).mean() < _MOST:
        close = _before_the_gap(near, distances, _WIDE_GAP)
    return drop_repeats(np.hstack([beside, close]))


def _before_the_gap(near: np.ndarray, distances: np.ndarray, gap: float) -> np.ndarray:
    """The rows that come before the last jump in distance."""
    distances = np.where(near < 0, np.nan, distances)
    ordered = np.sort(distances, axis=1)
    floor = _LEAST_DISTANCE * np.fmax.reduce(ordered, axis=1, keepdims=True, initial=0)
    is_jump = ordered[:, 1:] > gap * np.maximum(ordered[:, :-1], floor)
    edge = ordered[:, :-1].max(axis=1, keepdims=True, where=is_jump, initial=-np.inf)
    return np.where(distances <= edge, near, -1)
