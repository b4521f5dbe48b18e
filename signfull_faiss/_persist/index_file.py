"""An index's state and its file. A writer commits to it, and a reader follows those commits."""

from dataclasses import replace
from pathlib import Path
from weakref import WeakKeyDictionary

import numpy as np

from signfull_faiss._core.settings import SET_BY_USERS
from signfull_faiss._core.state import Origin, State
from signfull_faiss._persist import container
from signfull_faiss._persist.contents import Snapshot
from signfull_faiss._persist.journal import Journal, version_of
from signfull_faiss._persist.snapshot import KINDS, as_damage, restore_state, take_snapshot
from signfull_faiss._runtime.growable import Edits
from signfull_faiss._runtime.memory import Allocator
from signfull_faiss._storage.table import Table

_LOOKUPS = "rows/slots"  # a file from `write_index` gets these when it is first written anew
_COMPARED_ROWS, _COMPARED_VALUES = 1024, 2**19  # the most that `_keeps_positions` samples

# The snapshot that each table was read from. Any change gives a new table, which has none.
_snapshots: WeakKeyDictionary[Table, Snapshot] = WeakKeyDictionary()


def open_state(journal: Journal) -> State:
    snapshot = journal.load()
    if (kind := snapshot.settings.get("kind")) not in KINDS:
        raise ValueError(
            f"only a SignFullIndex or a MultiVectorIndex takes commits, and {journal.path} "
            f"holds one of kind {kind}: load it with read_index"
        )
    state = as_damage(restore_state, snapshot)
    if state.table.store.takes_appends:
        journal.follow(take_snapshot(state, journal.has(_LOOKUPS)))
    source = state.source._replace(is_private=True)
    return replace(state, source=source, allocator=Allocator(journal.path.parent))


def commit_state(state: State, journal: Journal) -> State:
    journal.require_own_file()
    # An earlier release saved the user's queries, whose bytes an append would leave in the file.
    may_append = state.table.store.takes_appends and not journal.has("queries")
    if may_append and journal.append(take_snapshot(state, journal.has(_LOOKUPS))):
        return state
    return rewrite_file(state, journal)


def rewrite_file(state: State, journal: Journal) -> State:
    """The result reads its rows from the new file, which frees the pages that had been changed."""
    journal.require_own_file()
    store = state.table.store
    store.expect("SEQUENTIAL")
    state = state.verify_rows()  # or damage would get a new checksum
    explicit = replace(state, table=Table(store, state.table.ids.with_explicit_ids()))
    journal.rewrite(take_snapshot(explicit, with_lookups=True), _require_readable)
    store.expect("RANDOM")
    fresh = open_state(journal)
    state = replace(state, table=fresh.table, texts=fresh.texts, attachments=fresh.attachments)
    return replace(state, source=fresh.source, allocator=fresh.allocator)


def with_origin(state: State, snapshot: Snapshot, path: Path, mmap: bool, version: tuple) -> State:
    """`version` is the file's, from just before the snapshot was read."""
    if snapshot.position and snapshot.position.base and state.table.store.takes_appends:
        _snapshots[state.table] = snapshot
    changes = state.maintenance.changes
    origin = Origin(path.absolute(), mmap, version, state.settings, state.target, changes)
    return replace(state, origin=origin)


def refresh_state(state: State, edits: Edits) -> State:
    """The file's last commit, with the settings that the user has changed on this index."""
    if (origin := state.origin) is None:
        raise RuntimeError("this index has no file to follow: only one from read_index(path) does")
    if (version := version_of(origin.path)) == origin.version:
        return state
    if state.maintenance.changes != origin.changes:
        raise RuntimeError(
            "this index has been changed since it was read, and refresh would discard that; "
            "call read_index again, or make changes through open_index"
        )
    last = _snapshots.get(state.table)
    continued = last and container.read_later_commits(origin.path, last, edits)
    snapshot = continued or container.read(origin.path, origin.mmap)
    if (kind := snapshot.settings.get("kind")) != state.class_name:
        raise ValueError(f"{origin.path} now holds a {kind}: call read_index again")
    new = as_damage(restore_state, snapshot)
    new = with_origin(new, snapshot, origin.path, origin.mmap, version)
    own = {name: getattr(state.settings, name) for name in SET_BY_USERS}
    own = {name: value for name, value in own.items() if value != getattr(origin.settings, name)}
    if state.target and new.target and state.target != origin.target:
        new = new.with_recall(state.target.recall)
    renumbering, removals = state.renumbering, new.renumbering.removals
    if removals != renumbering.removals or not (continued or _keeps_positions(state, new)):
        renumbering = renumbering.after_unknown_moves(removals)
    return replace(new.with_settings(**own), renumbering=renumbering)


def _require_readable(path: Path) -> None:
    try:
        as_damage(restore_state, container.read(path, mmap=True)).verify_rows()
    except ValueError as error:
        raise OSError(f"the new file did not read back, so the old one stays: {error}") from error


def _keeps_positions(old: State, new: State) -> bool:
    """Whether a new file continues the old one, or was built in another order. A sample tells."""
    assert old.origin and new.origin
    if old.table.ids.fixed is not None or not len(old.table):
        return True
    (file, header, _), (new_file, new_header, _) = old.origin.version, new.origin.version
    if file == new_file and header != new_header and old.origin.mmap:
        return False  # it was copied over, and the old map is no longer safe to read
    count = min(max(_COMPARED_VALUES // old.d, 2), _COMPARED_ROWS)
    positions = np.unique(np.linspace(0, len(old.table) - 1, count).astype(np.int64))
    before, after = (state.table.ids.find(positions) for state in (old, new))
    if new.d != old.d or (new.table.ids.fixed is None and (after < 0).any()):
        return False
    theirs, ours = old.table.store.take(before[after >= 0]), new.table.store.take(after[after >= 0])
    if np.array_equal(theirs["codes"], ours["codes"]):
        return True
    x, y = old.engine.decode(theirs), new.engine.decode(ours)  # it may have trained since
    return bool(np.vecdot(x - y, x - y).max() < x.var(axis=0).sum() / 2)
