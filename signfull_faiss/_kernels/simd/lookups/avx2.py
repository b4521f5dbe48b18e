"""vpshufb on 32 bytes. It shuffles each 16-byte half separately, so the table is duplicated."""

from llvmlite import ir

from signfull_faiss._kernels.simd.emitting import call, halves, join


def lookup(builder: ir.IRBuilder, table: ir.Value, indices: ir.Value) -> ir.Value:
    name, twice = "llvm.x86.avx2.pshuf.b", join(builder, table, table)
    shuffled = (call(builder, name, twice.type, twice, half) for half in halves(builder, indices))
    return join(builder, *shuffled)
