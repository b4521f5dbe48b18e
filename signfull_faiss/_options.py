"""From the constructor's arguments to an untrained quantizer and an empty store."""

import re
from typing import Any

import faiss
import numpy as np

from signfull_faiss import _checks as checks
from signfull_faiss import _encoders
from signfull_faiss._coding import refinement
from signfull_faiss._coding.quantizer import ESTIMATORS, Quantizer
from signfull_faiss._encoders import Encoder
from signfull_faiss._stores import binary
from signfull_faiss._stores.base import Store
from signfull_faiss._stores.fastscan import FastScan


def new_encoder(name: str, d: Any, nbits: Any, seed: Any, **arrays: np.ndarray) -> Encoder:
    d = checks.integer("d", d, 1, checks.MAX_D)
    if nbits is None and d > checks.MAX_NBITS:
        raise ValueError(f"d = {d:,} is too wide for one bit a column: pass nbits, such as 256")
    nbits = checks.integer("nbits", d + -d % 8 if nbits is None else nbits, 1, checks.MAX_NBITS)
    if nbits % 8:
        raise ValueError(
            f"expected nbits to be a multiple of 8, got {nbits}; try {nbits + -nbits % 8}"
        )
    return _encoders.BY_NAME[name](d, nbits, checks.integer("seed", seed, 0, 2**64 - 1), **arrays)


def new_parts(
    encoder: Encoder, metric: Any, center: Any, store: Any, estimator: Any, refine: Any, spill: Any
) -> tuple[Quantizer, Store]:
    if not isinstance(store, str | faiss.IndexBinary):
        raise TypeError(f"expected a name or a faiss.IndexBinary for store, got {store!r}")
    scan = re.fullmatch(r"(?:IVF(\d+),)?FastScan", store) if isinstance(store, str) else None
    if not (isinstance(center, str) and center == "lists"):
        center = checks.flag("center (or 'lists')", center) or encoder.learns
    if encoder.learns and estimator is not None:
        raise ValueError(f"learned codes have their own estimator: drop estimator={estimator!r}")
    estimator = checks.choice("estimator", "rho_sn" if estimator is None else estimator, ESTIMATORS)
    quantizer = Quantizer(
        encoder,
        checks.metric(metric),
        "learned" if encoder.learns else estimator,
        center,
        nlist=binary.number_in(store, scan[1], 1, checks.MAX_NLIST) if scan and scan[1] else 0,
        refine=checks.integer("refine", refine, -(2**63), 2**63),
        spill=checks.flag("spill", spill),
    )
    if fault := _fault(quantizer, bool(scan)):
        raise ValueError(fault)
    if scan:
        return quantizer, fastscan_for(quantizer)
    make = binary.named if isinstance(store, str) else binary.around
    return quantizer, make(store, encoder.nbits, quantizer.dtypes)


def fastscan_for(quantizer: Quantizer) -> FastScan:
    encoder, copies = quantizer.encoder, 1 + quantizer.spill
    size = refinement.record_size(encoder.d, quantizer.refine)
    return FastScan(encoder.nbits, quantizer.dtypes, quantizer.nlist, copies, size)


def require_alike(ours: tuple[Quantizer, Store], theirs: tuple[Quantizer, Store]) -> None:
    """Only then do the codes of one index mean the same in the other."""

    def describe(quantizer: Quantizer, store: Store) -> dict[str, Any]:
        encoder, centres = quantizer.encoder, quantizer.centres
        return {
            "d": encoder.d,
            "nbits": encoder.nbits,
            "metric": quantizer.metric.name,
            "encoder": encoder.name,
            "seed": encoder.seed,
            "center": str(quantizer.center),
            "refine": quantizer.refine,
            "spill": quantizer.spill,
            "mean": quantizer.mean,
            "projection": encoder.projections,
            "thresholds": encoder.thresholds,
            "lists": centres.vectors if centres else store.nlist and store.model().get("faiss"),
        }

    first, second = describe(*ours), describe(*theirs)
    for name in first:
        if not np.array_equal(first[name], second[name]):
            raise ValueError(
                f"cannot merge indexes that differ in their {name}; make both from one trained, "
                "empty index with copy.deepcopy"
            )


def _fault(quantizer: Quantizer, fastscan: bool) -> str | None:
    """Why these options make no sense together, and what to use."""
    encoder, refine = quantizer.encoder, quantizer.refine
    if quantizer.center and quantizer.is_wide:
        return f"centring would make rows of {encoder.d:,} columns dense: use center=False"
    if quantizer.list_centred and not quantizer.nlist:
        return "center='lists' needs a store like 'IVF1024,FastScan'; for others use center=True"
    if quantizer.spill and quantizer.nlist < 2:
        return "spill=True needs two lists or more: use a store like 'IVF1024,FastScan'"
    if refine not in refinement.BITS:
        return f"expected refine of 0, 2, 4 or 8 bits a coordinate, got {refine}"
    if refine and not fastscan:
        return "refine needs store='FastScan' or 'IVF1024,FastScan'; for others use a RefineIndex"
    if refine and encoder.name == "gaussian":
        return "refine needs encoder='learned' or 'orthogonal'; for 'gaussian' use a RefineIndex"
    if (refine or quantizer.list_centred) and quantizer.estimator in ("rho_1", "mle"):
        return (
            "refine and center='lists' need scores that are linear in the query: "
            f"drop estimator={quantizer.estimator!r}"
        )
    if fastscan and encoder.name == "adopted":
        return "adopted bits stay in a binary store"
    return None
