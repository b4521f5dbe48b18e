"""Late-interaction indexes, each in a process of its own, since their needs conflict.

fast-plaid pins its PyTorch, and TACHIOM's wheel needs glibc 2.39. FAST_PLAID_PYTHON and
TACHIOM_PYTHON may name the interpreters that have them. This file needs only NumPy.
"""

import itertools
import os
import pickle
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

Search = Callable[..., np.ndarray]  # from one query and a setting, to the ten best ids


def _grid(**values: tuple) -> list[dict]:
    return [dict(zip(values, one, strict=True)) for one in itertools.product(*values.values())]


class SignFull:
    settings = _grid(recall=(0.5, 0.7, 0.8, 0.85, 0.9, 0.93, 0.95), candidates=(None, 11, 14))

    @staticmethod
    def build(vectors: np.ndarray, lengths: np.ndarray, words: np.ndarray, path: Path) -> None:
        import signfull_faiss as sf

        index = sf.MultiVectorIndex(vectors.shape[1])
        index.add(np.split(vectors, lengths.cumsum()[:-1]))
        sf.write_index(index, path / "index")

    @staticmethod
    def open_search(path: Path) -> Search:
        import signfull_faiss as sf

        index = sf.read_index(path / "index")
        return lambda query, **setting: index.search([query], 10, **setting)[1][0]


class Tachiom:
    settings = _grid(
        k_centroids=(5, 10, 20, 40), k_docs_to_score=(50, 100, 250, 600), alpha=(0.3, 0.45, None)
    )

    @staticmethod
    def build(vectors: np.ndarray, lengths: np.ndarray, words: np.ndarray, path: Path) -> None:
        import tachiom

        arrays = vectors.view(np.uint16), words, lengths.astype(np.int32)
        tachiom.Tachiom.build_from_arrays(*arrays).save(str(path / "index"))

    @staticmethod
    def open_search(path: Path) -> Search:
        import tachiom

        index = tachiom.Tachiom.load(str(path / "index"))
        return lambda query, **setting: index.search(
            query, 10, ef_search=max(setting["k_centroids"] * 3 // 2, 12), **setting
        )[1]


class FastPlaid:
    settings = _grid(n_ivf_probe=(1, 2, 4), n_full_scores=(64, 128, 256, 512, 1024))

    @staticmethod
    def build(vectors: np.ndarray, lengths: np.ndarray, words: np.ndarray, path: Path) -> None:
        import torch
        from fast_plaid.search import FastPlaid

        documents = list(torch.from_numpy(vectors).split(lengths.tolist()))
        FastPlaid(str(path), device="cpu").create(documents)

    @staticmethod
    def open_search(path: Path) -> Search:
        import torch
        from fast_plaid.search import FastPlaid

        index = FastPlaid(str(path), device="cpu")

        def search(query: np.ndarray, **setting: int) -> np.ndarray:
            (found,) = index.search(torch.from_numpy(query)[None], show_progress=False, **setting)
            return np.array([id for id, _ in found])

        return search


LIBRARIES = {"signfull": SignFull, "TACHIOM": Tachiom, "fast-plaid": FastPlaid}


def build(name: str, data: Path, path: Path) -> float:
    """Build an index on every core, and return the seconds that it took."""
    path.mkdir(parents=True, exist_ok=True)
    with _process(name, len(os.sched_getaffinity(0)), "build", path, data) as child:
        return float(pickle.loads(child.communicate()[0]))


class Searcher:
    """A process that searches on one thread. It waits, using no processor, between calls."""

    def __init__(self, name: str, path: Path) -> None:
        self._child = _process(name, 1, "search", path)

    def __call__(self, queries: np.ndarray, setting: dict) -> tuple[float, list[list[int]]]:
        """The seconds a query, with one query a call; and the ids."""
        pickle.dump(
            (queries.astype(np.float32).tobytes(), queries.shape, setting), self._child.stdin
        )
        self._child.stdin.flush()
        return pickle.load(self._child.stdout)

    def close(self) -> None:
        self._child.communicate()


def _process(name: str, threads: int, *arguments: str | Path) -> subprocess.Popen:
    python = os.environ.get(f"{name.upper().replace('-', '_')}_PYTHON", sys.executable)
    limits = {f"{pool}_NUM_THREADS": str(threads) for pool in ("OMP", "RAYON", "OPENBLAS", "MKL")}
    command = [python, "-m", "bench.peers.late_interaction", name, *map(str, arguments)]
    pipe = subprocess.PIPE
    return subprocess.Popen(command, stdin=pipe, stdout=pipe, env=os.environ | limits)


def _serve(name: str, task: str, path: str, data: str = "") -> None:
    answers = os.fdopen(os.dup(1), "wb", buffering=0)
    os.dup2(2, 1)  # the peers print their progress
    if task == "build":
        arrays = [np.load(f"{data}/{n}.npy") for n in ("vectors", "lengths", "words")]
        start = time.perf_counter()
        LIBRARIES[name].build(*arrays, Path(path))
        return pickle.dump(time.perf_counter() - start, answers)
    search = LIBRARIES[name].open_search(Path(path))
    while sys.stdin.buffer.peek(1):
        values, shape, setting = pickle.load(sys.stdin.buffer)
        queries = list(np.frombuffer(values, np.float32).reshape(shape).copy())
        search(queries[0], **setting)
        start = time.perf_counter()
        found = [search(query, **setting) for query in queries]
        seconds = (time.perf_counter() - start) / len(queries)
        pickle.dump((seconds, [ids.tolist() for ids in found]), answers)


if __name__ == "__main__":
    _serve(*sys.argv[1:])
