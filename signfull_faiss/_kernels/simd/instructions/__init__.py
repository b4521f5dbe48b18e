"""The operations that differ between CPUs. A new instruction set needs a file and a line here.

Each file emits LLVM code for these four, and all give the same results:

- `lookup(builder, table, indices)`: `table[indices]`, for 16 bytes and 64 indices below 16.
- `arranged(builder, shorts)`: 64 int16s of at most 32,000, in the form that `dot_bytes` reads.
- `dot_bytes(builder, values, arranged)`: the products of 64 unsigned bytes with those int16s,
  added in fours into 16 int32s.
- `add_small_products(builder, sums, values, arranged)`: `sums + dot_bytes(values, arranged)`, if no
  int16 is beyond 127, which halves the work on some CPUs.
"""

from types import ModuleType

from signfull_faiss._kernels.simd.instructions import avx2, avx512, neon, neon_dot, portable


def for_target(triple: str, features: str) -> ModuleType:
    """Choose by Numba's compilation target, which may have fewer features than the host CPU."""
    enabled = set(features.split(","))
    if triple.startswith(("aarch64", "arm64")):
        return portable if "-neon" in enabled else neon_dot if "+dotprod" in enabled else neon
    if {"+avx512bw", "+avx512vnni"} <= enabled:
        return avx512
    return avx2 if "+avx2" in enabled else portable
