"""Clocks and memory gauges for the studies. The gauges read Linux's /proc."""

import ctypes
import gc
import os
import re
import time
from collections.abc import Callable, Iterator, Mapping
from importlib.metadata import version
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from signfull_faiss._cli.harness import seconds

T = TypeVar("T")
Tables = Iterator[tuple[str, str]]  # what a study yields: names, and Markdown

RESULTS = Path(__file__).parent / "results"


def race(runners: Mapping[str, Callable[[], Any]], rounds: int = 7) -> dict[str, float]:
    """The median seconds of each runner, taking turns, after a round that is not counted."""
    times: dict[str, list[float]] = {name: [] for name in runners}
    for _ in range(rounds + 1):
        for name, runner in runners.items():
            time.sleep(0.05)  # for the last runner's threads to stop spinning
            times[name].append(seconds(runner))
    return {name: float(np.median(values[1:])) for name, values in times.items()}


def with_peak(work: Callable[[], T]) -> tuple[T, float]:
    """The result of `work`, and the most MB by which it raised the resident memory."""
    before = settled_megabytes("VmRSS")
    Path("/proc/self/clear_refs").write_text("5")
    return work(), megabytes("VmHWM") - before


def settled_megabytes(field: str) -> float:
    """As `megabytes`, once freed memory has gone back to the system."""
    gc.collect()
    ctypes.CDLL(None).malloc_trim(0)
    return megabytes(field)


def megabytes(field: str) -> float:
    status = Path("/proc/self/status").read_text()
    return int(re.findall(rf"{field}:\s+(\d+)", status)[0]) * 1024 / 1e6


def machine() -> str:
    info = Path("/proc/cpuinfo").read_text()
    model = next(iter(re.findall(r"model name\s*: (.*)", info)), "CPU")
    simd = next((name for name in ("avx512f", "avx2", "asimd") if name in info), "no SIMD")
    libraries = ", ".join(f"{name} {version(name)}" for name in ("faiss-cpu", "jax", "numpy"))
    return f"{model}, {len(os.sched_getaffinity(0))} cores, {simd}; {libraries}"
