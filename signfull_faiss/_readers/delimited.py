"""CSV and TSV: a column for each coordinate, or one `[...]` list a row."""

import csv
import itertools
import re
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import numpy as np

from signfull_faiss._readers import columns, text
from signfull_faiss._readers.spooling import Spool

_HEAD = 200  # lines that are looked at, to tell the form
_NUMBER = re.compile(
    r"[-+]?(\d+[.,]?\d*|[.,]\d+)(e[-+]?\d+)?|[-+]?(nan|inf|infinity)", re.IGNORECASE
)
_TOTAL = re.compile(r"(grand )?(totals?|sum):?", re.IGNORECASE)
_LIST = re.compile(r'"[^"]*"|\[[^\]]*\]')

Line = tuple[int, list[str]]


def read(path: Path, asked: columns.Asked, spool: Spool) -> tuple[np.ndarray, np.ndarray | None]:
    """The vectors, and the cells of the id column if there is one."""
    delimiter = _delimiter(path)
    lines = _lines(path, delimiter)
    head = list(itertools.islice(lines, _HEAD))
    header, head = _split_header(head)
    width = len(head[0][1])
    names = header or _names_for(head)
    if len(names) == width - 1:  # R leaves out the name of its row names
        names = ["", *names]
    if len(names) != width or len(set(names)) < width:
        raise ValueError(
            f"expected a different name in the header for each of {width} columns, "
            f"got {len(set(names))}"
        )
    by_column = itertools.zip_longest(*(row for _, row in head), fillvalue="")
    cells = dict(zip(names, by_column, strict=False))
    id_name, ids = columns.id_column(names, asked.ids), []
    lists = [name for name in names if _mostly(cells[name], _is_list)]
    numbers = [name for name in names if _mostly(cells[name], _is_number) and name != id_name]
    chosen = list(map(names.index, columns.vector_columns(names, lists, numbers, asked.vectors)))
    for number, row in itertools.chain(head, lines):
        if header and row == header:  # files that were joined end to end
            continue
        if len(row) != width:
            raise ValueError(
                f"line {number} has {len(row)} fields, where line {head[0][0]} has {width}"
            )
        values = [row[i] for i in chosen]
        if names[chosen[0]] in lists:
            values = _items(values[0], number)
        spool.append(_floats(values, number)[None], f"line {number}")
        if id_name is not None:
            ids.append(row[names.index(id_name)])
    vectors = spool.array()
    if _TOTAL.fullmatch(row[0]) and _ends_in_its_sum(vectors):
        raise ValueError(f"line {number} is the total of the lines above it; remove it")
    return vectors, None if id_name is None else np.array(ids, object)


def _ends_in_its_sum(vectors: np.ndarray) -> bool:
    total = vectors[:-1].sum(axis=0, dtype=np.float64)
    return bool(np.linalg.norm(total - vectors[-1]) < 0.05 * np.linalg.norm(total))


def _delimiter(path: Path) -> str:
    head = [text.plain(line) for line in itertools.islice(text.lines(path), _HEAD) if line.strip()]
    if hint := re.match(r'"?sep=(.)', head[0] if head else ""):  # Excel's
        return hint[1]
    bare = _LIST.sub("", "".join(head)).splitlines()
    counts = {mark: sum(mark in line.strip(" ") for line in bare) for mark in "\t;|, "}
    return next((mark for mark, count in counts.items() if 2 * count > len(bare)), ",")


def _lines(path: Path, delimiter: str) -> Iterator[Line]:
    """Without blank lines, comments, and the empty fields that a spreadsheet leaves at the end."""
    csv.field_size_limit(2**30)
    # An id stays as it is written, unless the line's very delimiters are in another form.
    lines = (s if delimiter != " " and delimiter in s else text.plain(s) for s in text.lines(path))
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    widest = None
    for raw in reader:
        row = [cell.strip() for cell in raw]
        if row and row[0].startswith("[") and row[-1].endswith("]") and "]" not in row[0]:
            row = [(delimiter if delimiter != " " else ",").join(row)]  # a list without quotes
        if any(row) and not re.match(r"#|sep=", row[0]):
            while not row[-1] and (widest is None or len(row) > widest):
                row.pop()
            widest = max(widest or 0, len(row))
            yield reader.line_num, row


def _split_header(head: list[Line]) -> tuple[list[str] | None, list[Line]]:
    """Titles may stand above the header."""
    first = next((i for i, (_, row) in enumerate(head) if _is_data(row)), None)
    if first is None:
        raise ValueError("it has no line of numbers")
    row = head[first][1]
    counting = row[not row[0] :]  # pandas names columns 0, 1, 2, ... when they have no names
    if len(counting) > 1 and counting == list(map(str, range(len(counting)))) and head[first + 1 :]:
        return row, head[first + 1 :]
    above = head[first - 1][1] if first else None
    return (above if above and (len(above) > 1 or len(row) == 1) else None), head[first:]


def _names_for(head: list[Line]) -> list[str]:
    """Without a header, the ids are a first column of text, or of integers before fractions."""
    rows = [row for _, row in head]
    firsts, rest = [row[0] for row in rows], [cell for row in rows for cell in row[1:]]
    whole = all(cell.isdigit() for cell in firsts) and len(set(firsts)) == len(firsts) > 1
    if whole and rest and all(re.fullmatch(r"-?\d+", cell) for cell in rest):
        if np.all(np.diff(list(map(int, firsts))) == 1) and len(firsts) > 3:
            raise ValueError(
                "its first column counts up, and may be ids: add a header line that says"
            )
        whole = False
    is_id = rest and (whole or not _mostly(firsts, lambda cell: _is_number(cell) or _is_list(cell)))
    return ["id" if is_id else "column 1", *(f"column {i + 1}" for i in range(1, len(rows[0])))]


def _is_data(row: list[str]) -> bool:
    counting = row[1:] == list(map(str, range(len(row) - 1))) and len(row) > 2  # id,0,1,2
    if counting and row[0] and not _is_number(row[0]):
        return False
    return any(_is_list(cell) or _is_number(cell) for cell in row)


def _mostly(cells: Sequence[str], test: Callable[[str], bool]) -> bool:
    """A column with a few bad cells is still a column of numbers, and those cells are errors."""
    filled = [cell for cell in cells if cell]
    return 2 * sum(map(test, filled)) >= len(filled) > 0


def _is_number(cell: str) -> bool:
    cell = text.plain(cell)
    bare = cell.strip("'=\"%$()€£ ").replace(" ", "")
    return bool(_NUMBER.fullmatch(bare) or re.fullmatch(r"-?[\d.,']+-?", cell))


def _is_list(cell: str) -> bool:
    return cell[:1] in ("[", "{") and _is_number(re.split(r"[\s,;\]}]+", cell[1:].strip())[0])


def _items(cell: str, number: int) -> list[str]:
    if cell[:1] + cell[-1:] not in ("[]", "{}"):
        raise ValueError(f"line {number}: expected a list like [0.1, 0.2], got {cell[:40]!r}")
    if "..." in cell:
        raise ValueError(f"line {number}: the list was cut short with '...' when it was printed")
    inner = text.plain(cell[1:-1]).strip()
    return re.split(r"\s*;\s*" if ";" in inner else r"\s*,\s*|\s+", inner)


def _floats(cells: list[str], number: int) -> np.ndarray:
    """A comma inside a number is a decimal comma."""
    values = np.empty(len(cells), np.float64)
    try:
        values[:] = cells
    except ValueError:
        cells = list(map(text.plain, cells))
        values[:] = [float(c.replace(",", ".")) if _NUMBER.fullmatch(c) else np.nan for c in cells]
    if not (good := np.abs(values) < 3e38).all():
        bad = cells[int(good.argmin())]
        raise ValueError(f"line {number}: expected a finite number like 0.5, got {bad[:40]!r}")
    return values
