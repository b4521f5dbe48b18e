"""The named tuples in which these kernels receive an index, and the memory that they work in."""

from typing import Annotated, NamedTuple

import numpy as np
from numba import from_dtype, types

from signfull_faiss._kernels.array_types import (
    Bytes2,
    Doubles,
    Flags,
    Floats,
    Ints,
    Longs,
    Shorts,
    Unsigned,
)
from signfull_faiss._runtime.arrays import round_up
from signfull_faiss._runtime.memory import empty_aligned

LANES = 32  # query vectors that are scored together
QUERY_STEPS = 127  # in the largest coordinate of a query vector's rest; see `QueryLanes`
CENTROID_STEPS = 30000  # int16 steps in the score of the longest centroid
SIGN_STEPS = 12000  # int16 steps in the score of a unit residual; a sum of signs may overshoot it
GAIN_STEPS = 2**15  # uint16 steps in a gain of 1
# A token scores above its centroid where it matches, the more so the further it lies from it. So a
# centroid's rough score adds this share of the mean length of the residuals in its list.
RESIDUAL_BONUS = 0.2
ROUGH_SHIFT = 2  # a rough score has so many bits fewer, which leaves room for a bonus or a residual
WORD = 8  # bytes of signs that are read together
TABLE = 16 * LANES  # the values for four signs

Scalars = Annotated[np.ndarray, types.uint16[:, ::1]]
SignedBytes = Annotated[np.ndarray, types.int8[::1]]


class Tokens(NamedTuple):
    """The coded vectors, each gain * (mean + centroid + offset + scale * signs @ decoder)."""

    starts: Longs  # (documents + 1,): a document's vectors are adjacent
    offsets: Bytes2  # each document's, as in `Int8Rows.weights`
    offset_units: Floats
    lists: Ints  # each vector's centroid
    scalars: Scalars  # its scale as the top half of a float32, and its gain
    signs: Bytes2


class Int8Rows(NamedTuple):
    """A matrix in int8."""

    weights: Bytes2  # (rows, padded d), each with ZERO_WEIGHT added
    units: Floats
    along: Floats  # each row's product with the mean's direction


class Postings(NamedTuple):
    """For each centroid, the documents that have a vector there.

    A rare word lies far from its centroid, which then says little about it. So such tokens are
    listed one by one, and a probe scores them by their own signs.
    """

    heads: Longs  # (centroids + 1,), or fewer if the last centroids have none
    documents: Ints  # of the near tokens, each once
    far_heads: Longs
    far_documents: Ints
    far_tokens: Longs  # each one's number, and in the last 16 bits its scale
    scales: Doubles  # the sum of the scales of each centroid's vectors
    sizes: Longs  # and their count


class Quantizer(NamedTuple):
    """The centroids are the leaves of a tree. Its groups are numbered after them, the root last."""

    mean_direction: Floats  # padded
    mean_length: float
    nodes: Int8Rows
    unit: float  # of a node's int16 score
    depth: int
    heads: Ints  # (groups + 1,): where each group's children start
    children: Ints
    decoder: Int8Rows


class QueryLanes(NamedTuple):
    """Scratch memory for `LANES` of a query's vectors. Most arrays have a row of lanes an item.

    A query vector's direction is split into its part along the mean, and the rest. Only the rest is
    rounded to int8, so that vectors which share a large mean lose no precision to it.
    """

    query: Shorts  # four coordinates of each rest, then the next four; for `add_low_products`
    units: Floats  # of each rest's coordinates
    totals: Ints  # the sum of each rest's coordinates
    along: Floats  # each direction's product with the mean's
    weights: Floats  # each vector's length; 0 in the unused lanes
    rest: Floats  # (padded d,): one of them, in floats
    summed: Floats  # (padded d,): the sum of the vectors
    tables: Shorts  # for each four signs and each of their 16 patterns
    byte_tables: SignedBytes  # those of the first plane, rounded so that they are quicker to read
    byte_units: Floats
    scores: Shorts  # of each node
    is_scored: Flags  # one for each node
    asked: Ints  # the nodes whose scores are needed next
    nodes: Ints  # those at one depth of the tree
    parents: Ints
    maxima: Shorts  # of groups of the rough scores at that depth


# How many documents a search has found, scored by one plane, and scored by every plane; and the
# `nprobe` of its last round, or 0 if it had none.
COUNTS = np.dtype([("found", "i8"), ("scored", "i8"), ("finished", "i8"), ("nprobe", "i8")])


class Stage(NamedTuple):
    """One kind of score, for each of the documents found."""

    scores: Floats
    waiting: Floats  # the same, but `LOWEST` unless the document waits for the next stage
    passed: Ints  # the places of those that have gone on, in order
    best: Longs  # a heap of their next scores


class Ranking(NamedTuple):
    """The documents that a search has found, and their scores. A place is a number among them."""

    counts: Annotated[np.ndarray, from_dtype(COUNTS)[::1]]  # one
    places: Unsigned  # one for each document: 0, or 1 + its place
    found: Ints  # the document at each place
    peaks: Shorts  # a row of lanes for each: its best rough scores, less the floor
    of_offsets: Floats  # the part of its score that is due to its offset
    rough: Stage
    by_plane: Stage
    final: Floats  # its score by every plane
    documents: Ints  # this and the next are for those that are being scored
    totals: Floats


class MaxSimArguments(NamedTuple):
    """The arguments for `LANES` of a query's vectors. Its others differ only in `scratch`."""

    quantizer: Quantizer
    tokens: Tokens
    postings: Postings
    recent: Postings  # of the documents that came after those
    bonuses: Shorts  # for each node; see `RESIDUAL_BONUS`
    centroid_length: float  # of a token's centroid, on average, in the steps of a rough score
    scratch: QueryLanes
    ranking: Ranking


def scales_of(scalars: np.ndarray) -> np.ndarray:
    return (scalars[:, 0].astype(np.uint32) << 16).view(np.float32)


def new_query_lanes(quantizer: Quantizer, d: int) -> QueryLanes:
    nodes = len(quantizer.nodes.units)

    def in_lanes(rows: int, dtype: type = np.int16) -> np.ndarray:
        return empty_aligned((rows * LANES,), dtype)

    return QueryLanes(
        query=in_lanes(round_up(d, 4)),
        units=in_lanes(1, np.float32),
        totals=in_lanes(1, np.int32),
        along=in_lanes(1, np.float32),
        weights=in_lanes(1, np.float32),
        rest=empty_aligned(quantizer.mean_direction.shape, np.float32),
        summed=empty_aligned(quantizer.mean_direction.shape, np.float32),
        tables=in_lanes(4 * len(quantizer.decoder.units)),
        byte_tables=in_lanes(4 * round_up(d, 8 * WORD), np.int8),
        byte_units=in_lanes(1, np.float32),
        scores=in_lanes(nodes),
        is_scored=np.empty(nodes, bool),
        asked=np.empty(nodes + 1, np.int32),
        nodes=np.empty(nodes, np.int32),
        parents=np.empty(nodes, np.int32),
        maxima=in_lanes(nodes),
    )


def new_ranking(documents: int) -> Ranking:
    """Allocate a ranking of so many documents. Pages that no search touches take no memory."""
    size = documents + 1 + LANES

    def each(dtype: type = np.float32) -> np.ndarray:
        return np.empty(size, dtype)

    return Ranking(
        counts=np.zeros(1, COUNTS),
        places=np.zeros(size, np.uint32),
        found=each(np.int32),
        peaks=empty_aligned((size * LANES,), np.int16),
        of_offsets=each(),
        rough=Stage(each(), each(), each(np.int32), each(np.int64)),
        by_plane=Stage(each(), each(), each(np.int32), each(np.int64)),
        final=each(),
        documents=each(np.int32),
        totals=each(),
    )
