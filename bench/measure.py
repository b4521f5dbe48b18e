"""Clocks and memory gauges for the studies, and their results. The gauges read Linux's /proc."""

import ctypes
import gc
import json
import multiprocessing
import os
import random
import re
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Future, ProcessPoolExecutor, wait
from contextlib import contextmanager
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import TypeVar

import faiss
import numpy as np
from threadpoolctl import threadpool_limits

from signfull_faiss._cli.compare import seconds
from signfull_faiss._index.base import BaseIndex

T = TypeVar("T")
Tables = Iterator[tuple[str, list[dict]]]  # what a study yields: names, and rows

ROOT = Path(__file__).parent.parent  # of the repository
RESULTS = Path(__file__).parent / "results"  # for pictures
_ROWS = Path(__file__).parent / "results.json"


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> list[dict]:
    return [dict(zip(header, row, strict=True)) for row in rows]


def saved_tables() -> dict[str, dict]:
    return json.loads(_ROWS.read_text()) if _ROWS.exists() else {}


def save_table(name: str, study: str, rows: list[dict]) -> None:
    """Write a line for each row, so that a new run makes a readable diff."""
    about = {"command": f"python -m bench {study}", "machine": machine()}
    tables, parts = saved_tables() | {name: about | {"rows": rows}}, []
    for key, one in sorted(tables.items()):
        head = json.dumps(one | {"rows": []})[:-2]
        lines = ",\n  ".join(map(json.dumps, one["rows"]))
        parts.append(f"{json.dumps(key)}: {head}\n  {lines}\n]}}")
    _ROWS.write_text("{\n" + ",\n".join(parts) + "\n}\n")


@contextmanager
def threads(count: int) -> Iterator[None]:
    before = faiss.omp_get_max_threads()
    with threadpool_limits(count):
        faiss.omp_set_num_threads(count)
        yield
    faiss.omp_set_num_threads(before)


def search_singly(
    index: faiss.Index | BaseIndex, queries: Sequence[np.ndarray], k: int = 10
) -> None:
    for query in queries:
        index.search(query, k)


def call_each(function: Callable[[T], object], arguments: Iterable[T]) -> None:
    for argument in arguments:
        function(argument)


def race(
    runners: Mapping[T, Callable[[], object]],
    rounds: int = 7,
    pause: float = 0.05,
    warms_up: bool = True,
) -> dict[T, float]:
    """The median seconds of each runner, taking turns, after any round to warm up.

    The order changes, so that none always inherits the same runner's threads and caches.
    """
    shuffler = random.Random(0)
    times: dict[T, list[float]] = {name: [] for name in runners}
    for _ in range(warms_up + rounds):
        for name, runner in shuffler.sample(list(runners.items()), len(runners)):
            time.sleep(pause)  # for the last runner's threads to stop spinning
            times[name].append(seconds(runner))
    return {name: float(np.median(values[-rounds:])) for name, values in times.items()}


def ndcg(found: list[int], gains: dict[int, int]) -> float:
    def discounted(values: list[int]) -> float:
        return sum(gain / np.log2(rank + 2) for rank, gain in enumerate(values[:10]))

    best = discounted(sorted(gains.values(), reverse=True))
    return discounted([gains.get(number, 0) for number in found]) / best


def settled_megabytes(field: str) -> float:
    """As `megabytes`, once freed memory has gone back to the system."""
    gc.collect()
    ctypes.CDLL(None).malloc_trim(0)
    return megabytes(field)


def megabytes(field: str) -> float:
    status = Path("/proc/self/status").read_text()
    return int(re.findall(rf"{field}:\s+(\d+)", status)[0]) * 1024 / 1e6


def machine() -> str:
    info = Path("/proc/cpuinfo").read_text()
    model = next(iter(re.findall(r"model name\s*: (.*)", info)), "CPU")
    simd = next((name for name in ("avx512f", "avx2", "asimd") if name in info), "no SIMD")
    libraries = ", ".join(
        f"{name} {version(name)}" for name in ("faiss-cpu", "jax", "numba", "numpy")
    )
    return f"{model}, {len(os.sched_getaffinity(0))} cores, {simd}; {libraries}"


@contextmanager
def new_process() -> Iterator[Callable[..., Future]]:
    """A function that submits work to a new process."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        yield pool.submit


def cost_in_new_process(work: Callable[..., object], *arguments: object) -> dict:
    """The work's time and memory. Private memory is RssAnon, read 100 times a second."""
    with new_process() as submit:
        status, peak = Path(f"/proc/{submit(os.getpid).result()}/status"), 0
        future = submit(_timed, work, *arguments)
        while not wait([future], 0.01).done:
            peak = max(peak, int(re.findall(r"RssAnon:\s+(\d+)", status.read_text())[0]))
        return future.result() | {"peak private memory, MB": round(peak * 1024 / 1e6)}


def _timed(work: Callable[..., object], *arguments: object) -> dict:
    started, wall = time.process_time(), seconds(partial(work, *arguments))
    return {"build, s": round(wall), "processor time, s": round(time.process_time() - started)}
