"""LangChain's FAISS store over a `SignFullIndex`."""

import pickle
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, Self

import faiss
from langchain_community.docstore.in_memory import InMemoryDocstore
from langchain_community.vectorstores.faiss import FAISS
from langchain_community.vectorstores.utils import DistanceStrategy

from signfull_faiss import SignFullIndex, read_index, write_index
from signfull_faiss._io.container import replacing

__all__ = ["SignFullVectorStore"]


class SignFullVectorStore(FAISS):
    """`FAISS`, with the parts replaced that call `faiss.write_index` or turn similarity over.

    `from_texts`, `from_documents` and `from_embeddings` take an empty `index=`, which they train;
    by default they make `SignFullIndex(d)`.
    """

    def __init__(self, embedding_function: Any, index: Any, *args: Any, **kwargs: Any) -> None:
        super().__init__(embedding_function, index, *args, **kwargs)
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
        index = SignFullIndex(len(pairs[0][1])) if index is None else index
        index.train([vector for _, vector in pairs])
        store = cls(embedding, index, kwargs.pop("docstore", InMemoryDocstore()), {}, **kwargs)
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

    def save_local(self, folder_path: str, index_name: str = "index") -> None:
        folder = Path(folder_path)
        folder.mkdir(parents=True, exist_ok=True)
        with replacing(folder / f"{index_name}.pkl") as file:
            pickle.dump((self.docstore, self.index_to_docstore_id), file)
            write_index(self.index, folder / f"{index_name}.signfull")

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
        index = read_index(folder / f"{index_name}.signfull")
        docstore, ids = pickle.loads((folder / f"{index_name}.pkl").read_bytes())
        if len(ids) != index.ntotal:
            raise ValueError(
                f"{folder} has {len(ids):,} documents but {index.ntotal:,} vectors: its two "
                "files come from different saves"
            )
        return cls(embeddings, index, docstore, ids, **kwargs)

    def _select_relevance_score_fn(self) -> Callable[[float], float]:
        """The cosine, clipped to [0, 1]; under ip and l2 that holds for unit vectors."""
        if self.override_relevance_score_fn is not None:
            return self.override_relevance_score_fn
        is_l2 = self.index.metric_type == faiss.METRIC_L2
        return lambda score: min(max(float(1 - score / 2 if is_l2 else score), 0.0), 1.0)
