"""How vectors are sharded over devices, in this process and in the others."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from signfull_faiss._device.codes import AXIS, Hardware
from signfull_faiss._inputs.checks import MAX_ROWS, choice

_HOPPER = "9.0"  # its compute capability
_MOSAIC = 0, 11  # the JAX whose Mosaic GPU has run the kernel; its interface still changes


class DeviceLayout:
    """Each process splits its vectors evenly among its devices.

    Rows are numbered in process order.
    """

    def __init__(self, devices: Any, count: int, kernel: str | None) -> None:
        ordered = sorted(_list_devices(devices), key=lambda device: device.process_index)
        self.mesh = Mesh(np.array(ordered), (AXIS,))
        owners = np.array([device.process_index for device in ordered])
        self.distributed = bool((owners != jax.process_index()).any())
        if self.distributed and len(set(owners)) < jax.process_count():
            raise ValueError("expected devices of this process alone, or of every process")
        counts = dict(zip(np.unique(owners), self.all_gather(np.array(count)), strict=True))
        self.ntotal = int(sum(counts.values()))
        if self.ntotal > MAX_ROWS:
            raise ValueError(f"expected at most {MAX_ROWS:,} vectors in all, got {self.ntotal:,}")
        sizes = np.concatenate(
            [np.diff(np.linspace(0, n, np.sum(owners == p) + 1).round()) for p, n in counts.items()]
        )
        self.spans = np.stack([sizes.cumsum() - sizes, sizes], axis=1).astype(np.int32)
        self.first = int(self.spans[np.argmax(owners == jax.process_index()), 0])
        own_spans = self.spans[owners == jax.process_index()] - (self.first, 0)
        self.own_rows = [slice(start, start + size) for start, size in own_spans.tolist()]
        self.capacity = max(int(sizes.max()), 1)
        own = hardware_of(self.mesh.local_devices[0], kernel)
        self.hardware = own._replace(spare_bytes=int(self.all_gather(own.spare_bytes).min()))

    def all_gather(self, values: Any) -> np.ndarray:
        """Every process's int64 values, stacked. Sent as int32 pairs, since JAX truncates int64."""
        values = np.array(values, np.int64)[None]
        if not self.distributed:
            return values
        halves = multihost_utils.process_allgather(values[..., None].view(np.int32), tiled=True)
        return np.ascontiguousarray(halves).view(np.int64)[..., 0]

    def most(self, values: list[Any]) -> np.ndarray:
        """The maximum over every shard, from values for this process's shards."""
        return self.all_gather(np.max(values, axis=0)).max(axis=0)

    def joined(self, flags: np.ndarray) -> np.ndarray:
        """A bool for every row, from those for this process's rows."""
        if not self.distributed:
            return flags
        whole = np.zeros(self.ntotal + -self.ntotal % 64, bool)
        whole[self.first :][: len(flags)] = flags
        words = np.bitwise_or.reduce(self.all_gather(np.packbits(whole).view(np.int64)))
        return np.unpackbits(words.view(np.uint8), count=self.ntotal).view(bool)

    def span_of(self, rows: slice) -> np.ndarray:
        """The first row and the size of one of this process's shards."""
        return np.array([self.first + rows.start, rows.stop - rows.start], np.int32)

    def sharded(self, of_rows: Callable[[slice], Any]) -> Any:
        """A pytree whose arrays have a first axis of shards, from one for each shard's rows."""
        trees = [
            jax.device_put(jax.tree.map(lambda a: a[None], of_rows(rows)), device)
            for rows, device in zip(self.own_rows, self.mesh.local_devices, strict=True)
        ]

        def joined(*parts: jax.Array) -> jax.Array:
            shape, sharding = (self.mesh.size, *parts[0].shape[1:]), self._sharding(AXIS)
            return jax.make_array_from_single_device_arrays(shape, sharding, list(parts))

        return jax.tree.map(joined, *trees)

    def replicate(self, tree: Any) -> Any:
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
        """As `jit` would give it back, so that updated codes compile nothing again."""
        return NamedSharding(self.mesh, PartitionSpec(*axes * (self.mesh.size > 1)))


def hardware_of(device: Any, kernel: str | None) -> Hardware:
    """A step may take 1/64 of an accelerator's memory, or what fits in a CPU's cache."""
    is_hopper = getattr(device, "compute_capability", None) == _HOPPER
    if kernel is None:
        kernel = "hopper" if is_hopper and jax.__version_info__[:2] == _MOSAIC else "plain"
    if choice("kernel", kernel, ("hopper", "plain")) == "hopper" and not (
        is_hopper and jax.__version_info__ >= _MOSAIC
    ):
        raise ValueError(
            "kernel='hopper' needs an NVIDIA H100 or H200 and JAX 0.11, got a "
            f"{device.device_kind} device and JAX {jax.__version__}; use kernel='plain'"
        )
    if device.platform == "cpu":
        return Hardware(kernel, 1, 2**23)
    memory = (device.memory_stats() or {}).get("bytes_limit", 2**33)
    return Hardware(kernel, getattr(device, "core_count", 1), min(memory // 64, 2**30))


def _list_devices(devices: Any) -> list[Any]:
    if isinstance(devices, str):
        return jax.local_devices(backend=devices)
    listed = list(np.ravel(devices.devices if isinstance(devices, Mesh) else devices))
    if not listed or not all(isinstance(device, jax.Device) for device in listed):
        raise TypeError(f"expected JAX devices, a Mesh or a platform's name, got {devices!r}")
    if len(set(listed)) < len(listed):
        raise ValueError(f"expected each device once, got {listed}")
    return listed
