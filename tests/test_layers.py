"""The folders form layers: none imports, holds or calls a higher one, or reads another's fields."""

import ast
import gc
import graphlib
import sys
import types
from pathlib import Path

import pytest
from helpers import ROOT
from interrupting import Rig
from writes import OPERATIONS, small_limits

from signfull_faiss._core.engine import Engine
from signfull_faiss._core.state import State
from signfull_faiss._storage.store import Store
from signfull_faiss._storage.table import Table

LAYERS = [
    "_runtime",
    "_kernels",
    "_inputs",
    "_storage",
    "_coding",
    "_core",
    "_hamming",
    "_ivf",
    "_tuning",
    "_multi",
    "_persist",
    "_readers",
    "_index",
    "_shards",
    "_plugin",
    "_device",
    "_documents",
    "_cli",
    "integrations",
]
KINDS = ["_hamming", "_ivf", "_tuning", "_multi"]
INTERFACES = State, Engine, Store  # each kind of index implements these
# The only calls that go up a layer: from the code that all kinds share, to these methods of a kind.
CALLS_TO_A_KIND = {
    "_storage.Store.keep_only": {"empty_copy", "take", "append_rows"},
    "_storage.Table.apply_change": {"count_of", "append_rows", "without"},
    "_storage.Table.compact": {"keep_only"},
    "_storage.Table.is_wasteful": {"is_wasteful"},
    "_core.CodedState.around": {"default_settings"},
    "_core.CodedState.load": {"create"},
    "_core.State.add": {"encode"},
    "_core.State.compact_if_wasteful": {"compact"},
    "_core.State.describe": {"name"},
    "_core.State.load_rows": {"load"},
    "_core.State.remove": {"apply_batch"},
    "_core.State.require_mergeable": {"identity"},
    "_core.State.without_rows": {"empty_copy"},
}
# Threads and locks run a function that they are passed, and keep none.
RUN_THEIR_ARGUMENTS = "_runtime."
PACKAGE = ROOT / "signfull_faiss"
MODULES = {
    ".".join(path.relative_to(PACKAGE).with_suffix("").parts).removesuffix(".__init__"): path
    for layer in LAYERS
    for path in (PACKAGE / layer).rglob("*.py")
}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("signfull_faiss."):
            module = node.module.removeprefix("signfull_faiss.")
            for name in (f"{module}.{alias.name}" for alias in node.names):
                yield name if name in MODULES else module


def test_each_folder_imports_only_those_below_it():
    assert {path.parent.name for path in PACKAGE.glob("*/__init__.py")} == set(LAYERS)
    for name, path in MODULES.items():
        allowed = LAYERS[: LAYERS.index(name.split(".")[0]) + 1]
        assert [other for other in imports(path) if other.split(".")[0] not in allowed] == [], name


def test_there_is_no_cycle():
    graph = {name: set(imports(path)) for name, path in MODULES.items()}
    assert set(graphlib.TopologicalSorter(graph).static_order()) == set(MODULES)


def test_the_papers_index_and_the_fastscan_index_know_nothing_of_each_other():
    for name, path in MODULES.items():
        if name.split(".")[0] in KINDS[1:]:
            assert [other for other in imports(path) if other.startswith("_hamming")] == [], name


def subclasses(kind):
    return {each for one in kind.__subclasses__() for each in {one, *subclasses(one)}}


def test_no_code_above_the_kinds_asks_which_kind_an_index_is():
    names = {kind.__name__ for interface in INTERFACES for kind in subclasses(interface)}
    assert {"HammingState", "CodedTokens", "FastScanStore"} <= names
    asking = set()
    for name, path in MODULES.items():
        if LAYERS.index(name.split(".")[0]) > LAYERS.index(KINDS[-1]):
            for node in ast.walk(ast.parse(path.read_text())):
                is_check = isinstance(node, ast.Call) and ast.unparse(node.func) == "isinstance"
                if is_check or isinstance(node, ast.MatchClass):
                    named = {one.id for one in ast.walk(node) if isinstance(one, ast.Name)}
                    asking |= {name} if named & names else set()
    assert asking == {"_device.copying"}  # where it picks one of the three forms on a device


def folder_of(file):
    parts = Path(file).relative_to(PACKAGE).parts if Path(file).is_relative_to(PACKAGE) else ()
    return parts[0] if len(parts) > 1 else None


def is_above(folder, other):
    return bool(folder and other) and LAYERS.index(folder) > LAYERS.index(other)


def private_names(nodes):
    """Those that these nodes define, and those that they use."""
    defined, used = set(), set()
    for node in nodes:
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            defined.add(node.name)
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            defined.add(node.id)
        elif isinstance(node, ast.Attribute):
            is_own = isinstance(node.ctx, ast.Store) and ast.unparse(node.value) == "self"
            (defined if is_own else used).add(node.attr)
        elif isinstance(node, ast.ImportFrom):
            used.update(alias.name for alias in node.names if not alias.name.startswith("__"))
    return [{name for name in names if name[0] == "_" != name[1:2]} for names in (defined, used)]


@pytest.mark.slow
def test_no_folder_uses_the_private_names_of_another():
    defined, used = {}, {}
    for layer in LAYERS:
        trees = [ast.parse(path.read_text()) for path in (PACKAGE / layer).rglob("*.py")]
        defined[layer], used[layer] = private_names(n for tree in trees for n in ast.walk(tree))
    ours = set().union(*defined.values()) - {"_replace"}  # which is public on a named tuple
    foreign = {layer: (used[layer] - defined[layer]) & ours for layer in LAYERS}
    assert foreign == {layer: set() for layer in LAYERS}


def home_of(thing):
    module = thing.__module__ if isinstance(thing, types.FunctionType) else type(thing).__module__
    package, folder, *_ = (*str(module).split("."), None)
    return folder if package == "signfull_faiss" and folder in LAYERS else None


def held_by_lower_folders(root):
    """Objects and functions that an object of a lower folder keeps, as it would an observer."""
    found, seen, pending = set(), set(), [(root, root)]
    while pending:
        thing, holder = pending.pop()
        if isinstance(thing, type | types.ModuleType) or (id(thing), id(holder)) in seen:
            continue
        seen.add((id(thing), id(holder)))
        is_its_store = isinstance(holder, Table) and thing is holder.store
        if is_above(home_of(thing), home_of(holder)) and not is_its_store:
            found.add((type(holder).__name__, repr(thing)))
        is_function = isinstance(thing, types.FunctionType)
        parts = thing.__closure__ or () if is_function else gc.get_referents(thing)
        pending += [(part, thing if home_of(thing) else holder) for part in parts]
    return found


def is_listed(caller, frame):
    """Whether `CALLS_TO_A_KIND` permits this caller to call the function that runs in `frame`."""
    owner = frame.f_locals.get("cls") or type(frame.f_locals.get("self"))
    return frame.f_code.co_name in CALLS_TO_A_KIND.get(caller, ()) and issubclass(owner, INTERFACES)


def calls_to_higher_folders(work):
    """Each such call while `work` runs, as its caller and its callee, unless it is listed."""
    found = set()

    def profile(frame, event, argument):
        caller = frame.f_back
        if event == "call" and caller:
            lower, higher = (folder_of(one.f_code.co_filename) for one in (caller, frame))
            if is_above(higher, lower) and higher != "_plugin":  # which is inside FAISS's calls
                name = f"{lower}.{caller.f_code.co_qualname}"
                if not is_listed(name, frame):
                    found.add(f"{name} calls {higher}.{frame.f_code.co_qualname}")

    sys.setprofile(profile)
    try:
        work()
    finally:
        sys.setprofile(None)
    return found


@pytest.mark.slow
@pytest.mark.parametrize("operation", OPERATIONS)
def test_no_folder_calls_back_into_a_higher_one(operation, tmp_path):
    with small_limits():
        rig = Rig(OPERATIONS[operation][-1 if operation == "training" else 0], tmp_path)
        subject = rig.opened()
        calls = calls_to_higher_folders(lambda: rig.scenario.call(subject.index))
        calls |= calls_to_higher_folders(subject.contents)
        assert {call for call in calls if not call.startswith(RUN_THEIR_ARGUMENTS)} == set()
        assert held_by_lower_folders(subject.index) == set()
        subject.close()
