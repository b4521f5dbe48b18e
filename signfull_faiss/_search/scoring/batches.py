"""Run jitted kernels on any number of rows, padded to a few shapes to limit recompilation."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from signfull_faiss._runtime.arrays import pad_to

_WIDTHS = (16, 50, 100, 200, 400, 800, 1600, 3200)


def in_blocks(kernel: Callable[..., Any], *arguments: Any, most: int = 256) -> Any:
    """`kernel(*arguments)` as NumPy, for pytrees of arrays that share a first axis of n >= 1.

    `most` is the largest block that the kernel should see.
    """
    leaves, structure = jax.tree.flatten(arguments)
    n = len(leaves[0])
    size = min(1 if n == 1 else 16 if n <= 64 else most, max(most, 1))
    if n == size:
        return jax.tree.map(np.asarray, kernel(*arguments))
    # Every block is dispatched before any is read back, so that XLA and Python overlap.
    results = [
        kernel(
            *jax.tree.unflatten(structure, [pad_to(a[start : start + size], size) for a in leaves])
        )
        for start in range(0, n, size)
    ]
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:n], *results)


def width_for(count: int) -> int:
    """The padded width for `count` candidates. A count above the largest takes several calls."""
    return next((width for width in _WIDTHS if width >= count), _WIDTHS[-1])
