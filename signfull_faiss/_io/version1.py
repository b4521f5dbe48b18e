"""Format version 1, in which a FastScan store saved its rows in order, as a binary store does."""

from dataclasses import replace
from typing import Any

import numpy as np

from signfull_faiss._arrays import Arrays
from signfull_faiss._checks import finite, shaped
from signfull_faiss._coding.centres import Centres
from signfull_faiss._coding.quantizer import Quantizer
from signfull_faiss._stores.fastscan import FastScan

DEFAULTS: dict[str, Any] = {
    "version": 1,
    "refine": 0,
    "spill": False,
    "candidates": None,
    "tuning": None,
}


def migrate(quantizer: Quantizer, store: FastScan, arrays: Arrays, count: int) -> Quantizer:
    """Put the rows into blocks, with their signs and scalars as they were."""
    encoder, nlist, dtypes = quantizer.encoder, quantizer.nlist, dict(quantizer.dtypes)
    if nlist:
        dtypes["list"] = np.min_scalar_type(nlist - 1).type
    batch = {name: shaped(name, arrays[f"column/{name}"], dtypes[name], count) for name in dtypes}
    batch["codes"] = shaped("codes", arrays["rows/codes"], np.uint8, count, encoder.nbits // 8)
    if count:
        store.append(batch)
    if not nlist or not len(arrays["store/centroids"]):
        return quantizer
    # Lists were ranked by y . centroid, which is the centred query times centroid @ projection.
    vectors = finite("centroids", arrays["store/centroids"], nlist, encoder.nbits)
    vectors = vectors if encoder.projections is None else vectors @ encoder.projections[0]
    return replace(quantizer, centres=Centres.of(vectors, encoder.nbits, spherical=True))
