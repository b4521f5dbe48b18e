"""The results of a long job's stages, kept in a folder so that it can go on after a crash."""

import os
from collections.abc import Callable, Mapping
from math import prod
from pathlib import Path
from typing import IO, Any

import numpy as np

from signfull_faiss._runtime.arrays import Arrays, slices
from signfull_faiss._runtime.durable import replacing
from signfull_faiss._runtime.memory import aligned, mapping_of, writable_map

STRIDE = 2**18  # rows between checkpoints


class Checkpoints:
    """The folder must be of this very job. Without one, nothing is kept."""

    def __init__(
        self,
        folder: Path | None = None,
        prefix: str = "",
        known: Mapping[str, Arrays] | None = None,
    ) -> None:
        """`known` are stages that were done elsewhere."""
        self._folder, self._prefix, self._known = folder, prefix, known or {}

    def within(self, name: str) -> "Checkpoints":
        return Checkpoints(self._folder, f"{self._prefix}{name}-")

    def once(self, name: str, compute: Callable[[], Arrays]) -> Arrays:
        if name in self._known:
            return self._known[name]
        if self._folder is None:
            return compute()
        path = self._folder / f"{self._prefix}{name}.npz"
        if not path.exists():
            arrays: Any = compute()
            with replacing(path) as file:
                np.savez(file, **arrays)
        with np.load(path) as saved:
            return dict(saved)

    def filled(
        self,
        name: str,
        like: Mapping[str, np.ndarray],
        count: int,
        fill: Callable[[Arrays, slice], None],
        skip: Callable[[int], Any],
    ) -> Arrays:
        """Arrays of `count` rows like these, filled a range at a time. `skip` hears of the rest."""
        shapes = {key: (count, *array.shape[1:]) for key, array in like.items()}
        if self._folder is None:
            arrays = {key: aligned(shapes[key], like[key].dtype) for key in like}
            fill(arrays, slice(0, count))
            return arrays
        arrays, stem = {}, self._prefix + name
        for number, (key, array) in enumerate(like.items()):
            with _opened(self._folder / f"{stem}-{number}.rows") as file:
                data = writable_map(file, prod(shapes[key]) * array.itemsize)
                arrays[key] = data.view(array.dtype).reshape(shapes[key])
        marker = self._folder / f"{stem}.done"
        done = int(marker.read_text()) if marker.exists() else 0
        skip(done)
        for part in slices(count - done, STRIDE):
            fill(arrays, slice(done + part.start, done + part.stop))
            for array in arrays.values():
                mapping_of(array).flush()  # type: ignore[union-attr]
            with replacing(marker) as file:
                file.write(str(done + part.stop).encode())
        return arrays


def _opened(path: Path) -> IO[bytes]:
    return open(os.open(path, os.O_RDWR | os.O_CREAT | getattr(os, "O_BINARY", 0), 0o666), "r+b")


NO_CHECKPOINTS = Checkpoints()
