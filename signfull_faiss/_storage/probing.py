"""How many lists a search probes."""

import math
from typing import Any, NamedTuple

# Lists and graphs find few of the rows that a narrow selector admits; so few are all looked at.
FEW_ALLOWED = 3200


class Tuned(NamedTuple):
    """The effort that was measured to give an index's recall, for one k."""

    k: int
    nprobe: int
    candidates: int
    contrast: float = 0.0  # a query whose lists stand out less than this goes on to more of them

    def for_k(self, k: int, rows_a_list: float) -> tuple[int, int]:
        """Further neighbours lie in more lists, which must also hold them several times over."""
        more = max(k / self.k, 1)
        nprobe = max(self.nprobe * more**0.6, 6 * (k - self.k) / max(rows_a_list, 1))
        return math.ceil(nprobe), round(self.candidates * more)


def nprobe_for(params: Any, usual: int, nlist: int, allowed: float | None = None) -> int:
    """`SearchParametersIVF` decides, as in FAISS. Otherwise a narrow selector probes further."""
    nprobe = getattr(params, "nprobe", None)
    if nprobe is None:
        further = 0 if allowed is None else math.ceil(nlist * FEW_ALLOWED / max(allowed, 1))
        nprobe = max(usual, further)
    if nprobe < 1:
        raise ValueError(f"expected nprobe of 1 or more, got {nprobe}")
    return min(nprobe, nlist)
