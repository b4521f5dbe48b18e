"""One vpshufb on all 64 bytes."""

from llvmlite import ir

from signfull_faiss._kernels.simd.emitting import call, shuffle


def lookup(builder: ir.IRBuilder, table: ir.Value, indices: ir.Value) -> ir.Value:
    tables = shuffle(builder, [*range(16)] * 4, table)
    return call(builder, "llvm.x86.avx512.pshuf.b.512", indices.type, tables, indices)
