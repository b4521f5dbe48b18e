"""Picking graph edges from the records alone: each decoded row is a query for its neighbours.

Every row gets its edges in three steps, whether it comes in a build (`rank_edges`), in a later
write (`add_edges_to_batch`), or is stored already (`renew_edges`):

1. `_find_neighbours` scans the lists for about twice as many near rows as it will have edges.
2. `_choose_edges` keeps some of them. Its rule is CAGRA's, in `_kernels/ivf/inserting.py`.
3. `add_reverse_edges`, in store.py, may put reverse edges in the second half of each row's own.

To pick edges in a new way, replace `_choose_edges`. It is given only ranks. A rule that needs the
distances between neighbours, as HNSW's does, must also be passed the codec and the sources by all
three callers, so that it can decode them. Its result has three rules:

- It is int32 (rows, width), from the allocator. An edge is a row's number, and never an id.
- The best edges come first, and `NO_EDGE` pads the end. A build tries narrower graphs by taking
  the first columns, and step 3 drops the last.
- The same records give the same edges on any number of threads, since files are repeatable.

Edges only make a search faster: the lists reach every row without them. `_kernels/ivf/walking.py`
follows them, `_tuning/codes.py` picks the widths to try, and tests/ivf/test_graph.py checks them.
"""

from functools import partial

import numpy as np

from signfull_faiss._coding.codec import Codec
from signfull_faiss._core.settings import Settings
from signfull_faiss._ivf.engine import FastScanEngine
from signfull_faiss._ivf.store import EDGE_CHUNK, FastScanStore, add_reverse_edges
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
_MOST_RANKED = 36  # neighbours of a row, in `rank_edges`: finding more would slow a build
_NPROBE = 32
_CHUNK = 128
_LEAST_LEFT = 3 / 4  # of its edges; a row with fewer gets new ones


def add_edges_to_batch(
    codec: Codec, table: Table, batch: Arrays, dropped: np.ndarray, allocator: Allocator
) -> Arrays:
    """The batch with its edges, to the table's live rows and to each other."""
    store = table.store
    new = Table(store.empty_copy()).apply_change(batch, None, dropped[:0], DirectEdits(allocator))
    sources = [(new, store.stored), (table, 0)] if store.stored else [(new, 0)]
    count = _NEIGHBOURS_PER_EDGE * codec.links
    near = _find_neighbours(codec, count, np.arange(len(new)), sources, Checkpoints(allocator))
    if len(dropped):  # an upsert's nearest row is often the one that it replaces
        near[np.isin(near, dropped)] = NO_EDGE
    return batch | {"links": _choose_edges(near, store.edges, allocator)}


def rank_edges(codec: Codec, table: Table, width: int, checkpoints: Checkpoints) -> np.ndarray:
    """Each row's edges, best first, for a table with no edges and no tombstones.

    They serve any table of the same rows, and any smaller width.
    """
    allocator = checkpoints.allocator
    count = min(_NEIGHBOURS_PER_EDGE * width, _MOST_RANKED)
    near = _find_neighbours(codec, count, np.arange(len(table)), [(table, 0)], checkpoints)
    return _choose_edges(near, no_edges(0, width, allocator), allocator)


def table_with_edges(
    table: Table[FastScanStore], ranked: np.ndarray, allocator: Allocator
) -> Table:
    """The table with these first columns of `rank_edges`, and their reverse edges."""
    chosen = allocator.empty(ranked.shape, np.int32)
    chosen[:] = ranked
    add_reverse_edges(chosen, np.arange(len(chosen)), allocator)
    return Table(table.store.with_edges(chosen), table.ids)


def renew_edges(codec: Codec, table: Table[FastScanStore], rows: np.ndarray, edits: Edits) -> Table:
    """The table with new edges for rows that are stored already."""
    if not len(rows):
        return table
    count = _NEIGHBOURS_PER_EDGE * codec.links
    near = _find_neighbours(codec, count, rows, [(table, 0)], Checkpoints(edits.allocator))
    new = _choose_edges(near, table.store.edges, edits.allocator, are_new=False)
    return Table(table.store.replace_edges(rows, new, edits), table.ids)


def rows_with_few_edges(store: FastScanStore) -> np.ndarray:
    """The rows that have lost too many edges to a compaction."""
    left = np.count_nonzero(store.edges != NO_EDGE, axis=1)
    return np.flatnonzero(left < _LEAST_LEFT * min(store.edges.shape[1], store.stored - 1))


def _find_neighbours(
    codec: Codec,
    count: int,
    rows: np.ndarray,
    sources: list[tuple[Table, int]],
    checkpoints: Checkpoints,
) -> np.ndarray:
    """Neighbours, nearest first, for `rows` of the first source.

    A source is a table, and the number that its first row has in the graph.
    """
    k, home, first = count + 1, sources[0][0].store, sources[0][1]
    engines = [FastScanEngine(codec, table, Settings()) for table, _ in sources]
    searches = [engine.list_scan(k, _NPROBE, k + k // 4) for engine in engines]
    # The rows of one list scan much the same lists, which then stay in the cache.
    order = np.argsort(home.lists.owners[home.slots[rows, 0] // BLOCK], kind="stable")

    def find(near: np.ndarray, part: slice) -> None:
        own = rows[order[part]]
        x = engines[0].decode(home.from_records(own))
        found = [(*one.search(x), start) for one, (_, start) in zip(searches, sources, strict=True)]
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
    near: np.ndarray, old_edges: np.ndarray, allocator: Allocator, are_new: bool = True
) -> np.ndarray:
    """Choose from each row's neighbours as many edges as `old_edges` has columns.

    If the rows `are_new`, they are numbered on from the old ones, and may be in `near` themselves.
    """
    edges = allocator.empty((len(near), old_edges.shape[1]), np.int32)
    new_near = near if are_new else NO_EDGES

    def choose(part: slice) -> None:
        ranks = np.zeros(inserting.RANK_TABLE_SIZE, np.int32)
        detours = np.empty(near.shape[1], np.int32)
        inserting.choose_edges(near[part], old_edges, new_near, ranks, detours, edges[part])

    map_in_threads(choose, slices(len(near), EDGE_CHUNK))
    return edges


def no_edges(rows: int, width: int, allocator: Allocator) -> np.ndarray:
    edges = allocator.empty((rows, width), np.int32)
    edges[:] = NO_EDGE
    return edges
