"""CSV and TSV: a column for each coordinate, or one column of whole vectors.

The separator and the header, if there is one, are found from the first records. Titles above the
header are skipped. A line that starts with # is a comment only if it cannot be a record.
"""

import csv
import itertools
import re
import statistics
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np

from signfull_faiss._inputs.lazy_rows import NoVectors, Spool
from signfull_faiss._readers import tables, text
from signfull_faiss._readers.tables import ColumnKind
from signfull_faiss._runtime.notices import warn

_HEAD = 200  # records that are looked at, to find the separator, the header and the columns
_SEPARATORS = "\t;|, "  # the first wins a tie, so "0,5;1,5" is split at the semicolon
_LONGEST_CELL = 2**26  # characters, which bounds the memory that an unclosed quote takes
_NULLS = {"\\N", "NULL", "null", "None"}  # a missing value, and so no column's name
_SURE_COUNT = 8  # so many cells do not count 0, 1, 2, ... by chance
_WHOLE = re.compile(r"-?\d+")
_DECIMAL_COMMA = re.compile(r"-?(0,\d+|\d+,(\d{1,2}|\d{4,}))(E[-+]\d+)?")  # "1,234" is unclear
_QUOTING = "export the table as CSV with standard quoting, or as Parquet"


class _Record(NamedTuple):
    line: int  # the number of its first line
    cells: list[str]
    unstripped: list[str]  # the cells with the spaces and line breaks around them

    @property
    def width(self) -> int:
        """The number of cells, without the empty ones that a spreadsheet leaves at the end."""
        return max((place + 1 for place, cell in enumerate(self.cells) if cell), default=0)


class _Header(NamedTuple):
    names: list[str]
    start: int  # the number of the first line that may be a record
    repeated: list[str] | None = None  # the cells that start each part of a concatenated file
    is_made_up: bool = False  # the file has no header


def read_csv(
    path: Path, asked: tables.Asked, spool: Spool
) -> tuple[np.ndarray, np.ndarray | None, bool]:
    """The vectors; the cells of the id column if there is one; and whether no header names it."""
    separator = _find_separator(path)
    records = _split(text.read_lines(path), separator)
    head = list(itertools.islice(records, _HEAD))
    header = _find_header([record for record in head if record.width], path)
    id_name = tables.id_column(header.names, asked.ids)
    rows = _rows(itertools.chain(head, records), header, separator, has_ids=id_name is not None)
    sample = list(itertools.islice(rows, _HEAD))
    by_column = zip(*(row.cells for row in sample), strict=False)
    kinds = dict(zip(header.names, map(_kind_of_cells, by_column), strict=False))
    if header.is_made_up:  # a column of text is then no coordinate, though its name is numbered
        kinds = {name: kind for name, kind in kinds.items() if kind is not ColumnKind.OTHER}
    chosen = tables.vector_columns(kinds, asked.vectors, id_name)
    is_whole = len(chosen) == 1 and kinds[chosen[0]] is not ColumnKind.NUMBER
    places = list(map(header.names.index, chosen))
    id_place = None if id_name is None else header.names.index(id_name)
    cells = (row.cells[place] for row in sample for place in places)
    has_commas = separator != "," and any(map(_DECIMAL_COMMA.fullmatch, cells))
    ids = []
    for row in itertools.chain(sample, rows):
        own = [row.cells[place] for place in places]
        where = f"line {row.line}, column {chosen[0]!r}" if is_whole else f"line {row.line}"
        with tables.errors_at(where):
            own = list(map(_with_decimal_point, own)) if has_commas and not is_whole else own
            vector = tables.parse_vector(own[0]) if is_whole else tables.parse_floats(own)
        spool.append(vector[None], f"line {row.line}")
        if id_place is not None:
            ids.append(row.cells[id_place])
    vectors = spool.array()
    tables.require_no_total(vectors, row.cells, row.line)
    return vectors, np.array(ids, object) if ids else None, header.is_made_up


def _split(lines: Iterable[str], separator: str) -> Iterator[_Record]:
    """Every line but the blank ones is part of one record."""
    csv.field_size_limit(max(csv.field_size_limit(), _LONGEST_CELL))
    lines = (line if line.strip(" \r\n") else "\n" for line in lines)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=True)
    line = 1
    try:
        for row in reader:
            is_excels_hint = line == 1 and row[:1] == ["sep="]
            if row and not is_excels_hint:
                yield _Record(line, [cell.strip() for cell in row], row)
            line = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(f"line {line} has an unpaired quote ({error}); {_QUOTING}") from None


def _find_separator(path: Path) -> str:
    """Text may hold any separator, so each is tried. The right one splits a header into usual
    names, or else finds the most numbers."""
    lines = list(itertools.islice(text.read_lines(path), 5 * _HEAD))
    counts: dict[str, float] = {}
    for separator in _SEPARATORS:
        rows = []
        with suppress(ValueError):  # quotes do not pair up around the wrong separator
            for _, row, _ in itertools.islice(_split(lines, separator), _HEAD):
                if len(row) > 1 or tables.is_list(row[0]):
                    rows.append(row)
        for above, below in itertools.pairwise(rows[:10]):
            is_header = tables.has_usual_names(above) and _may_be_names(above)
            if is_header and len(above) == len(below) and _has_data(below):
                return separator
        counts[separator] = _count_numbers(rows, separator)
    # A database dump has tabs and no quoting, so a stray quote must not hide its numbers.
    dumped = [line.strip().split("\t") for line in lines[:_HEAD] if "\t" in line]
    counts["\t"] = max(counts["\t"], _count_numbers(dumped, "\t"))
    counts[" "] /= 2  # prose has numbers between spaces too
    return max(counts, key=counts.__getitem__) if any(counts.values()) else ","


def _count_numbers(rows: list[list[str]], separator: str) -> int:
    """A cell like "5;1" that holds an earlier separator was split wrongly, and does not count."""
    earlier = set(_SEPARATORS.partition(separator)[0])
    cells = (cell for row in rows for cell in row)
    return sum(tables.count_numbers(c) for c in cells if earlier.isdisjoint(c) or tables.is_list(c))


def _find_header(head: list[_Record], path: Path) -> _Header:
    """Titles may stand above the header, and records whose vectors are missing below it."""
    data = [record for record in head if _has_data(record.cells)]
    if not data:
        rows = [row for _, row, _ in head if not row[0].startswith("#")]
        is_empty = not rows or (len(rows) == 1 and _is_surely_header(rows[0]))
        raise (NoVectors if is_empty else ValueError)("it has no line of numbers")
    # A comment may have numbers too, but seldom as many cells as a record.
    length = statistics.median_high(len(record.cells) for record in data)
    data = [r for r in data if len(r.cells) == length or not r.cells[0].startswith("#")]
    # A title may have a number in it, but it has fewer than a record.
    counts = [sum(map(tables.is_data, record.cells)) for record in data[:20]]
    usual = statistics.median_high(counts)
    place = next(place for place, count in enumerate(counts) if count >= usual)
    first = data[place]
    width = min(len(first.cells), max(record.width for record in data[place:]))
    header = _choose_header(head[: head.index(first) + 1], width)
    if header is None:
        for title in head[: head.index(data[0])]:
            _warn_if_failed_record(title, first, path, "a title")
        return _Header(_make_up_names(data, width), data[0].line, is_made_up=True)
    below = [record for record in data if record.line > header.line]
    if not below:
        raise NoVectors("it has no line of numbers")
    names = _names_in(header, below, width)
    if _has_data(header.cells) and not tables.has_usual_names(header.cells):
        numbers = (cell for record in below for cell in record.cells if tables.is_number(cell))
        if all(map(_WHOLE.fullmatch, numbers)):  # so nothing tells the header 0,1,2 from a record
            if header.cells[0] and width < _SURE_COUNT:
                _warn_of_role(header, path, "the header")
            return _Header(names, header.line + 1)
    _warn_if_failed_record(header, first, path, "the header")
    return _Header(names, header.line + 1, header.cells)


def _choose_header(top: list[_Record], width: int) -> _Record | None:
    """The header among the lines down to the first record, which may be the header 0,1,2."""
    possible = [record for record in top if _may_be_names(record.cells)]
    fitting = [record for record in possible if len(_uncommented(record, width)) == width]
    plain = [record for record in possible if not record.cells[0].startswith("#")]
    named = [r for r in fitting if tables.has_usual_names(_uncommented(r, width))]
    exact = [record for record in plain if record.width == width]
    if width == 1:  # a title is as wide as the header
        exact = exact[-1:]
    misfits = [
        record
        for record in plain
        if record.width > 1
        and (tables.has_usual_names(record.cells) or record.line + 1 == top[-1].line)
    ]
    # A misfit lacks the name of R's row names, or else is refused for its number of names.
    return next(iter(named + exact + misfits[::-1]), None)


def _uncommented(header: _Record, width: int) -> list[str]:
    """The names in a header, which `np.savetxt` writes as a comment."""
    names = header.cells[: max(header.width, width)]
    if names[0] == "#" and len(names) > width:
        return names[1:]
    return [names[0].lstrip("# "), *names[1:]]


def _names_in(header: _Record, below: list[_Record], width: int) -> list[str]:
    names = _uncommented(header, width)
    is_comment = header.cells[0].startswith("#")
    if len(names) == width - 1 and _starts_with_ids(below):  # R gives its row names no name
        names = ["", *names]
    elif is_comment and tables.id_column(names, None) is None and _starts_with_ids(below):
        names[0] = "id"
    if not width <= len(set(names)) == len(names):
        raise ValueError(
            f"line {header.line}: expected a different name in the header for each of the {width} "
            f"columns of line {below[0].line}, got {len(set(names))}; if it is a title, remove it"
        )
    return names


def _make_up_names(data: list[_Record], width: int) -> list[str]:
    names = [f"column {place + 1}" for place in range(width)]
    firsts = [record.cells[0] for record in data]
    if width > 1 and _starts_with_ids(data):
        return ["id", *names[1:]]
    if width > 1 and len(firsts) > 3 and all(map(str.isdecimal, firsts)):
        steps = {int(later) - int(earlier) for earlier, later in itertools.pairwise(firsts)}
        if steps == {1}:
            raise ValueError(
                "its first column counts up, and may be ids: add a header line that says"
            )
    return names


def _starts_with_ids(data: list[_Record]) -> bool:
    """Whether the first column is of text, or of different integers before fractions."""
    firsts = [record.cells[0] for record in data]
    if all(map(str.isdecimal, firsts)) and len(set(firsts)) == len(firsts) > 1:
        rest = (cell for record in data for cell in record.cells[1:] if cell)
        return not all(map(_WHOLE.fullmatch, rest))
    return not tables.mostly(firsts, tables.is_data)


def _has_data(row: list[str]) -> bool:
    return any(cell in _NULLS or tables.is_data(cell) for cell in row)


def _may_be_names(row: list[str]) -> bool:
    """pandas calls columns 0, 1, 2, ... when they have no names. People write id, 1, 2, ..."""
    numbers = [cell for cell in row if _has_data([cell])]
    start = 1 if numbers[:1] == ["1"] and tables.has_usual_names(row) else 0
    return len(numbers) != 1 and numbers == list(map(str, range(start, start + len(numbers))))


def _is_surely_header(row: list[str]) -> bool:
    are_names = len(set(row)) == len(row) and all(map(str.isidentifier, row))
    return are_names or tables.has_usual_names(row)


def _warn_if_failed_record(record: _Record, first: _Record, path: Path, role: str) -> None:
    """A failed record, like `a,N/A` above `b,"[1,2]"`, has one word or none for its vector."""
    row = record.cells
    has_names = tables.has_usual_names(row) or any(map(tables.hints_at_vectors, row))
    is_alike = len(row) == len(first.cells) and not tables.is_data(first.cells[0])
    if is_alike and len(set(row[1:])) == 1 and not has_names:
        _warn_of_role(record, path, role)


def _warn_of_role(record: _Record, path: Path, role: str) -> None:
    warn(
        f"line {record.line} of {path} was taken for {role}; if it is a record, add a header "
        "line that names the columns"
    )


def _rows(
    records: Iterable[_Record], header: _Header, separator: str, has_ids: bool
) -> Iterator[_Record]:
    """The records that should hold a vector, each with a cell for every column."""
    width, empty = len(header.names), None
    for record in records:
        row = record.cells
        if record.line < header.start or row == header.repeated:
            continue
        if not any(row):
            empty = empty or record
            continue
        if empty and not has_ids:
            raise ValueError(
                f"line {empty.line} has only empty cells, and to skip it would change the later "
                "rows' numbers; fill it or remove it"
            )
        if len(row) < width or any(row[width:]):
            if row[0].startswith("#") and not _has_data(row):  # a text may start with # too
                continue
            raise ValueError(
                f"line {record.line} has {len(row)} fields, where the table has {width}; mend or "
                "remove it"
            )
        _require_one_record(record, separator, width)
        yield record


def _require_one_record(record: _Record, separator: str, width: int) -> None:
    """Two stray quotes, as a database dump may have, would make one cell of several records."""
    if all(tables.is_list(cell) for cell in record.unstripped if "\n" in cell or "\r" in cell):
        return
    lines = re.split(r"\r\n?|\n", separator.join(record.unstripped))
    rows = [[cell.strip() for cell in line.split(separator)] for line in lines]
    if sum(len(row) == width and _has_data(row) for row in rows) > 1:
        raise ValueError(
            f"line {record.line} opens a quote that runs to line {record.line + len(lines) - 1}, "
            f"over lines that look like records; if they are, {_QUOTING}"
        )


def _kind_of_cells(column: Sequence[str]) -> ColumnKind:
    if tables.mostly(column, tables.is_list):
        return ColumnKind.LIST
    if tables.mostly(column, tables.is_number):
        return ColumnKind.NUMBER
    return ColumnKind.ENCODED if tables.mostly(column, tables.may_be_vector) else ColumnKind.OTHER


def _with_decimal_point(cell: str) -> str:
    if "." in cell:
        raise ValueError(f"{cell!r} has a point, where other numbers have decimal commas")
    return cell.replace(",", ".")
