"""The layer under the document stores: durability, sharing, and its index."""

import pickle
import shutil
import sqlite3
import subprocess
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import PurePosixPath, PureWindowsPath

import numpy as np
import pytest
from helpers import ROOT, SOAK, X, embeddings, overlap, python, truth

import signfull_faiss as sf
from signfull_faiss._core import settings
from signfull_faiss._documents import conditions, database, maintenance, tables
from signfull_faiss._documents.collection import Collection
from signfull_faiss._documents.tables import StoredDocument
from signfull_faiss._tuning import building

XB, XQ = embeddings(3000, 32), embeddings(100, 32, seed=1)


def opened(path=None):
    return Collection(path, None, 0.95)


def some(numbers, x=XB):
    return [StoredDocument(str(n), f"text {n}", {"n": n, "odd": n % 2 == 1}, x[n]) for n in numbers]


def found(store, query, k=10, which=None):
    return [int(hit.stored.id) for hit in store.search(query, k, which)]


@pytest.fixture
def small_threshold(monkeypatch):
    monkeypatch.setattr(maintenance, "EXACT_ROWS", 500)
    monkeypatch.setattr(settings, "TRAINING_ROWS", 600)


@pytest.mark.slow
def test_it_moves_to_an_index_as_it_grows_and_reopens_without_building(
    small_threshold, tmp_path, monkeypatch
):
    builds, real = [], building.build
    monkeypatch.setattr(
        building, "build", lambda x, *a, **k: builds.append(x.shape[0]) or real(x, *a, **k)
    )
    store = opened(tmp_path)
    for start in range(0, 3000, 100):
        store.write(some(range(start, start + 100)))
    store.delete([str(n) for n in range(2990, 3000)])
    for one in (store, opened(tmp_path)):
        assert overlap([found(one, q) for q in XQ], truth(XB[:2990], XQ)) >= 0.95
        last = conditions.ordered(conditions.Field("n"), ">", 2986)
        assert sorted(found(one, XQ[0], which=last)) == [2987, 2988, 2989]
    assert builds == [600] and len(list(tmp_path.glob("*.signfull"))) == 1


def test_the_index_is_committed_and_a_crash_before_its_commit_costs_no_training(
    small_threshold, tmp_path, monkeypatch
):
    store, path = opened(tmp_path), tmp_path / "index.signfull"
    store.write(some(range(2000)))
    before = path.read_bytes()
    store.write(some(range(2000, 2100)))
    assert path.read_bytes().startswith(before) and sf.read_index(path).ntotal == 2100
    path.write_bytes(before)
    monkeypatch.setattr(building, "build", None)
    assert found(opened(tmp_path), XB[2099], 1) == [2099] and sf.read_index(path).ntotal == 2100


def test_an_index_from_after_a_restored_backup_is_not_used(small_threshold, tmp_path):
    opened(tmp_path).write(some(range(600)))
    backup = (tmp_path / database.FILE).read_bytes()
    opened(tmp_path).write(some(range(600, 700)))
    (tmp_path / database.FILE).write_bytes(backup)
    opened(tmp_path).write(some(range(600, 700), -XB))
    assert found(opened(tmp_path), -XB[650], 1) == [650]


@pytest.mark.parametrize("fault", ["missing", "damaged", "foreign"])
def test_a_bad_index_file_is_built_again(small_threshold, fault, tmp_path):
    opened(tmp_path / "other").write(some(range(600), -XB))
    opened(tmp_path).write(some(range(600)))
    (path,) = tmp_path.glob("*.signfull")
    if fault == "damaged":
        path.write_bytes(path.read_bytes()[:-200] + bytes(200))
    else:
        path.unlink()
    if fault == "foreign":
        shutil.copy(next(tmp_path.glob("other/*.signfull")), tmp_path)
    assert found(opened(tmp_path), XB[7], 1) == [7]
    assert sf.read_index(*tmp_path.glob("*.signfull")).ntotal == 600


def test_searches_go_on_while_the_index_is_built(small_threshold, monkeypatch):
    store, training, searched = opened(), threading.Event(), threading.Event()

    def slow(*arguments, real=building.build, **options):
        training.set()
        assert searched.wait(60)
        return real(*arguments, **options)

    monkeypatch.setattr(building, "build", slow)
    with ThreadPoolExecutor(1) as pool:
        writing = pool.submit(store.write, some(range(600)))
        assert training.wait(60) and found(store, XB[599], 1) == [599]
        store.write(some([600]))
        store.delete(["5"])
        assert found(store, XB[600], 1) == [600] and 5 not in found(store, XB[5])
        searched.set()
        writing.result()
    assert found(store, XB[600], 1) == [600] and 5 not in found(store, XB[5])


@pytest.mark.parametrize(
    "odd", ['a"b', "a'; DROP TABLE documents; --", "$.a[0]", "a.b", "", "?", "é\x00\n", "1"]
)
def test_keys_and_values_stay_text(odd):
    store = opened()
    store.write(
        [
            StoredDocument(odd, odd, {odd: odd, "k": 1}, X[0]),
            StoredDocument("x", "", {"a": {"c": odd}, odd + "x": 1, "k": "1"}, X[1]),
        ]
    )
    assert store.get([odd])[0][:3] == (odd, odd, {odd: odd, "k": 1})
    for field, value in (
        (conditions.Field(odd), odd),
        (conditions.Field("k"), 1),
        (conditions.Field("k"), 1.0),
        (conditions.Field("k"), True),
        (conditions.ID, odd),
    ):
        assert [
            hit.stored.id for hit in store.search(X[1], 5, conditions.one_of(field, [value]))
        ] == [odd]


def test_a_filter_is_evaluated_once_until_the_data_changes(threshold, monkeypatch):
    store, calls, real = opened(), [], conditions.rows_where
    store.write(some(range(50)))
    odd = conditions.one_of(conditions.Field("odd"), [True])
    monkeypatch.setattr(conditions, "rows_where", lambda *a: calls.append(a[1]) or real(*a))
    assert [
        found(store, XB[n], 1, conditions.one_of(conditions.Field("odd"), [True])) for n in (1, 3)
    ] == [
        [1],
        [3],
    ]
    store.write(some([51]))
    assert found(store, XB[51], 1, odd) == [51] and calls.count(odd) == 2


@pytest.mark.parametrize(
    ("bad", "error", "message"),
    [
        (StoredDocument("b", "", {}, X[0, :5]), ValueError, "32.*5"),
        (StoredDocument("b", "", {}, X[0] * np.nan), ValueError, "finite"),
        (StoredDocument("b", "", {"when": {1, 2}}, X[0]), TypeError, r"\['when'\]"),
        (StoredDocument("b", "", {1: 2}, X[0]), TypeError, "text keys"),
    ],
)
def test_a_write_that_fails_changes_nothing(bad, error, message):
    store = opened()
    store.write(some([0]))
    with pytest.raises(error, match=message):
        store.write([StoredDocument("0", "new", {}, XB[1]), bad])
    assert [stored.text for stored in store.get()] == ["text 0"] and found(store, XB[0]) == [0]


def test_a_full_disk_is_an_error_and_loses_nothing(tmp_path):
    store = opened(tmp_path)
    store.write(some(range(10)))
    writer = store._database.write(lambda connection: connection)
    writer.execute("PRAGMA max_page_count = 1")  # SQLite then fails just as on a full disk
    with pytest.raises(OSError, match="disk is full; nothing was changed"):
        store.write(some(range(5, 3000)))
    assert store.count() == opened(tmp_path).count() == 10 and found(store, XB[7], 1) == [7]
    writer.execute("PRAGMA max_page_count = 100000")
    assert store.write(some(range(5, 3000))) == 2995


WRITER = """
    import itertools, sys
    from documents.test_collection import XB, StoredDocument, settings, maintenance, opened
    maintenance.EXACT_ROWS, settings.TRAINING_ROWS = 20, 30
    store, name = opened(sys.argv[1]), sys.argv[2]
    for step in range(int(sys.argv[3])):
        numbered = enumerate(XB[10 * step % 3000 :][:10])
        batch = [StoredDocument(f"{name} {step} {i}", "", {}, x) for i, x in numbered]
        store.write([*batch, StoredDocument(name, str(step), {}, XB[0])])
        print(step, flush=True)
"""


@pytest.mark.slow
def test_a_killed_writer_leaves_every_acknowledged_write_and_no_half(tmp_path, monkeypatch):
    monkeypatch.setattr(maintenance, "EXACT_ROWS", 20)
    for number, delay in enumerate(np.random.default_rng(0).uniform(0, 0.6, 50 if SOAK else 2)):
        with subprocess.Popen(
            **python(WRITER, tmp_path / str(number), "w", 10**6), stdout=subprocess.PIPE
        ) as writer:
            assert writer.stdout.readline()
            time.sleep(delay)
            writer.kill()
            acknowledged = 1 + len(writer.stdout.read().split())
        store = opened(tmp_path / str(number))
        steps = int(store.get(["w"])[0].text) + 1
        assert steps - acknowledged in (0, 1) and store.count() == 10 * steps + 1
        assert store.search(XB[(10 * steps - 1) % 3000], 1)[0].value == pytest.approx(1)


@pytest.mark.slow
def test_two_processes_write_while_a_third_reads(tmp_path, monkeypatch):
    monkeypatch.setattr(maintenance, "EXACT_ROWS", 20)
    writers = [
        subprocess.Popen(**python(WRITER, tmp_path, name, 30), stdout=subprocess.DEVNULL)
        for name in "ab"
    ]
    store = opened(tmp_path)
    while any(writer.poll() is None for writer in writers):
        assert store.count() % 10 in (0, 1, 2)
        store.search(XB[1], 3)
        time.sleep(0.02)
    assert [writer.returncode for writer in writers] == [0, 0] and store.count() == 602
    assert {hit.stored.id for hit in store.search(XB[299], 2)} == {"a 29 9", "b 29 9"}
    assert not store._maintenance.cache.is_exact  # theirs, since it would not train on so few


def test_a_writer_that_waits_too_long_is_told(tmp_path, monkeypatch):
    monkeypatch.setattr(database, "_PATIENCE", 0.05)
    first, second = opened(tmp_path), opened(tmp_path)
    with pytest.raises(TimeoutError, match="another writer"):
        first._database.write(lambda _: second.write(some([0])))


def test_threads_share_a_store(threshold, tmp_path):
    store = opened(tmp_path)

    def work(first):
        for n in range(first, first + 15):
            store.write(some([n, n + 1000]))
            store.delete([str(n + 1000)])
            assert found(store, XB[n], 1) == [n]

    with ThreadPoolExecutor(3) as pool:
        list(pool.map(work, (0, 100, 200)))
    assert store.count() == 45


@pytest.fixture(params=["with serialize", "without"])
def any_sqlite(request, monkeypatch):
    class Lacking(sqlite3.Connection):
        serialize = deserialize = property()  # which raises AttributeError

    if request.param == "without":
        monkeypatch.setattr(sqlite3, "connect", partial(sqlite3.connect, factory=Lacking))


@pytest.mark.parametrize("name", ["v2-7a21be2", "v3", "ec1958a"])
def test_a_pickled_store_of_each_release_opens_and_pickles_again(name, any_sqlite):
    store = pickle.loads((ROOT / f"tests/fixtures/stores/in-memory-{name}.pickle").read_bytes())
    store = pickle.loads(pickle.dumps(store))
    assert len(store.search_keywords("text", 99)) == 40
    assert store.count() == 41 and [found(store, x, 1) for x in X[:40]] == [[n] for n in range(40)]


@pytest.mark.parametrize("name", ["v1", "v1-520bfc6", "v2", "v2-7a21be2", "v3", "ec1958a"])
def test_a_store_of_each_schema_version_opens(name, tmp_path, monkeypatch):
    """The second was not closed, so its last write is still in its write-ahead log.

    Schema 1's index is built again, and so few vectors are then searched exactly.
    """
    monkeypatch.setattr(maintenance, "EXACT_ROWS", 0)
    shutil.copytree(ROOT / f"tests/fixtures/stores/sqlite-{name}", tmp_path / "store")
    store = opened(tmp_path / "store")
    assert tables.SCHEMA_VERSION == 3 and store.metric.name == "l2" and store.count() == 41
    assert found(store, X[7], 1, conditions.one_of(conditions.Field("odd"), [True])) == [7]
    assert store.get(["whole"], vectors=True) == [
        StoredDocument("whole", None, {"a": [1.5, None]}, None, "source", {"b": 1})
    ]
    assert store._maintenance.cache.is_exact == name.startswith("v1")
    assert len(store.search_keywords("text", 99)) == 40
    store.write(some(range(50, 60)))
    assert [path.name for path in tmp_path.glob("store/*.signfull")] == ["index.signfull"]
    assert found(opened(tmp_path / "store"), XB[55], 1) == [55]


@pytest.mark.parametrize(
    ("path", "expected"),
    [
        (PureWindowsPath(r"\\server\share\a b\d"), "file:////server/share/a%20b/d"),
        (PureWindowsPath(r"C:\a#b\d"), "file:///C:/a%23b/d"),
        (PurePosixPath("/é?/100%"), "file:///%C3%A9%3F/100%25"),
    ],
)
def test_a_uri_has_no_authority_since_sqlite_refuses_one(path, expected):
    assert database._file_uri(path, "ro") == f"{expected}?mode=ro"


def test_what_is_not_a_store_of_ours(tmp_path):
    opened(tmp_path).close()
    with pytest.raises(ValueError, match="metric='cosine', not 'l2'"):
        Collection(tmp_path, "l2", 0.95)
    for pragma, message in (
        ("user_version = 9", "version 9.*upgrade"),
        ("application_id = 1", "not a signfull"),
    ):
        with sqlite3.connect(tmp_path / database.FILE) as connection:
            connection.execute(f"PRAGMA {pragma}")
        connection.close()
        with pytest.raises(ValueError, match=message):
            opened(tmp_path)
    (tmp_path / database.FILE).write_bytes(b"junk" * 1000)
    with pytest.raises(ValueError, match="damaged"):
        opened(tmp_path)


@pytest.mark.filterwarnings("ignore:this index's codes now give")  # their average is about 0.94
def test_it_keeps_its_recall_among_copies_that_the_codes_cannot_tell_apart(small_threshold):
    rng = np.random.default_rng(0)
    close = np.repeat(XB[:60], 51, axis=0) + 1e-3 * rng.standard_normal((3060, 32), np.float32)
    queries, x = close[::51], np.vstack([XB[:1000], np.delete(close, np.s_[::51], axis=0)])
    store = opened()
    store.write(some(range(1000), x))
    store.write(some(range(1000, len(x)), x))
    assert overlap([found(store, q) for q in queries], truth(x, queries)) >= 0.95
