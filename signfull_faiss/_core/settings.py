"""An index's target recall, its maintenance so far, its stopping rule and its search settings."""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import faiss
import numpy as np

from signfull_faiss._inputs import checks

USUAL_RECALL = 0.95
WIDEST = 2**16  # columns
TRAINING_ROWS = 12_000  # an index that started empty keeps its vectors below this
# The shares of misses at which a rule is checked against its test queries.
CHECKED_MISSES = (0.001, 0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.2, 0.5)
LEAST_BEAM = 10  # a smaller k gives the first results of this one
WIDEST_MARGIN = 4.0  # see `ROUND` in _kernels/ivf/views.py
# IVF and graph searches find few of the rows that a narrow selector admits. So if it admits no
# more than this many, all of them are scored.
FEW_ALLOWED = 3200
SET_BY_USERS = ("nprobe", "efSearch", "candidates", "device")

_USUAL_QUERIES = 1000  # in a set that someone checks a recall with
_UNLIKENESS = 0.08  # of the misses: how far stored rows used as queries may differ from real ones
_SHORTFALL = 0.005  # of recall; a smaller one may be chance
_LEAST_SHARE = 1 / 4  # of the allowed misses are the search's, however many the codes take


class Recall(NamedTuple):
    mean: float
    error: float  # the standard error of that mean

    @classmethod
    def from_shares(cls, shares: np.ndarray) -> "Recall":
        """Average each query's share of its true neighbours. With no query, nothing is missed."""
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
        recall: object,
        metric: object,
        k: object = 10,
        max_bytes: object = None,
        seed: object = 0,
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
    """All that later maintenance depends on. It is saved, so a reload changes nothing."""

    tuning: dict[str, Any] = field(default_factory=dict)
    quantization_recall: float = 1.0  # the recall of the codes, with every row scored
    changes: int = 0  # rows that have ever been added or removed
    measured_at: int = 0  # the value of `changes` when the recall was last measured
    measured_lists: int = 0  # how many lists there were then
    credit: int = 0  # rows that maintenance may move
    visits: int = 0  # rows whose lists it may check for drift
    new_centroids: int = 0  # added or retired since the tree of centroids was made
    rows_without_edges: int = 0  # the rows below this were added before the index had edges
    trains_at: int = field(default_factory=lambda: TRAINING_ROWS)
    has_warned: bool = False
    has_long_lists: bool = False  # see `work.ideal_lists`
    has_ties: bool = False  # at the build, different vectors often had equal scores
    has_token_queries: bool = False  # `tune` was given queries of several vectors
    hardness: float = 1.0  # for tokens: the misses of those queries over those of test queries

    @property
    def falls_short(self) -> bool:
        """Whether the codes no longer give the target recall, as last measured."""
        return self.tuning["recall"] < self.tuning["goal"] - _SHORTFALL


@dataclass(frozen=True)
class Rule:
    """A stopping rule: what an index has learned about the misses of its own searches.

    Without weights, a search reads every list. See `Rounds` for the first four fields.
    """

    weights: tuple[float, ...] = ()
    spread: float = 0.0
    easy: float = 0.0
    pace: float = 1.0
    # For each checked share of misses: the prediction at which a search may stop, and its margin.
    limits: tuple[float, ...] = tuple(map(math.log, CHECKED_MISSES))
    margins: tuple[float, ...] = (WIDEST_MARGIN,) * len(CHECKED_MISSES)
    loss: float = 0.0  # the share of the neighbours that the codes lose, with every row scored
    slots: float = 0.0  # for each result, the candidates that a usual query's scan comes to keep

    def limit(self, misses: float) -> float:
        return _interpolate(misses, self.limits) + min(math.log(misses / CHECKED_MISSES[0]), 0)

    def margin(self, misses: float) -> float:
        return _interpolate(misses, self.margins) if misses >= CHECKED_MISSES[0] else WIDEST_MARGIN


def _interpolate(misses: float, values: tuple[float, ...]) -> float:
    return float(np.interp(math.log(misses), np.log(CHECKED_MISSES), values))


def allowed_misses(recall: float, loss: float) -> float:
    """The share of the neighbours that a search may miss, where the codes lose some too."""
    return max(1 - recall / max(1 - loss, 1e-9), _LEAST_SHARE * (1 - recall), 1e-6)


class UsualSearch(NamedTuple):
    nprobe: int
    candidates: int


@dataclass(frozen=True)
class Settings:
    """How hard a search works: what the user has set, and what the index has measured."""

    nprobe: int = 0  # 0 leaves it to a self-tuning index
    efSearch: int = 0
    candidates: int | None = None  # None leaves it to a self-tuning index, or to `k_factor`
    k_factor: int = 3  # candidates for each result
    device: Any = None  # where JAX works
    # The rest are a self-tuning index's.
    rule: Rule | None = None
    correction: float = 0.0  # from `tune`: the allowed misses are multiplied by exp(-correction)
    usual: UsualSearch | None = None  # what a test query took to reach the target
    usual_k: int = 10  # with this k

    def allowed_misses(self, recall: float) -> float:
        """The share of the neighbours that a search may miss, on the way to this recall."""
        assert self.rule
        return allowed_misses(recall, self.rule.loss) * math.exp(-self.correction)


def nprobe_for(
    params: faiss.SearchParameters | None, usual: int, nlist: int, allowed: float | None = None
) -> int:
    """`SearchParametersIVF` decides, as in FAISS. Otherwise a narrow selector probes further."""
    nprobe = getattr(params, "nprobe", None)
    if nprobe is None:
        further = 0 if allowed is None else math.ceil(nlist * FEW_ALLOWED / max(allowed, 1))
        nprobe = max(usual, further)
    if nprobe < 1:
        raise ValueError(f"expected nprobe of 1 or more, got {nprobe}")
    return min(nprobe, nlist)
