"""Format version 1, in which a FastScan store saved its rows in order, as a binary store does."""

from dataclasses import replace
from typing import Any

import numpy as np

from signfull_faiss._coding.centres import Centres
from signfull_faiss._coding.codec import Codec
from signfull_faiss._inputs.checks import finite, shaped
from signfull_faiss._runtime.arrays import Arrays
from signfull_faiss._storage.fastscan import FastScan

DEFAULTS: dict[str, Any] = {
    "version": 1,
    "refine": 0,
    "spill": False,
    "candidates": None,
    "tuning": None,
}


def migrate(codec: Codec, store: FastScan, arrays: Arrays, count: int) -> Codec:
    """Put the rows into blocks, with their signs and scalars as they were."""
    encoder, nlist, dtypes = codec.encoder, codec.nlist, dict(codec.dtypes)
    if nlist:
        dtypes["list"] = np.min_scalar_type(nlist - 1).type
    batch = {name: shaped(name, arrays[f"column/{name}"], dtypes[name], count) for name in dtypes}
    batch["codes"] = shaped("codes", arrays["rows/codes"], np.uint8, count, encoder.nbits // 8)
    if count:
        store.append(batch)
    if not nlist or not len(arrays["store/centroids"]):
        return codec
    # Lists were ranked by y . centroid, which is the centred query times centroid @ projection.
    vectors = finite("centroids", arrays["store/centroids"], nlist, encoder.nbits)
    vectors = vectors if encoder.projections is None else vectors @ encoder.projections[0]
    return replace(codec, centres=Centres.of(vectors, encoder.nbits, spherical=True))
