"""For `merge_from`: whether the rows of one index mean the same in another, and their new ids."""

from typing import Any

import numpy as np

from signfull_faiss._core.state import State
from signfull_faiss._inputs import identifiers

_OPTIONS = ("d", "nbits", "metric", "encoder", "seed", "center", "refine", "spill")


def require_alike(target: State, source: State) -> None:
    """An index with a recall can code a flat index's vectors, whatever its own training is."""
    if target.goal and source.codec and not target.codec:
        raise ValueError(
            "this index is still exact, and the other holds codes: merge this one into the other"
        )
    ours, theirs = (_training(state, target.can_move_rows) for state in (target, source))
    for name in ("d", "metric") if target.goal and not source.codec else ours:
        if not np.array_equal(ours[name], theirs[name]):
            raise ValueError(
                f"cannot merge indexes that differ in their {name}; make both from one trained, "
                "empty index with copy.deepcopy"
            )


def merged_ids(target: State, source: State, add_id: int) -> np.ndarray | None:
    """For a source with no tombstones. None if its positions continue after the target's."""
    fixed = source.table.ids.fixed
    continues = add_id == len(target.table) and target.table.ids.fixed is None
    if fixed is None and (continues or not add_id):
        return None
    ids = np.arange(len(source.table)) if fixed is None else source.texts.named(fixed)
    if not add_id:
        return ids
    if ids.dtype == object:
        raise ValueError(f"cannot add {add_id} to text ids: leave add_id out")
    return identifiers.checked(ids.astype(object) + add_id)  # Python's integers do not overflow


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
