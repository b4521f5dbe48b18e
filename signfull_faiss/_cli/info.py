"""`signfull-faiss info`."""

import json
from argparse import Namespace
from typing import Any

from signfull_faiss import RefineIndex, SignFullIndex, read_index
from signfull_faiss._core.state import State
from signfull_faiss._index.base import BaseIndex, handle_of
from signfull_faiss._index.new_ids import auto_increments
from signfull_faiss._index.wrappers import IndexIDMap, Wrapper
from signfull_faiss._persist import container

_OPTIONS = ("encoder", "center", "refine", "spill", "links", "estimator")


def run(options: Namespace) -> None:
    snapshot, size = container.read(options.file, mmap=True), options.file.stat().st_size
    snapshot.verify()
    if options.json:
        print(json.dumps(snapshot.settings, indent=2))
        return
    lines = _describe(read_index(options.file, mmap=True))
    print(f"{options.file}: {size:,} bytes, all verified", *lines, sep="\n")


def _describe(index: Any) -> list[str]:
    if isinstance(index, BaseIndex):
        facts = _facts(index) if isinstance(index, SignFullIndex) else _facts_of_documents(index)
        return [f"{name:9} {value}" for name, value in facts.items()]
    if isinstance(index, RefineIndex):
        parts = {"first stage": index.base_index, "reranker": index.refine_index}
        title = f"reranks {index.k_factor:g} candidates for each result"
    elif isinstance(index, Wrapper):
        parts = {f"index {number}": part for number, part in enumerate(index.parts)}
        title = f"{type(index).__name__} of {index.ntotal:,} vectors"
    else:
        count = len(index) if hasattr(index, "shape") else index.ntotal
        return [f"{type(index).__name__} of {count:,} vectors"]
    lines = [title]
    for role, part in parts.items():
        lines += [f"{role}:", *(f"  {line}" for line in _describe(part))]
    if isinstance(index, IndexIDMap):  # the positions inside it are not the user's ids
        return [title, "ids: your own numbers", *(s for s in lines[1:] if s.split()[0] != "ids")]
    return lines


def _facts(index: SignFullIndex) -> dict[str, str]:
    state = handle_of(index).state
    facts = {"vectors": f"{index.ntotal:,} of width {index.d:,}", "metric": state.metric.name}
    facts |= {"ids": _kind_of_ids(state), "recall": _recall(index)}
    facts["bytes"] = f"{index.code_size:,} a vector"
    if state.is_exact:
        return facts | {"search": "exact, since the index keeps the vectors"}
    described, has_lists = state.describe(), bool(state.table.store.nlist)
    effort = [f"nprobe {index.nprobe:,} of {index.nlist:,} lists"] if has_lists else []
    effort += [f"efSearch {index.efSearch:,}"] if getattr(index, "efSearch", 0) else []
    effort += [f"{index.candidates:,} candidates"] if index.candidates else []
    options = ", ".join(f"{name}={described[name]!r}" for name in _OPTIONS if described[name])
    store = "FastScan" if state.target else described["store"]
    codes = f"{index.nbits:,} signs in {store}; {options}"
    return facts | {"search": ", ".join(effort) or "scans every vector", "codes": codes}


def _facts_of_documents(index: BaseIndex) -> dict[str, str]:
    state = handle_of(index).state
    store, effort = state.table.store, f"{index.candidates:,} candidates"
    search = (
        f"nprobe {index.nprobe:,} of {store.nlist:,} lists, {effort}" if store.nlist else effort
    )
    return {
        "documents": f"{index.ntotal:,}, with {state.vector_count:,} vectors of width {index.d:,}",
        "metric": state.metric.name,
        "ids": _kind_of_ids(state),
        "recall": _recall(index),
        "bytes": f"{index.code_size:,} a vector",
        "search": "exact, since the index keeps the vectors" if state.is_exact else search,
    }


def _kind_of_ids(state: State) -> str:
    if state.texts.is_used:
        return "text"
    if auto_increments(state):
        return "row numbers, which stay the same when other vectors are removed"
    is_chosen = state.table.ids.fixed is not None
    return "your own numbers" if is_chosen else "positions, which change when vectors are removed"


def _recall(index: BaseIndex) -> str:
    tuning = index.tuning
    if not tuning:
        return "not measured, since the index has no target recall"
    low, high = tuning["interval"]
    measured = f" ({low:.3f} to {high:.3f}, on {tuning['queries']:,} queries)"
    recall = f"{tuning['recall']:.3f} at k = {tuning['k']}"
    if tuning["queries"]:
        recall += measured
    return f"{recall}; the goal is {tuning['goal']}"
