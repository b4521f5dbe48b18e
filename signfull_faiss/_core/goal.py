"""What an index is asked to keep to, and how it reports what it measures."""

import math
from dataclasses import dataclass
from typing import Any

from signfull_faiss._inputs import checks
from signfull_faiss._recall.trial import Recall

_USUAL_QUERIES = 1000  # in a set that someone checks a recall with
_UNLIKENESS = 0.08  # of the misses: how far stored rows may stray from queries, as stand-ins


@dataclass(frozen=True)
class Goal:
    recall: float
    metric: str
    k: int = 10
    max_bytes: int | None = None
    seed: int = 0
    grows: bool = False  # the index starts empty, and is trained on its first rows
    rows: int = 0  # that it will hold, if it is trained on a sample of them

    @classmethod
    def checked(
        cls,
        recall: Any,
        metric: Any,
        k: Any = 10,
        max_bytes: Any = None,
        seed: Any = 0,
        **more: Any,
    ) -> "Goal":
        return cls(
            checks.share("recall", recall),
            checks.metric(metric).name,
            checks.integer("k", k, 1, checks.MAX_K),
            None if max_bytes is None else checks.integer("max_bytes", max_bytes, 1, 2**40),
            checks.integer("seed", seed, 0, 2**64 - 1),
            **more,
        )

    def report(
        self, recall: Recall, k: int, queries: int, recall_bias: float = 0
    ) -> dict[str, Any]:
        """`tuning`. Its interval is for the recall of another thousand queries. None were needed
        if the search is exact. `recall_bias` is the share by which the misses may be undercounted."""
        mean, spread = recall.mean, 0.0
        if queries:
            chance = 1.96 * recall.error * math.sqrt(1 + queries / _USUAL_QUERIES)
            # With no miss at all, the rule of three.
            spread = max(chance + _UNLIKENESS * (1 - mean), 3 / (queries * k))
        interval = [max(mean - spread - recall_bias * (1 - mean), 0.0), min(mean + spread, 1.0)]
        return {
            "goal": self.recall,
            "recall": mean,
            "interval": interval,
            "k": k,
            "queries": queries,
        }
