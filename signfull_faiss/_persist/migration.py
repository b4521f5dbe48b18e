"""Earlier format versions, brought up to the current one as they open.

Version 4 has no stopping rule, which is fitted when it is first needed. In place of a correction it
has the user's `queries`, with `query_starts` if they are of many vectors. Version 3 has no commits
and no maintenance. Version 2 calls `cross_term` "lean", and the routing's `oversampling` "reach".
Versions 1 and 2 laid out a FastScan store's rows in other ways: see `_ivf/kind.py`.
"""

from typing import Any

from signfull_faiss._runtime.arrays import Arrays

DEFAULTS: dict[str, Any] = dict(
    version=1, refine=0, spill=False, links=0, candidates=None, tuning=None
)
_RENAMED = {"column/lean": "column/cross_term", "centres/reach": "centres/oversampling"}


def with_maintenance(facts: dict[str, Any], row_bytes: int) -> dict[str, Any]:
    """Before version 4, `build_index` saved only its settings and what it had measured.

    Those settings were the tuned ones, and not the user's. The file does not say whether its bytes
    were limited, so they are held to what they are.
    """
    if "upkeep" in facts or not (tuning := facts["tuning"]):
        return {"upkeep": None} | facts
    target = {"recall": tuning["goal"], "metric": facts["metric"], "k": tuning["k"]}
    saved = {
        "goal": target | {"max_bytes": row_bytes, "seed": facts["seed"]},
        "progress": {"ceiling": (1 + 2 * tuning["recall"]) / 3},
        "tuned": [tuning["k"], facts["search"].get("nprobe", 1), facts["candidates"] or 30],
    }
    return facts | {"upkeep": saved, "candidates": None, "search": facts["search"] | {"nprobe": 0}}


def rename_arrays(arrays: Arrays) -> Arrays:
    return {_RENAMED.get(name, name): array for name, array in arrays.items()}
