"""A PyLate index, for its `retrieve.ColBERT`."""

from pathlib import Path
from typing import Any, Self

import numpy as np
from pylate.indexes.base import Base

from signfull_faiss import MultiVectorIndex, open_index, read_index, write_index
from signfull_faiss._inputs import checks

__all__ = ["SignFullIndex"]

Results = list[list[dict[str, Any]]]


class SignFullIndex(Base):
    """A `MultiVectorIndex` in one file, with PyLate's text ids and its scores, which are products.

    Each change is committed before it returns, and holds the file only until then. A search sees
    the changes that other processes have committed.

    Args:
        path: the file. If it exists, its documents and its recall are kept.
        recall: for a new file, the share of each query's 10 best documents that must be found.
        override: start again with no documents, as in PyLate's own indexes.
    """

    is_end_to_end_index = True

    def __init__(self, path: Any, recall: float = 0.95, override: bool = False) -> None:
        self.path, self._recall = Path(path).absolute(), checks.share("recall", recall)
        self._reader: Any = None
        if self._current() and checks.flag("override", override):  # which checks whose file it is
            self.path.unlink()
            self._reader = None

    def add_documents(
        self, documents_ids: Any, documents_embeddings: Any, batch_size: Any = None
    ) -> Self:
        """A document whose id exists already is replaced."""
        ids, documents = _listed(documents_ids), _sets(documents_embeddings)
        if self.path.exists():
            with open_index(self.path) as index:
                index.upsert(documents, ids)
        elif len(documents) or ids:
            index = MultiVectorIndex(np.shape(documents[0])[-1], self._recall, "ip")
            index.add_with_ids(documents, ids)
            self.path.parent.mkdir(parents=True, exist_ok=True)
            write_index(index, self.path)
        return self

    def remove_documents(self, documents_ids: Any) -> Self:
        if self.path.exists():
            with open_index(self.path) as index:
                index.remove_ids(_listed(documents_ids))
        return self

    def __call__(self, queries_embeddings: Any, k: int = 10, subset: Any = None) -> Results:
        """`subset` is a list of ids for all the queries, or a list for each."""
        index, queries = self._required(), _sets(queries_embeddings)
        if subset is None:
            D, I = index.search(queries, k)
        elif len(subset) and isinstance(subset[0], list | tuple):
            D, I = index.rerank(queries, list(map(_listed, subset)), k, missing="skip")
        else:
            D, I = index.subset(_listed(subset)).search(queries, k)
        pairs = map(zip, index.text_ids(I), D.tolist())
        return [[{"id": id, "score": score} for id, score in own if id] for own in pairs]

    def get_documents_embeddings(self, documents_ids: Any) -> list[list[np.ndarray]]:
        """For lists of ids. Once the index has trained, these are decoded from its codes."""
        index = self._required()
        return [[index.reconstruct(id) for id in _listed(own)] for own in documents_ids]

    def _current(self) -> MultiVectorIndex | None:
        if self._reader:
            self._reader.refresh()
        elif self.path.exists():
            if not isinstance(index := read_index(self.path, mmap=True), MultiVectorIndex):
                raise ValueError(f"{self.path} holds a {type(index).__name__}, not documents")
            self._reader = index
        return self._reader

    def _required(self) -> MultiVectorIndex:
        if not (index := self._current()):
            raise ValueError("the index is empty: call add_documents before searching it")
        return index


def _listed(ids: Any) -> list[str]:
    return [ids] if isinstance(ids, str) else list(map(str, ids))


def _sets(embeddings: Any) -> Any:
    """PyLate gives one text's vectors without a list around them."""
    return [embeddings] if len(embeddings) and len(np.shape(embeddings[0])) == 1 else embeddings
