"""An index's state, and the file that it commits to."""

from dataclasses import replace
from pathlib import Path

from signfull_faiss._core.state import State
from signfull_faiss._persist import container
from signfull_faiss._persist import snapshot as snapshots
from signfull_faiss._persist.journal import Journal
from signfull_faiss._runtime.memory import Allocator
from signfull_faiss._storage.binary.base import Binary
from signfull_faiss._storage.table import Table

_LOOKUPS = "rows/slots"  # a file from `write_index` gets these when it is first written anew


def open_state(journal: Journal) -> State:
    snapshot = journal.load()
    if snapshot.settings.get("kind") not in snapshots.KINDS:
        raise ValueError(
            f"only a SignFullIndex or a MultiVectorIndex takes commits, and {journal.path} "
            "holds one of kind "
            f"{snapshot.settings.get('kind')}: load it with read_index"
        )
    state = snapshots.as_damage(snapshots.restore, snapshot)
    if takes_appends(state):
        journal.follow(snapshots.take(state, journal.has(_LOOKUPS)))
    source = state.source._replace(is_private=True)
    return replace(state, source=source, allocator=Allocator(journal.path.parent))


def commit_state(state: State, journal: Journal) -> State:
    journal.require_own_file()
    # An earlier release saved the user's queries, whose bytes an append would leave in the file.
    may_append = takes_appends(state) and not journal.has("queries")
    if may_append and journal.append(snapshots.take(state, journal.has(_LOOKUPS))):
        return state
    return rewrite_file(state, journal)


def rewrite_file(state: State, journal: Journal) -> State:
    """The result reads its rows from the new file, which frees the pages that had been changed."""
    journal.require_own_file()
    store = state.table.store
    store.expect("SEQUENTIAL")
    state = state.verified()  # or damage would get a new checksum
    explicit = replace(state, table=Table(store, state.table.ids.explicit()))
    journal.rewrite(snapshots.take(explicit, with_lookups=True), _check)
    store.expect("RANDOM")
    fresh = open_state(journal)
    state = replace(state, table=fresh.table, texts=fresh.texts, attachments=fresh.attachments)
    return replace(state, source=fresh.source, allocator=fresh.allocator)


def takes_appends(state: State) -> bool:
    """FAISS does not say which bytes of a binary index have changed."""
    return not isinstance(state.table.store, Binary)


def _check(path: Path) -> None:
    try:
        snapshots.as_damage(snapshots.restore, container.read(path, mmap=True)).verified()
    except ValueError as error:
        raise OSError(f"the new file did not read back, so the old one stays: {error}") from error
