"""A Haystack document store, its retrievers, and its filters.

Anything in a filter that is not recognised is an error, however deeply it is nested.
"""

import uuid
from collections.abc import Callable
from functools import partial
from typing import Any, Self

import numpy as np
from haystack import Document, component, default_from_dict, default_to_dict
from haystack.document_stores.errors import DuplicateDocumentError
from haystack.document_stores.types import DuplicatePolicy, FilterPolicy, apply_filter_policy
from haystack.errors import FilterError
from scipy.special import expit

from signfull_faiss._documents import conditions
from signfull_faiss._documents.collection import Collection, DuplicateId, Hit, StorePath
from signfull_faiss._documents.conditions import (
    Condition,
    all_of,
    any_of,
    join_listed,
    negated,
    one_of,
)
from signfull_faiss._documents.fields import plain_value, time_of
from signfull_faiss._documents.group_by import group_field
from signfull_faiss._documents.tables import StoredDocument
from signfull_faiss._inputs import identifiers
from signfull_faiss.integrations._store_methods import MaintenanceMixin, in_a_thread

__all__ = [
    "SignFullBM25Retriever",
    "SignFullDocumentStore",
    "SignFullEmbeddingRetriever",
    "SignFullHybridRetriever",
]

Documents = list[Document]
Filters = dict[str, Any] | None

_POLICIES = {DuplicatePolicy.OVERWRITE: "replace", DuplicatePolicy.SKIP: "skip"}
_in_memory: dict[str, Collection] = {}  # in-memory stores, by the name in a saved pipeline
_EXTRAS = ("blob", "sparse_embedding", "score")  # document fields that no filter can test
_COLUMNS = {"id": conditions.ID, "content": conditions.TEXT}


class SignFullDocumentStore(MaintenanceMixin):
    """Documents and their vectors in SQLite, searched through a self-tuning index.

    Args:
        path: a folder, or None to keep everything in memory.
        metric: "cosine" (for a new store, the default), "ip" or "l2".
        recall: the fraction of the true nearest neighbours that a large store must find.
        read_only: refuse every change, and write nothing to the folder.
    """

    def __init__(
        self,
        path: StorePath | None = None,
        *,
        metric: str | None = None,
        recall: float = 0.95,
        read_only: bool = False,
    ) -> None:
        self._path = path and str(path)
        self._documents = Collection(path, metric, recall, read_only=read_only)

    @property
    def recall(self) -> float:
        return self._documents.recall

    def to_dict(self) -> dict[str, Any]:
        """A store in memory is saved by name, as `InMemoryDocumentStore` is.

        In this process, that name loads the same documents. In another process, it loads one shared
        store that starts empty.
        """
        documents = self._documents
        settings: dict[str, object] = {
            "path": self._path,
            "metric": documents.metric.name,
            "recall": documents.recall,
        }
        if documents.read_only:
            settings["read_only"] = True
        if documents.folder is None:
            name = next((name for name, one in _in_memory.items() if one is documents), None)
            name = name or uuid.uuid4().hex
            settings["memory"] = name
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
        return self._documents.count(_optional_condition(filters))

    def filter_documents(self, filters: Filters = None) -> list[Document]:
        found = self._documents.get(_optional_condition(filters), vectors=True)
        return list(map(_to_document, found))

    def write_documents(
        self, documents: list[Document], policy: DuplicatePolicy = DuplicatePolicy.NONE
    ) -> int:
        """By default a duplicate id is an error, and then none of the documents is written."""
        if not isinstance(documents, list | tuple) or not all(
            isinstance(d, Document) for d in documents
        ):
            raise ValueError(f"expected a list of Documents, got {documents!r:.80}")
        try:
            stored = list(map(_to_stored, documents))
            written = self._documents.write(stored, _POLICIES.get(policy, "fail"))
        except DuplicateId as error:
            raise DuplicateDocumentError(str(error)) from None
        return len(documents) if policy == DuplicatePolicy.OVERWRITE else written

    def delete_documents(self, document_ids: list[str]) -> None:
        self._documents.delete(identifiers.as_list(document_ids))

    def delete_all_documents(self) -> None:
        self._documents.delete(conditions.EVERY)

    def delete_by_filter(self, filters: Filters) -> int:
        return self._documents.delete(_change_condition(filters))

    def update_by_filter(self, filters: Filters, meta: dict[str, Any]) -> int:
        return self._documents.update(_change_condition(filters), meta)

    def get(self, filter: Filters = None, limit: int | None = None, offset: int = 0) -> Documents:
        """A page of the documents that pass a filter, in the order in which they were written."""
        found = self._documents.get(_optional_condition(filter), limit=limit, offset=offset)
        return list(map(_to_document, found))

    def count(self, filter: Filters = None) -> int:
        return self.count_documents_by_filter(filter)

    count_documents_async = in_a_thread(count_documents)
    count_documents_by_filter_async = in_a_thread(count_documents_by_filter)
    filter_documents_async = in_a_thread(filter_documents)
    write_documents_async = in_a_thread(write_documents)
    delete_documents_async = in_a_thread(delete_documents)
    delete_all_documents_async = in_a_thread(delete_all_documents)
    delete_by_filter_async = in_a_thread(delete_by_filter)
    update_by_filter_async = in_a_thread(update_by_filter)
    close_async = in_a_thread(MaintenanceMixin.close)


class _Retriever:
    def __init__(
        self,
        document_store: SignFullDocumentStore,
        filters: Filters = None,
        top_k: int = 10,
        scale_score: bool = False,
        return_embedding: bool = False,
        filter_policy: FilterPolicy | str = FilterPolicy.REPLACE,
        group_by: str | None = None,
    ) -> None:
        """With `group_by="meta.source_id"`, only the best document for each value is returned."""
        if not isinstance(document_store, SignFullDocumentStore):
            raise TypeError(f"expected a SignFullDocumentStore, got {document_store!r}")
        self.document_store, self.filters, self.top_k = document_store, filters, top_k
        self.scale_score, self.return_embedding = scale_score, return_embedding
        self.filter_policy, self.group_by = FilterPolicy(filter_policy), group_by
        self._group_field()  # which checks it

    def to_dict(self) -> dict[str, Any]:
        names: tuple[str, ...] = ("filters", "top_k", "scale_score", "return_embedding")
        if self.group_by:
            names += ("group_by",)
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

    def close(self) -> None:
        """Close the store's files, until its next call."""
        self.document_store.close()

    close_async = in_a_thread(close)

    def _retrieve(
        self,
        search: Callable[..., list[Hit]],
        filters: Filters,
        top_k: int | None,
        scale_score: bool | None,
        return_embedding: bool | None,
    ) -> dict[str, Documents]:
        """Run a search that has its query. An argument that is None leaves the retriever's own."""
        k = self.top_k if top_k is None else top_k
        scales = self.scale_score if scale_score is None else scale_score
        vectors = self.return_embedding if return_embedding is None else return_embedding
        which = _search_condition(self.filter_policy, self.filters, filters)
        hits = search(k, which, vectors, group_by=self._group_field())
        scores = (self._scale_score(hit) if scales else hit.similarity for hit in hits)
        return {"documents": list(map(_to_document, (hit.stored for hit in hits), scores))}

    def _group_field(self) -> conditions.Field | None:
        name = self.group_by
        return group_field(name.removeprefix("meta.") if isinstance(name, str) else name)

    def _scale_score(self, hit: Hit) -> float:
        return hit.relevance


@component
class SignFullEmbeddingRetriever(_Retriever):
    """The documents nearest to an embedding, with exact scores.

    A score is the cosine, the inner product, or 1 / (1 + the squared distance). With `scale_score`
    it runs from 0 to 1, as in `InMemoryDocumentStore`.
    """

    @component.output_types(documents=list[Document])
    def run(
        self,
        query_embedding: list[float],
        filters: Filters = None,
        top_k: int | None = None,
        scale_score: bool | None = None,
        return_embedding: bool | None = None,
    ) -> dict[str, Documents]:
        search = partial(self.document_store._documents.search, query_embedding)
        return self._retrieve(search, filters, top_k, scale_score, return_embedding)

    run_async = in_a_thread(run)

    def _scale_score(self, hit: Hit) -> float:
        scaled = {"cosine": (hit.value + 1) / 2, "ip": float(expit(hit.value / 100))}
        return scaled.get(self.document_store._documents.metric.name, hit.relevance)


@component
class SignFullBM25Retriever(_Retriever):
    """The documents that best match the words of a query, which is always plain text."""

    @component.output_types(documents=list[Document])
    def run(
        self,
        query: str,
        filters: Filters = None,
        top_k: int | None = None,
        scale_score: bool | None = None,
        return_embedding: bool | None = None,
    ) -> dict[str, Documents]:
        search = partial(self.document_store._documents.search_keywords, query)
        return self._retrieve(search, filters, top_k, scale_score, return_embedding)

    run_async = in_a_thread(run)

    def _scale_score(self, hit: Hit) -> float:
        return float(expit(hit.value / 8))


@component
class SignFullHybridRetriever(_Retriever):
    """Keyword and vector search, fused by reciprocal rank. Ranking first in both scores 1."""

    @component.output_types(documents=list[Document])
    def run(
        self,
        query: str,
        query_embedding: list[float],
        filters: Filters = None,
        top_k: int | None = None,
        scale_score: bool | None = None,
        return_embedding: bool | None = None,
    ) -> dict[str, Documents]:
        search = partial(self.document_store._documents.search_both, query, query_embedding)
        return self._retrieve(search, filters, top_k, scale_score, return_embedding)

    run_async = in_a_thread(run)


def _to_stored(document: Document) -> StoredDocument:
    present = [name for name in _EXTRAS if getattr(document, name) is not None]
    extra = {name: document.to_dict(flatten=False)[name] for name in present}
    return StoredDocument(
        document.id, document.content, document.meta, document.embedding, None, extra or None
    )


def _to_document(stored: StoredDocument, score: float | None = None) -> Document:
    embedding = None if stored.vector is None else np.asarray(stored.vector).tolist()
    parts = dict(id=stored.id, content=stored.text, meta=stored.metadata, embedding=embedding)
    scored = {} if score is None else {"score": score}
    return Document.from_dict(parts | (stored.extra or {}) | scored)


def _optional_condition(filters: Filters) -> Condition:
    return conditions.EVERY if filters in (None, {}) else _parse_filter(filters)


def _search_condition(policy: FilterPolicy, own: Filters, given: Filters) -> Condition | None:
    """The condition for a retriever's own filters and those of one call, as its policy says.

    Haystack merges only filters whose operators agree, and would drop the retriever's own. So OR
    and NOT are put inside an AND.
    """
    both = []
    for filters in (own, given):
        _optional_condition(filters)  # which checks them
        is_other = filters and filters["operator"] in ("OR", "NOT")
        both.append({"operator": "AND", "conditions": [filters]} if is_other else filters)
    merged = apply_filter_policy(policy, *both)
    return _parse_filter(merged) if merged else None


def _change_condition(filters: Filters) -> Condition:
    """The condition for a delete or an update, which refuses a filter with an empty part."""
    parsed = _optional_condition(filters)
    if not filters or parsed.has_blank:
        raise FilterError(
            f"expected a filter with no empty part, got {filters!r}; nothing was changed. "
            "delete_all_documents deletes every document"
        )
    return parsed


def _parse_filter(filters: object) -> Condition:
    if not isinstance(filters, dict):
        raise FilterError(f"expected a dictionary for a filter, got {filters!r}")
    needed = {"field", "operator", "value"} if "field" in filters else {"operator", "conditions"}
    missing, unknown = needed - set(filters), set(filters) - needed
    if missing:
        raise FilterError(f"expected {min(missing)!r} in the filter {filters}")
    if unknown:
        raise FilterError(f"expected no {unknown.pop()!r} in the filter {filters}")
    operator = filters["operator"]
    is_of_embedding = filters.get("field") == "embedding" and filters["value"] is None
    if is_of_embedding and operator in ("==", "!="):
        return negated(conditions.HAS_VECTOR) if operator == "==" else conditions.HAS_VECTOR
    if "field" in filters:
        return _parse_comparison(_parse_field(filters["field"]), operator, filters["value"])
    if operator not in ("AND", "OR", "NOT"):
        raise FilterError(f"expected AND, OR or NOT over conditions, got {operator!r}")
    if not isinstance(filters["conditions"], list | tuple):
        raise FilterError(f"expected a list of conditions, got {filters['conditions']!r}")
    join = any_of if operator == "OR" else all_of
    joined = join_listed(map(_parse_filter, filters["conditions"]), join)
    return negated(joined) if operator == "NOT" else joined


def _parse_field(name: object) -> conditions.Field:
    if not isinstance(name, str) or name in ("", "meta", "embedding", *_EXTRAS):
        raise FilterError(f"expected id, content or a field such as meta.year, got {name!r}")
    return _COLUMNS.get(name) or conditions.Field(name.removeprefix("meta."))


def _parse_comparison(field: conditions.Field, operator: str, given: object) -> Condition:
    value = plain_value(given, path=(field.name,))
    if operator in conditions.ORDERS:
        if value is None:  # as Haystack's own tests of a store demand
            return any_of([])
        if not isinstance(value, int | float) and time_of(value) is None:
            raise FilterError(f"expected a number or an ISO date after {operator}, got {value!r}")
        return conditions.ordered(field, operator, value, by_the_clock=True)
    if operator not in ("==", "!=", "in", "not in"):
        raise FilterError(f"expected ==, !=, <, <=, >, >=, in or not in, got {operator!r}")
    if "in" in operator and not isinstance(given, list):
        raise FilterError(f"expected a list after {operator!r}, got {given!r}")
    equal = one_of(field, value if "in" in operator else [value], by_the_clock=True)
    return equal if operator in ("==", "in") else negated(equal)
