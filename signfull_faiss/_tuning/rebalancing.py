"""Rebalancing the inverted lists, as in SPFresh (Xu et al., 2023).

Long lists split, short ones merge, and centroids follow their rows. A row that moves gets a new
list entry, which is coded from its decoded record. The record itself never changes.
"""

from collections import Counter
from dataclasses import replace
from typing import TypeVar

import numpy as np
from scipy.sparse import csr_array

from signfull_faiss._coding.centroids import Centroids
from signfull_faiss._coding.codec import Codec
from signfull_faiss._coding.encoding import choose_lists, decode_centred, encode_entries, is_zero
from signfull_faiss._coding.kmeans import split
from signfull_faiss._coding.training import FEW_LISTS, are_ordinary, with_tree
from signfull_faiss._inputs import checks
from signfull_faiss._ivf.engine import FastScanEngine
from signfull_faiss._ivf.kind import IvfState
from signfull_faiss._ivf.store import FastScanStore
from signfull_faiss._kernels.ivf.views import BLOCK
from signfull_faiss._runtime.arrays import Arrays, add_prefix, concatenate_arrays, slices
from signfull_faiss._runtime.growable import Edits
from signfull_faiss._runtime.threads import map_in_threads
from signfull_faiss._storage.table import NO_ROWS, Table
from signfull_faiss._tuning.truth import checked_rows
from signfull_faiss._tuning.work import ideal_lists

S = TypeVar("S", bound=IvfState)

# List sizes, as multiples of the usual size. The first of each pair always applies, and the second
# while there are too few lists, or too many.
_LONGEST, _LONG = 3, 1.4
_SHORTEST, _SHORT = 0.2, 0.5
_TOO_MANY = 1.15  # times the usual number of lists
_SAMPLE = 48  # rows to place each new centroid by
_DRIFT = 0.5  # of the squared shift in a list's mean that sampling noise alone would give
_CHUNK = 2**14


def rebalance_lists(
    state: S,
    edits: Edits,
    coming: checks.Rows | None,
    budget: int,
    visits: int,
    rng: np.random.Generator,
) -> tuple[S, int]:
    """Fit the lists to the stored rows and to those `coming`, moving about `budget` rows.

    It runs before new rows are coded, so that rows of a new kind get centroids near them.
    Lists of about `visits` rows more are checked for drift. Returns the budget spent too.
    """
    codec, store = state.codec, state.table.store
    assert codec.centroids
    total = len(state.table) + (0 if coming is None else coming.shape[0])
    wanted = ideal_lists(total, state.maintenance.has_long_lists)
    wanted = max(min(wanted, total // BLOCK), 1 + codec.spill)
    usual, sizes = total / wanted, store.lists.live_sizes() / store.copies
    new_rows = _ComingRows(codec, coming, usual)
    expected = sizes + new_rows.step * np.bincount(new_rows.homes, minlength=len(sizes))
    merged = _lists_to_merge(codec, expected / usual, sizes, wanted, budget)
    new, parents = [], []
    spare, spent = wanted - len(codec.centroids.lists) + len(merged), sizes[merged].sum()
    for number in np.argsort(-expected, kind="stable").tolist():
        if expected[number] <= usual * (_LONG if spare > 0 else _LONGEST) or spent >= budget:
            break
        rows = store.rows_in_lists(number)
        spent += min(len(rows), _SAMPLE)
        if _commonest_share(codec, store, rows) * sizes[number] > expected[number] / 2:
            continue  # copies of one vector stay together, so no split could halve this list
        rows, count = np.unique(rows), max(round(expected[number] / usual), 2)
        centroids = _split_list(codec, store, rows, new_rows, number, count)
        if len(centroids) > 1:
            new.append(centroids)
            parents.append(number)
            spare, spent = spare - len(centroids) + 1, spent + len(rows)
    retired = np.concatenate([merged, np.array(parents, np.int64)])
    others = rng.permutation(np.setdiff1d(codec.centroids.lists, retired))
    visited = others[expected[others].cumsum() - expected[others] / 2 <= visits]
    drifted, means = _find_drifted_lists(codec, store, new_rows, visited)
    retired, new = np.concatenate([retired, drifted]), [*new, means]
    if not len(retired):
        return state, int(spent)
    vectors = np.vstack(new)
    rows = store.rows_in_lists(retired)
    rows = np.union1d(rows, _rows_near(state.engine, vectors, round(usual)))
    changes = len(vectors) + len(retired)
    state = state.with_maintenance(new_centroids=state.maintenance.new_centroids + changes)
    changed = codec.centroids.add_and_retire(vectors, retired, codec.encoder)
    state, moved = _move_rows(state, edits, changed, rows)
    return state, max(moved, int(spent))


def with_new_tree(engine: FastScanEngine, rows: np.ndarray) -> Codec:
    """New centroids only join the nearest group of the tree, so in time it is built again."""
    codec, store = engine.codec, engine.table.store
    assert codec.centroids
    centroids = codec.centroids.without_tree()
    if len(centroids.lists) > FEW_LISTS:
        centroids = with_tree(centroids, codec, decode_centred(codec, store.from_records(rows)))
    return codec.with_centroids(centroids)


def adopt_records(state: S, edits: Edits, other: Codec, batch: Arrays) -> tuple[S, Arrays]:
    """Fit the records of an index that differs only in its centroids to this index's lists.

    The other's own centroids are added as retired ones, since its records refer to them.
    """
    codec = state.codec
    assert codec.centroids and other.centroids
    shared, first = codec.centroids.trained_count, codec.centroids.count
    theirs = other.centroids.vectors[shared:]
    retired = first + np.arange(len(theirs))
    centroids = codec.centroids.add_and_retire(theirs, retired, codec.encoder)
    state, _ = _move_rows(state, edits, centroids, NO_ROWS)
    batch["list"][batch["list"] >= shared] += first - shared
    parts, codec = [], state.codec
    for part in slices(len(batch["records"]), _CHUNK):
        some = {name: array[part] for name, array in batch.items()}
        v = decode_centred(codec, some)
        parts.append(encode_entries(codec, v, choose_lists(codec, v), is_zero(codec, some)))
    for folder, entries in zip(("entry", "spill"), _entries_by_copy(parts), strict=False):
        batch |= add_prefix(folder, entries)
    return state, batch


class _ComingRows:
    """Every `step`-th of the coming rows, less the mean, and the list that each would join."""

    def __init__(self, codec: Codec, x: checks.Rows | None, usual: float) -> None:
        centroids = codec.centroids
        assert centroids
        count = 0 if x is None else x.shape[0]
        self.step = max(int(usual / _SAMPLE), 1) if count > _CHUNK else 1
        self._codec, self._x, self._rows = codec, x, np.arange(0, count, self.step)

        def homes_of(part: slice) -> np.ndarray:
            return centroids.nearest(codec.model, self.vectors(part), 4)[:, 0]

        homes = map_in_threads(homes_of, slices(len(self._rows), 512))
        self.homes = np.concatenate([self._rows[:0], *homes])

    def vectors(self, which: np.ndarray | slice) -> np.ndarray:
        codec, rows = self._codec, self._rows[which]
        if self._x is None or not len(rows):
            return np.empty((0, codec.width), np.float32)
        return codec.metric.prepared(checked_rows(self._x, codec.metric, rows))[0] - codec.mean


def _lists_to_merge(
    codec: Codec, shares: np.ndarray, sizes: np.ndarray, wanted: int, budget: int
) -> np.ndarray:
    """The lists to merge into their neighbours. `shares` are sizes over the usual size."""
    assert codec.centroids
    lists = codec.centroids.lists[np.argsort(shares[codec.centroids.lists], kind="stable")]
    lists = lists[: max(len(lists) - 1 - codec.spill, 0)]
    are_extra = np.arange(len(lists)) < len(codec.centroids.lists) - _TOO_MANY * wanted
    lists = lists[shares[lists] < np.where(are_extra, _SHORT, _SHORTEST)]
    return lists[sizes[lists].cumsum() <= budget / 2]


def _commonest_share(codec: Codec, store: FastScanStore, rows: np.ndarray) -> float:
    """The share of these rows that are copies of the commonest one, from a sample."""
    v = decode_centred(codec, store.from_records(rows[:: len(rows) // _SAMPLE + 1]))
    return max(Counter(map(bytes, v)).values(), default=0) / max(len(v), 1)


def _split_list(
    codec: Codec,
    store: FastScanStore,
    rows: np.ndarray,
    new_rows: _ComingRows,
    number: int,
    count: int,
) -> np.ndarray:
    """Up to `count` centroids for one list's rows."""
    old = decode_centred(codec, store.from_records(rows[:: new_rows.step]))
    v = np.vstack([old, new_rows.vectors(new_rows.homes == number)])
    v = v[:: max(len(v) // (2 * _SAMPLE * count), 1)]
    distinct = np.array(list({bytes(row): row for row in v}.values()))
    v, count = distinct, max(round(count * len(distinct) / len(v)), 2)
    return split(v[are_ordinary(v, np.arange(len(v)))], count, codec.encoder.seed)


def _find_drifted_lists(
    codec: Codec, store: FastScanStore, new_rows: _ComingRows, lists: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The lists, of these, whose rows now have their mean elsewhere, and those means.

    This is one step of k-means, taken a few lists at a time.
    """
    assert codec.centroids
    rows = np.unique(store.rows_in_lists(lists))[:: new_rows.step]
    homes = store.homes_of(rows)
    coming = np.isin(new_rows.homes, lists)
    old = decode_centred(codec, store.from_records(rows))
    v = np.vstack([old, new_rows.vectors(coming)])
    homes = np.concatenate([homes, new_rows.homes[coming]])
    kept = np.isin(homes, lists)
    if not kept.any():
        return lists[:0], v[:0]
    offsets, homes = v[kept] - codec.centroids.at(homes[kept]), homes[kept]
    kept = are_ordinary(offsets, np.arange(len(offsets)))
    lists, places, counts = np.unique(homes[kept], return_inverse=True, return_counts=True)
    shape = len(lists), len(kept)
    shares = csr_array((1 / counts[places], (places, np.flatnonzero(kept))), shape)
    shifts, spreads = shares @ offsets, shares @ np.vecdot(offsets, offsets)
    drifted = np.vecdot(shifts, shifts) > _DRIFT * spreads / np.minimum(counts, _SAMPLE)
    return lists[drifted], (codec.centroids.at(lists) + shifts)[drifted].astype(np.float32)


def _rows_near(engine: FastScanEngine, centroids: np.ndarray, count: int) -> np.ndarray:
    """The stored rows nearest to new centroids, which may draw them out of other lists."""
    if not len(centroids) or not len(engine.table):
        return NO_ROWS
    rows = engine.list_scan(count, 8, count).search(centroids + engine.codec.mean)[1]
    return rows[rows >= 0]


def _move_rows(state: S, edits: Edits, centroids: Centroids, rows: np.ndarray) -> tuple[S, int]:
    """Take these centroids, and put these rows in their nearest lists. Returns how many moved."""
    codec = state.codec.with_centroids(centroids)
    store = state.table.store.with_lists(centroids.count)
    codec.router  # noqa: B018 (made now, while searches go on)
    moving, parts = [rows[:0]], []
    for some in (rows[part] for part in slices(len(rows), _CHUNK)):
        v, zero, lists = _route_rows(codec, store, some)
        old = np.sort(store.lists.owners[store.slots_of(some) // BLOCK], axis=1)
        moves = (np.sort(np.column_stack(lists), axis=1) != old).any(axis=1)
        if moves.any():
            moving.append(some[moves])
            parts.append(
                encode_entries(codec, v[moves], [own[moves] for own in lists], zero[moves])
            )
    rows = np.concatenate(moving)
    if len(rows):
        store = store.move_rows(rows, _entries_by_copy(parts), edits)
    return replace(state, codec=codec, table=Table(store, state.table.ids)), len(rows)


def _route_rows(
    codec: Codec, store: FastScanStore, rows: np.ndarray
) -> tuple[np.ndarray, np.ndarray, list[np.ndarray]]:
    """The rows less the mean, which of them are zero, and their nearest lists."""

    def route(part: slice) -> tuple[np.ndarray, ...]:
        batch = store.from_records(rows[part])
        v = decode_centred(codec, batch)
        return v, is_zero(codec, batch), *choose_lists(codec, v)

    parts = map_in_threads(route, slices(len(rows), 256))
    v, zero, *lists = map(np.concatenate, zip(*parts, strict=True))
    return v, zero, lists


def _entries_by_copy(parts: list[list[Arrays]]) -> list[Arrays]:
    return list(map(concatenate_arrays, zip(*parts, strict=True)))
