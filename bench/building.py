"""Building `words` from a memory map, beside SymphonyQG; and how the costs grow with the rows."""

from functools import partial

import faiss
import numpy as np

from bench import datasets, entrants, frontier
from bench.measure import Tables, race, settled_megabytes, threads, with_peak
from signfull_faiss._measuring.harness import seconds


def run() -> Tables:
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
        faiss.normalize_L2(unit := np.array(xb, np.float32))
        truth = faiss.knn(xq, unit, 10, faiss.METRIC_INNER_PRODUCT)[1]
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
            "rows": len(unit),
            "build, s": round(seconds(partial(graph.build, unit)), 1),
        }
    )
    graph.keep("words")
    yield "building", rows
