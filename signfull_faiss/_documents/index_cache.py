"""A store's vectors in an index, which can always be made again from the database.

The index commits to its file as any index does. Each commit holds a new token, which the database
has recorded just before. The database also keeps the previous token, in case the commit never
happened. A file with any other token is not its own.
"""

import re
import secrets
from collections import deque
from collections.abc import Callable, Hashable
from contextlib import suppress
from functools import partial
from pathlib import Path
from sqlite3 import Connection
from typing import NamedTuple

import faiss
import numpy as np

from signfull_faiss._core.state import State
from signfull_faiss._documents import conditions, tables
from signfull_faiss._documents.database import Database
from signfull_faiss._documents.tables import StoreSettings
from signfull_faiss._index.base import best_of_groups, index_of
from signfull_faiss._index.handle import IndexHandle
from signfull_faiss._index.index import SignFullIndex
from signfull_faiss._index.subset import Subset
from signfull_faiss._inputs.metrics import BY_NAME
from signfull_faiss._multi.chunks import counted_share
from signfull_faiss._persist import container, index_file, snapshot
from signfull_faiss._persist.journal import Journal
from signfull_faiss._runtime.arrays import best_first
from signfull_faiss._runtime.growable import Growable

_KEPT_FILTERS = 64
_AMONG_NEAR_COPIES = 100  # further rows to score, where the codes cannot tell the nearest apart
_CODES_SHARE = 0.6  # of the allowed misses; codes that lose more on average fail some queries badly
_TUNED = "store_tuned"  # the attachment that has the token of the index's last `tune`
_FILE = "index.signfull"
_MARK = "store"  # the attachment that has the commit's token, and the last row that was seen


class TuneCall(NamedTuple):
    """One call of `tune`. Its queries are never saved, so others must wait for its correction."""

    token: int = 0
    queries: np.ndarray | None = None
    correction: float = 0.0


class _Backlog(NamedTuple):
    """What an index lacks. `kept` and `changes` come only with the last of the rows."""

    rows: np.ndarray  # the next ones
    x: np.ndarray
    kept: np.ndarray | None  # all the database's rows, if another writer has deleted any
    changes: int | None  # the database's count
    tuned: TuneCall | None  # if it has changed


class IndexCache:
    """An index whose ids are rows. Searches use it inside a read transaction, so one at a time.

    It catches up outside any, since training would keep every other search and write waiting.
    """

    def __init__(self, handle: IndexHandle, settings: StoreSettings) -> None:
        self.handle, self.index = handle, index_of(handle, SignFullIndex)
        self.changes = -1  # the database's count of changes when the index last matched it
        # Whether its last `tune` may have had queries, whose correction the database awaits. A file
        # from an earlier release may hold some.
        self.has_queries = handle.state.queries is not None
        self.unsaved = 0  # rows that have been added or removed
        self.gone: deque[np.ndarray] = deque()  # rows that a write of ours has deleted
        self._history = settings.get("history")
        self._seen = settings["changes"], settings.get("stamp")
        self._filters: dict[Hashable, Subset] = {}

    @property
    def is_exact(self) -> bool:
        return self.handle.state.is_exact

    @property
    def last(self) -> int:
        """The last row that the index has seen."""
        return mark_of(self.handle.state)[1]

    def fits(self, connection: Connection, settings: StoreSettings) -> bool:
        """Whether the database and the index's file are still ours, and not other copies."""
        changes, stamp = self._seen
        now = settings["changes"], settings.get("stamp")
        if settings.get("history") != self._history or settings["changes"] < changes:
            return False
        if now != self._seen:
            stamp_then = tables.stamp_of(connection, changes) if "stamp" in settings else None
            if stamp_then != stamp:
                return False
        self._seen = now
        return not (self.handle.journal and self.handle.journal.is_overwritten)

    @property
    def token(self) -> int:
        """The token of the last `tune` that the index has had."""
        own = self.handle.state.attachments.get(_TUNED)
        return 0 if own is None else int(own.values[0])

    def attach_token(self, token: int) -> None:
        self.handle.attach({_TUNED: Growable(np.array([token]))})

    def catch_up(self, database: Database, held: TuneCall) -> None:
        """Apply the database's changes to the index. `held` is the last `tune` in this process."""
        while True:
            while self.gone:
                self.unsaved += self.handle.remove(self.gone.popleft())
            backlog = database.read(self._read_backlog, held)
            if backlog is None:
                return
            rows, x, kept, changes, tuned = backlog
            if kept is not None:
                self.keep_only(kept)
            if tuned:  # before the rows, since adding them may train the index
                self._tune(tuned)
            if len(rows):
                self.unsaved += len(rows)
                mark = _make_mark(mark_of(self.handle.state)[0], rows[-1])
                self.handle.add(x, rows, attachments=mark)
            if changes is not None:
                self._filters, self.changes = {}, changes
                return

    def keep_only(self, rows: np.ndarray) -> None:
        self.unsaved += self.handle.remove(faiss.IDSelectorNot(faiss.IDSelectorBatch(rows)))

    def _tune(self, tuning: TuneCall) -> None:
        if tuning.queries is None:
            self.handle.correct(tuning.correction)
        else:
            self.handle.tune(tuning.queries)
            self.unsaved += self.index.ntotal  # so that it is saved, and others need not measure
        self.has_queries = tuning.queries is not None
        self.attach_token(tuning.token)

    def _read_backlog(self, connection: Connection, held: TuneCall) -> _Backlog | None:
        settings = tables.read_settings(connection)
        if not self.fits(connection, settings) or self.changes == settings["changes"]:
            return None
        rows, x, is_all = tables.vectors_after(connection, self.last, settings["d"])
        kept = None
        if is_all and self.index.ntotal + len(rows) != settings["vectors"]:
            kept = conditions.rows_where(connection, conditions.HAS_VECTOR)
        token, tuned = settings.get("tuned", 0), None
        if token != self.token:
            queries = held.queries if held.token == token else None
            if queries is None or queries.shape[1] != settings["d"]:
                queries = tables.read_queries(connection, settings["d"])
            tuned = TuneCall(token, queries, settings.get("correction") or 0.0)
        return _Backlog(rows, x, kept, settings["changes"] if is_all else None, tuned)

    def nearest(
        self,
        connection: Connection,
        settings: StoreSettings,
        query: np.ndarray,
        k: int,
        allowed: Callable[[], np.ndarray] | None,
        key: Hashable | None,
        groups: int,
    ) -> np.ndarray:
        """A few more rows than k, which the caller scores with the original vectors.

        It keeps the best of each of so many groups. A filter with a key is remembered until the
        data changes.
        """
        last = self.handle.state.maintenance
        is_coarse = 1 - last.quantization_recall > _CODES_SHARE * (1 - last.tuning["goal"])
        more = max(_AMONG_NEAR_COPIES, 2 * k) if is_coarse or last.falls_short else k // 5 + 1
        count = min(k + more, settings["vectors"])
        search = partial(best_of_groups, self.index, query, count, counted_share(groups, k))
        if self.changes == settings["changes"]:
            rows = search(self._allow_list(allowed, key) if allowed else None)
            return rows[rows >= 0]
        # Another thread is at work on the index. What it has yet to add is scanned.
        rows = allowed() if allowed else conditions.rows_where(connection, conditions.HAS_VECTOR)
        is_indexed = rows <= self.last
        indexed, waiting = rows[is_indexed], rows[~is_indexed]
        found = [search(indexed)]
        for part in np.array_split(waiting, len(waiting) // 4096 + 1):
            some, x = tables.vectors_of(connection, part, settings["d"])
            scores = BY_NAME[settings["metric"]].exact(x, query)
            found.append(some[best_first(scores[None], np.arange(len(some))[None], count)[1][0]])
        rows = np.concatenate(found)
        return rows[rows >= 0]

    def _allow_list(
        self, allowed: Callable[[], np.ndarray], key: Hashable | None
    ) -> Subset | np.ndarray:
        """The rows that a filter allows. Those of the most recently used keys are remembered."""
        if key is None:
            return allowed()
        subset = self._filters.pop(key, None) or self.index.subset(allowed())
        self._filters[key] = subset
        if len(self._filters) > _KEPT_FILTERS:
            del self._filters[next(iter(self._filters))]
        return subset


def new_token() -> int:
    return secrets.randbits(63)


def _make_mark(token: int, last: int) -> dict[str, Growable]:
    return {_MARK: Growable(np.array([token, last]))}


def mark_of(index: State) -> list[int]:
    """The token of an index's commit, and its last row. Both are 0 for a new index."""
    return index.attachments[_MARK].values.tolist() if _MARK in index.attachments else [0, 0]


def load_index(folder: Path, settings: StoreSettings) -> IndexHandle | None:
    """The index, unless the file is missing, damaged or another store's."""
    with suppress(OSError, ValueError):
        index = index_file.open_state(journal := Journal(folder / _FILE))
        tokens = settings.get("index"), settings.get("index_before")
        if mark_of(index)[0] in tokens and is_whole(index):
            return IndexHandle(index, journal)
    return None


def require_no_other_index(folder: Path) -> None:
    """Refuse to make a store in a folder where it would replace some other index's file."""
    path = folder / _FILE
    if not path.exists():
        return
    with suppress(ValueError):
        if mark_of(snapshot.as_damage(snapshot.restore_state, container.read(path, mmap=True)))[0]:
            return
    raise FileExistsError(
        f"{path} is not a store's, and would be lost: choose another folder. If "
        "SignFullVectorStore saved it, call import_saved on a store in that other folder"
    )


def is_whole(index: State) -> bool:
    """Read every byte of its file, since a damaged record would hide its document in silence."""
    with suppress(ValueError):
        index.verify_rows()
        return True
    return False


def commit_index(
    handle: IndexHandle, folder: Path, record: Callable[[int], bool], anew: bool
) -> bool:
    """Commit the index with a new token, if `record` has stored that token; and say whether it did.

    A process is the file's writer only while it commits, so that others can have their turn. If
    another is saving its own index just now, that will do as well.
    """
    journal, token = handle.journal or Journal(folder / _FILE), new_token()

    def save() -> bool:
        if not record(token):
            return False
        handle.attach(_make_mark(token, mark_of(handle.state)[1]))
        if journal.is_up_to_date and not anew:
            handle.commit()
        else:
            journal.forget_file()
            handle.rewrite(journal)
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


def copy_index(handle: IndexHandle, folder: Path, token: int) -> None:
    with handle.lock.writer, suppress(BlockingIOError):  # the copy would then build its own
        index = handle.state_to_save()
        marked = index.with_attachments(_make_mark(token, mark_of(index)[1]))
        container.write(snapshot.take_snapshot(marked), folder / _FILE)
