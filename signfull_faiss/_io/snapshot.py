"""An index as plain settings and arrays, which is what files, pickle and deepcopy hold."""

import mmap
import weakref
from collections.abc import Callable, Mapping
from dataclasses import replace
from types import MappingProxyType
from typing import Any, NamedTuple

import faiss
import numpy as np

from signfull_faiss import _checks as checks
from signfull_faiss import _options
from signfull_faiss._arrays import Arrays, under, within
from signfull_faiss._coding.centres import Centres
from signfull_faiss._coding.quantizer import Quantizer
from signfull_faiss._ids import Ids
from signfull_faiss._io import version1
from signfull_faiss._stores.base import Store
from signfull_faiss._stores.fastscan import FastScan
from signfull_faiss._table import Table

VERSION = 2
# The arrays of a FastScan store that grow with its rows. A search reads only some of each.
SEARCHED_IN_PLACE = ("rows/blocks", "rows/numbers", "rows/slots", "rows/refinement", "ids")
MAPPED = (*SEARCHED_IN_PLACE, "rows/codes", "vectors")


class Snapshot(NamedTuple):
    settings: dict[str, Any]  # as JSON can hold them
    arrays: Arrays
    unverified: Mapping[str, Callable[[], None]] = MappingProxyType({})  # with their checks

    def part(self, name: str) -> "Snapshot":
        waiting: Any = self.unverified
        return Snapshot(self.settings[name], under(name, self.arrays), under(name, waiting))  # type: ignore[arg-type]

    def verify(self) -> None:
        for check in self.unverified.values():
            check()


def mapping_of(*arrays: Any) -> mmap.mmap | None:
    """The map of a file that one of these arrays is a view of."""
    for array in arrays:
        while isinstance(array, np.ndarray):
            array = array.base
        if isinstance(array, mmap.mmap):
            return array
    return None


def take(quantizer: Quantizer, table: Table, candidates: int | None, tuning: Any) -> Snapshot:
    """Of a settled table. The arrays may be views of its memory, good until it changes."""
    encoder, store = quantizer.encoder, table.store
    settings = {
        "kind": "SignFullIndex",
        "version": VERSION,
        "d": encoder.d,
        "nbits": encoder.nbits,
        "metric": quantizer.metric.name,
        "encoder": encoder.name,
        "center": quantizer.center,
        "store": store.name,
        "refine": quantizer.refine,
        "spill": quantizer.spill,
        "estimator": quantizer.estimator,
        "seed": encoder.seed,
        "ntotal": len(table),
        "search": store.settings(),
        "candidates": candidates,
        "tuning": tuning,
    }
    optional = {"mean": quantizer.mean, "ids": table.ids.fixed}
    arrays = {name: array for name, array in optional.items() if array is not None}
    arrays |= within("encoder", encoder.arrays()) | within("store", store.model())
    arrays |= within("centres", quantizer.centres.arrays if quantizer.centres else {})
    return Snapshot(settings, arrays | store.contents())


def restore(snapshot: Snapshot) -> tuple[Quantizer, Table, int | None, Any]:
    """Kernels, FAISS and XLA all trust the sizes that they are given, so each is checked first."""
    settings, arrays = version1.DEFAULTS | snapshot.settings, snapshot.arrays
    if settings["version"] > VERSION:
        raise ValueError(f"it has format version {settings['version']}: upgrade signfull-faiss")
    quantizer, store = _empty_parts(settings, arrays)
    count = checks.integer("ntotal", settings["ntotal"], 0, checks.MAX_ROWS)
    if settings["version"] == 1 and isinstance(store, FastScan):
        quantizer = version1.migrate(quantizer, store, arrays, count)
    else:
        store.load(arrays, count)
    if count and not (quantizer.is_trained and store.is_trained):
        raise ValueError("it has rows but no training")
    for name in store.settings():
        store.configure(name, checks.integer(name, settings["search"][name], 1, checks.MAX_K))
    fixed = checks.shaped("ids", arrays["ids"], np.int64, count) if "ids" in arrays else None
    table = Table(store, Ids(count, fixed))

    if (mapping := mapping_of(*arrays.values())) is not None:
        table.mapping = weakref.ref(mapping)

    def verify() -> None:
        snapshot.verify()
        store.verify()

    if any(name.startswith("rows/") for name in snapshot.unverified):
        table.verify = verify
    else:
        verify()
    return quantizer, table, checks.candidates(settings["candidates"]), settings["tuning"]


def _empty_parts(settings: dict[str, Any], arrays: Arrays) -> tuple[Quantizer, Store]:
    sizes = settings["d"], settings["nbits"], settings["seed"]
    encoder = _options.new_encoder(settings["encoder"], *sizes, **under("encoder", arrays))
    spec = settings["store"]
    if "store/faiss" in arrays:
        spec = faiss.deserialize_index_binary(np.asarray(arrays["store/faiss"]))
    quantizer, store = _options.new_parts(
        encoder,
        settings["metric"],
        settings["center"],
        spec,
        None if encoder.learns else settings["estimator"],
        settings["refine"],
        settings["spill"],
    )
    if "mean" in arrays:
        quantizer = replace(quantizer, mean=checks.finite("the mean", arrays["mean"], encoder.d))
    if centres := under("centres", arrays):
        width = encoder.nbits if quantizer.is_wide else encoder.d
        quantizer = replace(
            quantizer, centres=Centres(centres, quantizer.nlist, width, encoder.nbits)
        )
    if encoder.learns and (quantizer.mean is None) != (encoder.projections is None):
        raise ValueError("its encoder and its mean are not both trained")
    return quantizer, store
