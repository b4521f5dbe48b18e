"""Keep each document once in a ranking of chunks."""

from numba import int64, uint64

from signfull_faiss._kernels.array_types import Floats2, Longs, Longs2
from signfull_faiss._kernels.compiler import Kernel

_GOLDEN = 0x9E3779B97F4A7C15  # Fibonacci hashing


@Kernel
def keep_first_of_each(scores: Floats2, ids: Longs2, seen: Longs, D: Floats2, I: Longs2) -> None:
    """Copy each id's first place in a row to `D` and `I`, until those are full or an id is -1.

    `seen` is scratch for a hash table, with more places than ids to keep.
    """
    for query in range(len(ids)):
        for slot in range(len(seen)):
            seen[slot] = -1
        count = 0
        for place, id in enumerate(ids[query]):
            if id < 0 or count == I.shape[1]:
                break
            slot = int64((uint64(id) * uint64(_GOLDEN) >> uint64(32)) * uint64(len(seen)) >> 32)
            while seen[slot] >= 0 and seen[slot] != id:
                slot = slot + 1 if slot + 1 < len(seen) else 0
            if seen[slot] < 0:
                seen[slot], D[query, count], I[query, count] = id, scores[query, place], id
                count += 1
