"""Long lists split and short ones join, as in SPFresh (Xu et al., 2023); centroids follow their rows.

Rows get new entries, coded from their decoded records. The records themselves never change.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from signfull_faiss._coding import training
from signfull_faiss._coding.centroids import Centroids
from signfull_faiss._coding.codec import Codec
from signfull_faiss._coding.decoding import is_zero, less_the_mean
from signfull_faiss._coding.encoding import entries_in, lists_for
from signfull_faiss._coding.kmeans import split
from signfull_faiss._coding.shortcuts import FEW_LISTS, with_tree
from signfull_faiss._inputs import checks
from signfull_faiss._inputs.conversion import dense
from signfull_faiss._kernels.layout import BLOCK
from signfull_faiss._runtime.arrays import Arrays, slices
from signfull_faiss._runtime.threads import in_threads
from signfull_faiss._search.core import Core
from signfull_faiss._search.fastscan import filters
from signfull_faiss._search.fastscan.engine import FastScanEngine
from signfull_faiss._storage.fastscan import FastScan

# In usual sizes. The first of each pair always holds; the second, while lists are too few or many.
_LONGEST, _LONG = 3, 1.4
_SHORTEST, _SHORT = 0.2, 0.5
_TOO_MANY = 1.15  # times the usual number of lists
_SAMPLE = 48  # rows to place each new centroid by
_DRIFT = 0.5  # of the squared shift that a new draw of a list's rows would give its mean
_CHUNK = 2**14


class Work(NamedTuple):
    rows: int  # that were looked at, or moved
    centroids: int  # that came or went


def rebalance(
    core: Core, coming: checks.Rows | None, budget: int, visits: int, rng: np.random.Generator
) -> Work:
    """Fit the lists to the stored rows and to those `coming`, moving about `budget` rows.

    It runs before new rows are coded, so that rows of a new kind get centroids near them.
    Lists of about `visits` rows more are checked for drift.
    """
    codec, store = core.codec, core.table.store
    assert codec.centroids
    total = len(core.table) + (0 if coming is None else coming.shape[0])
    wanted = max(int(min(6 * total**0.5, total / BLOCK)), 1 + codec.spill)
    usual, sizes = total / wanted, store.lists.live_sizes() / store.copies
    new_rows = _Sample(codec, coming, usual)
    expected = sizes + new_rows.step * np.bincount(new_rows.homes, minlength=len(sizes))
    joined = _to_join(codec, expected / usual, sizes, wanted, budget)
    new, parents = [], []
    spare, spent = wanted - len(codec.centroids.lists) + len(joined), sizes[joined].sum()
    for number in np.argsort(-expected, kind="stable").tolist():
        if expected[number] <= usual * (_LONG if spare > 0 else _LONGEST) or spent >= budget:
            break
        rows = np.unique(filters.rows_in_lists(store, np.array([number])))
        count = max(round(expected[number] / usual), 2)
        centroids = _children(codec, store, rows, new_rows, number, count)
        spent += min(len(rows), _SAMPLE)
        if len(centroids) > 1:
            new.append(centroids)
            parents.append(number)
            spare, spent = spare - len(centroids) + 1, spent + len(rows)
    retired = np.concatenate([joined, np.array(parents, np.int64)])
    others = rng.permutation(np.setdiff1d(codec.centroids.lists, retired))
    visited = others[expected[others].cumsum() - expected[others] / 2 <= visits]
    drifted, means = _drifted(codec, store, new_rows, visited)
    retired, new = np.concatenate([retired, drifted]), [*new, means]
    if not len(retired):
        return Work(int(spent), 0)
    vectors = np.vstack(new)
    rows = filters.rows_in_lists(store, retired)
    rows = np.union1d(rows, _near(core, vectors, round(usual)))
    moved = _move(core, codec.centroids.changed(vectors, retired, codec.encoder), rows)
    return Work(max(moved, int(spent)), len(vectors) + len(retired))


def regrow_tree(core: Core, rows: np.ndarray) -> None:
    """New centroids only join the nearest group, so in time the groups are made anew."""
    codec, store = core.codec, core.table.store
    assert codec.centroids
    centroids = codec.centroids.without_tree()
    if len(centroids.lists) > FEW_LISTS:
        centroids = with_tree(centroids, codec, less_the_mean(codec, store.from_records(rows)))
    codec = codec.with_centroids(centroids)
    with core.table.changing_in_place():
        core.install(codec)


def without_unused_centroids(codec: Codec, store: FastScan) -> Codec:
    """For a new store that no search sees yet."""
    assert codec.centroids
    kept = store.named_centroids() | codec.centroids.is_listed
    kept[: codec.centroids.trained] = True
    if kept.all():
        return codec
    store.drop_centroids(kept)
    return codec.with_centroids(codec.centroids.keeping(kept))


def adopted(core: Core, other: Codec, batch: Arrays) -> Arrays:
    """Another index's records, which differ from ours only in their centroids, for our lists."""
    codec = core.codec
    assert codec.centroids and other.centroids
    shared, first = codec.centroids.trained, codec.centroids.count
    theirs = other.centroids.vectors[shared:]
    centroids = codec.centroids.changed(theirs, first + np.arange(len(theirs)), codec.encoder)
    _move(core, centroids, np.empty(0, np.int64))
    batch["list"][batch["list"] >= shared] += first - shared
    parts, codec = [], core.codec
    for part in slices(len(batch["records"]), _CHUNK):
        some = {name: array[part] for name, array in batch.items()}
        v = less_the_mean(codec, some)
        parts.append(entries_in(codec, v, lists_for(codec, v), is_zero(codec, some)))
    for folder, entries in zip(("entry", "spill"), _joined(parts), strict=False):
        batch |= {f"{folder}/{name}": array for name, array in entries.items()}
    return batch


class _Sample:
    """Every `step`-th of the coming rows, less the mean, and the list that each would join."""

    def __init__(self, codec: Codec, x: checks.Rows | None, usual: float) -> None:
        centroids = codec.centroids
        assert centroids
        count = 0 if x is None else x.shape[0]
        self.step = max(int(usual / _SAMPLE), 1) if count > _CHUNK else 1
        self._codec, self._x, self._rows = codec, x, np.arange(0, count, self.step)

        def homes_of(part: slice) -> np.ndarray:
            return centroids.nearest(codec.model, self.vectors(part), 4)[:, 0]

        self.homes = np.concatenate(
            [self._rows[:0], *in_threads(homes_of, slices(len(self._rows), 512))]
        )

    def vectors(self, which: np.ndarray | slice) -> np.ndarray:
        codec, rows = self._codec, self._rows[which]
        if self._x is None or not len(rows):
            return np.empty((0, codec.width), np.float32)
        x = dense(checks.floats(self._x[rows], codec.metric, rows))
        return codec.metric.prepared(x)[0] - codec.mean


def _to_join(
    codec: Codec, shares: np.ndarray, sizes: np.ndarray, wanted: int, budget: int
) -> np.ndarray:
    """The shortest lists. `shares` are in usual sizes."""
    assert codec.centroids
    lists = codec.centroids.lists[np.argsort(shares[codec.centroids.lists], kind="stable")]
    lists = lists[: max(len(lists) - 1 - codec.spill, 0)]
    are_extra = np.arange(len(lists)) < len(codec.centroids.lists) - _TOO_MANY * wanted
    lists = lists[shares[lists] < np.where(are_extra, _SHORT, _SHORTEST)]
    return lists[sizes[lists].cumsum() <= budget / 2]


def _children(
    codec: Codec, store: FastScan, rows: np.ndarray, new_rows: _Sample, number: int, count: int
) -> np.ndarray:
    """Up to `count` centroids for one list's rows."""
    old = less_the_mean(codec, store.from_records(rows[:: new_rows.step]))
    v = np.vstack([old, new_rows.vectors(new_rows.homes == number)])
    v = v[:: max(len(v) // (2 * _SAMPLE * count), 1)]
    return split(v[training.are_ordinary(v, np.arange(len(v)))], count, codec.encoder.seed)


def _drifted(
    codec: Codec, store: FastScan, new_rows: _Sample, lists: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Those of the lists whose rows now have their mean elsewhere, and those means.

    This is one step of k-means, taken a few lists at a time.
    """
    assert codec.centroids
    rows = np.unique(filters.rows_in_lists(store, lists))[:: new_rows.step]
    homes = store.lists.owners[store.slots_of(rows)[:, 0] // BLOCK]
    coming = np.isin(new_rows.homes, lists)
    old = less_the_mean(codec, store.from_records(rows))
    v = np.vstack([old, new_rows.vectors(coming)])
    homes = np.concatenate([homes, new_rows.homes[coming]])
    kept = np.isin(homes, lists)
    if not kept.any():
        return lists[:0], v[:0]
    offsets, homes = v[kept] - codec.centroids.at(homes[kept]), homes[kept]
    kept = training.are_ordinary(offsets, np.arange(len(offsets)))
    lists, places, counts = np.unique(homes[kept], return_inverse=True, return_counts=True)
    shares = csr_array(
        (1 / counts[places], (places, np.flatnonzero(kept))), (len(lists), len(kept))
    )
    shifts, spreads = shares @ offsets, shares @ np.vecdot(offsets, offsets)
    drifted = np.vecdot(shifts, shifts) > _DRIFT * spreads / np.minimum(counts, _SAMPLE)
    return lists[drifted], (codec.centroids.at(lists) + shifts)[drifted].astype(np.float32)


def _near(core: Core, centroids: np.ndarray, count: int) -> np.ndarray:
    """The stored rows nearest to new centroids, which may draw them out of other lists."""
    engine = core.engine
    assert isinstance(engine, FastScanEngine)
    if not len(centroids) or not len(core.table):
        return np.empty(0, np.int64)
    call = engine.trial_call(count, 8, count, follows_links=False)
    rows = call.search(centroids + core.codec.mean)[1]
    return rows[rows >= 0]


def _move(core: Core, centroids: Centroids, rows: np.ndarray) -> int:
    """Take these centroids, and put these rows in their nearest lists. Gives how many moved."""
    table, codec = core.table, core.codec.with_centroids(centroids)
    store = table.store
    codec.router  # noqa: B018 (made now, while searches go on)
    moving, parts = [rows[:0]], []
    for some in (rows[part] for part in slices(len(rows), _CHUNK)):
        v, zero, lists = _routed(codec, store, some)
        old = np.sort(store.lists.owners[store.slots_of(some) // BLOCK], axis=1)
        if (moves := (np.sort(np.column_stack(lists), axis=1) != old).any(axis=1)).any():
            moving.append(some[moves])
            parts.append(entries_in(codec, v[moves], [own[moves] for own in lists], zero[moves]))
    rows, entries = np.concatenate(moving), _joined(parts)
    table.before_change()
    store.reserve_moves(rows)
    with table.changing_in_place():
        try:
            store.extend_to(centroids.count)
            if len(rows):
                store.move(rows, entries)
            core.install(codec)
        except BaseException:  # rows may be in old lists or in new ones, so every list stays
            store.extend_to(centroids.count)
            core.install(
                codec.with_centroids(centroids.with_arrays(retired=centroids.arrays["retired"] * 0))
            )
            table.rebuild(table.live(), table.ids.fixed)
            raise
    return len(rows)


def _routed(
    codec: Codec, store: FastScan, rows: np.ndarray
) -> tuple[np.ndarray, np.ndarray, list[np.ndarray]]:
    """The rows less the mean, which of them are zero, and their nearest lists."""

    def route(part: slice) -> tuple[np.ndarray, ...]:
        batch = store.from_records(rows[part])
        v = less_the_mean(codec, batch)
        return v, is_zero(codec, batch), *lists_for(codec, v)

    v, zero, *lists = map(
        np.concatenate, zip(*in_threads(route, slices(len(rows), 256)), strict=True)
    )
    return v, zero, lists


def _joined(parts: list[list[Arrays]]) -> list[Arrays]:
    """For each copy, the entries of all the parts."""
    copies = zip(*parts, strict=True)
    return [{name: np.concatenate([p[name] for p in own]) for name in own[0]} for own in copies]
