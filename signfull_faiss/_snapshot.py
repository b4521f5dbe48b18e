"""An index as plain settings and arrays, which is what files, pickle and deepcopy hold."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from signfull_faiss import _encoders
from signfull_faiss._building import new_table
from signfull_faiss._codec import Codec
from signfull_faiss._ids import Ids
from signfull_faiss._table import Table


class Snapshot(NamedTuple):
    settings: dict[str, Any]  # as JSON can hold them
    arrays: dict[str, np.ndarray]


def take(codec: Codec, table: Table) -> Snapshot:
    """The arrays may be views of the index's memory, good until it changes."""
    encoder, store = codec.encoder, table.store
    settings = {
        "kind": "SignFullIndex",
        "d": encoder.d,
        "nbits": encoder.nbits,
        "metric": codec.metric,
        "encoder": encoder.name,
        "center": codec.centred,
        "store": store.name,
        "estimator": codec.estimator,
        "seed": encoder.seed,
        "ntotal": len(table),
        "search": store.settings(),
    }
    optional = {"mean": codec.mean, "ids": table.ids.fixed}
    arrays = {name: array for name, array in optional.items() if array is not None}
    arrays |= within("encoder", encoder.arrays()) | within("store", store.model())
    return Snapshot(
        settings, arrays | within("column", table.columns) | within("rows", store.contents())
    )


def restore(snapshot: Snapshot) -> tuple[Codec, Table]:
    settings, arrays = snapshot
    kind = _encoders.BY_NAME[settings["encoder"]]
    encoder = kind(settings["d"], settings["nbits"], settings["seed"], **under("encoder", arrays))
    codec = Codec(
        encoder, settings["metric"], settings["estimator"], settings["center"], arrays.get("mean")
    )
    empty = new_table(codec, settings["store"], under("store", arrays))
    store, count, nbits = empty.store, settings["ntotal"], encoder.nbits
    columns = {name: np.asarray(column) for name, column in under("column", arrays).items()}
    # FAISS and XLA trust the sizes that they are given, so these are checked first.
    shapes = {"mean": (encoder.d,), "ids": (count,), "rows/codes": (count, nbits // 8)}
    shapes |= {f"column/{name}": (count,) for name in empty.columns}
    if (
        any(arrays[name].shape != shape for name, shape in shapes.items() if name in arrays)
        or {n: c.dtype for n, c in columns.items()}
        != {n: c.dtype for n, c in empty.columns.items()}
        or (encoder.projections is not None and encoder.projections.shape[1:] != (nbits, encoder.d))
        or (store.nlist and columns["list"].max(initial=0) >= store.nlist)
    ):
        raise ValueError("its arrays do not fit its settings")
    store.load_contents(under("rows", arrays), columns)
    if store.ntotal != count:
        raise ValueError(f"it has {store.ntotal:,} rows, and not {count:,}")
    for name, value in settings["search"].items():
        store.configure(name, value)
    fixed = np.asarray(arrays["ids"]) if "ids" in arrays else None
    return codec, Table(store, columns, Ids(count, fixed))


def within(folder: str, arrays: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    return {f"{folder}/{name}": array for name, array in arrays.items()}


def under(folder: str, arrays: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    prefix = folder + "/"
    return {name.removeprefix(prefix): a for name, a in arrays.items() if name.startswith(prefix)}
