"""An index as plain settings and arrays, which is what files, pickle and deepcopy hold."""

import weakref
from collections.abc import Callable
from dataclasses import asdict, replace
from typing import Any, TypeVar

import faiss
import numpy as np

from signfull_faiss._coding.codec import FOR_ANY_SIGNS
from signfull_faiss._coding.token_codec import TokenCodec
from signfull_faiss._core import options
from signfull_faiss._core.goal import Goal, Progress
from signfull_faiss._core.renumbering import Renumbering
from signfull_faiss._core.state import Source, State
from signfull_faiss._inputs import checks
from signfull_faiss._inputs.vector_sets import VectorSets
from signfull_faiss._kernels.ivf.workspace import FEATURES
from signfull_faiss._persist import migration
from signfull_faiss._persist.contents import VERSION, Snapshot
from signfull_faiss._runtime.arrays import Arrays, add_prefix, strip_prefix
from signfull_faiss._runtime.growable import Growable
from signfull_faiss._runtime.memory import PrivateMap, mapping_of
from signfull_faiss._search.rule import CHECKED_MISSES, Rule
from signfull_faiss._search.settings import Effort, Settings
from signfull_faiss._storage.fastscan import FastScan
from signfull_faiss._storage.flat import FlatStore
from signfull_faiss._storage.ids import Ids
from signfull_faiss._storage.table import Table
from signfull_faiss._storage.text_ids import TextIds
from signfull_faiss._storage.tokens import TokenStore

T = TypeVar("T")

KINDS = ("SignFullIndex", "MultiVectorIndex")  # of the files that hold one `State`
_TEXTS = "attached/text_ids"
_IN_FILES = {"k_factor": "candidates_a_result", "new_centroids": "new_centres"}


def kind_of(state: State) -> str:
    return KINDS[state.is_multi]


def take(state: State, with_lookups: bool = False) -> Snapshot:
    """The arrays are views of the state's, which are valid while the writer's lock is held."""
    store, settings = state.table.store, state.settings
    ids, id_arrays = state.table.ids.saved(with_lookups)
    names = [*store.default_settings(), *(("nprobe", "efSearch") if state.goal else ())]
    search = {name: getattr(settings, name) for name in names}
    facts = {"kind": kind_of(state), "version": VERSION} | state.describe()
    facts |= {"ntotal": len(state.table), "ids": ids, "search": _with_file_names(search)}
    facts |= {"candidates": settings.candidates, "tuning": None, "upkeep": None}
    if removals := state.renumbering.removals:
        facts["removals"] = removals
    if state.goal and settings.usual:
        progress = _with_file_names(asdict(state.progress))
        facts["tuning"] = progress.pop("tuning")
        facts["upkeep"] = {
            "goal": asdict(state.goal),
            "progress": progress,
            "tuned": (settings.usual_k, *settings.usual),
            "rule": settings.rule and asdict(settings.rule),
            "correction": settings.correction,
        }
    arrays: Any = (state.codec.training() if state.codec else {}) | add_prefix(
        "store", store.model()
    )
    arrays |= add_prefix("tokens", state.token_codec.arrays if state.token_codec else {})
    arrays |= store.arrays(with_lookups) | id_arrays | add_prefix("attached", state.attachments)
    arrays |= add_prefix(_TEXTS, state.texts.saved())
    growing = {name: array for name, array in arrays.items() if isinstance(array, Growable)}
    arrays |= {name: array.values for name, array in growing.items()}
    return Snapshot(facts, arrays, growing=growing)


def copied(state: State) -> Snapshot:
    facts, arrays, *_ = take(state)
    return Snapshot(facts, {name: np.array(array) for name, array in arrays.items()})


def as_damage(read: Callable[[Snapshot], T], snapshot: Snapshot) -> T:
    """Call `read`, and report a file whose settings and arrays make no sense as damaged."""
    try:
        return read(snapshot)
    except (AttributeError, LookupError, TypeError, ValueError, RuntimeError) as error:
        cause = str(error).removeprefix("this index file is damaged: ")
        raise ValueError(f"this index file is damaged, or is not one of ours: {cause}") from error


def restore(snapshot: Snapshot) -> State:
    """Kernels, FAISS and XLA all trust the sizes that they are given, so each is checked first."""
    facts, arrays = migration.DEFAULTS | snapshot.settings, migration.renamed(snapshot.arrays)
    if facts["version"] > VERSION:
        raise ValueError(f"it has format version {facts['version']}: upgrade signfull-faiss")
    state = replace(_empty_state(facts, arrays), is_multi=facts.get("kind") == KINDS[True])
    codec, store = state.codec, state.table.store
    count = checks.integer("ntotal", facts["ntotal"], 0, checks.MAX_ROWS)
    count += len(arrays.get("hidden", ()))
    if codec and isinstance(store, FastScan) and facts["version"] == 1:
        codec, store = migration.from_version_1(codec, store, arrays, count)
    elif codec and codec.refine and facts["version"] == 2:
        snapshot.verify()  # the rows are all read now
        store = migration.from_version_2(codec, store, arrays, count)
    else:
        store = store.loaded(arrays, count)
    table = Table(store, Ids.loaded(count, facts.get("ids", {}), arrays))
    others = {name: array for name, array in arrays.items() if not name.startswith(_TEXTS)}
    attachments = {
        name: Growable(array) for name, array in strip_prefix("attached", others).items()
    }
    texts = TextIds.loaded(strip_prefix(_TEXTS, arrays))
    state = replace(state, codec=codec, table=table, texts=texts, attachments=attachments)
    if count and not state.is_trained:
        raise ValueError("it has rows but no training")
    if count and state.is_multi and table.ids.fixed is None:
        raise ValueError("its documents have no ids")
    facts = migration.with_upkeep(facts, store.row_bytes)
    state = _with_upkeep(_with_settings(state, facts), facts, arrays)
    removals = checks.integer("removals", facts.get("removals", 0), 0, checks.MAX_ID)
    return replace(state, source=_source(state, snapshot), renumbering=Renumbering(0, removals))


def _empty_state(facts: dict[str, Any], arrays: Arrays) -> State:
    if facts["store"] == TokenStore.name:
        return _empty_of_documents(facts, strip_prefix("tokens", arrays))
    if facts["encoder"] == "verbatim":
        store = FlatStore(checks.integer("d", facts["d"], 1, checks.MAX_D))
        return State(checks.metric(facts["metric"]), None, Table(store), Settings())
    sizes = facts["d"], facts["nbits"], facts["seed"]
    encoder = options.new_encoder(facts["encoder"], *sizes, **strip_prefix("encoder", arrays))
    names = "metric", "center", "store", "refine", "spill", "links"
    given = {name: facts[name] for name in names}
    if "store/faiss" in arrays:
        given["store"] = faiss.deserialize_index_binary(np.asarray(arrays["store/faiss"]))
    estimator = None if encoder.learns else facts["estimator"]
    state = options.new_state(encoder, estimator=estimator, **given)
    codec = state.codec and state.codec.with_training(arrays)
    if codec and encoder.learns and (codec.mean is None) != (encoder.projections is None):
        raise ValueError("its encoder and its mean are not both trained")
    return replace(state, codec=codec)


def _empty_of_documents(facts: dict[str, Any], training: Arrays) -> State:
    d, metric = checks.integer("d", facts["d"], 1, checks.MAX_D), checks.metric(facts["metric"])
    codec = TokenCodec.loaded(metric, d, training) if training else None
    store = TokenStore(d, codec.nlist, len(codec.decoder) // 8) if codec else TokenStore(d)
    return State(metric, None, Table(store), Settings(), token_codec=codec)


def _with_settings(state: State, facts: dict[str, Any]) -> State:
    search = {"k_factor": FOR_ANY_SIGNS[facts["refine"]]} | _with_own_names(facts["search"])
    settings: dict[str, Any] = {"candidates": checks.candidates(facts["candidates"])}
    for name in {*state.table.store.default_settings(), *search.keys() & {"nprobe", "efSearch"}}:
        least = 0 if facts["upkeep"] and name != "k_factor" else 1
        settings[name] = checks.integer(name, search[name], least, checks.MAX_K)
    return state.with_settings(**settings)


def _with_upkeep(state: State, facts: dict[str, Any], arrays: Arrays) -> State:
    if not (upkeep := facts["upkeep"]):
        return state
    k, nprobe, count = (checks.integer("a tuned setting", n, 1, 2**31) for n in upkeep["tuned"][:3])
    queries: Any = arrays.get("queries")  # before version 5
    if queries is not None:
        queries = checks.finite("queries", queries, len(queries), state.d)
    if queries is not None and state.has_tokens:
        queries = VectorSets(queries, checks.starts(arrays["query_starts"], len(queries)))
    progress = Progress(dict(facts["tuning"]), **_with_own_names(upkeep["progress"]))
    if isinstance(queries, VectorSets):
        progress = replace(progress, has_token_queries=True)
    state = replace(state, goal=Goal.checked(**upkeep["goal"]), progress=progress, queries=queries)
    (correction,) = _finite("correction", [upkeep.get("correction", 0)], 1)
    rule = _rule(upkeep["rule"]) if upkeep.get("rule") else None
    usual = Effort(nprobe, count)
    return state.with_settings(usual=usual, usual_k=k, rule=rule, correction=correction)


def _rule(saved: dict[str, Any]) -> Rule:
    names = "spread", "easy", "pace", "loss", "slots"
    spread, easy, pace, loss, slots = _finite("rule", [saved[name] for name in names], len(names))
    if pace <= 0:
        raise ValueError("the pace of its rule is not positive")
    weights = _finite("weights", saved["weights"], FEATURES if saved["weights"] else 0)
    limits, margins = (_finite(n, saved[n], len(CHECKED_MISSES)) for n in ("limits", "margins"))
    return Rule(weights, spread, easy, pace, limits, margins, loss, slots)


def _finite(name: str, numbers: list[float], count: int) -> tuple[float, ...]:
    checks.finite(f"its {name}", np.array(numbers, np.float32), count)
    return tuple(map(float, numbers))


def _source(state: State, snapshot: Snapshot) -> Source:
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
