"""SIMD values for Numba, which has none. LLVM fits them to the registers of each CPU.

Operators work lane by lane. A scalar right operand is broadcast to every lane.
"""

import operator
from collections.abc import Callable
from typing import Any, TypeAlias

import numba
from llvmlite import ir
from llvmlite.ir import IRBuilder, Value
from numba import types
from numba.core import cgutils
from numba.core.datamodel import DataModelManager
from numba.core.typing import Signature
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from signfull_faiss._kernels.simd import emitting, instructions
from signfull_faiss._kernels.simd.emitting import (
    INT32,
    Context,
    Typed,
    Typing,
    Values,
    call,
    halves,
    join,
    shuffle,
)


class Lanes(types.Type):
    """Numba's type for `count` numbers side by side."""

    def __init__(self, dtype: types.Number, count: int) -> None:
        self.dtype, self.count, self.floating = dtype, count, isinstance(dtype, types.Float)
        super().__init__(f"Lanes({dtype}, {count})")


Operand: TypeAlias = Lanes | types.Number
Operation = Callable[[IRBuilder, Lanes, Value, Value], Value]  # emits one, on values of these lanes


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: DataModelManager, lanes: Lanes) -> None:
        element = manager.lookup(lanes.dtype).get_value_type()
        super().__init__(manager, lanes, ir.VectorType(element, lanes.count))


def _address(
    context: Context, builder: IRBuilder, kind: types.Array, array: Value, at: Value, count: int
) -> Value:
    fields = context.make_array(kind)(context, builder, array)
    if numba.config.BOUNDSCHECK and count:
        for index in (at, builder.add(at, at.type(count - 1))):
            cgutils.do_boundscheck(context, builder, index, fields.nitems)
    return builder.gep(fields.data, [at])


def _spread(
    context: Context, builder: IRBuilder, value: Value, kind: types.Type, lanes: Lanes
) -> Value:
    if isinstance(kind, Lanes):
        return value
    empty = context.get_value_type(lanes)(ir.Undefined)
    one = builder.insert_element(empty, context.cast(builder, value, kind, lanes.dtype), INT32(0))
    return shuffle(builder, [0] * lanes.count, one)


@intrinsic(prefer_literal=True)
def load(_: Typing, array: types.Array, at: types.Integer, count: types.Integer) -> Typed:
    """Load array[at : at + count], from a 1-D array."""
    if not isinstance(count, types.IntegerLiteral):
        return None
    lanes = Lanes(array.dtype, count.literal_value)

    def emit(context: Context, builder: IRBuilder, _: Signature, args: Values) -> Value:
        vector = context.get_value_type(lanes)
        address = _address(context, builder, array, args[0], args[1], lanes.count)
        return builder.load(builder.bitcast(address, vector.as_pointer()), typ=vector, align=1)

    return lanes(array, types.intp, count), emit


@intrinsic
def store(_: Typing, array: types.Array, at: types.Integer, value: Lanes) -> Typed:
    def emit(context: Context, builder: IRBuilder, _: Signature, args: Values) -> None:
        address = _address(context, builder, array, args[0], args[1], value.count)
        builder.store(args[2], builder.bitcast(address, args[2].type.as_pointer()), align=1)

    return (types.void(array, types.intp, value), emit) if value.dtype == array.dtype else None


@intrinsic
def prefetch(_: Typing, array: types.Array, at: types.Integer) -> Typed:
    """Prefetch a line into L2, which can wait for far more at once than L1. Any address will do."""

    def emit(context: Context, builder: IRBuilder, _: Signature, args: Values) -> None:
        address = _address(context, builder, array, args[0], args[1], 0)
        address = builder.bitcast(address, cgutils.voidptr_t)
        call(builder, "llvm.prefetch.p0", ir.VoidType(), address, INT32(0), INT32(2), INT32(1))

    return types.void(array, types.intp), emit


@intrinsic(prefer_literal=True)
def full(_: Typing, count: types.Integer, value: types.Number, dtype: types.NumberClass) -> Typed:
    if not isinstance(count, types.IntegerLiteral):
        return None
    lanes = Lanes(dtype.instance_type, count.literal_value)
    return lanes(count, value, dtype), lambda c, b, _, args: _spread(c, b, args[1], value, lanes)


@intrinsic
def concatenate(_: Typing, first: Lanes, second: Lanes) -> Typed:
    return Lanes(first.dtype, 2 * first.count)(first, second), lambda c, b, _, args: join(b, *args)


@intrinsic
def interleave(_: Typing, even: Lanes, odd: Lanes) -> Typed:
    order = [lane // 2 + lane % 2 * even.count for lane in range(2 * even.count)]
    return Lanes(even.dtype, len(order))(even, odd), lambda c, b, _, args: shuffle(b, order, *args)


@intrinsic(prefer_literal=True)
def transposed(_: Typing, value: Lanes, columns: types.Integer) -> Typed:
    """Take the lanes as a matrix with so many columns, and give its columns one after another."""
    if not isinstance(columns, types.IntegerLiteral):
        return None
    width = columns.literal_value
    order = [lane for first in range(width) for lane in range(first, value.count, width)]
    return value(value, columns), lambda c, b, _, args: shuffle(b, order, args[0])


@intrinsic
def view(_: Typing, value: Lanes, dtype: types.NumberClass) -> Typed:
    """The same bits as another type."""
    kind = dtype.instance_type
    new = Lanes(kind, value.count * value.dtype.bitwidth // kind.bitwidth)
    return new(value, dtype), lambda c, b, _, args: b.bitcast(args[0], c.get_value_type(new))


@intrinsic
def cast(_: Typing, value: Lanes, dtype: types.NumberClass) -> Typed:
    """Convert to another type, which must hold the values. Floats are truncated toward zero."""
    new = Lanes(dtype.instance_type, value.count)

    def emit(context: Context, builder: IRBuilder, _: Signature, args: Values) -> Value:
        wide, result = ir.VectorType(INT32, new.count), context.get_value_type(new)
        if value.floating:
            return builder.trunc(builder.fptosi(args[0], wide), result)
        widen = builder.sext if value.dtype.signed else builder.zext
        if new.floating:
            return builder.sitofp(widen(args[0], wide), result)
        return widen(args[0], result)

    return new(value, dtype), emit


def _float_function(name: str, builder: IRBuilder, *args: Value) -> Value:
    return call(builder, f"llvm.{name}.v{args[0].type.count}f32", args[0].type, *args)


@intrinsic
def absolute(_: Typing, value: Lanes) -> Typed:
    return value(value), lambda c, b, _, args: _float_function("fabs", b, *args)


@intrinsic
def rounded(_: Typing, value: Lanes) -> Typed:
    return value(value), lambda c, b, _, args: _float_function("rint", b, *args)


@intrinsic
def multiply_add(_: Typing, a: Operand, b: Operand, c: Operand) -> Typed:
    """Compute a * b + c. At least one must be `Lanes`, and the others may be scalars."""
    lanes = next(kind for kind in (a, b, c) if isinstance(kind, Lanes))

    def emit(context: Context, builder: IRBuilder, signature: Signature, args: Values) -> Value:
        pairs = zip(args, signature.args, strict=True)
        spread = (_spread(context, builder, value, kind, lanes) for value, kind in pairs)
        return _float_function("fmuladd", builder, *spread)

    return lanes(a, b, c), emit


@intrinsic
def pair_sums(_: Typing, value: Lanes) -> Typed:
    """The sums of adjacent pairs of integer lanes."""
    new = Lanes(value.dtype, value.count // 2)
    return new(value), lambda c, b, _, args: emitting.pair_sums(b, args[0])


@intrinsic
def folded(_: Typing, value: Lanes) -> Typed:
    """The lane-wise maximum of the two halves."""
    new = Lanes(value.dtype, value.count // 2)
    return new(value), lambda c, b, _, args: _extreme(">")(b, new, *halves(b, args[0]))


@intrinsic
def half_sums(_: Typing, value: Lanes) -> Typed:
    """The lane-wise sum of the two halves, for integer lanes."""
    new = Lanes(value.dtype, value.count // 2)
    return new(value), lambda c, b, _, args: b.add(*halves(b, args[0]))


@intrinsic
def lookup(_: Typing, table: Lanes, indices: Lanes) -> Typed:
    """Look up 64 indices below 16 in a table of 16 bytes."""
    return indices(table, indices), lambda c, b, _, args: _instruction_set(c).lookup(b, *args)


@intrinsic
def arranged(_: Typing, shorts: Lanes) -> Typed:
    """Write 64 int16s of at most 32,000 as 256 * high + low, in a form that suits the CPU.

    The high digit of one within 127 is 0.
    """
    return shorts(shorts), lambda c, b, _, args: _instruction_set(c).arranged(b, *args)


@intrinsic
def add_low_products(_: Typing, sums: Lanes, values: Lanes, shorts: Lanes) -> Typed:
    """Add to 16 sums the exact products of 64 uint8s with `arranged` low digits, in fours."""
    signature = sums(sums, values, shorts)
    return signature, lambda c, b, _, args: _instruction_set(c).add_low_products(b, *args)


@intrinsic
def add_high_products(_: Typing, sums: Lanes, values: Lanes, shorts: Lanes) -> Typed:
    signature = sums(sums, values, shorts)
    return signature, lambda c, b, _, args: _instruction_set(c).add_high_products(b, *args)


@intrinsic
def add_byte_products(_: Typing, sums: Lanes, values: Lanes, weights: Lanes) -> Typed:
    """Add to 16 sums the exact products of 64 uint8s of at most 127 with int8s, in fours."""
    signature = sums(sums, values, weights)
    return signature, lambda c, b, _, args: _instruction_set(c).add_byte_products(b, *args)


def _instruction_set(context: Context) -> instructions.Portable:
    triple, _, features = context.codegen().magic_tuple()
    return instructions.for_target(triple, features)


def _reduction(combine: Operation) -> Callable[[Lanes], Any]:
    @intrinsic
    def reduce(_: Typing, value: Lanes) -> Typed:
        def emit(context: Context, builder: IRBuilder, _: Signature, args: Values) -> Value:
            vector = args[0]
            while vector.type.count > 1:
                vector = combine(builder, value, *halves(builder, vector))
            return builder.extract_element(vector, INT32(0))

        return value.dtype(value), emit

    return reduce


@intrinsic
def where(_: Typing, mask: types.Integer, chosen: Operand, other: Lanes) -> Typed:
    """Take `chosen` in the lanes whose bit is set in the mask, and `other` in the rest."""

    def emit(context: Context, builder: IRBuilder, _: Signature, args: Values) -> Value:
        bits = builder.trunc(args[0], ir.IntType(other.count))
        flags = builder.bitcast(bits, ir.VectorType(ir.IntType(1), other.count))
        return builder.select(flags, _spread(context, builder, args[1], chosen, other), args[2])

    return other(types.int64, chosen, other), emit


@intrinsic
def population(_: Typing, mask: types.Integer) -> Typed:
    """How many bits are set."""
    return types.int64(types.int64), lambda c, b, _, args: b.ctpop(args[0])


def maximum(a: Lanes, b: Lanes | float) -> Lanes:
    """The lane-wise maximum. Only kernels can call it."""
    raise NotImplementedError


def minimum(a: Lanes, b: Lanes | float) -> Lanes:
    """The lane-wise minimum. Only kernels can call it."""
    raise NotImplementedError


def _compare(builder: IRBuilder, lanes: Lanes, symbol: str, a: Value, b: Value) -> Value:
    if lanes.floating:
        return builder.fcmp_ordered(symbol, a, b)
    return (builder.icmp_signed if lanes.dtype.signed else builder.icmp_unsigned)(symbol, a, b)


def _arithmetic(on_integers: str, on_floats: str = "") -> Operation:
    return lambda b, lanes, *pair: getattr(b, on_floats if lanes.floating else on_integers)(*pair)


def _extreme(symbol: str) -> Operation:
    return lambda b, lanes, *pair: b.select(_compare(b, lanes, symbol, *pair), *pair)


def _mask(symbol: str) -> Operation:
    """A comparison gives an integer with a bit for each lane."""

    def emit(builder: IRBuilder, lanes: Lanes, *pair: Value) -> Value:
        bits = builder.bitcast(_compare(builder, lanes, symbol, *pair), ir.IntType(lanes.count))
        return builder.zext(bits, ir.IntType(64))

    return emit


def _define(function: Callable, emit: Operation, result: types.Type | None = None) -> None:
    @type_callable(function)
    def _(context: Typing) -> Callable[..., types.Type | None]:
        def typer(a, b):  # type: ignore[no-untyped-def]  # Numba compares these signatures
            fits = isinstance(a, Lanes) and (a == b or isinstance(b, types.Number))
            return (result or a) if fits else None

        return typer

    @lower_builtin(function, Lanes, Lanes)
    @lower_builtin(function, Lanes, types.Number)
    def _(context: Context, builder: IRBuilder, signature: Signature, args: Values) -> Value:
        lanes, right = signature.args
        return emit(builder, lanes, args[0], _spread(context, builder, args[1], right, lanes))


_add = _arithmetic("add", "fadd")
total, largest, smallest = map(_reduction, (_add, _extreme(">"), _extreme("<")))
for _function, _emit in {
    operator.add: _add,
    operator.iadd: _add,
    operator.sub: _arithmetic("sub", "fsub"),
    operator.mul: _arithmetic("mul", "fmul"),
    operator.truediv: lambda b, _, *pair: b.fdiv(*pair),
    operator.and_: _arithmetic("and_"),
    operator.lshift: _arithmetic("shl"),
    operator.rshift: lambda b, lanes, *pair: (b.ashr if lanes.dtype.signed else b.lshr)(*pair),
    maximum: _extreme(">"),
    minimum: _extreme("<"),
}.items():
    _define(_function, _emit)
for _function, _symbol in {operator.gt: ">", operator.le: "<=", operator.eq: "=="}.items():
    _define(_function, _mask(_symbol), types.int64)
