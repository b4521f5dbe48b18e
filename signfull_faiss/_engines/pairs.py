"""The pairs of stored rows whose score passes a threshold. Both sides are codes."""

from dataclasses import replace

import numpy as np

from signfull_faiss import _scalars as scalars
from signfull_faiss._arrays import Arrays, slices, unit, unpacked
from signfull_faiss._coding.decoding import decode, is_zero, rebuilt_from
from signfull_faiss._coding.quantizer import Quantizer
from signfull_faiss._encoders.orthogonal import fidelity
from signfull_faiss._engines import engine_for
from signfull_faiss._engines.base import Engine, Matches, Projected
from signfull_faiss._progress import progress

_CHUNK = 1024


def near_duplicates(engine: Engine, threshold: float) -> tuple[np.ndarray, np.ndarray]:
    """For a table with no hidden rows."""
    quantizer, table = engine.quantizer, engine.table
    if not quantizer.metric.is_distance:
        raise ValueError(
            "near duplicates need the metric 'cosine' or 'l2': ip measures no distance"
        )
    rows = np.arange(len(table))
    by_signs = engine_for(replace(quantizer, estimator="rho_1"), table, engine.device)
    if quantizer.list_centred or quantizer.refine:
        found = _join(engine, threshold, rows, None)
    elif quantizer.encoder.learns:
        gains = [table.store.take(rows[part])["gain"] for part in slices(len(rows), 2**16)]
        fitted = np.concatenate([rows[:0], *gains]) > 0
        found = _join(engine, threshold, rows, None if fitted.all() else rows[fitted])
        found += _join(by_signs, threshold, rows[~fitted], rows[~fitted])
    else:
        found = _join(by_signs, threshold, rows, None)
    first, second, values = Matches.joined(found)
    # Most pairs are found from both ends.
    pairs, once = np.unique(np.sort([first, second], axis=0).T, axis=0, return_index=True)
    order = np.argsort(-quantizer.metric.sign * values[once], kind="stable")
    return values[once][order], pairs[order]


def _join(
    engine: Engine, threshold: float, rows: np.ndarray, targets: np.ndarray | None
) -> list[Matches]:
    """Each pair of one of `rows` with another row among `targets`, by their ids."""
    table, found = engine.table, []
    among = None if targets is None else engine.select(targets)
    with progress("joining", len(rows), "row") as bar:
        for chunk in (rows[part] for part in slices(len(rows), _CHUNK)):
            x, projected = _as_queries(engine.quantizer, table.store.take(chunk))
            queries, ids, values = engine.matches(x, threshold, None, among, projected)
            own = table.ids.of(chunk[queries])
            found.append(Matches(own[own != ids], ids[own != ids], values[own != ids]))
            bar.update(len(chunk))
    return found


def _as_queries(quantizer: Quantizer, batch: Arrays) -> tuple[np.ndarray, Projected | None]:
    """Vectors that choose the lists, and the projections that are scored, where those differ."""
    encoder, y = quantizer.encoder, unpacked(batch["codes"])
    x = y * ~is_zero(quantizer, batch)[:, None] if quantizer.is_wide else decode(quantizer, batch)
    if quantizer.list_centred or quantizer.refine:
        return x, None
    if quantizer.estimator == "learned":
        # A decoded direction falls short of its row by the cosine between them; make that up.
        estimator, t = quantizer.estimators[0], np.linspace(0, 2, 401)
        fitted = np.interp(1, t * (estimator.linear + estimator.cubic * t * t), t)
        kept = np.where(batch["gain"] == 0, fidelity(encoder.d, encoder.nbits), fitted)
        y = encoder.project(unit(rebuilt_from(encoder, batch))) / np.float32(kept[:, None])
    length = scalars.radius(batch) if "radius" in batch else np.ones(len(y), np.float32)
    return x, Projected(y, length)
