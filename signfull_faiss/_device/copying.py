"""From an index on the host to arrays on the devices: pages of signs, or documents' tokens."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from signfull_faiss._coding.codec import Codec
from signfull_faiss._coding.encoding import is_zero
from signfull_faiss._coding.learned import Learned
from signfull_faiss._core.coded import CodedState
from signfull_faiss._core.state import State
from signfull_faiss._device.codes import (
    PAGE,
    SCALE,
    VACANT,
    Descent,
    DeviceLayout,
    ListCentroids,
    Pages,
    RowShard,
    TokenModel,
)
from signfull_faiss._device.encoding import page_scalars
from signfull_faiss._hamming.bits import as_words
from signfull_faiss._hamming.model import Parameters, flat_model, model_of
from signfull_faiss._inputs.checks import MAX_ROWS
from signfull_faiss._kernels.maxsim.token_views import LANES
from signfull_faiss._multi.chunks import Chunks
from signfull_faiss._multi.codec import TokenCodec
from signfull_faiss._multi.store import TokenStore
from signfull_faiss._multi.tokens import CodedTokens, ExactTokens
from signfull_faiss._runtime.arrays import (
    Arrays,
    pad_to,
    power_of_two_below,
    round_up,
    slices,
    starts_of,
)
from signfull_faiss._storage import ids
from signfull_faiss._storage.ids import Ids
from signfull_faiss._storage.table import Table

_HOPPER_WORDS = 4  # a product there takes 128 signs at a time
_MOST_VALUES = 2**24  # floats that one call holds for its candidates' best tokens


class OnDevices(NamedTuple):
    """The fields of `Codes` that depend on the form of the rows. The model is still on the host."""

    model: Parameters | TokenModel
    shards: Pages | RowShard
    lists: ListCentroids | None = None
    descent: Descent | None = None


class Vectors:
    """The rows of an exact index. The two other forms that devices hold have the same methods."""

    codec: Codec | None = None
    uses_fallback = False  # some row was coded with a learned encoder's second projection

    def __init__(self, state: State) -> None:
        self.state, fixed = state, state.table.ids.fixed
        # Row i on a device is `index.ids[i]`.
        self.order = np.arange(len(state.table)) if fixed is None else np.argsort(fixed)

    def model(self, projections: int) -> Parameters | TokenModel:
        return flat_model(self.state.d, self.state.metric)

    def copy(self, layout: DeviceLayout, projections: int) -> OnDevices:
        words = as_words(self.state.table.store.take(self.order)["codes"])
        shards = layout.shard(lambda rows: RowShard(pad_to(words[rows], layout.capacity), {}))
        return OnDevices(self.model(projections), shards)


class Signs(Vectors):
    codec: Codec

    def __init__(self, state: CodedState) -> None:
        super().__init__(state)
        self.codec, self._batch = state.codec, state.table.store.take(self.order)
        self.uses_fallback = "gain" in self._batch and not self._batch["gain"].all()

    def model(self, projections: int) -> Parameters:
        return model_of(self.codec, range(projections))

    def copy(self, layout: DeviceLayout, projections: int) -> OnDevices:
        model, encoder = self.model(projections), self.codec.encoder
        shards, lists = shard_pages(self.codec, model, self._batch, layout, projections)
        descent = Descent.of(encoder) if isinstance(encoder, Learned) else None
        return OnDevices(model, shards, lists, descent)


class Tokens(Vectors):
    def __init__(self, state: State, codec: TokenCodec | None = None) -> None:
        super().__init__(state)
        self._token_codec = codec

    def model(self, projections: int) -> TokenModel:
        d, metric, codec = self.state.d, self.state.metric, self._token_codec
        if codec is None:
            return TokenModel(None, None, d, metric)
        return TokenModel(codec.mean + codec.centroids, codec.decoder, d, metric)

    def copy(self, layout: DeviceLayout, projections: int) -> OnDevices:
        store = self.state.table.store
        longest = int(layout.maximum([np.diff(store.starts).max(initial=1)]))
        model = replace(self.model(projections), longest=round_up(longest, 16))
        return OnDevices(model, shard_documents(store.keep_only(self.order), layout))


def rows_to_copy(state: State) -> Vectors:
    """The form that an index takes on a device. The kinds know nothing of devices."""
    match state:
        case Chunks():
            return Tokens(_chunks_as_tokens(state))
        case CodedTokens():
            return Tokens(state, state.codec)
        case ExactTokens():
            return Tokens(state)
        case CodedState():
            return Signs(state)
    return Vectors(state)


class Placement(NamedTuple):
    """Where one shard's rows go. The fields are those of `Pages`."""

    rows: np.ndarray
    slots: np.ndarray
    lists: np.ndarray
    starts: np.ndarray


def pages_needed(groups: np.ndarray, projections: int, nlist: int) -> np.ndarray:
    """The pages (projections, nlist) of rows whose `groups` are projection * nlist + list."""
    return -(-np.bincount(groups, minlength=projections * nlist).reshape(projections, -1) // PAGE)


def place_rows(groups: np.ndarray, nlist: int, ends: tuple[int, ...]) -> Placement:
    # A count with many divisors leaves a scan its choice of blocks.
    count = round_up(max(ends[-1], 1), power_of_two_below(ends[-1] // 32))
    needed = pages_needed(groups, len(ends), nlist)
    starts = np.array(
        [first + starts_of(own) for first, own in zip((0, *ends), needed, strict=False)]
    )
    # At random within a list, or rows at a regular stride could all share one running maximum.
    order = np.random.default_rng(0).permutation(len(groups))
    order = order[np.argsort(groups[order], kind="stable")]
    sizes = np.bincount(groups, minlength=needed.size)
    shifts = starts[:, :-1].ravel() * PAGE - starts_of(sizes)[:-1]
    slots, rows = np.empty(len(groups), np.int32), np.full(count * PAGE, -1, np.int32)
    slots[order] = places = np.arange(len(groups)) + shifts.repeat(sizes)
    rows[places], lists = order, np.zeros(count, np.int32)
    for own, counts in zip(starts, needed, strict=True):
        lists[own[0] : own[-1]] = np.arange(nlist).repeat(counts)
    return Placement(rows.reshape(count, PAGE), slots, lists, starts.astype(np.int32))


def pages_in_longest_lists(needed: np.ndarray) -> np.ndarray:
    """The pages in the 1, 2, 4, ... longest lists. The last figure is for all of them."""
    totals = np.sort(needed.sum(axis=0))[::-1].cumsum()
    return totals.take(2 ** np.arange(len(totals).bit_length() + 1) - 1, mode="clip")


def _list_centroids(codec: Codec, most: np.ndarray) -> ListCentroids | None:
    """The lists, still on the host. `most` is from `pages_in_longest_lists`."""
    if not codec.centroids or codec.is_wide:
        return None
    offsets: Any = codec.router.offsets.astype(np.float32)
    centroids: Any = codec.centroids.vectors
    return ListCentroids(centroids, offsets, codec.list_centred, tuple(most.tolist()))


def shard_pages(
    codec: Codec, model: Parameters, batch: Arrays, layout: DeviceLayout, projections: int
) -> tuple[Pages, ListCentroids | None]:
    """Page this process's rows, `batch`. A row lies only in the list that coded it."""
    has_lists = bool(codec.centroids) and not codec.is_wide
    nlist = codec.nlist if has_lists else 1
    groups = batch["list"] if has_lists else np.zeros(len(batch["codes"]), np.int32)
    if projections > 1:  # a gain of 0 marks a row that has the fallback projection
        groups = groups + np.where(batch["gain"] == 0, nlist, 0)
    needed = [pages_needed(groups[rows], projections, nlist) for rows in layout.own_rows]
    ends = tuple(layout.maximum([own.sum(axis=1) for own in needed]).cumsum().tolist())
    words = as_words(np.ascontiguousarray(batch["codes"]))
    if layout.hardware.kernel == "hopper":
        words = pad_to(words, round_up(words.shape[1], _HOPPER_WORDS), axis=1)
    is_curved = codec.estimators[0].cubic != 0
    scalars = page_scalars(
        model, batch, is_zero(codec, batch) & codec.metric.normalises, is_curved, np
    )
    if codec.refine:
        names = ["levels", "factors"]
    elif codec.list_centred:
        names = []  # a page's scalars are all that such a row's score needs
    else:
        names = list(codec.dtypes)

    def of_shard(rows: slice) -> Pages:
        placed: Any = place_rows(groups[rows], nlist, ends)

        def in_slots(values: Array | np.ndarray) -> Any:
            result = np.zeros((placed.rows.size, values.shape[1]), values.dtype)
            result[placed.slots] = values[rows]
            return result.reshape(-1, PAGE, values.shape[1])

        own = in_slots(scalars).swapaxes(1, 2)
        own[:, SCALE][placed.rows < 0] = VACANT
        columns = {name: pad_to(batch[name][rows], layout.capacity) for name in names}
        places = placed._asdict() | {"slots": pad_to(placed.slots, layout.capacity)}
        return Pages(in_slots(words), own, **places, columns=columns, ends=ends)

    lists = _list_centroids(codec, layout.maximum(list(map(pages_in_longest_lists, needed))))
    return layout.shard(of_shard), layout.replicate(lists)


def _chunks_as_tokens(state: Chunks) -> ExactTokens:
    """The decoded vectors of an index of chunks that has no tombstones, with a row a document."""
    if state.metric.name == "l2":
        raise ValueError("on a device, documents are scored by 'cosine' or 'ip', and not by 'l2'")
    last, store = ids.last_chunks(state.table.ids), TokenStore(state.d)
    if len(last):
        vectors = state.engine.decode(state.table.store.take(np.arange(len(state.table))))
        codes = np.ascontiguousarray(vectors, np.float32).view(np.uint8)
        store = store.append_rows({"lengths": np.diff(last, prepend=-1), "codes": codes})
    table = Table(store, Ids(len(last), state.table.ids.of(last)))
    return ExactTokens.from_state(state, table=table)


def shard_documents(store: TokenStore, layout: DeviceLayout) -> RowShard:
    """Put each document whole on one device. "first" and "last" are its tokens' places there."""
    starts = store.starts
    capacity = int(
        layout.maximum([1, *(starts[r.stop] - starts[r.start] for r in layout.own_rows)])
    )
    if capacity > MAX_ROWS:
        raise ValueError(f"expected at most {MAX_ROWS:,} vectors on a device; use more devices")
    of_tokens = {"words": as_words(store.column("signs" if store.nlist else "codes"))}
    of_tokens |= {name: store.column(name) for name in ("lists", "scalars") if store.nlist}
    of_documents = {name: store.column(name) for name in ("offsets", "offset_units") if store.nlist}

    def of_shard(rows: slice) -> RowShard:
        first, tokens = starts[rows.start], slice(starts[rows.start], starts[rows.stop])
        own = {name: column[rows] for name, column in of_documents.items()}
        own["first"] = (starts[:-1][rows] - first).astype(np.int32)
        own["last"] = (starts[1:][rows] - first - 1).astype(np.int32)
        arrays: Any = {name: pad_to(column, layout.capacity).copy() for name, column in own.items()}
        arrays |= {
            name: pad_to(column[tokens], capacity).copy() for name, column in of_tokens.items()
        }
        return RowShard(arrays.pop("words"), arrays)

    return layout.shard(of_shard)


def query_blocks(
    queries: list[np.ndarray], values_a_vector: int
) -> Iterator[tuple[slice, np.ndarray]]:
    """Blocks of queries in a few shapes, padded with zero vectors."""
    longest = round_up(max(map(len, queries), default=1), LANES)
    size = power_of_two_below(
        min(_MOST_VALUES // (longest * values_a_vector), 2 * len(queries) - 1)
    )
    for part in slices(len(queries), size):
        length = round_up(max(map(len, queries[part])), LANES)
        yield part, pad_to(np.stack([pad_to(query, length) for query in queries[part]]), size)
