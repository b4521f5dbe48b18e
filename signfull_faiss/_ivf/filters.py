"""Filters as the kernel takes them: a subset's are prepared once, and a call's mask is not."""

import math
from dataclasses import dataclass

import numpy as np

from signfull_faiss._core.engine import Selection
from signfull_faiss._ivf.plans import Scope
from signfull_faiss._ivf.store import FastScanStore
from signfull_faiss._kernels.array_types import check_arrays
from signfull_faiss._kernels.ivf.masking import estimate_allowed_share
from signfull_faiss._kernels.ivf.views import (
    BLOCK,
    EVERY_ROW,
    NO_FLAGS,
    NO_IDS,
    Blocks,
    Filter,
    Mask,
    Router,
)
from signfull_faiss._runtime.arrays import pad_to
from signfull_faiss._storage.allowed import BITS, Allowed, ListedRows
from signfull_faiss._storage.blocks import BlockLists, mark

_FEW_ROWS = 256  # scoring so few takes no longer than finding the best of them
_MOST_PACKED, _MOST_PACKED_ROWS = 1 / 8, 2**16  # what a subset may keep its own copy of
_MOST_PACKED_FLAGS = 2**18  # bits stay in the fastest cache, which repays a pass over so many
_LEAST_CONNECTED = 1 / 4  # of the rows; with fewer allowed, few edges join two of them
_EDGE_GAIN = 16  # times the lists give the same recall without edges
_TOPIC = 0.15  # the correlation within lists from which a filter counts as a topic
_NO_ROW = np.array([-1])


@dataclass
class _SubsetFilter:
    allowed: Filter
    mask: Mask  # for the edges; or it lists the rows, if they are few
    packed: tuple[BlockLists, Blocks] | None = None  # made when a search first needs it


def select(
    store: FastScanStore, router: Router, rows: np.ndarray, earlier: Selection | None, total: int
) -> Selection:
    blocks = len(store.lists.masks)
    masks = pad_to(earlier.marks, blocks).copy() if earlier else np.zeros(blocks, np.uint32)
    mark(masks, store.slots_of(rows).ravel())
    masks &= store.lists.masks
    size = int(np.bitwise_count(masks).sum()) // store.copies
    mask = EVERY_ROW._replace(share=max(size, 1) / max(total, 1))
    if size <= _FEW_ROWS:
        mask = _mask_of_rows(np.unique(store.rows_in(masks)))._replace(share=mask.share)
    elif store.edges.shape[1]:
        flags = np.zeros(store.stored, bool)
        flags[store.rows_in(masks)] = True
        mask = mask._replace(flags=np.packbits(flags, bitorder="little"), shift=BITS)
    return Selection(size, masks, _SubsetFilter(_list_filter(store, router, masks), mask))


def subset_scope(scope: Scope, store: FastScanStore, subset: Selection) -> Scope:
    """A narrow subset gets a copy of its signs, which takes far fewer blocks to scan."""
    prepared, allowed = subset.extra, subset.extra.allowed
    is_narrow = prepared.mask.share <= _MOST_PACKED and subset.size <= _MOST_PACKED_ROWS
    if len(prepared.mask.rows) or not (is_narrow and store.nlist):
        return scope._replace(allowed=allowed)
    if prepared.packed is None:
        packed = store.packed_lists(np.unique(store.rows_in(allowed.masks)))
        prepared.packed = packed, check_arrays(packed.for_kernels())
    packed, blocks = prepared.packed
    stored = scope.stored._replace(copies=1, blocks=blocks)
    return scope._replace(stored=stored, allowed=allowed._replace(masks=packed.masks))


def most_listed(store: FastScanStore) -> int:
    """The rows that are quicker to score than to find in the lists, where a mask must be read."""
    return max(3 * math.isqrt(store.stored), _FEW_ROWS)


def mask_for(store: FastScanStore, allowed: Allowed, may_list: bool) -> Mask:
    most = most_listed(store) if may_list else 0
    if isinstance(allowed, ListedRows) and (rows := allowed.few_rows(most)) is not None:
        return _mask_of_rows(rows)
    flags, shift, keys = allowed.for_kernels()
    share = estimate_allowed_share.unchecked(flags, shift, keys, store.stored)
    if share * store.stored <= 3 * most and (rows := allowed.few_rows(most)) is not None:
        return _mask_of_rows(rows)
    if shift != BITS and len(flags) <= _MOST_PACKED_FLAGS:
        flags, shift = np.packbits(flags, bitorder="little"), BITS
    return Mask(flags, shift, keys, share, False, NO_IDS)


def widen_for_lost_edges(nprobe: int, store: FastScanStore, share: float) -> int:
    """A user's `nprobe` assumes that edges are followed. Only this share of them can be."""
    if not store.edges.size:
        return nprobe
    lost = math.log(max(min(share, 1), _LEAST_CONNECTED), _LEAST_CONNECTED)
    return math.ceil(nprobe * _EDGE_GAIN**lost)


def widen_for_subset(
    nprobe: int, candidates: int, store: FastScanStore, subset: Selection
) -> tuple[int, int]:
    """A user's `nprobe` and `candidates` are for a search with no filter. These are for a subset.

    The nearest allowed rows lie further out than the nearest of all, and so in more lists. Those
    of a topic may all be far from the query, where they also differ less and need more candidates.
    """
    share, clustering = subset.extra.mask.share, _clustering(store, subset.marks)
    further = share**-0.5 * (1.5 * share**-0.5) ** clustering
    # Were the rows spread evenly, this many lists would hold the candidates several times over.
    wanted = max(_FEW_ROWS, 2 * candidates) * (1 - share)
    fewest = len(subset.extra.allowed.lists) * wanted / max(subset.size, 1)
    return math.ceil(max(nprobe * further, fewest)), round(candidates * (1 + 1.5 * clustering))


def _mask_of_rows(rows: np.ndarray) -> Mask:
    return EVERY_ROW._replace(rows=np.ascontiguousarray(rows, np.int64) if len(rows) else _NO_ROW)


def _list_filter(store: FastScanStore, router: Router, masks: np.ndarray) -> Filter:
    used = np.zeros(len(store.lists.sizes), bool)
    used[store.lists.owners[masks != 0]] = True
    passes = used.take(router.codes.rows, mode="clip").reshape(-1, BLOCK)
    passes[router.codes.owners < router.inner_groups] = True  # every group stays open
    centroid_masks = np.packbits(passes, bitorder="little").view(np.uint32)
    lists = np.flatnonzero(used).astype(np.int32)
    return Filter(masks, lists, centroid_masks, NO_FLAGS, NO_FLAGS)


def _clustering(store: FastScanStore, masks: np.ndarray) -> float:
    """How far the allowed rows keep to the same lists: 0 if by chance, and 1 for a topic."""
    allowed = np.bincount(store.lists.owners, np.bitwise_count(masks))
    sizes = np.bincount(store.lists.owners, np.bitwise_count(store.lists.masks))
    if not 0 < allowed.sum() < sizes.sum():
        return 0.0
    share = allowed.sum() / sizes.sum()
    beside = allowed @ ((allowed - 1) / np.maximum(sizes - 1, 1)) / allowed.sum()
    return float(np.clip((beside - share) / (1 - share) / _TOPIC, 0, 1))
