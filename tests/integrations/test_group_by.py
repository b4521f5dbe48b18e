"""`group_by` in the three stores: 40 chunks of one handbook, and 5 notes."""

import numpy as np
import pytest

pytestmark = pytest.mark.usefixtures("threshold")

# The handbook's chunks are all nearer to the query than any note, and chunk 7 is the nearest.
ANGLES = [0.1 + 0.01 * abs(n - 7) for n in range(40)] + [0.6, 0.7, 0.8, 0.9, 1.0]
VECTORS = [[float(np.cos(angle)), float(np.sin(angle))] for angle in ANGLES]
SOURCES = ["handbook"] * 40 + [f"note {n}" for n in range(5)]
TEXTS = [f"leave {'rules ' * round(100 * angle)}" for angle in ANGLES]  # BM25 orders them alike
IDS, QUERY, BEST = [str(n) for n in range(45)], [1.0, 0.0], ["7", "40", "41", "42"]


def test_langchain():
    pytest.importorskip("langchain_core")
    from langchain_core.embeddings import FakeEmbeddings

    from signfull_faiss.integrations.langchain import SignFullStore

    class Fixed(FakeEmbeddings):
        def embed_query(self, text):
            return QUERY

    store = SignFullStore(Fixed(size=2))
    assert store.similarity_search("leave", group_by="source") == []
    store.add_embeddings(zip(TEXTS, VECTORS, strict=True), [{"source": s} for s in SOURCES], IDS)
    for search_type in ("similarity", "hybrid"):
        retriever = store.as_retriever(
            search_type=search_type, search_kwargs={"group_by": "source"}
        )
        assert [one.id for one in retriever.invoke("leave")] == BEST
    assert len(store.similarity_search("leave", 20, group_by="source")) == 6
    found = store.similarity_search("leave", 2, {"source": {"$neq": "note 0"}}, group_by="source")
    assert [one.id for one in found] == ["7", "41"]
    store.add_embeddings([("a", QUERY), ("b", QUERY)], ids=["a", "b"])  # each is its own group
    assert {one.id for one in store.similarity_search("", 3, group_by="source")} == {"a", "b", "7"}
    with pytest.raises(ValueError, match="cannot group by 'sorce'"):
        store.similarity_search("leave", group_by="sorce")


@pytest.mark.parametrize("mode", ["default", "hybrid", "text_search"])
@pytest.mark.parametrize("field", ["source", "ref_doc_id"])
def test_llama_index(mode, field):
    pytest.importorskip("llama_index.core")
    from llama_index.core import MockEmbedding, QueryBundle, VectorStoreIndex
    from llama_index.core.schema import NodeRelationship, RelatedNodeInfo, TextNode

    from signfull_faiss.integrations.llama_index import SignFullStore

    store = SignFullStore()
    for id, text, vector, source in zip(IDS, TEXTS, VECTORS, SOURCES, strict=True):
        node = TextNode(id_=id, text=text, embedding=vector, metadata={"source": source})
        node.relationships[NodeRelationship.SOURCE] = RelatedNodeInfo(node_id=source)
        store.add([node])
    retriever = VectorStoreIndex.from_vector_store(store, MockEmbedding(2)).as_retriever(
        similarity_top_k=4, vector_store_query_mode=mode, vector_store_kwargs={"group_by": field}
    )
    assert [one.id_ for one in retriever.retrieve(QueryBundle("leave", embedding=QUERY))] == BEST


def test_haystack():
    haystack = pytest.importorskip("haystack")
    from signfull_faiss.integrations import haystack as ours

    store = ours.SignFullDocumentStore()
    for id, text, vector, source in zip(IDS, TEXTS, VECTORS, SOURCES, strict=True):
        meta = {"file": {"name": source}}
        store.write_documents([haystack.Document(id, text, meta=meta, embedding=vector)])
    for kind, query in (
        (ours.SignFullEmbeddingRetriever, [QUERY]),
        (ours.SignFullBM25Retriever, ["leave"]),
        (ours.SignFullHybridRetriever, ["leave", QUERY]),
    ):
        retriever = kind.from_dict(kind(store, top_k=4, group_by="meta.file.name").to_dict())
        assert [one.id for one in retriever.run(*query)["documents"]] == BEST
