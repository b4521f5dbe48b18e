"""The typed arrays in which these kernels receive an index, and their scratch memory."""

from typing import Annotated, NamedTuple

import numpy as np
from numba import types

from signfull_faiss._kernels.layout import (
    Bytes2,
    Flags,
    Floats,
    Ints,
    Longs,
    Matrix,
    Shorts,
    Unsigned,
)

LANES = 32  # query vectors that are scored together
QUERY_STEPS = 32000  # int16 steps in a query vector's unit length
CENTROID_STEPS = 30000  # int16 steps in the score of the longest centroid
SIGN_STEPS = 12000  # int16 steps in the score of a unit residual; a sum of signs may overshoot it
GAIN_STEPS = 2**15  # uint16 steps in a gain of 1
WORD = 8  # bytes of signs that are read together

Scalars = Annotated[np.ndarray, types.uint16[:, ::1]]


class Tokens(NamedTuple):
    """The documents' vectors. Each is gain * (mean + centroid + scale * signs @ decoder)."""

    starts: Longs  # (documents + 1,): a document's vectors are adjacent
    lists: Ints  # each vector's centroid
    scalars: Scalars  # its scale as the top half of a float32, and its gain
    signs: Bytes2


class Postings(NamedTuple):
    """For each centroid, the documents that have a vector there."""

    heads: Longs  # (centroids + 1,), or fewer if the last centroids have none
    documents: Ints


class Quantizer(NamedTuple):
    """The centroids are the leaves of a tree. Its groups are numbered after them, the root last."""

    mean: Floats  # padded
    nodes: Matrix
    unit: float  # of a node's int16 score
    depth: int
    heads: Ints  # (groups + 1,): where each group's children start
    children: Ints
    decoder: Matrix


class Scratch(NamedTuple):
    """Unless it says otherwise, an array has a row of `LANES` values for each of its items."""

    query: Shorts  # four coordinates of each vector, then the next four; for `lanes.dot_bytes`
    totals: Ints  # the sum of each vector's int16 coordinates
    weights: Floats  # each vector's length; 0 in the unused lanes
    bases: Floats  # each direction's product with the mean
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
    gains: Floats  # one for each document found: the weighted sum of its peaks above the floor


class Search(NamedTuple):
    quantizer: Quantizer
    tokens: Tokens
    postings: Postings
    recent: Postings  # of the documents that came after those
    scratch: Scratch
