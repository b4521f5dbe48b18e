"""`build_index`: its recall on unseen queries."""

from unittest import mock

import numpy as np

import signfull_faiss as sf
from bench import datasets
from bench.measure import Tables
from signfull_faiss._cli.measuring.harness import exact_neighbours
from signfull_faiss._coding.codec import Codec
from signfull_faiss._coding.encoding import encode
from signfull_faiss._runtime.ranking import recall
from signfull_faiss._tuning import Chooser, Trial

_GOALS = (0.8, 0.9, 0.95, 0.99)


def run(*names: str) -> Tables:
    for name in names or datasets.ALL:
        data, *metrics = name.split(":")
        for metric in metrics or ("cosine", "ip", "l2"):
            yield f"goals {data} {metric}", _goals(data, metric)


def _goals(name: str, metric: str) -> list[dict]:
    xb, xq = datasets.load(name)
    truth, rows, kept = exact_neighbours(xb, xq, metric, 10), [], {}

    def once(kind: type) -> object:
        """Neither the trial nor the training depends on the goal, so the four goals share them."""
        make = lambda *arguments: kept.get(kind) or kept.setdefault(kind, kind(*arguments))  # noqa: E731
        return mock.patch(f"signfull_faiss._tuning.{kind.__name__}", make)

    def encode_once(codec: Codec, x: np.ndarray) -> object:
        """And goals that choose the same codes share those."""
        key = codec.encoder.nbits, codec.refine, codec.spill
        if len(x) < len(xb):
            return encode(codec, x)
        return kept.get(key) or kept.setdefault(key, encode(codec, x))

    for goal in _GOALS:
        with (
            once(Trial),
            once(Chooser),
            mock.patch("signfull_faiss._tuning.encode", encode_once),
        ):
            index = sf.build_index(xb, goal, metric=metric)
        reached = round(recall(index.search(xq, 10)[1], truth), 4)
        rows.append(
            {"goal": goal, "recall": reached, "measured": round(index.tuning["recall"], 4)}
            | _settings(index)
        )
    return rows


def _settings(index: sf.SignFullIndex) -> dict:
    codec = index._codec
    return {
        "nbits": index.nbits,
        "nlist": index.nlist,
        "refine": codec.refine,
        "spill": codec.spill,
        "links": codec.links,
        "nprobe": index.nprobe,
        "candidates": index.candidates,
        "code_size": index.code_size,
    }
