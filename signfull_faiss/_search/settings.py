"""How hard a search works: what the user has set, and what the index has measured."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

from signfull_faiss._search.rule import Rule, allowed_misses

# IVF and graph searches find few of the rows that a narrow selector admits. So if it admits no
# more than this many, all of them are scored.
FEW_ALLOWED = 3200
SET_BY_USERS = ("nprobe", "efSearch", "candidates", "device")


class Effort(NamedTuple):
    nprobe: int
    candidates: int


@dataclass(frozen=True)
class Settings:
    nprobe: int = 0  # 0 leaves it to a self-tuning index
    efSearch: int = 0
    candidates: int | None = None  # None leaves it to a self-tuning index, or to `k_factor`
    k_factor: int = 3  # candidates for each result
    device: Any = None  # where JAX works
    # The rest are a self-tuning index's.
    rule: Rule | None = None
    correction: float = 0.0  # from `tune`: the allowed misses are multiplied by exp(-correction)
    usual: Effort | None = None  # what a test query took to reach the target
    usual_k: int = 10  # with this k

    def allowed_misses(self, recall: float) -> float:
        """The share of the neighbours that a search may miss, on the way to this recall."""
        assert self.rule
        return allowed_misses(recall, self.rule.loss) * math.exp(-self.correction)


def nprobe_for(params: Any, usual: int, nlist: int, allowed: float | None = None) -> int:
    """`SearchParametersIVF` decides, as in FAISS. Otherwise a narrow selector probes further."""
    nprobe = getattr(params, "nprobe", None)
    if nprobe is None:
        further = 0 if allowed is None else math.ceil(nlist * FEW_ALLOWED / max(allowed, 1))
        nprobe = max(usual, further)
    if nprobe < 1:
        raise ValueError(f"expected nprobe of 1 or more, got {nprobe}")
    return min(nprobe, nlist)
