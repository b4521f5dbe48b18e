"""The arrays that a search takes, by name and type."""

from typing import Annotated, NamedTuple

import numpy as np
from numba import from_dtype, types

BLOCK = 32  # rows whose signs are scanned together
PADDING = 64  # vectors are padded with zeros to a multiple of this
TILE = 64  # blocks that are gathered, and then scanned for each query of a group
PEAKS = 8  # for each block
NO_BLOCK = -1
# Unit rows lie within 2 of any centre, so under cosine this radius can mark an all-zero row.
ZERO_ROW_RADIUS = 4.0
# Learned scalars are on a log scale: the steps in a doubling, and the step that stands for 1.
RADIUS_STEPS, RADIUS_OF_ONE = 512, 32768
GAIN_STEPS, GAIN_OF_ONE = 200, 100

# What a query adds to every score, and how its int16 form is scaled.
QUERY = np.dtype([(name, "f4") for name in ("length", "weight", "base", "unit", "sum", "norm")])
# For a query and a projection: t = (top - slope * mismatch) * gain, and a table counts in `step`s.
TERMS = np.dtype([(name, "f4") for name in ("top", "slope", "step", "margin", "ready")])
# For a block of a tile: the part of a score from its list, and masks of its rows.
PLACE = np.dtype([("base", "f4"), ("allowed", "u4"), ("fallback", "u4"), ("zero", "u4")])

Floats = Annotated[np.ndarray, types.float32[::1]]
Floats2 = Annotated[np.ndarray, types.float32[:, ::1]]
Floats3 = Annotated[np.ndarray, types.float32[:, :, ::1]]
FloatRows = Annotated[np.ndarray, types.float32[:, :]]  # rows that lie among other data
Bytes = Annotated[np.ndarray, types.uint8[::1]]
Bytes2 = Annotated[np.ndarray, types.uint8[:, ::1]]
Bytes3 = Annotated[np.ndarray, types.uint8[:, :, ::1]]
ByteRows = Annotated[np.ndarray, types.uint8[:, :]]
Weights = Annotated[np.ndarray, types.int8[:, :, ::1]]
Shorts2 = Annotated[np.ndarray, types.int16[:, ::1]]
Sums = Annotated[np.ndarray, types.uint16[:, ::1]]
Ints = Annotated[np.ndarray, types.int32[::1]]
Unsigned = Annotated[np.ndarray, types.uint32[::1]]
Unsigned2 = Annotated[np.ndarray, types.uint32[:, ::1]]
Longs = Annotated[np.ndarray, types.int64[::1]]
Longs2 = Annotated[np.ndarray, types.int64[:, ::1]]
QueryRecords = Annotated[np.ndarray, from_dtype(QUERY)[::1]]
PlaceRecords = Annotated[np.ndarray, from_dtype(PLACE)[::1]]
TermRecords = Annotated[np.ndarray, from_dtype(TERMS)[:, ::1]]


class Matrix(NamedTuple):
    """A sum of int8 matrices, each with a scale for each row."""

    weights: Weights  # (parts, rows, padded columns)
    units: Floats2  # (parts, rows)


class Estimator(NamedTuple):
    """From y and the mismatch, the sum of |y| over the signs that differ, to a cosine.

    t = gain * factor * (sum |y| - 2 mismatch), and rho = t (linear + cubic t^2).
    """

    factor: float
    normalised: bool = False  # y is divided by its root mean square
    anchored: bool = False  # t is moved so that it is 1 when no sign differs
    linear: float = 1.0
    cubic: float = 0.0
    hamming: bool = False  # y is cut to its signs, and the final rho is sin(t pi / 2)
    likeliest: bool = False  # the final rho is the MLE


class Scoring(NamedTuple):
    """A metric as numbers. A row's score, where higher is always better, is

    base + radius * (length * rho + weight * lean - norm_weight * radius).
    """

    normalises: bool  # rows and queries are taken at unit length
    norm_weight: float  # 1/2 where a score is minus half a squared distance, and 0 for a product
    factor: float  # what is reported is factor * score + shift, kept between low and high
    shift: float
    low: float
    high: float
    largest: float  # of the values in a vector


class Model(NamedTuple):
    """How a query is centred, projected and scored."""

    nbits: int
    mean: Floats  # padded; all zero without centring
    projection: Matrix
    estimator: Estimator
    fallback: Matrix  # for the rows whose gain is stored as 0
    fallback_estimator: Estimator
    scoring: Scoring
    list_centred: bool  # rows are coded against their list's centre


class Blocks(NamedTuple):
    """Lists, as chains of blocks. Slot s is lane s % 32 of block s // 32."""

    signs: ByteRows  # byte j of all 32 rows, and then byte j + 1
    radius: ByteRows  # the bytes of 32 uint16s or float32s, or none
    gain: ByteRows  # 32 uint8s, or none
    lean: ByteRows  # the bytes of 32 float16s or float32s, or none
    stride: int  # the bytes of a block, its scalars included
    rows: Ints  # the row in each slot; empty where that is the slot's own number
    heads: Ints  # the first block of each list
    links: Ints  # the block after each block
    masks: Unsigned  # for each block, the lanes that hold a row


class Rows(NamedTuple):
    """What is kept in the order of the rows."""

    stored: int
    copies: int  # the slots that a row takes
    slots: Unsigned2  # (rows, copies); may be empty where a search has no use for them
    owners: Ints  # the list of each block
    ids: Longs  # empty where they are the rows' numbers
    bits: int  # in a level; 0 without refinement
    levels: ByteRows  # byte j holds coordinates j, j + width, ..., the lowest bits first
    factors: FloatRows  # (rows, 3): the scale of the signs, the step of the levels, the bias


class Router(NamedTuple):
    """Ranks list c by v . centres[c] + weight * offsets[c], for a centred query v."""

    centres: Matrix
    offsets: Floats
    codes: Blocks  # the centres' own signs, in one list for each group of centres
    reach: float  # centres to take from their signs, for each list wanted
    groups: Matrix
    group_offsets: Floats
    group_reach: float  # groups to scan, for the root of the centres to take
    slack: float  # infinite where every list that is asked for is scanned; see `is_too_far`


class Filter(NamedTuple):
    """Which rows a search may return, and which lists it may probe."""

    masks: Unsigned  # for each block of rows
    lists: Ints
    centre_masks: Unsigned  # the same lists, for each block of centres
    enough: int  # allowed rows, after which no further list is scanned


class Given(NamedTuple):
    """What the caller has found out already. Each may be empty."""

    projections: Floats3  # (queries, 1 or 2, nbits), of the centred queries' directions
    lengths: Floats  # of those centred queries
    rows: Longs2  # (queries or 1, c): the candidates, in place of a scan; -1 is skipped


class Request(NamedTuple):
    nprobe: int
    candidates: int  # slots, so a row that is found in two lists counts twice
    floor: float  # only rows that might score above this are candidates
    margin: float  # what the scan may understate a cosine by, its rounding aside
    lists_only: bool  # give the nearest lists, and scan nothing


class Work(NamedTuple):
    """Room for a group of queries, which is the first axis where there are several."""

    queries: QueryRecords
    terms: TermRecords  # (group, 2)
    vector: Floats
    shorts: Shorts2  # the centred query's direction
    y: Floats3  # (group, 2, nbits)
    sums: Floats3  # for each four signs, the 16 mismatches
    tables: Bytes3  # the same in 5 bits
    heaps: Longs2
    groups: Longs  # heaps too
    shortlist: Longs2  # (1, lists)
    probes: Longs
    best: Longs
    bases: Floats  # of each list, where `stamps` says that it is this query's
    stamps: Longs
    clock: Longs  # (1,): counts the queries
    tile: Ints
    places: PlaceRecords
    mismatches: Sums  # of one tile, and room for two more blocks
    gains: Floats  # of one tile, as are the next five
    radii: Floats
    biases: Floats
    scores: Floats
    peaks: Floats  # of each block's scores, the best of lanes j, j + 8, j + 16 and j + 24
    passing: Unsigned  # places in `scores`
    seen: Ints  # a hash set of rows
    rows: Ints  # the distinct candidates
    slots: Unsigned


class Arguments(NamedTuple):
    """All of a search but its queries and its results."""

    model: Model
    router: Router
    blocks: Blocks
    rows: Rows
    allowed: Filter
    given: Given
    request: Request
    work: Work  # with several lists, for a group of one
