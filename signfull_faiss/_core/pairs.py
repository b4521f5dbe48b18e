"""The pairs of stored rows whose score passes a threshold. Both sides are codes."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from signfull_faiss._coding import scalars
from signfull_faiss._coding.codec import Codec
from signfull_faiss._coding.encoders import fidelity
from signfull_faiss._coding.encoding import decode, decode_signs, is_zero
from signfull_faiss._core.coded import CodedEngine
from signfull_faiss._core.engine import Engine, Matches, Projected, SearchOptions
from signfull_faiss._kernels.algebra import unit
from signfull_faiss._runtime.arrays import Arrays, slices, unpack_signs
from signfull_faiss._runtime.notices import progress

_CHUNK = 1024
_AsQueries = Callable[[Arrays], tuple[np.ndarray, Projected | None]]


def near_duplicates(engine: Engine, threshold: float) -> tuple[np.ndarray, np.ndarray]:
    """For a table with no tombstones."""
    if not engine.metric.is_distance:
        raise ValueError(
            "near duplicates need the metric 'cosine' or 'l2': ip measures no distance"
        )
    rows = np.arange(len(engine.table))
    if isinstance(engine, CodedEngine) and not (engine.codec.list_centred or engine.codec.refine):
        found = _join_by_signs(engine, threshold, rows)
    else:
        found = _join(engine, threshold, rows, None, lambda batch: (engine.decode(batch), None))
    first, second, values = Matches.joined(found)
    # Most pairs are found from both ends.
    pairs, once = np.unique(np.sort([first, second], axis=0).T, axis=0, return_index=True)
    order = np.argsort(-engine.metric.sign * values[once], kind="stable")
    return values[once][order], pairs[order]


def _join_by_signs(engine: CodedEngine, threshold: float, rows: np.ndarray) -> list[Matches]:
    """For rows whose codes are too coarse to decode into queries."""
    codec, table = engine.codec, engine.table
    hamming = type(engine)(replace(codec, estimator="rho_1"), table, engine.settings)
    by_hamming = partial(_join, hamming, threshold, ask=partial(_as_queries, hamming.codec))
    if not codec.encoder.learns:
        return by_hamming(rows, None)
    gains = [table.store.take(rows[part])["gain"] for part in slices(len(rows), 2**16)]
    fitted = np.concatenate([rows[:0], *gains]) > 0
    targets = None if fitted.all() else rows[fitted]
    found = _join(engine, threshold, rows, targets, partial(_as_queries, codec))
    return found + by_hamming(rows[~fitted], rows[~fitted])


def _join(
    engine: Engine, threshold: float, rows: np.ndarray, targets: np.ndarray | None, ask: _AsQueries
) -> list[Matches]:
    """Each pair of one of `rows` with another row among `targets`, by their ids."""
    table, found = engine.table, []
    among = None if targets is None else engine.select(targets)
    with progress("joining", len(rows), "row") as bar:
        for chunk in (rows[part] for part in slices(len(rows), _CHUNK)):
            x, projected = ask(table.store.take(chunk))
            queries, ids, values = engine.matches(
                x, threshold, SearchOptions(allow_list=among), projected
            )
            own = table.ids.of(chunk[queries])
            found.append(Matches(own[own != ids], ids[own != ids], values[own != ids]))
            bar.update(len(chunk))
    return found


def _as_queries(codec: Codec, batch: Arrays) -> tuple[np.ndarray, Projected | None]:
    """Vectors that choose the lists, and the projections that are scored, where those differ."""
    encoder, y = codec.encoder, unpack_signs(batch["codes"])
    x = y * ~is_zero(codec, batch)[:, None] if codec.is_wide else decode(codec, batch)
    if codec.estimator == "learned":
        # A decoded direction falls short of its row by the cosine between them; make that up.
        estimator, t = codec.estimators[0], np.linspace(0, 2, 401)
        fitted = np.interp(1, t * (estimator.linear + estimator.cubic * t * t), t)
        kept = np.where(batch["gain"] == 0, fidelity(encoder.d, encoder.nbits), fitted)
        y = encoder.project(unit(decode_signs(encoder, batch))) / np.float32(kept[:, None])
    length = scalars.radius(batch) if "radius" in batch else np.ones(len(y), np.float32)
    return x, Projected(y, length)
