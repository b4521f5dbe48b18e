"""Signs alone, beside RaBitQ: full scans, lists, rows of uneven length, and a server's costs."""

import subprocess
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np

import signfull_faiss as sf
from bench import datasets, frontier
from bench.entrants import Rabitqlib, Released, SignFull
from bench.measure import Tables, race, threads
from signfull_faiss._cli.measuring.contenders import Contender, Faiss, learned
from signfull_faiss._cli.measuring.harness import TRAINING_ROWS, exact_neighbours
from signfull_faiss._kernels.search.fused import search
from signfull_faiss._runtime.ranking import recall

_START = """
import sys, numpy, signfull_faiss
index = signfull_faiss.read_index(sys.argv[1], mmap=True)
index.search(numpy.ones(index.d), 10)
"""


def run(*parts: str) -> Tables:
    for part in parts or ("scans", "lengths", "lists"):
        if part == "lists":
            xb, xq, truth = frontier.unit_set("minilm")
            field = [SignFull(416, 1024), Released(416, 1024), Rabitqlib(512, 1)]
            yield part, frontier.compete(field, "minilm", xb, xq, truth, {10: (0.78,)})
            yield "serving", [_serving(field[0].index, xq, truth[:, :10])]
        else:
            yield part, {"scans": _beside_rabitq, "lengths": _lengths}[part]()


def _beside_rabitq() -> list[dict]:
    rows = []
    for name in datasets.REAL:
        xb, xq, truth = frontier.unit_set(name)
        field = [learned(xb.shape[1], "cosine"), Faiss(xb.shape[1], "l2", "RR,RaBitQfs")]
        rows += _scans({name: (field, xb, xq, truth[:, :10])})
    return rows


def _scans(
    cases: dict[str, tuple[list[Contender], np.ndarray, np.ndarray, np.ndarray]],
) -> list[dict]:
    rows, singly, batches = {}, {}, {}
    for name, (field, xb, xq, truth) in cases.items():
        for one in field:
            index, key = one.index, (name, one.name)
            index.train(xb[:TRAINING_ROWS])
            index.add(xb)
            rows[key] = {
                "data": name,
                "index": one.name,
                "recall": round(recall(index.search(xq, 10)[1], truth), 4),
                "bytes": index.code_size if one.ours else index.sa_code_size(),
            }
            singly[key] = lambda index=index, xq=xq: [index.search(q[None], 10) for q in xq[:200]]
            batches[key] = partial(index.search, xq, 10)
    with threads(1):
        singly = race(singly, 5)
    batches = race(batches, 3)
    return [
        row
        | {"one query, us": round(1e6 * singly[key] / 200), "batch, us": round(1e3 * batches[key])}
        for key, row in rows.items()
    ]


def _lengths() -> list[dict]:
    rng, rows = np.random.default_rng(0), []
    scaled = [x * np.float32(rng.lognormal(0, 0.5, (len(x), 1))) for x in datasets.load("minilm")]
    for name, (xb, xq) in {
        "scaled minilm": scaled,
        "raw fashion": datasets.load("fashion"),
    }.items():
        cases = {
            f"{name}, {metric}": (
                [learned(xb.shape[1], metric)],
                xb,
                xq,
                exact_neighbours(xb, xq, metric, 10),
            )
            for metric in ("cosine", "ip", "l2")
        }
        rows += _scans(cases)
    return rows


def _serving(index: sf.SignFullIndex, xq: np.ndarray, truth: np.ndarray) -> dict:
    index.nprobe, index.candidates = index.nlist, None
    every_list, queries = recall(index.search(xq, 10)[1], truth), [q[None] for q in xq]
    index.nprobe, calls = 8, []
    kernel = search.unchecked

    def public(compiled: Callable) -> None:
        with mock.patch.object(search, "unchecked", compiled):
            for query in queries:
                index.search(query, 10)

    def bare() -> None:
        for arguments in calls:
            kernel(*arguments)

    public(lambda *arguments: calls.append(arguments))
    runners = {"public": partial(public, kernel), "python": partial(public, lambda *_: 0)}
    with threads(1):
        times = race(runners | {"bare": bare}, 25, 0)
    with tempfile.TemporaryDirectory() as folder:
        sf.write_index(index, path := Path(folder, "index"))
        start = partial(subprocess.run, [sys.executable, "-c", _START, path], check=True)
        started = race({"start": start}, 5)["start"]
    return {
        "recall with every list": round(every_list, 4),
        "one query at nprobe 8, us": round(1e3 * times["public"], 1),
        "beyond the bare kernel, us": round(1e3 * (times["public"] - times["bare"]), 1),
        "with no kernel, us": round(1e3 * times["python"], 1),
        "a new process's first answer, s": round(started, 2),
    }
