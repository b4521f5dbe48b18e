"""What building costs on very wide rows, and what very many lists cost."""

import signal
import time
from functools import partial

import faiss
import numpy as np

import signfull_faiss as sf
from bench import datasets, entrants
from bench.measure import Tables, race, threads, with_peak
from signfull_faiss._coding.centres import nearest_lists
from signfull_faiss._coding.encoding import lists_for
from signfull_faiss._kernels.coding.vectors import unit
from signfull_faiss._runtime.ranking import recall


def run(*parts: str) -> Tables:
    for part in parts or ("wide rows", "routing"):
        yield part, {"wide rows": _wide_rows, "routing": _routing}[part]()


def _wide_rows() -> list[dict]:
    """8,000 x 4,096, with a spectrum that decays. A timer shows how long Ctrl-C would wait."""
    rng = np.random.default_rng(0)
    spectrum = np.arange(1, 4097, dtype=np.float32) ** -0.7
    x = rng.standard_normal((8000, 4096), np.float32) * rng.permutation(spectrum)
    sf.build_index(x[:7000, :32])  # so that no compiling is timed
    moments, started = [time.perf_counter()], time.process_time()
    signal.signal(signal.SIGALRM, lambda *_: moments.append(time.perf_counter()))
    signal.setitimer(signal.ITIMER_REAL, 0.05, 0.05)
    _, peak = with_peak(partial(sf.build_index, x))
    signal.setitimer(signal.ITIMER_REAL, 0)
    row = {
        "CPU, s": round(time.process_time() - started, 1),
        "wall, s": round(moments[-1] - moments[0], 1),
        "peak, MB": round(peak),
        "longest wait for Ctrl-C, s": round(float(np.diff(moments).max()), 2),
    }
    return [row]


def _routing(count: int = 20_000) -> list[dict]:
    """What very many lists cost a query and an `add`. Four training rows a list are enough here."""
    mapped, rows = datasets.mapped("words"), []
    xq, added = unit(mapped[-datasets.QUERIES :]), unit(mapped[500_000 : 500_000 + count])
    for nlist in (4096, 16_384, 65_536):
        index = sf.SignFullIndex(384, **entrants.SignFull(384, nlist, 4, True).options)
        index.train(mapped[: max(4 * nlist, 65_536)])
        codec = index._codec
        choose = partial(nearest_lists, codec.model, codec.router, xq, 16)
        truth = faiss.knn(xq - codec.mean, codec.centres.vectors, 16)[1]
        assign = partial(lists_for, codec, added - codec.mean)
        with threads(1):
            times = race({"choose": choose, "assign": assign, "add": partial(index.add, added)}, 1)
        rows.append(
            {
                "lists": nlist,
                "projecting and choosing 16, us": round(1e6 * times["choose"] / len(xq), 1),
                "share of the nearest 16": round(recall(choose(), truth), 3),
                "add, us a row": round(1e6 * times["add"] / count),
                "of which assignment": round(1e6 * times["assign"] / count),
            }
        )
    return rows
