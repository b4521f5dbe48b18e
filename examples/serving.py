"""One process writes to an index file, while two others search it and catch up with each commit."""

import multiprocessing
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

import signfull_faiss as sf

VECTORS = np.random.default_rng(0).standard_normal((2000, 32), np.float32)


def write(path):
    with sf.open_index(path) as index:
        for first in range(1000, len(VECTORS), 100):
            index.upsert(VECTORS[first : first + 100], np.arange(first, first + 100))
            index.commit()
            time.sleep(0.05)


def serve(path):
    """Search until the last vector has arrived. A real server would answer requests here."""
    index, deadline = sf.read_index(path, mmap=True), time.monotonic() + 120
    while index.search(VECTORS[-1], 1)[1][0, 0] != len(VECTORS) - 1:
        if time.monotonic() > deadline:
            raise TimeoutError("the last vector never arrived")
        time.sleep(0.02)
        index.refresh()
    return index.ntotal


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "live.signfull")
        sf.build_index(VECTORS[:1000], ids=np.arange(1000), path=path).close()
        with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
            readers = [pool.submit(serve, path) for _ in range(2)]
            write(path)
            print("the readers now have", [reader.result() for reader in readers], "vectors")
