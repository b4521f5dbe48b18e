"""A store's index on disk, to which it commits as any index does.

Each commit holds a new token, which the database has recorded just before. The database also
keeps the token before that, in case the commit never came. A file with any other is not its own.
"""

import secrets
from pathlib import Path
from typing import Any

import numpy as np

from signfull_faiss import SignFullIndex, read_index, write_index
from signfull_faiss._persist import committing
from signfull_faiss._persist.journal import Journal
from signfull_faiss._runtime.growable import Growable

NAME = "index.signfull"
_MARK = "store"  # the attached array that has the token, and the last row that the index has seen


def new_token() -> int:
    return secrets.randbits(63)


def recorded_token(state: dict[str, Any]) -> Any:
    """Earlier releases recorded a file's name instead."""
    return state.get("index", state.get("file"))


def token_of(index: SignFullIndex) -> int | None:
    return int(index._attached[_MARK].values[0]) if _MARK in index._attached else None


def load(folder: Path, state: dict[str, Any], read_only: bool) -> tuple[SignFullIndex, int] | None:
    """The index and its last row, unless the file is missing, damaged or another's."""
    try:
        if "index" not in state and "file" in state:  # as earlier releases saved it
            return read_index(folder / Path(state["file"]).name), state["file_to"]
        journal = Journal(folder / NAME)
        index = SignFullIndex._of(committing.opened(journal), None if read_only else journal)
    except (OSError, ValueError):
        return None
    if (token_of(index) or -1) not in (state.get("index"), state.get("index_before")):
        return None
    return index, int(index._attached[_MARK].values[1])


def claim(folder: Path, index: SignFullIndex) -> Journal:
    """A process is the file's writer only while it commits, so that others can have their turn."""
    own = index._journal
    if own and own.claim().is_up_to_date:
        return own
    index.close()
    return Journal(folder / NAME).claim()


def commit(index: SignFullIndex, journal: Journal, token: int, last: int, anew: bool) -> None:
    index._attached[_MARK] = Growable(np.array([token, last]))
    if journal is index._journal and not anew:
        index.commit()
    else:
        index._write_to(journal)
    for earlier in journal.path.parent.glob("*index-*.signfull*"):
        earlier.unlink(missing_ok=True)


def copy(index: SignFullIndex, folder: Path, token: int, last: int) -> None:
    attached = index._attached
    index._attached = attached | {_MARK: Growable(np.array([token, last]))}
    try:
        write_index(index, folder / NAME)
    finally:
        index._attached = attached
