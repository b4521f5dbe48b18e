"""The processor time spent on compiling, and the time to a first answer once that is done."""

import os
import resource
import shutil
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np

import signfull_faiss as sf
from bench.data import datasets
from bench.measure import Tables, table
from signfull_faiss._cli.compare import seconds

_ROWS, _ROUNDS = 8000, 3
_USE = """
x = np.load("x.npy")
index = sf.build_index(x, ids=np.arange(len(x)))
found = index.search(x[:1], 10)[1]
index.subset(np.arange(0, len(x), 2)).search(x[:1], 10)
index.upsert(x[:10], np.arange(10))
index.rerank(x[:1], found, 5)
linked = sf.SignFullIndex(384, store="IVF64,FastScan", refine=6, links=16)  # as more rows would be
linked.train(x)
linked.add(x)
sf.write_index(index, "index")
"""
_ANSWER = 'sf.open_index("index").search(np.ones((1, 384)), 10)'


def run() -> Tables:
    x = datasets.load("minilm")[0][:_ROWS]
    medians = np.median([_round(x) for _ in range(_ROUNDS)], axis=0).round(1)
    header = "compiling, processor s", "compiling, s", "first answer, s"
    yield "compiling", table(header, [medians])


def _round(x: np.ndarray) -> tuple[float, float, float]:
    with tempfile.TemporaryDirectory() as name:
        folder, source = Path(name), Path(sf.__file__).parent
        np.save(folder / "x.npy", x)
        without_kernels = shutil.ignore_patterns("compiled", "__pycache__")
        shutil.copytree(source, folder / source.name, ignore=without_kernels)
        program = partial(_times, folder)
        program("")  # so that Python's own compiling is not counted
        (cold, cold_processor), (warm, warm_processor) = program(_USE), program(_USE)
        return cold_processor - warm_processor, cold - warm, program(_ANSWER)[0]


def _times(folder: Path, code: str) -> tuple[float, float]:
    """Seconds by the clock and of the processor, in a new process whose caches are in `folder`."""
    command = [sys.executable, "-c", f"import numpy as np, signfull_faiss as sf\n{code}"]
    caches = dict.fromkeys(("NUMBA_CACHE_DIR", "XDG_CACHE_HOME"), str(folder / "cache"))
    before = _childrens_seconds()
    clock = seconds(
        partial(subprocess.run, command, cwd=folder, env=os.environ | caches, check=True)
    )
    return clock, _childrens_seconds() - before


def _childrens_seconds() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime
