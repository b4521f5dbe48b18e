"""The ids that a command's user sees. Text ids are saved with the index, beside its own numbers."""

import zlib
from collections.abc import Sequence

import numpy as np

from signfull_faiss._runtime.growable import Growable


class TextIds:
    """Each has the number of its place here. One that is removed keeps it, for if it returns."""

    def __init__(self, attached: dict[str, Growable]) -> None:
        """The arrays are added to `attached`, unless it has them."""
        kinds = {"text": np.uint8, "ends": np.int64, "hashes": np.uint32}
        self._text, self._ends, self._hashes = (
            attached.setdefault(f"text_ids/{name}", Growable(np.empty(0, kind)))
            for name, kind in kinds.items()
        )

    @classmethod
    def among(cls, attached: dict[str, Growable]) -> "TextIds | None":
        return cls(attached) if "text_ids/text" in attached else None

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
        self._ends.extend(len(self._text.values) + np.cumsum(list(map(len, new)), dtype=np.int64))
        self._text.extend(np.frombuffer(b"".join(new), np.uint8))
        self._hashes.extend(_hashed(new))
        return numbers


def _encoded(names: Sequence[str]) -> list[bytes]:
    return [name.encode(errors="replace") for name in names]


def _hashed(names: list[bytes]) -> np.ndarray:
    return np.fromiter(map(zlib.crc32, names), np.uint32, len(names))
