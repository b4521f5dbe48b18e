"""The results of a long job's stages, kept in a folder so that it can resume after a crash."""

from collections.abc import Callable, Mapping
from math import prod
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from signfull_faiss._runtime.arrays import Arrays, slices
from signfull_faiss._runtime.durable import replace_file
from signfull_faiss._runtime.memory import IN_MEMORY, Allocator, mapping_of, writable_map

STRIDE = 2**18  # rows between checkpoints


class Checkpoints(NamedTuple):
    """Without a folder, nothing is kept, and the arrays come from the allocator."""

    allocator: Allocator = IN_MEMORY
    folder: Path | None = None  # of this very job
    known: Mapping[str, Arrays] = {}  # stages that were done elsewhere
    prefix: str = ""

    def within(self, name: str) -> "Checkpoints":
        return Checkpoints(self.allocator, self.folder, prefix=f"{self.prefix}{name}-")

    def once(self, name: str, compute: Callable[[], Arrays]) -> Arrays:
        if name in self.known:
            return self.known[name]
        if self.folder is None:
            return compute()
        path = self.folder / f"{self.prefix}{name}.npz"
        if not path.exists():
            arrays: Any = compute()
            replace_file(path, lambda file: np.savez(file, **arrays))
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
        """Arrays of `count` rows shaped like those of `like`, filled a range at a time.

        `skip` is told how many rows an earlier run has filled already.
        """
        shapes = {key: (count, *array.shape[1:]) for key, array in like.items()}
        if self.folder is None:
            arrays = {key: self.allocator.empty(shapes[key], like[key].dtype) for key in like}
            fill(arrays, slice(0, count))
            return arrays
        arrays, marker = {}, self.folder / f"{self.prefix}{name}.done"
        for number, (key, array) in enumerate(like.items()):
            path, size = marker.with_suffix(f".{number}.rows"), prod(shapes[key]) * array.itemsize
            if not path.exists() or path.stat().st_size != size:
                marker.unlink(missing_ok=True)  # a kill left the marker without its rows
                path.write_bytes(b"")
            with open(path, "r+b") as file:
                arrays[key] = writable_map(file, size).view(array.dtype).reshape(shapes[key])
        done = int(marker.read_text()) if marker.exists() else 0
        skip(done)
        for part in slices(count, STRIDE, done):
            fill(arrays, part)
            for array in arrays.values():
                mapping_of(array).flush()  # type: ignore[union-attr]
            replace_file(marker, lambda file: file.write(b"%d" % part.stop))  # noqa: B023
        return arrays


NO_CHECKPOINTS = Checkpoints()
