import gc
import os
from importlib.util import find_spec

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

from helpers import ENCODERS, FINER, STORES  # noqa: E402


def pytest_runtest_setup(item):
    if item.get_closest_marker("h100_compiler") and not find_spec("jax_cuda13_plugin"):
        pytest.skip("needs the h100-compiler extra")
    if item.get_closest_marker("gpu"):
        import jax

        if getattr(jax.devices()[0], "compute_capability", None) != "9.0":
            pytest.skip("needs an H100 or an H200")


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
        monkeypatch.setattr("signfull_faiss._documents.maintenance.EXACT_ROWS", 0)
        monkeypatch.setattr("signfull_faiss._core.settings.TRAINING_ROWS", 1)
        monkeypatch.setattr("signfull_faiss._tuning.building._SMALLEST_CODE", 0)
