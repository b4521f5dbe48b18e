"""The named tuples in which the kernels receive an index and a request, and an empty one of each.

`_inputs/metrics.py` has the scoring formula.
"""

from typing import Annotated, NamedTuple

import numpy as np
from numba import from_dtype

from signfull_faiss._kernels.array_types import (
    ByteRows,
    Bytes,
    Bytes2,
    Doubles,
    Flags,
    FloatRows,
    Floats,
    Floats2,
    IntRows,
    Ints,
    Ints2,
    Longs,
    Unsigned,
    Weights,
)

BLOCK = 32  # rows whose signs are scanned together
MOST_EDGES = 128  # of a row
NO_BLOCK = NO_EDGE = NO_MASK = -1
# Unit vectors lie within 2 of any centroid, so under cosine this radius can mark a zero vector.
ZERO_ROW_RADIUS = 4.0
# Learned codes store these on a log scale: the steps per doubling, and the stored value for 1.
RADIUS_STEPS, RADIUS_OF_ONE = 512, 32768
GAIN_STEPS, GAIN_OF_ONE = 200, 100


class Matrix(NamedTuple):
    """A sum of int8 matrices, each with a scale for each row."""

    weights: Weights  # (parts, rows, padded columns), each with ZERO_WEIGHT added
    units: Floats2  # (parts, rows)


class Estimator(NamedTuple):
    """How to estimate a cosine, rho, from the projected query y and a vector's signs.

    The mismatch is the sum of |y| over the positions where the two signs differ.

    t = gain * factor * (sum |y| - 2 mismatch), and rho = t (linear + cubic t^2).
    """

    factor: float
    normalised: bool = False  # y is divided by its root mean square
    anchored: bool = False  # t is shifted so that it is 1 when no sign differs
    linear: float = 1.0
    cubic: float = 0.0
    hamming: bool = False  # y is replaced by its signs, and the final rho is sin(t pi / 2)
    likeliest: bool = False  # the final rho is the MLE


class Scoring(NamedTuple):
    """A metric as the constants of the scoring formula."""

    normalises: bool  # vectors and queries are normalised to unit length
    norm_weight: float  # 1/2 if a score is minus half a squared distance; 0 for inner product
    factor: float  # the reported value is factor * score + shift, clipped to [low, high]
    shift: float
    low: float
    high: float
    largest: float  # the largest magnitude that a coordinate may have


class Model(NamedTuple):
    """How a query is centred, projected and scored."""

    nbits: int
    mean: Floats  # padded; all zero without centring
    projection: Matrix
    estimator: Estimator
    fallback: Matrix  # for the rows whose gain is stored as 0
    fallback_estimator: Estimator
    scoring: Scoring
    list_centred: bool  # vectors are encoded as residuals from their list's centroid


class Blocks(NamedTuple):
    """Inverted lists, each a chain of blocks of 32 slots.

    Slot s is lane s % 32 of block s // 32.
    """

    signs: ByteRows  # byte j of all 32 rows, and then byte j + 1
    radius: ByteRows  # the bytes of 32 uint16s or float32s, or none
    gain: ByteRows  # 32 uint8s, or none
    cross_term: ByteRows  # the bytes of 32 float16s or float32s, or none
    stride: int  # the bytes of a block, its scalars included
    rows: Ints  # the row in each slot; empty if slot and row numbers are the same
    heads: Ints  # the first block of each list
    following: Ints  # the block after each block
    masks: Unsigned  # for each block, the lanes that hold a row
    owners: Ints  # the list of each block


class Records(NamedTuple):
    """One contiguous record per refined vector.

    The fields from `centroid` on are views of `whole`.
    """

    bits: int  # per coordinate; 0 for an index of signs alone, which has no records
    whole: Bytes2
    head: int  # the bytes up to the end of the signs, which are enough for a first estimate
    centroid: IntRows  # (rows, 1): the list whose centroid the vector was encoded against
    cross_term: ByteRows  # these three are as in a block, for one row
    radius: ByteRows
    gain: ByteRows
    signs: ByteRows  # padded to 16 bytes
    factors: FloatRows  # (rows, 3): the scale of the signs, the step of the levels, the bias
    levels: ByteRows  # byte j holds coordinates j, j + width, ..., the lowest bits first
    low_levels: ByteRows  # for 5 or 6 bits: the bits below the top four, in the same layout


class Paging(NamedTuple):
    """The system calls that prefetch pages of a mapped file.

    Every field is 0 if there is no such file, or no such calls.
    """

    mincore: int  # the addresses of these two functions
    madvise: int
    page: int  # bytes


class IndexView(NamedTuple):
    """The stored vectors: their inverted lists, records and graph edges."""

    size: int
    copies: int  # list entries per vector; more than 1 with spill
    blocks: Blocks
    records: Records
    edges: Ints2  # (rows, edges per row)
    paging: Paging


class Router(NamedTuple):
    """The coarse quantizer. It ranks list c by v . centroids[c] + weight * offsets[c].

    Here v is the centred query.
    """

    centroids: Matrix  # a second part, where its unit is not 0, makes a centroid more precise
    offsets: Doubles
    lists: Ints  # the centroids that have a list; the others remain because records refer to them
    # With many lists, the centroids are the leaves of a tree of groups. List g of `codes` holds the
    # signs of group g's children, and its slots hold their centroid or group numbers.
    codes: Blocks
    roots: Matrix  # the lowest-numbered groups, which have no parent
    root_offsets: Floats
    inner_groups: int  # how many of the first groups have groups as their children
    oversampling: float  # centroids to shortlist by their signs, per list to probe
    breadths: Floats  # at each depth, open breadth * sqrt(shortlist size) groups


class Filter(NamedTuple):
    """Which rows a search may return, and which lists it may probe."""

    masks: Unsigned  # for each block of rows
    lists: Ints
    centroid_masks: Unsigned  # the same lists, for each block of centroids
    rows: Flags  # those that edges may lead to or through; so may any past the end of this array
    skipped: Flags  # lists that routing passes over; any past the end of this array is probed


class Mask(NamedTuple):
    """The filter of one call. A search reads its flags only for the rows that it meets."""

    flags: Bytes  # a key past their end is not allowed
    shift: int  # 0 for a byte a key, 3 for a bit a key, or NO_MASK
    keys: Longs  # of each row, and below 2**32; empty if they are the row numbers
    share: float  # of the rows, or about that
    is_in_masks: bool  # `Filter.masks` has it already, so only edges need testing
    rows: Longs  # if not empty, these are all scored, and no list is scanned; -1 is skipped


# A round of a search. `slack` is how far past the worst of the best results it follows edges,
# relative to that one's squared distance. `margin` is how far short of that a score from signs may
# fall and still be refined, in standard deviations of its error.
ROUND = np.dtype([("nprobe", "i4"), ("slack", "f4"), ("margin", "f4")])


class Rounds(NamedTuple):
    """How a search widens, and when it stops; see `stopping.py`."""

    each: Annotated[np.ndarray, from_dtype(ROUND)[::1]]  # only one, for a fixed effort
    weights: Floats  # of the features, whose sum predicts the log of the share of misses
    limit: float  # the search stops when that sum is no more than this
    spread: float  # the mean squared distance of the stored vectors from their mean
    easy: float  # what an easy query's own features add to the sum in round 0
    pace: float  # how far its sum falls in each round
    log: Floats2  # if not empty, each round writes its features here, and then its best scores


class Request(NamedTuple):
    """How hard one search works, and which rows can be its results."""

    rounds: Rounds
    slots: int  # candidates that the scan keeps; a row found in two lists counts twice
    seeds: int  # the best of those are always refined, and the others if they are promising
    grows: bool  # whether the scan is repeated with more slots, if all of them were promising
    beam: int  # how many best results the search tracks
    marks: int  # the entries of `Work.visited` that it uses, a power of two; 0 to follow no edges
    floor: float  # the scan keeps only the rows that might score above this
    margin: float  # how much the scan may underestimate a cosine
    cutoff: float  # only rows whose final score is above this are results


# Placeholders for the parts that an index or a request does not have.
BYTES, INTS, FLOATS = np.empty((0, 0), "u1"), np.empty(0, "i4"), np.empty(0, "f4")
NO_MATRIX = Matrix(np.empty((0, 0, 0), "u1"), np.empty((0, 0), "f4"))
NO_EDGES, NO_SLOTS = np.empty((0, 0), "i4"), np.empty((0, 0), "u4")
NO_IDS, NO_FLAGS, NO_BYTES = np.empty(0, "i8"), np.empty(0, bool), np.empty(0, "u1")
NO_BLOCKS = Blocks(BYTES, BYTES, BYTES, BYTES, 0, INTS, INTS, INTS, np.empty(0, "u4"), INTS)
NO_RECORDS = Records(
    0, BYTES, 0, NO_EDGES, BYTES, BYTES, BYTES, BYTES, NO_MATRIX.units, BYTES, BYTES
)
NO_PAGING = Paging(0, 0, 0)
NO_ROUTER = Router(NO_MATRIX, np.empty(0), INTS, NO_BLOCKS, NO_MATRIX, FLOATS, 0, 0, FLOATS)
NO_INDEX = IndexView(0, 1, NO_BLOCKS, NO_RECORDS, NO_EDGES, NO_PAGING)
EVERY_ROW = Mask(NO_BYTES, NO_MASK, NO_IDS, 1.0, True, NO_IDS)
NO_ROUNDS = Rounds(np.zeros(1, ROUND), FLOATS, 0.0, 0.0, 0.0, 1.0, NO_MATRIX.units)
NO_REQUEST = Request(NO_ROUNDS, 0, 0, False, 0, 0, -np.inf, 0, -np.inf)
