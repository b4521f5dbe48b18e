"""Shorthand for emitting LLVM's vector code."""

from collections.abc import Callable, Iterable, Sequence
from typing import TypeAlias

from llvmlite import ir
from numba.core import cgutils, typing
from numba.core.base import BaseContext
from numba.core.typing import Signature

Typing: TypeAlias = typing.Context  # an intrinsic's first argument
Context: TypeAlias = BaseContext  # the first argument of what emits its code
Values = Sequence[ir.Value]
Emit = Callable[[Context, ir.IRBuilder, Signature, Values], ir.Value | None]
# An intrinsic returns its signature and what emits its code, or None if the types do not fit.
Typed = tuple[Signature, Emit] | None

INT32 = ir.IntType(32)


def vector_of(bits: int, count: int) -> ir.VectorType:
    return ir.VectorType(ir.IntType(bits), count)


def call(builder: ir.IRBuilder, name: str, result: ir.Type, *arguments: ir.Value) -> ir.Value:
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)


def shuffle(builder: ir.IRBuilder, lanes: Iterable[int], *vectors: ir.Value) -> ir.Value:
    """Select lanes from one vector, or from the concatenation of two."""
    order = list(lanes)
    mask = ir.Constant(ir.VectorType(INT32, len(order)), order)
    return builder.shuffle_vector(vectors[0], vectors[-1], mask)


def halves(builder: ir.IRBuilder, vector: ir.Value) -> list[ir.Value]:
    half = vector.type.count // 2
    return [shuffle(builder, range(start, start + half), vector) for start in (0, half)]


def join(builder: ir.IRBuilder, low: ir.Value, high: ir.Value) -> ir.Value:
    return shuffle(builder, range(2 * low.type.count), low, high)


def pair_sums(builder: ir.IRBuilder, vector: ir.Value) -> ir.Value:
    return builder.add(*(shuffle(builder, range(i, vector.type.count, 2), vector) for i in (0, 1)))


def as_byte_digits(builder: ir.IRBuilder, shorts: ir.Value) -> ir.Value:
    """Each int16 as 256 * high + low, in signed bytes: all the high ones, and then the low."""
    kind, digits = shorts.type, vector_of(8, shorts.type.count)
    high = builder.ashr(builder.add(shorts, kind(128)), kind(8))
    both = join(builder, builder.trunc(high, digits), builder.trunc(shorts, digits))
    return builder.bitcast(both, kind)
