"""Run jitted kernels on any number of rows with only a few shapes, since each shape compiles."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

import faiss
import jax
import numpy as np

T = TypeVar("T")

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
            *jax.tree.unflatten(structure, [padded(a[start : start + size], size) for a in leaves])
        )
        for start in range(0, n, size)
    ]
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:n], *results)


def padded(array: np.ndarray, size: int, axis: int = 0, fill: int = 0) -> np.ndarray:
    if array.shape[axis] == size:
        return array
    result = np.full((*array.shape[:axis], size, *array.shape[axis + 1 :]), fill, array.dtype)
    result[(slice(None),) * axis + (slice(array.shape[axis]),)] = array
    return result


def width_for(count: int) -> int:
    """The kernel width for `count` candidates; more than the widest take several calls."""
    return next((width for width in _WIDTHS if width >= count), _WIDTHS[-1])


def power_of_two_below(limit: int) -> int:
    return 1 << max(limit, 1).bit_length() - 1


def in_threads(work: Callable[[Any], T], items: Iterable[Any]) -> Iterator[T]:
    """`map(work, items)` on as many threads as FAISS uses, reading few items ahead.

    XLA splits a long chain of small products badly; whole chains side by side keep the cores busy.
    """
    device, workers = jax.default_device.value, min(faiss.omp_get_max_threads(), 8)

    def on_device(item: Any) -> T:
        with jax.default_device(device):  # the caller's choice is local to its thread
            return work(item)

    with ThreadPoolExecutor(workers) as pool:
        running: deque[Future[T]] = deque()
        for item in items:
            running.append(pool.submit(on_device, item))
            if len(running) > workers:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()
