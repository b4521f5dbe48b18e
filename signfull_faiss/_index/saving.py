"""`write_index`, `read_index` and `open_index`.

The last two return `Any`, since only the file says which class, and a union would reject most uses.
"""

from collections.abc import Callable
from typing import Any, TypeAlias

import faiss
import numpy as np

from signfull_faiss._index import wrappers
from signfull_faiss._index.base import BaseIndex, handle_of, index_of
from signfull_faiss._index.handle import IndexHandle
from signfull_faiss._index.hints import FilePath, ReadableFile, WritableFile
from signfull_faiss._index.index import SignFullIndex
from signfull_faiss._index.multi import MultiVectorIndex
from signfull_faiss._index.refine import RefineIndex
from signfull_faiss._index.wrappers import Wrapper
from signfull_faiss._persist import container, index_file
from signfull_faiss._persist.contents import DTYPES, Snapshot
from signfull_faiss._persist.journal import Journal, version_of
from signfull_faiss._persist.snapshot import KINDS, as_damage, restore_state, take_snapshot
from signfull_faiss._runtime.arrays import add_prefix
from signfull_faiss._runtime.lock import ReadWriteLock
from signfull_faiss._runtime.memory import mapping_of

OURS = BaseIndex | RefineIndex | Wrapper
_Saved: TypeAlias = OURS | faiss.Index | np.ndarray
_CLASSES = {kind.__name__: kind for kind in (SignFullIndex, MultiVectorIndex)}
_STAGES = "base", "refine"  # a file's names for the parts of a `RefineIndex`


def write_index(
    index: BaseIndex | RefineIndex | faiss.Index, path_or_file: FilePath | WritableFile
) -> None:
    """Save an index. A file at a path is replaced only once the new one is whole and on disk.

    It holds nothing that was removed: an index that has tombstones is compacted first.

    A crash leaves the old file or the new one, and at worst a stray .NAME.*.tmp. The new file keeps
    the old one's mode, its access control list on Linux, and its owner where the user may give it.
    Other hard links keep the old contents.

    It raises `BlockingIOError` if another index has that file open for changes.

    To save a mapped index over its own file, pass the path. `open(path, "wb")` would empty the
    file under it.
    """
    if not isinstance(index, OURS):
        raise TypeError(
            f"expected a SignFullIndex, a RefineIndex or a wrapper, got {type(index).__name__}; "
            "FAISS's own indexes are saved by faiss.write_index"
        )
    handle = handle_of(index) if isinstance(index, BaseIndex) else None
    if handle and handle.journal and _is_own_file(handle.journal, path_or_file):
        return _write_own_file(handle, handle.journal)
    try:
        _write(index, path_or_file)
    except PermissionError as error:
        if not error.filename2:
            raise
        error.__traceback__ = None  # whose frames hold the arrays
    else:
        return
    _copy_into_memory(index)  # Windows will not replace a file while it is mapped
    _write(index, path_or_file)


def read_index(path_or_file: FilePath | ReadableFile, mmap: bool = False) -> Any:
    """Load any of our indexes, as of its last commit.

    Without `mmap`, every byte is verified. With `mmap`, FastScan and BFlat stores search the file
    in place, so processes share one copy, and no change ever touches the file. The index holds one
    file descriptor. The array of a `RefineIndex` stays on disk too. Other stores load as usual, and
    so do FastScan files of format 1 and refined ones of format 2: save those again to map them.

    A mapped FastScan store opens without reading its arrays of over 1 MB. It verifies them before
    it is first changed or saved, or under `open_index` before its file is first written anew.

    Commits may follow the index, so a stream that can neither seek nor peek is read a byte past it.
    """
    if hasattr(path_or_file, "read"):
        return as_damage(_restore, container.read(path_or_file, mmap))
    path = container.as_path(path_or_file)
    version, snapshot = version_of(path), container.read(path, mmap)
    index = as_damage(_restore, snapshot)
    if isinstance(index, BaseIndex) and version:
        handle_of(index).update(
            lambda state: index_file.with_origin(state, snapshot, path, mmap, version)
        )
    return index


def open_index(path: FilePath) -> Any:
    """Map a saved index, and open it for changes, which `commit` makes durable.

    Only one index at a time can have a file open for changes, until it is closed or collected.
    Any number of others may `read_index` it meanwhile.
    """
    path = container.as_path(path)
    path.stat()  # which names a missing file
    journal = Journal(path)
    try:
        journal.claim()
        return _public_index(IndexHandle(index_file.open_state(journal), journal))
    except BaseException:
        journal.close()
        raise


def _public_index(handle: IndexHandle) -> BaseIndex:
    return index_of(handle, _CLASSES[handle.state.class_name])


def _is_own_file(journal: Journal, target: object) -> bool:
    if hasattr(target, "write"):
        return False
    return journal.lock.is_held and container.as_path(target).resolve() == journal.path


def _write_own_file(handle: IndexHandle, journal: Journal) -> None:
    with handle.lock.writer:
        if not journal.is_in_place:  # it was deleted or replaced, and the caller wants it back
            journal.lock.lock_file(journal.path)
            journal.forget_file()
        handle.state_to_save()
        handle.rewrite(journal)


def _write(index: OURS, path_or_file: FilePath | WritableFile) -> None:
    locks = []
    for part in _all_parts(index):
        handle = handle_of(part) if isinstance(part, BaseIndex) else None
        mapping = handle.state.source.mapping() if handle else mapping_of(part)
        if mapping is not None and mapping.size() < len(mapping):  # reading it would be a SIGBUS
            raise ValueError(
                "the file that this index maps has been cut short, as open(path, 'wb') does; "
                "to save an index over its own file, pass the path"
            )
        if handle:
            locks.append(handle.lock)
        elif isinstance(part, RefineIndex | Wrapper):
            locks.append(part.lock)
    _run_under_locks(locks, lambda: container.write(_snapshot_of(index), path_or_file))


def _all_parts(index: _Saved) -> list[_Saved]:
    """The index, and all that are inside it, outermost first."""
    inside = index.parts if isinstance(index, RefineIndex | Wrapper) else []
    return [index, *(part for one in inside for part in _all_parts(one))]


def _run_under_locks(locks: list[ReadWriteLock], work: Callable[[], None]) -> None:
    if not locks:
        return work()
    with locks[0].writer:
        _run_under_locks(locks[1:], work)


def _copy_into_memory(index: OURS) -> None:
    """Let go of every file that the index or its parts map."""
    for part in _all_parts(index):
        if isinstance(part, BaseIndex):
            handle_of(part).copy_into_memory()
        elif isinstance(part, RefineIndex) and isinstance(part.refine_index, np.ndarray):
            part._refine = np.array(part.refine_index)


def _snapshot_of(part: _Saved) -> Snapshot:
    if isinstance(part, np.ndarray):
        vectors = part if part.dtype.str in DTYPES else part.astype(np.float32)
        return Snapshot({"kind": "array"}, {"vectors": vectors})
    if isinstance(part, BaseIndex):
        return take_snapshot(handle_of(part).state_to_save())
    if not isinstance(part, RefineIndex | Wrapper):
        return Snapshot({"kind": "faiss"}, {"index": faiss.serialize_index(part)})
    settings, arrays = part.own_state()
    for number, inner in enumerate(map(_snapshot_of, part.parts)):
        name = f"part{number}" if isinstance(part, Wrapper) else _STAGES[number]
        settings[name] = inner.settings
        arrays |= add_prefix(name, inner.arrays)
    if isinstance(part, Wrapper):
        settings |= {"kind": type(part).__name__, "parts": len(part.parts)}
    return Snapshot(settings, arrays)


def _restore(snapshot: Snapshot) -> Any:
    settings, arrays = snapshot.settings, snapshot.arrays
    if settings["kind"] == "array":
        return arrays["vectors"]
    if settings["kind"] == "faiss":
        return faiss.deserialize_index(np.asarray(arrays["index"]))
    if settings["kind"] in KINDS:
        return _public_index(IndexHandle(restore_state(snapshot)))
    if settings["kind"] in wrappers.BY_NAME:
        parts = [_restore(snapshot.part(f"part{number}")) for number in range(settings["parts"])]
        return wrappers.BY_NAME[settings["kind"]].assembled(parts, settings, arrays)
    index = RefineIndex(*(_restore(snapshot.part(stage)) for stage in _STAGES))
    index.k_factor = settings["k_factor"]
    return index
