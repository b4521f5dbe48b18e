"""Preparing changes to an index's rows. Each function returns the state to publish."""

from dataclasses import replace

import numpy as np

from signfull_faiss._coding import training
from signfull_faiss._core.settings import SET_BY_USERS
from signfull_faiss._core.state import Source, State
from signfull_faiss._index.new_ids import auto_increments, next_id_is
from signfull_faiss._inputs import checks
from signfull_faiss._ivf import graph
from signfull_faiss._runtime.arrays import Arrays
from signfull_faiss._runtime.growable import DirectEdits, Edits
from signfull_faiss._storage.table import NO_ROWS, Table


def trained(state: State, edits: Edits, x: checks.Rows) -> State:
    """With the mean, the encoder and the lists of a manually configured index."""
    if state.is_trained or state.codec is None:
        return state
    store = state.table.store
    rows = training.sample(x, state.codec, store.nlist, state.allocator)
    codec = training.trained(state.codec, rows if store.is_trained else rows.copy())
    state = replace(state, codec=codec)
    if not store.is_trained and (batch := state.engine.encode(rows)):
        state = replace(state, table=Table(store.trained(batch["codes"], edits)))
    return state


def written(
    state: State,
    edits: Edits,
    batch: Arrays | None,
    ids: np.ndarray | None = None,
    dropped: np.ndarray = NO_ROWS,
) -> State:
    """With a batch of coded rows added, and the distinct live rows `dropped` removed."""
    table, codec = state.table, state.codec
    count = table.store.count_of(batch) if batch else 0
    if not count and len(dropped) == len(table):
        return emptied(state)
    if batch and codec and codec.links:
        batch = graph.add_edges_to_batch(codec, table, batch, dropped, edits.allocator)
    positions = table.ids.of(dropped) if table.ids.fixed is None and ids is None else NO_ROWS
    return replace(
        state.with_progress(changes=state.progress.changes + count + len(dropped)),
        table=table.updated(batch, ids, dropped, edits),
        renumbering=state.renumbering.after_removing(positions, len(table) - len(dropped)),
    )


def with_fixed_ids(state: State) -> State:
    """Each vector's position becomes its id for good, and later vectors get the next numbers."""
    state = state.with_attachments(next_id_is(len(state.table)))
    return replace(state, table=Table(state.table.store, state.table.ids.with_positions_fixed()))


def reset(state: State) -> State:
    """As in FAISS, ids that auto-increment start again from 0."""
    return emptied(state.with_attachments(next_id_is(0)) if auto_increments(state) else state)


def emptied(state: State) -> State:
    """An index that trained itself starts afresh, since its next rows may be of any kind."""
    table, changes = state.table, state.progress.changes + len(state.table)
    positions = np.arange(len(table)) if table.ids.fixed is None else NO_ROWS
    state = replace(state, renumbering=state.renumbering.after_removing(positions, 0))
    state = replace(state, texts=state.texts.keeping(np.zeros(len(state.texts.numbers), bool)))
    if state.goal and state.goal.grows:
        return restarted(state, State.flat(state.d, state.goal, state.has_tokens))
    state = state.with_progress(changes=changes, unlinked=0)
    return replace(state, table=Table(table.store.emptied()), source=Source())


def restarted(state: State, built: State) -> State:
    """With the codec, the rows and the tuning of a new build. What the user has set stays."""
    old, new = state.settings, built.settings
    settings = replace(new, **{name: getattr(old, name) for name in SET_BY_USERS})
    queries = None if built.codec or built.token_codec else state.queries
    state = replace(state, table=built.table, progress=built.progress, queries=queries)
    state = replace(state, codec=built.codec, token_codec=built.token_codec)
    return replace(state, settings=settings, source=Source())


def compacted(state: State) -> State:
    """With a new store that has no tombstones. Rows that lose many links get new ones."""
    state, has_tombstones = state.verified(), state.table.ids.removed > 0
    table, codec = state.table.compacted(state.allocator), state.codec
    state = replace(state, texts=state.texts.keeping(table.ids.find(state.texts.numbers) >= 0))
    if codec is None or not has_tombstones:
        return replace(state, table=table)
    if codec.links:
        rows = graph.rows_with_few_edges(table.store)
        table = graph.renew_edges(codec, table, rows, DirectEdits(state.allocator))
    if state.can_move_rows and (centroids := codec.centroids):
        kept = table.store.centroids_in_use() | centroids.is_listed
        kept[: centroids.trained] = True
        if not kept.all():
            codec = codec.with_centroids(centroids.keeping(kept))
            table = Table(table.store.keeping_centroids(kept), table.ids)
    return replace(state.with_progress(unlinked=0), codec=codec, table=table)
