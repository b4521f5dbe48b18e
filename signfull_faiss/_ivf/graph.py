"""Finding graph edges from the records alone: each decoded row is a query for its neighbours."""

from functools import partial

import numpy as np

from signfull_faiss._coding.codec import Codec
from signfull_faiss._core.settings import Settings
from signfull_faiss._ivf.engine import FastScanEngine, PreparedSearch
from signfull_faiss._ivf.store import EDGE_CHUNK, FastScan, add_reverse_edges
from signfull_faiss._kernels.ivf import inserting
from signfull_faiss._kernels.ivf.views import BLOCK, NO_EDGE, NO_EDGES
from signfull_faiss._runtime.arrays import Arrays, best_first, slices
from signfull_faiss._runtime.durable import Checkpoints
from signfull_faiss._runtime.growable import DirectEdits, Edits
from signfull_faiss._runtime.memory import Allocator
from signfull_faiss._runtime.notices import progress
from signfull_faiss._runtime.threads import map_in_threads
from signfull_faiss._storage.table import Table

_NEIGHBOURS_PER_EDGE = 2
_MOST_RANKED = 36  # neighbours of a row, in `ranked_links`: finding more would slow a build
_NPROBE = 32
_CHUNK = 128
_LEAST_LEFT = 3 / 4  # of its links; a row with fewer is linked again


def add_edges_to_batch(
    codec: Codec, table: Table, batch: Arrays, dropped: np.ndarray, allocator: Allocator
) -> Arrays:
    """The batch with its links, to the table's live rows and to each other."""
    store = table.store
    new = Table(store.empty_copy()).apply_change(batch, None, dropped[:0], DirectEdits(allocator))
    sources = [(new, store.stored)] + [(table, 0)] * bool(store.stored)
    count = _NEIGHBOURS_PER_EDGE * codec.links
    near = _find_neighbours(codec, count, np.arange(len(new)), sources, Checkpoints(allocator))
    if len(dropped):  # an upsert's nearest row is often the one that it replaces
        near[np.isin(near, dropped)] = NO_EDGE
    return batch | {"links": _choose_edges(near, store.edges, allocator)}


def rank_edges(codec: Codec, table: Table, width: int, checkpoints: Checkpoints) -> np.ndarray:
    """Each row's links, best first, for a table with no links and no tombstones.

    They serve any table of the same rows, and any smaller width.
    """
    count, allocator = min(_NEIGHBOURS_PER_EDGE * width, _MOST_RANKED), checkpoints.allocator
    near = _find_neighbours(codec, count, np.arange(len(table)), [(table, 0)], checkpoints)
    return _choose_edges(near, no_edges(0, width, allocator), allocator)


def table_with_edges(table: Table[FastScan], ranked: np.ndarray, allocator: Allocator) -> Table:
    """From the first columns of `ranked_links`."""
    chosen = allocator.empty(ranked.shape, np.int32)
    chosen[:] = ranked
    add_reverse_edges(chosen, np.arange(len(chosen)), allocator)
    return Table(table.store.with_edges(chosen), table.ids)


def renew_edges(codec: Codec, table: Table[FastScan], rows: np.ndarray, edits: Edits) -> Table:
    """With new links for rows that are stored already."""
    if not len(rows):
        return table
    count = _NEIGHBOURS_PER_EDGE * codec.links
    near = _find_neighbours(codec, count, rows, [(table, 0)], Checkpoints(edits.allocator))
    new = _choose_edges(near, table.store.edges, edits.allocator, are_new=False)
    return Table(table.store.replace_edges(rows, new, edits), table.ids)


def rows_with_few_edges(store: FastScan) -> np.ndarray:
    """The rows that have lost too many links to a compaction."""
    left = np.count_nonzero(store.edges != NO_EDGE, axis=1)
    return np.flatnonzero(left < _LEAST_LEFT * min(store.edges.shape[1], store.stored - 1))


def _find_neighbours(
    codec: Codec,
    count: int,
    rows: np.ndarray,
    sources: list[tuple[Table, int]],
    checkpoints: Checkpoints,
) -> np.ndarray:
    """Nearest first, for rows of the first source. Each source has the number of its first row."""
    k, home, first = count + 1, sources[0][0].store, sources[0][1]
    engines = [FastScanEngine(codec, table, Settings()) for table, _ in sources]
    plans = (one.fixed_plan(k, _NPROBE, k + k // 4, follows_edges=False) for one in engines)
    calls = [PreparedSearch(codec, plan, k) for plan in plans]
    # The rows of one list scan much the same lists, which then stay in the cache.
    order = np.argsort(home.lists.owners[home.slots[rows, 0] // BLOCK], kind="stable")

    def find(near: np.ndarray, part: slice) -> None:
        own = rows[order[part]]
        x = engines[0].decode(home.from_records(own))
        found = [(*call.search(x), start) for call, (_, start) in zip(calls, sources, strict=True)]
        values = np.hstack([codec.metric.sign * D for D, _, _ in found])
        numbers = np.hstack([np.where(I < 0, -1, I + start) for _, I, start in found])
        numbers[numbers == first + own[:, None]] = -1
        near[part] = best_first(values, numbers, count)[1]
        bar.update(len(own))

    def fill(arrays: Arrays, some: slice) -> None:
        map_in_threads(partial(find, arrays["near"]), slices(some.stop, _CHUNK, some.start))

    with progress("linking", len(rows), "row") as bar:
        like = {"near": np.empty((0, count), np.int32)}
        by_list = checkpoints.filled("near", like, len(rows), fill, bar.update)["near"]
    near = checkpoints.allocator.empty(by_list.shape, np.int32)
    return by_list.take(np.argsort(order), axis=0, out=near, mode="clip")


def _choose_edges(
    near: np.ndarray, old_links: np.ndarray, allocator: Allocator, are_new: bool = True
) -> np.ndarray:
    """Links like the old ones, from neighbours (n, c). New rows are numbered on from the old."""
    links = allocator.empty((len(near), old_links.shape[1]), np.int32)
    new_near = near if are_new else NO_EDGES

    def choose(part: slice) -> None:
        marks, detours = (
            np.zeros(inserting.RANK_TABLE_SIZE, np.int32),
            np.empty(near.shape[1], np.int32),
        )
        inserting.choose_edges(near[part], old_links, new_near, marks, detours, links[part])

    map_in_threads(choose, slices(len(near), EDGE_CHUNK))
    return links


def no_edges(rows: int, width: int, allocator: Allocator) -> np.ndarray:
    links = allocator.empty((rows, width), np.int32)
    links[:] = NO_EDGE
    return links
