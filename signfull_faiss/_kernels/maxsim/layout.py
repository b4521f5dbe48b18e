"""The typed arrays in which these kernels receive an index, and their scratch memory."""

from typing import Annotated, NamedTuple

import numpy as np
from numba import types

from signfull_faiss._kernels.layout import (
    Bytes2,
    Doubles,
    Flags,
    Floats,
    Ints,
    Longs,
    Shorts,
    Unsigned,
)

LANES = 32  # query vectors that are scored together
QUERY_STEPS = 127  # in the largest coordinate of a query vector's rest; see `Scratch`
CENTROID_STEPS = 30000  # int16 steps in the score of the longest centroid
SIGN_STEPS = 12000  # int16 steps in the score of a unit residual; a sum of signs may overshoot it
GAIN_STEPS = 2**15  # uint16 steps in a gain of 1
# A rare word lies far from its centroid, and so scores far above it where it matches. So a rough
# score adds this share of the residual's length, or of the mean length in the centroid's list.
RESIDUAL_BONUS = 0.2
WORD = 8  # bytes of signs that are read together

Scalars = Annotated[np.ndarray, types.uint16[:, ::1]]


class Tokens(NamedTuple):
    """A document's vector is gain * (mean + centroid + offset + scale * signs @ decoder)."""

    starts: Longs  # (documents + 1,): a document's vectors are adjacent
    offsets: Bytes2  # each document's, as in `Rows.weights`
    offset_units: Floats
    lists: Ints  # each vector's centroid
    scalars: Scalars  # its scale as the top half of a float32, and its gain
    signs: Bytes2


class Rows(NamedTuple):
    """A matrix in int8."""

    weights: Bytes2  # (rows, padded d), each with ZERO_WEIGHT added
    units: Floats
    along: Floats  # each row's product with the mean's direction


class Postings(NamedTuple):
    """For each centroid, the documents that have a vector there."""

    heads: Longs  # (centroids + 1,), or fewer if the last centroids have none
    documents: Ints
    scales: Doubles  # the sum of the scales of each centroid's vectors
    sizes: Longs  # and their count


class Quantizer(NamedTuple):
    """The centroids are the leaves of a tree. Its groups are numbered after them, the root last."""

    mean_direction: Floats  # padded
    mean_length: float
    nodes: Rows
    unit: float  # of a node's int16 score
    depth: int
    heads: Ints  # (groups + 1,): where each group's children start
    children: Ints
    decoder: Rows


class Scratch(NamedTuple):
    """Unless it says otherwise, an array has a row of `LANES` values for each of its items.

    A query vector's direction is split into its part along the mean, and the rest. Only the rest is
    rounded to int8, so that vectors which share a large mean lose no precision to it.
    """

    query: Shorts  # four coordinates of each rest, then the next four; for `add_small_products`
    units: Floats  # of each rest's coordinates
    totals: Ints  # the sum of each rest's coordinates
    along: Floats  # each direction's product with the mean's
    weights: Floats  # each vector's length; 0 in the unused lanes
    rest: Floats  # (padded d,): one of them, in floats
    summed: Floats  # (padded d,): the sum of the vectors
    tables: Shorts  # for each four signs and each of their 16 patterns
    scores: Shorts  # of each node
    is_scored: Flags  # one for each node
    asked: Ints  # the nodes whose scores are needed next
    nodes: Ints  # those at one depth of the tree
    parents: Ints
    ranked: Shorts  # the best scores so far, in descending order
    places: Unsigned  # one for each document: 0, or 1 + its place in `found`
    found: Ints
    peaks: Shorts  # for each document found, its best scores among the probed centroids
    rough: Floats  # one for each document found: the weighted sum of its peaks above the floor


class Search(NamedTuple):
    quantizer: Quantizer
    tokens: Tokens
    postings: Postings
    recent: Postings  # of the documents that came after those
    bonuses: Shorts  # for each node; see `query.with_bonus`
    scratch: Scratch


def scales_of(scalars: np.ndarray) -> np.ndarray:
    return (scalars[:, 0].astype(np.uint32) << 16).view(np.float32)
