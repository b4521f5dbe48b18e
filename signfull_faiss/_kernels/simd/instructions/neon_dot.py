"""NEON with the dot product extension, as in Graviton 2, Apple's M1 and their successors."""

from llvmlite import ir

from signfull_faiss._kernels.simd.emitting import as_byte_digits, call, halves, join, vector_of
from signfull_faiss._kernels.simd.instructions import neon

lookup, arranged = neon.lookup, as_byte_digits


def dot_bytes(builder: ir.IRBuilder, values: ir.Value, arranged: ir.Value) -> ir.Value:
    digits = halves(builder, builder.bitcast(arranged, vector_of(8, 128)))
    high, low = (_dot(builder, values, own) for own in digits)
    return builder.add(builder.shl(high, high.type(8)), low)


def add_small_products(
    builder: ir.IRBuilder, sums: ir.Value, values: ir.Value, arranged: ir.Value
) -> ir.Value:
    low = halves(builder, builder.bitcast(arranged, vector_of(8, 128)))[1]
    return builder.add(sums, _dot(builder, values, low))


def _dot(builder: ir.IRBuilder, values: ir.Value, digits: ir.Value) -> ir.Value:
    """sdot takes signed bytes, so 128 is taken from each value, and its products are put back."""
    if values.type.count > 16:
        pairs = zip(halves(builder, values), halves(builder, digits), strict=True)
        return join(builder, *(_dot(builder, *pair) for pair in pairs))
    name, sums, lowest = "llvm.aarch64.neon.sdot.v4i32.v16i8", vector_of(32, 4), values.type(-128)
    taken = builder.sub(sums(0), call(builder, name, sums, sums(0), lowest, digits))
    return call(builder, name, sums, taken, builder.xor(values, lowest), digits)
