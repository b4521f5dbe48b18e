"""From the constructor's arguments to an empty, untrained index."""

import re
from typing import Any

import faiss
import numpy as np

from signfull_faiss._coding import encoders
from signfull_faiss._coding.codec import ESTIMATORS, Codec
from signfull_faiss._coding.encoders import Encoder
from signfull_faiss._core.goal import USUAL_RECALL, WIDEST, Goal
from signfull_faiss._core.state import State
from signfull_faiss._inputs import checks
from signfull_faiss._kernels.ivf.views import MOST_EDGES
from signfull_faiss._storage import binary
from signfull_faiss._storage.records import BITS

_DEFAULTS: dict[str, Any] = dict(
    nbits=None,
    encoder="orthogonal",
    center=False,
    store="BFlat",
    estimator=None,
    refine=0,
    spill=False,
    links=0,
)


def empty_state(d: Any, metric: Any, seed: Any, recall: Any, options: dict[str, Any]) -> State:
    """Self-tuning, unless one of the `options` is not None."""
    given = {name: value for name, value in options.items() if value is not None}
    if given and recall is None:
        chosen = _DEFAULTS | given
        name = checks.choice("encoder", chosen.pop("encoder"), encoders.PUBLIC)
        return new_state(new_encoder(name, d, chosen.pop("nbits"), seed), metric, **chosen)
    if names := [name for name, value in given.items() if value != _DEFAULTS[name]]:
        raise ValueError(
            f"with recall, the index chooses {names[0]} for itself: drop one of the two arguments"
        )
    goal = Goal.checked(USUAL_RECALL if recall is None else recall, metric, seed=seed, grows=True)
    if checks.integer("d", d, 1, checks.MAX_D) > WIDEST:
        raise ValueError(
            f"d = {d:,} is too wide for a self-tuning index, which takes up to {WIDEST:,}: pass "
            "nbits, such as 256, and encoder='gaussian'"
        )
    return State.flat(int(d), goal)


def new_encoder(name: str, d: Any, nbits: Any, seed: Any, **arrays: np.ndarray) -> Encoder:
    d = checks.integer("d", d, 1, checks.MAX_D)
    if nbits is None and d > checks.MAX_NBITS:
        raise ValueError(f"d = {d:,} is too wide for one bit a column: pass nbits, such as 256")
    nbits = checks.integer("nbits", d + -d % 8 if nbits is None else nbits, 1, checks.MAX_NBITS)
    if nbits % 8:
        raise ValueError(
            f"expected nbits to be a multiple of 8, got {nbits}; try {nbits + -nbits % 8}"
        )
    return encoders.BY_NAME[name](d, nbits, checks.integer("seed", seed, 0, 2**64 - 1), **arrays)


def new_state(
    encoder: Encoder,
    metric: Any,
    center: Any,
    store: Any,
    estimator: Any,
    refine: Any,
    spill: Any,
    links: Any = 0,
) -> State:
    if not isinstance(store, str | faiss.IndexBinary):
        raise TypeError(f"expected a name or a faiss.IndexBinary for store, got {store!r}")
    scan = re.fullmatch(r"(?:IVF(\d+),)?FastScan", store) if isinstance(store, str) else None
    if not (isinstance(center, str) and center == "lists"):
        center = checks.flag("center (or 'lists')", center) or encoder.learns
    if encoder.learns and estimator is not None:
        raise ValueError(f"learned codes have their own estimator: drop estimator={estimator!r}")
    estimator = checks.choice("estimator", "rho_sn" if estimator is None else estimator, ESTIMATORS)
    codec = Codec(
        encoder,
        checks.metric(metric),
        "learned" if encoder.learns else estimator,
        center,
        nlist=binary.number_in(store, scan[1], 1, checks.MAX_NLIST) if scan and scan[1] else 0,
        refine=checks.integer("refine", refine, -(2**63), 2**63),
        spill=checks.flag("spill", spill),
        links=checks.integer("links", links, 0, MOST_EDGES),
    )
    if fault := _fault(codec, bool(scan)):
        raise ValueError(fault)
    if scan:
        return State.coded(codec, codec.new_store())
    make = binary.named if isinstance(store, str) else binary.around
    return State.coded(codec, make(store, encoder.nbits, codec.dtypes))


def _fault(codec: Codec, fastscan: bool) -> str | None:
    """Why these options make no sense together, and what to use."""
    encoder, refine = codec.encoder, codec.refine
    if codec.center and codec.is_wide:
        return f"centring would make vectors of {encoder.d:,} dimensions dense: use center=False"
    if codec.list_centred and not codec.nlist:
        return "center='lists' needs a store like 'IVF1024,FastScan'; for others use center=True"
    if codec.spill and codec.nlist < 2:
        return "spill=True needs two lists or more: use a store like 'IVF1024,FastScan'"
    if refine not in BITS:
        return f"expected refine of 0, 2, 4 or 8 bits a coordinate, or 5 or 6, got {refine}"
    if codec.links and not (refine and codec.nlist):
        return "links need refine, and a store like 'IVF1024,FastScan'"
    if refine and not fastscan:
        return "refine needs store='FastScan' or 'IVF1024,FastScan'; for others use a RefineIndex"
    if refine and encoder.name == "gaussian":
        return "refine needs encoder='learned' or 'orthogonal'; for 'gaussian' use a RefineIndex"
    if (refine or codec.list_centred) and codec.estimator in ("rho_1", "mle"):
        return (
            "refine and center='lists' need scores that are linear in the query: "
            f"drop estimator={codec.estimator!r}"
        )
    if fastscan and encoder.name == "adopted":
        return "adopted bits stay in a binary store"
    return None
