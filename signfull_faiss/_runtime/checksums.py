"""The checksum of an array in a file, which a mapped file may leave to be verified later."""

import zlib
from typing import NamedTuple

import numpy as np


class Checksum(NamedTuple):
    name: str
    data: np.ndarray
    crc: int

    def verify(self) -> None:
        if zlib.crc32(self.data.data) != self.crc:
            raise ValueError(
                f"this index file is damaged: the checksum of {self.name} does not match"
            )
