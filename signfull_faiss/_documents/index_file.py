"""A store's index on disk, to which it commits as any index does.

Each commit holds a new token, which the database has recorded just before. The database also keeps
the previous token, in case the commit never happened. A file with any other token is not its own.
"""

import re
import secrets
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from signfull_faiss._core.state import State
from signfull_faiss._index.owner import Owner
from signfull_faiss._persist import committing, container, snapshot
from signfull_faiss._persist.journal import Journal
from signfull_faiss._runtime.growable import Growable

_FILE = "index.signfull"
_MARK = "store"  # the attachment that has the token, and the last row that the index has seen


def new_token() -> int:
    return secrets.randbits(63)


def _make_mark(token: int, last: int) -> dict[str, Growable]:
    return {_MARK: Growable(np.array([token, last]))}


def mark_of(index: State) -> list[int]:
    """The token and the last row; both 0 for a new index."""
    return index.attachments[_MARK].values.tolist() if _MARK in index.attachments else [0, 0]


def load_index(folder: Path, state: dict[str, Any]) -> Owner | None:
    """The index, unless the file is missing, damaged or another store's."""
    with suppress(OSError, ValueError):
        index = committing.opened(journal := Journal(folder / _FILE))
        if mark_of(index)[0] in (state.get("index"), state.get("index_before")) and is_whole(index):
            return Owner(index, journal)
    return None


def require_no_other_index(folder: Path) -> None:
    """For a folder that is to become a store, which would replace any file of this name."""
    if not (path := folder / _FILE).exists():
        return
    with suppress(ValueError):
        if mark_of(snapshot.as_damage(snapshot.restore, container.read(path, mmap=True)))[0]:
            return
    raise FileExistsError(
        f"{path} is not a store's, and would be lost: choose another folder. If "
        "SignFullVectorStore saved it, call import_saved on a store in that other folder"
    )


def is_whole(index: State) -> bool:
    """Read every byte of its file, since a damaged record would hide its document in silence."""
    with suppress(ValueError):
        index.verified()
        return True
    return False


def commit_index(owner: Owner, folder: Path, record: Callable[[int], bool], anew: bool) -> bool:
    """Commit the index with a new token, if `record` has stored that token; and say whether it did.

    A process is the file's writer only while it commits, so that others can have their turn. If
    another is saving its own index just now, that will do as well.
    """
    journal, token = owner.journal or Journal(folder / _FILE), new_token()

    def save() -> bool:
        if not record(token):
            return False
        owner.attach(_make_mark(token, mark_of(owner.state)[1]))
        if journal.is_up_to_date and not anew:
            owner.commit()
        else:
            journal.forget_file()
            owner.rewrite(journal)
        _remove_earlier_files(folder)
        return True

    with suppress(BlockingIOError):
        return journal.while_claimed(save)
    return False


def remove_index(folder: Path) -> None:
    for name in (_FILE, f".{_FILE}.new"):  # a crash may have left the second
        (folder / name).unlink(missing_ok=True)
    _remove_earlier_files(folder)


def _remove_earlier_files(folder: Path) -> None:
    """Remove the index files that earlier releases wrote, which hold deleted documents' codes.

    Their names must match exactly, since the user may keep other indexes in the folder.
    """
    for path in folder.glob("*index-*.signfull*"):
        if re.fullmatch(r"\.?index-[0-9a-f]{16}\.signfull(\..*\.tmp)?", path.name):
            path.unlink(missing_ok=True)


def copy_index(owner: Owner, folder: Path, token: int) -> None:
    with owner.lock.writer, suppress(BlockingIOError):  # the copy would then build its own
        index = owner.state_to_save()
        marked = index.with_attachments(_make_mark(token, mark_of(index)[1]))
        container.write(snapshot.take(marked), folder / _FILE)
