"""A LlamaIndex vector store, and its filters.

Anything in a filter that is not recognised is an error, however deeply it is nested.

A store is persisted in a folder beside the file that LlamaIndex names. A note in the folder says
which name it belongs to, so that no two names ever share one.
"""

import asyncio
import base64
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, Self

import numpy as np
from fsspec import AbstractFileSystem
from llama_index.core.bridge.pydantic import Field, PrivateAttr
from llama_index.core.indices.query.embedding_utils import get_top_k_mmr_embeddings
from llama_index.core.schema import (
    BaseNode,
    MetadataMode,
    NodeRelationship,
    RelatedNodeInfo,
    TextNode,
)
from llama_index.core.storage.docstore import BaseDocumentStore, SimpleDocumentStore
from llama_index.core.storage.index_store import SimpleIndexStore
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
from numpy.typing import ArrayLike
from pydantic_core import to_jsonable_python

from signfull_faiss._documents import conditions, fields
from signfull_faiss._documents.collection import Collection, Hit, StorePath
from signfull_faiss._documents.conditions import (
    Condition,
    all_of,
    any_of,
    join_listed,
    negated,
    one_of,
)
from signfull_faiss._documents.group_by import group_field
from signfull_faiss._documents.tables import StoredDocument
from signfull_faiss._inputs import checks, identifiers
from signfull_faiss._runtime.durable import make_folder, replace_file
from signfull_faiss.integrations import _saved_stores
from signfull_faiss.integrations._store_methods import MaintenanceMixin

__all__ = ["SignFullStore"]

_SOURCE_KEYS = ("ref_doc_id", "doc_id", "document_id")
_LISTED_TYPES = ("ImageNode", "IndexNode")
_LISTED_BY_AN_INDEX = conditions.extra_among("_node_type", _LISTED_TYPES)
_DEFAULT_FILE = f"{DEFAULT_VECTOR_STORE}{NAMESPACE_SEP}{DEFAULT_PERSIST_FNAME}"
_NEEDS = {
    "default": ["query_embedding"],
    "mmr": ["query_embedding"],
    "hybrid": ["query_embedding", "query_str"],
    "text_search": ["query_str"],
    "sparse": ["query_str"],
}
_MMR_FETCH = 4  # candidates for each result
_SUFFIX = ".signfull"  # of a persisted store's folder
_NOTE = "persisted-as"  # the file in that folder that has the name it belongs to


class SignFullStore(BasePydanticVectorStore, MaintenanceMixin):
    """Nodes and their vectors in SQLite, searched through a self-tuning index.

    Args:
        path: a folder, or None to keep everything in memory until `persist`.
        metric: "cosine" (for a new store, the default), "ip" or "l2".
        recall: the fraction of the true nearest neighbours that a large store must find.
        read_only: refuse every change, and write nothing to the folder.

    Similarities are exact: the cosine, the inner product, or 1 / (1 + the squared distance).

    A pickle or a copy of a store on disk opens the same folder. One of a store in memory holds its
    nodes, and so does `to_dict`. Dates in metadata come back as text. A retriever's `node_ids`
    limit nothing if they are just what `as_retriever` passes: all of its image and index nodes.
    """

    stores_text: bool = True
    path: str | None = None
    metric: str = "cosine"
    recall: float = Field(0.95, frozen=True)
    read_only: bool = Field(False, frozen=True)
    _documents: Collection = PrivateAttr()
    _opened_from: Path | None = PrivateAttr(None)
    _listed: set[str] = PrivateAttr(default_factory=set)  # the image and index nodes that it added

    def __init__(
        self,
        path: StorePath | None = None,
        *,
        metric: str | None = None,
        recall: float = 0.95,
        read_only: bool = False,
        **kwargs: object,
    ) -> None:
        documents = Collection(path, metric, recall, read_only=read_only)
        folder = documents.folder and str(documents.folder)
        settings: dict[str, object] = {
            "path": folder,
            "metric": documents.metric.name,
            "recall": recall,
            "read_only": read_only,
        }
        super().__init__(**settings | kwargs)
        self._documents = documents

    @classmethod
    def class_name(cls) -> str:
        return "SignFullStore"

    @classmethod
    def from_persist_path(cls, persist_path: str, **kwargs: Any) -> Self:
        """Open the copy that `persist` saved, or the original store if that has its own `path`."""
        store = cls(_find_folder(persist_path), **kwargs)
        store._opened_from = Path(persist_path).absolute()
        return store

    @classmethod
    def from_persist_dir(cls, persist_dir: StorePath, **kwargs: Any) -> Self:
        return cls.from_persist_path(str(Path(persist_dir, _DEFAULT_FILE)), **kwargs)

    def to_dict(self, **kwargs: object) -> dict[str, Any]:
        """For an in-memory store, this includes the contents, as `SimpleVectorStore` does."""
        data, contents = super().to_dict(**kwargs), self._documents.contents()
        saved = {} if contents is None else {"contents": base64.b64encode(contents).decode()}
        return data | saved

    @classmethod
    def from_dict(cls, data: dict[str, Any], **kwargs: object) -> Self:
        store = super().from_dict({key: data[key] for key in data if key != "contents"}, **kwargs)
        if "contents" in data:
            contents = base64.b64decode(data["contents"])
            store._documents = Collection(store.path, store.metric, store.recall, contents)
        return store

    def __getstate__(self) -> dict[str, Any]:
        return {"__dict__": dict(self.__dict__), "documents": self._documents}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state | {"__dict__": {"read_only": False} | state["__dict__"]})
        self._documents = state.get("documents", self._documents)  # earlier releases kept none

    @property
    def client(self) -> None:
        return None

    def persist(self, persist_path: str, fs: AbstractFileSystem | None = None) -> None:
        """Copy the store to a folder beside `persist_path`.

        "a.json" gives the folder a.signfull, and any other name gets .signfull added. A store with
        a `path` is already on disk.
        """
        if fs is not None and not getattr(fs, "local_file", False):
            raise NotImplementedError(f"expected the local file system, got {fs!r}")
        is_own = Path(persist_path).absolute() == self._opened_from
        self._documents.copy_to(self.path if is_own and self.path else _claim_folder(persist_path))

    def add(self, nodes: Iterable[BaseNode], **kwargs: object) -> list[str]:
        """Add nodes. A node whose id already exists replaces the stored one."""
        new = list(map(_to_stored, nodes))
        self._documents.write(new)
        self._listed |= {
            one.id for one in new if one.extra and one.extra["_node_type"] in _LISTED_TYPES
        }
        return [stored.id for stored in new]

    def import_saved(
        self, path: StorePath, *, docstore: BaseDocumentStore | None = None
    ) -> list[str]:
        """Add what an earlier release's `SignFullVectorStore` saved, and return the nodes' ids.

        Its decoded vectors stand for the originals. A new store that was given no metric takes the
        saved one.

        Args:
            path: the `persist_dir`, or the vector store's own file in it.
            docstore: where the nodes' texts are, if LlamaIndex did not persist them in that folder.
        """
        file = Path(path, _DEFAULT_FILE) if Path(path).is_dir() else Path(path)
        entries, vectors, metric = _saved_stores.read_llama_index(file)
        nodes = _saved_nodes(entries, file.parent, docstore)
        new = [_to_stored(node, x.tolist()) for node, x in zip(nodes, vectors, strict=True)]
        self._documents.prefer_metric(metric)
        self.metric = self._documents.metric.name
        self._documents.write(new)
        return [stored.id for stored in new]

    def delete(self, ref_doc_id: str, **kwargs: object) -> None:
        checks.no_others("delete", kwargs)
        self._documents.delete(one_of(conditions.SOURCE, [identifiers.text_of(ref_doc_id)]))

    def delete_nodes(
        self,
        node_ids: list[str] | None = None,
        filters: MetadataFilters | None = None,
        **kwargs: object,
    ) -> None:
        checks.no_others("delete_nodes", kwargs)
        which = _selection(node_ids, filters)
        if which:
            self._documents.delete(which)

    def clear(self) -> None:
        self._documents.delete(conditions.EVERY)

    def get_nodes(
        self, node_ids: list[str] | None = None, filters: MetadataFilters | None = None
    ) -> list[BaseNode]:
        which = _selection(node_ids, filters) or conditions.EVERY
        return list(map(_to_node, self._documents.get(which, vectors=True)))

    def get(
        self, filter: MetadataFilters | None = None, limit: int | None = None, offset: int = 0
    ) -> list[BaseNode]:
        """A page of the nodes that pass `MetadataFilters`, in the order they were written."""
        which = _selection(None, filter) or conditions.EVERY
        return list(map(_to_node, self._documents.get(which, False, limit, offset)))

    def count(self, filter: MetadataFilters | None = None) -> int:
        return self._documents.count(_selection(None, filter) or conditions.EVERY)

    def query(self, query: VectorStoreQuery, **kwargs: Any) -> VectorStoreQueryResult:
        """The modes are default, mmr, hybrid, and text_search or sparse for keywords alone.

        With `vector_store_kwargs={"group_by": "ref_doc_id"}`, or a field of the metadata, only the
        best node for each value is returned. MMR takes `mmr_threshold`, and `mmr_prefetch_k` or
        `mmr_prefetch_factor`.
        """
        mode = getattr(query.mode, "value", query.mode)
        vector, text, k = query.query_embedding, query.query_str, query.similarity_top_k
        checks.choice("the mode", mode, _NEEDS)
        missing = [name for name in _NEEDS[mode] if getattr(query, name) is None]
        if missing:
            raise ValueError(f"the mode {mode} needs a {missing[0]}")
        which = _selection(self._asked_ids(query), query.filters, query.doc_ids)
        name = kwargs.pop("group_by", None)
        share = kwargs.pop("mmr_threshold", query.mmr_threshold)
        factor = kwargs.pop("mmr_prefetch_factor", None) or _MMR_FETCH
        fetched = max(kwargs.pop("mmr_prefetch_k", None) or int(k * factor), k)
        checks.no_others("a query", kwargs)
        field = conditions.SOURCE if name == "ref_doc_id" else group_field(name)
        if mode == "default":
            hits = self._documents.search(vector, k, which, group_by=field)
        elif mode == "mmr":
            nearest = self._documents.search(vector, fetched, which, True, field)
            hits = _choose_by_mmr(nearest, query, share)
        elif mode == "hybrid":
            weight = 0.5 if query.alpha is None else query.alpha
            depths = None, query.sparse_top_k
            k = query.hybrid_top_k or k
            hits = self._documents.search_both(text, vector, k, which, False, weight, depths, field)
        else:
            hits = self._documents.search_keywords(
                text, query.sparse_top_k or k, which, group_by=field
            )
        nodes, ids = [_to_node(hit.stored) for hit in hits], [hit.stored.id for hit in hits]
        return VectorStoreQueryResult(nodes, [hit.similarity for hit in hits], ids)

    async def async_add(self, nodes: Sequence[BaseNode], **kwargs: object) -> list[str]:
        return await asyncio.to_thread(self.add, nodes, **kwargs)

    async def adelete(self, ref_doc_id: str, **kwargs: object) -> None:
        await asyncio.to_thread(self.delete, ref_doc_id, **kwargs)

    async def adelete_nodes(
        self,
        node_ids: list[str] | None = None,
        filters: MetadataFilters | None = None,
        **kwargs: object,
    ) -> None:
        await asyncio.to_thread(self.delete_nodes, node_ids, filters, **kwargs)

    async def aclear(self) -> None:
        await asyncio.to_thread(self.clear)

    async def aget_nodes(
        self, node_ids: list[str] | None = None, filters: MetadataFilters | None = None
    ) -> list[BaseNode]:
        return await asyncio.to_thread(self.get_nodes, node_ids, filters)

    async def aquery(self, query: VectorStoreQuery, **kwargs: Any) -> VectorStoreQueryResult:
        return await asyncio.to_thread(self.query, query, **kwargs)

    def _asked_ids(self, query: VectorStoreQuery) -> list[str] | None:
        """The node ids that the query is restricted to, or None.

        `as_retriever` passes every node that its index keeps, without intending a restriction. When
        the store keeps the text, the index keeps only the image and index nodes, or none.
        """
        ids = [] if query.node_ids is None else identifiers.texts_of(query.node_ids)
        if not ids:
            return None
        asked, count = one_of(conditions.ID, ids), self._documents.count
        if query.query_str is None or count(all_of([asked, negated(_LISTED_BY_AN_INDEX)])):
            return ids
        kept = one_of(conditions.ID, self._listed) if self._listed else _LISTED_BY_AN_INDEX
        return None if count(asked) and not count(all_of([kept, negated(asked)])) else ids


def _choose_by_mmr(hits: list[Hit], query: VectorStoreQuery, share: float | None) -> list[Hit]:
    if not hits:
        return []
    vectors, k = [np.asarray(hit.stored.vector).tolist() for hit in hits], query.similarity_top_k
    _, chosen = get_top_k_mmr_embeddings(
        query.query_embedding, vectors, similarity_top_k=k, mmr_threshold=share
    )
    return [hits[place] for place in chosen]


def _saved_nodes(
    entries: list[_saved_stores.NodeEntry], folder: Path, docstore: BaseDocumentStore | None
) -> list[BaseNode]:
    """The node of each entry. LlamaIndex kept the nodes, and which of them each key stands for."""
    node_ids: dict[str, str] = {}
    if docstore is None and not (folder / "docstore.json").exists():
        raise FileNotFoundError(
            f"{folder} has no docstore.json with the nodes' texts: pass the docstore that has "
            "them, or docstore=SimpleDocumentStore() to do without"
        )
    if docstore is None:
        docstore = SimpleDocumentStore.from_persist_dir(str(folder))
    if (folder / "index_store.json").exists():
        for struct in SimpleIndexStore.from_persist_dir(str(folder)).index_structs():
            node_ids |= getattr(struct, "nodes_dict", {})

    def node_of(entry: _saved_stores.NodeEntry) -> BaseNode:
        id = entry.node_id or node_ids.get(entry.key, entry.key)
        if docstore.document_exists(id):
            return docstore.get_node(id)
        source = entry.source and {NodeRelationship.SOURCE: RelatedNodeInfo(node_id=entry.source)}
        return TextNode(id_=id, metadata=entry.metadata or {}, relationships=source or {})

    return list(map(node_of, entries))


def _to_stored(given: BaseNode, vector: ArrayLike | None = None) -> StoredDocument:
    related = {kind: _with_plain_metadata(one) for kind, one in given.relationships.items()}
    node = _with_plain_metadata(given, relationships=related)
    whole = node_to_metadata_dict(node)
    extra = {name: whole[name] for name in ("_node_content", "_node_type")}
    metadata = node.model_dump(mode="json", include={"metadata"})["metadata"]
    metadata = dict.fromkeys(_SOURCE_KEYS if node.ref_doc_id else (), node.ref_doc_id) | metadata
    text, vector = node.get_content(MetadataMode.NONE), vector or node.get_embedding()
    id, source = (one and identifiers.text_of(one) for one in (node.node_id, node.ref_doc_id))
    return StoredDocument(id, text, metadata, vector, source, extra)


def _with_plain_metadata(model: Any, **more: object) -> Any:
    """A copy of a node, or of its relatives. Pydantic would misread pandas' and NumPy's values."""
    if isinstance(model, list):
        return list(map(_with_plain_metadata, model))
    metadata = fields.plain_value(model.metadata, to_jsonable_python)
    return model.model_copy(update={"metadata": metadata} | more)


def _to_node(stored: StoredDocument) -> BaseNode:
    node = metadata_dict_to_node(stored.extra)
    node.embedding = None if stored.vector is None else np.asarray(stored.vector).tolist()
    return node


def _selection(
    node_ids: list[str] | None, filters: MetadataFilters | None, doc_ids: list[str] | None = None
) -> Condition | None:
    """The condition for these ids and filters, or None if they restrict nothing."""
    parts = []
    for field, ids in ((conditions.ID, node_ids), (conditions.SOURCE, doc_ids)):
        if ids is not None:
            parts.append(one_of(field, identifiers.texts_of(ids)))
    if filters is not None and getattr(filters, "filters", None) != []:
        parts.append(_parse_filter(filters))
    return all_of(parts) if parts else None


def _parse_filter(filter: object) -> Condition:
    if isinstance(filter, MetadataFilter):
        operator = getattr(filter.operator, "value", filter.operator)
        value = fields.plain_value(filter.value)
        return _parse_comparison(conditions.Field(filter.key), operator, value)
    if not isinstance(filter, MetadataFilters):
        raise TypeError(f"expected MetadataFilters, got {filter!r}")
    if filter.condition not in (None, "and", "or", "not"):
        raise ValueError(f"expected the condition and, or or not, got {filter.condition!r}")
    join = all_of if filter.condition in (None, "and") else any_of
    joined = join_listed(map(_parse_filter, filter.filters), join)
    return negated(joined) if filter.condition == "not" else joined


def _parse_comparison(field: conditions.Field, operator: str, value: object) -> Condition:
    values = value if isinstance(value, list) else [value]
    match operator:
        case "==" | "!=" | "in" | "nin":
            equal = one_of(field, values if "in" in operator else [value])
            return equal if operator in ("==", "in") else negated(equal)
        case "any":
            return any_of(_has_member(field, member) for member in values)
        case "all":
            has_each = join_listed(_has_member(field, member) for member in values)
            return all_of([conditions.present(field), has_each])
        case "contains":
            return conditions.contains(field, value)
        case "text_match" | "text_match_insensitive":
            text = str(value) if isinstance(value, int | float) else value
            return conditions.has_text(field, text, operator != "text_match")
        case "is_empty":
            return one_of(field, [None, "", []])
    return conditions.ordered(field, operator, value)


def _has_member(field: conditions.Field, member: object) -> Condition:
    """A field with a single value is treated as a list of that one value."""
    return any_of([conditions.contains(field, member), one_of(field, [member])])


def _claim_folder(persist_path: str) -> Path:
    path = Path(persist_path)
    folder = _folder_for(path)
    if not _belongs_to(folder, path):
        raise FileExistsError(
            f"{folder} holds the store that was persisted as {_persisted_name(folder)!r}; "
            "choose another name"
        )
    make_folder(folder)
    if path != folder:
        replace_file(folder / _NOTE, lambda file: file.write(path.name.encode()))
    return folder


def _find_folder(persist_path: str) -> Path:
    path = Path(persist_path)
    for folder in (_folder_for(path), path.with_suffix(_SUFFIX)):  # earlier releases cut any suffix
        if folder.is_dir() and _belongs_to(folder, path):
            return folder
    raise FileNotFoundError(f"no store was persisted at {persist_path}")


def _folder_for(path: Path) -> Path:
    if path.suffix in (".json", _SUFFIX):
        return path.with_suffix(_SUFFIX)
    return path.with_name(path.name + _SUFFIX)


def _belongs_to(folder: Path, path: Path) -> bool:
    return folder == path or _persisted_name(folder) in (None, path.name)


def _persisted_name(folder: Path) -> str | None:
    return (folder / _NOTE).read_text("utf-8") if (folder / _NOTE).exists() else None
