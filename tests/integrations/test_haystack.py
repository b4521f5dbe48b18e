"""Haystack's own document store tests, and a real pipeline."""

import pytest
from helpers import TEXTS, embed

pytest.importorskip("haystack")
from haystack import Document, Pipeline
from haystack.components.writers import DocumentWriter
from haystack.dataclasses import ByteStream, SparseEmbedding
from haystack.document_stores.errors import DuplicateDocumentError
from haystack.errors import FilterError
from haystack.testing import document_store as standard

from signfull_faiss.integrations.haystack import SignFullDocumentStore, SignFullEmbeddingRetriever


class TestStandard(standard.DocumentStoreBaseExtendedTests, standard.CountDocumentsByFilterTest):
    @pytest.fixture
    def document_store(self, threshold):
        return SignFullDocumentStore()

    def test_write_documents(self, document_store):
        document_store.write_documents([Document(id="1")])
        with pytest.raises(DuplicateDocumentError):
            document_store.write_documents([Document(id="2"), Document(id="1")])
        assert document_store.count_documents() == 1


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
