import os

import pytest
from hypothesis import settings

# Simulated devices for the sharding tests, and quick compilation. Both are read when JAX starts.
os.environ["XLA_FLAGS"] = "--xla_force_host_platform_device_count=8"
os.environ["TQDM_DISABLE"] = "1"

settings.register_profile("quick", deadline=None, derandomize=True, database=None)
settings.load_profile("quick")

from helpers import ENCODERS, STORES  # noqa: E402


@pytest.fixture(params=STORES)
def store(request):
    return request.param


@pytest.fixture(params=ENCODERS)
def encoder(request):
    return request.param
