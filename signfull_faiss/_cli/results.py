"""The results of `signfull-faiss search`, as CSV, JSON or JSON Lines."""

import json
import re
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO, NamedTuple

from signfull_faiss._runtime.durable import replace_file

_FORMULA = re.compile(r"(?![-+]?\d+\Z)[\s\0]*[-+=@]|[\t\r]")  # LibreOffice drops a NUL
_SPLITS = re.compile(r'[,;"\t\r\n]')  # spreadsheets may split at a semicolon or a tab too


class Result(NamedTuple):
    query: object
    rank: int
    id: int | str
    score: float


def write(results: Iterable[Result], path: Path | None) -> None:
    """The file's suffix chooses the format. An earlier file stays until the new one is whole."""
    suffix = path.suffix.lower() if path else ""
    if suffix in (".jsonl", ".ndjson"):
        lines: Iterable[str] = (_json_object(result) + "\n" for result in results)
    elif suffix == ".json":
        lines = _json_array(results)
    else:
        lines = _csv_lines(results)

    def write_to(file: IO[bytes]) -> None:
        file.writelines(line.encode(errors="backslashreplace") for line in lines)

    if path is None:
        sys.stdout.writelines(lines)
    elif path.exists() and not path.is_file():  # a pipe, or /dev/stdout
        with open(path, "wb") as file:
            write_to(file)
    else:
        replace_file(path, write_to)


def _json_object(result: Result) -> str:
    fields = result._asdict() | {"score": float(f"{result.score:.7g}")}
    return json.dumps(fields, default=str)


def _json_array(results: Iterable[Result]) -> Iterator[str]:
    yield "["
    for number, result in enumerate(results):
        yield (",\n" if number else "\n") + _json_object(result)
    yield "\n]\n"


def _csv_lines(results: Iterable[Result]) -> Iterator[str]:
    yield "query,rank,id,score\n"
    for query, rank, id, score in results:
        yield f"{_csv_cell(query)},{rank},{_csv_cell(id)},{score:.7g}\n"


def _csv_cell(value: object) -> str:
    """A spreadsheet takes what follows an apostrophe for text."""
    text = "" if value is None else str(value)
    text = "'" + text if isinstance(value, str) and _FORMULA.match(text) else text
    return '"' + text.replace('"', '""') + '"' if _SPLITS.search(text) else text
