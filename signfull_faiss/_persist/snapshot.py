"""An index as plain settings and arrays, which is what files, pickle and deepcopy hold."""

import weakref
from collections.abc import Callable
from dataclasses import asdict, replace
from typing import Any, TypeVar

import numpy as np

from signfull_faiss._coding.codec import K_FACTORS
from signfull_faiss._core.renumbering import Renumbering
from signfull_faiss._core.settings import CHECKED_MISSES, MaintenanceState, Rule, UsualSearch
from signfull_faiss._core.state import Source, State
from signfull_faiss._hamming.kind import HammingState
from signfull_faiss._inputs import checks
from signfull_faiss._inputs.vector_sets import VectorSets
from signfull_faiss._ivf.kind import IvfState, is_fastscan
from signfull_faiss._kernels.ivf.workspace import FEATURES
from signfull_faiss._multi.chunks import CodedChunks, ExactChunks
from signfull_faiss._multi.kind import Documents
from signfull_faiss._multi.store import TokenStore
from signfull_faiss._multi.tokens import CodedTokens, ExactTokens
from signfull_faiss._persist import migration
from signfull_faiss._persist.contents import VERSION, Snapshot
from signfull_faiss._runtime.arrays import Arrays, add_prefix, strip_prefix
from signfull_faiss._runtime.growable import Growable
from signfull_faiss._runtime.memory import PrivateMap, mapping_of
from signfull_faiss._storage.ids import Ids
from signfull_faiss._storage.store import Saved
from signfull_faiss._storage.table import Table
from signfull_faiss._storage.text_ids import TextIds
from signfull_faiss._tuning.kind import ExactState, TunedState, saved_target

T = TypeVar("T")

KINDS = ("SignFullIndex", "MultiVectorIndex")  # of the files that hold one `State`
_TEXTS = "attached/text_ids"
_IN_FILES = {  # the names that files have for some fields
    "k_factor": "candidates_a_result",
    "new_centroids": "new_centres",
    "quantization_recall": "ceiling",
    "rows_without_edges": "unlinked",
}


def take_snapshot(state: State, with_lookups: bool = False) -> Snapshot:
    """The arrays are views of the state's, which are valid while the writer's lock is held."""
    store, settings = state.table.store, state.settings
    ids, id_arrays = state.table.ids.arrays_to_save(with_lookups)
    names = [*store.default_settings(), *(("nprobe", "efSearch") if state.target else ())]
    search = {name: getattr(settings, name) for name in names}
    facts = {"kind": state.class_name, "version": VERSION} | state.describe()
    facts |= {"ntotal": len(state.table), "ids": ids, "search": _with_file_names(search)}
    facts |= {"candidates": settings.candidates, "tuning": None, "upkeep": None}
    if removals := state.renumbering.removals:
        facts["removals"] = removals
    if state.target and settings.usual:
        maintenance = _with_file_names(asdict(state.maintenance))
        facts["tuning"] = maintenance.pop("tuning")
        facts["upkeep"] = {
            "goal": asdict(state.target),
            "progress": maintenance,
            "tuned": (settings.usual_k, *settings.usual),
            "rule": settings.rule and asdict(settings.rule),
            "correction": settings.correction,
        }
    arrays: Saved = {**state.training_arrays()}
    arrays |= store.arrays(with_lookups) | id_arrays | add_prefix("attached", state.attachments)
    arrays |= add_prefix(_TEXTS, state.texts.arrays_to_save())
    growing = {name: array for name, array in arrays.items() if isinstance(array, Growable)}
    arrays |= {name: array.values for name, array in growing.items()}
    return Snapshot(facts, arrays, growing=growing)


def copy_snapshot(state: State) -> Snapshot:
    facts, arrays, *_ = take_snapshot(state)
    return Snapshot(facts, {name: np.array(array) for name, array in arrays.items()})


def as_damage(read: Callable[[Snapshot], T], snapshot: Snapshot) -> T:
    """Call `read`, and report a file whose settings and arrays make no sense as damaged."""
    try:
        return read(snapshot)
    except (AttributeError, LookupError, TypeError, ValueError, RuntimeError) as error:
        cause = str(error).removeprefix("this index file is damaged: ")
        raise ValueError(f"this index file is damaged, or is not one of ours: {cause}") from error


def restore_state(snapshot: Snapshot) -> State:
    """Kernels, FAISS and XLA all trust the sizes that they are given, so each is checked first."""
    facts, arrays = migration.DEFAULTS | snapshot.settings, migration.rename_arrays(snapshot.arrays)
    if facts["version"] > VERSION:
        raise ValueError(f"it has format version {facts['version']}: upgrade signfull-faiss")
    state = _class_for(facts, arrays).load(facts, arrays)
    count = checks.integer("ntotal", facts["ntotal"], 0, checks.MAX_ROWS)
    count += len(arrays.get("hidden", ()))
    if facts["version"] == 2 and facts["refine"]:
        snapshot.verify()  # its rows are all read now
    state = state.load_rows(arrays, count, facts["version"])
    table = Table(state.table.store, Ids.load(count, facts.get("ids", {}), arrays))
    others = {name: array for name, array in arrays.items() if not name.startswith(_TEXTS)}
    attachments = {name: Growable(one) for name, one in strip_prefix("attached", others).items()}
    texts = TextIds.load(strip_prefix(_TEXTS, arrays))
    state = replace(state, table=table, texts=texts, attachments=attachments)
    if count and not state.is_trained:
        raise ValueError("it has rows but no training")
    if count and state.needs_ids and table.ids.fixed is None:
        raise ValueError("its documents have no ids")
    facts = migration.with_maintenance(facts, table.store.row_bytes)
    state = _restore_maintenance(_restore_settings(state, facts), facts, arrays)
    removals = checks.integer("removals", facts.get("removals", 0), 0, checks.MAX_ID)
    return replace(
        state, source=_verified_source(state, snapshot), renumbering=Renumbering(0, removals)
    )


def _class_for(facts: dict[str, Any], arrays: Arrays) -> type[State]:
    """The kind of index that was saved."""
    holds_documents = facts.get("kind") == Documents.class_name
    if facts["store"] == TokenStore.name:
        return CodedTokens if strip_prefix("tokens", arrays) else ExactTokens
    if facts["encoder"] == "verbatim":
        return ExactChunks if holds_documents else ExactState
    if facts["tuning"]:
        return CodedChunks if holds_documents else TunedState
    return IvfState if is_fastscan(facts["store"]) else HammingState


def _restore_settings(state: State, facts: dict[str, Any]) -> State:
    search = {"k_factor": K_FACTORS[facts["refine"]]} | _with_own_names(facts["search"])
    settings: dict[str, Any] = {"candidates": checks.candidates(facts["candidates"])}
    for name in {*state.table.store.default_settings(), *search.keys() & {"nprobe", "efSearch"}}:
        least = 0 if facts["upkeep"] and name != "k_factor" else 1
        settings[name] = checks.integer(name, search[name], least, checks.MAX_K)
    return state.with_settings(**settings)


def _restore_maintenance(state: State, facts: dict[str, Any], arrays: Arrays) -> State:
    saved = facts["upkeep"]
    if not saved:
        return state
    k, nprobe, count = (checks.integer("a tuned setting", n, 1, 2**31) for n in saved["tuned"][:3])
    queries: Any = arrays.get("queries")  # before version 5
    if queries is not None:
        queries = checks.finite("queries", queries, len(queries), state.d)
    if queries is not None and "query_starts" in arrays:
        queries = VectorSets(queries, checks.starts(arrays["query_starts"], len(queries)))
    maintenance = MaintenanceState(dict(facts["tuning"]), **_with_own_names(saved["progress"]))
    if isinstance(queries, VectorSets):
        maintenance = replace(maintenance, has_token_queries=True)
    state = replace(state, target=saved_target(facts), maintenance=maintenance, queries=queries)
    (correction,) = _floats("correction", [saved.get("correction", 0)], 1)
    rule = _restore_rule(saved["rule"]) if saved.get("rule") else None
    usual = UsualSearch(nprobe, count)
    return state.with_settings(usual=usual, usual_k=k, rule=rule, correction=correction)


def _restore_rule(saved: dict[str, Any]) -> Rule:
    numbers = [saved[name] for name in ("spread", "easy", "pace", "loss", "slots")]
    spread, easy, pace, loss, slots = _floats("rule", numbers, len(numbers))
    if pace <= 0:
        raise ValueError("the pace of its rule is not positive")
    weights = _floats("weights", saved["weights"], FEATURES if saved["weights"] else 0)
    limits, margins = (_floats(n, saved[n], len(CHECKED_MISSES)) for n in ("limits", "margins"))
    return Rule(weights, spread, easy, pace, limits, margins, loss, slots)


def _floats(name: str, numbers: list[float], count: int) -> tuple[float, ...]:
    checks.finite(f"its {name}", np.array(numbers, np.float32), count)
    return tuple(map(float, numbers))


def _verified_source(state: State, snapshot: Snapshot) -> Source:
    """The rows are verified now, unless they are large and mapped."""
    maps = (mapping_of(array) for array in snapshot.arrays.values())
    shared = [one for one in maps if one is not None and not isinstance(one, PrivateMap)]
    source = Source(weakref.ref(shared[0])) if shared else Source()
    if any(name.startswith("rows/") for name in snapshot.unverified):
        return source._replace(unverified=tuple(snapshot.unverified.values()))
    snapshot.verify()
    state.table.store.verify(state.table.ids.live)
    return source


def _with_file_names(values: dict[str, Any]) -> dict[str, Any]:
    return {_IN_FILES.get(name, name): value for name, value in values.items()}


def _with_own_names(values: dict[str, Any]) -> dict[str, Any]:
    own = {theirs: ours for ours, theirs in _IN_FILES.items()}
    return {own.get(name, name): value for name, value in values.items()}
