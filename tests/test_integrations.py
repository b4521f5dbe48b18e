"""Each library's ordinary round trip, with the real library."""

import asyncio
import zlib

import faiss
import numpy as np
import pytest
from helpers import METRICS, gaussian, overlap, truth
from sklearn.datasets import load_digits
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import parametrize_with_checks

import signfull_faiss as sf
from signfull_faiss.integrations.sklearn import SignFullTransformer

TEXTS = ["red apple", "red apple pie", "green pear", "blue sky", "dark night sky"]


def embed(text):
    vector = sum(gaussian(1, 256, zlib.crc32(word.encode()))[0] for word in text.split())
    return (vector / np.linalg.norm(vector)).tolist()


@parametrize_with_checks([SignFullTransformer()])
def test_sklearn_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("metric", ["cosine", "l2"])
def test_sklearn_classifies_digits(metric):
    x, y = load_digits(return_X_y=True)
    graph = SignFullTransformer(5, metric=metric, center=True)
    model = make_pipeline(graph, KNeighborsClassifier(5, metric="precomputed"))
    exact = KNeighborsClassifier(5, metric=metric).fit(x[::2], y[::2]).score(x[1::2], y[1::2])
    assert model.fit(x[::2], y[::2]).score(x[1::2], y[1::2]) > exact - 0.015


@pytest.fixture
def langchain():
    pytest.importorskip("langchain_community")
    from langchain_core.embeddings import Embeddings

    from signfull_faiss.integrations.langchain import SignFullVectorStore

    class Words(Embeddings):
        def embed_query(self, text):
            return embed(text)

        def embed_documents(self, texts):
            return list(map(embed, texts))

    return SignFullVectorStore, Words()


@pytest.mark.parametrize("metric", METRICS)
def test_langchain(langchain, metric, tmp_path):
    kind, words = langchain
    index = sf.SignFullIndex(256, metric=metric)
    store = kind.from_texts(TEXTS[:3], words, ids=["a", "b", "c"], index=index)
    store.add_texts(TEXTS[3:], [{"up": True}] * 2)

    def texts(documents):
        return [document.page_content for document in documents]

    assert texts(store.similarity_search("red apple", 2)) == TEXTS[:2]
    assert texts(store.similarity_search("night", 1, filter={"up": True})) == TEXTS[4:]
    varied = store.max_marginal_relevance_search("red apple", 2, lambda_mult=0.1)
    assert texts(varied)[0] == TEXTS[0] and TEXTS[1] not in texts(varied)
    relevance = [s for _, s in store.similarity_search_with_relevance_scores("red apple", 3)]
    assert relevance == pytest.approx([1, 0.82, 0], abs=0.15)
    assert texts(store.similarity_search("red apple", score_threshold=0.6)) == TEXTS[:2]
    store.delete(["a"])
    store.save_local(tmp_path)
    with pytest.raises(ValueError, match="pickle"):
        kind.load_local(tmp_path, words)
    trusted = {"allow_dangerous_deserialization": True}
    for again in (
        kind.load_local(tmp_path, words, **trusted),
        kind.deserialize_from_bytes(store.serialize_to_bytes(), words, **trusted),
    ):
        assert texts(again.as_retriever().invoke("red apple"))[0] == TEXTS[1]
        assert texts(again.similarity_search("blue sky", 2)) == TEXTS[3:]


def test_langchain_merges_and_builds_asynchronously(langchain):
    kind, words = langchain
    store = kind.from_texts(TEXTS[:2], words)
    store.merge_from(asyncio.run(kind.afrom_texts(TEXTS[2:], words)))
    assert isinstance(store.index, sf.SignFullIndex)
    assert store.similarity_search("pear", 1)[0].page_content == TEXTS[2]


def test_llama_index(tmp_path):
    pytest.importorskip("llama_index.vector_stores.faiss")
    from llama_index.core import StorageContext, VectorStoreIndex, load_index_from_storage
    from llama_index.core.embeddings import MockEmbedding
    from llama_index.core.schema import QueryBundle, TextNode

    from signfull_faiss.integrations.llama_index import SignFullVectorStore

    options = {"embed_model": MockEmbedding(256), "transformations": [lambda nodes: nodes]}
    context = StorageContext.from_defaults(vector_store=SignFullVectorStore(sf.SignFullIndex(256)))
    nodes = [TextNode(text=text, embedding=embed(text)) for text in TEXTS]
    index = VectorStoreIndex(nodes, storage_context=context, **options)
    context.persist(tmp_path)
    store = SignFullVectorStore.from_persist_dir(str(tmp_path))
    context = StorageContext.from_defaults(vector_store=store, persist_dir=str(tmp_path))
    for one in (index, load_index_from_storage(context, **options)):
        found = one.as_retriever().retrieve(QueryBundle("", embedding=embed("blue sky")))
        assert [node.text for node in found] == TEXTS[3:] and found[0].score > found[1].score


def test_datasets(tmp_path):
    datasets = pytest.importorskip("datasets")
    x = np.float32(list(map(embed, TEXTS)))
    table = datasets.Dataset.from_dict({"text": TEXTS, "vector": x})
    table.add_faiss_index("vector", custom_index=sf.SignFullIndex(256, center=True), train_size=5)
    index = table.get_index("vector").faiss_index
    sf.write_index(index, tmp_path / "index")
    again = sf.read_index(tmp_path / "index")
    table.add_faiss_index_from_external_arrays(x[:0], "again", custom_index=again)
    table.add_faiss_index_from_external_arrays(x[:0], "export", custom_index=index.to_faiss())
    table.save_faiss_index("export", tmp_path / "export")
    table.load_faiss_index("export", tmp_path / "export")
    for name in ("vector", "again", "export"):
        assert table.get_nearest_examples(name, x[3], k=2).examples["text"] == TEXTS[3:]
        assert table.search_batch(name, x, k=1).total_indices.ravel().tolist() == list(range(5))
    with pytest.raises(TypeError):
        table.save_faiss_index("vector", tmp_path / "refused")


def test_sentence_transformers():
    """It needs PyTorch, so it runs only where that is installed."""
    library = pytest.importorskip("sentence_transformers")
    model = library.SentenceTransformer("sentence-transformers/all-MiniLM-L6-v2")
    things = ["cat", "car", "river", "piano", "bread", "doctor", "storm", "castle", "coin", "leaf"]
    texts = [f"the {a} and the {b} near the {c}" for a in things for b in things for c in things]
    xb, xq = model.encode(texts[50:]), model.encode(texts[:50])
    binary = faiss.IndexBinaryFlat(384)
    binary.add(model.encode(texts[50:], precision="ubinary"))
    before = binary.search(model.encode(texts[:50], precision="ubinary"), 10)[1]
    after = sf.SignFullIndex.from_faiss(binary, bitorder="big").search(xq, 10)[1]
    assert overlap(after, truth(xb, xq)) > overlap(before, truth(xb, xq))
    with pytest.warns(UserWarning, match="bit order"):
        sf.SignFullIndex.from_faiss(binary, bitorder="little").search(xq, 10)
