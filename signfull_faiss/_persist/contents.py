"""What a file holds: settings, and named arrays.

Where ids are positions, the setting `removals` counts the removals so far, so that a reader can
tell when the positions have shifted. A `RefineIndex` nests its parts under base/ and refine/. A
FAISS wrapper nests them under part0/, part1/ and so on, beside its own `id_map` or `transforms`.

The setting `upkeep` has a self-tuning index's target recall (`goal`), the state of its maintenance
(`progress`), its stopping rule and `tune`'s correction.

Signs are packed least significant bit first, and a set bit means a projection >= 0. The gaussian
projection is not stored: `normal_rows` in `_coding/encoders.py` derives it from the seed.

Any index:
    ids, mean             where the index has them
    hidden, id_order      the tombstones; the order that sorts the ids
    attached/text_ids/*   the texts end to end in UTF-8; each one's end, CRC-32 and number; and the
                          next number. Without `numbers`, they count from 0
    attached/*            the next row number, or the mark of a document store or a shard
    encoder/*             the projection, or the learned matrices and their calibration

FastScan stores:
    centres/*             the centroids in int8, and the tree of groups that leads to them.
                          `retired` marks centroids that only records still refer to. `fine_*` add a
                          second int8 part to centroids that lie close together, far from the mean
    rows/sizes            the entries in each list. A flat store has one list, and each list starts
                          a new block
    rows/blocks           32 rows each: byte 0 of all their signs, then byte 1, and so on; then 32
                          of each scalar. See `_coding/scalars.py`
    rows/numbers          with lists, the int32 row in each slot of each block
    rows/owners, masks    each block's list and its live slots. Without them, as in earlier
                          versions, the lists lie in order and all rows are live
    rows/slots            each row's slots: with spill and no records, and in a file for commits
    rows/records          with `refine`, one record a row. See `_storage/records.py`
    rows/links            the graph's edges: (ntotal, links) int32 rows, with -1 for none

Binary stores:
    rows/codes            (ntotal, nbits / 8) signs
    rows/graph            for HNSW, in place of the codes: the index as FAISS serialises it
    column/*              each scalar, and each row's IVF `list`
    store/faiss           the empty binary index, as FAISS serialises it

An index that keeps its vectors:
    rows/codes            the bytes of their float32 values

A `MultiVectorIndex` of tokens. (One of chunks has the arrays of a `SignFullIndex`, and its saved
`ntotal` counts chunks.)
    rows/starts           where each document's vectors start
    rows/codes            until it has trained, the bytes of the vectors' float32 values
    rows/lists            each vector's int32 centroid
    rows/signs            each vector's planes of signs, each padded to 64 bits
    rows/offsets          each document's offset in int8 plus 128, padded to 64 bytes
    rows/offset_units     the float32 step of each offset
    rows/scalars          two uint16s a vector: its scale as a bfloat16, and its gain times 32,768
    tokens/*              the mean; in int8, the centroids, their groups and the decoder; each
                          node's parent; the error after each plane
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from signfull_faiss._runtime.arrays import Arrays, strip_prefix
from signfull_faiss._runtime.durable import Checksum
from signfull_faiss._runtime.growable import Growable

VERSION = 5
DTYPES = {"|u1", "|i1", "<u2", "<u4", "<i4", "<i8", "<f2", "<f4", "<f8"}
# The arrays of a FastScan store that grow with its rows. A search reads only some of each.
_OF_ROWS = ("rows/blocks", "rows/numbers", "rows/slots", "rows/records", "rows/links")
_OF_TOKENS = ("rows/lists", "rows/scalars", "rows/signs")
SEARCHED_IN_PLACE = (*_OF_ROWS, *_OF_TOKENS, "ids", "id_order")
MAPPED = (*SEARCHED_IN_PLACE, "rows/codes", "vectors")


class Position(NamedTuple):
    """How far a file has been read, so that its later commits can be read alone."""

    base: int  # the bytes before the first commit; 0 if no commit may be appended
    end: int  # the bytes up to the end of the last commit
    starts: Mapping[str, int]  # where each mapped array lies
    buffers: Mapping[str, np.ndarray] = {}  # of the arrays that commits have changed
    identity: tuple = ()  # of the file up to `end`


class Snapshot(NamedTuple):
    settings: dict[str, Any]  # as JSON can hold them
    arrays: Arrays
    unverified: Mapping[str, Checksum] = {}  # of the large mapped arrays, which were not read
    growing: Mapping[str, Growable] = {}  # the arrays that record their own changes
    position: Position | None = None  # in the file that it was read from

    def part(self, name: str) -> "Snapshot":
        arrays, waiting = strip_prefix(name, self.arrays), strip_prefix(name, self.unverified)
        return Snapshot(self.settings[name], arrays, waiting)

    def verify(self) -> None:
        for checksum in self.unverified.values():
            checksum.verify()


def as_in_files(array: np.ndarray) -> np.ndarray:
    """The array in C order, and little-endian."""
    return np.ascontiguousarray(array, array.dtype.newbyteorder("<"))


def raw_bytes(array: np.ndarray) -> memoryview:
    return as_in_files(array).reshape(-1).view(np.uint8).data
