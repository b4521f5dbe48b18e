"""A LangChain vector store, and its filters.

Anything in a filter that is not recognised is an error, however deeply it is nested.
"""

import uuid
from collections.abc import Iterable, Sequence, Set
from pathlib import Path
from typing import Any, ClassVar, Self

import numpy as np
from langchain_core.callbacks import (
    AsyncCallbackManagerForRetrieverRun,
    CallbackManagerForRetrieverRun,
)
from langchain_core.documents import Document
from langchain_core.embeddings import Embeddings
from langchain_core.vectorstores import VectorStore, VectorStoreRetriever
from langchain_core.vectorstores.utils import maximal_marginal_relevance
from numpy.typing import ArrayLike

from signfull_faiss._documents import conditions, fields
from signfull_faiss._documents.collection import Collection, Hit, StorePath
from signfull_faiss._documents.conditions import (
    Condition,
    Field,
    MetadataTest,
    Selection,
    all_of,
    any_of,
    join_listed,
    negated,
    one_of,
)
from signfull_faiss._documents.group_by import group_field
from signfull_faiss._documents.tables import StoredDocument
from signfull_faiss._inputs import checks, identifiers
from signfull_faiss.integrations import _saved_stores
from signfull_faiss.integrations._store_methods import MaintenanceMixin, in_a_thread

__all__ = ["SignFullStore"]

Scored = list[tuple[Document, float]]
Filter = dict[str, Any] | MetadataTest | None
Metadatas = Iterable[dict[str, Any] | None] | None
Ids = Iterable[str | None] | None

# LangChain may pass these arguments to any store, and ours can safely ignore them.
_HINTS = {"batch_size", "current_time", "fetch_k", "lambda_mult"}
_ORDERS = {"$lt": "<", "$lte": "<=", "$gt": ">", "$gte": ">="}
_LOGIC = ("$and", "$or", "$not")


class SignFullStore(MaintenanceMixin, VectorStore):
    """Documents and their vectors in SQLite, searched through a self-tuning index.

    Args:
        embedding: the model that embeds texts and queries.
        path: a folder, or None to keep everything in memory.
        metric: "cosine" (for a new store, the default), "ip" or "l2".
        recall: the fraction of the true nearest neighbours that a large store must find.
        read_only: refuse every change, and write nothing to the folder.

    Scores are the exact cosine, inner product or squared distance, and relevance runs from 0 to 1.
    Searches take a `filter` as LangChain's FAISS store does: a dictionary, or a function of
    metadata. It applies before the search, so only MMR needs `fetch_k`. With `group_by="source"`,
    a search returns only the best document for each value of that field.

    A `datetime` or `date` in metadata comes back as one, with its zone as an offset. A pickle or a
    copy of a store on disk opens the same folder, and one of a store in memory holds its documents.
    """

    def __init__(
        self,
        embedding: Embeddings,
        path: StorePath | None = None,
        *,
        metric: str | None = None,
        recall: float = 0.95,
        read_only: bool = False,
    ) -> None:
        self._embedding = embedding
        self._documents = Collection(path, metric, recall, read_only=read_only)

    @property
    def embeddings(self) -> Embeddings:
        return self._embedding

    @property
    def recall(self) -> float:
        return self._documents.recall

    @classmethod
    def from_texts(
        cls,
        texts: list[str],
        embedding: Embeddings,
        metadatas: Metadatas = None,
        *,
        ids: Ids = None,
        **kwargs: Any,
    ) -> Self:
        store = cls(embedding, **kwargs)
        store.add_texts(texts, metadatas, ids=ids)
        return store

    def add_texts(
        self, texts: Iterable[str], metadatas: Metadatas = None, *, ids: Ids = None, **kwargs: Any
    ) -> list[str]:
        """Add texts. A text whose id already exists replaces that document."""
        _refuse_unknown("add_texts", kwargs)
        texts = list(texts)
        vectors = self._embedding.embed_documents(texts) if texts else []
        return self.add_embeddings(zip(texts, vectors, strict=True), metadatas, ids)

    def add_embeddings(
        self,
        text_embeddings: Iterable[tuple[str, ArrayLike]],
        metadatas: Metadatas = None,
        ids: Ids = None,
    ) -> list[str]:
        """Like `add_texts`, for pairs of a text and its precomputed vector."""
        pairs = list(text_embeddings)
        given_metadatas = [] if metadatas is None else list(metadatas)
        given_ids = [] if ids is None else identifiers.as_list(ids)
        given_metadatas = given_metadatas or [None] * len(pairs)
        given_ids = given_ids or [None] * len(pairs)
        if not len(pairs) == len(given_metadatas) == len(given_ids):
            raise ValueError(
                f"got {len(pairs)} texts, {len(given_metadatas)} metadatas and {len(given_ids)} ids"
            )
        new_ids = identifiers.texts_of(uuid.uuid4() if id is None else id for id in given_ids)
        new = [
            StoredDocument(id, text, {} if metadata is None else metadata, x)
            for id, (text, x), metadata in zip(new_ids, pairs, given_metadatas, strict=True)
        ]
        self._documents.write(new)
        return new_ids

    def import_saved(
        self, path: StorePath, *, allow_dangerous_deserialization: bool = False
    ) -> list[str]:
        """Add what an earlier release's `SignFullVectorStore` saved, and return the ids.

        Its decoded vectors stand for the originals. A new store that was given no metric takes the
        saved one. A metadata value that a store cannot hold, such as a `Decimal`, becomes text.

        Args:
            path: the folder from `save_local`, or a file that holds the pickled store.
            allow_dangerous_deserialization: load objects of any class from the metadata, which
                lets the pickle run code.
        """
        found, metric = _saved_stores.read_langchain(Path(path), allow_dangerous_deserialization)
        self._documents.prefer_metric(metric)
        self._documents.write(found)
        return [stored.id for stored in found]

    def delete(self, ids: list[str] | None = None, *, filter: Filter = None, **kwargs: Any) -> bool:
        """Delete by ids or by a filter. `filter=lambda metadata: True` deletes every document."""
        checks.no_others("delete", kwargs)
        if (ids is None) == (filter is None) or isinstance(ids, str):
            raise ValueError("expected a list of ids or a filter to delete by")
        self._documents.delete(_selection(filter) if ids is None else identifiers.as_list(ids))
        return True

    def get_by_ids(self, ids: Sequence[str], /) -> list[Document]:
        return list(map(_to_document, self._documents.get(identifiers.as_list(ids))))

    def get(
        self, filter: Filter = None, limit: int | None = None, offset: int = 0
    ) -> list[Document]:
        """A page of the documents that pass a filter, in the order in which they were written."""
        found = self._documents.get(_selection(filter), limit=limit, offset=offset)
        return list(map(_to_document, found))

    def count(self, filter: Filter = None) -> int:
        return self._documents.count(_selection(filter))

    def _vectors_of(self, queries: Any) -> ArrayLike:
        """Embed any texts among the queries of `tune` or `measure`."""
        if isinstance(queries, str):
            raise TypeError(f"expected a list of queries, got the one text {queries!r:.80}")
        if isinstance(queries, Iterable) and len(getattr(queries, "shape", ())) < 2:
            embed = self._embedding.embed_query
            queries = [embed(query) if isinstance(query, str) else query for query in queries]
        return queries

    def hybrid_search(
        self,
        query: str,
        k: int = 4,
        filter: Filter = None,
        *,
        group_by: str | None = None,
        **kwargs: Any,
    ) -> list[Document]:
        """Search by keywords and by embedding, and fuse the results by reciprocal rank."""
        _refuse_unknown("hybrid_search", kwargs)
        vector, which = self._embedding.embed_query(query), _search_selection(filter)
        hits = self._documents.search_both(query, vector, k, which, group_by=group_field(group_by))
        return [_to_document(hit.stored) for hit in hits]

    def as_retriever(self, **kwargs: Any) -> VectorStoreRetriever:
        """`search_type` may be "hybrid" too.

        LangChain would ignore a `filter` or a `k` outside `search_kwargs`, so they are put there.
        """
        kwargs["search_kwargs"] = options = dict(kwargs.get("search_kwargs") or {})
        for name in kwargs.keys() - _HybridRetriever.model_fields:
            stray = kwargs.pop(name)
            if stray is not None and options.setdefault(name, stray) != stray:
                raise TypeError(f"got two values for {name!r}: pass it only in search_kwargs")
        if kwargs.get("search_type") != "hybrid":
            return super().as_retriever(**kwargs)
        tags = kwargs.pop("tags", None) or self._get_retriever_tags()
        return _HybridRetriever(vectorstore=self, tags=tags, **kwargs)

    def similarity_search(
        self, query: str, k: int = 4, filter: Filter = None, fetch_k: int = 20, **kwargs: Any
    ) -> list[Document]:
        vector = self._embedding.embed_query(query)
        return self.similarity_search_by_vector(vector, k, filter=filter, **kwargs)

    def similarity_search_by_vector(
        self,
        embedding: ArrayLike,
        k: int = 4,
        filter: Filter = None,
        fetch_k: int = 20,
        **kwargs: Any,
    ) -> list[Document]:
        return [_to_document(hit.stored) for hit in self._hits(embedding, k, filter, **kwargs)]

    def similarity_search_with_score(
        self, query: str, k: int = 4, filter: Filter = None, fetch_k: int = 20, **kwargs: Any
    ) -> Scored:
        vector = self._embedding.embed_query(query)
        return self.similarity_search_with_score_by_vector(vector, k, filter=filter, **kwargs)

    def similarity_search_with_score_by_vector(
        self,
        embedding: ArrayLike,
        k: int = 4,
        filter: Filter = None,
        fetch_k: int = 20,
        **kwargs: Any,
    ) -> Scored:
        hits = self._hits(embedding, k, filter, **kwargs)
        return [(_to_document(hit.stored), hit.value) for hit in hits]

    def similarity_search_with_relevance_scores(
        self, query: str, k: int = 4, filter: Filter = None, fetch_k: int = 20, **kwargs: Any
    ) -> Scored:
        return super().similarity_search_with_relevance_scores(query, k, filter=filter, **kwargs)

    def max_marginal_relevance_search(
        self,
        query: str,
        k: int = 4,
        fetch_k: int = 20,
        lambda_mult: float = 0.5,
        filter: Filter = None,
        **kwargs: Any,
    ) -> list[Document]:
        vector = self._embedding.embed_query(query)
        return self.max_marginal_relevance_search_by_vector(
            vector, k, fetch_k, lambda_mult, filter=filter, **kwargs
        )

    def max_marginal_relevance_search_by_vector(
        self,
        embedding: ArrayLike,
        k: int = 4,
        fetch_k: int = 20,
        lambda_mult: float = 0.5,
        filter: Filter = None,
        **kwargs: Any,
    ) -> list[Document]:
        hits = self._hits(embedding, max(fetch_k, k), filter, vectors=True, **kwargs)
        vectors: list = [hit.stored.vector for hit in hits]
        chosen = maximal_marginal_relevance(np.asarray(embedding), vectors, lambda_mult, k)
        return [_to_document(hits[place].stored) for place in chosen]

    # LangChain's own async methods would refuse a filter by position.
    ahybrid_search = in_a_thread(hybrid_search)
    asimilarity_search = in_a_thread(similarity_search)
    asimilarity_search_by_vector = in_a_thread(similarity_search_by_vector)
    asimilarity_search_with_score = in_a_thread(similarity_search_with_score)
    asimilarity_search_with_score_by_vector = in_a_thread(similarity_search_with_score_by_vector)
    asimilarity_search_with_relevance_scores = in_a_thread(similarity_search_with_relevance_scores)
    amax_marginal_relevance_search = in_a_thread(max_marginal_relevance_search)
    amax_marginal_relevance_search_by_vector = in_a_thread(max_marginal_relevance_search_by_vector)

    def _similarity_search_with_relevance_scores(
        self, query: str, k: int = 4, **kwargs: Any
    ) -> Scored:
        hits = self._hits(self._embedding.embed_query(query), k, **kwargs)
        return [(_to_document(hit.stored), hit.relevance) for hit in hits]

    _asimilarity_search_with_relevance_scores = in_a_thread(
        _similarity_search_with_relevance_scores
    )

    def _hits(
        self,
        vector: ArrayLike,
        k: int,
        filter: Filter = None,
        score_threshold: float | None = None,
        vectors: bool = False,
        group_by: str | None = None,
        **kwargs: Any,
    ) -> list[Hit]:
        _refuse_unknown("a search", kwargs)
        hits = self._documents.search(
            vector, k, _search_selection(filter), vectors, group_field(group_by)
        )
        if score_threshold is None:
            return hits
        sign = self._documents.metric.sign
        return [hit for hit in hits if sign * (hit.value - score_threshold) >= 0]


class _HybridRetriever(VectorStoreRetriever):
    vectorstore: SignFullStore
    allowed_search_types: ClassVar[tuple[str, ...]] = ("hybrid",)

    def _get_relevant_documents(
        self, query: str, *, run_manager: CallbackManagerForRetrieverRun, **kwargs: Any
    ) -> list[Document]:
        return self.vectorstore.hybrid_search(query, **self.search_kwargs | kwargs)

    async def _aget_relevant_documents(
        self, query: str, *, run_manager: AsyncCallbackManagerForRetrieverRun, **kwargs: Any
    ) -> list[Document]:
        return await self.vectorstore.ahybrid_search(query, **self.search_kwargs | kwargs)


def _refuse_unknown(action: str, arguments: dict[str, object]) -> None:
    if arguments:
        checks.no_others(action, {name: arguments[name] for name in arguments.keys() - _HINTS})


def _to_document(stored: StoredDocument) -> Document:
    return Document(stored.text or "", id=stored.id, metadata=stored.metadata)


def _search_selection(filter: Filter) -> Selection | None:
    """The documents that a filter allows, or None if a search need not test any."""
    return None if filter in (None, {}) else _selection(filter)


def _selection(filter: Filter) -> Selection:
    if callable(filter):
        return filter
    return conditions.EVERY if filter is None else _parse_filter(filter)


def _parse_filter(filter: object) -> Condition:
    """All the keys of a dictionary must hold, even those beside a logical operator."""
    if not isinstance(filter, dict):
        raise ValueError(f"expected a dictionary or a function for a filter, got {filter!r}")
    return join_listed(_parse_item(key, value) for key, value in filter.items())


def _parse_item(key: object, value: object) -> Condition:
    if key == "$not":
        return negated(_parse_filter(value))
    if key in ("$and", "$or"):
        if not isinstance(value, list | tuple):
            raise ValueError(f"expected a list of filters after {key}, got {value!r}")
        return join_listed(map(_parse_filter, value), all_of if key == "$and" else any_of)
    if not isinstance(key, str) or key.startswith("$") or _lacks_its_dollar(key, value):
        raise ValueError(f"expected a field's name, $and, $or or $not in a filter, got {key!r}")
    if isinstance(value, dict):
        if not value:
            raise ValueError(
                f"expected a value or an operator for {key!r}, got an empty dictionary; "
                'to compare with that, write {"$eq": {}}'
            )
        return all_of(_parse_comparison(Field(key), *pair) for pair in value.items())
    if isinstance(value, Set) or getattr(value, "ndim", 0) > 0:
        raise ValueError(f"expected $eq or $in before the value of {key!r}, got {value!r}")
    return _parse_comparison(Field(key), "$in" if isinstance(value, list) else "$eq", value)


def _parse_comparison(field: Field, operator: str, given: object) -> Condition:
    if isinstance(given, Set) and operator in ("$in", "$nin"):
        given = list(given)
    value = fields.plain_value(given, path=(field.name,))
    _require_plain(value)
    if operator in _ORDERS:
        return conditions.ordered(field, _ORDERS[operator], value)
    if operator == "$contains":
        return conditions.contains(field, value)
    if operator in ("$eq", "$ne", "$neq"):
        equal = one_of(field, [value])
    elif operator in ("$in", "$nin") and isinstance(value, list):
        equal = one_of(field, value)
    else:
        raise ValueError(
            f"expected $eq, $ne, $contains, {', '.join(_ORDERS)}, or $in or $nin with a list; "
            f"got {operator!r}: {given!r}"
        )
    return equal if operator in ("$eq", "$in") else negated(equal)


def _lacks_its_dollar(key: str, value: object) -> bool:
    has_filters = isinstance(value, list | tuple) and any(isinstance(v, dict) for v in value)
    return has_filters and f"${key.lower()}" in _LOGIC


def _require_plain(value: object) -> None:
    """Refuse an operator inside a value, which would be compared as data and match nothing."""
    if isinstance(value, dict):
        misplaced = [key for key in value if key.startswith("$")]
        if misplaced:
            raise ValueError(f"expected a value to compare with, got the operator {misplaced[0]!r}")
        value = list(value.values())
    if isinstance(value, list):
        for part in value:
            _require_plain(part)
