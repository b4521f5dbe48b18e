"""Documents in a table whose rows are their chunks.

A document's chunks are adjacent rows with the same id, and `Ids.find` gives the last of them.
"""

import numpy as np

from signfull_faiss._runtime.arrays import spans
from signfull_faiss._storage.ids import Ids


def last_chunks(ids: Ids) -> np.ndarray:
    """Of all the live documents."""
    if ids.fixed is None or not ids.stored:
        return np.arange(len(ids))
    is_last = np.append(ids.fixed[1:] != ids.fixed[:-1], True)
    # An upsert puts the same id after the tombstones of its old chunks, and never before them.
    return np.flatnonzero(is_last if ids.live is None else is_last & ids.live)


def all_chunks(ids: Ids, last: np.ndarray) -> np.ndarray:
    """Of the live documents that end at these rows, one document after another."""
    if (fixed := ids.fixed) is None:
        return last

    def is_own(rows: np.ndarray) -> np.ndarray:
        places = rows.clip(0)
        is_live = rows >= 0 if ids.live is None else (rows >= 0) & ids.live[places]
        return is_live & (fixed[places] == fixed[last])

    step, first = 1, last
    while is_own(last - step).any():
        step *= 2
    while step := step // 2:
        first = first - step * is_own(first - step)
    return spans(first, last + 1 - first)
