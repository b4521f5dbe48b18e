"""What one cell of a table holds: a number, or a whole vector in one of its usual notations."""

import base64
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

FLOAT = re.compile(r"[-+]?((\d+\.?\d*|\.\d+)(e[-+]?\d+)?|nan|inf|infinity)", re.IGNORECASE)
_FORMATTED = re.compile(r"[^\w,;|#@]*\d([\d.,']|\s\d{3})*(e[-+]?\d+)?\W*", re.IGNORECASE)
LARGEST_FLOAT = 3e38  # that float32 holds
_WIDEST_SPARSE = 2**16  # a sparse vector is written out with all its zeros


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
