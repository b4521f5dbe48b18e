"""How `DeviceIndex` puts the documents of a `MultiVectorIndex`, and their queries, on devices."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from signfull_faiss._core.state import State
from signfull_faiss._device.codes import Rows
from signfull_faiss._device.layout import Layout
from signfull_faiss._inputs.checks import MAX_ROWS
from signfull_faiss._kernels.maxsim.token_views import LANES
from signfull_faiss._runtime.arrays import pad_to, power_of_two_below, round_up, slices
from signfull_faiss._search.scoring.bits import as_words
from signfull_faiss._storage import chunks
from signfull_faiss._storage.ids import Ids
from signfull_faiss._storage.table import Table
from signfull_faiss._storage.tokens import TokenStore

_MOST_VALUES = 2**24  # floats that one call holds for its candidates' best tokens


def as_tokens(state: State) -> State:
    """The decoded vectors of an index of chunks that has no tombstones, with a row a document."""
    if state.metric.name == "l2":
        raise ValueError("on a device, documents are scored by 'cosine' or 'ip', and not by 'l2'")
    last, store = chunks.last_rows(state.table.ids), TokenStore(state.d)
    if len(last):
        vectors = state.engine.decode(state.table.store.take(np.arange(len(state.table))))
        codes = np.ascontiguousarray(vectors, np.float32).view(np.uint8)
        store = store.appended({"lengths": np.diff(last, prepend=-1), "codes": codes})
    table = Table(store, Ids(len(last), state.table.ids.of(last)))
    return replace(state, codec=None, table=table)


def sharded(store: TokenStore, layout: Layout) -> Rows:
    """Each document lies whole on one device. "first" and "last" are its tokens' places there."""
    starts = store.starts
    capacity = int(layout.most([1, *(starts[r.stop] - starts[r.start] for r in layout.own_rows)]))
    if capacity > MAX_ROWS:
        raise ValueError(f"expected at most {MAX_ROWS:,} vectors on a device; use more devices")
    of_tokens = {"words": as_words(store.column("signs" if store.nlist else "codes"))}
    of_tokens |= {name: store.column(name) for name in ("lists", "scalars") if store.nlist}
    of_documents = {name: store.column(name) for name in ("offsets", "offset_units") if store.nlist}

    def of_shard(rows: slice) -> Rows:
        first, tokens = starts[rows.start], slice(starts[rows.start], starts[rows.stop])
        own = {name: column[rows] for name, column in of_documents.items()}
        own["first"] = (starts[:-1][rows] - first).astype(np.int32)
        own["last"] = (starts[1:][rows] - first - 1).astype(np.int32)
        arrays: Any = {name: pad_to(column, layout.capacity).copy() for name, column in own.items()}
        arrays |= {
            name: pad_to(column[tokens], capacity).copy() for name, column in of_tokens.items()
        }
        return Rows(arrays.pop("words"), arrays)

    return layout.sharded(of_shard)


def blocks(queries: list[np.ndarray], values_a_vector: int) -> Iterator[tuple[slice, Any]]:
    """Queries in a few shapes, padded with zero vectors."""
    longest = round_up(max(map(len, queries), default=1), LANES)
    size = power_of_two_below(
        min(_MOST_VALUES // (longest * values_a_vector), 2 * len(queries) - 1)
    )
    for part in slices(len(queries), size):
        length = round_up(max(map(len, queries[part])), LANES)
        yield part, pad_to(np.stack([pad_to(query, length) for query in queries[part]]), size)
