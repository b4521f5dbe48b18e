"""An index as a pytree of arrays, and how those are sharded over devices and processes."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any, Generic, NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from numpy.typing import ArrayLike

from signfull_faiss._coding.learned import Learned, from_groups
from signfull_faiss._hamming.model import Columns, Parameters
from signfull_faiss._inputs.checks import MAX_ROWS, choice
from signfull_faiss._inputs.metrics import Metric
from signfull_faiss._kernels.quantizing import SIGNS

AXIS = "shards"
PAGE = 64  # rows: as many as one instruction of a tensor core takes
SCALE, BIAS, RADIUS = range(3)  # a page's scalars; see scan.py
VACANT = -1.0  # the scale of a slot that holds no row
ZERO_ROW = -16.0  # the bias of a zero vector under cosine, which is below any other
_STATIC = {"static": True}
_HOPPER = "9.0"  # its compute capability
_MOSAIC = 0, 11  # the JAX whose Mosaic GPU has run the kernel; its interface still changes

Tree = TypeVar("Tree")  # any pytree of arrays
Devices: TypeAlias = jax.Device | Sequence[jax.Device] | Mesh | str  # or a platform's name


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Pages:
    """A shard's signs. The rows of a page share their list and their projection.

    The pages lie in the order of their projections, and then of their lists. A slot is a place in
    a page, counted from the start of the first.
    """

    words: Array  # (pages, PAGE, nbits / 32)
    scalars: Array  # (pages, 2 or 3, PAGE)
    rows: Array  # (pages, PAGE): each slot's row in the shard, or -1
    slots: Array  # (capacity,): each row's slot
    lists: Array  # (pages,)
    starts: Array  # (projections, nlist + 1): each list's first page
    columns: Columns  # by row: what else a candidate's score needs
    ends: tuple[int, ...] = field(metadata=_STATIC)  # of each projection's pages


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class RowShard:
    """A shard that is never scanned: the floats of a flat index, or the tokens of documents."""

    words: Array | np.ndarray
    columns: Columns


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class ListCentroids:
    centroids: Array  # (nlist, d), less the mean
    offsets: Array  # (nlist,): see `Metric.offsets`
    # Whether rows are coded against the centroids, and not only filed under them.
    are_centres: bool = field(metadata=_STATIC)
    # The pages in the 1, 2, 4, ... longest lists of a shard.
    longest: tuple[int, ...] = field(metadata=_STATIC)

    def most_pages(self, nprobe: int) -> int:
        """An upper bound on the pages in any `nprobe` lists."""
        below = min(nprobe.bit_length(), len(self.longest)) - 1
        above = min(below + 1, len(self.longest) - 1)
        return min(self.longest[above], -(-self.longest[below] * nprobe // 2**below))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class TokenModel:
    """What decodes documents' tokens. Both arrays are None while the vectors are kept whole."""

    centroids: Array | np.ndarray | None  # (nlist, d), with the mean
    decoder: Array | np.ndarray | None  # (nbits, d)
    d: int = field(metadata=_STATIC)
    metric: Metric = field(metadata=_STATIC)
    longest: int = field(default=0, metadata=_STATIC)  # no document has more tokens

    @property
    def nbits(self) -> int:
        return 32 * self.d if self.decoder is None else len(self.decoder)


class Descent(NamedTuple):
    """What choosing learned signs takes; see `quantizing.Descent`."""

    start: Array | np.ndarray  # (padded nbits, d), as is the next
    targets: Array | np.ndarray
    coupling: Array | np.ndarray  # (groups, SIGNS, padded nbits)
    shrink: Array
    least_scale: Array | np.float32  # over a row's fit; see `_coding/learned.py`

    @classmethod
    def of(cls, encoder: Learned) -> "Descent":
        descent, arrays = encoder.tables.descent, encoder.arrays()
        start, targets = (from_groups(matrix)[:, : encoder.d] for matrix in descent[:2])
        coupling = from_groups(descent.coupling) + np.diag(descent.diagonal)
        shrink = arrays["shrink"][0]
        least = arrays["rare"][0] ** (1 + shrink) if "rare" in arrays and shrink else 0
        by_group = coupling.reshape(-1, SIGNS, len(coupling))
        return cls(start, targets, by_group, shrink, np.float32(least))


class SearchSize(NamedTuple):
    """What a search for ten results takes. Both numbers grow in proportion to k."""

    candidates: int
    blocks: int  # each keeps PAGE running maxima


class Hardware(NamedTuple):
    kernel: str
    cores: int
    spare_bytes: int  # for the temporaries of one step


Model = TypeVar("Model", bound=Parameters | TokenModel)
Shard = TypeVar("Shard", bound=Pages | RowShard)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Codes(Generic[Model, Shard]):
    """An index on the devices. `shards` and `spans` have a first axis of shards, one a device."""

    model: Model
    lists: ListCentroids | None
    encoder: Descent | None  # if the signs are learned
    shards: Shard
    spans: Array  # (shards, 2): the first row of each shard, and how many it has
    mesh: Mesh = field(metadata=_STATIC)
    ntotal: int = field(metadata=_STATIC)
    refine: int = field(metadata=_STATIC)
    search_size: SearchSize = field(metadata=_STATIC)
    hardware: Hardware = field(metadata=_STATIC)

    @property
    def is_multi(self) -> bool:
        return isinstance(self.model, TokenModel)

    @property
    def is_list_centred(self) -> bool:
        return bool(self.lists and self.lists.are_centres)


PagedCodes = Codes[Parameters, Pages]  # those that a search scans


def map_shards(work: Callable[..., Tree], codes: Codes, *shared: object) -> Tree:
    """Stack the results of `work(codes, *shared)`. It gets one shard, with no axis for that."""

    def local(codes: Codes, shared: tuple) -> Tree:
        shard, span = jax.tree.map(lambda a: a[0], (codes.shards, codes.spans))
        results = work(replace(codes, shards=shard, spans=span), *shared)
        return jax.tree.map(lambda a: a[None], results)

    if codes.mesh.size == 1:
        return local(codes, shared)
    whole: Any = PartitionSpec()
    split: Any = PartitionSpec(AXIS)
    own = replace(codes, model=whole, lists=whole, encoder=whole, shards=split, spans=split)
    mapped = jax.shard_map(
        local, mesh=codes.mesh, in_specs=(own, whole), out_specs=split, check_vma=False
    )
    return mapped(codes, shared)


def map_and_gather(work: Callable[..., Tree], codes: Codes, *shared: object) -> Tree:
    """Run `map_shards`, and give every device all the results."""
    results = map_shards(work, codes, *shared)
    if codes.mesh.size == 1:
        return results
    return jax.lax.with_sharding_constraint(results, NamedSharding(codes.mesh, PartitionSpec()))


class DeviceLayout:
    """Which rows lie on which device.

    Each process splits its vectors evenly among its devices. Rows are numbered in process order.
    """

    def __init__(self, devices: Devices, count: int, kernel: str | None) -> None:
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
        own = _hardware_of(self.mesh.local_devices[0], kernel)
        self.hardware = own._replace(spare_bytes=int(self.all_gather(own.spare_bytes).min()))

    def all_gather(self, values: ArrayLike) -> np.ndarray:
        """Every process's int64 values, stacked. Sent as int32 pairs, since JAX truncates int64."""
        values = np.array(values, np.int64)[None]
        if not self.distributed:
            return values
        halves = multihost_utils.process_allgather(values[..., None].view(np.int32), tiled=True)
        return np.ascontiguousarray(halves).view(np.int64)[..., 0]

    def maximum(self, values: ArrayLike) -> np.ndarray:
        """The maximum over every shard, from values for this process's shards."""
        return self.all_gather(np.max(values, axis=0)).max(axis=0)

    def gather_flags(self, flags: np.ndarray) -> np.ndarray:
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

    def shard(self, of_rows: Callable[[slice], object]) -> Any:
        """A pytree whose arrays have a first axis of shards, from one for each shard's rows."""
        trees = [
            jax.device_put(jax.tree.map(lambda a: a[None], of_rows(rows)), device)
            for rows, device in zip(self.own_rows, self.mesh.local_devices, strict=True)
        ]

        def join(*parts: Array) -> Array:
            shape, sharding = (self.mesh.size, *parts[0].shape[1:]), self._sharding(AXIS)
            return jax.make_array_from_single_device_arrays(shape, sharding, list(parts))

        return jax.tree.map(join, *trees)

    def replicate(self, tree: object) -> Any:
        """Replicate values on every device. Every process must pass the same values."""
        if not self.distributed:
            return jax.device_put(tree, self._sharding())

        def place(a: Array | np.ndarray) -> Array:
            if isinstance(a, Array) and not a.is_fully_addressable:
                return jax.device_put(a, self._sharding())
            parts = [jax.device_put(a, device) for device in self.mesh.local_devices]
            return jax.make_array_from_single_device_arrays(a.shape, self._sharding(), parts)

        return jax.tree.map(place, tree)

    def _sharding(self, *axes: str) -> NamedSharding:
        """The sharding that `jit` would give back, so that updated codes compile nothing again."""
        spec = PartitionSpec(*axes) if self.mesh.size > 1 else PartitionSpec()
        return NamedSharding(self.mesh, spec)


def _hardware_of(device: jax.Device, kernel: str | None) -> Hardware:
    """A step may take 1/64 of an accelerator's memory, or what fits in a CPU's cache."""
    is_hopper = getattr(device, "compute_capability", None) == _HOPPER
    if kernel is None:
        kernel = "hopper" if is_hopper and jax.__version_info__[:2] == _MOSAIC else "plain"
    can_fuse = is_hopper and jax.__version_info__ >= _MOSAIC
    if choice("kernel", kernel, ("hopper", "plain")) == "hopper" and not can_fuse:
        raise ValueError(
            "kernel='hopper' needs an NVIDIA H100 or H200 and JAX 0.11, got a "
            f"{device.device_kind} device and JAX {jax.__version__}; use kernel='plain'"
        )
    if device.platform == "cpu":
        return Hardware(kernel, 1, 2**23)
    memory = (device.memory_stats() or {}).get("bytes_limit", 2**33)
    return Hardware(kernel, getattr(device, "core_count", 1), min(memory // 64, 2**30))


def _list_devices(devices: Devices) -> list[jax.Device]:
    if isinstance(devices, str):
        return jax.local_devices(backend=devices)
    listed = list(np.ravel(devices.devices if isinstance(devices, Mesh) else devices))
    if not listed or not all(isinstance(device, jax.Device) for device in listed):
        raise TypeError(f"expected JAX devices, a Mesh or a platform's name, got {devices!r}")
    if len(set(listed)) < len(listed):
        raise ValueError(f"expected each device once, got {listed}")
    return listed


def call_across_meshes(mesh: Mesh, function: Callable[..., Tree], *arrays: Array | None) -> Tree:
    """Call a function on our mesh. Its results come back whole on the caller's, if there is one."""
    results = call_on_mesh(mesh, function, *arrays)
    if jax.sharding.get_abstract_mesh().empty:
        return results
    return jax.tree.map(_move_to_current_mesh, results)


def call_on_mesh(mesh: Mesh, function: Callable[..., Tree], *arrays: Array | None) -> Tree:
    """Call a function on our mesh, where its results stay."""
    with use_mesh(mesh):
        return function(*(_move_to_mesh(array, mesh) for array in arrays))


def _move_to_current_mesh(a: Array) -> Array:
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


def _move_to_mesh(a: Array | None, mesh: Mesh) -> Array | None:
    """An array that may lie on another mesh, whole on every device of this one."""
    if not isinstance(a, Array) or jax.typeof(a).sharding.mesh.empty:
        return a
    return jax.device_put(a, NamedSharding(mesh, PartitionSpec()))
