"""What `build_index` takes, and one query on its index, against the last release."""

from functools import partial
from types import ModuleType

import numpy as np

import signfull_faiss as sf
from bench import entrants, frontier, released
from bench.measure import Tables, race, singly, threads
from signfull_faiss._cli.measuring.harness import seconds
from signfull_faiss._runtime.ranking import recall

_K, _FEW_ROWS = 10, 7000


def run(*names: str) -> Tables:
    packages = {"today": sf, released.LAST: released.package()}
    for name in names or ("minilm", "words"):
        xb, xq, truth = frontier.unit_set(name)
        built = {label: _built(package, xb) for label, package in packages.items()}
        tuned = entrants.Tuned()
        tuned.index, taken = built["today"]
        tuned.keep(name, taken)  # which saves `frontier` a build
        queries = list(xq[:, None])
        with threads(1):
            times = race({n: partial(singly, one, queries) for n, (one, _) in built.items()}, 41)
        rows = [
            {
                "package": label,
                "build, s": round(taken),
                "recall": round(recall(index.search(xq, _K)[1], truth[:, :_K]), 4),
                "one query, us": round(1e6 * times[label] / len(xq), 1),
            }
            for label, (index, taken) in built.items()
        ]
        yield f"building {name}", rows


def _built(package: ModuleType, xb: np.ndarray) -> tuple[sf.SignFullIndex, float]:
    # So that no compiling is timed.
    linked = package.SignFullIndex(xb.shape[1], store="IVF64,FastScan", refine=6, links=8)
    linked.train(xb[:_FEW_ROWS])
    linked.add(xb[:_FEW_ROWS])
    package.build_index(xb[:_FEW_ROWS])
    made = []
    taken = seconds(lambda: made.append(package.build_index(xb)))
    return made[0], taken
