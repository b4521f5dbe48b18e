"""Every instruction set, and bounds checking."""

import platform

import pytest
from helpers import ROOT, run
from llvmlite import binding, ir

from signfull_faiss._kernels.simd import lookups

LOOK_UP = """
    import numpy as np
    from signfull_faiss._kernels.simd import lanes
    from signfull_faiss._kernels.compiling import stage
    import numba
    @numba.njit
    def look_up(table, indices, out):
        lanes.store(out, 0, lanes.lookup(lanes.load(table, 0, 16), lanes.load(indices, 0, 64)))
    rng = np.random.default_rng(0)
    for _ in range(100):
        table = rng.integers(256, size=16, dtype="u1")
        indices = rng.integers(16, size=64, dtype="u1")
        look_up(table, indices, out := np.empty(64, "u1"))
        assert (out == table[indices]).all()
    print("pshufb" in look_up.inspect_asm(look_up.signatures[0]))
"""


@pytest.mark.slow
@pytest.mark.parametrize("features", ["", "+avx2", "+avx2,+avx512f,+avx512bw"])
def test_each_look_up_that_this_machine_can_run(features):
    host = binding.get_host_cpu_features()
    if platform.machine() != "x86_64" or not all(
        host[name[1:]] for name in features.split(",") if name
    ):
        pytest.skip("this CPU lacks it")
    output = run(LOOK_UP, NUMBA_CPU_NAME="generic", NUMBA_CPU_FEATURES=features)
    assert output.split() == [str(bool(features))]


@pytest.mark.parametrize(
    ("triple", "features", "instruction", "count"),
    [
        ("x86_64-linux-gnu", "+avx2", "vpshufb", 2),
        ("x86_64-linux-gnu", "+avx2,+avx512f,+avx512bw", "vpshufb", 1),
        ("aarch64-linux-gnu", "+neon", "tbl", 4),
    ],
)
def test_each_look_up_emits_its_instruction(triple, features, instruction, count):
    binding.initialize_all_targets()
    binding.initialize_all_asmprinters()
    try:
        machine = binding.Target.from_triple(triple).create_target_machine(features=features)
    except RuntimeError:
        pytest.skip("this LLVM lacks the target")
    table, indices = (ir.VectorType(ir.IntType(8), size) for size in (16, 64))
    function = ir.Function(module := ir.Module(), ir.FunctionType(indices, [table, indices]), "f")
    builder = ir.IRBuilder(function.append_basic_block())
    builder.ret(lookups.for_target(triple, features).lookup(builder, *function.args))
    assert (
        machine.emit_assembly(binding.parse_assembly(str(module))).split().count(instruction)
        == count
    )


@pytest.mark.slow
def test_the_kernels_stay_within_bounds_and_need_no_simd(tmp_path):
    """The property tests again, on the portable look-up, with every index checked."""
    code = """
        import sys, numpy as np, pytest
        from signfull_faiss._kernels.coding.algebra import polar
        with pytest.raises(IndexError):
            polar(np.ones((2, 2), "f4"), np.ones((1, 2), "f4"), np.ones(1, "f4"))
        sys.exit(pytest.main(["-qx", "-p", "no:cacheprovider", *sys.argv[1:]]))
    """
    files = (ROOT / "tests" / "kernels" / name for name in ("test_search.py", "test_encoding.py"))
    run(
        code,
        *files,
        NUMBA_BOUNDSCHECK="1",
        NUMBA_CPU_NAME="generic",
        NUMBA_CPU_FEATURES="",
        NUMBA_OPT="1",
        NUMBA_CACHE_DIR=str(tmp_path),
    )
