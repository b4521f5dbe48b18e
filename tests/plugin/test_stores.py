"""Other libraries' own FAISS stores, unmodified, with our index inside."""

import faiss
import numpy as np
import pytest
from helpers import TEXTS, embed

import signfull_faiss as sf

pytestmark = pytest.mark.usefixtures("plugin")


@pytest.mark.parametrize("text", ["SignFull", "L2norm,SignFull512"])
def test_langchain(text, tmp_path):
    stores = pytest.importorskip("langchain_community.vectorstores")
    from langchain_community.docstore.in_memory import InMemoryDocstore
    from langchain_core.embeddings import Embeddings

    class Words(Embeddings):
        embed_query = staticmethod(embed)

        def embed_documents(self, texts):
            return list(map(embed, texts))

    store = stores.FAISS(Words(), faiss.index_factory(256, text), InMemoryDocstore(), {})
    ids = store.add_texts(TEXTS)
    store.delete(ids[:1])
    store.save_local(tmp_path)
    store = stores.FAISS.load_local(tmp_path, Words(), allow_dangerous_deserialization=True)
    assert "SignFullIndex" in repr(store.index)
    store.add_texts(["yellow sun"])
    for query, best in (("red apple", "red apple pie"), ("sun", "yellow sun")):
        assert store.similarity_search(query, 1)[0].page_content == best
        assert store.max_marginal_relevance_search(query, 2)[0].page_content == best


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "text"), [("FaissVectorStore", "SignFull"), ("FaissMapVectorStore", "IDMap2,SignFull")]
)
def test_llama_index(kind, text, tmp_path):
    kind = getattr(pytest.importorskip("llama_index.vector_stores.faiss"), kind)
    from llama_index.core import StorageContext, VectorStoreIndex, load_index_from_storage
    from llama_index.core.embeddings import MockEmbedding
    from llama_index.core.schema import QueryBundle, TextNode

    model = MockEmbedding(embed_dim=256)
    context = StorageContext.from_defaults(vector_store=kind(faiss.index_factory(256, text)))
    nodes = [TextNode(text=text, embedding=embed(text)) for text in TEXTS]
    VectorStoreIndex(nodes, storage_context=context, embed_model=model)
    context.persist(str(tmp_path))
    store = kind.from_persist_dir(str(tmp_path))
    assert "SignFullIndex" in repr(store.client)
    context = StorageContext.from_defaults(vector_store=store, persist_dir=str(tmp_path))
    retriever = load_index_from_storage(context, embed_model=model).as_retriever()
    assert retriever.retrieve(QueryBundle("", embedding=embed("night")))[0].text == "dark night sky"


@pytest.mark.slow
def test_hugging_face_datasets(tmp_path):
    datasets = pytest.importorskip("datasets")
    table = datasets.Dataset.from_dict({"text": TEXTS, "vector": list(map(embed, TEXTS))})
    table.add_faiss_index("vector", string_factory="SignFull", train_size=5, faiss_verbose=True)
    table.save_faiss_index("vector", tmp_path / "index")
    table.drop_index("vector")
    table.load_faiss_index("vector", tmp_path / "index")
    assert isinstance(table.get_index("vector").faiss_index, sf.SignFullIndex)
    found = table.get_nearest_examples("vector", np.float32(embed("pear")), k=2)
    assert found.examples["text"][0] == "green pear"
