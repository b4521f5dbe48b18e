"""The ids that a command's user sees. Text ids are saved with the index, beside its own numbers."""

import zlib
from collections.abc import Mapping, Sequence

import numpy as np

from signfull_faiss._runtime.growable import Growable

_ARRAYS = {"text_ids/text": np.uint8, "text_ids/ends": np.int64, "text_ids/hashes": np.uint32}


class TextIds:
    """A text id's number is its place in this table. A removed id keeps it, in case it returns."""

    def __init__(self, attachments: Mapping[str, Growable]) -> None:
        self._text, self._ends, self._hashes = (
            attachments.get(name) or Growable(np.empty(0, kind)) for name, kind in _ARRAYS.items()
        )

    @classmethod
    def among(cls, attachments: Mapping[str, Growable]) -> "TextIds | None":
        return cls(attachments) if "text_ids/text" in attachments else None

    @property
    def attachments(self) -> dict[str, Growable]:
        return dict(zip(_ARRAYS, (self._text, self._ends, self._hashes), strict=True))

    def name_of(self, number: int) -> str:
        """A row that a program has added since has only its number."""
        ends = self._ends.values
        if number >= len(ends):
            return str(number)
        piece = self._text.values[ends[number - 1] if number else 0 : ends[number]]
        return piece.tobytes().decode(errors="replace")

    def find(self, names: Sequence[str]) -> np.ndarray:
        """Their numbers, or -1."""
        alike = np.flatnonzero(np.isin(self._hashes.values, _hashed(_encoded(names))))
        known = {self.name_of(number): number for number in alike.tolist()}
        return np.array([known.get(name, -1) for name in names], np.int64)

    def numbered(self, names: Sequence[str], first_free: int = 0) -> np.ndarray:
        """The numbers of distinct names. New ones get theirs from `first_free` or later."""
        numbers, count = self.find(names), len(self._ends.values)
        taken = [str(number) for number in range(count, first_free)]
        new = _encoded(taken + [names[place] for place in np.flatnonzero(numbers < 0).tolist()])
        numbers[numbers < 0] = count + np.arange(len(taken), len(new))
        ends = len(self._text.values) + np.cumsum(list(map(len, new)), dtype=np.int64)
        self._ends, self._hashes = self._ends.extended(ends), self._hashes.extended(_hashed(new))
        self._text = self._text.extended(np.frombuffer(b"".join(new), np.uint8))
        return numbers


def _encoded(names: Sequence[str]) -> list[bytes]:
    return [name.encode(errors="replace") for name in names]


def _hashed(names: list[bytes]) -> np.ndarray:
    return np.fromiter(map(zlib.crc32, names), np.uint32, len(names))
