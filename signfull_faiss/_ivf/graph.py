"""Picking graph edges from the records alone: each decoded row is a query for its neighbours.

Every row gets its edges in three steps, whether it comes in a build (`table_with_edges`), in a
later write (`add_edges_to_batch`), or is stored already (`renew_edges`):

1. `_find_neighbours` scans the lists for about twice as many near rows as it will have edges.
2. `_choose_edges` keeps some of them. Its rule is CAGRA's, in `_kernels/ivf/inserting.py`.
3. `add_reverse_edges`, in store.py, may put reverse edges in the second half of each row's own.

To pick edges in a new way, replace `_choose_edges`. It is given only ranks. A rule that needs the
distances between neighbours, as HNSW's does, must also be passed the codec and the sources by all
three callers, so that it can decode them. Its result has three rules:

- It is int32 (rows, width), from the allocator. An edge is a row's number, and never an id.
- The best edges come first, and `NO_EDGE` pads the end. Step 3 drops the last.
- The same records give the same edges on any number of threads, since files are repeatable.

Products of all pairs within overlapping lists, as in PiPNN, are no shortcut for step 1. They need
as many pairs as its scan to find as many neighbours, and a pair of vectors costs more than signs.

Edges only make a search faster: the lists reach every row without them. `_kernels/ivf/walking.py`
follows them, `_tuning/codes.py` picks their number, and tests/ivf/test_graph.py checks them.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from signfull_faiss._coding.codec import Codec
from signfull_faiss._coding.encoding import decode
from signfull_faiss._core.engine import Results
from signfull_faiss._core.exact import exact_scan
from signfull_faiss._core.settings import Settings
from signfull_faiss._ivf.engine import FastScanEngine
from signfull_faiss._ivf.store import EDGE_CHUNK, FastScanStore, add_reverse_edges
from signfull_faiss._kernels.ivf import inserting
from signfull_faiss._kernels.ivf.views import NO_EDGE, NO_EDGES
from signfull_faiss._runtime.arrays import Arrays, best_first, pad_to, slices
from signfull_faiss._runtime.durable import Checkpoints
from signfull_faiss._runtime.growable import DirectEdits, Edits
from signfull_faiss._runtime.memory import Allocator
from signfull_faiss._runtime.notices import progress
from signfull_faiss._runtime.threads import map_in_threads
from signfull_faiss._storage.ids import Ids
from signfull_faiss._storage.table import Table

_NEIGHBOURS_PER_EDGE = 2
_NPROBE = 32
_CHUNK = 128
_LEAST_LEFT = 3 / 4  # of its edges; a row with fewer gets new ones


class _Source(NamedTuple):
    """Rows among which neighbours are found."""

    search: Callable[[np.ndarray], Results]
    first: int  # the number that its first row has in the graph


def add_edges_to_batch(
    codec: Codec, table: Table, batch: Arrays, dropped: np.ndarray, allocator: Allocator
) -> Arrays:
    """The batch with its edges, to the table's live rows and to each other."""
    store, records = table.store, batch["records"]
    if len(records) <= _CHUNK:
        sources = [_compare_with_all(codec, decode(codec, batch), store.stored)]
    else:
        new = store.empty_copy().append_rows(batch, DirectEdits(allocator))
        sources = [_scan_lists(codec, Table(new, Ids(len(records))), store.stored)]
    sources += [_scan_lists(codec, table)] if store.stored else []
    rows, checkpoints = np.arange(len(records)), Checkpoints(allocator)
    near = _find_neighbours(codec, records, rows, store.stored, sources, checkpoints)
    if len(dropped):  # an upsert's nearest row is often the one that it replaces
        near[np.isin(near, dropped)] = NO_EDGE
    return batch | {"links": _choose_edges(near, store.edges, allocator)}


def table_with_edges(codec: Codec, table: Table[FastScanStore], checkpoints: Checkpoints) -> Table:
    """Give edges to all the rows of a table that has none, and no tombstones."""
    allocator, rows = checkpoints.allocator, np.arange(len(table))
    sources = [_scan_lists(codec, table)]
    near = _find_neighbours(codec, table.store.records, rows, 0, sources, checkpoints)
    edges = _choose_edges(near, no_edges(0, codec.links, allocator), allocator)
    add_reverse_edges(edges, rows, allocator)
    return Table(table.store.with_edges(edges), table.ids)


def renew_edges(codec: Codec, table: Table[FastScanStore], rows: np.ndarray, edits: Edits) -> Table:
    """The table with new edges for rows that are stored already."""
    if not len(rows):
        return table
    sources, checkpoints = [_scan_lists(codec, table)], Checkpoints(edits.allocator)
    near = _find_neighbours(codec, table.store.records, rows, 0, sources, checkpoints)
    new = _choose_edges(near, table.store.edges, edits.allocator, are_new=False)
    return Table(table.store.replace_edges(rows, new, edits), table.ids)


def rows_with_few_edges(store: FastScanStore) -> np.ndarray:
    """The rows that have lost too many edges to a compaction."""
    left = np.count_nonzero(store.edges != NO_EDGE, axis=1)
    return np.flatnonzero(left < _LEAST_LEFT * min(store.edges.shape[1], store.stored - 1))


def _scan_lists(codec: Codec, table: Table, first: int = 0) -> _Source:
    k = _NEIGHBOURS_PER_EDGE * codec.links + 1  # a row finds itself too
    search = FastScanEngine(codec, table, Settings()).list_scan(k, _NPROBE, k + k // 4).search
    return _Source(search, first)


def _compare_with_all(codec: Codec, vectors: np.ndarray, first: int) -> _Source:
    """For a few rows, this takes less time than to put them in lists."""

    def search(x: np.ndarray) -> Results:
        k = min(_NEIGHBOURS_PER_EDGE * codec.links + 1, len(vectors))
        scores, rows = exact_scan(codec.metric, x, vectors, k)
        return codec.metric.reported(scores, rows >= 0), rows

    return _Source(search, first)


def _find_neighbours(
    codec: Codec,
    records: np.ndarray,
    rows: np.ndarray,
    first: int,
    sources: list[_Source],
    checkpoints: Checkpoints,
) -> np.ndarray:
    """Neighbours, nearest first, for some rows of records that are numbered on from `first`."""
    assert codec.format
    count, unpack = _NEIGHBOURS_PER_EDGE * codec.links, codec.format.unpack
    # The rows of one list scan much the same lists, which then stay in the cache.
    order = np.argsort(unpack(records)["list"][rows], kind="stable")

    def find(near: np.ndarray, part: slice) -> None:
        own = rows[order[part]]
        x = decode(codec, unpack(records[own]))
        found = [(*source.search(x), source.first) for source in sources]
        values = np.hstack([codec.metric.sign * D for D, _, _ in found])
        numbers = np.hstack([np.where(I < 0, -1, I + start) for _, I, start in found])
        numbers[numbers == first + own[:, None]] = -1
        near[part] = pad_to(best_first(values, numbers, count)[1], count, axis=1, fill=NO_EDGE)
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
