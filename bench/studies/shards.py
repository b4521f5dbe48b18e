"""Shards of words on Dask: built by one worker and by two, and within a memory limit."""

import os
import signal
import tempfile
from functools import partial
from pathlib import Path

import faiss
import numpy as np
from distributed import Client, LocalCluster

import signfull_faiss as sf
from bench.data import datasets
from bench.measure import Tables, megabytes
from signfull_faiss._cli.compare import seconds
from signfull_faiss._runtime.arrays import recall
from signfull_faiss.integrations.dask import ShardedIndex, build_index

_LOOPBACK = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": None}


def run(*parts: str) -> Tables:
    os.environ |= {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    studies = {"workers": ("shards", _workers), "limit": ("shards limit", _limit)}
    for name, study in (studies[part] for part in parts or studies):
        yield name, study()


def _workers() -> list[dict]:
    """Two shards, on workers of one thread each."""
    (xq, truth), rows = datasets.queries_and_truth("words"), []
    with tempfile.TemporaryDirectory(dir=datasets.CACHE) as folder:
        files = [f"{folder}/{number}.npy" for number in range(4)]
        for file, x in zip(files, np.array_split(datasets.rows_of("words"), 4), strict=True):
            np.save(file, x)
        for workers in (2, 1):
            options = {"threads_per_worker": 1, **_LOOPBACK}
            with LocalCluster(n_workers=workers, **options) as cluster, Client(cluster) as client:
                assert set(client.run(_threads).values()) == {1}
                taken = seconds(partial(build_index, client, files, f"{folder}/{workers}", 2))
                index = ShardedIndex(client, f"{folder}/{workers}")
                found = index.search(xq, 10)[1]
                row = {"workers": workers, "build, s": round(taken)}
                row["recall"] = round(recall(found, truth), 4)
                row["1,000 queries, ms"] = round(1e3 * seconds(partial(index.search, xq, 10)))
                if workers > 1:
                    holder = next(iter(client.who_has(index._shards).values()))[0]
                    os.kill(client.run(os.getpid)[holder], signal.SIGKILL)
                    row["the same after a kill"] = np.array_equal(index.search(xq, 10)[1], found)
                rows.append(row)
                print(row, flush=True)
    return rows


def _limit() -> list[dict]:
    """One float32 file, larger than the limit of the one worker, with Dask's default settings."""
    (xq, truth), xb = datasets.queries_and_truth("words"), datasets.rows_of("words")
    options = {"threads_per_worker": 2, "memory_limit": "1GB", **_LOOPBACK}
    with (
        tempfile.TemporaryDirectory(dir=datasets.CACHE) as folder,
        LocalCluster(n_workers=1, **options) as cluster,
        Client(cluster) as client,
    ):
        file = Path(folder, "words.npy")
        np.save(file, xb.astype(np.float32))
        process = client.run(os.getpid)
        index = build_index(client, file, Path(folder, "shards"))
        building, found = _peak(client), index.search(xq, 10)[1]
        row = {"input, MB": round(file.stat().st_size / 1e6), "limit, MB": 1000}
        row |= {"shards": len(index._shards), "recall": round(recall(found, truth), 4)}
        row |= {"peak building, MB": building, "peak searching, MB": _peak(client)}
        return [row | {"the worker survived": client.run(os.getpid) == process}]


def _peak(client: Client) -> int:
    """The most resident memory, mapped pages included, of any worker since the last call."""

    def peak() -> float:
        most = megabytes("VmHWM")
        Path("/proc/self/clear_refs").write_text("5")  # which resets that figure
        return most

    return round(max(client.run(peak).values()))


def _threads() -> int:
    """A worker's threads. Asking also loads the package there, so that is not timed."""
    return sf.SignFullIndex(8).is_trained and faiss.omp_get_max_threads()
