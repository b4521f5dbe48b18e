"""From an index's rows on the host to pages on the devices."""

from typing import Any, NamedTuple

import numpy as np

from signfull_faiss._coding.codec import Codec
from signfull_faiss._coding.decoding import is_zero
from signfull_faiss._device.codes import PAGE, SCALE, VACANT, Lists, Pages
from signfull_faiss._device.encoding import page_scalars
from signfull_faiss._device.layout import Layout
from signfull_faiss._runtime.arrays import Arrays, pad_to, power_of_two_below, round_up, starts_of
from signfull_faiss._search.scoring.bits import as_words
from signfull_faiss._search.scoring.model import Parameters

_HOPPER_WORDS = 4  # a product there takes 128 signs at a time


class Placement(NamedTuple):
    """Where one shard's rows go. The fields are those of `Pages`."""

    rows: np.ndarray
    slots: np.ndarray
    lists: np.ndarray
    starts: np.ndarray


def pages_needed(groups: np.ndarray, projections: int, nlist: int) -> np.ndarray:
    """(projections, nlist), for rows whose `groups` are projection * nlist + list."""
    return -(-np.bincount(groups, minlength=projections * nlist).reshape(projections, -1) // PAGE)


def placement(groups: np.ndarray, nlist: int, ends: tuple[int, ...]) -> Placement:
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


def longest(needed: np.ndarray) -> np.ndarray:
    """The pages in the 1, 2, 4, ... longest lists. The last figure is for all of them."""
    totals = np.sort(needed.sum(axis=0))[::-1].cumsum()
    return totals.take(2 ** np.arange(len(totals).bit_length() + 1) - 1, mode="clip")


def lists_of(codec: Codec, most: np.ndarray) -> Lists | None:
    """On the host. `most` is from `longest`."""
    if not codec.centroids or codec.is_wide:
        return None
    offsets: Any = codec.router.offsets.astype(np.float32)
    centroids: Any = codec.centroids.vectors
    return Lists(centroids, offsets, codec.list_centred, tuple(most.tolist()))


def paged(
    codec: Codec, model: Parameters, batch: Arrays, layout: Layout, projections: int
) -> tuple[Pages, Lists | None]:
    """`batch` has this process's rows, in order. A row lies only in the list that coded it."""
    has_lists = bool(codec.centroids) and not codec.is_wide
    nlist = codec.nlist if has_lists else 1
    groups = batch["list"] if has_lists else np.zeros(len(batch["codes"]), np.int32)
    groups = groups + nlist * (batch["gain"] == 0) if projections > 1 else groups
    needed = [pages_needed(groups[rows], projections, nlist) for rows in layout.own_rows]
    ends = tuple(layout.most([own.sum(axis=1) for own in needed]).cumsum().tolist())
    words = as_words(np.ascontiguousarray(batch["codes"]))
    if layout.hardware.kernel == "hopper":
        words = pad_to(words, round_up(words.shape[1], _HOPPER_WORDS), axis=1)
    is_curved = codec.estimators[0].cubic != 0
    scalars = page_scalars(
        model, batch, is_zero(codec, batch) & codec.metric.normalises, is_curved, np
    )
    names = ("levels", "factors") if codec.refine else () if codec.list_centred else codec.dtypes

    def of_shard(rows: slice) -> Any:
        placed: Any = placement(groups[rows], nlist, ends)

        def in_slots(values: np.ndarray) -> Any:
            result = np.zeros((placed.rows.size, values.shape[1]), values.dtype)
            result[placed.slots] = values[rows]
            return result.reshape(-1, PAGE, values.shape[1])

        own = in_slots(scalars).swapaxes(1, 2)
        own[:, SCALE][placed.rows < 0] = VACANT
        columns = {name: pad_to(batch[name][rows], layout.capacity) for name in names}
        places = placed._asdict() | {"slots": pad_to(placed.slots, layout.capacity)}
        return Pages(in_slots(words), own, **places, columns=columns, ends=ends)

    lists = lists_of(codec, layout.most(list(map(longest, needed))))
    return layout.sharded(of_shard), layout.everywhere(lists)
