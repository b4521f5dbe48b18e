"""Shards on a real cluster of two worker processes."""

import os
import shutil
import signal
import time
from concurrent.futures import ThreadPoolExecutor, wait
from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest
from distributed import Client, LocalCluster
from helpers import ROOT, assert_same, embeddings, overlap, truth

import signfull_faiss as sf
from signfull_faiss._core.settings import Target
from signfull_faiss._index import building
from signfull_faiss._shards import building as planning
from signfull_faiss._shards import inputs
from signfull_faiss._shards.folder import Shard
from signfull_faiss.integrations import dask
from signfull_faiss.integrations.dask import ShardedIndex, build_index

XB, XQ = embeddings(19_000, 32), embeddings(400, 32, seed=1)
FEW = embeddings(90, 8, seed=2)  # so narrow that its shards keep the vectors, and build at once
LOOPBACK = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": None}


@pytest.fixture(scope="module")
def client():
    options = {"threads_per_worker": 1, "memory_limit": "2GB", **LOOPBACK}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client:
        yield client


@pytest.fixture(scope="module")
def folder(client, tmp_path_factory):
    folder = tmp_path_factory.mktemp("dask")
    (folder / "in").mkdir()
    for number, x in enumerate(np.split(XB, [100, 15_000])):
        np.save(folder / "in" / f"{number}.npy", x)
    build_index(client, folder / "in", folder / "out", 3, 0.9, metric="l2")
    return folder / "out"


def tables(folder, ids, name="id"):
    """FEW as three files, with a column of ids."""
    paths = [folder / f"{number}.npz" for number in range(3)]
    for path, start in zip(paths, (0, 30, 60), strict=True):
        np.savez(path, vectors=FEW[start : start + 30], **{name: ids[start : start + 30]})
    return paths


def one_shard(path, queries=None):
    reader = inputs.Reader(path.parent)
    goal, surveys = Target.checked(0.9, "cosine"), [inputs.survey(path, reader)]
    job, (part,) = planning.plan_shards(surveys, 1, goal, reader, queries)
    return job, part


def overwrite_keeping_size_and_time(path, x):
    before = path.stat()
    time.sleep(0.02)  # a tick of the file system's clock
    np.save(path, x)
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert path.stat().st_size == before.st_size


@pytest.mark.slow
def test_the_recall_holds_for_the_whole_and_the_shards_share_one_training(client, folder):
    index, shards = (
        ShardedIndex(client, folder),
        list(map(sf.read_index, folder.glob("*.signfull"))),
    )
    D, I = index.search(XQ, 10)
    assert index.ntotal == 19_000 and overlap(I, truth(XB, XQ, "l2")) >= 0.9
    assert (np.diff(D) >= 0).all() and index.search(XQ[:0], 3)[1].shape == (0, 3)
    assert (
        len(shards) == 3
        and len({one._handle.state.codec.centroids.vectors.tobytes() for one in shards}) == 1
    )
    assert set(index.search(XQ[0], 19_001)[1][0]) == set(range(-1, 19_000))


@pytest.mark.slow
@pytest.mark.parametrize("release", ["7a21be2", "ec1958a"])
def test_a_folder_of_an_earlier_release_opens_whole(client, release):
    index = ShardedIndex(client, ROOT / f"tests/fixtures/shards-{release}")
    assert index.ntotal == 300
    assert index.search(embeddings(300, 24), 1)[1].ravel().tolist() == list(range(300))


@pytest.mark.slow
def test_a_build_that_is_run_again_keeps_its_finished_shards(client, folder):
    first, *others = sorted(folder.glob("*.signfull"))
    data, times = first.read_bytes(), [path.stat().st_mtime_ns for path in others]
    first.unlink()
    build_index(client, folder.parent / "in", folder, 3, 0.9, metric="l2")
    assert first.read_bytes() == data and [path.stat().st_mtime_ns for path in others] == times


@pytest.mark.slow
@pytest.mark.parametrize("fault", ["missing", "damaged", "swapped", "unlisted"])
def test_a_bad_shard_is_an_error(client, folder, fault, tmp_path):
    first, second, _ = sorted(shutil.copytree(folder, tmp_path / "out").glob("*.signfull"))
    data = bytearray(second.read_bytes())
    data[len(data) // 2] ^= 1
    if fault in ("damaged", "swapped"):
        second.write_bytes(data if fault == "damaged" else first.read_bytes())
    else:
        (second := second if fault == "missing" else tmp_path / "out/shards.json").unlink()
    with pytest.raises((ValueError, FileNotFoundError), match=second.name):
        ShardedIndex(client, tmp_path / "out")


def test_a_bad_row_stops_the_build_and_leaves_the_earlier_shards(client, folder, tmp_path):
    (tmp_path / "x.jsonl").write_text("[1, 2]\n[1, NaN]\n")
    with pytest.raises(ValueError, match=r"x\.jsonl: line 2"):
        build_index(client, [tmp_path / "x.jsonl"], folder)
    assert ShardedIndex(client, folder).ntotal == 19_000
    (tmp_path / "x.jsonl").write_text("[1, 2]\n")
    assert build_index(client, tmp_path / "x.jsonl", tmp_path / "out").search([1, 2], 1)[1] == 0


IDS = {
    "numbers": [2**62 - 7 * row for row in range(90)],
    "text": [f"é{row}" for row in range(90)],
    "numbers, and text in one file": [*range(500, 560), *(f"0{row}" for row in range(30))],
}


@pytest.mark.parametrize("in_a_column", [True, False])
@pytest.mark.parametrize("kind", IDS)
def test_ids_come_from_a_column_or_from_the_caller(client, kind, in_a_column, tmp_path):
    ids = IDS[kind]
    files = tables(tmp_path, ids if in_a_column else range(90), "doc")
    index = build_index(client, files, tmp_path / "out", 4, ids="doc" if in_a_column else ids)
    I = index.search(FEW, 91)[1]
    assert I[:, 0].tolist() == (ids if kind == "numbers" else list(range(90)))
    texts = index.text_ids(I)
    assert texts[:, 0].tolist() == list(map(str, ids)) and set(texts[:, -1]) == {None}


@pytest.mark.parametrize("kind", IDS)
def test_an_id_that_two_shards_would_share_is_an_error(client, kind, tmp_path, monkeypatch):
    monkeypatch.setattr(inputs, "_HASHES_AT_ONCE", 40)
    ids = IDS[kind].copy()
    ids[80] = type(ids[80])(ids[3])
    with pytest.raises(ValueError, match=r"duplicate id.*row 3 of .*0\.npz.*20 of .*2\.npz"):
        build_index(client, tables(tmp_path, ids), tmp_path / "out", 3, ids="id")
    with pytest.raises(ValueError, match="duplicate id"):
        build_index(client, tables(tmp_path, ids), tmp_path / "out", 3, ids=ids)


@pytest.mark.parametrize("kind", IDS)
def test_a_column_with_a_usual_name_gives_the_ids(client, kind, tmp_path):
    index = build_index(client, tables(tmp_path, IDS[kind]), tmp_path / "out")
    assert index.text_ids(index.search(FEW, 1)[1]).ravel().tolist() == list(map(str, IDS[kind]))


def test_a_column_that_counts_each_files_rows_gives_no_ids(client, tmp_path):
    paths = tables(tmp_path, np.arange(90) % 30, "index")
    index = build_index(client, paths, tmp_path / "out")
    assert index.search(FEW, 1)[1].ravel().tolist() == list(range(90))
    with pytest.raises(ValueError, match="duplicate id"):
        build_index(client, tables(tmp_path, ["the same"] * 90), tmp_path / "out")


@pytest.mark.parametrize(
    "options, message",
    [
        ({"ids": "doc"}, "'doc'"),
        ({"ids": range(89)}, "expected 90 ids"),
        ({"queries": XQ}, "width 8"),
        ({"queries": FEW[:0]}, "at least one query"),
        ({"queries": FEW * np.nan}, "finite"),
    ],
)
def test_bad_ids_or_queries_are_an_error(client, options, message, tmp_path):
    np.save(tmp_path / "x.npy", FEW)
    with pytest.raises(ValueError, match=message):
        build_index(client, tmp_path / "x.npy", tmp_path / "out", **options)


@pytest.mark.slow
def test_a_warning_on_the_workers_reaches_the_client_once(client, tmp_path):
    for name in "ab":
        np.save(tmp_path / f"{name}.npy", np.packbits(embeddings(200) > 0, axis=1))
    with pytest.warns(UserWarning, match="packed bits") as caught:
        build_index(client, [tmp_path / "a.npy", tmp_path / "b.npy"], tmp_path / "out")
    assert len(caught) == 1, [str(one.message) for one in caught]


def test_each_shard_measures_itself_on_the_callers_queries(client, tmp_path):
    np.save(tmp_path / "x.npy", embeddings(2400, 32))
    for count in (70, 50):  # the second build must not take the first one's shards
        build_index(client, tmp_path / "x.npy", tmp_path / "out", 2, 0.9, queries=XQ[:count])
        shards = map(sf.read_index, (tmp_path / "out").glob("*.signfull"))
        assert [shard.tuning["queries"] for shard in shards] == [count, count]


def test_other_ids_or_an_input_that_keeps_its_size_and_time_are_built_anew(client, tmp_path):
    np.save(path := tmp_path / "x.npy", FEW)
    for first in (0, 100):
        index = build_index(client, path, tmp_path / "out", ids=first + np.arange(90))
        assert index.search(FEW[0], 1)[1] == first
    overwrite_keeping_size_and_time(path, FEW[::-1])
    index = build_index(client, path, tmp_path / "out", ids=100 + np.arange(90))
    assert index.search(FEW[0], 1)[1] == 189


def test_an_input_that_changes_during_a_build_is_an_error_and_leaves_no_shard(
    tmp_path, monkeypatch
):
    def change_and_build(*arguments):
        overwrite_keeping_size_and_time(path, FEW[::-1])
        return build(*arguments)

    np.save(path := tmp_path / "x.npy", FEW)
    (job, part), build = one_shard(path), building.from_source
    monkeypatch.setattr(building, "from_source", change_and_build)
    with pytest.raises(ValueError, match=r"x\.npy changed during the build"):
        planning.fill_shard(part, job, {})
    assert not part.path.exists()


def test_a_stolen_search_of_a_folder_that_was_built_again_is_an_error(client, tmp_path):
    np.save(tmp_path / "old.npy", FEW), np.save(tmp_path / "new.npy", FEW[::-1])
    old = build_index(client, tmp_path / "old.npy", tmp_path / "out", 1)
    (shard,) = old._shards
    (thief,) = set(client.nthreads()) - set(client.who_has(shard)[shard.key])
    new = build_index(client, tmp_path / "new.npy", tmp_path / "out", 1)
    assert old.search(FEW[0], 1)[1] == 0 and new.search(FEW[0], 1)[1] == 89
    with pytest.raises(FileNotFoundError, match="built again"):
        client.submit(Shard.search, shard, FEW, 1, workers=[thief]).result(timeout=30)


def test_a_build_waits_for_a_task_of_an_interrupted_one(client, tmp_path):
    np.save(tmp_path / "x.npy", FEW)
    arguments = client, tmp_path / "x.npy", tmp_path / "out", 1
    build_index(*arguments)
    (path,) = (tmp_path / "out").glob("*.signfull")
    path.unlink()
    with ThreadPoolExecutor() as pool:

        def build_meanwhile():
            return wait([pool.submit(build_index, *arguments)], timeout=1).not_done

        (waiting,) = building.journal_for(path).while_claimed(build_meanwhile)
        assert waiting.result().ntotal == 90


def test_an_interrupted_build_gives_up_its_tasks(client, tmp_path, monkeypatch):
    def interrupt(samples):
        keys.extend(sample.key for sample in samples)
        raise KeyboardInterrupt

    keys = []
    np.save(tmp_path / "x.npy", FEW)
    monkeypatch.setattr("signfull_faiss.integrations.dask.wait", interrupt)
    with pytest.raises(KeyboardInterrupt) as kept:  # with its frames, as a notebook keeps it
        build_index(client, tmp_path / "x.npy", tmp_path / "out")
    client.nthreads()  # a round trip, so that the client's loop has caught up
    assert kept.traceback and keys and not set(keys) & set(client.futures)


def test_there_is_a_shard_for_each_worker_or_as_many_as_fit_its_limit(
    client, tmp_path, monkeypatch
):
    np.save(tmp_path / "x.npy", FEW)
    assert len(build_index(client, tmp_path / "x.npy", tmp_path / "out")._shards) == 2
    monkeypatch.setattr(planning, "_ROW_OVERHEAD", 30 * 10**6)  # so the index would take 2.7 GB
    assert 3 <= len(build_index(client, tmp_path / "x.npy", tmp_path / "out")._shards) <= 6


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Port 8787 is already in use")
@pytest.mark.parametrize("workers", [0, 1])
def test_an_adaptive_cluster_gets_shards_by_the_number_of_rows(workers, tmp_path, monkeypatch):
    monkeypatch.setattr(planning, "_ROWS_OF_ONE", 10)
    np.save(tmp_path / "x.npy", FEW)
    with (
        LocalCluster(n_workers=workers, processes=False, memory_limit=0, **LOOPBACK) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        cluster.adapt(minimum=workers, maximum=1, interval="50ms", wait_count=100)
        index = build_index(client, tmp_path / "x.npy", tmp_path / "out")
        assert len(index._shards) == 3 and index.search(FEW[89], 1)[1] == 89


@pytest.mark.parametrize("kind, at_once", [("build", 2), ("search", 1), ("search that fits", 4)])
def test_tasks_take_turns_on_a_worker_that_lacks_the_memory_for_all(kind, at_once, monkeypatch):
    def work():
        running.append(None)
        time.sleep(0.1)
        counts.append(len(running))
        running.pop()

    running, counts, limit = [], [], 2 * 10**9
    worker = SimpleNamespace(
        id=kind,
        state=SimpleNamespace(nthreads=4),
        memory_manager=SimpleNamespace(memory_limit=limit),
        monitor=SimpleNamespace(get_process_memory=lambda: 0),
    )
    monkeypatch.setattr(dask, "get_worker", lambda: worker)
    monkeypatch.setattr(dask, "tracked_bytes", lambda: 0 if "fits" in kind else limit)
    task = dask._run_in_build if kind == "build" else partial(dask._run_on_shard, limit // 5)
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(task, [work] * 4))
    assert max(counts) == at_once


def test_a_lost_workers_shards_move_to_another(client, folder):
    index = ShardedIndex(client, folder)
    before = index.search(XQ, 10)
    holder = next(iter(client.who_has(index._shards).values()))[0]
    os.kill(client.run(os.getpid)[holder], signal.SIGKILL)
    assert_same(index.search(XQ, 10), before)


@pytest.mark.slow
@pytest.mark.parametrize("queries", [None, XQ])
def test_filling_a_shard_takes_the_neighbours_that_were_found_during_training(
    queries, tmp_path, monkeypatch
):
    np.save(tmp_path / "x.npy", XB[:500])
    job, part = one_shard(tmp_path / "x.npy", queries)
    planning.find_neighbours(part, job)
    monkeypatch.delattr("signfull_faiss._tuning.truth.exact_neighbours")
    planning.fill_shard(part, job, {})
    assert sf.read_index(part.path).tuning["recall"] >= 0.9
    assert not list(tmp_path.glob(".*.building"))
