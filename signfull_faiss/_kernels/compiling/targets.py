"""The CPUs that kernels are compiled for: two tiers of x86-64, and otherwise the host's own model.

A tier's kernels run on every CPU that has its features, so they can be built on another machine.
"""

import platform
from typing import NamedTuple

from llvmlite import binding
from numba import config
from numba.core.codegen import get_host_cpu_features

from signfull_faiss._runtime.interrupts import run_uninterrupted


class Target(NamedTuple):
    cpu: str  # LLVM's names
    features: str

    @property
    def environment(self) -> dict[str, str]:
        """Numba reads these when it starts."""
        return {"NUMBA_CPU_NAME": self.cpu, "NUMBA_CPU_FEATURES": self.features}


_V3 = "+avx,+avx2,+bmi,+bmi2,+f16c,+fma,+lzcnt,+movbe,+popcnt"
_V4 = f"{_V3},+avx512f,+avx512bw,+avx512cd,+avx512dq,+avx512vl"
AVX2, AVX512 = Target("x86-64-v3", _V3), Target("x86-64-v4", f"{_V4},+avx512vnni")


def cpu_tiers() -> list[Target]:
    """Those that this machine can compile for, the fastest first."""
    return [AVX512, AVX2] if platform.machine().lower() in ("x86_64", "amd64") else []


def numba_target() -> Target:
    """What Numba compiles for in this process."""
    cpu, features = run_uninterrupted(
        lambda: (binding.get_host_cpu_name(), get_host_cpu_features())
    )
    cpu = cpu if config.CPU_NAME is None else config.CPU_NAME
    return Target(cpu, features if config.CPU_FEATURES is None else config.CPU_FEATURES)


def chosen_target() -> Target:
    """The fastest tier that this CPU can run. The user's own settings for Numba come first."""
    own = numba_target()
    for tier in cpu_tiers() if config.CPU_FEATURES is None else ():
        can_run = set(tier.features.split(",")) <= set(own.features.split(","))
        if can_run and config.CPU_NAME in (None, tier.cpu):
            return tier
    return own
