"""Earlier format versions, brought up to the current one as they open.

Version 4 has no stopping rule, which is fitted when it is first needed. In place of a correction it
has the user's `queries`, with `query_starts` if they are of many vectors. Version 3 has no commits
and no upkeep. Version 2 has no records either: `rows/refinement` holds each row's levels and then
its factors. It calls `cross_term` "lean", and the routing's `oversampling` "reach". In version 1, a
FastScan store has the arrays of a binary store, and keeps its centroids in `store/centroids`.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from signfull_faiss._coding.centroids import Centroids
from signfull_faiss._coding.codec import Codec
from signfull_faiss._inputs.checks import finite, shaped
from signfull_faiss._runtime.arrays import Arrays, add_prefix, slices
from signfull_faiss._runtime.memory import empty_aligned
from signfull_faiss._storage.fastscan import FastScan

_RENAMED = {
    "column/lean": "column/cross_term",
    "centres/reach": "centres/oversampling",
}
DEFAULTS: dict[str, Any] = dict(
    version=1, refine=0, spill=False, links=0, candidates=None, tuning=None
)


def with_upkeep(facts: dict[str, Any], row_bytes: int) -> dict[str, Any]:
    """Before version 4, `build_index` saved only its settings and what it had measured.

    Those settings were the tuned ones, and not the user's. The file does not say whether its bytes
    were limited, so they are held to what they are.
    """
    if "upkeep" in facts or not (tuning := facts["tuning"]):
        return {"upkeep": None} | facts
    goal = {"recall": tuning["goal"], "metric": facts["metric"], "k": tuning["k"]}
    upkeep = {
        "goal": goal | {"max_bytes": row_bytes, "seed": facts["seed"]},
        "progress": {"ceiling": (1 + 2 * tuning["recall"]) / 3},
        "tuned": [tuning["k"], facts["search"].get("nprobe", 1), facts["candidates"] or 30],
    }
    return facts | {"upkeep": upkeep, "candidates": None, "search": facts["search"] | {"nprobe": 0}}


def renamed(arrays: Arrays) -> Arrays:
    return {_RENAMED.get(name, name): array for name, array in arrays.items()}


def from_version_2(codec: Codec, store: FastScan, arrays: Arrays, count: int) -> FastScan:
    """A refined row had its signs only in its lists, and its levels and factors in one array."""
    assert codec.format
    lists = FastScan(codec.encoder.nbits, codec.dtypes, codec.nlist, store.copies, None, 0)
    lists = lists.loaded(arrays, count)
    lists.verify(None)
    records = empty_aligned((count, codec.format.size), np.uint8)
    width = codec.format.unpack(records)["levels"].shape[1]
    rest = shaped("levels", arrays["rows/refinement"], np.uint8, count, width + 12)
    for part in slices(count, 2**16):
        batch = lists.take(np.arange(part.start, part.stop))
        finer = {"levels": rest[part, :width], "factors": rest[part, width:].view(np.float32)}
        records[part] = codec.format.pack(batch | finer)
    spilled = {}
    if codec.spill:  # its first slot is that of its record, which only the file's slots tell
        spilled = add_prefix("spill", lists.lists.take(lists.slots[:, 1]))
    return store.appended(codec.format.unpack(records) | spilled) if count else store


def from_version_1(
    codec: Codec, store: FastScan, arrays: Arrays, count: int
) -> tuple[Codec, FastScan]:
    """Rows were saved in order, as a binary store's are. They go into blocks as they were."""
    encoder, nlist, dtypes = codec.encoder, codec.nlist, dict(codec.dtypes)
    if nlist:
        dtypes["list"] = np.min_scalar_type(nlist - 1).type
    batch = {name: shaped(name, arrays[f"column/{name}"], dtypes[name], count) for name in dtypes}
    batch["codes"] = shaped("codes", arrays["rows/codes"], np.uint8, count, encoder.nbits // 8)
    store = store.appended(batch) if count else store
    if not nlist or not len(arrays["store/centroids"]):
        return codec, store
    # Lists were ranked by y . centroid, which is the centred query times centroid @ projection.
    vectors = finite("centroids", arrays["store/centroids"], nlist, encoder.nbits)
    vectors = vectors if encoder.projections is None else vectors @ encoder.projections[0]
    return replace(codec, centroids=Centroids.of(vectors, encoder.nbits, spherical=True)), store
