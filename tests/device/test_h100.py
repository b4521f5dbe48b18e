"""What a search would cost on an H100, for vectors of 384. No card is needed."""

import json
import re
import subprocess
from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from device import h100
from device.test_kernels import CASES, random_scan
from helpers import gaussian, python

import signfull_faiss as sf
from bench.studies.gpu.encoding import vacant_codes

pytestmark = [pytest.mark.h100_compiler, pytest.mark.slow]
D, ROW_BYTES = 384, 384 // 8 + 8  # the signs, and two scalars


def in_a_child(name, *arguments):
    """Call a function below. XLA may abort, and it prints the spills. Return its result."""
    code = f"""
        import json
        from device import test_h100
        print("result", json.dumps(test_h100.{name}(*{arguments!r})))
    """
    options = python(code, JAX_PLATFORMS="cpu", XLA_FLAGS="", MOSAIC_GPU_DUMP_PTXAS="1")
    done = subprocess.run(**options, capture_output=True)
    assert done.returncode == 0, done.stderr[-3000:]
    spills = re.findall(r"(\d+) bytes spill", done.stdout + done.stderr)
    return json.loads(re.search("^result (.*)", done.stdout, re.M)[1]), list(map(int, spills))


def cost(function, *arguments):
    program = h100.compiled(function, *arguments)
    kernels = h100.kernels(program)
    return {
        "launches": sum(times for _, times, _ in kernels),
        "scans": sum(times for name, times, _ in kernels if name == "mosaic"),
        "moved": sum(times * size for _, times, size in kernels),
        "temporaries": program.memory_analysis().temp_size_in_bytes,
    }


def small_codes():
    """As `build_index`'s, but made with none of the CPU's kernels, which would have to compile."""
    index = sf.SignFullIndex(D, D, store="IVF8,FastScan", center="lists", refine=6)
    return vacant_codes(index._handle.state.codec, gaussian(1, D)[0], gaussian(8, D), np.arange(8))


def searches(count):
    def baseline(xb, x):
        return jax.lax.top_k(jnp.inner(x, xb), 10)

    small, costs = small_codes(), {}
    for kernel, nq in (("hopper", 1), ("hopper", 100), ("hopper", 10_000), ("plain", 1)):
        codes, x = h100.grown(small, count, kernel), h100.absent((nq, D), "float32")
        costs[f"{kernel} {nq}"] = cost(partial(sf.search_codes, k=10), codes, x)
    halves = (h100.absent((n, D), "bfloat16") for n in (10**6, 100))
    slots = codes.shards.rows.size
    return costs | {"baseline": cost(baseline, *halves)["moved"] * count / 10**6, "slots": slots}


@pytest.mark.parametrize("count", [10**6, 10**8])
def test_launches_registers_and_bytes(count):
    costs, spills = in_a_child("searches", count)
    assert len(spills) >= 6 and not any(spills)
    for nq in (1, 100, 10_000):
        own = costs[f"hopper {nq}"]
        assert own["scans"] and own["launches"] <= 30 * -(-nq // 128)
        assert own["temporaries"] <= 2e9
    # A million rows have short lists, whose last pages leave a sixth of the slots vacant.
    for kernel, rows in (("hopper", count), ("plain", costs["slots"])):
        assert rows * ROW_BYTES < costs[f"{kernel} 1"]["moved"] <= 1.5 * rows * ROW_BYTES
    # Up to 128 queries are one tile, so each page is read once. But a list's bases are read again
    # with each of its pages, and each block reads the queries.
    again = costs["slots"] // 64 * 128 * 4 + 2 * h100.CORES * 128 * D
    assert costs["hopper 100"]["moved"] + again <= costs["baseline"] / 4


def large_batches():
    codes, x = h100.grown(small_codes(), 10**6, "plain"), h100.absent((10_000, D), "float32")
    mapped = jax.vmap(partial(sf.search_codes, k=10), (None, 0))
    in_lists = partial(sf.search_codes, k=10, nprobe=64)
    fused = h100.grown(small_codes(), 10**6, "hopper")
    documents = sf.MultiVectorIndex(128)
    documents.add([gaussian(300, 128)] * 3)
    tokens = h100.on_the_card(
        replace(sf.DeviceIndex(documents).codes, mesh=h100.mesh(), hardware=codes.hardware)
    )
    candidates = h100.absent((10_000, 32, 128), "float32"), h100.absent((10_000, 1000), "int32")
    maxsim = h100.compiled(
        jax.vmap(partial(sf.rerank_codes, k=10), (None, 0, 0)), tokens, *candidates
    )
    return {
        "vmap": cost(mapped, codes, x),
        "fused vmap": cost(mapped, fused, x),
        "lists": cost(in_lists, codes, x),
        "fused lists": cost(in_lists, fused, x),
        "maxsim": {"temporaries": maxsim.memory_analysis().temp_size_in_bytes},
    }


def test_ten_thousand_queries_under_vmap_in_lists_and_by_maxsim():
    costs = in_a_child("large_batches")[0]
    assert all(own["temporaries"] <= 2e9 for own in costs.values()), costs
    assert max(costs[name]["launches"] for name in ("lists", "fused lists")) <= 30 * 10_000 / 128


def every_form():
    from signfull_faiss._device import hopper

    for case in CASES.values():
        h100.compiled(partial(hopper.fused_scan, cores=1), h100.on_the_card(random_scan(**case)))


def test_no_form_of_the_kernel_spills():
    spills = in_a_child("every_form")[1]
    assert len(spills) >= 2 * len(CASES) and not any(spills)
