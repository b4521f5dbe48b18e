"""The file that an index was read from, so that the index can follow its later commits."""

from dataclasses import replace
from pathlib import Path

from signfull_faiss._core.state import Origin, State
from signfull_faiss._persist import container
from signfull_faiss._persist import snapshot as snapshots
from signfull_faiss._persist.journal import version_of
from signfull_faiss._search.settings import SET_BY_USERS


def noted(state: State, path: Path, mmap: bool, version: tuple) -> State:
    """`version` is the file's, from just before it was read."""
    changes = state.progress.changes
    origin = Origin(path.absolute(), mmap, version, state.settings, state.goal, changes)
    return replace(state, origin=origin)


def refreshed(state: State) -> State:
    """The file's last commit, with the settings that the user has changed on this index."""
    if (origin := state.origin) is None:
        raise RuntimeError("this index has no file to follow: only one from read_index(path) does")
    if (version := version_of(origin.path)) == origin.version:
        return state
    if state.progress.changes != origin.changes:
        raise RuntimeError(
            "this index has been changed since it was read, and refresh would discard that; "
            "call read_index again, or make changes through open_index"
        )
    snapshot = container.read(origin.path, origin.mmap)
    if (kind := snapshot.settings.get("kind")) != snapshots.kind_of(state):
        raise ValueError(f"{origin.path} now holds a {kind}: call read_index again")
    new = noted(snapshots.as_damage(snapshots.restore, snapshot), origin.path, origin.mmap, version)
    own = {name: getattr(state.settings, name) for name in SET_BY_USERS}
    own = {name: value for name, value in own.items() if value != getattr(origin.settings, name)}
    if state.goal and new.goal and state.goal != origin.goal:
        new = new.with_recall(state.goal.recall)
    renumbering = state.renumbering.up_to(new.renumbering.removals)
    return replace(new.with_settings(**own), renumbering=renumbering)
