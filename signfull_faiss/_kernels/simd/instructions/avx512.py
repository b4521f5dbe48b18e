"""AVX-512 with VNNI, on whole registers of 64 bytes."""

from llvmlite import binding, ir

from signfull_faiss._kernels.simd.emitting import as_byte_digits, call, halves, shuffle, vector_of

arranged = as_byte_digits


def lookup(builder: ir.IRBuilder, table: ir.Value, indices: ir.Value) -> ir.Value:
    tables = shuffle(builder, [*range(16)] * 4, table)
    return call(builder, "llvm.x86.avx512.pshuf.b.512", indices.type, tables, indices)


def dot_bytes(builder: ir.IRBuilder, values: ir.Value, arranged: ir.Value) -> ir.Value:
    """One vpdpbusd for the high digits, and one for the low."""
    sums = vector_of(32, 16)
    operand = vector_of(8, 64) if binding.llvm_version_info[0] >= 22 else sums

    def added(start: ir.Value, digits: ir.Value) -> ir.Value:
        operands = (builder.bitcast(one, operand) for one in (values, digits))
        return call(builder, "llvm.x86.avx512.vpdpbusd.512", sums, start, *operands)

    high, low = halves(builder, arranged)
    return added(builder.shl(added(sums(0), high), sums(8)), low)
