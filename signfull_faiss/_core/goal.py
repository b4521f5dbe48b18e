"""The recall that an index is asked to keep, and how far its upkeep has come."""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from signfull_faiss._inputs import checks

USUAL_RECALL = 0.95
WIDEST = 2**16  # columns
TRAINING_ROWS = 12_000  # an index that started empty is flat below this
_USUAL_QUERIES = 1000  # in a set that someone checks a recall with
_UNLIKENESS = 0.08  # of the misses: how far stored rows used as queries may differ from real ones
_SHORTFALL = 0.005  # of recall; a smaller one may be chance


class Recall(NamedTuple):
    mean: float
    error: float  # the standard error of that mean

    @classmethod
    def of(cls, shares: np.ndarray) -> "Recall":
        """From each query's share of its true neighbours. With no query, nothing is missed."""
        if not len(shares):
            return cls(1.0, 0.0)
        return cls(float(shares.mean()), float(shares.std() / math.sqrt(len(shares))))


@dataclass(frozen=True)
class Target:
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
    ) -> "Target":
        return cls(
            checks.share("recall", recall),
            checks.metric(metric).name,
            checks.integer("k", k, 1, checks.MAX_K),
            None if max_bytes is None else checks.integer("max_bytes", max_bytes, 1, 2**40),
            checks.integer("seed", seed, 0, 2**64 - 1),
            **more,
        )

    def report(self, recall: Recall, k: int, queries: int, bias: float = 0) -> dict[str, Any]:
        """The `tuning` of an index. Its interval is for the recall of another thousand queries.

        `queries` is 0 for an exact search. `bias` is the share of the misses that may go uncounted.
        """
        mean, spread = recall.mean, 0.0
        if queries:
            chance = 1.96 * recall.error * math.sqrt(1 + queries / _USUAL_QUERIES)
            # With no miss at all, the rule of three.
            spread = max(chance + _UNLIKENESS * (1 - mean), 3 / (queries * k))
        interval = [max(mean - spread - bias * (1 - mean), 0.0), min(mean + spread, 1.0)]
        return dict(goal=self.recall, recall=mean, interval=interval, k=k, queries=queries)


@dataclass(frozen=True)
class MaintenanceState:
    """All that later upkeep depends on. It is saved, so reloading an index changes nothing."""

    tuning: dict[str, Any] = field(default_factory=dict)
    ceiling: float = 1.0  # the recall of the codes, with every row scored
    changes: int = 0  # rows that have ever been added or removed
    measured_at: int = 0  # the value of `changes` when the recall was last measured
    measured_lists: int = 0  # how many lists there were then
    credit: int = 0  # rows that upkeep may move
    visits: int = 0  # rows whose lists it may check for drift
    new_centroids: int = 0  # added or retired since the tree of centroids was made
    unlinked: int = 0  # the rows below this were added before the index had links
    trains_at: int = field(default_factory=lambda: TRAINING_ROWS)
    has_warned: bool = False
    has_long_lists: bool = False  # see `work.ideal_lists`
    has_ties: bool = False  # at the build, different vectors often had equal scores
    has_token_queries: bool = False  # `tune` was given queries of several vectors
    hardness: float = 1.0  # for tokens: the misses of those queries over those of test queries

    @property
    def falls_short(self) -> bool:
        """Whether the codes no longer give the goal, as last measured."""
        return self.tuning["recall"] < self.tuning["goal"] - _SHORTFALL
