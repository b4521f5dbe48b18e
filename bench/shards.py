"""Two shards of words, built by one Dask worker process and by two, with one thread each."""

import os
import signal
import tempfile
from functools import partial

import faiss
import numpy as np
from distributed import Client, LocalCluster

import signfull_faiss as sf
from bench import datasets, disk
from bench.measure import Tables
from signfull_faiss._cli.measuring.harness import seconds
from signfull_faiss._runtime.ranking import recall
from signfull_faiss.integrations.dask import ShardedIndex, build_index


def run() -> Tables:
    os.environ |= {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    (xq, truth), rows = disk.queries_and_truth("words"), []
    with tempfile.TemporaryDirectory(dir=datasets.CACHE) as folder:
        files = [f"{folder}/{number}.npy" for number in range(4)]
        for file, x in zip(files, np.array_split(disk.rows_of("words"), 4), strict=True):
            np.save(file, x)
        for workers in (2, 1):
            options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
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
    yield "shards", rows


def _threads() -> int:
    """It also loads the package, which is not timed."""
    return sf.SignFullIndex(8).is_trained and faiss.omp_get_max_threads()
