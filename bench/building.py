"""Building `words` from a memory map, beside SymphonyQG; and how costs grow with rows and lists."""

from functools import partial

import faiss
import numpy as np

import signfull_faiss as sf
from bench import datasets, entrants, frontier
from bench.measure import Tables, race, settled_megabytes, threads, with_peak
from signfull_faiss._cli.measuring.harness import seconds
from signfull_faiss._coding.centres import nearest_lists
from signfull_faiss._coding.encoding import lists_for
from signfull_faiss._kernels.coding.vectors import unit
from signfull_faiss._runtime.ranking import recall


def run(*parts: str) -> Tables:
    for part in parts or ("building", "routing"):
        yield part, {"building": _building, "routing": _routing}[part]()


def _building() -> list[dict]:
    mapped, rows, points = datasets.mapped("words"), [], []
    xq = np.array(mapped[-datasets.QUERIES :], np.float32)
    entrants.SignFull(384, 256, 4, True).build(mapped[:5000])  # so that no compiling is timed
    mapped.max()  # every page is resident from here on, and so counts in no peak
    for xb in (mapped[:100_000], mapped[: -datasets.QUERIES]):
        ours, before = entrants.ours(*xb.shape)[0], settled_megabytes("RssAnon")
        taken, peak = with_peak(partial(seconds, partial(ours.build, xb)))
        held = settled_megabytes("RssAnon") - before
        rows.append(
            {
                "index": ours.name,
                "rows": len(xb),
                "build, s": round(taken, 1),
                "index, MB": round(held),
                "peak beyond it, MB": round(peak - held),
            }
        )
        faiss.normalize_L2(units := np.array(xb, np.float32))
        truth = faiss.knn(xq, units, 10, faiss.METRIC_INNER_PRODUCT)[1]
        points.append(list(frontier.sweep(ours, xq, truth, [0.95])))
    ours.keep("words")
    with threads(1):
        times = race(
            {p: partial(p.singly, [q[None] for q in xq]) for some in points for p in some}, 5, 0
        )
    for row, some in zip(rows, points, strict=True):
        row["one query at 0.95, us"] = round(1e3 * min(times[point] for point in some), 1)
    graph = entrants.SymphonyQG(8)
    rows.append(
        {
            "index": graph.name,
            "rows": len(units),
            "build, s": round(seconds(partial(graph.build, units)), 1),
        }
    )
    graph.keep("words")
    return rows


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
