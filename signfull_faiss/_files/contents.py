"""What a file holds: settings, and named arrays."""

import mmap
from collections.abc import Callable, Mapping
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np

from signfull_faiss._runtime.arrays import Arrays, under

VERSION = 3
# The arrays of a FastScan store that grow with its rows. A search reads only some of each.
SEARCHED_IN_PLACE = (
    "rows/blocks",
    "rows/numbers",
    "rows/slots",
    "rows/records",
    "rows/links",
    "ids",
)
MAPPED = (*SEARCHED_IN_PLACE, "rows/codes", "vectors")


class Snapshot(NamedTuple):
    settings: dict[str, Any]  # as JSON can hold them
    arrays: Arrays
    unverified: Mapping[str, Callable[[], None]] = MappingProxyType({})  # with their checks

    def part(self, name: str) -> "Snapshot":
        waiting: Any = self.unverified
        return Snapshot(self.settings[name], under(name, self.arrays), under(name, waiting))  # type: ignore[arg-type]

    def verify(self) -> None:
        for check in self.unverified.values():
            check()


def mapping_of(*arrays: Any) -> mmap.mmap | None:
    """The map of a file that one of these arrays is a view of."""
    for array in arrays:
        while isinstance(array, np.ndarray):
            array = array.base
        if isinstance(array, mmap.mmap):
            return array
    return None
