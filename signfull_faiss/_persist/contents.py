"""What a file holds: settings, and named arrays."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from signfull_faiss._runtime.arrays import Arrays, under
from signfull_faiss._runtime.checksums import Checksum
from signfull_faiss._runtime.growable import Growable

VERSION = 4
DTYPES = {"|u1", "|i1", "<u2", "<u4", "<i4", "<i8", "<f2", "<f4", "<f8"}
# The arrays of a FastScan store that grow with its rows. A search reads only some of each.
_OF_ROWS = ("rows/blocks", "rows/numbers", "rows/slots", "rows/records", "rows/links")
_OF_TOKENS = ("rows/lists", "rows/scalars", "rows/signs")
SEARCHED_IN_PLACE = (*_OF_ROWS, *_OF_TOKENS, "ids", "id_order")
MAPPED = (*SEARCHED_IN_PLACE, "rows/codes", "vectors")


class Snapshot(NamedTuple):
    settings: dict[str, Any]  # as JSON can hold them
    arrays: Arrays
    unverified: Mapping[str, Checksum] = {}  # of the large mapped arrays, which were not read
    growing: Mapping[str, Growable] = {}  # the arrays that record their own changes

    def part(self, name: str) -> "Snapshot":
        arrays, waiting = under(name, self.arrays), under(name, self.unverified)
        return Snapshot(self.settings[name], arrays, waiting)

    def verify(self) -> None:
        for checksum in self.unverified.values():
            checksum.verify()


def as_in_files(array: np.ndarray) -> Any:
    """In C order, and little-endian."""
    return np.ascontiguousarray(array, array.dtype.newbyteorder("<"))


def raw_bytes(array: np.ndarray) -> Any:
    return as_in_files(array).reshape(-1).view(np.uint8).data
