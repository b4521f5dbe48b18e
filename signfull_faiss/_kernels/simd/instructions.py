"""The five operations that differ between CPUs. Every instruction set gives the same results.

A new one needs a subclass of `Portable`, and a line in `for_target`.
"""

from llvmlite import binding, ir

from signfull_faiss._kernels.simd.emitting import (
    INT32,
    as_byte_digits,
    call,
    halves,
    join,
    pair_sums,
    shuffle,
    vector_of,
)


class Portable:
    """The operations for any CPU, whose look-up takes a byte at a time."""

    def lookup(self, builder: ir.IRBuilder, table: ir.Value, indices: ir.Value) -> ir.Value:
        """Emit `table[indices]`, for 16 bytes and 64 indices below 16."""
        found = indices
        for lane in map(INT32, range(indices.type.count)):
            entry = builder.extract_element(table, builder.extract_element(indices, lane))
            found = builder.insert_element(found, entry, lane)
        return found

    def arranged(self, builder: ir.IRBuilder, shorts: ir.Value) -> ir.Value:
        """Put 64 int16s of at most 32,000 in the form that the next two operations read.

        That may be two digits, 256 * high + low. Here the low digit is the whole number.
        """
        return shorts

    def add_low_products(
        self, builder: ir.IRBuilder, sums: ir.Value, values: ir.Value, arranged: ir.Value
    ) -> ir.Value:
        """Multiply 64 unsigned bytes by the low digits, and add them in fours to 16 int32s."""
        wide = vector_of(32, 64)
        products = builder.mul(builder.zext(values, wide), builder.sext(arranged, wide))
        return builder.add(sums, pair_sums(builder, pair_sums(builder, products)))

    def add_high_products(
        self, builder: ir.IRBuilder, sums: ir.Value, values: ir.Value, arranged: ir.Value
    ) -> ir.Value:
        return sums

    def add_byte_products(
        self, builder: ir.IRBuilder, sums: ir.Value, values: ir.Value, weights: ir.Value
    ) -> ir.Value:
        """Multiply 64 bytes of at most 127 by signed bytes, and add them in fours to 16 int32s."""
        return Portable.add_low_products(self, builder, sums, values, weights)


class Avx2(Portable):
    """AVX2's product of bytes saturates, so bytes are widened and multiplied as int16s."""

    def lookup(self, builder: ir.IRBuilder, table: ir.Value, indices: ir.Value) -> ir.Value:
        """vpshufb shuffles each 16-byte half separately, so the table is duplicated."""
        name, twice = "llvm.x86.avx2.pshuf.b", join(builder, table, table)
        parts = halves(builder, indices)
        return join(builder, *(call(builder, name, twice.type, twice, part) for part in parts))

    def arranged(self, builder: ir.IRBuilder, shorts: ir.Value) -> ir.Value:
        """Put the even ones before the odd ones, as a mask and a shift split the bytes."""
        return shuffle(builder, [*range(0, 64, 2), *range(1, 64, 2)], shorts)

    def add_low_products(
        self, builder: ir.IRBuilder, sums: ir.Value, values: ir.Value, arranged: ir.Value
    ) -> ir.Value:
        kind = vector_of(16, 32)
        pairs = builder.bitcast(values, kind)
        for_even, for_odd = halves(builder, arranged)
        even = self._pair_products(builder, builder.and_(pairs, kind(255)), for_even)
        odd = self._pair_products(builder, builder.lshr(pairs, kind(8)), for_odd)
        return builder.add(sums, builder.add(even, odd))

    def add_byte_products(
        self, builder: ir.IRBuilder, sums: ir.Value, values: ir.Value, weights: ir.Value
    ) -> ir.Value:
        """Values of at most 127 are too small to saturate."""
        name, kind = "llvm.x86.avx2.pmadd.ub.sw", vector_of(16, 16)
        parts = zip(halves(builder, values), halves(builder, weights), strict=True)
        pairs = join(builder, *(call(builder, name, kind, *part) for part in parts))
        return builder.add(sums, self._pair_products(builder, pairs, pairs.type(1)))

    def _pair_products(self, builder: ir.IRBuilder, first: ir.Value, second: ir.Value) -> ir.Value:
        pairs = zip(halves(builder, first), halves(builder, second), strict=True)
        name, kind = "llvm.x86.avx2.pmadd.wd", vector_of(32, 8)
        return join(builder, *(call(builder, name, kind, *pair) for pair in pairs))


class Avx512(Portable):
    """AVX-512 with VNNI works on whole registers of 64 bytes."""

    def lookup(self, builder: ir.IRBuilder, table: ir.Value, indices: ir.Value) -> ir.Value:
        tables = shuffle(builder, [*range(16)] * 4, table)
        return call(builder, "llvm.x86.avx512.pshuf.b.512", indices.type, tables, indices)

    def arranged(self, builder: ir.IRBuilder, shorts: ir.Value) -> ir.Value:
        return as_byte_digits(builder, shorts)

    def add_low_products(
        self, builder: ir.IRBuilder, sums: ir.Value, values: ir.Value, arranged: ir.Value
    ) -> ir.Value:
        return self.add_byte_products(builder, sums, values, halves(builder, arranged)[1])

    def add_high_products(
        self, builder: ir.IRBuilder, sums: ir.Value, values: ir.Value, arranged: ir.Value
    ) -> ir.Value:
        return self.add_byte_products(builder, sums, values, halves(builder, arranged)[0])

    def add_byte_products(
        self, builder: ir.IRBuilder, sums: ir.Value, values: ir.Value, weights: ir.Value
    ) -> ir.Value:
        """vpdpbusd never saturates, so here the values may be any bytes."""
        operand = vector_of(8, 64) if binding.llvm_version_info[0] >= 22 else sums.type
        operands = (builder.bitcast(one, operand) for one in (values, weights))
        return call(builder, "llvm.x86.avx512.vpdpbusd.512", sums.type, sums, *operands)


class Neon(Portable):
    """NEON needs only a look-up, since LLVM finds its widening multiplications by itself."""

    def lookup(self, builder: ir.IRBuilder, table: ir.Value, indices: ir.Value) -> ir.Value:
        """tbl looks up 16 bytes at a time."""
        if indices.type.count == 16:
            return call(builder, "llvm.aarch64.neon.tbl1.v16i8", table.type, table, indices)
        parts = halves(builder, indices)
        return join(builder, *(self.lookup(builder, table, part) for part in parts))


class NeonDot(Neon):
    """NEON has a dot product extension in Graviton 2, Apple's M1 and their successors."""

    def arranged(self, builder: ir.IRBuilder, shorts: ir.Value) -> ir.Value:
        return as_byte_digits(builder, shorts)

    def add_low_products(
        self, builder: ir.IRBuilder, sums: ir.Value, values: ir.Value, arranged: ir.Value
    ) -> ir.Value:
        return self._add_products(builder, sums, values, halves(builder, arranged)[1])

    def add_high_products(
        self, builder: ir.IRBuilder, sums: ir.Value, values: ir.Value, arranged: ir.Value
    ) -> ir.Value:
        return self._add_products(builder, sums, values, halves(builder, arranged)[0])

    def add_byte_products(
        self, builder: ir.IRBuilder, sums: ir.Value, values: ir.Value, weights: ir.Value
    ) -> ir.Value:
        """sdot takes 16 signed bytes at a time."""
        if values.type.count == 16:
            name = "llvm.aarch64.neon.sdot.v4i32.v16i8"
            return call(builder, name, sums.type, sums, values, weights)
        parts = zip(*(halves(builder, one) for one in (sums, values, weights)), strict=True)
        return join(builder, *(self.add_byte_products(builder, *part) for part in parts))

    def _add_products(
        self, builder: ir.IRBuilder, sums: ir.Value, values: ir.Value, digits: ir.Value
    ) -> ir.Value:
        """To make it a signed byte, each value loses 128, whose products are put back."""
        lowest, digits = values.type(-128), builder.bitcast(digits, values.type)
        taken = builder.sub(sums, self.add_byte_products(builder, sums.type(0), lowest, digits))
        return self.add_byte_products(builder, taken, builder.xor(values, lowest), digits)


def for_target(triple: str, features: str) -> Portable:
    """Choose by Numba's compilation target, which may have fewer features than the host CPU."""
    enabled = set(features.split(","))
    if triple.startswith(("aarch64", "arm64")):
        if "-neon" in enabled:
            return Portable()
        return NeonDot() if "+dotprod" in enabled else Neon()
    if {"+avx512bw", "+avx512vnni"} <= enabled:
        return Avx512()
    return Avx2() if "+avx2" in enabled else Portable()
