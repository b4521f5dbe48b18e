"""Build indexes on the same vectors, then time their public calls in interleaved rounds."""

import tempfile
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import faiss
import numpy as np
from scipy import sparse

from signfull_faiss._cli.measuring.contenders import Contender, Setting
from signfull_faiss._inputs import checks
from signfull_faiss._kernels.algebra import unit
from signfull_faiss._runtime.arrays import recall
from signfull_faiss._runtime.notices import progress

TRAINING_ROWS = 20_000
_SINGLE_QUERIES = 100
_PAUSE = 0.05  # seconds, for the previous index's threads to stop spinning


@dataclass(frozen=True)
class BuiltContender:
    contender: Contender
    train_seconds: float
    add_seconds: float
    bytes_per_vector: float
    model_bytes: int


@dataclass(frozen=True)
class Result:
    name: str
    setting: Setting
    python: str
    ours: bool
    exact: bool
    recall: float
    queries_per_second: float  # in one batch
    single_query_us: float
    bytes_per_vector: float
    model_bytes: int
    train_seconds: float
    add_seconds: float


def build(contender: Contender, xb: checks.Rows, training: checks.Rows) -> BuiltContender:
    """Add the vectors in two halves.

    The file's growth separates bytes per vector from model size.
    """
    n, train_seconds = xb.shape[0], seconds(partial(contender.train, training))
    add_seconds, sizes = 0.0, []
    with tempfile.TemporaryDirectory() as folder:
        for half in (xb[: n // 2], xb[n // 2 :]):
            add_seconds += seconds(partial(contender.add, half))
            contender.save(Path(folder, "index"))
            sizes.append(Path(folder, "index").stat().st_size)
    per_vector = (sizes[1] - sizes[0]) / (n - n // 2)
    model = max(round(sizes[1] - per_vector * n), 0)
    return BuiltContender(contender, train_seconds, add_seconds, per_vector, model)


def measure(
    built: Sequence[BuiltContender], xq: checks.Rows, truth: np.ndarray, rounds: int = 3
) -> list[Result]:
    k, runs = truth.shape[1], [(one, s) for one in built for s in one.contender.settings]
    singles = [xq[i : i + 1] for i in range(min(xq.shape[0], _SINGLE_QUERIES))]
    recalls, batch, single = (np.zeros((len(runs), rounds + 1)) for _ in range(3))
    with progress("searching", batch.size, "run") as bar:
        for turn in range(rounds + 1):  # the first round compiles, and is not counted
            for run, (one, setting) in enumerate(runs):
                one.contender.configure(setting)
                search = partial(one.contender.search, k=k)
                time.sleep(_PAUSE)
                started = time.perf_counter()
                found = search(xq)
                batch[run, turn] = time.perf_counter() - started
                recalls[run, turn] = recall(found, truth)
                chosen = singles[:: 10 if one.contender.exact else 1]
                single[run, turn] = np.median([seconds(partial(search, q)) for q in chosen])
                bar.update()
    return [
        Result(
            one.contender.name,
            setting,
            "; ".join(
                [
                    one.contender.python,
                    *(f"index.{'hnsw.' * (n == 'efSearch')}{n} = {v}" for n, v in setting.items()),
                ]
            ),
            one.contender.ours,
            one.contender.exact,
            float(recalls[run, -1]),
            float(xq.shape[0] / np.median(batch[run, 1:])),
            float(1e6 * np.median(single[run, 1:])),
            one.bytes_per_vector,
            one.model_bytes,
            one.train_seconds,
            one.add_seconds,
        )
        for run, (one, setting) in enumerate(runs)
    ]


def exact_neighbours(xb: checks.Rows, xq: checks.Rows, metric: str, k: int) -> np.ndarray:
    if not sparse.issparse(xb):
        if metric == "cosine":
            xb, xq = unit(xb), unit(xq)
        kind = checks.metric(metric).faiss_type
        return faiss.knn(xq, xb, k, kind)[1]
    squares, columns, found = xb.power(2).sum(axis=1), xb.T.tocsr(), []
    for start in range(0, xq.shape[0], 100):
        scores = (xq[start : start + 100] @ columns).toarray()
        if metric == "cosine":
            scores /= np.sqrt(np.maximum(squares, 1e-30))
        elif metric == "l2":
            scores -= squares / 2
        found.append(np.argpartition(-scores, k - 1, axis=1)[:, :k].copy())
    return np.concatenate(found)


def seconds(work: Callable[[], Any]) -> float:
    started = time.perf_counter()
    work()
    return time.perf_counter() - started
