"""Inner product and L2 on rows of very different lengths."""

import numpy as np

from bench import datasets
from bench.field import compete
from bench.measure import Tables
from signfull_faiss._cli.contenders import Faiss, learned
from signfull_faiss._cli.report import markdown


def run() -> Tables:
    rng = np.random.default_rng(0)
    scaled = [x * np.float32(rng.lognormal(0, 0.5, (len(x), 1))) for x in datasets.load("minilm")]
    rows = []
    for name, (xb, xq) in {
        "raw fashion": datasets.load("fashion"),
        "scaled minilm": scaled,
    }.items():
        for metric in ("ip", "l2"):
            field = [learned(xb.shape[1], metric), Faiss(xb.shape[1], metric, "RR,RaBitQfs")]
            results = compete(field, xb, xq, metric, rounds=3)[0]
            recalls = [f"{result.recall:.3f}" for result in results]
            speeds = [f"{result.queries_per_second:,.0f}" for result in results]
            rows.append([f"{name}, {metric}", *recalls, *speeds])
    header = ["data", "recall, learned", "RaBitQ", "queries/s, learned", "RaBitQ"]
    yield "lengths", markdown(header, rows)
