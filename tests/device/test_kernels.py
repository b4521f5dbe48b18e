"""Both kernels against NumPy, on random signs: in JAX, in Pallas's interpreter, and on a card."""

from functools import partial

import jax
import numpy as np
import pytest

from bench.studies.gpu.checks import compare
from signfull_faiss._device.codes import PAGE, SCALE, VACANT, Pages
from signfull_faiss._device.scan import PageScan, Terms, Visits, plain_scan

CASES = {
    "one query": {"nq": 1},
    "no centroids": {"nq": 2, "terms": ()},
    "a few": {"nq": 5, "terms": ("weight", "base"), "filters": 1},
    "two projections": {"nq": 20, "ends": (14, 17), "terms": ("anchor", "cubic", "weight")},
    "only the fallback": {"nq": 1, "ends": (0, 9), "terms": ("anchor", "cubic"), "filters": 1},
    "a filter each": {"nq": 40, "filters": 40},
    "a filter each, and many signs": {"nq": 12, "filters": 12, "words": 28},
    "many queries": {"nq": 150, "words": 12},
    "lists": {"nq": 3, "ends": (14, 17), "visits": True},
    "lists, and a filter each": {"nq": 34, "visits": True, "filters": 34, "ends": (6,)},
    "many signs": {"nq": 9, "words": 32},
}


def random_scan(nq, ends=(17,), words=4, terms=("base",), filters=0, visits=False, blocks=3):
    rng, count, nlist = np.random.default_rng(nq), ends[-1] + 7 - (ends[-1] + 7) % 6, 5

    def uniform(low, high, *shape):
        return rng.uniform(low, high, shape).astype(np.float32)

    scalars = uniform(0.5, 1, count, 2 + ("cubic" in terms), PAGE)
    scalars[:, SCALE][rng.random((count, PAGE)) < 0.1] = scalars[ends[-1] :, SCALE] = VACANT
    signs = rng.integers(2**32, size=(count, PAGE, words), dtype=np.uint32)
    pages = Pages(
        signs, scalars, None, None, rng.integers(nlist, size=count, dtype="i4"), None, {}, ends
    )
    each = len(ends), nq
    every = {
        "unit": uniform(1e-3, 2e-3, *each),
        "anchor": uniform(-500, 500, *each),
        "cubic": uniform(-1e-8, 1e-8, *each),
        "weight": uniform(-1, 1, *each),
        "base": uniform(-3, 0, nlist, nq),
    }
    terms = Terms(**{name: a if name in ("unit", *terms) else None for name, a in every.items()})
    allowed = None
    if filters:
        shape = (count, PAGE) if filters == 1 else (-(-nq // 32), count, PAGE)
        allowed = rng.integers(
            *((2,) if filters == 1 else (-(2**31), 2**31)), size=shape, dtype="i4"
        )
    probed = None
    if visits:
        own_ends = np.sort(rng.integers(10, size=(nq, len(ends)), dtype="i4"))
        probed = Visits(rng.integers(ends[-1], size=(nq, 9), dtype="i4"), own_ends)
    y = rng.integers(-127, 128, (*each, 32 * words), np.int8)
    return PageScan(pages, y, terms, probed, allowed, blocks)


@pytest.mark.parametrize("case", CASES)
def test_the_plain_kernel(case):
    scan = random_scan(**CASES[case])
    spare_bytes = 2**30 if len(scan.pages.ends) == 1 and scan.allowed is None else 1  # many steps
    assert compare(scan, jax.jit(partial(plain_scan, spare_bytes=spare_bytes))(scan))


@pytest.mark.h100_compiler
@pytest.mark.parametrize("case", CASES)
def test_the_fused_kernel_in_the_interpreter(case):
    from jax._src.pallas.mosaic_gpu.interpret import interpret_pallas_call as interpreter
    from jax.experimental.pallas import mosaic_gpu

    from signfull_faiss._device import hopper

    scan, options = random_scan(**CASES[case]), mosaic_gpu.InterpretGPUParams(detect_races=True)
    assert compare(scan, hopper.fused_scan(jax.device_put(scan), 1, options))
    assert not interpreter.get_races().races_found


@pytest.mark.gpu
@pytest.mark.parametrize("case", CASES)
def test_both_on_a_card(case):
    from signfull_faiss._device import hopper

    scan = random_scan(**CASES[case])
    assert compare(scan, jax.jit(partial(hopper.fused_scan, cores=1))(scan))
    assert compare(scan, jax.jit(partial(plain_scan, spare_bytes=2**30))(scan))


@pytest.mark.gpu
@pytest.mark.parametrize("nq", [1, 130])
def test_a_full_card_gives_the_same_keys_every_time(nq):
    from signfull_faiss._device import hopper

    scan = jax.device_put(random_scan(nq, ends=(3000, 4000), words=12))
    fused = jax.jit(partial(hopper.fused_scan, cores=jax.devices()[0].core_count))
    first = fused(scan)
    assert compare(scan, first[:1]) and all((fused(scan) == first).all() for _ in range(50))
