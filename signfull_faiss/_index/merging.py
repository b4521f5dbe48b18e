"""Whether the rows of one index mean the same in another, as `merge_from` needs."""

from typing import Any

import numpy as np

from signfull_faiss._core.state import State

_OPTIONS = ("d", "nbits", "metric", "encoder", "seed", "center", "refine", "spill")


def require_alike(target: State, source: State) -> None:
    """An index with a recall can code a flat index's vectors, whatever its own training is."""
    ours, theirs = (_training(state, target.can_move_rows) for state in (target, source))
    for name in ("d", "metric") if target.goal and not source.codec else ours:
        if not np.array_equal(ours[name], theirs[name]):
            raise ValueError(
                f"cannot merge indexes that differ in their {name}; make both from one trained, "
                "empty index with copy.deepcopy"
            )


def _training(state: State, lists_may_differ: bool) -> dict[str, Any]:
    facts = {name: str(state.describe()[name]) for name in _OPTIONS}
    if state.codec is None:
        return facts
    codec, store = state.codec.as_trained if lists_may_differ else state.codec, state.table.store
    encoder, centroids = codec.encoder, codec.centroids
    return facts | {
        "mean": codec.mean,
        "projection": encoder.projections,
        "thresholds": encoder.thresholds,
        "lists": centroids.vectors if centroids else store.nlist and store.model().get("faiss"),
    }
