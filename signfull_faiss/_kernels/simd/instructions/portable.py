"""For any CPU. The look-up takes a byte at a time."""

from llvmlite import ir

from signfull_faiss._kernels.simd.emitting import INT32, pair_sums, vector_of


def lookup(builder: ir.IRBuilder, table: ir.Value, indices: ir.Value) -> ir.Value:
    found = indices
    for lane in map(INT32, range(indices.type.count)):
        entry = builder.extract_element(table, builder.extract_element(indices, lane))
        found = builder.insert_element(found, entry, lane)
    return found


def arranged(builder: ir.IRBuilder, shorts: ir.Value) -> ir.Value:
    return shorts


def dot_bytes(builder: ir.IRBuilder, values: ir.Value, arranged: ir.Value) -> ir.Value:
    wide = vector_of(32, 64)
    products = builder.mul(builder.zext(values, wide), builder.sext(arranged, wide))
    return pair_sums(builder, pair_sums(builder, products))


def add_small_products(
    builder: ir.IRBuilder, sums: ir.Value, values: ir.Value, arranged: ir.Value
) -> ir.Value:
    return builder.add(sums, dot_bytes(builder, values, arranged))
