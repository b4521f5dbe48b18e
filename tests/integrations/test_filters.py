"""Our filters against each framework's own, on random documents and random filters."""

from datetime import datetime

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

pytest.importorskip("haystack")
pytest.importorskip("llama_index.core")
pytest.importorskip("langchain_community")
import haystack
from haystack.document_stores.in_memory import InMemoryDocumentStore
from langchain_community.vectorstores import FAISS
from langchain_core.embeddings import DeterministicFakeEmbedding
from llama_index.core.schema import TextNode
from llama_index.core.vector_stores import (
    MetadataFilter,
    MetadataFilters,
    SimpleVectorStore,
    VectorStoreQuery,
)

from signfull_faiss.integrations import langchain, llama_index
from signfull_faiss.integrations.haystack import SignFullDocumentStore

NUMBERS = [0, 1, 1.0, -2.5, 2**53 + 1, 2**63, 2.0**63, 2**64 + 1, -(2**70)]
WORDS = ["", "a", "ab", "B", "1", "é"]
DATES = [
    "2024-05-01",
    "2024-05-01T10:00:00",
    "2024-05-01 10:00:00+02:00",
    "2024-05-01T08:00:00Z",
    "2024-05-01T23:00:00-11:00",
    "2024-05-03T00:00:00+14:00",
    "2023-01-01T00:00:00",
]
number, word, date = map(st.sampled_from, (NUMBERS, WORDS, DATES))
flag_or_number, tags = st.booleans() | number, st.lists(word | st.sampled_from([1, 2]), max_size=3)
anything = flag_or_number | word | st.none()
ORDERS = st.sampled_from(["<", "<=", ">", ">="])


def metadatas(**required):
    optional = {"n": flag_or_number, "s": word, "tags": tags, "any": anything | tags, "when": date}
    optional = {name: value for name, value in optional.items() if name not in required}
    return st.lists(st.fixed_dictionaries(required, optional=optional), min_size=4, max_size=8)


def comparisons(*choices):
    return st.one_of(st.tuples(st.just(f), op, value) for f, op, value in choices)


def trees(leaves, join):
    return st.recursive(
        leaves,
        lambda parts: st.builds(join, st.integers(0, 2), st.lists(parts, min_size=1, max_size=3)),
        max_leaves=4,
    )


@pytest.mark.slow
@settings(max_examples=250)
@given(
    metadatas(),
    trees(
        comparisons(
            ("any", st.sampled_from(["==", "!="]), anything | tags),
            ("any", st.sampled_from(["in", "not in"]), st.lists(anything, max_size=3)),
            ("n", ORDERS, flag_or_number),
            (
                "when",
                ORDERS | st.sampled_from(["==", "!="]),
                date | date.map(datetime.fromisoformat),
            ),
        ).map(lambda c: {"field": f"meta.{c[0]}", "operator": c[1], "value": c[2]}),
        lambda n, parts: {"operator": ("AND", "OR", "NOT")[n], "conditions": parts},
    ),
)
def test_haystack(metas, filters):
    found = []
    for store in (InMemoryDocumentStore(), SignFullDocumentStore()):
        store.write_documents([haystack.Document(id=str(n), meta=m) for n, m in enumerate(metas)])
        found.append([document.id for document in store.filter_documents(filters)])
    assert found[0] == found[1]


@settings(max_examples=250)
@given(
    metadatas(),
    st.lists(
        comparisons(
            ("any", st.sampled_from(["==", "!=", "is_empty"]), number | word),
            ("any", st.sampled_from(["in", "nin"]), st.lists(word) | st.lists(st.integers(0, 2))),
            ("n", ORDERS, number),
            ("s", ORDERS | st.sampled_from(["text_match", "text_match_insensitive"]), word),
            *((f, st.just("contains"), word) for f in ("s", "tags")),
            *(
                (f, st.sampled_from(["any", "all"]), st.lists(word, max_size=2))
                for f in ("s", "tags")
            ),
        ).map(lambda c: MetadataFilter(key=c[0], operator=c[1], value=c[2])),
        min_size=1,
        max_size=2,
    ),
    st.sampled_from(["and", "or", "not"]),
)
def test_llama_index(metas, parts, condition):
    filters, found = MetadataFilters(filters=parts, condition=condition), []
    for store in (SimpleVectorStore(), llama_index.SignFullStore()):
        store.add([TextNode(id_=str(n), embedding=[1.0], metadata=m) for n, m in enumerate(metas)])
        found.append(sorted(store.query(VectorStoreQuery([1.0], 99, filters=filters)).ids))
    assert found[0] == found[1]


@settings(max_examples=250)
@given(
    metadatas(n=flag_or_number),  # LangChain's own cannot order a missing field
    trees(
        comparisons(
            ("any", st.sampled_from(["$eq", "$neq"]), anything | tags),
            ("any", st.sampled_from(["$in", "$nin"]), st.lists(anything, max_size=3)),
            ("n", st.sampled_from(["$lt", "$lte", "$gt", "$gte"]), flag_or_number),
        ).map(lambda c: {c[0]: {c[1]: c[2]}}),
        lambda n, parts: ({"$and": parts}, {"$or": parts}, {"$not": parts[0]})[n],
    ),
)
def test_langchain(metas, filter):
    """Its `InMemoryVectorStore` takes only functions, so the truth is its FAISS store's."""
    store, passes = (
        langchain.SignFullStore(DeterministicFakeEmbedding(size=2)),
        FAISS._create_filter_func(filter),
    )
    store.add_texts([""] * len(metas), metas)
    assert [document.metadata for document in store.get(filter)] == [m for m in metas if passes(m)]
