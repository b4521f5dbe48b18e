"""Text as the words that keyword search indexes.

Case and accents are folded. A name such as `loadInvoice`, `load_invoice` or `XK-42` gives its
parts, and also one word that joins them, so that any spelling of it finds the others.

    in a document                             what finds it
    loadInvoiceTotals, load_invoice_totals    either one, loadinvoicetotals, or a part: invoice
    parseHTTPResponse, base64Encode           http, base64
    XK-42, XK42, XK 42                        any of the three
    Widget™, H₂O                              widget, h2o
    vitamin A, IT support                     those words, which rank it above vitamin D
    C++, C#, C                                only itself
    Chinese, Japanese, Korean, Thai, ...      pairs of characters

Only whole parts match. A letter that stands alone stays with its digits, so STM32F407VG is found by
STM32F407, but not by STM32.

FTS5 keeps no text, so a deletion must pass the same words as the insertion did. Any change to the
words that this file gives is therefore a schema change.
"""

import re
import unicodedata
from collections.abc import Callable
from typing import NamedTuple

# Thai, Lao, Burmese, Khmer, kana, Han and Hangul, where words need not be separated by spaces.
# Each of their characters is indexed as a word.
UNSPACED = re.compile(
    "([\u0e00-\u0eff\u1000-\u109f\u1780-\u17ff\u3005\u3040-\u30ff\u3400-\u9fff\uac00-\ud7af"
    "\U00020000-\U0003ffff]+)"
)
_ACCENTS = re.compile(
    "[\u0300-\u036f\u0591-\u05bd\u05bf\u05c1\u05c2\u064b-\u065f\xad\ufe00-\ufe0f]"
)
# Unicode does not decompose these letters into a base letter and an accent.
_PLAIN = str.maketrans({"ø": "o", "ł": "l", "đ": "d", "\u0131": "i", "æ": "ae", "œ": "oe"})

# Anything but ASCII punctuation, which is all the punctuation that `_normalize` leaves.
_LETTER = r"[^\x00-/:-@\[-`{-\x7f]"
_WORD = re.compile(f"{_LETTER}+")
_NAME = re.compile(f"{_LETTER}+(?:[-_]+{_LETTER}+)*")
# The end of C++, C++17, C# or Disney+, but not an operator as in a+b.
_SIGN = re.compile(rf"(?<=[A-Za-z])(?:\+\+(?![A-Za-z])|[+#](?!{_LETTER}))")
_SPOKEN = {"++": "plusplus", "+": "plus", "#": "sharp"}
# A part of a word, in its shape. A lone letter stays with its digits, so that B does not find B12.
_PART = re.compile(
    """[Aas]? 0+ (?:[Aas]0+)* (?:[as](?![as]) | A(?=A[as]|$))?  # 64, B12, 1080p, H2O
    | A{2,}s(?![as])  # URLs
    | A+(?![as])  # HTTP
    | A?[as]+  # Invoice
    """,
    re.VERBOSE,
)
_MOST_REMEMBERED = 2**16  # chunks, which take about 15 MB
_LONGEST_NAME = 64  # a longer word is encoded data, whose parts mean nothing


class Chunk(NamedTuple):
    """The folded words of a piece of text between two spaces, such as `base64(loadInvoice)`."""

    words: list[list[str]]  # the parts of each: [base, 64], [load, invoice]
    joined: list[str]  # base64, loadinvoice

    @property
    def parts(self) -> list[str]:
        return [part for word in self.words for part in word]


def indexed_text(text: str) -> str:
    """The words that FTS5 gets for a text. The joined ones come last, to interrupt no phrase."""
    chunks = list(map(_CHUNKS.__getitem__, text.split()))
    return " ".join([parts for parts, _ in chunks] + [joined for _, joined in chunks if joined])


def split(chunk: str) -> Chunk:
    text = _normalize(chunk if chunk.isascii() else chunk.translate(_SYMBOLS_APART))
    words, joined = [], []
    for place, piece in enumerate(UNSPACED.split(text)):
        if place % 2:
            words += [[character] for character in piece]
            continue
        for name in _NAME.findall(_SIGN.sub(_spell_sign, piece)):
            own = [_split_word(word) for word in _WORD.findall(name)]
            words += own
            joined += ["".join(parts) for parts in own if len(parts) > 1]
            if len(own) > 1 and _is_one_name(name):
                joined.append("".join(map("".join, own)))
    return Chunk(words, joined)


def split_as_schema_2(chunk: str) -> Chunk:
    """Split only at punctuation, to search a read-only store of schema 2."""
    text = UNSPACED.sub(lambda run: f" {' '.join(run[0])} ", _normalize(chunk))
    return Chunk([[_fold_case(word)] for word in _WORD.findall(text)], [])


class _ChunkCache(dict[str, tuple[str, str]]):
    """Each chunk's parts and joined words, as text. Most of any text is a few thousand chunks."""

    def __missing__(self, chunk: str) -> tuple[str, str]:
        found = split(chunk)
        texts = " ".join(found.parts), " ".join(found.joined)
        if len(self) >= _MOST_REMEMBERED:
            self.clear()
        if len(chunk) <= _LONGEST_NAME:
            self[chunk] = texts
        return texts


_CHUNKS = _ChunkCache()


def _normalize(text: str) -> str:
    """Remove the accents, and put ASCII for all punctuation. The case stays."""
    if text.isascii():
        return text
    bare = _ACCENTS.sub("", unicodedata.normalize("NFKD", text))
    return unicodedata.normalize("NFC", bare).translate(_ASCII_PUNCTUATION)


def _fold_case(word: str) -> str:
    return word.lower() if word.isascii() else word.casefold().translate(_PLAIN)


def _spell_sign(sign: re.Match[str]) -> str:
    """C++ is another word than C, but `count++` must still be found by `count`."""
    start = sign.start()
    if start == 1 or not _WORD.match(sign.string[start - 2]):
        return _SPOKEN[sign[0]]
    return sign[0] if sign[0] == "#" else f"-{_SPOKEN[sign[0]]}"


def _is_one_name(name: str) -> bool:
    """XK-42, 555-1234, Wi-Fi and load_invoice are names, but "1-2" and "long-range" are not."""
    pieces = name.split("-")
    if all(map(str.isdigit, pieces)):
        return sum(map(len, pieces)) > 4
    return not all(len(piece) > 2 and piece.isalpha() and not piece.isupper() for piece in pieces)


def _split_word(word: str) -> list[str]:
    """Split where the case changes, and between letters and digits."""
    if (word.isalpha() and word[1:].islower()) or len(word) > _LONGEST_NAME:
        return [_fold_case(word)]
    shape = word.translate(_SHAPES)
    return [_fold_case(word[part.start() : part.end()]) for part in _PART.finditer(shape)]


class _TranslationTable(dict[int, str]):
    """A table for `str.translate`, which is filled as characters are met."""

    def __init__(self, replacement: Callable[[str], str]) -> None:
        self._replacement = replacement

    def __missing__(self, code: int) -> str:
        return self.setdefault(code, self._replacement(chr(code)))


@_TranslationTable
def _SYMBOLS_APART(character: str) -> str:
    """Set a symbol apart from its neighbours, so that H₂O reads as H-2-O.

    Normalizing would otherwise turn Widget™ into WidgetTM, and 10² into 102.
    """
    if character == "\N{MUSIC SHARP SIGN}":
        return "#"
    around = {"So": ".", "No": "-"}.get(unicodedata.category(character), "")
    return around + character + around


@_TranslationTable
def _ASCII_PUNCTUATION(character: str) -> str:
    category = unicodedata.category(character)
    if character.isascii() or category[0] in "LMN":
        return character
    return "-" if category == "Pd" else "."


@_TranslationTable
def _SHAPES(character: str) -> str:
    """A shape has A for a capital, 0 for a digit, s for itself, and a for any other letter."""
    shape = {"Lu": "A", "Nd": "0"}.get(unicodedata.category(character), "a")
    return "s" if character == "s" else shape
