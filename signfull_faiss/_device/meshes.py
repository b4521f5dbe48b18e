"""The codes lie on a mesh of their own, and the caller may have set another."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import Mesh, NamedSharding, PartitionSpec


def call_across_meshes(mesh: Mesh, function: Callable[..., Any], *arrays: Any) -> Any:
    """Call a function on our mesh. Its results come back whole on the caller's, if there is one."""
    results = call_on_mesh(mesh, function, *arrays)
    if jax.sharding.get_abstract_mesh().empty:
        return results
    return jax.tree.map(_move_to_current_mesh, results)


def call_on_mesh(mesh: Mesh, function: Callable[..., Any], *arrays: Any) -> Any:
    """Call a function on our mesh, where its results stay."""
    with use_mesh(mesh):
        return function(*(_move_to_mesh(array, mesh) for array in arrays))


def _move_to_current_mesh(a: jax.Array) -> jax.Array:
    mesh = jax.sharding.get_abstract_mesh() if _is_tracing() else jax.sharding.get_mesh()
    return jax.device_put(a, NamedSharding(mesh, PartitionSpec()))


def _is_tracing() -> bool:
    return isinstance(jnp.zeros(()) + 0, jax.core.Tracer)


@contextmanager
def use_mesh(mesh: Mesh) -> Iterator[None]:
    """Set aside any mesh of the caller's: the codes lie on one of their own."""
    if jax.sharding.get_abstract_mesh().empty:
        yield
        return
    is_traced = _is_tracing()
    with jax.sharding.use_abstract_mesh(mesh.abstract_mesh) if is_traced else jax.set_mesh(mesh):
        yield


def _move_to_mesh(a: Any, mesh: Mesh) -> Any:
    """An array that may lie on another mesh, whole on every device of this one."""
    if not isinstance(a, jax.Array) or jax.typeof(a).sharding.mesh.empty:
        return a
    return jax.device_put(a, NamedSharding(mesh, PartitionSpec()))
