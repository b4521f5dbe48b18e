"""Both LlamaIndex stores, under a real `VectorStoreIndex`."""

import pytest
from helpers import ROOT, TEXTS, embed

import signfull_faiss as sf

pytest.importorskip("llama_index.vector_stores.faiss")
from llama_index.core import Document, StorageContext, VectorStoreIndex, load_index_from_storage
from llama_index.core.embeddings import MockEmbedding
from llama_index.core.schema import NodeRelationship, QueryBundle, TextNode
from llama_index.core.vector_stores import MetadataFilter, MetadataFilters, VectorStoreQuery

from signfull_faiss.integrations.llama_index import SignFullStore, SignFullVectorStore

OPTIONS = {"embed_model": MockEmbedding(256), "transformations": [lambda nodes: nodes]}


def nodes():
    return [
        TextNode(
            id_=f"node {n}",
            text=text,
            embedding=embed(text),
            metadata={"n": n, "words": text.split(), "title": text.title()}
            | ({"note": ""} if n else {"note": "x"}),
            relationships={
                NodeRelationship.SOURCE: Document(id_=f"doc {n // 2}").as_related_node_info()
            },
        )
        for n, text in enumerate(TEXTS)
    ]


def retrieve(index, text, **options):
    found = index.as_retriever(**options).retrieve(QueryBundle("", embedding=embed(text)))
    assert [one.score for one in found] == sorted((one.score for one in found), reverse=True)
    return [one.text for one in found]


def one_filter(key, operator, value, **options):
    return MetadataFilters(
        filters=[MetadataFilter(key=key, operator=operator, value=value)], **options
    )


@pytest.mark.parametrize("kind", ["memory", "folder", "faiss"])
def test_insert_filter_delete_persist_and_reload(kind, threshold, tmp_path):
    if kind == "faiss":
        store = SignFullVectorStore(sf.SignFullIndex(256, metric="l2"))
    else:
        store = SignFullStore(tmp_path / "own" if kind == "folder" else None, metric="l2")
    context = StorageContext.from_defaults(vector_store=store)
    index = VectorStoreIndex(nodes()[:3], storage_context=context, **OPTIONS)
    index.insert_nodes(nodes()[3:])
    assert retrieve(index, "blue sky") == TEXTS[3:]
    assert retrieve(index, "blue sky", filters=one_filter("n", "==", 1)) == TEXTS[1:2]
    index.delete_ref_doc("doc 1")
    context.persist(tmp_path)
    context = StorageContext.from_defaults(
        vector_store=type(store).from_persist_dir(str(tmp_path)), persist_dir=str(tmp_path)
    )
    for one in (index, load_index_from_storage(context, **OPTIONS)):
        found = retrieve(one, "blue sky", similarity_top_k=9)
        assert found[0] == TEXTS[4] and sorted(found[1:]) == TEXTS[:2]
        assert (
            retrieve(one, "red apple", filters=one_filter("n", ">", 0), similarity_top_k=1)
            == TEXTS[1:2]
        )


@pytest.mark.parametrize(
    ("filters", "expected"),
    [
        (one_filter("n", "!=", 1), [0, 2, 3, 4]),
        (one_filter("n", "==", "1"), []),
        (one_filter("n", "in", [1, 3]), [1, 3]),
        (one_filter("n", "nin", [1, 3]), [0, 2, 4]),
        (one_filter("n", "<=", 1, condition="not"), [2, 3, 4]),
        (one_filter("words", "contains", "sky"), [3, 4]),
        (one_filter("words", "any", ["pie", "pear"]), [1, 2]),
        (one_filter("words", "all", ["red", "pie"]), [1]),
        (one_filter("title", "text_match", "apple"), []),
        (one_filter("title", "text_match_insensitive", "apple"), [0, 1]),
        (one_filter("note", "is_empty", None), [1, 2, 3, 4]),
        (
            MetadataFilters(
                filters=[one_filter("n", ">", 3), one_filter("doc_id", "==", "doc 0")],
                condition="or",
            ),
            [0, 1, 4],
        ),
    ],
)
def test_every_operator(filters, expected):
    store = SignFullStore()
    store.add(nodes())
    found = store.query(VectorStoreQuery(embed("sky"), 9, filters=filters))
    assert sorted(node.metadata["n"] for node in found.nodes) == expected
    store.delete_nodes(filters=filters)
    assert store.get_nodes() == [node for node in nodes() if node.metadata["n"] not in expected]


def test_mmr_and_lists_of_ids():
    store = SignFullStore()
    store.add(nodes())
    assert (
        "node 1"
        not in store.query(
            VectorStoreQuery(embed("red apple"), 2, mode="mmr", mmr_threshold=0.1)
        ).ids
    )
    query = VectorStoreQuery(embed("sky"), 9, doc_ids=["doc 1"], node_ids=["node 0", "node 2"])
    assert store.query(query).ids == ["node 2"]


def test_the_faiss_subclass_adds_in_one_call_and_opens_format_version_1(monkeypatch):
    folder = str(ROOT / "tests/fixtures/stores/llama-index-v1")
    store, calls, add = SignFullVectorStore.from_persist_dir(folder), [], sf.SignFullIndex.add
    assert store.query(VectorStoreQuery(embed("blue sky"), 2)).ids == ["3", "4"]
    monkeypatch.setattr(sf.SignFullIndex, "add", lambda *args: calls.append(add(*args)))
    assert store.add([TextNode(text=text, embedding=embed(text)) for text in TEXTS]) == list(
        "56789"
    )
    assert len(calls) == 1
    with pytest.raises(ValueError, match="without their nodes"):
        store.delete("doc 1")
