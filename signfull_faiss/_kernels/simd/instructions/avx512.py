"""AVX-512 with VNNI, on whole registers of 64 bytes."""

from llvmlite import binding, ir

from signfull_faiss._kernels.simd.emitting import as_byte_digits, call, halves, shuffle, vector_of

arranged = as_byte_digits


def lookup(builder: ir.IRBuilder, table: ir.Value, indices: ir.Value) -> ir.Value:
    tables = shuffle(builder, [*range(16)] * 4, table)
    return call(builder, "llvm.x86.avx512.pshuf.b.512", indices.type, tables, indices)


def dot_bytes(builder: ir.IRBuilder, values: ir.Value, arranged: ir.Value) -> ir.Value:
    """One vpdpbusd for the high digits, and one for the low."""
    sums, (high, low) = vector_of(32, 16), halves(builder, arranged)
    return _added(
        builder, builder.shl(_added(builder, sums(0), values, high), sums(8)), values, low
    )


def add_small_products(
    builder: ir.IRBuilder, sums: ir.Value, values: ir.Value, arranged: ir.Value
) -> ir.Value:
    return _added(builder, sums, values, halves(builder, arranged)[1])


def _added(builder: ir.IRBuilder, sums: ir.Value, values: ir.Value, digits: ir.Value) -> ir.Value:
    operand = vector_of(8, 64) if binding.llvm_version_info[0] >= 22 else sums.type
    operands = (builder.bitcast(one, operand) for one in (values, digits))
    return call(builder, "llvm.x86.avx512.vpdpbusd.512", sums.type, sums, *operands)
