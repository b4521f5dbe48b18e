"""From one to ten million random rows at 256 bits; huge batches of queries; memory mapping."""

import multiprocessing
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

import signfull_faiss as sf
from bench.measure import Tables, megabytes, race, settled_megabytes, table, with_peak
from signfull_faiss._cli.measuring.harness import seconds

_D, _NBITS, _BATCH = 128, 256, 100_000


def run() -> Tables:
    spawn = multiprocessing.get_context("spawn")  # a process for each, so that peaks are its own
    with (
        tempfile.TemporaryDirectory() as folder,
        ProcessPoolExecutor(1, spawn, max_tasks_per_child=1) as pool,
    ):
        path = Path(folder, "index")
        rows = [
            pool.submit(_grow, store, count, path).result()
            for store in ("FastScan", "BFlat")
            for count in (1_000_000, 10_000_000)
        ]
        notes = [pool.submit(_mapped, path).result(), pool.submit(_many_queries).result()]
    header = ["rows", "add, s", "search, ms a query", "growth, MB", "process peak, MB"]
    yield "scale", table(header, rows) + [{"note": note} for note in notes]


def _random(count: int, seed: int) -> np.ndarray:
    return np.random.default_rng(seed).random((count, _D), np.float32) - 0.5


def _grow(store: str, count: int, path: Path) -> list[str]:
    index, xq = sf.SignFullIndex(_D, _NBITS, store=store), _random(256, 0)
    index.add(_random(_BATCH, 1))  # so that compiling is neither timed nor counted as growth
    index.search(xq, 10)
    index.reset()
    before, adding = settled_megabytes("VmRSS"), 0.0
    for number in range(count // _BATCH):
        x = _random(_BATCH, number + 1)
        adding += seconds(lambda x=x: index.add(x))
    del x
    growth = settled_megabytes("VmRSS") - before
    searching = race({"search": lambda: index.search(xq, 10)}, 3)["search"] / len(xq)
    sf.write_index(index, path)
    memory = f"{growth:,.0f}", f"{megabytes('VmHWM'):,.0f}"
    return [f"{count:,}, {store}", f"{adding:.1f}", f"{1e3 * searching:.2f}", *memory]


def _mapped(path: Path) -> str:
    small, xq = sf.SignFullIndex(_D, _NBITS), _random(256, 0)
    small.add(_random(10_000, 1))  # so that JAX has started and compiled
    small.search(xq, 10)
    before = settled_megabytes("RssAnon")
    index = sf.read_index(path, mmap=True)
    index.search(xq, 10)
    return (
        f"Mapping the {path.stat().st_size / 1e6:,.0f} MB file of {index.ntotal:,} rows and "
        f"searching it adds {megabytes('RssAnon') - before:.0f} MB of private memory."
    )


def _many_queries() -> str:
    index, xq = sf.SignFullIndex(_D, _NBITS), _random(100_000, 0)
    index.add(_random(_BATCH, 1))
    peak = with_peak(lambda: index.search(xq, 10))[1]
    return f"One search of {len(xq):,} queries takes {peak:.0f} MB, its results included."
