"""The one operation that differs between CPUs. A new instruction set needs a file and a line here.

Each file has `lookup(builder, table, indices)`, which emits LLVM code for `table[indices]`, with a
table of 16 bytes and 64 indices below 16.
"""

from types import ModuleType

from signfull_faiss._kernels.simd.lookups import avx2, avx512, neon, portable


def for_target(triple: str, features: str) -> ModuleType:
    """Choose by Numba's compilation target, which may have fewer features than the host CPU."""
    enabled = features.split(",")
    if triple.startswith(("aarch64", "arm64")):
        return portable if "-neon" in enabled else neon
    if "+avx512bw" in enabled:
        return avx512
    return avx2 if "+avx2" in enabled else portable
