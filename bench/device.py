"""`DeviceIndex` on JAX's default devices, beside `IndexFlatIP` on the CPU. The rows are random."""

import faiss
import jax
import numpy as np

import signfull_faiss as sf
from bench.measure import Tables, race, table, with_peak

_ROWS, _D = 1_000_000, 384


def run() -> Tables:
    rng, index, exact = np.random.default_rng(0), sf.SignFullIndex(_D), faiss.IndexFlatIP(_D)
    for _ in range(10):
        x = rng.standard_normal((_ROWS // 10, _D), np.float32)
        index.add(x)
        exact.add(x)
    xq = rng.standard_normal((1000, _D), np.float32)
    device = sf.DeviceIndex(index, jax.devices())
    name = f"`DeviceIndex` on {len(jax.devices())} x {jax.devices()[0].device_kind}"
    runners = {name: lambda: device.search(xq, 10), "`IndexFlatIP`": lambda: exact.search(xq, 10)}
    peaks = {name: with_peak(runner)[1] for name, runner in runners.items()}
    rows = [[name, f"{time:.2f}", f"{peaks[name]:.0f}"] for name, time in race(runners, 3).items()]
    rows = table(["index", "seconds", "extra host memory, MB"], rows)
    if statistics := jax.devices()[0].memory_stats():
        rows[0]["device peak, MB"] = round(statistics["peak_bytes_in_use"] / 1e6)
    yield "device", rows
