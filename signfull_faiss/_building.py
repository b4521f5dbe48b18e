"""Getting rows into an index: making its parts, training them, and encoding what is added."""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse

from signfull_faiss import _checks as checks
from signfull_faiss import _encoders, _stores
from signfull_faiss._blocks import in_threads
from signfull_faiss._codec import Codec
from signfull_faiss._ids import Ids
from signfull_faiss._progress import progress
from signfull_faiss._scoring import scalars
from signfull_faiss._scoring.scores import ESTIMATORS
from signfull_faiss._stores.base import Store
from signfull_faiss._stores.lists import list_dtype, require_training_rows
from signfull_faiss._table import Encoded, Table

_ADD_CHUNK = 2048
_TRAINING_ROWS = 65_536  # or 64 a list; more are sampled down, as FAISS does
_OFF_CENTRE = 0.5  # the mean cosine between rows at which most signs stop telling them apart


def new_codec(
    d: Any, nbits: Any, metric: Any, encoder: Any, center: Any, estimator: Any, seed: Any
) -> Codec:
    d = checks.integer("d", d, 1, checks.MAX_D)
    if nbits is None and d > checks.MAX_NBITS:
        raise ValueError(f"d = {d:,} is too wide for one bit a column: pass nbits, such as 256")
    nbits = checks.integer("nbits", d + -d % 8 if nbits is None else nbits, 1, checks.MAX_NBITS)
    if nbits % 8:
        raise ValueError(
            f"expected nbits to be a multiple of 8, got {nbits}; try {nbits + -nbits % 8}"
        )
    metric, seed = checks.metric(metric), checks.integer("seed", seed, 0, 2**64 - 1)
    kind = _encoders.BY_NAME[checks.choice("encoder", encoder, _encoders.PUBLIC)]
    if not isinstance(center, bool | np.bool_):
        raise TypeError(f"expected True or False for center, got {center!r}")
    if kind.learns and estimator is not None:
        raise ValueError(f"learned codes have their own estimator: drop estimator={estimator!r}")
    estimator = "learned" if kind.learns else new_estimator(estimator)
    codec = Codec(kind(d, nbits, seed), metric, estimator, bool(center) or kind.learns)
    if codec.centred and codec.encoder.projections is None and not kind.learns:
        raise ValueError(f"centring would make rows of {d:,} columns dense: use center=False")
    return codec


def new_estimator(name: Any) -> str:
    return checks.choice("estimator", "rho_sn" if name is None else name, ESTIMATORS)


def new_table(codec: Codec, spec: Any, model: dict[str, np.ndarray] | None = None) -> Table:
    """An empty table on a new store, or on one restored from its name and saved model."""
    nbits, radius = codec.encoder.nbits, None if codec.metric == "cosine" else scalars.radius
    if model is None:
        store = _stores.create(spec, nbits, radius)
    else:
        store = _stores.restore(spec, model, nbits, radius)
    dtypes = codec.dtypes | ({"list": list_dtype(store.nlist)} if store.nlist else {})
    return Table(store, {name: np.empty(0, dtype) for name, dtype in dtypes.items()}, Ids())


def train(codec: Codec, store: Store, x: checks.Rows) -> Codec:
    """Train the store in place, last, and return the trained codec."""
    n = x.shape[0]
    if not n:
        raise ValueError("expected at least one training row, got none")
    require_training_rows(n, store.nlist)
    most = max(_TRAINING_ROWS, 64 * store.nlist)
    rng = np.random.default_rng(codec.encoder.seed)
    chosen = np.sort(rng.choice(n, most, replace=False)) if n > most else np.arange(n)
    x = checks.floats(x[chosen] if n > most else x, codec.metric, chosen)
    codec = codec.trained(x)
    if store.nlist or not store.is_trained:
        parts = list(_encoded(codec, x))
        codes = np.concatenate([batch.codes for batch, _ in parts])
        store.train(codes, np.concatenate([y for _, y in parts]))
    return codec


def encode(codec: Codec, store: Store, x: checks.Rows) -> list[Encoded]:
    """All of `x`, checked and encoded before anything is stored."""
    batches = []
    with progress("encoding", x.shape[0], "row") as bar:
        for batch, y in _encoded(codec, x):
            if store.nlist:
                batch.columns["list"] = store.route(batch.codes, y).astype(list_dtype(store.nlist))
            batches.append(batch)
            bar.update(len(y))
    return batches


def _encoded(codec: Codec, x: checks.Rows) -> Iterator[tuple[Encoded, np.ndarray]]:
    run = in_threads if x.shape[0] > _ADD_CHUNK else map
    most = min(_ADD_CHUNK, 2**22 // codec.encoder.nbits)
    return run(codec.encode, checks.chunks(x, codec.metric, most))


def warn_if_off_centre(codec: Codec, x: checks.Rows) -> bool:
    if codec.centred or codec.encoder.name == "adopted" or sparse.issparse(x) or len(x) < 32:
        return False
    sample = x[:: len(x) // 64 + 1].astype(np.float64)
    sample /= np.maximum(np.linalg.norm(sample, axis=1, keepdims=True), 1e-300)
    cosine = np.sum(sample.mean(axis=0) ** 2)
    if cosine > _OFF_CENTRE:
        warnings.warn(
            f"these vectors point much the same way (mean cosine {cosine:.2f}), so most of their "
            "signs agree; create the index with center=True and train it, for far better recall",
            stacklevel=4,
        )
    return bool(cosine > _OFF_CENTRE)


def require_mergeable(ours: tuple[Codec, Table], theirs: tuple[Codec, Table]) -> None:
    def describe(codec: Codec, table: Table) -> dict[str, Any]:
        encoder = codec.encoder
        return {
            "d": encoder.d,
            "nbits": encoder.nbits,
            "metric": codec.metric,
            "encoder": encoder.name,
            "seed": encoder.seed,
            "mean": codec.mean,
            "projection": encoder.projections,
            "thresholds": encoder.thresholds,
            "lists": table.store.nlist and next(iter(table.store.model().values())),
        }

    first, second = describe(*ours), describe(*theirs)
    for name in first:
        if not np.array_equal(first[name], second[name]):
            raise ValueError(
                f"cannot merge indexes that differ in their {name}; make both from one trained, "
                "empty index with copy.deepcopy"
            )
