"""CSV, TSV and word vectors: a column for each coordinate, or one whole vector a row."""

import itertools
import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np

from signfull_faiss._readers import cells, columns, headers, splitting
from signfull_faiss._readers.columns import Kind
from signfull_faiss._readers.splitting import Record
from signfull_faiss._readers.spooling import Spool

_TOTAL = re.compile(r"(grand )?(totals?|sum):?", re.IGNORECASE)
_COMMENTED_OUT = re.compile(r'\s*#+\s*"?[-+.\d\[]')


def read(
    path: Path, asked: columns.Asked, spool: Spool
) -> tuple[np.ndarray, np.ndarray | None, bool]:
    """The vectors; the cells of the id column if there is one; and whether no header names it."""
    delimiter = splitting.delimiter_of(path)
    records = splitting.records(path, delimiter)
    head = list(itertools.islice(records, splitting.HEAD))
    header = headers.of(head, delimiter, str(path))
    table, ids = _Table(header, delimiter, asked), []
    for record in table.rows(itertools.chain(head[header.start :], records)):
        spool.append(table.vector(record)[None], f"line {record.number}")
        if table.id_place is not None:
            ids.append(record.cells[table.id_place])
    vectors = spool.array()
    if header.total not in (None, len(vectors)):
        raise ValueError(
            f"line {head[0].number} says that it has {header.total:,} vectors, and it has "
            f"{len(vectors):,}; if that is meant, remove the line"
        )
    if _TOTAL.fullmatch(record.cells[0]) and _ends_in_its_sum(vectors):
        raise ValueError(f"line {record.number} is the total of the lines above it; remove it")
    are_words = header.is_made_up or header.total is not None
    return vectors, None if table.id_place is None else np.array(ids, object), are_words


class _Table:
    """The columns of one file, and which of its lines are records."""

    def __init__(self, header: headers.Header, delimiter: str, asked: columns.Asked) -> None:
        self._header, self._delimiter, self._width = header, delimiter, len(header.names)
        by_column = itertools.zip_longest(*(r.cells for r in header.sample), fillvalue="")
        kinds = dict(zip(header.names, map(_kind, by_column), strict=False))
        id_name = columns.id_column(header.names, asked.ids)
        if header.is_made_up and asked.vectors not in kinds:
            kinds = _candidates(kinds, header.sample[0], id_name)
        chosen = columns.vector_columns(kinds, asked.vectors, id_name)
        places = {name: place for place, name in enumerate(header.names)}
        self._places = [places[name] for name in chosen]
        self._is_whole = len(chosen) == 1 and kinds[chosen[0]] is not Kind.NUMBER
        self.id_place = None if id_name is None else places[id_name]

    def rows(self, records: Iterable[Record]) -> Iterator[Record]:
        """Each record that should hold a vector."""
        empty = None
        for record in records:
            if not any(record.cells):
                empty = empty or record
            elif record.cells != self._header.repeated and not self._is_comment(record):
                if empty and self.id_place is None:
                    raise ValueError(
                        f"line {empty.number} has only empty cells, and to skip it would change "
                        "the later rows' numbers; fill it or remove it"
                    )
                self._require_one_record(record)
                yield record

    def vector(self, record: Record) -> np.ndarray:
        own = [record.cells[place] for place in self._places]
        try:
            return cells.vector(own[0]) if self._is_whole else cells.floats(own)
        except ValueError as error:
            name = self._header.names[self._places[0]]
            where = f", column {name!r}" if self._is_whole else ""
            raise ValueError(f"line {record.number}{where}: {error}") from None

    def _is_comment(self, record: Record) -> bool:
        """A text or an id may start with #, so a comment is only what cannot be a record."""
        if not record.starts_with_hash():
            return False
        line, rest = record.lines[0], record.cells[1:]
        if 0 in self._places and _COMMENTED_OUT.match(line):
            return True
        if not self._fits(record.cells):
            return not (cells.mostly(rest, cells.is_data) or any(map(cells.is_list, rest)))
        is_prose = all(rest) and not any(map(cells.is_data, rest))
        return is_prose and line.lstrip().startswith("# ")

    def _require_one_record(self, record: Record) -> None:
        if len(record.lines) > 1 and sum(map(self._is_record_alone, record.lines)) > 1:
            raise ValueError(
                f"line {record.number} opens a quote that runs to line "
                f"{record.number + len(record.lines) - 1}, over lines that look like records; "
                "if they are, export the table as CSV with quoting, or as Parquet"
            )
        if not self._fits(record.cells):
            raise ValueError(
                f"line {record.number} has {len(record.cells)} fields, where the table has "
                f"{self._width}"
            )

    def _is_record_alone(self, line: str) -> bool:
        row = splitting.unquoted(line, self._delimiter)
        is_data = cells.may_be_vector if self._is_whole else cells.is_number
        return self._fits(row) and all(is_data(row[place]) for place in self._places)

    def _fits(self, row: list[str]) -> bool:
        return len(row) >= self._width and not any(row[self._width :])


def _kind(column: Sequence[str]) -> Kind:
    if cells.mostly(column, cells.is_list):
        return Kind.LIST
    if cells.mostly(column, cells.is_number):
        return Kind.NUMBER
    return Kind.ENCODED if cells.mostly(column, cells.may_be_vector) else Kind.OTHER


def _candidates(kinds: dict[str, Kind], first: Record, ids: str | None) -> dict[str, Kind]:
    """Where columns have no names, a few numbers beside a longer list are taken for metadata."""
    numbers = {name: Kind.NUMBER for name in kinds if kinds[name] is Kind.NUMBER and name != ids}
    lists = {name: Kind.LIST for name in kinds if kinds[name] in (Kind.LIST, Kind.ENCODED)}
    longest = max(map(cells.count_of_numbers, first.cells))
    return lists if lists and longest >= len(numbers) else lists | numbers


def _ends_in_its_sum(vectors: np.ndarray) -> bool:
    total = vectors[:-1].sum(axis=0, dtype=np.float64)
    return bool(np.linalg.norm(total - vectors[-1]) < 0.05 * np.linalg.norm(total))
