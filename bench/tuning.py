"""`build_index`: its recall on unseen queries, and how near it comes to a full sweep."""

from functools import partial
from unittest import mock

import numpy as np

import signfull_faiss as sf
from bench import datasets, entrants, frontier
from bench.measure import Tables, race, threads
from signfull_faiss._cli.measuring.harness import exact_neighbours, seconds
from signfull_faiss._coding.codec import Codec
from signfull_faiss._coding.encoding import encode
from signfull_faiss._runtime.ranking import recall
from signfull_faiss._tuning import Chooser, Trial

_GOALS = (0.8, 0.9, 0.95, 0.99)


def run(*names: str) -> Tables:
    for name in names or (*datasets.ALL, "sweep"):
        data, *metrics = name.split(":")
        if name == "sweep":
            yield "sweep", _sweep()
            continue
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
            mock.patch("signfull_faiss._index.index.encode", encode_once),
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
        "nprobe": index.nprobe,
        "candidates": index.candidates,
        "code_size": index.code_size,
    }


def _sweep(goal: float = 0.95) -> list[dict]:
    """On minilm. The sweep sets itself on the very queries that it is timed on, with no margin."""
    xb, xq, truth = frontier.unit_set("minilm")
    built: list[sf.SignFullIndex] = []
    tuned_seconds = seconds(lambda: built.append(sf.build_index(xb, goal)))
    tuned, chosen = built[0], _settings(built[0])
    direct = entrants.SignFull(*(chosen[name] for name in ("nbits", "nlist", "refine", "spill")))
    direct_seconds, field = seconds(partial(direct.build, xb)), [direct]
    for nbits, nlist in ((256, 2048), (384, 1024), (384, 3072), (512, 2048)):
        field.append(entrants.SignFull(nbits, nlist, 4, nbits <= 384))
        field[-1].prepare("minilm", xb)
    points = [
        p
        for e in field
        if e.index.code_size <= tuned.code_size
        for p in frontier.sweep(e, xq, truth[:, :10], [goal])
    ]
    queries = [query[None] for query in xq]
    with threads(1):
        runners = {point: partial(point.singly, queries) for point in points}
        times = race(runners | {"tuned": lambda: [tuned.search(q, 10)[1] for q in queries]}, 5, 0)
    best = points[np.argmin([times[point] for point in points])]
    return [
        {
            "index": f"build_index: {direct.name}",
            "one query, us": round(1e3 * times["tuned"], 1),
            "build, s": round(tuned_seconds, 1),
            "built directly, s": round(direct_seconds, 1),
        },
        {
            "index": f"best of the sweep: {best.entrant.name}",
            "one query, us": round(1e3 * times[best], 1),
        },
    ]
