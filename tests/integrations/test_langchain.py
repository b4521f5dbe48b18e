"""The LangChain store, with LangChain's own standard tests."""

import asyncio
import pickle
import uuid
from datetime import UTC, datetime

import numpy as np
import pytest
from helpers import METRICS, TEXTS, embed, exact_scores, run

pytest.importorskip("langchain_tests")
from langchain_core.documents import Document
from langchain_core.embeddings import DeterministicFakeEmbedding, Embeddings
from langchain_tests.integration_tests import VectorStoreIntegrationTests

from signfull_faiss.integrations.langchain import SignFullStore


class Words(Embeddings):
    def embed_query(self, text):
        return embed(text)

    def embed_documents(self, texts):
        return list(map(embed, texts))


def contents(documents):
    return [document.page_content for document in documents]


class TestStandard(VectorStoreIntegrationTests):
    @pytest.fixture
    def vectorstore(self, threshold, tmp_path):
        return SignFullStore(self.get_embeddings(), tmp_path)


@pytest.mark.parametrize("metric", METRICS)
async def test_scores_are_exact_and_relevance_falls_from_one(metric, threshold):
    store = SignFullStore.from_texts(TEXTS, Words(), metric=metric)
    exact = np.sort(exact_scores(Words().embed_documents(TEXTS), [embed("red apple")], metric)[0])[
        ::-1
    ]
    scores = [score for _, score in store.similarity_search_with_score("red apple", 5)]
    np.testing.assert_allclose(scores, -exact if metric == "l2" else exact, atol=1e-9)
    for found in (
        store.similarity_search_with_relevance_scores("red apple", 3),
        await store.asimilarity_search_with_relevance_scores("red apple", 3),
    ):
        assert 1 >= found[0][1] > found[1][1] > found[2][1] >= 0
    assert contents(store.similarity_search("red apple", score_threshold=0.6)) == TEXTS[:2]
    varied = contents(store.max_marginal_relevance_search("red apple", 2, lambda_mult=0.1))
    assert varied[0] == TEXTS[0] and TEXTS[1] not in varied


@pytest.mark.parametrize(
    ("filter", "expected"),
    [
        ({"n": 1}, [1]),
        ({"n": "1"}, [4]),
        ({"n": [0, 3], "up": True}, [3]),
        ({"n": {"$gte": 1, "$lt": 3}}, [1, 2]),
        ({"n": {"$nin": [0, 1]}}, [2, 3, 4]),
        ({"$or": [{"n": 0}, {"$not": {"up": {"$ne": True}}}]}, [0, 3, 4]),
        (lambda metadata: metadata["n"] == 2, [2]),
    ],
)
def test_filters(filter, expected, threshold):
    metadatas = [{"n": 0}, {"n": 1}, {"n": 2}, {"n": 3, "up": True}, {"n": "1", "up": True}]
    store = SignFullStore.from_texts(TEXTS, Words(), metadatas, ids=list("01234"))
    assert (
        sorted(int(one.id) for one in store.similarity_search("sky", 5, filter=filter)) == expected
    )
    store.delete(filter=filter)
    assert len(store.similarity_search("sky", 5)) == 5 - len(expected)
    with pytest.raises(ValueError, match="regex"):
        store.similarity_search("sky", filter={"n": {"$regex": "a"}})


def test_searching_with_another_embedding_names_both_widths(tmp_path):
    SignFullStore.from_texts(TEXTS, Words(), path=tmp_path)
    with pytest.raises(ValueError, match=r"256.*12"):
        SignFullStore(DeterministicFakeEmbedding(size=12), tmp_path).similarity_search("a")


@pytest.mark.slow
def test_the_store_needs_only_langchain_core():
    code = """
        import sys, signfull_faiss as sf
        sys.modules["langchain_community"] = None
        print(sf.integrations.langchain.SignFullStore.__name__)
    """
    assert run(code).split() == ["SignFullStore"]


@pytest.mark.parametrize(
    ("filter", "message"),
    [
        ({"$not": {"$AND": [{"n": 1}]}}, r"\$AND"),
        ({"$or": [{"n": 1}, {"$not": {"$nor": [{"n": 1}]}}]}, r"\$nor"),
        ({"$not": {"and": [{"n": 1}]}}, "'and'"),
        ({"n": {"$ne": {"$in": [1]}}}, r"\$in"),
        ({"$not": {"n": [{"$gt": 1}]}}, r"\$gt"),
        ({"$and": {"n": 1}}, "list of filters"),
        ({"n": {"$nE": 1}}, r"\$nE"),
        ({"$not": {"n": {"$gt": None}}}, "None"),
        ([], "dictionary"),
        ({"n": {}}, "'n', got an empty dictionary"),
        ({"$or": [{"n": 1}, {"n": {}}]}, "'n', got an empty dictionary"),
    ],
)
def test_a_filter_that_is_not_understood_is_an_error(filter, message):
    store = SignFullStore.from_texts(TEXTS, Words(), [{"n": n} for n in range(5)])
    with pytest.raises(ValueError, match=message):
        store.similarity_search("sky", filter=filter)
    with pytest.raises((ValueError, TypeError)):
        store.delete(filter=filter)
    assert len(store.similarity_search("sky", 9)) == 5


@pytest.mark.parametrize(
    "filter",
    [
        {},
        {"$and": []},
        {"$or": [{}]},
        {"$not": {"$or": []}},
        {"n": {"$nin": []}},
        {"$not": {"n": []}},
        {"$not": {"$or": [{"n": [], "m": 1}, {"m": {"$in": []}}]}},
    ],
)
def test_a_delete_refuses_an_empty_part_and_an_unknown_argument(filter):
    store = SignFullStore.from_texts(TEXTS, Words())
    with pytest.raises(ValueError, match="empty"):
        store.delete(filter=filter)
    with pytest.raises(TypeError, match="namespace"):
        store.delete(filter={}, namespace="mine")
    assert len(store.similarity_search("sky", 9, filter=filter)) == 5


def test_a_delete_refuses_empty_text_and_takes_an_empty_list_that_widens_nothing():
    store = SignFullStore.from_texts(TEXTS, Words(), [{"n": n, "s": "a"} for n in range(5)])
    with pytest.raises(ValueError, match="empty"):
        store.delete(filter={"s": {"$contains": ""}})
    store.delete(filter={"n": {"$in": []}})
    assert store.count({"s": {"$contains": ""}}) == 5
    store.delete(filter={"$not": {"$or": [{"n": []}, {"n": [1, 2]}]}})
    assert contents(store.get()) == TEXTS[1:3]


def test_an_empty_dictionary_is_matched_with_an_operator():
    store = SignFullStore.from_texts(TEXTS[:3], Words(), [{"n": 1}, {"n": {}}, {}])
    assert contents(store.similarity_search("sky", filter={"n": {"$eq": {}}})) == TEXTS[1:2]


def test_keys_beside_a_logical_operator_count():
    store = SignFullStore.from_texts(TEXTS, Words(), [{"n": n} for n in range(5)])
    found = store.similarity_search("sky", filter={"$or": [{"n": 1}, {"n": 2}], "n": 2})
    assert contents(found) == TEXTS[2:3]


def test_a_pickle_of_a_store_in_memory_has_its_documents():
    store = pickle.loads(
        pickle.dumps(SignFullStore.from_texts(TEXTS, DeterministicFakeEmbedding(size=8)))
    )
    assert contents(store.similarity_search("blue sky", 1)) == ["blue sky"]


async def test_hybrid_search_finds_words_that_the_embedding_misses(threshold):
    texts = [*(f"note {n}" for n in range(50)), "valve XK-42"]
    store = SignFullStore.from_texts(
        texts, DeterministicFakeEmbedding(size=8), [{"n": n} for n in range(51)]
    )
    retriever = store.as_retriever(search_type="hybrid", search_kwargs={"k": 2})
    for found in (
        store.hybrid_search("xk-42", 2),
        retriever.invoke("xk-42"),
        await retriever.ainvoke("xk-42"),
    ):
        assert len(found) == 2 and texts[50] in contents(found)
    assert contents(retriever.invoke("xk-42", filter={"n": 3})) == ["note 3"]


def test_looking_inside_with_tags_and_dates():
    days = [datetime(2026, 1, day, tzinfo=UTC) for day in range(1, 6)]
    metas = [
        {"at": at, "tags": text.split(), "on": [at.date()]}
        for at, text in zip(days, TEXTS, strict=True)
    ]
    store = SignFullStore.from_texts(TEXTS, Words(), metas)
    assert [document.metadata for document in store.get()] == metas
    assert contents(store.get({"at": {"$gte": days[1]}}, limit=2, offset=1)) == TEXTS[2:4]
    assert contents(store.get(lambda meta: meta["at"] == days[0])) == TEXTS[:1]
    assert (store.count(), store.count({"tags": {"$contains": "sky"}})) == (5, 2)


def test_the_time_weighted_retriever():
    retrievers = pytest.importorskip("langchain_classic.retrievers")
    retriever = retrievers.TimeWeightedVectorStoreRetriever(vectorstore=SignFullStore(Words()), k=1)
    retriever.add_documents(list(map(Document, TEXTS)), current_time=datetime.now())
    assert contents(retriever.invoke("green pear")) == ["green pear"]


def test_huge_filters_work_and_unknown_arguments_do_not():
    store, deep = SignFullStore.from_texts(TEXTS, Words(), [{"n": n} for n in range(5)]), {"n": 1}
    for level in range(60):
        deep = {
            "$or" if level % 2 else "$and": [deep, {"n": 2} if level % 2 else {"n": {"$lt": 9}}]
        }
    assert store.count(deep) == 2 and store.count({"n": {"$in": list(range(3, 260_000))}}) == 2
    with pytest.raises(TypeError, match="where_document"):
        store.similarity_search("red", where_document={"$contains": "pie"})


def test_opening_calls_no_model(tmp_path):
    SignFullStore.from_texts(TEXTS, Words(), path=tmp_path / "a").backup(tmp_path / "b")
    assert SignFullStore(None, tmp_path / "b", read_only=True).count() == 5


@pytest.mark.parametrize(
    ("name", "before_the_filter"),
    [
        ("similarity_search", ()),
        ("similarity_search_by_vector", ()),
        ("similarity_search_with_score", ()),
        ("similarity_search_with_score_by_vector", ()),
        ("similarity_search_with_relevance_scores", ()),
        ("max_marginal_relevance_search", (20, 0.5)),
        ("max_marginal_relevance_search_by_vector", (20, 0.5)),
        ("hybrid_search", ()),
    ],
)
def test_every_search_takes_a_filter_by_position(name, before_the_filter):
    store = SignFullStore.from_texts(TEXTS, Words(), [{"n": n} for n in range(len(TEXTS))])
    query = embed(TEXTS[0]) if name.endswith("vector") else TEXTS[0]
    arguments = query, 3, *before_the_filter, {"n": 1}
    (found,) = getattr(store, name)(*arguments)
    assert (found[0] if "score" in name else found).page_content == TEXTS[1]
    assert asyncio.run(getattr(store, f"a{name}")(*arguments)) == [found]


def test_tune_takes_texts_or_vectors():
    class ForQueries(Words):
        def embed_query(self, text):
            return embed(f"query {text}")

    store, texts = SignFullStore.from_texts(TEXTS, ForQueries()), [f"q{n}" for n in range(60)]
    vectors = np.float32([embed(f"query {text}") for text in texts])
    for queries in (texts, iter(texts), np.array(texts), vectors, vectors.tolist(), None):
        store.tune(queries)
        store.similarity_search(TEXTS[0])
        kept = store._documents._maintenance.cache.handle.state.queries
        np.testing.assert_array_equal(kept, None if queries is None else vectors)
    with pytest.raises(TypeError, match="list of queries"):
        store.tune("one long question " * 10)


@pytest.mark.parametrize("ids", [[5, 6], np.array([0]), np.array(["a", "b"]), [uuid.UUID(int=7)]])
def test_every_call_converts_an_id_alike(ids):
    store, expected = SignFullStore(Words()), list(map(str, ids))
    assert store.add_texts(TEXTS[: len(ids)], ids=ids) == expected
    assert [document.id for document in store.get_by_ids(ids)] == expected
    store.delete(ids)
    assert store.count() == 0


def test_unit_vectors_have_one_relevance_under_ip_and_cosine():
    stores = (SignFullStore.from_texts(TEXTS, Words(), metric=one) for one in ("ip", "cosine"))
    found = (
        s.similarity_search_with_relevance_scores(TEXTS[0], score_threshold=0.8) for s in stores
    )
    ip, cosine = ([score for _, score in own] for own in found)
    assert ip == pytest.approx(cosine) and ip[0] == pytest.approx(1)


@pytest.mark.parametrize("search_type", ["similarity", "mmr", "hybrid"])
def test_a_retriever_obeys_a_filter_outside_its_search_kwargs(search_type):
    store = SignFullStore.from_texts(TEXTS, Words(), [{"n": n} for n in range(5)])
    two = {"n": 2}
    for inside, outside in (({}, two), ({"filter": two}, two), ({"filter": two}, None)):
        retriever = store.as_retriever(
            search_type=search_type, search_kwargs=inside, filter=outside
        )
        assert contents(retriever.invoke("sky")) == TEXTS[2:3]
    with pytest.raises(TypeError, match="two values for 'filter'"):
        store.as_retriever(search_kwargs={"filter": {"n": 1}}, filter={"n": 2})
