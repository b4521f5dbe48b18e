"""A file that is open for commits: what it holds now, and how to bring it up to a snapshot."""

import contextlib
import json
import os
from pathlib import Path

import numpy as np

from signfull_faiss._persist import commits, container
from signfull_faiss._persist.commits import Change, Commit
from signfull_faiss._persist.contents import VERSION, Snapshot, raw_bytes
from signfull_faiss._persist.ownership import Ownership
from signfull_faiss._runtime.arrays import Arrays
from signfull_faiss._runtime.durable import replacing, sync

_NO_ROWS = np.empty(0, np.int64)


class Journal:
    def __init__(self, path: Path) -> None:
        self.path = path.resolve()
        # With one writer the name can be fixed, and so the next can remove what a crash left.
        self._temporary = self.path.with_name(f".{self.path.name[:200]}.new")
        self._ownership: Ownership | None = None
        self.names: set[str] = set()  # of the arrays in the file
        self._small: Arrays = {}  # copies of those whose changes nothing tracks
        self._lengths: dict[str, int] = {}  # of the others
        self._settings, self._is_current = "", False
        self._base = self._end = 0  # bytes, up to the first commit and up to the end of the last
        self._identity: os.stat_result | None = None

    @property
    def is_open(self) -> bool:
        """For commits, to the file that is at the path now."""
        with contextlib.suppress(RuntimeError, FileNotFoundError):
            self._require_own_file()
            return True
        return False

    @property
    def is_up_to_date(self) -> bool:
        """Whether nobody else has written to the file since we did, or loaded it."""
        with contextlib.suppress(FileNotFoundError):
            status = self.path.stat()
            is_same = self._identity is not None and os.path.samestat(self._identity, status)
            return is_same and status.st_size == self._end
        return False

    def claim(self) -> "Journal":
        """Become the one writer, until `close`."""
        self._ownership = Ownership(self.path)
        self._temporary.unlink(missing_ok=True)
        return self

    def close(self) -> None:
        if self._ownership:
            self._ownership.release()

    def load(self) -> Snapshot:
        """The last commit, mapped so that changes stay private. Then call `follow`."""
        with open(self.path, "rb") as file:
            snapshot, self._base = container.read_for_changes(file)
            self._end, self._identity = file.tell(), os.fstat(file.fileno())
        self.names = set(snapshot.arrays)
        self._is_current = snapshot.settings.get("version") == VERSION
        return snapshot

    def follow(self, snapshot: Snapshot) -> None:
        """This is the index that the file holds. Later commits are what differs from it."""
        for name in self.names & set(snapshot.growing):
            snapshot.growing[name].mark_committed()
        self._lengths = {name: len(array.values) for name, array in snapshot.growing.items()}
        small = self.names & set(snapshot.arrays) - set(snapshot.growing)
        self._small = {name: snapshot.arrays[name].copy() for name in small}
        self._settings = json.dumps(snapshot.settings)

    def append(self, snapshot: Snapshot) -> bool:
        """Commit what has changed. False, with nothing written, if the file is due a `rewrite`."""
        self._require_own_file()
        if not (self._is_current and snapshot.growing):
            return False
        changes = [change for name in snapshot.arrays if (change := self._change(snapshot, name))]
        commit = Commit(snapshot.settings, changes, sorted(self.names - set(snapshot.arrays)))
        if not changes and not commit.dropped and json.dumps(commit.settings) == self._settings:
            return True
        end = self._end + sum(change.nbytes for change in changes)
        needed = sum(array.nbytes for array in snapshot.arrays.values())
        if end - min(self._base, needed) > _most_to_replay(needed):
            return False
        self._write(commit)
        self._is_current = False  # if Ctrl-C comes here, the next commit writes everything
        self.names = set(snapshot.arrays)
        self.follow(snapshot)
        self._is_current = True
        return True

    def rewrite(self, snapshot: Snapshot) -> None:
        """A new file with no dead space. Readers keep the old one for as long as they map it."""
        self._require_own_file()
        self._is_current, self._identity = False, None
        try:
            with replacing(self.path, self._temporary) as file:
                container.write(snapshot, file)
        finally:
            with contextlib.suppress(FileNotFoundError):
                self._identity = self.path.stat()

    def _change(self, snapshot: Snapshot, name: str) -> Change | None:
        array, old = snapshot.arrays[name], self._small.get(name)
        at, first = _NO_ROWS, 0
        if name in snapshot.growing and name in self.names:
            at, first = snapshot.growing[name].changes()
            if first == len(array) == self._lengths.get(name) and not len(at):
                return None
        elif old is not None and (old.dtype, old.shape[1:]) == (array.dtype, array.shape[1:]):
            if first := min(len(old), len(array)):
                before, after = (_words(a[:first]) for a in (old, array))
                at = np.unique(np.flatnonzero(before != after) // (len(before) // first or 1))
            if len(old) == len(array) and not len(at):
                return None
        return Change(name, array.shape, first, at, array[at], array[first:])

    def _write(self, commit: Commit) -> None:
        pieces, seal = commits.encoded(commit)
        with open(self.path, "r+b", buffering=0) as file:
            try:
                if file.seek(0, os.SEEK_END) > self._end:  # what a crash left of a commit
                    file.truncate(file.seek(self._end))
                    sync(file.fileno())
                for some in (pieces, [seal]):
                    container.write_all(file, some)
                    sync(file.fileno())
                self._require_own_file()
                self._is_current, self._end = False, file.tell()
            except BaseException:
                with contextlib.suppress(OSError):
                    file.truncate(self._end)
                raise

    def _require_own_file(self) -> None:
        if not (self._ownership and self._ownership.is_held):
            raise RuntimeError(
                f"this index no longer writes to {self.path}: it was closed, or this process is a "
                "fork of its writer. Call open_index again, or save it elsewhere with write_index"
            )
        with contextlib.suppress(FileNotFoundError):
            if self._identity is None or os.path.samestat(self._identity, self.path.stat()):
                return
        raise FileNotFoundError(
            f"{self.path} was deleted, moved or replaced while this index had it open; nothing "
            "was committed. Save the index with write_index"
        )


def _most_to_replay(size: int) -> int:
    """Opening replays the commits, and a rewrite costs the whole file. This balances the two."""
    return max(min(size // 4, 2**28), size // 16, 2**20)


def _words(array: np.ndarray) -> np.ndarray:
    """Its bytes, in the widest words that divide a row."""
    row = array.nbytes // len(array)
    return np.frombuffer(raw_bytes(array), f"u{min(row & -row, 8) or 1}")
