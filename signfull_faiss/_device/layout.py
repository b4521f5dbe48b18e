"""How vectors are sharded over devices, in this process and in the others."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from signfull_faiss._device.codes import AXIS, tile_for
from signfull_faiss._inputs.checks import MAX_ROWS
from signfull_faiss._runtime.arrays import power_of_two_below


class Layout:
    """Each process splits its vectors evenly among its devices.

    Rows are numbered in process order.
    """

    def __init__(self, devices: Any, count: int, nbits: int) -> None:
        ordered = sorted(_listed(devices), key=lambda device: device.process_index)
        self.mesh = Mesh(np.array(ordered), (AXIS,))
        owners = np.array([device.process_index for device in ordered])
        self.distributed = bool((owners != jax.process_index()).any())
        if self.distributed and len(set(owners)) < jax.process_count():
            raise ValueError("expected devices of this process alone, or of every process")
        counts = dict(zip(np.unique(owners), self.from_all(np.array(count)), strict=True))
        self.ntotal = int(sum(counts.values()))
        if self.ntotal > MAX_ROWS:
            raise ValueError(f"expected at most {MAX_ROWS:,} vectors in all, got {self.ntotal:,}")
        sizes = np.concatenate(
            [np.diff(np.linspace(0, n, np.sum(owners == p) + 1).round()) for p, n in counts.items()]
        )
        self.spans = np.stack([sizes.cumsum() - sizes, sizes], axis=1).astype(np.int32)
        self.first = int(self.spans[np.argmax(owners == jax.process_index()), 0])
        self.own_shards = np.flatnonzero(owners == jax.process_index()).tolist()
        self.capacity = max(int(sizes.max()), 1)
        own = next(device for device in ordered if device.process_index == jax.process_index())
        self.tile_bytes = int(self.from_all(np.array(tile_bytes(own))).min())
        # Round up to a multiple of the largest tile, which the smaller tiles of larger batches also
        # divide.
        tile = tile_for(self.capacity, nbits, self.tile_bytes)
        step = min(tile, max(power_of_two_below(self.capacity // 8), 2048))
        self.capacity += -self.capacity % step

    def from_all(self, values: np.ndarray) -> np.ndarray:
        """Every process's int64 values, stacked. Sent as int32 pairs, since JAX truncates int64."""
        values = np.array(values, np.int64)[None]
        if not self.distributed:
            return values
        halves = multihost_utils.process_allgather(values[..., None].view(np.int32), tiled=True)
        return np.ascontiguousarray(halves).view(np.int64)[..., 0]

    def split(self, of_rows: Callable[[slice], np.ndarray]) -> jax.Array:
        """A sharded array (shards, capacity, ...).

        `of_rows` reads a slice of this process's rows.
        """

        def shard(number: int) -> np.ndarray:
            start, size = self.spans[number].tolist()
            rows = of_rows(slice(start - self.first, start - self.first + size))
            return np.pad(rows, [(0, self.capacity - size)] + [(0, 0)] * (rows.ndim - 1))

        return self.by_shard(shard)

    def by_shard(self, of_shard: Callable[[int], np.ndarray]) -> jax.Array:
        parts = [
            jax.device_put(of_shard(number)[None], device)
            for number, device in enumerate(self.mesh.devices)
            if device.process_index == jax.process_index()
        ]
        shape, sharding = (self.mesh.size, *parts[0].shape[1:]), self._sharding(AXIS)
        return jax.make_array_from_single_device_arrays(shape, sharding, parts)

    def everywhere(self, tree: Any) -> Any:
        """Replicate values on every device. Every process must pass the same values."""
        if not self.distributed:
            return jax.device_put(tree, self._sharding())

        def place(a: Any) -> jax.Array:
            if isinstance(a, jax.Array) and not a.is_fully_addressable:
                return jax.device_put(a, self._sharding())
            parts = [jax.device_put(a, device) for device in self.mesh.local_devices]
            return jax.make_array_from_single_device_arrays(a.shape, self._sharding(), parts)

        return jax.tree.map(place, tree)

    def _sharding(self, *axes: str) -> NamedSharding:
        return NamedSharding(self.mesh, PartitionSpec(*axes))


def tile_bytes(device: Any) -> int:
    """The bytes for one tile: 1/64 of an accelerator's memory, or what fits in a CPU's cache."""
    if device.platform == "cpu":
        return 2**24
    return (device.memory_stats() or {}).get("bytes_limit", 2**33) // 64


def _listed(devices: Any) -> list[Any]:
    if isinstance(devices, str):
        return jax.local_devices(backend=devices)
    listed = list(np.ravel(devices.devices if isinstance(devices, Mesh) else devices))
    if not listed or not all(isinstance(device, jax.Device) for device in listed):
        raise TypeError(f"expected JAX devices, a Mesh or a platform's name, got {devices!r}")
    if len(set(listed)) < len(listed):
        raise ValueError(f"expected each device once, got {listed}")
    return listed
