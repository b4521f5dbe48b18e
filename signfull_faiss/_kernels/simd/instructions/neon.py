"""NEON. LLVM finds its widening multiplications by itself."""

from llvmlite import ir

from signfull_faiss._kernels.simd.emitting import call, halves, join
from signfull_faiss._kernels.simd.instructions import portable

arranged, dot_bytes = portable.arranged, portable.dot_bytes
add_small_products = portable.add_small_products


def lookup(builder: ir.IRBuilder, table: ir.Value, indices: ir.Value) -> ir.Value:
    """tbl, on 16 bytes at a time."""
    if indices.type.count == 16:
        return call(builder, "llvm.aarch64.neon.tbl1.v16i8", table.type, table, indices)
    return join(builder, *(lookup(builder, table, half) for half in halves(builder, indices)))
