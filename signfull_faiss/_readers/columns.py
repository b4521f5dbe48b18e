"""Which columns of a table are the vectors, and which the ids."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from enum import Enum, auto
from typing import NamedTuple

_PANDAS_INDEX = ("", "unnamed: 0", "__index_level_0__")
_ID_NAMES = ("id", "ids", "_id", "index", "idx", "row", "key", *_PANDAS_INDEX)
_LABEL_NAMES = ("label", "labels", "target", "class", "text")  # which are no coordinates
_VECTOR_NAMES = ("embedding", "embeddings", "emb", "vector", "vectors", "vec")
_HOW = "with --column (column= in Python)"
_HINTS_AT_VECTORS = re.compile(r"emb|vec|feat|\b(v|x|values)$", re.IGNORECASE)
_HINTS_AT_IDS = re.compile(r"(?i:[_ .-](id|key))$|[a-z]I[dD]$")  # product_id, productId


class Asked(NamedTuple):
    """The columns that the user has named."""

    vectors: str | None = None
    ids: str | None = None


class ColumnKind(Enum):
    """What the cells of a column hold."""

    NUMBER = auto()  # one coordinate, perhaps
    LIST = auto()  # a list of numbers
    ENCODED = auto()  # what may be a vector in another form: bytes, base64, nested lists
    OTHER = auto()


def id_column(
    names: Sequence[str], asked: str | None, usual: Sequence[str] = _ID_NAMES
) -> str | None:
    if asked is None:
        return next((name for plain in usual for name in names if _plain(name) == plain), None)
    name = _spelling(asked, names)
    if name not in names:
        raise ValueError(f"no column is called {asked!r}; there are {_listing(names)}")
    return name


def vector_columns(
    kinds: Mapping[str, ColumnKind], asked: str | None, ids: str | None
) -> list[str]:
    """One column of whole vectors, or a column for each coordinate. It is an error if the table
    can be read in two ways. `ids` names the id column."""
    free = {name: kind for name, kind in kinds.items() if name != ids}
    numbers = [n for n in free if free[n] is ColumnKind.NUMBER and _plain(n) not in _ID_NAMES]
    if asked is not None:
        return _asked_columns(asked, list(kinds), numbers, list(free))
    whole = _whole_vector_columns(free, numbers)
    if len(whole) > 1:
        raise ValueError(f"the vectors could be any of {_listing(whole)}: choose {_HOW}")
    if not whole and not numbers:
        raise ValueError(f"no column holds vectors or numbers; there are {_listing(list(kinds))}")
    return whole or _coordinate_columns(numbers, list(free))


def has_usual_names(names: Sequence[str]) -> bool:
    """Whether a line of text is surely a header, and not a title or a record."""
    usual = {*_ID_NAMES, *_VECTOR_NAMES, *_LABEL_NAMES} - {""}
    return any(_plain(name) in usual for name in names) or any(_numbered_stems(names))


def hints_at_vectors(name: str) -> bool:
    return bool(_HINTS_AT_VECTORS.search(name))


def _asked_columns(asked: str, names: list[str], numbers: list[str], free: list[str]) -> list[str]:
    """`asked` is a column's name, the prefix of numbered columns, or several names with commas."""
    name = _spelling(asked, names)
    if name in names and name not in numbers:
        return [name]
    stem = _spelling(asked, list(map(_stem, numbers)))
    numbered = [name for name in numbers if _stem(name) == stem]
    if numbered:
        return _with_siblings(numbered, free)
    listed = [_spelling(name, numbers) for name in asked.split(",")]
    if set(listed) <= set(numbers):
        return listed
    raise ValueError(f"no column of vectors is called {asked!r}; there are {_listing(names)}")


def _whole_vector_columns(kinds: Mapping[str, ColumnKind], numbers: list[str]) -> list[str]:
    """The columns that may hold a vector in each cell, and any prefixes that compete with them."""
    lists = [name for name in kinds if kinds[name] is ColumnKind.LIST]
    encoded = [name for name in kinds if kinds[name] is ColumnKind.ENCODED]
    named = [
        name
        for name, kind in kinds.items()
        if (kind is ColumnKind.ENCODED and hints_at_vectors(name))
        or (kind is ColumnKind.OTHER and _plain(name) in _VECTOR_NAMES)
    ]
    stems = _numbered_stems(numbers)
    if lists and any(map(hints_at_vectors, lists)):
        return lists + [name for name in named if name in encoded]
    if lists:
        axes = [name for name in numbers if _plain(name) in ("x", "y", "z")]
        return lists + named + stems + ([",".join(axes)] if len(axes) > 1 else [])
    if stems:  # beside v0, v1, ..., bytes are more likely an image, unless their name says not
        named = [name for name in named if name in encoded]
        return named + stems if named else []
    return named or encoded


def _coordinate_columns(numbers: list[str], names: list[str]) -> list[str]:
    """All the numeric columns, unless some look like something else."""
    stems = list(dict.fromkeys(map(_stem, numbers)))
    if len(stems) > 1 and (len(stems) < len(numbers) or set(map(_plain, stems)) & {*_LABEL_NAMES}):
        raise ValueError(
            f"the vectors could be the columns whose names start with any of {_listing(stems)}: "
            f"choose {_HOW}, which takes a prefix or names like x,y,z"
        )
    chosen = _with_siblings(numbers, names) if len(stems) == 1 else numbers
    is_alone = all(name in chosen or _plain(name) in _ID_NAMES for name in names)
    if len(chosen) == 1 and (not is_alone or _plain(chosen[0]) in _LABEL_NAMES):
        raise ValueError(
            f"no column of {_listing(names)} holds vectors; if they are the single numbers in "
            f"{chosen[0]!r}, say so {_HOW}"
        )
    ids = list(filter(_HINTS_AT_IDS.search, chosen))
    if ids:
        raise ValueError(
            f"{ids[0]!r} may hold ids or a coordinate: name the ids with --id-column (ids= in "
            f"Python), or the coordinates {_HOW}, like x,y,z"
        )
    return chosen


def _with_siblings(chosen: list[str], names: list[str]) -> list[str]:
    """v2 belongs with v0 and v1 even if its cells are empty or text: those are errors.

    They are sorted by number, so that database and query files agree whatever their order.
    """
    stem, known = _stem(chosen[0]), set(chosen)
    family = [n for n in names if n in known or (_stem(n) == stem and _number(n) >= 0)]
    return sorted(family, key=_number)


def _numbered_stems(names: Sequence[str]) -> list[str]:
    counts = Counter(_stem(name) for name in names if _number(name) >= 0)
    return [stem for stem, count in counts.items() if count > 1]


def _number(name: str) -> int:
    digits = re.search(r"\d+$", name.strip())
    return int(digits[0]) if digits else -1


def _stem(name: str) -> str:
    return re.sub(r"[_ .-]*\d+$", "", name.strip())


def _spelling(asked: str, names: Sequence[str]) -> str:
    """A name in the letter case that the file gives it."""
    alike = [name for name in names if _plain(name) == _plain(asked)]
    return alike[0] if alike and asked not in alike else asked


def _plain(name: str) -> str:
    return name.strip().lower()


def _listing(names: Sequence[str]) -> str:
    return ", ".join(map(repr, names[:12])) + (", ..." if len(names) > 12 else "")
