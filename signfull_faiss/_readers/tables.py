"""What the tables of every format share: what a cell holds, and which columns are vectors and ids.

A cell holds a number, or a whole vector: a list, text like [0.5, 2], base64 of float32, or a vector
of Spark ML, dense or sparse.
"""

import base64
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from enum import Enum, auto
from typing import Any, NamedTuple

import numpy as np

FLOAT = re.compile(r"[-+]?((\d+\.?\d*|\.\d+)(e[-+]?\d+)?|nan|inf|infinity)", re.IGNORECASE)
_FORMATTED = re.compile(r"[^\w,;|#@]*\d([\d.,']|\s\d{3})*(e[-+]?\d+)?\W*", re.IGNORECASE)
LARGEST_FLOAT = 3e38  # that float32 holds
_WIDEST_SPARSE = 2**16  # a sparse vector is written out with all its zeros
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


@contextmanager
def errors_at(where: str) -> Iterator[None]:
    """Put a place, such as a line's number, before the message of a `ValueError`."""
    try:
        yield
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{where}: {error}") from None


def is_number(cell: str) -> bool:
    """A formatted number such as "1,5" counts, so that its column is refused and not left out."""
    return bool(FLOAT.fullmatch(cell) or _FORMATTED.fullmatch(cell))


def is_list(cell: str) -> bool:
    """A list that lacks its end counts, but a sentence such as "[1] See below" does not."""
    if cell[:1] not in ("[", "{") or re.search(r"[\]}].*\w", cell, re.DOTALL):
        return False
    return is_number(re.split(r"[\s,;\]}]+", cell[1:].strip(), maxsplit=1)[0])


def may_be_vector(cell: str) -> bool:
    """Any notation counts, even one that is then refused, such as "1 2" or "tensor([1, 2])"."""
    words = re.findall(r"[^\s,;|()\[\]{}]+", cell[:2000])
    numbers = sum(bool(FLOAT.fullmatch(word)) for word in words)
    is_wrapped = re.match(r"[\w.]*[(\[{]+\s*[-+.\d]", cell) and 2 * numbers > len(words)
    if numbers > 1 and (numbers == len(words) or is_wrapped):
        return True
    return is_list(cell) or _decode_base64(cell) is not None


def is_data(cell: str) -> bool:
    return is_number(cell) or may_be_vector(cell)


def count_numbers(cell: str) -> int:
    """How many numbers a cell holds. Those in a sentence do not count."""
    if FLOAT.fullmatch(cell):
        return 1
    values = _decode_base64(cell)
    if values is not None:
        return len(values)
    return len(FLOAT.findall(cell)) if is_data(cell) else 0


def mostly(cells: Sequence[str], test: Callable[[str], bool]) -> bool:
    """A column with a few bad cells is still a column of numbers, and those cells are errors."""
    filled = [cell for cell in cells if cell]
    return 2 * sum(map(test, filled)) >= len(filled) > 0


def parse_floats(cells: list[str]) -> np.ndarray:
    try:
        values = np.array(cells, np.float64)
    except ValueError:
        values = np.array([cell if FLOAT.fullmatch(cell) else "nan" for cell in cells], np.float64)
    is_finite = np.abs(values) < LARGEST_FLOAT
    if not is_finite.all():
        raise ValueError(
            f"expected a finite number like -1234.5, got {cells[is_finite.argmin()][:40]!r}; "
            "write plain numbers, with a decimal point and no other marks"
        )
    return values


def parse_vector(cell: object) -> np.ndarray:
    """The vector in a list, in the text of a list, in base64, or in a vector of Spark ML."""
    if isinstance(cell, str):
        return _parse_text(cell.strip())
    if isinstance(cell, bytes):
        raise ValueError("bytes do not say which type of number they hold; save lists of floats")
    if isinstance(cell, dict) and is_spark_vector(cell):
        return parse_vector(cell["values"]) if cell["type"] == 1 else _parse_sparse(cell)
    if not isinstance(cell, list) or not cell:
        raise ValueError(f"expected a list of numbers, got {cell!r:.40}")
    if isinstance(cell[0], list):  # a batch of one, as models return it
        if len(cell) > 1:
            raise ValueError(f"expected one vector, got a list of {len(cell):,} lists")
        return parse_vector(cell[0])
    for item in cell:
        if type(item) not in (int, float) or not abs(item) < LARGEST_FLOAT:
            raise ValueError(f"expected a finite number like 0.5, got {item!r:.40}")
    return np.array(cell, np.float64)


def require_no_total(vectors: np.ndarray, last: list[str], line: int) -> None:
    """A spreadsheet's row of totals would pass for a vector. `last` is the last line's cells."""
    if any(re.search(r"\b(totals?|sum):?$", cell.lower()) for cell in last):
        total = vectors[:-1].sum(axis=0, dtype=np.float64)
        if np.linalg.norm(total - vectors[-1]) < 0.05 * np.linalg.norm(total):
            raise ValueError(f"line {line} is the total of the lines above it; remove it")


def is_spark_vector(fields: Iterable[str]) -> bool:
    """A vector of Spark ML has a `type`, which is 1 if it is dense, and 0 if it is sparse."""
    return {"type", "values"} <= set(fields) <= {"type", "size", "indices", "values"}


def _parse_sparse(cell: dict[str, Any]) -> np.ndarray:
    size, indices, values = cell.get("size"), cell.get("indices"), cell["values"]
    if type(size) is not int or not 0 < size <= _WIDEST_SPARSE:
        raise ValueError(f"expected a sparse vector of size 1 to {_WIDEST_SPARSE:,}, got {size}")
    if not (
        isinstance(indices, list)
        and isinstance(values, list)
        and all(type(index) is int and 0 <= index < size for index in indices)
        and len(set(indices)) == len(indices) == len(values)
    ):
        raise ValueError(f"expected a different index below {size:,} for each sparse value")
    dense = np.zeros(size)
    dense[indices] = parse_vector(values) if values else 0
    return dense


def _parse_text(cell: str) -> np.ndarray:
    if cell[:1] + cell[-1:] in ("[]", "{}"):
        if "..." in cell:
            raise ValueError("the list was cut short with '...' when it was printed")
        inner = cell[1:-1].strip()
        return parse_floats(re.split(r"\s*,\s*" if "," in inner else r"\s+", inner))
    values = _decode_base64(cell)
    if values is None:
        raise ValueError(f"expected a list like [0.1, 0.2] or base64 of float32, got {cell[:40]!r}")
    return values


def _decode_base64(cell: str) -> np.ndarray | None:
    """Embedding services send vectors as base64 of little-endian float32."""
    try:
        values = np.frombuffer(base64.b64decode(cell, validate=True), "<f4")
    except ValueError:
        return None
    if len(values) < 2 or not np.isfinite(values).all():
        return None
    # Words, hashes and other types of number decode too, but to floats of absurd sizes.
    sizes = np.abs(values[values != 0])
    is_plausible = (sizes < 1e5).all() and 10 * (sizes < 1e-7).sum() <= len(sizes)
    return values if is_plausible else None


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
