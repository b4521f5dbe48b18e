"""An index as plain settings and arrays, which is what files, pickle and deepcopy hold."""

import weakref
from dataclasses import replace
from typing import Any

import faiss
import numpy as np

from signfull_faiss._coding.centres import Centres
from signfull_faiss._coding.codec import Codec
from signfull_faiss._files.contents import VERSION, Snapshot, mapping_of
from signfull_faiss._index import migration, options
from signfull_faiss._inputs import checks
from signfull_faiss._runtime.arrays import Arrays, under, within
from signfull_faiss._storage.fastscan import FastScan
from signfull_faiss._storage.ids import Ids
from signfull_faiss._storage.store import Store
from signfull_faiss._storage.table import Table


def take(codec: Codec, table: Table, candidates: int | None, tuning: Any) -> Snapshot:
    """Of a settled table. The arrays may be views of its memory, good until it changes."""
    encoder, store = codec.encoder, table.store
    settings = {
        "kind": "SignFullIndex",
        "version": VERSION,
        "d": encoder.d,
        "nbits": encoder.nbits,
        "metric": codec.metric.name,
        "encoder": encoder.name,
        "center": codec.center,
        "store": store.name,
        "refine": codec.refine,
        "spill": codec.spill,
        "links": codec.links,
        "estimator": codec.estimator,
        "seed": encoder.seed,
        "ntotal": len(table),
        "search": store.settings(),
        "candidates": candidates,
        "tuning": tuning,
    }
    optional = {"mean": codec.mean, "ids": table.ids.fixed}
    arrays = {name: array for name, array in optional.items() if array is not None}
    arrays |= within("encoder", encoder.arrays()) | within("store", store.model())
    arrays |= within("centres", codec.centres.arrays if codec.centres else {})
    return Snapshot(settings, arrays | store.contents())


def restore(snapshot: Snapshot) -> tuple[Codec, Table, int | None, Any]:
    """Kernels, FAISS and XLA all trust the sizes that they are given, so each is checked first."""
    settings, arrays = migration.DEFAULTS | snapshot.settings, migration.renamed(snapshot.arrays)
    if settings["version"] > VERSION:
        raise ValueError(f"it has format version {settings['version']}: upgrade signfull-faiss")
    codec, store = _empty_parts(settings, arrays)
    count = checks.integer("ntotal", settings["ntotal"], 0, checks.MAX_ROWS)
    if isinstance(store, FastScan) and settings["version"] == 1:
        codec = migration.from_version_1(codec, store, arrays, count)
    elif codec.refine and settings["version"] == 2:
        snapshot.verify()  # the rows are all read now
        migration.from_version_2(codec, store, arrays, count)
    else:
        store.load(arrays, count)
    if count and not (codec.is_trained and store.is_trained):
        raise ValueError("it has rows but no training")
    search = {"candidates_a_result": options.FOR_ANY_SIGNS[codec.refine]} | settings["search"]
    for name in store.settings():
        store.configure(name, checks.integer(name, search[name], 1, checks.MAX_K))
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
    return codec, table, checks.candidates(settings["candidates"]), settings["tuning"]


def _empty_parts(settings: dict[str, Any], arrays: Arrays) -> tuple[Codec, Store]:
    sizes = settings["d"], settings["nbits"], settings["seed"]
    encoder = options.new_encoder(settings["encoder"], *sizes, **under("encoder", arrays))
    spec = settings["store"]
    if "store/faiss" in arrays:
        spec = faiss.deserialize_index_binary(np.asarray(arrays["store/faiss"]))
    codec, store = options.new_parts(
        encoder,
        settings["metric"],
        settings["center"],
        spec,
        None if encoder.learns else settings["estimator"],
        settings["refine"],
        settings["spill"],
        settings["links"],
    )
    if "mean" in arrays:
        codec = replace(codec, mean=checks.finite("the mean", arrays["mean"], encoder.d))
    if centres := under("centres", arrays):
        codec = replace(codec, centres=Centres(centres, codec.nlist, codec.width, encoder.nbits))
    if encoder.learns and (codec.mean is None) != (encoder.projections is None):
        raise ValueError("its encoder and its mean are not both trained")
    return codec, store
