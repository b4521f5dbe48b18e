"""`write_index` and `read_index`."""

from contextlib import ExitStack
from typing import Any

import faiss
import numpy as np

from signfull_faiss._arrays import within
from signfull_faiss._index import SignFullIndex
from signfull_faiss._io import container
from signfull_faiss._io import snapshot as snapshots
from signfull_faiss._io.snapshot import Snapshot
from signfull_faiss._refine import RefineIndex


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
    """Load a `SignFullIndex` or a `RefineIndex`. Without `mmap`, every byte is verified.

    With `mmap`, FastScan and BFlat stores search the file in place, so processes share one copy,
    and no change ever touches the file. A large FastScan store opens without reading its rows,
    and verifies them before it is first changed or saved. The array of a `RefineIndex` stays on
    disk too. Other stores load as usual.
    """
    snapshot = container.read(path_or_file, mmap)
    try:
        return _restore(snapshot)
    except (LookupError, TypeError, ValueError, RuntimeError) as error:
        raise ValueError(f"this index file is damaged, or is not one of ours: {error}") from error


def _take(part: Any, locks: ExitStack) -> Snapshot:
    if isinstance(part, np.ndarray):
        vectors = part if part.dtype.str in container.DTYPES else part.astype(np.float32)
        return Snapshot({"kind": "array"}, {"vectors": vectors})
    if isinstance(part, faiss.Index):
        return Snapshot({"kind": "faiss"}, {"index": faiss.serialize_index(part)})
    if isinstance(part, SignFullIndex):
        locks.enter_context(part._table.settled())
        return part._snapshot()
    locks.enter_context(part._lock.changing)
    part._require_rows_in_step()
    base, refine = _take(part.base_index, locks), _take(part.refine_index, locks)
    settings = {"kind": "RefineIndex", "k_factor": part.k_factor}
    return Snapshot(
        settings | {"base": base.settings, "refine": refine.settings},
        within("base", base.arrays) | within("refine", refine.arrays),
    )


def _restore(snapshot: Snapshot) -> Any:
    settings, arrays = snapshot.settings, snapshot.arrays
    if settings["kind"] == "array":
        return arrays["vectors"]
    if settings["kind"] == "faiss":
        return faiss.deserialize_index(np.asarray(arrays["index"]))
    if settings["kind"] == "SignFullIndex":
        return SignFullIndex._of(*snapshots.restore(snapshot))
    sides = (snapshot.part(side) for side in ("base", "refine"))
    index = RefineIndex(*map(_restore, sides))
    index.k_factor = settings["k_factor"]
    return index
