"""The pairs of stored rows whose score passes a threshold. Both sides are codes."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from signfull_faiss._arrays import unpacked
from signfull_faiss._codec import Codec
from signfull_faiss._encoders.orthogonal import fidelity
from signfull_faiss._progress import progress
from signfull_faiss._scoring import scalars
from signfull_faiss._scoring.model import Queries
from signfull_faiss._search import within
from signfull_faiss._search.nearest import fallen_rows
from signfull_faiss._search.scorer import Scorer
from signfull_faiss._stores.base import Probe
from signfull_faiss._table import Table

_CHUNK = 1024
_FIRST_COUNT = 12  # most rows have no duplicate


def near_duplicates(codec: Codec, table: Table, threshold: float) -> tuple[np.ndarray, np.ndarray]:
    if codec.metric == "ip":
        raise ValueError(
            "near duplicates need the metric 'cosine' or 'l2': ip measures no distance"
        )
    rows, fallen = np.arange(len(table)), fallen_rows(table)
    by_signs = replace(codec, estimator="rho_1")
    passes: list[tuple[Codec, np.ndarray, np.ndarray | None]] = [(by_signs, rows, None)]
    if codec.encoder.learns:
        fitted = np.isin(rows, fallen, invert=True)
        passes = [(codec, rows, fitted if len(fallen) else None), (by_signs, fallen, ~fitted)]
    found = [part for one in passes for part in _join(table, threshold, *one)]
    keys = np.concatenate([np.empty(0, np.int64), *(keys for keys, _ in found)])
    values = np.concatenate([np.empty(0, np.float32), *(values for _, values in found)])
    keys, once = np.unique(keys, return_index=True)  # most pairs are found from both ends
    order = np.argsort(values[once] * (1 if codec.metric == "l2" else -1), kind="stable")
    pairs = table.ids.of(np.stack(np.divmod(keys[order], max(len(table), 1)), axis=1))
    return values[once][order], np.sort(pairs, axis=1)


def _join(
    table: Table, threshold: float, codec: Codec, rows: np.ndarray, targets: np.ndarray | None
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Each pair of one of `rows` with another row among `targets`, as one integer and a score."""
    scorer = Scorer(table, codec.model(), codec.host_model())
    probe, by_signs = Probe(_FIRST_COUNT, targets, None), codec.estimator == "rho_1"
    with progress("joining", len(rows), "row") as bar:
        for start in range(0, len(rows), _CHUNK):
            chunk = rows[start : start + _CHUNK]
            queries, signs = _as_queries(codec, table, chunk)
            scan_y = queries.y if table.store.takes_floats else signs[:, None]
            found = within.matches(scorer, queries, scan_y, threshold, probe, by_signs)
            low, high = np.sort([chunk[found.queries], found.rows], axis=0)
            yield (low * len(table) + high)[low < high], found.values[low < high]
            bar.update(len(chunk))


def _as_queries(codec: Codec, table: Table, rows: np.ndarray) -> tuple[Queries, np.ndarray]:
    codes, columns, encoder = table.store.codes(rows), table.scalars_of(rows), codec.encoder
    y = signs = unpacked(codes)
    if codec.estimator == "learned":
        # A decoded direction falls short of its row by the cosine between them; make that up.
        assert encoder.curve is not None and encoder.projections is not None
        t = np.linspace(0, 2, 401)
        fitted = np.interp(1, t * (encoder.curve[0] + encoder.curve[1] * t * t), t)
        kept = np.where(columns["gain"] == 0, fidelity(encoder.d, encoder.nbits), fitted)
        y = codec.directions(codes, columns) @ encoder.projections[0].T / kept[:, None]
    ones = np.ones(len(rows), np.float32)
    length = scalars.radius(columns) if "radius" in columns else ones
    defined = ones * ~codec.is_zero(codes, columns) if codec.metric == "cosine" else ones
    return Queries(y.astype(np.float32)[:, None], length, defined), signs
