"""`write_index` and `read_index`."""

from typing import Any

from signfull_faiss import _snapshot as snapshots
from signfull_faiss._index import SignFullIndex
from signfull_faiss._io import container


def write_index(index: SignFullIndex, path_or_file: Any) -> None:
    """Save an index. A file at a path is replaced only once the new one is whole and on disk."""
    if not isinstance(index, SignFullIndex):
        raise TypeError(
            f"expected a SignFullIndex, got {type(index).__name__}; "
            "FAISS's own indexes are saved by faiss.write_index"
        )
    with index._lock.reading():
        container.write(snapshots.take(index._codec, index._table), path_or_file)


def read_index(path_or_file: Any, mmap: bool = False) -> SignFullIndex:
    """Load an index, verifying every byte.

    With `mmap`, a BFlat index searches the file in place, so processes share one copy; its first
    change makes a private copy, and never touches the file. Other stores load as usual.
    """
    index = SignFullIndex.__new__(SignFullIndex)
    index.__setstate__(container.read(path_or_file, mmap))
    return index
