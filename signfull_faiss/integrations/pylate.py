"""An index for PyLate's `retrieve.ColBERT`, in place of its PLAID."""

import math
from collections.abc import Callable
from contextlib import closing
from pathlib import Path
from typing import Any, Self

import numpy as np
from pylate.indexes.base import Base

from signfull_faiss import MultiVectorIndex, open_index, read_index, write_index
from signfull_faiss._index.base import owner_of
from signfull_faiss._inputs import checks
from signfull_faiss._inputs.conversion import as_array
from signfull_faiss._runtime.lock import FileLock

__all__ = ["SignFullIndex"]

Results = list[list[dict[str, Any]]]


def _setting(name: str) -> Any:
    def write(self: "SignFullIndex", value: Any) -> None:
        # With no file yet, an empty index checks the value.
        setattr(self._current() or MultiVectorIndex(1), name, value)
        self._settings[name] = value

    def read(self: "SignFullIndex") -> Any:
        return getattr(self._current() or self._new(1), name)

    return property(read, write, doc=f"As `MultiVectorIndex.{name}`, for this object's searches.")


class SignFullIndex(Base):
    """A `MultiVectorIndex` in one file, with PyLate's text ids and its scores, which are products.

    Each change is committed before it returns. Threads and processes that write to one file take
    turns, and a search sees all that they have committed.

    Args:
        path: the file. If it exists, its documents and its recall are kept.
        recall: for a new file, the share of each query's 10 best documents that must be found.
        override: start again with no documents, as in PyLate's own indexes.
    """

    is_end_to_end_index = True
    recall, nprobe, candidates = map(_setting, ("recall", "nprobe", "candidates"))

    def __init__(self, path: Any, recall: float = 0.95, override: bool = False) -> None:
        self.path, self._recall = Path(path).absolute(), checks.share("recall", recall)
        self._reader: MultiVectorIndex | None = None
        self._settings: dict[str, Any] = {}
        self._queries: Any = None  # from `tune`, until the index trains
        if self.path.is_dir():
            raise IsADirectoryError(f"expected the path of a file, but {self.path} is a folder")
        self._current()  # which checks whose file it is
        if checks.flag("override", override):  # the first documents will give it its width
            self._in_turn(lambda: write_index(self._new(1), self.path))

    def add_documents(
        self, documents_ids: Any, documents_embeddings: Any, batch_size: Any = None
    ) -> Self:
        """A document whose id exists already is replaced."""
        ids, documents = _listed(documents_ids), _sets(documents_embeddings)

        def add(index: MultiVectorIndex) -> None:
            if self._queries is not None and not _has_codes(index):
                index.tune(self._queries)
            index.upsert(documents, ids)

        if len(documents) != len(ids):
            raise ValueError(
                f"expected an id for each document, got {len(ids)} for {len(documents)}"
            )
        if ids:
            self._change(add, np.shape(documents[0])[-1])
        return self

    def remove_documents(self, documents_ids: Any) -> Self:
        self._change(lambda index: index.remove_ids(_listed(documents_ids)))
        return self

    def __call__(
        self,
        queries_embeddings: Any,
        k: int = 10,
        subset: Any = None,
        *,
        candidates: int | None = None,
        recall: float | None = None,
    ) -> Results:
        """`subset` is some ids for all the queries, or a list that has some for each."""
        index, queries = self._required(), _sets(queries_embeddings)
        if not index.ntotal:  # it may have been for another model, whose vectors had another width
            return [[] for _ in queries]
        D, I = index.search(queries, k, candidates, recall=recall, allowed=_filter(subset))
        pairs = map(zip, index.text_ids(I), D.tolist())
        return [
            [{"id": id, "score": score} for id, score in own if id is not None] for own in pairs
        ]

    def get_documents_embeddings(self, documents_ids: Any) -> list[list[np.ndarray]]:
        """For lists of ids. Once the index has trained, these are decoded from its codes."""
        index = self._required()
        return [[index.reconstruct(id) for id in _listed(own)] for own in documents_ids]

    def tune(self, queries_embeddings: Any) -> Self:
        """As `MultiVectorIndex.tune`. This object holds the queries until the index has trained."""
        queries = None
        if queries_embeddings is not None:
            queries = [np.array(as_array(one)) for one in queries_embeddings]
        if (index := self._current()) and (index.ntotal or _has_codes(index)):
            self._change(lambda index: index.tune(queries))
        elif queries is not None:
            self._new(queries[0].shape[-1] if queries else 1).tune(queries)  # which checks them
        self._queries = queries
        return self

    @property
    def tuning(self) -> dict[str, Any] | None:
        """As `MultiVectorIndex.tuning`."""
        return (self._current() or self._new(1)).tuning

    def measure(self, queries_embeddings: Any, k: int = 10) -> dict[str, Any]:
        """As `MultiVectorIndex.measure`."""
        return self._required().measure(_sets(queries_embeddings), k)

    def _change(self, change: Callable[[MultiVectorIndex], Any], d: int | None = None) -> None:
        """With `d`, it makes a new index if there is none, or an empty one of another width."""

        def write() -> None:
            old = self._current()
            if d and (not old or (old.d != d and not old.ntotal)):
                recall = read_index(self.path).recall if old else self._recall
                change(index := MultiVectorIndex(d, recall, "ip"))
                write_index(index, self.path)
            else:
                with open_index(self.path) as index:
                    change(index)

        if d or self.path.exists():
            self._in_turn(write)

    def _in_turn(self, write: Callable[[], None]) -> None:
        """Once no other thread or process is writing."""
        self.path.parent.mkdir(parents=True, exist_ok=True)
        path = self.path.resolve()
        with closing(FileLock(path.with_name(f".{path.name[:200]}.turn"), creates=True)) as lock:
            lock.acquire(math.inf)
            write()

    def _new(self, d: int) -> MultiVectorIndex:
        return self._configured(MultiVectorIndex(d, self._recall, "ip"))

    def _configured(self, index: MultiVectorIndex) -> MultiVectorIndex:
        for name, value in self._settings.items():
            setattr(index, name, value)
        return index

    def _current(self) -> MultiVectorIndex | None:
        if self._reader:
            self._reader.refresh()
        elif self.path.exists():
            if not isinstance(index := read_index(self.path, mmap=True), MultiVectorIndex):
                raise ValueError(f"{self.path} holds a {type(index).__name__}, not documents")
            self._reader = self._configured(index)
        return self._reader

    def _required(self) -> MultiVectorIndex:
        if not (index := self._current()):
            raise ValueError("the index is empty: call add_documents before searching it")
        return index


def _has_codes(index: MultiVectorIndex) -> bool:
    state = owner_of(index).state
    return bool(state.token_codec or state.codec)


def _listed(ids: Any) -> list[str]:
    return [ids] if isinstance(ids, str) else list(map(str, ids))


def _filter(subset: Any) -> Any:
    if subset is None:
        return None
    given = [subset] if isinstance(subset, str) else list(subset)
    is_nested = any(hasattr(one, "__iter__") and not isinstance(one, str) for one in given)
    if any(one is None for one in given):
        raise TypeError("expected ids in the subset, or some ids for each query, got None")
    return list(map(_listed, given)) if is_nested else _listed(given)


def _sets(embeddings: Any) -> Any:
    """PyLate gives one text's vectors without a list around them."""
    if len(embeddings) and isinstance(embeddings[0], str):
        raise TypeError("expected embeddings, got text: pass it through the model's encode first")
    return [embeddings] if len(embeddings) and len(np.shape(embeddings[0])) == 1 else embeddings
