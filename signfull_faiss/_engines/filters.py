"""Allow-lists for FastScan: a mask for each block, and how far to look for the rows they admit."""

import math
from typing import Any, NamedTuple

import numpy as np

from signfull_faiss._arrays import padded
from signfull_faiss._blocks import mark
from signfull_faiss._engines.base import Selection
from signfull_faiss._ids import Ids
from signfull_faiss._kernels.calls import ALL
from signfull_faiss._kernels.layout import BLOCK, Filter, Router
from signfull_faiss._stores.fastscan import FastScan

_FEW_ROWS = 256  # scoring so few takes no longer than finding the best of them
_SAMPLE = 1024


class Prepared(NamedTuple):
    allowed: Filter
    rows: np.ndarray | None  # (1, c), if they are few


def masks_for(store: FastScan, rows: np.ndarray, earlier: np.ndarray | None = None) -> np.ndarray:
    blocks = len(store.lists.masks)
    masks = np.zeros(blocks, np.uint32) if earlier is None else padded(earlier, blocks).copy()
    mark(masks, store.slots_of(rows).ravel())
    return masks


def select(
    store: FastScan, router: Router, rows: np.ndarray, earlier: Selection | None
) -> Selection:
    masks = masks_for(store, rows, earlier.marks if earlier else None) & store.lists.masks
    size = int(np.bitwise_count(masks).sum()) // store.copies
    used = np.zeros(store.nlist or 1, bool)
    used[store.lists.owners[masks != 0]] = True
    centre_masks = np.packbits(used[router.codes.rows], bitorder="little").view(np.uint32)
    allowed = Filter(masks, np.flatnonzero(used).astype(np.int32), centre_masks, ALL)
    few = np.unique(store.rows_in(masks))[None] if size <= _FEW_ROWS else None
    return Selection(size, masks, Prepared(allowed, few))


def reach(
    store: FastScan, total: int, among: Selection, count: int
) -> tuple[Filter, int, np.ndarray | None, int]:
    """The filter, the lists to probe, the rows to score in place of that, and the candidates.

    The nearest allowed rows lie further out than the nearest of all, and so in more lists.
    """
    allowed, few = among.extra
    if few is not None or not store.nlist:
        return allowed, 1, few, count
    further = math.sqrt(total / among.size)
    nprobe = math.ceil(store.nprobe * further)
    # Were the rows spread evenly, this many lists would hold the candidates several times over.
    nprobe = max(
        nprobe,
        math.ceil(
            len(allowed.lists) * (1 - among.size / total) * max(_FEW_ROWS, 2 * count) / among.size
        ),
    )
    return allowed, min(nprobe, len(allowed.lists)), None, count


def estimate(ids: Ids, selector: Any) -> float:
    """About how many rows a selector admits. Only a narrow one is tested on them all."""
    step = max(ids.stored // _SAMPLE, 1)
    sample = np.arange(0, ids.stored, step)
    sample = np.minimum(sample + sample * 2654435761 // step % step, ids.stored - 1)  # no stride
    admitted = len(ids.selected(selector, sample))
    return admitted * step if admitted >= 32 or step == 1 else len(ids.selected(selector))


def rows_in_lists(store: FastScan, lists: np.ndarray) -> np.ndarray:
    chosen = np.zeros(store.nlist, np.uint32)
    chosen[lists] = 2**BLOCK - 1
    return store.rows_in(chosen[store.lists.owners])
