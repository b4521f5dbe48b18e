"""An index for PyLate's `retrieve.ColBERT`, in place of its PLAID."""

import math
from collections.abc import Callable, Iterable, Sequence
from contextlib import closing
from os import PathLike
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from pylate.indexes.base import Base

from signfull_faiss import MultiVectorIndex, open_index, read_index, write_index
from signfull_faiss._index.base import handle_of
from signfull_faiss._inputs import checks
from signfull_faiss._inputs.conversion import as_array
from signfull_faiss._runtime.lock import FileLock

__all__ = ["SignFullIndex"]

Results = list[list[dict[str, Any]]]
Ids = str | Iterable[str | int]
Embeddings = Sequence[ArrayLike] | np.ndarray  # a matrix for each text, or one text's matrix


def _setting(name: str) -> property:
    def write(self: "SignFullIndex", value: object) -> None:
        # With no file yet, an empty index checks the value.
        setattr(self._current() or MultiVectorIndex(1), name, value)
        self._settings[name] = value

    def read(self: "SignFullIndex") -> object:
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

    def __init__(
        self, path: str | PathLike[str], recall: float = 0.95, override: bool = False
    ) -> None:
        self.path, self._recall = Path(path).absolute(), checks.share("recall", recall)
        self._reader: MultiVectorIndex | None = None
        self._settings: dict[str, object] = {}
        self._queries: list[np.ndarray] | None = None  # from `tune`, until the index trains
        if self.path.is_dir():
            raise IsADirectoryError(f"expected the path of a file, but {self.path} is a folder")
        self._current()  # which checks whose file it is
        if checks.flag("override", override):  # the first documents will give it its width
            self._in_turn(lambda: write_index(self._new(1), self.path))

    def add_documents(
        self, documents_ids: Ids, documents_embeddings: Embeddings, batch_size: int | None = None
    ) -> Self:
        """Add documents. One whose id exists already is replaced."""
        ids, documents = _list_ids(documents_ids), _list_embeddings(documents_embeddings)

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
            self._drop_queries_if_trained()
        return self

    def remove_documents(self, documents_ids: Ids) -> Self:
        self._change(lambda index: index.remove_ids(_list_ids(documents_ids)))
        return self

    def __call__(
        self,
        queries_embeddings: Embeddings,
        k: int = 10,
        subset: Ids | Iterable[Ids] | None = None,
        *,
        candidates: int | None = None,
        recall: float | None = None,
    ) -> Results:
        """Search. `subset` is some ids for all the queries, or a list that has some for each."""
        self._drop_queries_if_trained()  # another process may have trained it
        index, queries = self._require_index(), _list_embeddings(queries_embeddings)
        if not index.ntotal:  # it may have been for another model, whose vectors had another width
            return [[] for _ in queries]
        D, I = index.search(queries, k, candidates, recall=recall, allowed=_allow_list(subset))
        pairs = map(zip, index.text_ids(I), D.tolist())
        return [
            [{"id": id, "score": score} for id, score in own if id is not None] for own in pairs
        ]

    def get_documents_embeddings(self, documents_ids: Iterable[Ids]) -> list[list[np.ndarray]]:
        """The embeddings for lists of ids. Once the index has trained, they are decoded."""
        index = self._require_index()
        return [[index.reconstruct(id) for id in _list_ids(own)] for own in documents_ids]

    def tune(self, queries_embeddings: Embeddings | None) -> Self:
        """As `MultiVectorIndex.tune`. This object holds the queries until the index has trained."""
        queries = None
        if queries_embeddings is not None:
            queries = [np.array(as_array(one)) for one in queries_embeddings]
        index = self._current()
        if index and (index.ntotal or _has_codes(index)):
            self._change(lambda index: index.tune(queries))
        elif queries is not None:
            self._new(queries[0].shape[-1] if queries else 1).tune(queries)  # which checks them
        self._queries = queries
        self._drop_queries_if_trained()
        return self

    @property
    def tuning(self) -> dict[str, Any] | None:
        """As `MultiVectorIndex.tuning`."""
        return (self._current() or self._new(1)).tuning

    def measure(self, queries_embeddings: Embeddings, k: int = 10) -> dict[str, Any]:
        """As `MultiVectorIndex.measure`."""
        return self._require_index().measure(_list_embeddings(queries_embeddings), k)

    def _change(self, change: Callable[[MultiVectorIndex], object], d: int | None = None) -> None:
        """Make a change to the file, and commit it.

        With `d`, a new index is made if there is none, or only an empty one of another width.
        """

        def write() -> None:
            old = self._current()
            if d and (not old or (old.d != d and not old.ntotal)):
                # The file's own recall, since `old` has this object's settings.
                recall = read_index(self.path).recall if old else self._recall
                index = MultiVectorIndex(d, recall, "ip")
                change(index)
                write_index(index, self.path)
            else:
                with open_index(self.path) as index:
                    change(index)

        if d or self.path.exists():
            self._in_turn(write)

    def _drop_queries_if_trained(self) -> None:
        if self._queries is None:
            return
        index = self._current()
        if index and _has_codes(index):
            self._queries = None

    def _in_turn(self, write: Callable[[], None]) -> None:
        """Call `write` once no other thread or process is writing."""
        self.path.parent.mkdir(parents=True, exist_ok=True)
        path = self.path.resolve()
        with closing(FileLock(path.with_name(f".{path.name[:200]}.turn"), creates=True)) as lock:
            lock.acquire(math.inf)
            write()

    def _new(self, d: int) -> MultiVectorIndex:
        return self._apply_settings(MultiVectorIndex(d, self._recall, "ip"))

    def _apply_settings(self, index: MultiVectorIndex) -> MultiVectorIndex:
        for name, value in self._settings.items():
            setattr(index, name, value)
        return index

    def _current(self) -> MultiVectorIndex | None:
        if self._reader:
            self._reader.refresh()
        elif self.path.exists():
            index = read_index(self.path, mmap=True)
            if not isinstance(index, MultiVectorIndex):
                raise ValueError(f"{self.path} holds a {type(index).__name__}, not documents")
            self._reader = self._apply_settings(index)
        return self._reader

    def _require_index(self) -> MultiVectorIndex:
        index = self._current()
        if not index:
            raise ValueError("the index is empty: call add_documents before searching it")
        return index


def _has_codes(index: MultiVectorIndex) -> bool:
    return not handle_of(index).state.is_exact


def _list_ids(ids: Ids) -> list[str]:
    return [ids] if isinstance(ids, str) else list(map(str, ids))


def _allow_list(subset: Any) -> list[str] | list[list[str]] | None:
    if subset is None:
        return None
    given = [subset] if isinstance(subset, str) else list(subset)
    is_nested = any(hasattr(one, "__iter__") and not isinstance(one, str) for one in given)
    if any(one is None for one in given):
        raise TypeError("expected ids in the subset, or some ids for each query, got None")
    return list(map(_list_ids, given)) if is_nested else _list_ids(given)


def _list_embeddings(embeddings: Any) -> Embeddings:
    """A matrix for each text. PyLate gives one text's vectors without a list around them."""
    if len(embeddings) and isinstance(embeddings[0], str):
        raise TypeError("expected embeddings, got text: pass it through the model's encode first")
    return [embeddings] if len(embeddings) and len(np.shape(embeddings[0])) == 1 else embeddings
