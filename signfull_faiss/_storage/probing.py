"""How many lists a search probes."""

import math
from typing import Any

# Lists and graphs find few of the rows that a narrow selector admits; so few are all looked at.
FEW_ALLOWED = 3200


def nprobe_for(params: Any, usual: int, nlist: int, allowed: float | None = None) -> int:
    """`SearchParametersIVF` decides, as in FAISS. Otherwise a narrow selector probes further."""
    nprobe = getattr(params, "nprobe", None)
    if nprobe is None:
        further = 0 if allowed is None else math.ceil(nlist * FEW_ALLOWED / max(allowed, 1))
        nprobe = max(usual, further)
    if nprobe < 1:
        raise ValueError(f"expected nprobe of 1 or more, got {nprobe}")
    return min(nprobe, nlist)
