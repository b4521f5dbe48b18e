"""The top of a delimited file: where its records start, and what its columns are called."""

import itertools
import re
from typing import NamedTuple

from signfull_faiss._readers import cells, columns
from signfull_faiss._readers.splitting import WORD2VEC_HEADER, Record
from signfull_faiss._readers.spooling import NoVectors
from signfull_faiss._runtime.notices import warn

_WHOLE = re.compile(r"-?\d+")
_NULLS = {"\\N", "NULL", "null", "None"}  # a missing value, and so no column's name
_SURE_COUNT = 8  # so many cells do not count 0, 1, 2, ... by chance


class Header(NamedTuple):
    names: list[str]  # one for each column
    start: int  # how many records are titles, comments or the header itself
    sample: list[Record]  # the first records that surely hold data
    repeated: list[str] | None = None  # the cells that start each part of a concatenated file
    total: int | None = None  # how many records the file says it has
    is_made_up: bool = False  # the file has no header, so its names say nothing


def of(head: list[Record], delimiter: str, source: str) -> Header:
    """`head` is the first records of the file that is called `source`."""
    if header := _of_word2vec(head, delimiter):
        return header
    first = _first_data(head)
    sample = [r for r in head[first:] if any(r.cells) and not r.starts_with_hash()] or head[first:]
    width = min(len(head[first].cells), max(len(_trimmed(r.cells)) for r in sample))
    above = [place for place in range(first) if not head[place].starts_with_hash()]
    place = _place_of_header(head, above, width)
    if place is None:
        return _without_header(head, first, sample, width, source)
    row, names = head[place].cells, _names(head[place], head[first], width)
    # Among whole numbers, nothing but a name tells the header 0,1,2 from a record.
    numbers = (cell for record in sample for cell in record.cells if cells.is_number(cell))
    if _counts_up(row) and not columns.are_usual_names(row) and all(map(_WHOLE.fullmatch, numbers)):
        if row[0] and len(names) < _SURE_COUNT:
            _warn_of(head[place], source, "the header")
        return Header(names, place + 1, sample)
    if _may_be_a_failed_record(row, head[first].cells):
        _warn_of(head[place], source, "the header")
    return Header(names, place + 1, sample, repeated=row)


def _may_be_a_failed_record(header: list[str], first: list[str]) -> bool:
    """Like `a,N/A` above `b,"[1,2]"`: an id, and one word in place of the vector."""
    has_names = columns.are_usual_names(header) or any(map(columns.hints_at_vectors, header))
    return len(set(header[1:])) == 1 and not has_names and not cells.is_data(first[0])


def _names(header: Record, first: Record, width: int) -> list[str]:
    names = _trimmed(header.cells)
    if len(names) == width - 1:  # R leaves out the name of its row names
        names = ["", *names] if len(header.cells) < width else header.cells[:width]
    if len(names) > len(first.cells):
        raise ValueError(
            f"line {first.number} has {len(first.cells)} fields, where the header in line "
            f"{header.number} has {len(names)}"
        )
    if not width <= len(set(names)) == len(names):
        raise ValueError(
            f"line {header.number}: expected a different name in the header for each of the "
            f"{width} columns of line {first.number}, got {len(set(names))}"
        )
    return names


def _of_word2vec(head: list[Record], delimiter: str) -> Header | None:
    counts = WORD2VEC_HEADER.fullmatch(head[0].lines[0]) if len(head) > 1 else None
    if delimiter != " " or not counts:
        return None
    total, d, row = int(counts[1]), int(counts[2]), _trimmed(head[1].cells)
    if not d or len(row) != d + 1 or (d == 1 and cells.is_number(row[0])):
        return None
    return Header(["id", *(f"column {i + 2}" for i in range(d))], 1, head[1:], total=total)


def _first_data(head: list[Record]) -> int:
    """The place of the first record that is neither a title nor a header, nor perhaps a comment."""
    places = [place for place, record in enumerate(head) if _has_data(record.cells)]
    plain = [place for place in places if not head[place].starts_with_hash()]
    if plain and _counts_up(head[plain[0]].cells):
        has_name = not all(map(cells.is_number, filter(None, head[plain[0]].cells)))
        is_below_header = any(columns.are_usual_names(r.cells) for r in head[: plain[0]])
        if not is_below_header and (has_name or places[-1] > plain[0]):
            places, plain = [place for place in places if place > plain[0]], plain[1:]
    if places:
        return (plain or places)[0]
    rows = [_trimmed(r.cells) for r in head if any(r.cells) and not r.starts_with_hash()]
    is_empty = not rows or (len(rows) == 1 and _is_surely_header(rows[0]))
    raise (NoVectors if is_empty else ValueError)("it has no line of numbers")


def _is_surely_header(row: list[str]) -> bool:
    return columns.are_usual_names(row) or (
        len(set(row)) == len(row) and all(cell.isidentifier() for cell in row)
    )


def _has_data(row: list[str]) -> bool:
    return any(cell in _NULLS or cells.is_data(cell) for cell in row)


def _counts_up(row: list[str]) -> bool:
    """pandas calls columns 0, 1, 2, ... when they have no names. People write id, 1, 2, ..."""
    numbers = list(filter(cells.is_data, row))
    start = int(numbers[:1] == ["1"] and columns.are_usual_names(row))
    return len(numbers) > 1 and numbers == list(map(str, range(start, start + len(numbers))))


def _place_of_header(head: list[Record], above: list[int], width: int) -> int | None:
    """Titles may stand above the header, and records whose vectors are missing below it."""
    widths = {place: len(_trimmed(head[place].cells)) for place in above}
    wide = [place for place in above if widths[place] >= max(width - 1, min(width, 2))]
    named = [place for place in wide if columns.are_usual_names(head[place].cells)]
    exact = [place for place in wide if widths[place] == width]
    if width == 1:  # a title is as wide as the header
        exact = exact[-1:]
    last = [place for place in above if widths[place] > 1][-1:]
    return next(iter([p for p in named if p in exact] + named + exact + last), None)


def _without_header(
    head: list[Record], first: int, sample: list[Record], width: int, source: str
) -> Header:
    names, start = _made_up_names(sample, width), first
    while start and (head[start - 1].starts_with_hash() or not any(head[start - 1].cells)):
        start -= 1  # these may be records
    for place in range(start, first):  # np.savetxt writes its header as a comment
        row = _trimmed([head[place].cells[0].lstrip("# "), *head[place].cells[1:]])
        row = row[len(row) > width and not row[0] :]
        is_header = _counts_up(row) or not _has_data(row)
        if is_header and len(set(row)) == len(row) == width and columns.are_usual_names(row):
            is_id = names[0] == "id" and columns.id_column(row, None) is None
            return Header(["id", *row[1:]] if is_id else row, place + 1, sample, head[place].cells)
    while start < first and not _has_data(head[start].cells):
        start += 1
    for record in head[:start]:
        if len(record.cells) == width > 1 and names[0] == "id" and not record.starts_with_hash():
            _warn_of(record, source, "a title")
    return Header(names, start, sample, is_made_up=True)


def _made_up_names(sample: list[Record], width: int) -> list[str]:
    """The ids are a first column of text, or of integers before fractions."""
    by_column = list(itertools.zip_longest(*(r.cells[:width] for r in sample), fillvalue=""))
    firsts, rest = by_column[0], [cell for column in by_column[1:] for cell in column]
    whole = all(cell.isdecimal() for cell in firsts) and len(set(firsts)) == len(firsts) > 1
    if whole and rest and all(map(_WHOLE.fullmatch, rest)):
        if len(firsts) > 3 and all(int(b) - int(a) == 1 for a, b in itertools.pairwise(firsts)):
            raise ValueError(
                "its first column counts up, and may be ids: add a header line that says"
            )
        whole = False
    names = [f"column {place + 1}" for place in range(width)]
    is_id = rest and (whole or not cells.mostly(firsts, cells.is_data))
    return ["id", *names[1:]] if is_id else names


def _trimmed(row: list[str]) -> list[str]:
    """Without the empty cells that a spreadsheet leaves at the end."""
    return row[: max((place + 1 for place, cell in enumerate(row) if cell), default=0)]


def _warn_of(record: Record, source: str, role: str) -> None:
    warn(
        f"line {record.number} of {source} was taken for {role}; if it is a record, add a header "
        "line that names the columns"
    )
