"""LangChain's FAISS store over a `SignFullIndex`."""

import copy
import io
import pickle
import uuid
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, Self

import faiss
import numpy as np
from langchain_community.docstore.in_memory import InMemoryDocstore
from langchain_community.vectorstores.faiss import FAISS
from langchain_community.vectorstores.utils import DistanceStrategy
from langchain_core.documents import Document

from signfull_faiss import SignFullIndex
from signfull_faiss._index.base import owner_of
from signfull_faiss._inputs import checks
from signfull_faiss._kernels.coding.vectors import unit
from signfull_faiss.integrations._langchain_filters import explicit
from signfull_faiss.integrations._over_faiss import saving
from signfull_faiss.integrations._over_faiss.narrowed import Narrowed

_METRICS = {
    DistanceStrategy.COSINE: "cosine",
    DistanceStrategy.EUCLIDEAN_DISTANCE: "l2",
    DistanceStrategy.MAX_INNER_PRODUCT: "ip",
    DistanceStrategy.DOT_PRODUCT: "ip",
}


class SignFullVectorStore(FAISS):
    """`FAISS`, with the parts replaced that call `faiss.write_index` or turn similarity over.

    `from_texts`, `from_documents` and `from_embeddings` take an empty `index=`, which they train;
    by default they make `SignFullIndex(d)`. The documents are saved in a pickle, and MMR gets
    reconstructed vectors.
    """

    __module__ = "signfull_faiss.integrations.langchain"

    def __init__(
        self,
        embedding_function: Any,
        index: Any,
        docstore: Any,
        index_to_docstore_id: dict[int, str],
        relevance_score_fn: Any = None,
        normalize_L2: bool = False,
        distance_strategy: Any = None,
    ) -> None:
        arguments = docstore, index_to_docstore_id, relevance_score_fn, normalize_L2
        super().__init__(embedding_function, index, *arguments)
        if distance_strategy is not None:
            asked = _metric_for(distance_strategy)
            own = "l2" if index.metric_type == faiss.METRIC_L2 else "ip"
            own = owner_of(index).state.metric.name if isinstance(index, SignFullIndex) else own
            if asked != own and not (normalize_L2 and "l2" not in (asked, own)):
                raise ValueError(
                    f"distance_strategy={distance_strategy!r} needs an index with "
                    f"metric={asked!r}, got one with metric={own!r}"
                )
        # LangChain reads the direction of `score_threshold` from this.
        self.distance_strategy = (
            DistanceStrategy.EUCLIDEAN_DISTANCE
            if index.metric_type == faiss.METRIC_L2
            else DistanceStrategy.MAX_INNER_PRODUCT
        )

    @classmethod
    def from_embeddings(
        cls,
        text_embeddings: Iterable[tuple[str, list[float]]],
        embedding: Any,
        metadatas: Any = None,
        ids: list[str] | None = None,
        index: Any = None,
        **kwargs: Any,
    ) -> Self:
        pairs = list(text_embeddings)
        if not pairs or (index is not None and index.ntotal):
            raise ValueError("expected at least one text, and an empty index if one is given")
        metric = _metric_for(kwargs.get("distance_strategy") or DistanceStrategy.COSINE)
        index = SignFullIndex(len(pairs[0][1]), metric=metric) if index is None else index
        docstore = kwargs.pop("docstore", InMemoryDocstore())
        rows = kwargs.pop("index_to_docstore_id", {})
        store = cls(embedding, index, docstore, rows, **kwargs)
        index.train(store._as_stored(vector for _, vector in pairs))
        store.add_embeddings(pairs, metadatas, ids)
        return store

    @classmethod
    def from_texts(cls, texts: list[str], embedding: Any, *args: Any, **kwargs: Any) -> Self:
        pairs = zip(texts, embedding.embed_documents(texts), strict=True)
        return cls.from_embeddings(pairs, embedding, *args, **kwargs)

    @classmethod
    async def afrom_texts(cls, texts: list[str], embedding: Any, *args: Any, **kwargs: Any) -> Self:
        pairs = zip(texts, await embedding.aembed_documents(texts), strict=True)
        return cls.from_embeddings(pairs, embedding, *args, **kwargs)

    def delete(self, ids: list[str] | None = None, **kwargs: Any) -> bool | None:
        """Ids that do not exist are ignored, as LangChain's interface asks."""
        checks.no_others("delete", kwargs)
        if isinstance(ids, str):
            raise ValueError("expected a list of ids to delete")
        held = None if ids is None else list(set(ids) & set(self.index_to_docstore_id.values()))
        return super().delete(held) if held != [] else True

    def merge_from(self, target: FAISS) -> None:
        """Codes from another training are decoded and coded again, which costs some recall."""
        ids = [target.index_to_docstore_id[row] for row in range(target.index.ntotal)]
        if shared := set(ids) & set(self.index_to_docstore_id.values()):
            raise ValueError(f"cannot merge stores that both have the id {shared.pop()!r}")
        if (target.index.d, target.index.metric_type) != (self.index.d, self.index.metric_type):
            raise ValueError("cannot merge stores whose vectors differ in their width or metric")
        try:
            super().merge_from(target)
        except ValueError:
            if self.index.ntotal != len(self.index_to_docstore_id):
                raise  # it was not the index that refused
            self._append(target.index.reconstruct_n(0, len(ids)), ids, target.get_by_ids(ids))

    def similarity_search_with_score_by_vector(
        self,
        embedding: list[float],
        k: int = 4,
        filter: Any = None,
        fetch_k: int = 20,
        **kwargs: Any,
    ) -> list[tuple[Document, float]]:
        search = FAISS.similarity_search_with_score_by_vector
        return search(self._narrowed(filter), embedding, k, None, fetch_k, **kwargs)

    def max_marginal_relevance_search_with_score_by_vector(
        self, embedding: list[float], *, filter: Any = None, **kwargs: Any
    ) -> list[tuple[Document, float]]:
        search = FAISS.max_marginal_relevance_search_with_score_by_vector
        return search(self._narrowed(filter), embedding, **kwargs)

    def save_local(self, folder_path: str, index_name: str = "index") -> None:
        folder = Path(folder_path)
        data = pickle.dumps((self.docstore, self.index_to_docstore_id))
        paths = folder / f"{index_name}.signfull", folder / f"{index_name}.pkl"
        saving.save(self.index, *paths, lambda token: data + token.encode())

    @classmethod
    def load_local(
        cls,
        folder_path: str,
        embeddings: Any,
        index_name: str = "index",
        *,
        allow_dangerous_deserialization: bool = False,
        **kwargs: Any,
    ) -> Self:
        if not allow_dangerous_deserialization:
            raise ValueError(
                "LangChain keeps documents in a pickle, which can run code as it loads; for a "
                "folder that you trust, pass allow_dangerous_deserialization=True"
            )
        folder = Path(folder_path)
        file = io.BytesIO((folder / f"{index_name}.pkl").read_bytes())
        docstore, ids = pickle.load(file)
        index = saving.load(folder / f"{index_name}.signfull", file.read().decode())
        if len(ids) != index.ntotal:
            raise ValueError(
                f"{folder} has {len(ids):,} documents but {index.ntotal:,} vectors: its two "
                "files come from different saves"
            )
        return cls(embeddings, index, docstore, ids, **kwargs)

    def _FAISS__add(
        self, texts: Iterable[str], embeddings: Any, metadatas: Any = None, ids: Any = None
    ) -> list[str]:
        """The parent's private way in, which would corrupt the store on an id that exists."""
        texts, vectors = list(texts), self._as_stored(embeddings)
        ids = [id or str(uuid.uuid4()) for id in ids or [None] * len(texts)]
        parts = zip(ids, texts, metadatas or [{} for _ in texts], vectors, strict=True)
        documents = [Document(text, id=id, metadata=metadata) for id, text, metadata, _ in parts]
        if len(set(ids)) < len(ids):
            raise ValueError("Duplicate ids found in the ids list.")
        self._append(vectors, ids, documents)
        return ids

    def _append(self, vectors: np.ndarray, ids: list[str], documents: list[Document]) -> None:
        self.index.add(vectors)  # first, since it may refuse them
        if self.get_by_ids(ids):
            self.delete(ids)
        self.docstore.add(dict(zip(ids, documents, strict=True)))  # type: ignore[attr-defined]
        self.index_to_docstore_id.update(enumerate(ids, len(self.index_to_docstore_id)))

    def _as_stored(self, embeddings: Iterable[Any]) -> np.ndarray:
        vectors = np.array(list(embeddings) or np.empty((0, self.index.d)), np.float32)
        return unit(vectors) if self._normalize_L2 else vectors

    def _narrowed(self, filter: Any) -> FAISS:
        """This store, with an index that has only the rows that pass."""
        if filter is None:
            return self
        passes = self._create_filter_func(filter if callable(filter) else explicit(filter))
        store = copy.copy(self)
        documents = (
            (row, self.docstore.search(id)) for row, id in self.index_to_docstore_id.items()
        )
        rows = [row for row, one in documents if isinstance(one, Document) and passes(one.metadata)]
        store.index = Narrowed(self.index, np.array(rows, np.int64))
        return store

    def _select_relevance_score_fn(self) -> Callable[[float], float]:
        """The cosine, clipped to [0, 1]; under ip and l2 that holds for unit vectors."""
        if self.override_relevance_score_fn is not None:
            return self.override_relevance_score_fn
        is_l2 = self.index.metric_type == faiss.METRIC_L2
        return lambda score: min(max(float(1 - score / 2 if is_l2 else score), 0.0), 1.0)


def _metric_for(strategy: Any) -> str:
    if strategy not in _METRICS:
        raise ValueError(
            f"expected a distance_strategy among {[s.name for s in _METRICS]}, got {strategy!r}"
        )
    return _METRICS[strategy]
