"""An index as a pytree of arrays on the devices."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from signfull_faiss._device.maxsim import TokenModel
from signfull_faiss._search.scoring.model import Columns

AXIS = "shards"
PAGE = 64  # rows: as many as one instruction of a tensor core takes
SCALE, BIAS, RADIUS = range(3)  # a page's scalars; see scan.py
VACANT = -1.0  # the scale of a slot that holds no row
ZERO_ROW = -16.0  # the bias of a zero vector under cosine, which is below any other
_STATIC = {"static": True}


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

    words: Any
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
        """No `nprobe` lists have more."""
        below = min(nprobe.bit_length(), len(self.longest)) - 1
        above = min(below + 1, len(self.longest) - 1)
        return min(self.longest[above], -(-self.longest[below] * nprobe // 2**below))


class SearchSize(NamedTuple):
    """What a search for ten results takes. Both grow in proportion to k."""

    candidates: int
    blocks: int  # each keeps PAGE running maxima


class Hardware(NamedTuple):
    kernel: str
    cores: int
    spare_bytes: int  # for the temporaries of one step


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Codes:
    """The arrays in `shards` and `spans` have a first axis of shards, one a device."""

    model: Any  # `Parameters`, or for documents a `TokenModel`
    lists: ListCentroids | None
    encoder: Any  # an `encoding.Descent`, if the signs are learned
    shards: Any  # `Pages` or `Rows`
    spans: Array  # (shards, 2): the first row of each shard, and how many it has
    mesh: Mesh = field(metadata=_STATIC)
    ntotal: int = field(metadata=_STATIC)
    refine: int = field(metadata=_STATIC)
    effort: SearchSize = field(metadata=_STATIC)
    hardware: Hardware = field(metadata=_STATIC)

    @property
    def is_multi(self) -> bool:
        return isinstance(self.model, TokenModel)

    @property
    def is_list_centred(self) -> bool:
        return bool(self.lists and self.lists.are_centres)


def map_shards(work: Callable[..., Any], codes: Codes, *shared: Any) -> Any:
    """Stack the results of `work(codes, *shared)`. It gets one shard, with no axis for that."""

    def local(codes: Codes, shared: tuple) -> Any:
        shard, span = jax.tree.map(lambda a: a[0], (codes.shards, codes.spans))
        results = work(replace(codes, shards=shard, spans=span), *shared)
        return jax.tree.map(lambda a: a[None], results)

    if codes.mesh.size == 1:
        return local(codes, shared)
    whole: Any = PartitionSpec()
    split: Any = PartitionSpec(AXIS)
    own = replace(codes, model=whole, lists=whole, encoder=whole, shards=split, spans=split)
    specs: dict[str, Any] = {"in_specs": (own, whole), "out_specs": split}
    return jax.shard_map(local, mesh=codes.mesh, check_vma=False, **specs)(codes, shared)


def map_and_gather(work: Callable[..., Any], codes: Codes, *shared: Any) -> Any:
    """As `on_each_shard`, but every device gets all the results."""
    results = map_shards(work, codes, *shared)
    if codes.mesh.size == 1:
        return results
    return jax.lax.with_sharding_constraint(results, NamedSharding(codes.mesh, PartitionSpec()))
