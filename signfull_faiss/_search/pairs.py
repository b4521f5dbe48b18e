"""The pairs of stored rows whose score passes a threshold. Both sides are codes."""

from dataclasses import replace

import numpy as np

from signfull_faiss._coding import scalars
from signfull_faiss._coding.codec import Codec
from signfull_faiss._coding.decoding import decode, is_zero, rebuilt_from
from signfull_faiss._coding.encoders.orthogonal import fidelity
from signfull_faiss._kernels.coding.vectors import unit
from signfull_faiss._runtime.arrays import Arrays, slices, unpacked
from signfull_faiss._runtime.progress import progress
from signfull_faiss._search import engine_for
from signfull_faiss._search.engine import Engine, Matches, Projected

_CHUNK = 1024


def near_duplicates(engine: Engine, threshold: float) -> tuple[np.ndarray, np.ndarray]:
    """For a table with no hidden rows."""
    codec, table = engine.codec, engine.table
    if not codec.metric.is_distance:
        raise ValueError(
            "near duplicates need the metric 'cosine' or 'l2': ip measures no distance"
        )
    rows = np.arange(len(table))
    by_signs = engine_for(replace(codec, estimator="rho_1"), table, engine.device)
    if _decodes_well(codec):
        found = _join(engine, threshold, rows, None)
    elif codec.encoder.learns:
        gains = [table.store.take(rows[part])["gain"] for part in slices(len(rows), 2**16)]
        fitted = np.concatenate([rows[:0], *gains]) > 0
        found = _join(engine, threshold, rows, None if fitted.all() else rows[fitted])
        found += _join(by_signs, threshold, rows[~fitted], rows[~fitted])
    else:
        found = _join(by_signs, threshold, rows, None)
    first, second, values = Matches.joined(found)
    # Most pairs are found from both ends.
    pairs, once = np.unique(np.sort([first, second], axis=0).T, axis=0, return_index=True)
    order = np.argsort(-codec.metric.sign * values[once], kind="stable")
    return values[once][order], pairs[order]


def _decodes_well(codec: Codec) -> bool:
    return bool(codec.list_centred or codec.refine or codec.encoder.is_exact)


def _join(
    engine: Engine, threshold: float, rows: np.ndarray, targets: np.ndarray | None
) -> list[Matches]:
    """Each pair of one of `rows` with another row among `targets`, by their ids."""
    table, found = engine.table, []
    among = None if targets is None else engine.select(targets)
    with progress("joining", len(rows), "row") as bar:
        for chunk in (rows[part] for part in slices(len(rows), _CHUNK)):
            x, projected = _as_queries(engine.codec, table.store.take(chunk))
            queries, ids, values = engine.matches(x, threshold, None, among, projected)
            own = table.ids.of(chunk[queries])
            found.append(Matches(own[own != ids], ids[own != ids], values[own != ids]))
            bar.update(len(chunk))
    return found


def _as_queries(codec: Codec, batch: Arrays) -> tuple[np.ndarray, Projected | None]:
    """Vectors that choose the lists, and the projections that are scored, where those differ."""
    if _decodes_well(codec):
        return decode(codec, batch), None
    encoder, y = codec.encoder, unpacked(batch["codes"])
    x = y * ~is_zero(codec, batch)[:, None] if codec.is_wide else decode(codec, batch)
    if codec.estimator == "learned":
        # A decoded direction falls short of its row by the cosine between them; make that up.
        estimator, t = codec.estimators[0], np.linspace(0, 2, 401)
        fitted = np.interp(1, t * (estimator.linear + estimator.cubic * t * t), t)
        kept = np.where(batch["gain"] == 0, fidelity(encoder.d, encoder.nbits), fitted)
        y = encoder.project(unit(rebuilt_from(encoder, batch))) / np.float32(kept[:, None])
    length = scalars.radius(batch) if "radius" in batch else np.ones(len(y), np.float32)
    return x, Projected(y, length)
