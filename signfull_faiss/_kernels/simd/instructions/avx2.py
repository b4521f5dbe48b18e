"""AVX2. Its product of bytes saturates, so bytes are widened and multiplied as int16s."""

from llvmlite import ir

from signfull_faiss._kernels.simd.emitting import call, halves, join, shuffle, vector_of


def lookup(builder: ir.IRBuilder, table: ir.Value, indices: ir.Value) -> ir.Value:
    """vpshufb shuffles each 16-byte half separately, so the table is duplicated."""
    name, twice = "llvm.x86.avx2.pshuf.b", join(builder, table, table)
    shuffled = (call(builder, name, twice.type, twice, half) for half in halves(builder, indices))
    return join(builder, *shuffled)


def arranged(builder: ir.IRBuilder, shorts: ir.Value) -> ir.Value:
    """The even ones, and then the odd ones: a mask and a shift split bytes in the same way."""
    return shuffle(builder, [*range(0, 64, 2), *range(1, 64, 2)], shorts)


def dot_bytes(builder: ir.IRBuilder, values: ir.Value, arranged: ir.Value) -> ir.Value:
    pairs = builder.bitcast(values, kind := vector_of(16, 32))
    for_even, for_odd = halves(builder, arranged)
    even = _pair_products(builder, builder.and_(pairs, kind(255)), for_even)
    odd = _pair_products(builder, builder.lshr(pairs, kind(8)), for_odd)
    return builder.add(even, odd)


def add_small_products(
    builder: ir.IRBuilder, sums: ir.Value, values: ir.Value, arranged: ir.Value
) -> ir.Value:
    return builder.add(sums, dot_bytes(builder, values, arranged))


def _pair_products(builder: ir.IRBuilder, first: ir.Value, second: ir.Value) -> ir.Value:
    pairs = zip(halves(builder, first), halves(builder, second), strict=True)
    name, kind = "llvm.x86.avx2.pmadd.wd", vector_of(32, 8)
    return join(builder, *(call(builder, name, kind, *pair) for pair in pairs))
