"""Haystack's own document store tests, and a real pipeline."""

import pytest
from helpers import TEXTS, embed

pytest.importorskip("haystack")
from haystack import Document, Pipeline
from haystack.components.retrievers import FilterRetriever, InMemoryEmbeddingRetriever
from haystack.components.writers import DocumentWriter
from haystack.dataclasses import ByteStream, SparseEmbedding
from haystack.document_stores.errors import DuplicateDocumentError
from haystack.document_stores.in_memory import InMemoryDocumentStore
from haystack.document_stores.types import DuplicatePolicy
from haystack.errors import FilterError
from haystack.testing import document_store as standard
from haystack.testing import document_store_async as standard_async

from signfull_faiss.integrations.haystack import (
    SignFullBM25Retriever,
    SignFullDocumentStore,
    SignFullEmbeddingRetriever,
    SignFullHybridRetriever,
)


class TestStandard(standard.DocumentStoreBaseExtendedTests, standard.CountDocumentsByFilterTest):
    @pytest.fixture
    def document_store(self, threshold):
        return SignFullDocumentStore()

    def test_write_documents(self, document_store):
        document_store.write_documents([Document(id="1")])
        with pytest.raises(DuplicateDocumentError):
            document_store.write_documents([Document(id="2"), Document(id="1")])
        assert document_store.count_documents() == 1


class TestStandardAsync(
    standard_async.CountDocumentsAsyncTest,
    standard_async.CountDocumentsByFilterAsyncTest,
    standard_async.DeleteAllAsyncTest,
    standard_async.DeleteByFilterAsyncTest,
    standard_async.DeleteDocumentsAsyncTest,
    standard_async.FilterDocumentsAsyncTest,
    standard_async.UpdateByFilterAsyncTest,
    standard_async.WriteDocumentsAsyncTest,
):
    @pytest.fixture
    def document_store(self):
        return SignFullDocumentStore()

    async def test_write_documents_async(self, document_store):
        await DocumentWriter(document_store).run_async([Document(id="1")])
        with pytest.raises(DuplicateDocumentError):
            await document_store.write_documents_async([Document(id="2"), Document(id="1")])
        assert len((await FilterRetriever(document_store).run_async())["documents"]) == 1


async def test_the_keyword_and_hybrid_retrievers_in_a_pipeline(tmp_path):
    store = SignFullDocumentStore(tmp_path)
    store.write_documents([Document(content=text, embedding=embed(text)) for text in TEXTS])
    pipeline, store = Pipeline(), SignFullDocumentStore(tmp_path, read_only=True)
    pipeline.add_component("words", SignFullBM25Retriever(store, scale_score=True))
    pipeline.add_component("both", SignFullHybridRetriever(store, top_k=2))
    again = Pipeline.loads(pipeline.dumps(), allowed_modules=["signfull_faiss.*"])
    asked = {"query": "pears", "query_embedding": embed("blue sky")}
    for found in (pipeline.run(asked), await again.run_async(asked)):
        assert [document.content for document in found["both"]["documents"]] == TEXTS[2:4]
        assert 0.5 < found["words"]["documents"][0].score < 1
        pipeline.close()
    assert [document.content for document in store.get(limit=1, offset=2)] == TEXTS[2:3]


@pytest.mark.parametrize(("metric", "name"), [("cosine", "cosine"), ("ip", "dot_product")])
def test_scaled_scores_and_counts_are_those_of_the_store_in_memory(metric, name):
    vectors, answers = ([0.5, 0.75**0.5], [0.0, 2.0], [-0.5, 0.75**0.5], None), []
    documents = [Document(id=str(n), embedding=x) for n, x in enumerate(vectors)]
    for store, kind in (
        (InMemoryDocumentStore(embedding_similarity_function=name), InMemoryEmbeddingRetriever),
        (SignFullDocumentStore(metric=metric), SignFullEmbeddingRetriever),
    ):
        count = store.write_documents(documents * 2, DuplicatePolicy.OVERWRITE)
        bare = store.filter_documents({"field": "embedding", "operator": "==", "value": None})
        found = kind(store, scale_score=True).run([1.0, 0.0])["documents"]
        answers.append([count, len(bare), *(document.score for document in found)])
    assert answers[1] == pytest.approx(answers[0])


def test_a_pipeline_serialises_and_retrieves(threshold, tmp_path):
    store = SignFullDocumentStore(tmp_path)
    documents = [
        Document(content=t, embedding=embed(t), meta={"n": n}) for n, t in enumerate(TEXTS)
    ]
    store.write_documents([*documents, Document(content="no vector", meta={"n": 9})])
    pipeline, filters = Pipeline(), {"field": "meta.n", "operator": ">", "value": 0}
    pipeline.add_component("find", SignFullEmbeddingRetriever(store, filters, top_k=2))
    again = Pipeline.loads(pipeline.dumps(), allowed_modules=["signfull_faiss.*"])
    for one in (pipeline, again):
        first, second = one.run({"find": {"query_embedding": embed("red apple")}})["find"][
            "documents"
        ]
        exact = sum(a * b for a, b in zip(embed("red apple"), embed(TEXTS[1]), strict=True))
        assert (first.id, first.embedding) == (documents[1].id, None)
        assert first.score == pytest.approx(exact, abs=1e-6) and first.score > second.score


def test_every_part_of_a_document_comes_back():
    store = SignFullDocumentStore()
    document = Document(
        blob=ByteStream(b"\x00\xff", mime_type="a/b"),
        embedding=[0.1, 0.2],
        sparse_embedding=SparseEmbedding([3], [0.5]),
        meta={"a": {"b": [1, None]}},
    )
    store.write_documents([document])
    assert store.filter_documents({"field": "meta.a.b", "operator": "==", "value": [1, None]}) == [
        document
    ]


ONE = {"field": "meta.n", "operator": "==", "value": 1}


@pytest.mark.parametrize(
    "filters",
    [
        {},
        None,
        {"operator": "OR", "conditions": [ONE, {}]},
        {"operator": "AND", "conditions": []},
        {"operator": "NOT", "conditions": [{"operator": "OR", "conditions": []}]},
        {"operator": "AND", "conditions": {}},
        {"operator": "NOT", "conditions": [ONE | {"conditions": [ONE]}]},
        {"field": "score", "operator": "==", "value": None},
        {"field": "meta.n", "operator": "not in", "value": []},
        {"operator": "NOT", "conditions": [{"field": "meta.n", "operator": ">", "value": None}]},
    ],
)
def test_nothing_is_changed_by_a_filter_that_is_empty_or_not_understood(filters):
    store, documents = SignFullDocumentStore(), [Document(content=text) for text in TEXTS]
    store.write_documents(documents)
    for change in (
        store.delete_by_filter,
        lambda filters: store.update_by_filter(filters, {"a": 1}),
    ):
        with pytest.raises(FilterError):
            change(filters)
    assert store.filter_documents() == documents


def test_deleting_the_documents_without_an_embedding():
    store = SignFullDocumentStore()
    store.write_documents([Document(id="a", embedding=[1.0]), Document(id="b")])
    assert store.delete_by_filter({"field": "embedding", "operator": "==", "value": None}) == 1
    assert [document.id for document in store.filter_documents()] == ["a"]


def test_a_store_in_memory_stays_one_store_through_yaml():
    store, pipeline = SignFullDocumentStore(), Pipeline()
    store.write_documents([Document(id="old", embedding=[1.0, 0.0])])
    pipeline.add_component("write", DocumentWriter(store))
    pipeline.add_component("find", SignFullEmbeddingRetriever(store))
    again = Pipeline.loads(pipeline.dumps(), allowed_modules=["signfull_faiss.*"])
    again.get_component("write").run([Document(id="new", embedding=[1.0, 1.0])])
    found = again.get_component("find").run([1.0, 0.0])["documents"]
    assert [document.id for document in found] == ["old", "new"]


@pytest.mark.parametrize("having", [2, 3, 4])
def test_bm25_scores_a_word_that_half_of_the_documents_have(having):
    store, texts = SignFullDocumentStore(), ["tea tea", "tea pot", "tea cup", "tea bag"][:having]
    store.write_documents([Document(content=text) for text in [*texts, "a b", "c d"][:4]])
    found = SignFullBM25Retriever(store).run("tea")["documents"]
    assert [document.content for document in found] == texts
    assert found[0].score > 1.3 * found[-1].score > 0.2


async def test_a_retriever_takes_the_options_of_haystacks_own(tmp_path):
    store = SignFullDocumentStore(tmp_path)
    store.write_documents([Document(content="tea", embedding=[0.0, 1.0])])
    retriever = SignFullEmbeddingRetriever(store)
    (found,) = retriever.run([1.0, 0.0], scale_score=True, return_embedding=True)["documents"]
    assert (found.score, found.embedding) == (0.5, [0.0, 1.0])
    retriever.close(), await retriever.close_async()
    (found,) = retriever.run([1.0, 0.0])["documents"]
    assert (found.score, found.embedding) == (0, None)


@pytest.mark.parametrize("own_word", ["AND", "OR"])
@pytest.mark.parametrize("word", ["AND", "OR"])
def test_merged_filters_must_both_hold(own_word, word):
    store, metas = SignFullDocumentStore(), [{"user": n // 2, "n": n % 2} for n in range(4)]
    store.write_documents([Document(content="tea", meta=meta) for meta in metas])
    own = {"operator": own_word, "conditions": [ONE | {"field": "meta.user"}]}
    retriever = SignFullBM25Retriever(store, own, filter_policy="merge")
    found = retriever.run("tea", {"operator": word, "conditions": [ONE]})["documents"]
    assert [document.meta for document in found] == [{"user": 1, "n": 1}]
