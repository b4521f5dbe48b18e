"""One shard, as a worker keeps it open for searches."""

from pathlib import Path
from typing import Any

import numpy as np

from signfull_faiss._index.base import handle_of
from signfull_faiss._index.index import SignFullIndex
from signfull_faiss._index.saving import read_index
from signfull_faiss._inputs import checks
from signfull_faiss._runtime.growable import Growable

_MARK = "shard"  # the attached array that says which file this is


class Shard:
    """A file, mapped and verified. It is pickled as its path, and opened again when next used.

    Unpickling must not open it: Dask takes a failure there for one of the network, and retries for
    ever.
    """

    def __init__(self, path: Path, index: SignFullIndex | None = None) -> None:
        self._path, self._index = path, index

    @classmethod
    def opened(cls, path: Path) -> "Shard":
        return cls(path, _verified(path))

    def __reduce__(self) -> tuple[Any, ...]:
        return Shard, (self._path,)

    @property
    def index(self) -> SignFullIndex:
        if self._index is None:
            self._index = _verified(self._path)
        return self._index

    def facts(self) -> tuple[int, int, str]:
        return self.index.ntotal, self.index.d, handle_of(self.index).state.metric.name

    def search(self, x: checks.Rows, k: int, recall: Any = None) -> tuple[np.ndarray, np.ndarray]:
        return self.index.search(x, k, recall=recall)

    def text_ids(self, ids: np.ndarray) -> np.ndarray:
        return self.index.text_ids(ids)


def mark_for(path: Path) -> dict[str, Growable]:
    """The attachments of a new shard."""
    return {_MARK: Growable(np.frombuffer(path.name.encode(), np.uint8))}


def _verified(path: Path) -> SignFullIndex:
    try:
        index = read_index(path, mmap=True)
        owner = handle_of(index) if isinstance(index, SignFullIndex) else None
        mark = owner and owner.state.attachments.get(_MARK)
        if not (owner and mark and mark.values.tobytes() == path.name.encode()):
            raise ValueError("another index has taken its place")
        owner.verify()
    except ValueError as error:
        raise ValueError(f"cannot use the shard {path}: {error}") from None
    except FileNotFoundError:
        raise FileNotFoundError(
            f"the shard {path} is missing. If its folder has been built again, open that with a "
            "new ShardedIndex"
        ) from None
    return index
