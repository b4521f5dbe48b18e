"""How hard a search works: what the user has set, and what the index has measured."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

# IVF and graph searches find few of the rows that a narrow selector admits. So if it admits no
# more than this many, all of them are scored.
FEW_ALLOWED = 3200


class Effort(NamedTuple):
    nprobe: int
    candidates: int
    contrast: float = 0.0  # a query whose nearest lists stand out less than this probes more


@dataclass(frozen=True)
class Settings:
    nprobe: int = 0  # 0 leaves it to `tuned`
    efSearch: int = 0
    candidates: int | None = None  # None leaves it to `tuned`, or to `k_factor`
    k_factor: int = 3  # candidates for each result
    link_gain: int = 1  # how many times more lists give the same recall without links
    tuned: Effort | None = None  # the effort that was measured to reach the index's recall
    tuned_k: int = 10  # the k that it was measured for
    device: Any = None  # where JAX works

    def effort(self, k: int, rows_per_list: float) -> Effort:
        """For a search with no filter. A user's `nprobe` comes before the tuned one."""
        if self.tuned is None:
            return Effort(self.nprobe or 1, max(k, 10) * self.k_factor)
        # Further neighbours lie in more lists, which must also hold them several times over.
        more, extra = max(k / self.tuned_k, 1), k - self.tuned_k
        nprobe = math.ceil(max(self.tuned.nprobe * more**0.6, 6 * extra / max(rows_per_list, 1)))
        candidates = round(self.tuned.candidates * more)
        return Effort(self.nprobe or nprobe, candidates, self.tuned.contrast * (not self.nprobe))


def nprobe_for(params: Any, usual: int, nlist: int, allowed: float | None = None) -> int:
    """`SearchParametersIVF` decides, as in FAISS. Otherwise a narrow selector probes further."""
    nprobe = getattr(params, "nprobe", None)
    if nprobe is None:
        further = 0 if allowed is None else math.ceil(nlist * FEW_ALLOWED / max(allowed, 1))
        nprobe = max(usual, further)
    if nprobe < 1:
        raise ValueError(f"expected nprobe of 1 or more, got {nprobe}")
    return min(nprobe, nlist)
