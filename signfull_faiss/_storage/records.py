"""A refined row as one record, which is written when the row is added and never changes.

Encoding a decoded row again would lose recall each time, so nothing does. A record holds these
fields in order, each aligned to its type, and leaves out those that the index lacks. A first
estimate needs only those up to the signs.

    list       int32: the list that the row was coded in
    scalars    cross_term, radius and gain. See `_coding/scalars.py`
    signs      padded to 16 bytes
    factors    three float32s: the scale of the signs, the step of the levels, and the bias
    levels     a plane of 2, 4 or 8 bits a coordinate, padded to w bytes, a multiple of 16. Byte j
               holds coordinates j, j + w, ..., lowest bits first. For 5 or 6 bits there is a plane
               of the top four, and then one of the rest

The size is rounded up to 64 bytes where that adds at most a twelfth, and otherwise to 4.
"""

from collections.abc import Mapping

import numpy as np
from numpy.typing import DTypeLike

from signfull_faiss._kernels.ivf.views import Records
from signfull_faiss._runtime.arrays import Arrays, round_up
from signfull_faiss._runtime.memory import CACHE_LINE, empty_aligned

BITS = (0, 2, 4, 5, 6, 8)
_SCALARS = ("cross_term", "radius", "gain")
_MOST_PADDING = 1 / 12  # of a record: what starting each on a cache line may cost


def planes(d: int, bits: int) -> list[tuple[int, int]]:
    """The bits and the bytes of each part of a row's levels. 5 and 6 bits are 4 and the rest."""
    return [(n, round_up(d * n, 128) // 8) for n in ((4, bits - 4) if 8 % bits else (bits,))]


class RecordFormat:
    def __init__(self, d: int, nbits: int, bits: int, scalars: Mapping[str, type], listed: bool):
        self.bits, self._planes = bits, planes(d, bits)
        wanted: list[tuple[str, DTypeLike, int]] = [("list", np.int32, 4)] if listed else []
        wanted += [(name, scalars[name], 1) for name in _SCALARS if name in scalars]
        levels = sum(size for _, size in self._planes)
        wanted += [("codes", (np.uint8, nbits // 8), 16), ("factors", (np.float32, 3), 4)]
        wanted += [("levels", (np.uint8, levels), 1)]
        self._kinds, self._spans, end = {}, {}, 0
        for name, dtype, multiple in wanted:
            self._kinds[name] = kind = np.dtype(dtype)
            start = round_up(end, kind.alignment)
            end = start + round_up(kind.itemsize, multiple)
            self._spans[name] = slice(start, end)
        aligned = round_up(end, CACHE_LINE)
        self.size = aligned if aligned - end <= _MOST_PADDING * end else round_up(end, 4)

    def pack(self, batch: Arrays) -> np.ndarray:
        records = empty_aligned((len(batch["codes"]), self.size), np.uint8)
        records[:] = 0
        for name, field in self._fields(records).items():
            field[:] = batch[name]
        return records

    def unpack(self, records: np.ndarray) -> Arrays:
        """A batch of the records, and of views of their fields."""
        return {"records": records} | self._fields(records)

    def for_kernels(self, records: np.ndarray) -> Records:
        def bytes_of(name: str) -> np.ndarray:
            return records[:, self._spans.get(name, slice(0))]

        levels, top = bytes_of("levels"), self._planes[0][1]
        return Records(
            bits=self.bits,
            whole=records,
            head=self._spans["codes"].stop,
            centroid=bytes_of("list").view(np.int32),
            cross_term=bytes_of("cross_term"),
            radius=bytes_of("radius"),
            gain=bytes_of("gain"),
            signs=bytes_of("codes"),
            factors=bytes_of("factors").view(np.float32),
            levels=levels[:, :top],
            low_levels=levels[:, top:],
        )

    def _fields(self, records: np.ndarray) -> Arrays:
        fields = {}
        for name, kind in self._kinds.items():
            values = records[:, self._spans[name]][:, : kind.itemsize].view(kind.base)
            fields[name] = values if kind.shape else values[:, 0]
        return fields
