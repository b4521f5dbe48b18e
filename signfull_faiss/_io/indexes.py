"""`write_index` and `read_index`."""

from contextlib import ExitStack
from typing import Any

import faiss
import numpy as np

from signfull_faiss import _snapshot as snapshots
from signfull_faiss._index import SignFullIndex
from signfull_faiss._io import container
from signfull_faiss._refine import RefineIndex
from signfull_faiss._snapshot import Snapshot


def write_index(index: SignFullIndex | RefineIndex, path_or_file: Any) -> None:
    """Save an index. A file at a path is replaced only once the new one is whole and on disk."""
    if not isinstance(index, SignFullIndex | RefineIndex):
        raise TypeError(
            f"expected a SignFullIndex or a RefineIndex, got {type(index).__name__}; "
            "FAISS's own indexes are saved by faiss.write_index"
        )
    with ExitStack() as locks:
        container.write(_take(index, locks), path_or_file)


def read_index(path_or_file: Any, mmap: bool = False) -> Any:
    """Load a `SignFullIndex` or a `RefineIndex`, verifying every byte.

    With `mmap`, a BFlat index searches the file in place, so processes share one copy; its first
    change makes a private copy, and never touches the file. The array of a `RefineIndex` stays on
    disk too. Other stores load as usual.
    """
    snapshot = container.read(path_or_file, mmap)
    try:
        return _restore(snapshot)
    except (KeyError, TypeError, ValueError, RuntimeError) as error:
        raise ValueError(f"this index file is damaged, or is not one of ours: {error}") from error


def _take(part: Any, locks: ExitStack) -> Snapshot:
    if isinstance(part, np.ndarray):
        vectors = part if part.dtype.str in container.DTYPES else part.astype(np.float32)
        return Snapshot({"kind": "array"}, {"vectors": vectors})
    if isinstance(part, faiss.Index):
        return Snapshot({"kind": "faiss"}, {"index": faiss.serialize_index(part)})
    locks.enter_context(part._lock.reading())
    if isinstance(part, SignFullIndex):
        return snapshots.take(part._codec, part._table)
    base, refine = _take(part.base_index, locks), _take(part.refine_index, locks)
    settings = {"kind": "RefineIndex", "k_factor": part.k_factor}
    return Snapshot(
        settings | {"base": base.settings, "refine": refine.settings},
        snapshots.within("base", base.arrays) | snapshots.within("refine", refine.arrays),
    )


def _restore(snapshot: Snapshot) -> Any:
    settings, arrays = snapshot
    if settings["kind"] == "array":
        return arrays["vectors"]
    if settings["kind"] == "faiss":
        return faiss.deserialize_index(np.asarray(arrays["index"]))
    if settings["kind"] == "SignFullIndex":
        return SignFullIndex._of(*snapshots.restore(snapshot))
    sides = (Snapshot(settings[side], snapshots.under(side, arrays)) for side in ("base", "refine"))
    index = RefineIndex(*map(_restore, sides))
    index.k_factor = settings["k_factor"]
    return index
