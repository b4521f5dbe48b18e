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
    """The values and the pairs of ids, best first. The table must have no tombstones."""
    if not engine.metric.is_distance:
        raise ValueError(
            "near duplicates need the metric 'cosine' or 'l2': ip measures no distance"
        )
    rows = np.arange(len(engine.table))
    if isinstance(engine, CodedEngine) and not (engine.codec.list_centred or engine.codec.refine):
        found = _find_pairs_by_signs(engine, threshold, rows)
    else:
        found = _find_pairs(engine, threshold, lambda batch: (engine.decode(batch), None), rows)
    first, second, values = Matches.joined(found)
    # Most pairs are found from both ends.
    pairs, once = np.unique(np.sort([first, second], axis=0).T, axis=0, return_index=True)
    order = np.argsort(-engine.metric.sign * values[once], kind="stable")
    return values[once][order], pairs[order]


def _find_pairs_by_signs(engine: CodedEngine, threshold: float, rows: np.ndarray) -> list[Matches]:
    """Compare projections, where the codes are too coarse to decode into queries."""
    codec, table = engine.codec, engine.table
    hamming = type(engine)(replace(codec, estimator="rho_1"), table, engine.settings)
    as_signs = partial(_as_queries, hamming.codec)
    if not codec.encoder.learns:
        return _find_pairs(hamming, threshold, as_signs, rows)
    gains = [table.store.take(rows[part])["gain"] for part in slices(len(rows), 2**16)]
    fitted = np.concatenate([rows[:0], *gains]) > 0
    targets = None if fitted.all() else rows[fitted]
    found = _find_pairs(engine, threshold, partial(_as_queries, codec), rows, targets)
    return found + _find_pairs(hamming, threshold, as_signs, rows[~fitted], rows[~fitted])


def _find_pairs(
    engine: Engine,
    threshold: float,
    as_queries: _AsQueries,
    rows: np.ndarray,
    targets: np.ndarray | None = None,
) -> list[Matches]:
    """Each pair of one of `rows` with another of `targets`, or of all, by their ids."""
    table, found = engine.table, []
    options = SearchOptions(allow_list=None if targets is None else engine.select(targets))
    with progress("joining", len(rows), "row") as bar:
        for chunk in (rows[part] for part in slices(len(rows), _CHUNK)):
            x, projected = as_queries(table.store.take(chunk))
            queries, ids, values = engine.matches(x, threshold, options, projected)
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
