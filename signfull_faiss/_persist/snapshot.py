"""An index as plain settings and arrays, which is what files, pickle and deepcopy hold."""

import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from typing import Any, NamedTuple

import faiss
import numpy as np

from signfull_faiss._coding.codec import FOR_ANY_SIGNS, Codec
from signfull_faiss._core import options
from signfull_faiss._core.goal import Goal
from signfull_faiss._inputs import checks
from signfull_faiss._persist import migration
from signfull_faiss._persist.contents import VERSION, Snapshot
from signfull_faiss._recall.upkeep import Keeper, Progress
from signfull_faiss._runtime.arrays import Arrays, under, within
from signfull_faiss._runtime.growable import Growable
from signfull_faiss._runtime.memory import PrivateMap, mapping_of
from signfull_faiss._search.core import Core
from signfull_faiss._storage.fastscan import FastScan
from signfull_faiss._storage.flat import Vectors
from signfull_faiss._storage.ids import Ids
from signfull_faiss._storage.probing import Tuned
from signfull_faiss._storage.store import Store
from signfull_faiss._storage.table import Table


class Parts(NamedTuple):
    core: Core
    keeper: Keeper | None = None  # for an index that has a recall
    candidates: int | None = None  # the user's
    attached: dict[str, Growable] = {}  # noqa: RUF012 (what our other layers save; an index copies it)


def take(parts: Parts, for_commits: bool = False, with_lookups: bool = False) -> Snapshot:
    """Hold `lock.changing`. The arrays may be views of the table's, good until it changes.

    Commits hold the rows just as they lie, and so does an index whose upkeep depends on that.
    Any other is compacted first.
    """
    table, keeper, codec = parts.core.table, parts.keeper, parts.core.codec
    if state := (for_commits or keeper) and table.store.state(with_lookups):
        facts, small_ids, growing_ids = table.ids.state(with_lookups)
        arrays, growing = state[0] | small_ids, state[1] | growing_ids
    else:
        with table.settled():
            facts, arrays, growing = {}, table.store.contents(), {}
            arrays |= {} if table.ids.fixed is None else {"ids": table.ids.fixed}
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
        "ids": facts,
        "search": store.settings(),
        "candidates": parts.candidates,
        "tuning": keeper and keeper.progress.tuning,
        "upkeep": keeper and _upkeep(keeper, table),
    }
    model = codec.training() | within("store", store.model())
    model |= {"queries": keeper.queries} if keeper and keeper.queries is not None else {}
    attached = within("attached", parts.attached)
    arrays |= {name: array.values for name, array in (growing | attached).items()}
    return Snapshot(settings, model | arrays, growing=growing and growing | attached)


def restore(snapshot: Snapshot) -> Parts:
    """Kernels, FAISS and XLA all trust the sizes that they are given, so each is checked first."""
    settings, arrays = migration.DEFAULTS | snapshot.settings, migration.renamed(snapshot.arrays)
    if settings["version"] > VERSION:
        raise ValueError(f"it has format version {settings['version']}: upgrade signfull-faiss")
    codec, store = _empty_parts(settings, arrays)
    count = checks.integer("ntotal", settings["ntotal"], 0, checks.MAX_ROWS)
    count += len(arrays.get("hidden", ()))
    if isinstance(store, FastScan) and settings["version"] == 1:
        codec = migration.from_version_1(codec, store, arrays, count)
    elif codec.refine and settings["version"] == 2:
        snapshot.verify()  # the rows are all read now
        migration.from_version_2(codec, store, arrays, count)
    else:
        store.load(arrays, count)
    if count and not (codec.is_trained and store.is_trained):
        raise ValueError("it has rows but no training")
    upkeep = migration.upkeep_of(settings, store.row_bytes)
    if upkeep and "upkeep" not in settings:  # these two were the tuned ones, and not the user's
        settings |= {"candidates": None, "search": settings["search"] | {"nprobe": 0}}
    search = {"candidates_a_result": FOR_ANY_SIGNS[codec.refine]} | settings["search"]
    for name in store.settings():
        least = 0 if upkeep and name == "nprobe" else 1
        store.configure(name, checks.integer(name, search[name], least, checks.MAX_K))
    table = Table(store, Ids.from_state(count, settings.get("ids", {}), arrays))
    _check_rows(table, snapshot)
    core = Core(codec, table)
    keeper = upkeep and _keeper(core, upkeep, settings["tuning"], arrays.get("queries"))
    attached = {name: Growable(array) for name, array in under("attached", arrays).items()}
    return Parts(core, keeper or None, checks.candidates(settings["candidates"]), attached)


@contextmanager
def as_damage() -> Iterator[None]:
    try:
        yield
    except (AttributeError, LookupError, TypeError, ValueError, RuntimeError) as error:
        raise ValueError(f"this index file is damaged, or is not one of ours: {error}") from error


def _upkeep(keeper: Keeper, table: Table) -> dict[str, Any]:
    progress = {name: value for name, value in asdict(keeper.progress).items() if name != "tuning"}
    return {"goal": asdict(keeper.goal), "progress": progress, "tuned": table.tuned}


def _keeper(core: Core, upkeep: dict[str, Any], tuning: Any, queries: np.ndarray | None) -> Keeper:
    k, nprobe, count = (checks.integer("a tuned setting", n, 1, 2**31) for n in upkeep["tuned"][:3])
    core.table.tuned = Tuned(k, nprobe, count, checks.number("contrast", upkeep["tuned"][3]))
    if queries is not None:
        queries = checks.finite("queries", queries, len(queries), core.codec.encoder.d)
    progress = Progress(dict(tuning), **upkeep["progress"])
    return Keeper(core, Goal.checked(**upkeep["goal"]), progress, queries)


def _check_rows(table: Table, snapshot: Snapshot) -> None:
    """Now, or for a large mapped file when they are needed."""
    maps = (mapping_of(array) for array in snapshot.arrays.values())
    if shared := [one for one in maps if one is not None and not isinstance(one, PrivateMap)]:
        table.mapping = weakref.ref(shared[0])
    if any(name.startswith("rows/") for name in snapshot.unverified):
        table.unverified = snapshot._replace(arrays={}).verify
    else:
        snapshot.verify()
        table.store.verify(table.ids.live)


def _empty_parts(settings: dict[str, Any], arrays: Arrays) -> tuple[Codec, Store]:
    if settings["encoder"] == "verbatim":
        d, seed = checks.integer("d", settings["d"], 1, checks.MAX_D), settings["seed"]
        return Codec.exact(d, checks.metric(settings["metric"]), seed), Vectors(d)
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
    codec = codec.with_training(arrays)
    if encoder.learns and (codec.mean is None) != (encoder.projections is None):
        raise ValueError("its encoder and its mean are not both trained")
    return codec, store
