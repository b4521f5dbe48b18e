"""Text ids. Each stands for a number, which is its row's id everywhere else.

An id that has no text also answers to its decimal digits.
"""

import re
import zlib
from collections.abc import Mapping, Sequence

import numpy as np

from signfull_faiss._inputs import identifiers
from signfull_faiss._inputs.checks import MAX_ID, shaped
from signfull_faiss._runtime.growable import Growable
from signfull_faiss._storage.ids import Ids, Lookup

# Far from the ids that people choose, and still exact in a float64, as JSON's readers need.
FIRST_NUMBER = 2**52
_DTYPES = {"text": np.uint8, "ends": np.int64, "hashes": np.uint32, "numbers": np.int64}
_DIGITS = re.compile("0|[1-9][0-9]{0,18}")
_ERRORS = "surrogatepass"  # so that any str survives UTF-8


class TextIds:
    """A table of UTF-8 texts, in the order of their numbers. A change returns a new one."""

    def __init__(self, columns: Mapping[str, Growable] | None = None, next_number: int = 0) -> None:
        self._columns = columns or {name: Growable(np.empty(0, t)) for name, t in _DTYPES.items()}
        self._text, self._ends, self._hashes, self.numbers = (
            self._columns[name].values for name in _DTYPES
        )
        self.next_number = next_number  # no number is ever given to a second text
        self._lookup: Lookup | None = None

    @classmethod
    def load(cls, arrays: Mapping[str, np.ndarray]) -> "TextIds":
        """In the first files that had texts, each one's number was its place."""
        if not arrays:
            return cls()
        count = len(arrays["ends"])
        arrays = {"numbers": np.arange(count), "next": np.array([count]), **arrays}
        sizes = dict.fromkeys(_DTYPES, count) | {"text": int(arrays["ends"][-1]) if count else 0}
        columns = {
            name: Growable(shaped("text ids", arrays[name], dtype, sizes[name]))
            for name, dtype in _DTYPES.items()
        }
        return cls(columns, int(shaped("the next id", arrays["next"], np.int64, 1)[0]))

    def arrays_to_save(self) -> dict[str, Growable | np.ndarray]:
        return {**self._columns, "next": np.array([self.next_number])} if self.is_used else {}

    def copy(self) -> "TextIds":
        """A copy that shares nothing with later versions of this table."""
        columns = {name: Growable(column.values.copy()) for name, column in self._columns.items()}
        return TextIds(columns, self.next_number)

    @property
    def is_used(self) -> bool:
        """Whether the index has ever had a text id."""
        return self.next_number > 0

    def of(self, numbers: np.ndarray) -> list[str | None]:
        """The text of each number; None where it has none."""
        places = self._places_of(numbers).tolist()
        return [None if at < 0 else self._text_at(at).decode(errors=_ERRORS) for at in places]

    def numbers_of(self, ids: np.ndarray, known: Ids) -> np.ndarray:
        """The number of each checked id, of either kind. An unknown text gives -1.

        A removed text stays here until compaction, and gives way to a number with its digits.
        """
        if ids.dtype != object:
            return ids
        is_text = _is_text(ids)
        numbers, texts = np.where(is_text, -1, ids).astype(np.int64), ids[is_text].tolist()
        found = self._find(_encode_texts(texts))
        for place in np.flatnonzero(known.find(found) < 0).tolist():
            if _DIGITS.fullmatch(texts[place]) and int(texts[place]) <= MAX_ID:
                number = np.array([int(texts[place])])
                has_text, is_stored = self._places_of(number)[0] >= 0, known.find(number)[0] >= 0
                if not has_text and (found[place] < 0 or is_stored):
                    found[place] = number[0]
        numbers[is_text] = found
        return numbers

    def named(self, numbers: np.ndarray) -> np.ndarray:
        """Each id as it was given: its text, or else its number."""
        texts = self.of(numbers) if len(self.numbers) else []
        if not any(texts):
            return numbers
        pairs = zip(texts, numbers.tolist(), strict=True)
        return np.array([text or number for text, number in pairs], object)

    def assign_numbers(
        self, ids: np.ndarray, known: Ids, least: int = FIRST_NUMBER
    ) -> tuple["TextIds", np.ndarray]:
        """A table that has these distinct ids of rows to add, and their numbers."""
        if ids.dtype != object and not len(self.numbers):
            return self, ids
        numbers, is_text = self.numbers_of(ids, known), _is_text(ids)
        has_text, is_stored = self._places_of(numbers) >= 0, known.find(numbers) >= 0
        self._require_no_namesake(numbers[~is_text & ~is_stored], set(ids[is_text]), known)
        table, is_new = self, is_text & ~has_text & ~is_stored
        reused = numbers[~is_text & has_text & ~is_stored]
        if reused.size:
            table = self.keep_only(~np.isin(self.numbers, reused))  # their texts were removed
        if is_new.any():
            numbers[is_new] = self._free_numbers(int(is_new.sum()), least, known, numbers[~is_new])
            table = table._append_texts(_encode_texts(ids[is_new].tolist()), numbers[is_new])
        return table, identifiers.of_rows(numbers, len(numbers))

    def keep_only(self, kept: np.ndarray) -> "TextIds":
        """Drop the texts for which `kept`, with a bool for each of `numbers`, is false."""
        if kept.all():
            return self
        lengths = np.diff(self._ends, prepend=0)
        text, ends = self._text[kept.repeat(lengths)], lengths[kept].cumsum()
        columns = map(Growable, (text, ends, self._hashes[kept], self.numbers[kept]))
        return TextIds(dict(zip(_DTYPES, columns, strict=True)), self.next_number)

    def _require_no_namesake(self, numbers: np.ndarray, coming: set[str], known: Ids) -> None:
        """A new number answers to its digits, so those must not be another row's text id."""
        digits = list(map(str, numbers.tolist()))
        stored = numbers[known.find(self._find(_encode_texts(digits))) >= 0].tolist()
        if clashes := stored or sorted(coming.intersection(digits)):
            raise ValueError(
                f"the number {clashes[0]} and the text '{clashes[0]}' would be the ids of two "
                "vectors; give both as text, or both as numbers"
            )

    def _append_texts(self, texts: list[bytes], numbers: np.ndarray) -> "TextIds":
        ends = len(self._text) + np.cumsum(list(map(len, texts)))
        more = np.frombuffer(b"".join(texts), np.uint8), ends, _hash_texts(texts), numbers
        columns = {n: self._columns[n].extended(a) for n, a in zip(_DTYPES, more, strict=True)}
        table = TextIds(columns, int(numbers[-1]) + 1)
        table._lookup = self._lookup
        return table

    def _free_numbers(self, count: int, least: int, known: Ids, taken: np.ndarray) -> np.ndarray:
        """The next numbers that the user has not chosen as ids."""
        span = count
        while True:
            numbers = max(self.next_number, least) + np.arange(span)
            free = numbers[(known.find(numbers) < 0) & ~np.isin(numbers, taken)]
            if len(free) >= count:
                return free[:count]
            span *= 2

    def _find(self, texts: list[bytes]) -> np.ndarray:
        self._lookup = lookup = Lookup.current(self._lookup, self._hashes)
        hashes, numbers = _hash_texts(texts), np.full(len(texts), -1, np.int64)
        for which, place in enumerate(lookup.find(self._hashes, hashes).tolist()):
            # Another text may have the same hash.
            if place >= 0 and self._text_at(place) != texts[which]:
                alike = np.flatnonzero(self._hashes == hashes[which]).tolist()
                place = next((at for at in alike if self._text_at(at) == texts[which]), -1)
            numbers[which] = self.numbers[place] if place >= 0 else -1
        return numbers

    def _places_of(self, numbers: np.ndarray) -> np.ndarray:
        return Lookup(len(self.numbers), None).find(self.numbers, numbers)

    def _text_at(self, place: int) -> bytes:
        return self._text[self._ends[place - 1] if place else 0 : self._ends[place]].tobytes()


def _is_text(ids: np.ndarray) -> np.ndarray:
    if ids.dtype != object:
        return np.zeros(ids.shape, bool)
    return np.array([isinstance(id, str) for id in ids.flat], bool).reshape(ids.shape)


def _encode_texts(texts: Sequence[str]) -> list[bytes]:
    return [text.encode(errors=_ERRORS) for text in texts]


def _hash_texts(texts: list[bytes]) -> np.ndarray:
    return np.fromiter(map(zlib.crc32, texts), np.uint32, len(texts))
