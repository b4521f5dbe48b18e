"""A Haystack document store, and its retriever."""

import asyncio
import uuid
from typing import Any, Self

from haystack import Document, component, default_from_dict, default_to_dict
from haystack.document_stores.errors import DuplicateDocumentError
from haystack.document_stores.types import DuplicatePolicy, FilterPolicy, apply_filter_policy
from haystack.errors import FilterError

from signfull_faiss._documents import conditions
from signfull_faiss._documents.collection import Collection, DuplicateId
from signfull_faiss._documents.conditions import Condition, all_of, any_of, group, negated, one_of
from signfull_faiss._documents.fields import time_of
from signfull_faiss._documents.tables import StoredDocument

__all__ = ["SignFullDocumentStore", "SignFullEmbeddingRetriever"]

Filters = dict[str, Any] | None
_POLICIES = {DuplicatePolicy.OVERWRITE: "replace", DuplicatePolicy.SKIP: "skip"}
_COLUMNS = {"id": conditions.ID, "content": conditions.TEXT}
_EXTRAS = ("blob", "sparse_embedding", "score")
_in_memory: dict[str, Collection] = {}  # the stores that a saved pipeline may name


class SignFullDocumentStore:
    """Documents and their vectors in SQLite, searched through an index that looks after itself.

    Args:
        path: a folder, or None to keep everything in memory.
        metric: "cosine" (for a new store, the default), "ip" or "l2".
        recall: the share of the true nearest that a large store must find.
    """

    def __init__(
        self, path: Any = None, *, metric: str | None = None, recall: float = 0.95
    ) -> None:
        self._path, self._documents = path and str(path), Collection(path, metric, recall)

    def to_dict(self) -> dict[str, Any]:
        """A store in memory is saved by name, as `InMemoryDocumentStore` is.

        In this process that name gives the same documents, and in another, one empty store.
        """
        documents = self._documents
        settings = {"path": self._path, "metric": documents.metric.name, "recall": documents.recall}
        if documents.folder is None:
            name = next((name for name, one in _in_memory.items() if one is documents), None)
            settings["memory"] = name = name or uuid.uuid4().hex
            _in_memory[name] = documents
        return default_to_dict(self, **settings)

    @classmethod
    def from_dict(cls, data: dict[str, Any]) -> Self:
        settings = dict(data.get("init_parameters", {}))
        name = settings.pop("memory", None)
        store = default_from_dict(cls, data | {"init_parameters": settings})
        if name is not None and store._documents.folder is None:
            store._documents = _in_memory.setdefault(name, store._documents)
        return store

    def count_documents(self) -> int:
        return self._documents.count()

    def count_documents_by_filter(self, filters: Filters) -> int:
        return self._documents.count(_condition(filters))

    def filter_documents(self, filters: Filters = None) -> list[Document]:
        return list(map(_document, self._documents.get(_condition(filters), vectors=True)))

    def write_documents(
        self, documents: list[Document], policy: DuplicatePolicy = DuplicatePolicy.NONE
    ) -> int:
        """By default an id that exists is an error, and then none of the documents is written."""
        if not isinstance(documents, list | tuple) or not all(
            isinstance(d, Document) for d in documents
        ):
            raise ValueError(f"expected a list of Documents, got {documents!r:.80}")
        try:
            return self._documents.write(
                list(map(_to_stored, documents)), _POLICIES.get(policy, "fail")
            )
        except DuplicateId as error:
            raise DuplicateDocumentError(str(error)) from None

    def delete_documents(self, document_ids: list[str]) -> None:
        if isinstance(document_ids, str):
            raise TypeError(f"expected a list of ids, got {document_ids!r}")
        self._documents.delete(list(document_ids))

    def delete_all_documents(self) -> None:
        self._documents.delete(conditions.EVERY)

    def delete_by_filter(self, filters: Filters) -> int:
        return self._documents.delete(_for_change(filters))

    def update_by_filter(self, filters: Filters, meta: dict[str, Any]) -> int:
        return self._documents.update(_for_change(filters), meta)

    def close(self) -> None:
        """Let go of the files. Every write is on disk already."""
        self._documents.close()


@component
class SignFullEmbeddingRetriever:
    """The documents nearest to an embedding, with exact scores.

    A score is the cosine, the inner product, or 1 / (1 + the squared distance). With `scale_score`
    it runs from 0 to 1.
    """

    def __init__(
        self,
        document_store: SignFullDocumentStore,
        filters: Filters = None,
        top_k: int = 10,
        scale_score: bool = False,
        return_embedding: bool = False,
        filter_policy: FilterPolicy | str = FilterPolicy.REPLACE,
    ) -> None:
        if not isinstance(document_store, SignFullDocumentStore):
            raise TypeError(f"expected a SignFullDocumentStore, got {document_store!r}")
        self.document_store, self.filters, self.top_k = document_store, filters, top_k
        self.scale_score, self.return_embedding = scale_score, return_embedding
        self.filter_policy = FilterPolicy(filter_policy)

    def to_dict(self) -> dict[str, Any]:
        names = ("filters", "top_k", "scale_score", "return_embedding")
        return default_to_dict(
            self,
            document_store=self.document_store.to_dict(),
            filter_policy=self.filter_policy.value,
            **{name: getattr(self, name) for name in names},
        )

    @classmethod
    def from_dict(cls, data: dict[str, Any]) -> Self:
        store = SignFullDocumentStore.from_dict(data["init_parameters"]["document_store"])
        return cls(**data["init_parameters"] | {"document_store": store})

    @component.output_types(documents=list[Document])
    def run(
        self, query_embedding: list[float], filters: Filters = None, top_k: int | None = None
    ) -> dict[str, list[Document]]:
        filters = apply_filter_policy(self.filter_policy, self.filters, filters)
        k, which = self.top_k if top_k is None else top_k, _condition(filters) if filters else None
        hits = self.document_store._documents.search(
            query_embedding, k, which, self.return_embedding
        )
        scores = (hit.relevance if self.scale_score else hit.similarity for hit in hits)
        return {"documents": list(map(_document, (hit.stored for hit in hits), scores))}

    @component.output_types(documents=list[Document])
    async def run_async(
        self, query_embedding: list[float], filters: Filters = None, top_k: int | None = None
    ) -> dict[str, list[Document]]:
        return await asyncio.to_thread(self.run, query_embedding, filters, top_k)


def _to_stored(document: Document) -> StoredDocument:
    present = [name for name in _EXTRAS if getattr(document, name) is not None]
    extra = {name: document.to_dict(flatten=False)[name] for name in present}
    return StoredDocument(
        document.id, document.content, document.meta, document.embedding, None, extra or None
    )


def _document(stored: StoredDocument, score: float | None = None) -> Document:
    embedding = None if stored.vector is None else stored.vector.tolist()
    parts = {
        "id": stored.id,
        "content": stored.text,
        "meta": stored.metadata,
        "embedding": embedding,
    }
    return Document.from_dict(
        parts | (stored.extra or {}) | ({} if score is None else {"score": score})
    )


def _condition(filters: Filters) -> Condition:
    return conditions.EVERY if filters in (None, {}) else _parsed(filters)


def _for_change(filters: Filters) -> Condition:
    if filters in (None, {}) or (condition := _parsed(filters)).has_blank:
        raise FilterError(
            f"expected a filter with no empty part, got {filters!r}; nothing was changed. "
            "delete_all_documents deletes every document"
        )
    return condition


def _parsed(filters: Any) -> Condition:
    if not isinstance(filters, dict):
        raise FilterError(f"expected a dictionary for a filter, got {filters!r}")
    needed = {"field", "operator", "value"} if "field" in filters else {"operator", "conditions"}
    if missing := needed - set(filters):
        raise FilterError(f"expected {min(missing)!r} in the filter {filters}")
    if unknown := set(filters) - needed:
        raise FilterError(f"expected no {unknown.pop()!r} in the filter {filters}")
    operator = filters["operator"]
    if (filters.get("field"), filters.get("value")) == ("embedding", None) and operator in (
        "==",
        "!=",
    ):
        return negated(conditions.HAS_VECTOR) if operator == "==" else conditions.HAS_VECTOR
    if "field" in filters:
        return _comparison(_field(filters["field"]), operator, filters["value"])
    if operator not in ("AND", "OR", "NOT"):
        raise FilterError(f"expected AND, OR or NOT over conditions, got {operator!r}")
    if not isinstance(filters["conditions"], list | tuple):
        raise FilterError(f"expected a list of conditions, got {filters['conditions']!r}")
    joined = group(map(_parsed, filters["conditions"]), any_of if operator == "OR" else all_of)
    return negated(joined) if operator == "NOT" else joined


def _field(name: Any) -> conditions.Field:
    if not isinstance(name, str) or name in ("", "meta", "embedding", *_EXTRAS):
        raise FilterError(f"expected id, content or a field such as meta.year, got {name!r}")
    return _COLUMNS.get(name) or tuple(name.removeprefix("meta.").split("."))


def _comparison(field: conditions.Field, operator: str, value: Any) -> Condition:
    if operator in conditions.ORDERS:
        if not isinstance(value, int | float | None) and time_of(value) is None:
            raise FilterError(f"expected a number or an ISO date after {operator}, got {value!r}")
        return conditions.ordered(field, operator, value)
    if operator not in ("==", "!=", "in", "not in"):
        raise FilterError(f"expected ==, !=, <, <=, >, >=, in or not in, got {operator!r}")
    if "in" in operator and not isinstance(value, list):
        raise FilterError(f"expected a list after {operator!r}, got {value!r}")
    equal = one_of(field, value if "in" in operator else [value], dates=True)
    return equal if operator in ("==", "in") else negated(equal)
