"""A LlamaIndex vector store."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, Self

from llama_index.core.bridge.pydantic import PrivateAttr
from llama_index.core.indices.query.embedding_utils import get_top_k_mmr_embeddings
from llama_index.core.schema import BaseNode, MetadataMode
from llama_index.core.vector_stores.simple import DEFAULT_VECTOR_STORE, NAMESPACE_SEP
from llama_index.core.vector_stores.types import (
    DEFAULT_PERSIST_FNAME,
    BasePydanticVectorStore,
    MetadataFilter,
    MetadataFilters,
    VectorStoreQuery,
    VectorStoreQueryResult,
)
from llama_index.core.vector_stores.utils import metadata_dict_to_node, node_to_metadata_dict

from signfull_faiss._documents import conditions
from signfull_faiss._documents.collection import Collection
from signfull_faiss._documents.conditions import Condition, all_of, any_of, negated, one_of
from signfull_faiss._documents.records import Record

__all__ = ["SignFullStore", "SignFullVectorStore"]  # noqa: F822 (see __getattr__)

_SOURCE_KEYS = ("ref_doc_id", "doc_id", "document_id")
_MMR_FETCH = 4  # candidates for each result


class SignFullStore(BasePydanticVectorStore):
    """Nodes and their vectors in SQLite, searched through an index that looks after itself.

    Args:
        path: a folder, or None to keep everything in memory until `persist`.
        metric: "cosine" (for a new store, the default), "ip" or "l2".
        recall: the share of the true nearest that a large store must find.

    Similarities are exact: the cosine, the inner product, or 1 / (1 + the squared distance).
    """

    stores_text: bool = True
    path: str | None = None
    metric: str = "cosine"
    recall: float = 0.95
    _documents: Collection = PrivateAttr()

    def __init__(
        self, path: Any = None, *, metric: str | None = None, recall: float = 0.95, **kwargs: Any
    ) -> None:
        documents = Collection(path, metric, recall)
        folder = documents.folder and str(documents.folder)
        settings: dict[str, Any] = {
            "path": folder,
            "metric": documents.metric.name,
            "recall": recall,
        }
        super().__init__(**settings | kwargs)
        self._documents = documents

    @classmethod
    def class_name(cls) -> str:
        return "SignFullStore"

    @classmethod
    def from_persist_path(cls, persist_path: str, **kwargs: Any) -> Self:
        """Open what `persist` left, or the store that it was called on if that has a path."""
        folder = Path(persist_path).with_suffix(".signfull")
        if not folder.is_dir():
            raise FileNotFoundError(f"no store was persisted at {persist_path}")
        return cls(folder, **kwargs)

    @classmethod
    def from_persist_dir(cls, persist_dir: Any, **kwargs: Any) -> Self:
        name = f"{DEFAULT_VECTOR_STORE}{NAMESPACE_SEP}{DEFAULT_PERSIST_FNAME}"
        return cls.from_persist_path(str(Path(persist_dir, name)), **kwargs)

    @property
    def client(self) -> None:
        return None

    def persist(self, persist_path: str, fs: Any = None) -> None:
        """Copy the store to a folder beside `persist_path`. With a `path` it is on disk already."""
        require_local(fs)
        self._documents.copy_to(Path(persist_path).with_suffix(".signfull"))

    def add(self, nodes: Sequence[BaseNode], **kwargs: Any) -> list[str]:
        """A node under an id that exists replaces it."""
        self._documents.write(list(map(_record, nodes)))
        return [node.node_id for node in nodes]

    def delete(self, ref_doc_id: str, **kwargs: Any) -> None:
        self._documents.delete(one_of(conditions.SOURCE, [str(ref_doc_id)]))

    def delete_nodes(
        self, node_ids: list[str] | None = None, filters: Any = None, **kwargs: Any
    ) -> None:
        if which := _which(node_ids, filters):
            self._documents.delete(which)

    def clear(self) -> None:
        self._documents.delete(conditions.EVERY)

    def get_nodes(self, node_ids: list[str] | None = None, filters: Any = None) -> list[BaseNode]:
        which = _which(node_ids, filters) or conditions.EVERY
        return list(map(_node, self._documents.get(which, vectors=True)))

    def query(self, query: VectorStoreQuery, **kwargs: Any) -> VectorStoreQueryResult:
        if query.mode not in ("default", "mmr") or query.query_embedding is None:
            raise ValueError(
                f"expected an embedding, and the mode default or mmr; got {query.mode}"
            )
        k, varied = query.similarity_top_k, query.mode == "mmr"
        # A retriever passes an empty list of node ids when the index keeps none.
        which = _which(query.node_ids or None, query.filters, query.doc_ids or None)
        hits = self._documents.search(
            query.query_embedding, k * (_MMR_FETCH if varied else 1), which, varied
        )
        if varied and hits:
            vectors = [hit.record.vector.tolist() for hit in hits]
            share = kwargs.get("mmr_threshold", query.mmr_threshold)
            _, chosen = get_top_k_mmr_embeddings(
                query.query_embedding, vectors, similarity_top_k=k, mmr_threshold=share
            )
            hits = [hits[place] for place in chosen]
        nodes, ids = [_node(hit.record) for hit in hits], [hit.record.id for hit in hits]
        return VectorStoreQueryResult(nodes, [hit.similarity for hit in hits], ids)

    def close(self) -> None:
        """Let go of the files. Every write is on disk already."""
        self._documents.close()


def require_local(fs: Any) -> None:
    if fs is not None and not getattr(fs, "local_file", False):
        raise NotImplementedError(f"expected the local file system, got {fs!r}")


def _record(node: BaseNode) -> Record:
    whole = node_to_metadata_dict(node)
    extra = {name: whole[name] for name in ("_node_content", "_node_type")}
    metadata = node.model_dump(mode="json", include={"metadata"})["metadata"]
    metadata = dict.fromkeys(_SOURCE_KEYS if node.ref_doc_id else (), node.ref_doc_id) | metadata
    text = node.get_content(MetadataMode.NONE)
    return Record(node.node_id, text, metadata, node.get_embedding(), node.ref_doc_id, extra)


def _node(record: Record) -> BaseNode:
    node = metadata_dict_to_node(record.extra)
    node.embedding = None if record.vector is None else record.vector.tolist()
    return node


def _which(node_ids: Any, filters: Any, doc_ids: Any = None) -> Condition | None:
    lists = ((conditions.ID, node_ids), (conditions.SOURCE, doc_ids))
    parts = [one_of(field, ids) for field, ids in lists if ids is not None]
    parts += [_condition(filters)] if filters and filters.filters else []
    return all_of(parts) if parts else None


def _condition(filter: MetadataFilters | MetadataFilter) -> Condition:
    if isinstance(filter, MetadataFilters):
        parts = list(map(_condition, filter.filters))
        if filter.condition == "not":
            return negated(any_of(parts))
        return any_of(parts) if filter.condition == "or" else all_of(parts)
    field, operator, value = (filter.key,), filter.operator.value, filter.value
    values = value if isinstance(value, list) else [value]
    match operator:
        case "==" | "!=" | "in" | "nin":
            equal = one_of(field, values if "in" in operator else [value])
            return equal if operator in ("==", "in") else negated(equal)
        case "any" | "all":
            members = (conditions.has_member(field, member) for member in values)
            return any_of(members) if operator == "any" else all_of(members)
        case "contains":
            in_text = [conditions.has_text(field, value)] if isinstance(value, str) else []
            return any_of([conditions.has_member(field, value), *in_text])
        case "text_match" | "text_match_insensitive":
            return conditions.has_text(field, str(value), operator != "text_match")
        case "is_empty":
            return one_of(field, [None, "", []])
    return conditions.ordered(field, operator, value)


def __getattr__(name: str) -> Any:
    if name == "SignFullVectorStore":  # late, since it alone needs LlamaIndex's FAISS package
        from signfull_faiss.integrations._over_faiss.llama_index import SignFullVectorStore

        return SignFullVectorStore
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
