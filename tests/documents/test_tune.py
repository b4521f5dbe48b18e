"""A store keeps the correction that `tune` finds, measures itself, and counts groups."""

import pickle
import shutil
import sqlite3
from contextlib import closing

import numpy as np
import pytest
from documents.test_collection import XB, XQ, found, opened, small_threshold, some  # noqa: F401
from helpers import ROOT, X, embeddings, exact_scores, gaussian, overlap, truth

from signfull_faiss._documents import conditions, maintenance
from signfull_faiss._documents.collection import Collection
from signfull_faiss._documents.tables import StoredDocument
from signfull_faiss._index.handle import IndexHandle
from signfull_faiss._tuning import building, measuring

pytestmark = pytest.mark.usefixtures("small_threshold")

QUESTIONS = gaussian(100, seed=2)


def correction_of(store):
    """That of the index that serves a search."""
    found(store, XB[0])
    state = store._maintenance.cache.handle.state
    assert state.codec is not None and state.queries is None
    return state.settings.correction


@pytest.fixture(autouse=True)
def small_codes(monkeypatch):
    monkeypatch.setattr(building, "_SMALLEST_CODE", 0)
    monkeypatch.setattr(measuring, "_FEW_ROWS", 300)


def test_the_correction_outlasts_a_lost_index_a_backup_and_a_pickle(tmp_path):
    store = opened(tmp_path / "store")
    store.tune(QUESTIONS)
    store.write(some(range(700)))
    assert (correction := correction_of(store)) != 0
    store.backup(tmp_path / "backup")
    everything = b"".join(path.read_bytes() for path in tmp_path.glob("*/*"))
    assert not any(query.tobytes() in everything for query in QUESTIONS)
    (tmp_path / "store/index.signfull").unlink()
    assert correction_of(opened(tmp_path / "store")) == correction
    assert correction_of(opened(tmp_path / "backup")) == correction
    (in_memory := opened()).write(some(range(600)))
    in_memory.tune(QUESTIONS)
    assert correction_of(pickle.loads(pickle.dumps(in_memory))) == correction_of(in_memory) != 0


def test_others_pick_up_each_change_without_measuring_again(tmp_path, monkeypatch):
    (store := opened(tmp_path)).write(some(range(600)))
    reader, calls = Collection(tmp_path, None, 0.95, read_only=True), []
    monkeypatch.setattr(
        IndexHandle, "tune", lambda *a, real=IndexHandle.tune: calls.append(1) or real(*a)
    )
    store.tune(QUESTIONS)
    assert correction_of(store) == correction_of(reader) == correction_of(opened(tmp_path)) != 0
    assert store.tuning()["queries"] == len(QUESTIONS)
    store.tune(None)
    assert correction_of(store) == correction_of(reader) == correction_of(opened(tmp_path)) == 0
    assert len(calls) == 1
    with pytest.raises(PermissionError, match="read_only"):
        reader.tune(XQ)


def test_an_index_file_from_before_the_correction_catches_up(tmp_path):
    (store := opened(tmp_path)).write(some(range(600)))
    before = (tmp_path / "index.signfull").read_bytes()
    store.tune(QUESTIONS)
    correction = correction_of(store)
    (tmp_path / "index.signfull").write_bytes(before)
    assert correction_of(opened(tmp_path)) == correction != 0


@pytest.mark.parametrize(
    ("bad", "error", "message"),
    [
        (XQ[:, :5], ValueError, "32.*5"),
        (XQ[:, :0], ValueError, "shape"),
        (XQ[:2], ValueError, "at least"),
        (XQ * np.nan, ValueError, "finite"),
        (["a question"] * 100, TypeError, "vectors"),
    ],
)
def test_bad_queries_leave_the_earlier_ones(bad, error, message):
    (store := opened()).write(some([0]))
    store.tune(XQ)
    with pytest.raises(error, match=message):
        store.tune(bad)
    found(store, XB[0])
    np.testing.assert_array_equal(store._maintenance.cache.handle.state.queries, XQ)


def test_queries_from_another_model_do_not_outlast_an_empty_store():
    (store := opened()).tune(XQ[:, :5])
    assert store.write(some(range(600))) == 600 and correction_of(store) == 0


@pytest.mark.parametrize("read_only", [False, True])
def test_the_queries_of_a_store_of_an_earlier_release(read_only, tmp_path, monkeypatch):
    monkeypatch.setattr(maintenance, "EXACT_ROWS", 0)
    folder = shutil.copytree(ROOT / "tests/fixtures/stores/sqlite-v3", tmp_path / "store")
    store = Collection(folder, None, 0.95, read_only=read_only)
    correction_of(store)
    assert store.tuning()["queries"] == len(X[100:160])
    with closing(sqlite3.connect(folder / "documents.sqlite")) as connection:
        (kept,) = connection.execute("SELECT count(*) FROM queries").fetchone()
    assert kept == (60 if read_only else 0)


@pytest.mark.parametrize("count", [0, 5, 3000])
def test_measure_gives_the_true_recall(count):
    (store := Collection(None, None, 0.8)).write(some(range(count)))
    measured = store.measure(QUESTIONS, 10)
    if count < 10:
        assert measured["recall"] == store.tuning()["recall"] == 1
    else:
        reached = overlap([found(store, query) for query in QUESTIONS], truth(XB, QUESTIONS))
        assert 0.78 < reached < 1 and measured["recall"] == pytest.approx(reached, abs=1e-3)


@pytest.mark.slow
def test_group_by_counts_groups_where_each_is_a_tight_cluster():
    x = embeddings(600, 32).repeat(15, axis=0) + 0.05 * gaussian(9000)
    store = opened()
    store.write([StoredDocument(str(n), None, {"of": n // 15}, row) for n, row in enumerate(x)])
    best = exact_scores(x, QUESTIONS, "cosine").reshape(-1, 600, 15).max(axis=2)
    hits = [store.search(query, 10, group_by=conditions.Field("of")) for query in QUESTIONS]
    groups = [[hit.stored.metadata["of"] for hit in own] for own in hits]
    assert not store._maintenance.cache.is_exact
    assert overlap(groups, np.argsort(-best)[:, :10]) > 0.94
