"""The LlamaIndex store, under a real `VectorStoreIndex`."""

import copy
import pickle
import threading

import pytest
from helpers import TEXTS, embed

pytest.importorskip("llama_index.core")
from llama_index.core import Document, StorageContext, VectorStoreIndex, load_index_from_storage
from llama_index.core.embeddings import MockEmbedding
from llama_index.core.schema import ImageNode, IndexNode, NodeRelationship, QueryBundle, TextNode
from llama_index.core.vector_stores import MetadataFilter, MetadataFilters, VectorStoreQuery

from signfull_faiss.integrations.llama_index import SignFullStore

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


@pytest.mark.parametrize("kind", ["memory", "folder"])
def test_insert_filter_delete_persist_and_reload(kind, threshold, tmp_path):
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


def holding(some, path=None):
    store = SignFullStore(path)
    store.add(some)
    return store


def test_no_two_names_share_a_persisted_store(tmp_path):
    names = ["store.v1", "store.v2", "store.json", "store.v1.old"]
    for node, name in zip(nodes(), names, strict=False):
        holding([node]).persist(str(tmp_path / name))
    with pytest.raises(FileExistsError, match=r"store\.json"):
        holding(nodes()).persist(str(tmp_path / "store"))
    with pytest.raises(FileNotFoundError):
        SignFullStore.from_persist_path(str(tmp_path / "store.v3"))
    for node, name in zip(nodes(), names, strict=False):
        assert SignFullStore.from_persist_path(str(tmp_path / name)).get_nodes() == [node]


def test_a_store_under_its_earlier_name_is_found_and_stays_in_place(tmp_path):
    holding(nodes()[:1], tmp_path / "store.signfull")
    store = SignFullStore.from_persist_path(path := str(tmp_path / "store.v1"))
    store.persist(path)
    store.add(nodes()[1:])
    assert SignFullStore.from_persist_path(path).get_nodes() == nodes()


def test_persisting_over_an_open_store_gives_it_the_new_contents(threshold, tmp_path):
    holding(nodes()).persist(path := str(tmp_path / "store.json"))
    store, query = SignFullStore.from_persist_path(path), VectorStoreQuery(embed("blue sky"), 1)
    assert store.query(query).ids == ["node 3"]
    others = [TextNode(id_=f"n{n}", text="", embedding=embed(f"word{n}")) for n in range(4)]
    holding([nodes()[3], *others]).persist(path)
    for text in ("blue sky", "word0", "word1", "word2", "word3"):
        assert store.query(VectorStoreQuery(embed(text), 1)).similarities == [pytest.approx(1)]


@pytest.mark.parametrize("odd", [IndexNode(index_id="other"), ImageNode()])
def test_an_image_or_index_node_hides_no_other(odd):
    odd = odd.model_copy(update={"text": "odd", "embedding": embed("odd")})
    context = StorageContext.from_defaults(vector_store=(store := SignFullStore()))
    index = VectorStoreIndex([*nodes(), odd], storage_context=context, **OPTIONS)
    assert sorted(retrieve(index, "sky", similarity_top_k=9)) == sorted([*TEXTS, "odd"])
    assert store.query(VectorStoreQuery(embed("sky"), 9, node_ids=[odd.id_])).ids == [odd.id_]


@pytest.mark.parametrize("on_disk", [False, True])
def test_every_way_of_copying_keeps_the_contents(on_disk, tmp_path):
    store = holding(nodes(), tmp_path if on_disk else None)
    for again in (
        pickle.loads(pickle.dumps(store)),
        copy.deepcopy(store),
        SignFullStore.from_dict(store.to_dict()),
        SignFullStore.from_json(store.to_json()),
    ):
        assert again.get_nodes() == nodes()
        assert again.query(VectorStoreQuery(embed("blue sky"), 1)).ids == ["node 3"]


@pytest.mark.parametrize(
    "arguments",
    [
        {"filters": MetadataFilters(filters=[MetadataFilters(filters=[])])},
        {"filters": one_filter("words", "all", [])},
        {"filters": one_filter("n", "nin", [])},
        {"filters": MetadataFilters(filters=[one_filter("words", "any", [])], condition="not")},
        {"filters": one_filter("title", "text_match", "")},
        {
            "filters": MetadataFilters.model_construct(
                filters=one_filter("n", ">", 0).filters, condition="xor"
            )
        },
        {"node_ids": ["node 1"], "filter": one_filter("n", "==", 2)},
        {"node_ids": "node 1"},
    ],
)
def test_a_delete_that_is_not_understood_is_an_error(arguments):
    store = holding(nodes())
    with pytest.raises((ValueError, TypeError)):
        store.delete_nodes(**arguments)
    store.delete_nodes(filters=MetadataFilters(filters=[]))
    assert len(store.query(VectorStoreQuery(embed("sky"), 9)).ids) == 5


@pytest.mark.parametrize(
    ("mode", "options", "expected"),
    [
        ("text_search", {}, [2]),
        ("sparse", {"filters": one_filter("n", "!=", 2)}, []),
        ("hybrid", {}, [2, 3]),
        ("hybrid", {"alpha": 1}, [3, 4]),
        ("hybrid", {"alpha": 0}, [2]),
    ],
)
async def test_the_text_and_hybrid_modes(mode, options, expected):
    await (store := SignFullStore()).async_add(nodes())
    index = VectorStoreIndex.from_vector_store(store, MockEmbedding(256))
    retriever = index.as_retriever(vector_store_query_mode=mode, similarity_top_k=2, **options)
    query = QueryBundle("Pears?", embedding=embed("blue sky"))
    for found in (retriever.retrieve(query), await retriever.aretrieve(query)):
        assert [one.text for one in found] == [TEXTS[n] for n in expected]


async def test_no_async_call_runs_on_the_event_loop(monkeypatch, tmp_path):
    store, threads = SignFullStore(tmp_path / "a"), []
    database = store._documents._database
    real = database._in_session
    monkeypatch.setattr(
        database,
        "_in_session",
        lambda *given: threads.append(threading.get_ident()) or real(*given),
    )
    await store.async_add(nodes())
    await store.adelete("doc 0"), await store.adelete_nodes(["node 2"])
    assert (await store.aquery(VectorStoreQuery(embed("blue sky")))).ids == ["node 3"]
    assert len(await store.aget_nodes()) == 2
    await store.aclear()
    assert threads and threading.get_ident() not in threads


def test_looking_inside_and_care(tmp_path):
    (store := SignFullStore(tmp_path / "a")).add(nodes())
    store.compact(), store.backup(tmp_path / "b")
    copied = pickle.loads(pickle.dumps(SignFullStore(tmp_path / "b", read_only=True)))
    assert [node.text for node in copied.get(one_filter("n", ">", 0), 2, 1)] == TEXTS[2:4]
    assert copied.count(one_filter("n", "any", [1, 4, 9])) == 2
    with pytest.raises(PermissionError):
        copied.clear()


def test_an_empty_list_of_documents_allows_none():
    index = VectorStoreIndex.from_vector_store(holding(nodes()), MockEmbedding(256))
    assert retrieve(index, "blue sky", doc_ids=[]) == []
    assert retrieve(index, "blue sky", doc_ids=["doc 2"]) == TEXTS[4:]
    assert retrieve(index, "blue sky") == TEXTS[3:]  # which passes node_ids=[]


def test_some_of_the_image_nodes_are_a_filter():
    images = [ImageNode(id_=text, text=text, embedding=embed(text)) for text in TEXTS]
    query = VectorStoreQuery(embed("sky"), 9, node_ids=TEXTS[:1], query_str="sky")
    assert holding(images).query(query).ids == TEXTS[:1]


def test_nodes_from_a_generator():
    store = SignFullStore()
    assert store.add(iter(nodes())) == [node.node_id for node in nodes()]
    assert store.get_nodes() == nodes()


def test_a_query_obeys_its_arguments_or_refuses_them():
    store = holding(nodes())
    query = VectorStoreQuery(embed("red apple"), 2, mode="mmr", mmr_threshold=0.1)
    assert "node 1" not in store.query(query, mmr_prefetch_k=5).ids
    for few in ({"mmr_prefetch_k": 2}, {"mmr_prefetch_factor": 1}):
        assert store.query(query, **few).ids == ["node 0", "node 1"]
    with pytest.raises(TypeError, match="where"):
        store.query(query, where={"n": 1})
    with pytest.raises(TypeError, match="namespace"):
        store.delete("doc 0", namespace="mine")
