"""Every instruction set and tier of CPU, and bounds checking."""

import platform
import re

import numba
import pytest
from helpers import ROOT, run
from llvmlite import binding, ir

from signfull_faiss._kernels import compiler
from signfull_faiss._kernels.simd import instructions
from signfull_faiss._kernels.simd.emitting import vector_of

on_x86 = pytest.mark.skipif(platform.machine() != "x86_64", reason="names x86 CPUs")

OPERATIONS = """
    import numba, numpy as np
    from signfull_faiss._kernels.simd import lanes
    @numba.njit
    def both(table, values, shorts, found, sums):
        some = lanes.load(values, 0, 64)
        lanes.store(found, 0, lanes.lookup(lanes.load(table, 0, 16), some & 15))
        large = lanes.arranged(lanes.load(shorts, 0, 64))
        high = lanes.add_high_products(lanes.full(16, 0, np.int32), some, large)
        lanes.store(sums, 0, lanes.add_low_products(high << 8, some, large))
        small = lanes.arranged(lanes.load(shorts, 64, 64))
        lanes.store(sums, 16, lanes.add_low_products(lanes.load(sums, 0, 16), some, small))
        weights = lanes.load(values[::-1].astype(np.int8), 0, 64)
        added = lanes.add_byte_products(lanes.load(sums, 16, 16), some & 127, weights)
        lanes.store(sums, 32, added)
    rng = np.random.default_rng(0)
    for trial in range(200):
        table, values = (rng.integers(256, size=size, dtype="u1") for size in (16, 64))
        shorts = rng.integers(-32000, 32001, 64, "i2")
        if trial % 2:  # where a product of bytes would saturate, or a digit would carry
            values = rng.choice(np.uint8([0, 127, 128, 255]), 64)
            shorts = rng.choice(np.int16([-32000, -129, -128, -1, 127, 128, 32000]), 64)
        shorts = np.stack([shorts, (shorts // (1 if trial % 2 else 252)).clip(-127, 127)])
        both(table, values, shorts.ravel(), found := np.empty(64, "u1"), sums := np.empty(48, "i4"))
        assert (found == table[values & 15]).all()
        products = [*(np.int64(values) * shorts), np.int64(values & 127) * values.view("i1")[::-1]]
        assert (sums == np.cumsum(products, axis=0).reshape(48, 4).sum(axis=1)).all()
    print(both.inspect_asm(both.signatures[0]))
"""


@on_x86
@pytest.mark.slow
@pytest.mark.parametrize(
    ("target", "used"),
    [
        (compiler.Target("generic", ""), set()),
        (compiler.AVX2, {"vpshufb"}),
        (compiler.AVX512, {"vpshufb", "vpdpbusd"}),
    ],
)
def test_each_instruction_set_that_this_machine_can_run_is_exact(target, used):
    host = binding.get_host_cpu_features()
    if not all(host[name] for name in re.findall(r"\w+", target.features)):
        pytest.skip("this CPU lacks it")
    assert set(run(OPERATIONS, **target.environment).split()) & {"vpshufb", "vpdpbusd"} == used


@pytest.mark.parametrize(
    ("triple", "features", "operation", "instruction", "count"),
    [
        ("x86_64-linux-gnu", compiler.AVX2.features, "lookup", "vpshufb", 2),
        ("x86_64-linux-gnu", compiler.AVX2.features, "add_low_products", "vpmaddwd", 4),
        ("x86_64-linux-gnu", compiler.AVX512.features, "lookup", "vpshufb", 1),
        ("x86_64-linux-gnu", compiler.AVX512.features, "add_high_products", "vpdpbusd", 1),
        ("x86_64-linux-gnu", compiler.AVX512.features, "add_low_products", "vpdpbusd", 1),
        ("aarch64-linux-gnu", "+neon,+dotprod", "add_low_products", "sdot", 8),
        ("x86_64-linux-gnu", compiler.AVX2.features, "add_byte_products", "vpmaddubsw", 2),
        ("x86_64-linux-gnu", compiler.AVX512.features, "add_byte_products", "vpdpbusd", 1),
        ("aarch64-linux-gnu", "+neon,+dotprod", "add_byte_products", "sdot", 4),
        ("aarch64-linux-gnu", "+neon", "lookup", "tbl", 4),
        ("aarch64-linux-gnu", "+neon,+dotprod", "add_high_products", "sdot", 8),
    ],
)
def test_each_operation_emits_its_instruction(triple, features, operation, instruction, count):
    binding.initialize_all_targets()
    binding.initialize_all_asmprinters()
    try:
        machine = binding.Target.from_triple(triple).create_target_machine(features=features)
    except RuntimeError:
        pytest.skip("this LLVM lacks the target")
    shapes = {"lookup": [(8, 64), (8, 16), (8, 64)]}
    shapes["add_low_products"] = [(32, 16), (32, 16), (8, 64), (16, 64)]
    shapes["add_high_products"] = shapes["add_low_products"]
    shapes["add_byte_products"] = [(32, 16), (32, 16), (8, 64), (8, 64)]
    result, *arguments = (vector_of(*shape) for shape in shapes[operation])
    function = ir.Function(module := ir.Module(), ir.FunctionType(result, arguments), "f")
    builder = ir.IRBuilder(function.append_basic_block())
    emit = getattr(instructions.for_target(triple, features), operation)
    builder.ret(emit(builder, *function.args))
    assembly = machine.emit_assembly(binding.parse_assembly(str(module)))
    assert assembly.split().count(instruction) == count


@on_x86
@pytest.mark.parametrize(
    ("host", "settings", "expected"),
    [
        (f"{compiler.AVX512.features},+amx-int8", (None, None), compiler.AVX512),
        (
            compiler.AVX512.features.replace("+avx512vnni", "-avx512vnni"),
            (None, None),
            compiler.AVX2,
        ),
        (compiler.AVX512.features, ("x86-64-v3", None), compiler.AVX2),
        (compiler.AVX2.features, ("generic", ""), ("generic", "")),
        ("+sse2,-avx2", (None, None), (binding.get_host_cpu_name(), "+sse2,-avx2")),
    ],
)
def test_the_tier_follows_the_features_and_the_users_settings(
    host, settings, expected, monkeypatch
):
    monkeypatch.setattr(compiler, "get_host_cpu_features", lambda: host)
    monkeypatch.setattr(numba.config, "CPU_NAME", settings[0])
    monkeypatch.setattr(numba.config, "CPU_FEATURES", settings[1])
    assert compiler.chosen_target() == expected


RESULTS = """
    import hashlib, numpy as np
    from helpers import FINER, METRICS, Q, X, filled, saved
    indexes = [filled("learned", store, metric) for store in FINER for metric in METRICS]
    print(hashlib.sha256(b"".join(map(saved, indexes))).hexdigest())
    found = (side.tobytes() for index in indexes for side in index.search(Q, 20))
    print(hashlib.sha256(b"".join(found)).hexdigest())
"""


@pytest.mark.slow
def test_both_tiers_give_the_same_codes_scores_and_ids():
    if compiler.chosen_target() != compiler.AVX512:
        pytest.skip("this CPU can run only one tier")
    assert run(RESULTS) == run(RESULTS, NUMBA_CPU_NAME=compiler.AVX2.cpu)


@pytest.mark.slow
def test_the_kernels_stay_within_bounds_and_need_no_simd(tmp_path):
    """The property tests again, on the portable operations, with every index checked."""
    code = """
        import sys, numpy as np, pytest
        from signfull_faiss._kernels.algebra import polar_into
        with pytest.raises(IndexError):
            polar_into(np.ones((2, 2), "f4"), np.ones((1, 2), "f4"), np.ones(1, "f4"))
        sys.exit(pytest.main(["-qx", "-p", "no:cacheprovider", *sys.argv[1:]]))
    """
    files = [ROOT / "tests" / "kernels" / name for name in ("test_ivf.py", "test_encoding.py")]
    files.append(ROOT / "tests" / "kernels" / "test_maxsim.py")
    run(
        code,
        *files,
        NUMBA_BOUNDSCHECK="1",
        NUMBA_CPU_NAME="generic",
        NUMBA_CPU_FEATURES="",
        NUMBA_OPT="1",
        NUMBA_CACHE_DIR=str(tmp_path),
    )
