"""The changes to the `faiss` module.

Every call goes to FAISS first, untouched. Only when SWIG has refused one of our indexes, or FAISS
one of our files or factory strings, is there anything to do. The one exception is a write over a
file that one of our indexes has open. The functions are replaced in SWIG's extension module, which
all of FAISS's Python calls, so it does not matter who imported what first.
"""

import copy
import sys
import weakref
from collections.abc import Callable, Iterable
from types import BuiltinFunctionType
from typing import Any

import faiss

from signfull_faiss._index import wrappers
from signfull_faiss._index.nested import SubIndex
from signfull_faiss._index.refine import RefineIndex
from signfull_faiss._index.saving import OURS
from signfull_faiss._index.wrappers import Wrapper
from signfull_faiss._index.wrappers.shards import Group
from signfull_faiss._plugin import factory, streams

_NEVER_GIVEN_AN_INDEX = ("_get", "_swiginit", "_swigregister")
_ADD_METHODS = {
    faiss.IndexShards: ("add_shard", "addIndex"),
    faiss.IndexReplicas: ("add_replica", "addIndex"),
}
_held_by_faiss: weakref.WeakSet[faiss.Index] = weakref.WeakSet()  # shards and replicas, inside C++


def install() -> None:
    proxies = sys.modules[faiss.Index.__module__]
    extension = getattr(proxies, "_" + proxies.__name__.rpartition(".")[2])
    for name, function in list(vars(extension).items()):
        if isinstance(function, BuiltinFunctionType) and not name.endswith(_NEVER_GIVEN_AN_INDEX):
            setattr(extension, name, _with_fallback(function))
    for name in ("write_index", "write_index_binary"):
        setattr(extension, name, streams.with_lock_check(getattr(extension, name)))
    for kind in [kind for kind in vars(proxies).values() if isinstance(kind, type)]:
        for name, field in list(vars(kind).items()):  # these hold their functions already
            if isinstance(field, property) and isinstance(field.fset, BuiltinFunctionType):
                setattr(kind, name, field.setter(_with_fallback(field.fset)))
    for kind in (faiss.IndexIDMap, faiss.IndexPreTransform, faiss.IndexRefine):
        kind.__new__ = staticmethod(_new_wrapper)
    for kind, methods in _ADD_METHODS.items():
        for name in methods:
            setattr(kind, name, _with_conversion(getattr(kind, name)))


def _with_fallback(function: Callable[..., object]) -> Callable:
    def call(*arguments: object, **options: object) -> object:
        try:
            return function(*arguments, **options)
        except (TypeError, RuntimeError) as error:
            if not (handler := _handler(function.__name__, arguments, error)):
                raise
        return handler(*arguments, **options)

    return call


def _handler(name: str, arguments: tuple, error: Exception) -> Callable[..., object] | None:
    if name == "read_index" and (
        streams.is_refusal_of_ours(error) or any(map(streams.is_our_file, arguments))
    ):
        return streams.read_index
    if name == "index_factory" and any(factory.NAME in a for a in arguments if isinstance(a, str)):
        return factory.index_factory if isinstance(error, RuntimeError) else None
    ours = [argument for argument in arguments if isinstance(argument, OURS)]
    if not ours:
        return None
    if name in _HANDLERS:
        return _HANDLERS[name]
    raise TypeError(
        f"FAISS's {name.removeprefix('new_')} is C++, which cannot call this "
        f"{type(ours[0]).__name__}; use index.to_faiss(), which is a copy of FAISS's own classes"
    ) from None


def _inner_ivf(index: SubIndex) -> faiss.IndexIVF | None:
    """FAISS's own IVF index, where that is the first stage inside wrappers."""
    while isinstance(index, Wrapper | RefineIndex) and not isinstance(index, Group):
        index = index.parts[0]
    return None if isinstance(index, OURS) else faiss.try_extract_index_ivf(index)


def _required_ivf(index: SubIndex) -> faiss.IndexIVF:
    ivf = _inner_ivf(index)
    if ivf is None:
        raise TypeError(
            "this index has no faiss.IndexIVF inside; set nprobe with faiss.ParameterSpace, or "
            "use index.to_faiss(), which is a copy of FAISS's own classes"
        )
    return ivf


def _new_wrapper(kind: type, *arguments: object, **options: object) -> object:
    """`__new__` for FAISS's wrappers. Python calls `__init__` on the result, of either class."""
    ours = wrappers.BY_NAME.get(kind.__name__)
    if ours and issubclass(ours, kind) and any(isinstance(a, OURS) for a in arguments):
        return ours.__new__(ours)
    _note_held(arguments)
    return object.__new__(kind)


def _with_conversion(original: Callable[..., None]) -> Callable[..., object]:
    """Shards and replicas are made before their members, so they become ours when one joins."""

    def join(group: faiss.Index, index: SubIndex) -> None:
        ours: Any = wrappers.BY_NAME.get(type(group).__name__)
        if not (isinstance(index, OURS) and ours and issubclass(ours, type(group))):
            _note_held([index])
            return original(group, index)
        if group in _held_by_faiss:
            raise TypeError(
                f"this {ours.__name__} is inside another FAISS index already, whose C++ cannot "
                "call ours: add our index to it before you wrap it, or add index.to_faiss()"
            )
        members = [faiss.downcast_index(group.at(i)) for i in range(group.count())]
        new = ours(group.d, [*members, index])
        if isinstance(group, faiss.IndexShards):
            new.successive_ids = group.successive_ids
        new.referenced_objects = [dict(vars(group))]  # the C++ object, and what it kept alive
        object.__setattr__(group, "__dict__", vars(new))
        object.__setattr__(group, "__class__", ours)

    return join


def _note_held(indexes: Iterable[object]) -> None:
    _held_by_faiss.update(index for index in indexes if isinstance(index, tuple(_ADD_METHODS)))


_HANDLERS: dict[str, Callable[..., object]] = {
    "write_index": streams.write_index,
    "clone_index": copy.deepcopy,
    "downcast_index": lambda index: index,
    "try_extract_index_ivf": _inner_ivf,
    "extract_index_ivf": _required_ivf,
    "ParameterSpace_set_index_parameter": factory.set_index_parameter,
    "ParameterSpace_set_index_parameters": factory.set_index_parameters,
}
