"""Run a field of contenders side by side, on the harness that `signfull-faiss compare` uses."""

import warnings
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import faiss
import numpy as np
import rabitqlib

from bench.measure import with_peak
from signfull_faiss._cli import harness, report
from signfull_faiss._cli.contenders import Contender, Setting

K = 10


class Rabitqlib(Contender):
    """Its 1-bit IVF index under cosine, with the slow and accurate quantisation."""

    def __init__(self, d: int, nlist: int, probes: Sequence[int]) -> None:
        self.index = rabitqlib.IvfIndex(d, nlist, nbits=1, metric="l2")
        self.name = f"rabitqlib IVF{nlist}"
        self.python = f"index = rabitqlib.IvfIndex({d}, {nlist}, nbits=1, metric='l2')"
        self.settings = [{"nprobe": nprobe} for nprobe in probes]

    def prepared(self, x: np.ndarray) -> np.ndarray:
        x = np.array(x, np.float32)
        faiss.normalize_L2(x)
        return x

    def train(self, x: np.ndarray) -> None:
        self.index.train(self.prepared(x), num_threads=faiss.omp_get_max_threads())

    def add(self, x: np.ndarray) -> None:
        threads = faiss.omp_get_max_threads()
        self.index.add(self.prepared(x), fast_quantization=False, num_threads=threads)

    def configure(self, setting: Setting) -> None:
        self._nprobe = setting["nprobe"]

    def search(self, x: np.ndarray, k: int) -> np.ndarray:
        threads = min(faiss.omp_get_max_threads(), len(x))
        return self.index.search(self.prepared(x), k, self._nprobe, num_threads=threads)[0]

    def save(self, path: Path) -> None:
        self.index.save(str(path))


def compete(
    field: Sequence[Contender], xb: np.ndarray, xq: np.ndarray, metric: str, rounds: int = 5
) -> tuple[list[harness.Result], str]:
    """The results, and their table. Everyone trains on the same first rows of the database."""
    truth, built, peaks = harness.exact_neighbours(xb, xq, metric, K), [], {}
    for contender in field:
        with warnings.catch_warnings(action="ignore"):  # uncentred indexes compete on purpose
            one, peaks[contender.name] = with_peak(
                partial(harness.build, contender, xb, xb[: harness.TRAINING_ROWS])
            )
        built.append(one)
    results = harness.measure(built, xq, truth, rounds)
    memory = {"build peak, MB": [f"{peaks[result.name]:,.0f}" for result in results]}
    return results, report.table(results, K, memory)
