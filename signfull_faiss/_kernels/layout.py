"""An index as the kernels take it: its arrays, by name and type. docs/code.md has the formula."""

from typing import Annotated, NamedTuple

import numpy as np
from numba import types

BLOCK = 32  # rows whose signs are scanned together
PADDING = 64  # vectors are padded with zeros to a multiple of this
NO_BLOCK = NO_LINK = -1
# Unit rows lie within 2 of any centroid, so under cosine this radius can mark an all-zero row.
ZERO_ROW_RADIUS = 4.0
# Learned scalars are on a log scale: the steps in a doubling, and the step that stands for 1.
RADIUS_STEPS, RADIUS_OF_ONE = 512, 32768
GAIN_STEPS, GAIN_OF_ONE = 200, 100

Floats = Annotated[np.ndarray, types.float32[::1]]
Floats2 = Annotated[np.ndarray, types.float32[:, ::1]]
Floats3 = Annotated[np.ndarray, types.float32[:, :, ::1]]
FloatRows = Annotated[np.ndarray, types.float32[:, :]]  # rows that lie among other data
Bytes = Annotated[np.ndarray, types.uint8[::1]]
Bytes2 = Annotated[np.ndarray, types.uint8[:, ::1]]
ByteRows = Annotated[np.ndarray, types.uint8[:, :]]
Weights = Annotated[np.ndarray, types.int8[:, :, ::1]]
Shorts2 = Annotated[np.ndarray, types.int16[:, ::1]]
Sums = Annotated[np.ndarray, types.uint16[::1]]
Ints = Annotated[np.ndarray, types.int32[::1]]
Ints2 = Annotated[np.ndarray, types.int32[:, ::1]]
IntRows = Annotated[np.ndarray, types.int32[:, :]]
Flags = Annotated[np.ndarray, types.boolean[::1]]
Shorts = Annotated[np.ndarray, types.int16[::1]]
Unsigned = Annotated[np.ndarray, types.uint32[::1]]
Unsigned2 = Annotated[np.ndarray, types.uint32[:, ::1]]
Longs = Annotated[np.ndarray, types.int64[::1]]
Longs2 = Annotated[np.ndarray, types.int64[:, ::1]]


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
    """A metric as the constants of the scoring formula."""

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
    list_centred: bool  # rows are coded against their list's centroid


class Blocks(NamedTuple):
    """Lists, as chains of blocks. Slot s is lane s % 32 of block s // 32."""

    signs: ByteRows  # byte j of all 32 rows, and then byte j + 1
    radius: ByteRows  # the bytes of 32 uint16s or float32s, or none
    gain: ByteRows  # 32 uint8s, or none
    cross_term: ByteRows  # the bytes of 32 float16s or float32s, or none
    stride: int  # the bytes of a block, its scalars included
    rows: Ints  # the row in each slot; empty where that is the slot's own number
    heads: Ints  # the first block of each list
    following: Ints  # the block after each block
    masks: Unsigned  # for each block, the lanes that hold a row
    owners: Ints  # the list of each block


class Records(NamedTuple):
    """Each field is a view of the same array, in which a refined row lies in one piece."""

    bits: int  # in a level; 0 for an index of signs alone, which has no records
    whole: Bytes2
    head: int  # the bytes up to the end of the signs, which are enough for a first estimate
    centroid: IntRows  # (rows, 1): the list that a row was coded in
    cross_term: ByteRows  # these three are as in a block, for one row
    radius: ByteRows
    gain: ByteRows
    signs: ByteRows  # padded to 16 bytes
    factors: FloatRows  # (rows, 3): the scale of the signs, the step of the levels, the bias
    levels: ByteRows  # byte j holds coordinates j, j + width, ..., the lowest bits first
    low_levels: ByteRows  # of 5 or 6 bits, those below the top four, laid out in the same way


class Paging(NamedTuple):
    """How to ask the system for the pages of a mapped file. All 0 where there is no file or way."""

    mincore: int  # the addresses of these two functions
    madvise: int
    page: int  # bytes


class Stored(NamedTuple):
    """The rows of a store."""

    size: int
    copies: int  # the slots that a row takes
    blocks: Blocks
    records: Records
    links: Ints2  # (rows, links a row)
    paging: Paging


class Router(NamedTuple):
    """Ranks list c by v . centroids[c] + weight * offsets[c], for a centred query v."""

    centroids: Matrix
    offsets: Floats
    lists: (
        Ints  # the centroids that have a list; the others are kept for the records that name them
    )
    # Many centroids are the leaves of a tree of groups. List g of `codes` has the signs of group
    # g's children, and its slots hold their numbers: those of centroids, or those of groups.
    codes: Blocks
    roots: Matrix  # the very first groups, which have no parent
    root_offsets: Floats
    inner_groups: int  # the first groups, whose children are groups too
    oversampling: float  # centroids to take from their signs, for each list wanted
    breadths: Floats  # at each depth, the groups to open, for the square root of those centroids
    stop_ratio: float  # see `routing.is_too_far`; infinite if a search never stops early


class Filter(NamedTuple):
    """Which rows a search may return, and which lists it may probe."""

    masks: Unsigned  # for each block of rows
    lists: Ints
    centroid_masks: Unsigned  # the same lists, for each block of centroids
    enough: int  # allowed rows, after which no further list is scanned
    rows: Flags  # for links to be tested by; any row past its end is allowed


class Request(NamedTuple):
    nprobe: int
    slots: int  # that the scan keeps; a row that is found in two lists counts twice
    beam: int  # the best rows that a walk measures itself against; 0 to follow no links
    detour: float  # how far beyond those it strays, as a share of their squared distance
    marks: int  # the bytes of `Work.scanned` that a walk uses, a power of two
    may_stop: bool  # before the last of the lists
    contrast: float  # see `routing.is_near`; -inf never to go past the last of the lists
    floor: float  # the scan keeps only the rows that might score above this
    margin: float  # by how much the scan may understate a cosine
    cutoff: float  # only rows whose final score is above this are results
