"""The seconds that a build takes on every core, in turns with SymphonyQG's."""

from functools import partial

import numpy as np

import signfull_faiss as sf
from bench.data import datasets, question_sets
from bench.measure import Tables, race
from bench.peers.in_memory import SymphonyQG

SETS = ("minilm-20000", "wiki", "minilm", "words")
_MANY = 500_000  # vectors, which are built only once


def run(*names: str) -> Tables:
    """A name such as minilm-20000 takes only the first so many vectors."""
    sf.build_index(np.random.default_rng(0).standard_normal((2000, 32)))  # which loads the kernels
    for name in names or SETS:
        data, _, count = name.partition("-")
        xb = question_sets.load(data)[0] if data == "wiki" else datasets.load(data)[0]
        xb = datasets.unit_rows(xb[: int(count)] if count else xb)
        runners = {
            "signfull": partial(sf.build_index, xb),
            "SymphonyQG": partial(SymphonyQG(8).add, xb),
        }
        times = race(runners, 1 if len(xb) > _MANY else 3, warms_up=False)
        row = {"vectors": len(xb)} | {f"{who}, s": round(taken, 1) for who, taken in times.items()}
        yield f"building {name}", [row]
