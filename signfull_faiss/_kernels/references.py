"""Pass named tuples to kernels by address.

Numba unpacks every array of an argument on each call from Python, and copies every field on each
call within a kernel. That would take a fifth of a search's time. So the arguments are written to
memory once, and kernels read single fields from there by name.
"""

from collections.abc import Callable
from functools import cache

import numpy as np
from llvmlite import ir
from llvmlite.ir import IRBuilder, Value
from numba import extending, types
from numba.core.datamodel import DataModelManager
from numba.core.typing import Signature
from numba.core.typing.templates import AttributeTemplate
from numba.extending import intrinsic, models

from signfull_faiss._kernels.array_types import numba_type
from signfull_faiss._kernels.simd.emitting import INT32, Context, Typed, Typing, Values


class Reference(types.Type):
    """Numba's type for the address of a named tuple."""

    def __init__(self, target: types.BaseNamedTuple) -> None:
        # Numba tells types apart by name, and two modules may have a class of one name.
        self.target, declared = target, target.instance_class
        super().__init__(f"Reference({declared.__module__}.{declared.__name__})")

    def field(self, name: str) -> types.Type:
        kind = self.target[self.target.fields.index(name)]
        return Reference(kind) if isinstance(kind, types.BaseNamedTuple) else kind


@cache
def size_of(declared: type) -> int:
    """The bytes that `write` needs. An array takes five words, plus its shape and its strides."""

    def words(kind: types.Type) -> int:
        if isinstance(kind, types.BaseTuple):
            return sum(map(words, kind))
        return 5 + 2 * kind.ndim if isinstance(kind, types.Array) else 1

    return 8 * words(numba_type(declared))


def write_to_new_buffer(writer: Callable[..., None], value: tuple) -> np.ndarray:
    """Allocate a buffer, and fill it with `writer`, a kernel that calls `write`."""
    memory = np.empty(size_of(value.__class__), np.uint8)
    writer(memory, value)
    return memory


@intrinsic
def write(_: Typing, memory: types.Array, value: types.BaseNamedTuple) -> Typed:
    """Store a tuple. Its arrays are stored by address, so the caller must keep them alive."""

    def emit(context: Context, builder: IRBuilder, _: Signature, args: Values) -> None:
        start = context.make_array(memory)(context, builder, args[0]).data
        builder.store(args[1], builder.bitcast(start, args[1].type.as_pointer()))

    return types.void(memory, value), emit


@intrinsic
def read(_: Typing, memory: types.Array, declared: types.NamedTupleClass) -> Typed:
    """A reference to the tuple that `write` stored, whose class is `declared`."""
    reference = Reference(numba_type(declared.instance_class))

    def emit(context: Context, builder: IRBuilder, _: Signature, args: Values) -> Value:
        start = context.make_array(memory)(context, builder, args[0]).data
        return builder.bitcast(start, context.get_value_type(reference))

    return reference(memory, declared), emit


@extending.register_model(Reference)
class _ReferenceModel(models.PrimitiveModel):
    def __init__(self, manager: DataModelManager, reference: Reference) -> None:
        target = manager.lookup(reference.target).get_value_type()
        super().__init__(manager, reference, target.as_pointer())


@extending.infer_getattr
class _Fields(AttributeTemplate):
    key = Reference

    def generic_resolve(self, reference: Reference, name: str) -> types.Type | None:
        return reference.field(name) if name in reference.target.fields else None


@extending.lower_getattr_generic(Reference)
def _get_field(
    context: Context, builder: IRBuilder, reference: Reference, address: Value, name: str
) -> Value:
    field = builder.gep(address, [INT32(0), INT32(reference.target.fields.index(name))])
    return field if isinstance(reference.field(name), Reference) else _constant(builder, field)


def _constant(builder: IRBuilder, address: Value) -> Value:
    """Load a value word by word, and tell LLVM that no store changes it."""
    kind = address.type.pointee
    if not isinstance(kind, ir.Aggregate):
        value = builder.load(address)
        value.set_metadata("invariant.load", builder.module.add_metadata([]))
        return value
    value = kind(ir.Undefined)
    for place in range(len(kind)):
        part = _constant(builder, builder.gep(address, [INT32(0), INT32(place)]))
        value = builder.insert_value(value, part, place)
    return value
