"""Shards on a real cluster of two worker processes."""

import os
import shutil
import signal

import numpy as np
import pytest
from distributed import Client, LocalCluster
from helpers import ROOT, assert_same, embeddings, overlap, truth

import signfull_faiss as sf
from signfull_faiss._core.goal import Goal
from signfull_faiss._index import shards as jobs
from signfull_faiss._recall.trial import Trial
from signfull_faiss.integrations.dask import ShardedIndex, build_index

XB, XQ = embeddings(19_000, 32), embeddings(400, 32, seed=1)


@pytest.fixture(scope="module")
def client():
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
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
        and len({one._owner.state.codec.centroids.vectors.tobytes() for one in shards}) == 1
    )
    assert set(index.search(XQ[0], 19_001)[1][0]) == set(range(-1, 19_000))


@pytest.mark.slow
def test_a_folder_of_an_earlier_release_opens_whole(client):
    index = ShardedIndex(client, ROOT / "tests/fixtures/shards-7a21be2")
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


def test_a_lost_workers_shards_move_to_another(client, folder):
    index = ShardedIndex(client, folder)
    before = index.search(XQ, 10)
    holder = next(iter(client.who_has(index._shards).values()))[0]
    os.kill(client.run(os.getpid)[holder], signal.SIGKILL)
    assert_same(index.search(XQ, 10), before)


@pytest.mark.slow
def test_filling_a_shard_takes_the_neighbours_that_were_found_during_training(
    tmp_path, monkeypatch
):
    np.save(tmp_path / "x.npy", XB[:500])
    surveys = [jobs.survey(tmp_path / "x.npy", "cosine", None, tmp_path)]
    (part,) = parts = jobs.parts_of(surveys, 1, tmp_path, None)
    goal = jobs.goal_for(Goal.checked(0.9, "cosine"), surveys, parts)
    jobs.find_neighbours(part, goal, None)
    monkeypatch.delattr(Trial, "_nearest")
    jobs.fill(part, goal, {}, None)
    assert sf.read_index(part.path).tuning["recall"] >= 0.9
    assert not list(tmp_path.glob(".*.building"))
