"""The recall, and `tuning`'s account of it, on data for which stored rows are easy queries."""

import warnings

import numpy as np
import pytest
from helpers import assert_same, embeddings, exact_scores, gaussian, loaded, overlap, saved, truth

import signfull_faiss as sf
from signfull_faiss._core import settings
from signfull_faiss._documents.collection import Collection
from signfull_faiss._documents.tables import StoredDocument
from signfull_faiss._tuning.holdout import Holdout
from signfull_faiss._tuning.truth import near_duplicate_groups

XB, XQ = embeddings(7000, 32), embeddings(500, 32, seed=1)
CHUNKS = XB[:350].repeat(20, axis=0) + 0.15 * gaussian(7000)
NEW_CHUNKS = XQ + 0.15 * gaussian(500, seed=1)
QUESTIONS = gaussian(800, seed=2)  # unlike any row

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture(autouse=True)
def early_training(monkeypatch):
    monkeypatch.setattr(settings, "TRAINING_ROWS", 4000)


@pytest.fixture(scope="module")
def built():
    return saved(sf.build_index(XB))


def grown(x, metric="cosine", recall=0.95):
    index = sf.SignFullIndex(x.shape[1], recall=recall, metric=metric)
    for part in np.split(x, [4000, 5500]):
        index.add(part)
    return index


def assert_true(index, x, xq, metric="cosine"):
    """A row that ties with the true 10th is as good as it."""
    scores = exact_scores(x, xq, metric)
    threshold = np.sort(scores)[:, -10, None]
    found = np.take_along_axis(scores, index.search(xq, 10)[1], axis=1)
    reached, tuning = np.mean(found >= threshold - 1e-12 * np.abs(threshold)), index.tuning
    assert reached >= tuning["goal"] - 0.015 and reached >= tuning["interval"][0] - 0.01


@pytest.mark.slow
@pytest.mark.parametrize("order", ["in order", "shuffled"])
@pytest.mark.parametrize("make", [sf.build_index, grown])
def test_documents_in_chunks(make, order):
    x = CHUNKS if order == "in order" else np.random.default_rng(0).permutation(CHUNKS)
    index = make(x)
    assert index.code_size < 4 * 32
    assert_true(index, x, NEW_CHUNKS)


@pytest.mark.slow
def test_chunks_in_a_store_and_in_an_export(monkeypatch):
    monkeypatch.setattr("signfull_faiss._documents.maintenance.EXACT_ROWS", 4000)
    store, expected = Collection(None, None, 0.95), truth(CHUNKS, NEW_CHUNKS[:200])
    store.write([StoredDocument(str(n), None, {}, x) for n, x in enumerate(CHUNKS)])
    found = [[int(hit.stored.id) for hit in store.search(q, 10)] for q in NEW_CHUNKS[:200]]
    index = store._maintenance.cache.index
    assert index.code_size < 4 * 32 and overlap(found, expected) > 0.935
    assert overlap(index.to_faiss().search(NEW_CHUNKS[:200], 10)[1] - 1, expected) > 0.92


def test_a_near_duplicate_group_is_the_rows_beside_a_row_and_before_the_last_gap():
    near = np.array([[5000, 7, 8, 9, 10, 11], [3, 20, 21, 22, 23, -1]])
    distances = np.array([[0, 0.1, 0.2, 1, 1.1, 1.2], [0, 1, 1.1, 1.2, 1.3, 9]])
    first, second = near_duplicate_groups(np.array([5000, 3]), near, distances, np.arange(9000))
    assert set(first) - {-1} == {7, 8, *range(4936, 5065)} and set(second) - {-1} == {*range(68)}


def test_a_search_with_rows_held_out_is_a_search_without_them(built):
    engine = loaded(built)._handle.state.engine
    holdout = Holdout(engine, XQ[:9], truth(XB, XQ[:9], k=60))
    assert any(len(held_out.lists) for held_out in holdout.held_out)
    found = holdout.search(engine.fixed_plan(10, engine.lists, 500), 10).rows
    for query, rows, held_out in zip(XQ, found, holdout.held_out, strict=False):
        others = np.setdiff1d(np.arange(len(XB)), held_out.rows)
        assert rows.tolist() == engine.rerank(query[None], others[None], 10)[1][0].tolist()


@pytest.mark.slow
@pytest.mark.parametrize("make", [sf.build_index, grown])
def test_inner_product_with_very_uneven_lengths(make):
    x = np.float32(XB * np.random.default_rng(0).lognormal(0, 1.5, (len(XB), 1)))
    assert_true(make(x, metric="ip"), x, XQ, "ip")


@pytest.mark.slow
def test_long_rows_in_a_list_that_ranks_last():
    """The long rows are nearest to the rows that point away from the queries."""
    topics = 0.2 * gaussian(20, seed=3)
    x, xq = (topics[np.arange(n) % 20] + 0.05 * gaussian(n, seed=n) for n in (7000, 500))
    x[:, :2], xq[:, :2] = (2, 0), (2, 0)
    x[:100, :2], x[-2:, :2] = (-2, 4), (4, 20)
    index = sf.build_index(x[:-2], 0.9, metric="ip")
    index.add(x[-2:])
    index.tune(xq[:200])
    assert_true(index, x, xq[200:], "ip")


@pytest.mark.slow
def test_binary_vectors_with_many_ties_get_no_warning():
    x, xq = np.float32(XB > 0), np.float32(XQ > 0)
    index = grown(x, "l2", 0.99)
    assert index.code_size < 4 * 32 and index.tuning["recall"] > 0.985
    assert_true(loaded(saved(index)), x, xq, "l2")


@pytest.mark.slow
def test_rows_that_drift_hundreds_of_times_their_spread():
    x, offset = XB.copy(), 300 * XB.std() * gaussian(1)
    x[4000:] += offset
    index = loaded(saved(grown(x, "l2")))
    assert index.code_size < 4 * 32
    for queries in (XQ + offset, XQ):
        assert_true(index, x, queries, "l2")
    D, I = index.search(XQ + offset, 1)
    np.testing.assert_allclose(D, -exact_scores(x, XQ + offset, "l2")[range(500), I.T].T, rtol=0.1)


@pytest.mark.slow
def test_a_few_distinct_rows_among_copies_get_the_target():
    x = np.where(np.arange(14_000)[:, None] % 5 > 0, 9, np.vstack([XB, -XB]))
    assert_true(sf.build_index(x, metric="l2"), x, XQ, "l2")


def test_rows_too_near_for_a_float32_cosine_are_not_taken_for_ties():
    x, xq = (1 + 2e-4 * some for some in (XB[:1500], XQ[:100]))
    with warnings.catch_warnings(action="ignore"):
        assert_true(sf.build_index(np.vstack([x, XB[:1500]])), np.vstack([x, XB[:1500]]), xq)
    assert_true(grown(x), x, xq)


@pytest.mark.slow
def test_tune_keeps_a_correction_and_no_queries(built, tmp_path):
    (path := tmp_path / "index").write_bytes(built)
    asked, others = np.split(QUESTIONS, [300])
    with sf.open_index(path) as index:
        index.tune(asked)
        assert index.tuning["queries"] == 300
        assert_true(index, XB, others)
        found = index.search(others, 10)
    assert not any(query.tobytes() in path.read_bytes() + saved(index) for query in asked)
    index = sf.read_index(path)
    assert_same(index.search(others, 10), found)
    assert index._handle.state.settings.correction != 0
    index.add(more := embeddings(2000, 32, seed=3))
    assert overlap(index.search(others, 10)[1], truth(np.vstack([XB, more]), others)) > 0.935
    index.tune(None)
    assert index.tuning["queries"] == 1000 and index._handle.state.settings.correction == 0


@pytest.mark.slow
def test_an_index_that_is_still_exact_holds_its_queries_in_memory_for_training():
    index = sf.SignFullIndex(32)
    index.tune(QUESTIONS[:300])
    assert QUESTIONS[0].tobytes() not in saved(index)
    index.add(XB[:6000])
    assert index.code_size < 4 * 32 and index.tuning["queries"] == 300
    assert index._handle.state.queries is None
    assert_true(index, XB[:6000], QUESTIONS[300:])


@pytest.mark.parametrize(
    ("queries", "message"),
    [
        (XQ[:5], "at least 20"),
        (XQ[:3].repeat(100, axis=0), "different queries.*got 3"),
        (0 * XQ, "got 0"),
        (XQ[:, :7], "32.*7"),
        (np.vstack([XQ, XQ[0] * np.nan]), "row 500"),
    ],
)
def test_tune_refuses_bad_queries(built, queries, message):
    index = loaded(built)
    with pytest.raises(ValueError, match=message):
        index.tune(queries)
    assert saved(index) == built
    with pytest.raises(RuntimeError, match="no target recall"):
        sf.SignFullIndex(32, 32).tune(XQ)


def test_copies_and_zeros_among_the_queries_change_nothing(built):
    logged = np.vstack([XQ[:100], XQ[:50], np.zeros((15, 32))])
    index, clean = loaded(built), loaded(built)
    index.tune(logged), clean.tune(XQ[:100])
    assert index.tuning["queries"] == 100
    assert index.tuning["recall"] == pytest.approx(clean.tuning["recall"], abs=0.01)
    assert sf.build_index(XB[:1500], queries=logged).tuning["queries"] == 100
    with pytest.raises(ValueError, match="all zero"):
        sf.build_index(XB[:1500], queries=logged[-15:])
