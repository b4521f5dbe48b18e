"""A byte at a time, for any CPU."""

from llvmlite import ir

from signfull_faiss._kernels.simd.emitting import INT32


def lookup(builder: ir.IRBuilder, table: ir.Value, indices: ir.Value) -> ir.Value:
    found = indices
    for lane in map(INT32, range(indices.type.count)):
        entry = builder.extract_element(table, builder.extract_element(indices, lane))
        found = builder.insert_element(found, entry, lane)
    return found
