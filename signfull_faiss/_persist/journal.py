"""A file that is open for commits: what it holds now, and how to bring it up to a snapshot."""

import json
import os
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import IO, NamedTuple, TypeVar

import numpy as np

from signfull_faiss._persist import commits, container
from signfull_faiss._persist.commits import Change, Commit
from signfull_faiss._persist.contents import Snapshot, raw_bytes
from signfull_faiss._persist.locking import WriterLock, is_at
from signfull_faiss._runtime.durable import replace_file, sync
from signfull_faiss._runtime.growable import Mark
from signfull_faiss._runtime.interrupts import with_cleanup
from signfull_faiss._runtime.memory import private_map
from signfull_faiss._storage.table import NO_ROWS

T = TypeVar("T")


class _Known(NamedTuple):
    """The file as this writer last left it. A commit replaces all of this in one assignment."""

    status: os.stat_result
    checksums: tuple[bytes, bytes]  # those of its header and of its last commit
    base: int = 0  # the bytes before the first commit; 0 if the file must be written anew
    end: int = 0  # the bytes up to the end of the last commit
    # For each array, its mark or a copy to compare with. None where the next commit must hold it.
    arrays: Mapping[str, Mark | np.ndarray | None] = {}
    settings: str = ""


class Journal:
    def __init__(self, path: Path) -> None:
        self.path, self.lock = path.resolve(), WriterLock(path.resolve())
        # With one writer the name can be fixed, so the next writer can remove what a crash left.
        self._temporary = self.path.with_name(f".{self.path.name[:200]}.new")
        self._known: _Known | None = None  # None if any file at the path may be replaced
        self._canary = np.zeros(1, np.uint8)  # a byte of a private map; see `is_overwritten`

    def claim(self) -> None:
        """Become the one writer, until `close`. Call `close` if this fails, too."""
        self.lock.acquire()
        self._temporary.unlink(missing_ok=True)

    def while_claimed(self, work: Callable[[], T]) -> T:
        def run() -> T:
            self.claim()
            return work()

        return with_cleanup(run, self.close)

    def close(self) -> None:
        self.lock.release()

    def has(self, name: str) -> bool:
        return bool(self._known and name in self._known.arrays)

    @property
    def is_in_place(self) -> bool:
        return bool(self._known and is_at(self.path, self._known.status))

    @property
    def is_cut_short(self) -> bool:
        """Whether reading the mapped file could now kill the process."""
        known = self._known
        return bool(known and self.is_in_place and self.path.stat().st_size < max(known.base, 1))

    @property
    def is_overwritten(self) -> bool:
        """Whether a file was copied over ours, which discards even our private mapped pages."""
        return self.is_cut_short or (self.is_in_place and bool(self._canary[0]))

    @property
    def is_up_to_date(self) -> bool:
        """Whether the file is just as we left it."""
        if not (self._known and self.is_in_place) or self.is_overwritten:
            return False
        with open(self.path, "rb") as file:
            now = _read_identity(file)
        is_as_long = now.status.st_size == self._known.status.st_size
        return is_as_long and now.checksums == self._known.checksums

    def load(self) -> Snapshot:
        """The last commit, mapped so that changes stay private. Then call `follow`."""
        with open(self.path, "rb") as file:
            snapshot, canary = container.read_for_changes(file), private_map(file, 0, 1, 0)
            canary[0] = 0  # it reads as the file's first byte again if its page is discarded
            assert snapshot.position
            (base, end, *_), names = snapshot.position, dict.fromkeys(snapshot.arrays)
            known = _read_identity(file)._replace(base=base, end=end, arrays=names)
        self._canary, self._known = canary, known
        return snapshot

    def follow(self, snapshot: Snapshot) -> None:
        """Note that the file holds this index, so that a commit holds only what differs from it."""
        assert self._known
        self._known = _with_contents(self._known, snapshot, self._known.arrays)

    def append(self, snapshot: Snapshot) -> bool:
        """Commit what has changed. False, with nothing written, if the file is due a `rewrite`."""
        known = self._known
        if not (known and known.base):
            return False
        changes = [change for name in snapshot.arrays if (change := _change(known, snapshot, name))]
        commit = Commit(snapshot.settings, changes, sorted(known.arrays.keys() - snapshot.arrays))
        if not changes and not commit.dropped and json.dumps(commit.settings) == known.settings:
            return True
        end = known.end + sum(change.nbytes for change in changes)
        needed = sum(array.nbytes for array in snapshot.arrays.values())
        if end - min(known.base, needed) > _most_to_replay(needed):
            return False
        self._write(commit, known, _with_contents(known, snapshot, snapshot.arrays))
        return True

    def rewrite(self, snapshot: Snapshot, check: Callable[[Path], object]) -> None:
        """Replace the file with one that has no dead space, once `check` has passed the new one.

        Readers keep the old file for as long as they map it.
        """
        written: list[_Known] = []

        def before_renaming() -> None:
            check(self._temporary)
            self.lock.lock_file(self._temporary)
            self.require_own_file()
            with open(self._temporary, "rb") as file:
                written.append(_read_identity(file))

        def note_the_file() -> None:
            if written and is_at(self.path, written[0].status):
                self._known = written[0]
            self.lock.release_replaced_files()

        write = partial(container.write, snapshot)
        rewrite = partial(replace_file, self.path, write, self._temporary, before_renaming)
        with_cleanup(rewrite, note_the_file)

    def forget_file(self) -> None:
        """Let `rewrite` replace whatever is at the path now."""
        self._known = None

    def require_own_file(self) -> None:
        if not self.lock.is_held:
            raise RuntimeError(
                f"this index no longer writes to {self.path}: it was closed, or this process is a "
                "fork of its writer. Call open_index again, or save it elsewhere with write_index"
            )
        if self._known and not self.is_in_place:
            raise FileNotFoundError(
                f"{self.path} was deleted, moved or replaced while this index had it open; nothing "
                "was committed. Save the index with write_index"
            )
        if self._known and not self.is_up_to_date:
            raise self.changed_by_another()

    def changed_by_another(self) -> OSError:
        return OSError(
            f"another program wrote to {self.path}, or copied a file over it, while this index had "
            "it open. Nothing was written: close the index, and open the file again"
        )

    def _write(self, commit: Commit, before: _Known, after: _Known) -> None:
        pieces, seal = commits.encode_commit(commit)

        def write() -> None:
            if file.seek(0, os.SEEK_END) > before.end:  # what a crash left of a commit
                file.truncate(file.seek(before.end))
                sync(file.fileno())
            for some in (pieces, [seal]):
                container.write_all(file, some)
                sync(file.fileno())
            status, checksums, *_ = _read_identity(file)
            if not self.is_in_place:
                self.require_own_file()
            self._known = after._replace(status=status, checksums=checksums, end=status.st_size)

        def take_back_if_unfinished() -> None:
            if self._known is before:
                with suppress(OSError):
                    file.truncate(before.end)
                status, checksums, *_ = _read_identity(file)
                self._known = before._replace(status=status, checksums=checksums, settings="")

        with open(self.path, "r+b", buffering=0) as file:
            self.require_own_file()
            with_cleanup(write, take_back_if_unfinished)


def version_of(path: Path) -> tuple:
    """The file at a path, its header and its end. A new file or a commit changes one of them."""
    if not path.is_file():  # opening a pipe would take its first bytes
        return ()
    with open(path, "rb") as file:
        status, (header, last), *_ = _read_identity(file)
    return (status.st_dev, status.st_ino), header, (status.st_size, last)


def _read_identity(file: IO[bytes]) -> _Known:
    status = os.fstat(file.fileno())
    return _Known(status, container.read_checksums(file, status.st_size))


def _with_contents(known: _Known, snapshot: Snapshot, names: Iterable[str]) -> _Known:
    """The file has arrays of these names, and they are as in the snapshot."""
    arrays: dict[str, Mark | np.ndarray | None] = dict.fromkeys(names)
    for name in arrays.keys() & snapshot.arrays:
        growing = snapshot.growing.get(name)
        arrays[name] = growing.mark() if growing else snapshot.arrays[name].copy()
    return known._replace(arrays=arrays, settings=json.dumps(snapshot.settings))


def _change(known: _Known, snapshot: Snapshot, name: str) -> Change | None:
    array, old, growing = snapshot.arrays[name], known.arrays.get(name), snapshot.growing.get(name)
    at, first, length, row_shape = NO_ROWS, 0, None, array.shape[1:]
    if isinstance(old, Mark) and growing and (edited := growing.edited_since(old)) is not None:
        at, first, length = edited, old.length, old.length
    elif isinstance(old, np.ndarray) and old.dtype == array.dtype and old.shape[1:] == row_shape:
        first, length = min(len(old), len(array)), len(old)
        if first:
            before, after = _words(old[:first]), _words(array[:first])
            at = np.unique(np.flatnonzero(before != after) // (len(before) // first or 1))
    if length == len(array) and not len(at):
        return None
    return Change(name, array.shape, first, at, array[at], array[first:])


def _most_to_replay(size: int) -> int:
    """Opening replays the commits, and a rewrite costs the whole file. This balances the two."""
    return max(min(size // 4, 2**28), size // 16, 2**20)


def _words(array: np.ndarray) -> np.ndarray:
    """An array's bytes, in the widest words that divide a row."""
    row = array.nbytes // len(array)
    return np.frombuffer(raw_bytes(array), f"u{min(row & -row, 8) or 1}")
