"""The kernels that Python calls. `load_query` comes first, and the others use what it leaves."""

from numba import int64

from signfull_faiss._kernels import references
from signfull_faiss._kernels.compiling import Kernel
from signfull_faiss._kernels.layout import Bytes, Flags, Floats, Floats2, Ints
from signfull_faiss._kernels.maxsim import probing, query, scoring
from signfull_faiss._kernels.maxsim.layout import Search


@Kernel
def score(memory: Bytes, documents: Ints, width: int, totals: Floats) -> None:
    """Add each document's score to `totals`: from so many bytes of signs, or with 0 a rough one."""
    call = references.read(memory, Search)
    scoring.score_centroids(call, documents)
    if width:
        scoring.by_signs(call, documents, width, totals)
    else:
        scoring.by_centroids(call, documents, totals)
        scoring.by_offsets(call, documents, totals)


@Kernel
def score_offsets(memory: Bytes, documents: Ints, totals: Floats) -> None:
    """Add the part of each document's score that is due to its offset."""
    scoring.by_offsets(references.read(memory, Search), documents, totals)


@Kernel
def probe(memory: Bytes, nprobe: int, allowed: Flags) -> int:
    """Leave documents in `Scratch.found` and their scores in `rough`, and return their count.

    If `allowed` is empty, every document is.
    """
    call = references.read(memory, Search)
    probed, floor = probing.route(call.quantizer, call.bonuses, call.scratch, nprobe)
    found = int64(0)
    for postings in (call.postings, call.recent):
        found = probing.gather(call, postings, probed, floor, allowed, found)
    probing.add_up(floor, 2 * call.quantizer.unit, call.scratch, found)
    return found


@Kernel
def load_query(memory: Bytes, directions: Floats2, lengths: Floats) -> None:
    """Up to `LANES` vectors."""
    call = references.read(memory, Search)
    query.fill_lanes(directions, lengths, call.quantizer, call.scratch)
    query.tabulate(call.quantizer.decoder, call.scratch)


@Kernel
def write_search(memory: Bytes, arguments: Search) -> None:
    references.write(memory, arguments)
