"""Bounded temporaries for any number of queries, also under `vmap`."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from signfull_faiss._device.codes import Codes

# From codes, arrays with a row for each query, and a filter: None, (n,), or (nq, n).
BatchFunction = Callable[[Codes, Any, Any], Any]


def map_in_batches(function: BatchFunction, codes: Codes, own: Any, allowed: Any, most: int) -> Any:
    """Call the function on equal batches of at most `most` queries, one after another."""
    nq = len(jax.tree.leaves(own)[0])
    count = -(-nq // max(most, 1))
    if count <= 1:
        return function(codes, own, allowed)
    size = -(-nq // count)

    def step(number: Array) -> Any:
        def cut(a: Array) -> Array:
            return jax.lax.dynamic_slice_in_dim(a, number * size, size)

        has_own_filter = allowed is not None and allowed.ndim == 2
        return function(codes, jax.tree.map(cut, own), cut(allowed) if has_own_filter else allowed)

    def joined(parts: Array) -> Array:
        """The last batch starts early enough to be full, so its first results are repeats."""
        whole = parts[:-1].reshape(-1, *parts.shape[2:])
        return jnp.concatenate([whole, parts[-1, count * size - nq :]])

    return jax.tree.map(joined, jax.lax.map(step, jnp.arange(count, dtype=jnp.int32)))


def batch_under_vmap(function: BatchFunction) -> BatchFunction:
    """Under `vmap`, the function gets all the queries as one batch, which it can then split."""
    wrapped = jax.custom_batching.custom_vmap(function)

    @wrapped.def_vmap
    def rule(size: int, are_mapped: Any, codes: Codes, own: Any, allowed: Any) -> Any:
        def whole(a: Array, is_mapped: bool) -> Array:
            return a if is_mapped else jnp.broadcast_to(a, (size, *a.shape))

        def of_one(number: Array) -> Any:
            def pick(a: Array, is_mapped: bool) -> Array:
                return a[number] if is_mapped else a

            return wrapped(*jax.tree.map(pick, [codes, own, allowed], list(are_mapped)))

        if any(jax.tree.leaves(are_mapped[0])):  # other codes for each query
            results = jax.lax.map(of_one, jnp.arange(size))
            return results, jax.tree.map(lambda _: True, results)
        own = jax.tree.map(whole, own, are_mapped[1])
        nq = jax.tree.leaves(own)[0].shape[1]
        if allowed is not None and (are_mapped[2] or allowed.ndim == 2):
            allowed, n = whole(allowed, are_mapped[2]), allowed.shape[-1]
            allowed = allowed if allowed.ndim == 3 else allowed[:, None]
            allowed = jnp.broadcast_to(allowed, (size, nq, n)).reshape(size * nq, n)
        own = jax.tree.map(lambda a: a.reshape(size * nq, *a.shape[2:]), own)
        results = wrapped(codes, own, allowed)
        results = jax.tree.map(lambda a: a.reshape(size, nq, *a.shape[1:]), results)
        return results, jax.tree.map(lambda _: True, results)

    return wrapped
