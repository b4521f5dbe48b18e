import gc
import os
from collections import defaultdict

import pytest
from hypothesis import settings

# Simulated devices for the sharding tests, and quicker compiling. JAX reads these when it starts.
os.environ["XLA_FLAGS"] = (
    "--xla_force_host_platform_device_count=8 --xla_backend_optimization_level=1"
)
os.environ |= {"TQDM_DISABLE": "1", "HAYSTACK_TELEMETRY_ENABLED": "False"}
os.environ["ANONYMIZED_TELEMETRY"] = "False"  # Chroma's
# Idle threads that spin would take the cores from the other test workers.
os.environ |= {"OMP_WAIT_POLICY": "PASSIVE", "OPENBLAS_NUM_THREADS": "1"}

settings.register_profile("quick", deadline=None, derandomize=True, database=None)
settings.load_profile("quick")

from helpers import ENCODERS, FINER, SOAK, STORES  # noqa: E402

_OPTIONS = {"encoder", "store", "any_store", "metric", "estimator"}
_FEWEST_TO_HALVE = 8


def pytest_collection_modifyitems(config, items):
    """Of a large grid of index options, run only the black squares, as of a chessboard.

    Every value of each option still runs, and in three dimensions so does every pair of values.
    """
    grids, left_out = defaultdict(list), set()
    for item in (item for item in items if hasattr(item, "callspec") and not SOAK):
        # The frameworks' own suites, and the files of released formats, always run whole.
        runs_whole = item.cls or item.path.name == "test_fixtures.py"
        if not runs_whole and _OPTIONS & set(item.callspec.params):
            grids[item.function].append(item)
    for grid in grids.values():
        squares = [item.callspec._idlist for item in grid]
        axes = [list(dict.fromkeys(values)) for values in zip(*squares, strict=True)]
        if len(grid) >= _FEWEST_TO_HALVE and sum(len(axis) > 1 for axis in axes) > 1:
            colours = (sum(map(list.index, axes, square)) % 2 for square in squares)
            left_out.update(item for item, is_white in zip(grid, colours, strict=True) if is_white)
    config.hook.pytest_deselected(items=list(left_out))
    items[:] = [item for item in items if item not in left_out]


def pytest_collection_finish():
    """The libraries' millions of objects would make every full garbage collection slow."""
    gc.freeze()
    gc.set_threshold(20_000)


@pytest.fixture(scope="session")
def plugin():
    """Imported only now, so that a run of other tests shows that they do not need it."""
    import signfull_faiss.plugin  # noqa: F401


@pytest.fixture(params=STORES)
def store(request):
    return request.param


@pytest.fixture(params=[*STORES, *FINER])
def any_store(request):
    return request.param


@pytest.fixture(params=ENCODERS)
def encoder(request):
    return request.param


@pytest.fixture(params=["exact", "indexed"])
def threshold(request, monkeypatch):
    """A document store as it is while small, and as it is with an index."""
    if request.param == "indexed":
        monkeypatch.setattr("signfull_faiss._documents.upkeep.EXACT_ROWS", 0)
        monkeypatch.setattr("signfull_faiss._core.goal.TRAINING_ROWS", 1)
        monkeypatch.setattr("signfull_faiss._recall.building._SMALLEST_CODE", 0)
