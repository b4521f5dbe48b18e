"""The results of `signfull-faiss search`, as CSV or as JSON Lines."""

import json
import re
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO, Any, NamedTuple

from signfull_faiss._runtime.durable import replace_file

_FORMULA = re.compile(r"(?![-+]?\d+\Z)[\s\0]*[-+=@]|[\t\r]")  # LibreOffice drops a NUL
_SPLITS = re.compile(r'[,;"\t\r\n]')  # spreadsheets may split at a semicolon or a tab too


class Result(NamedTuple):
    query: Any
    rank: int
    id: int | str
    score: float


def write(results: Iterable[Result], path: Path | None) -> None:
    """An earlier file stays until the new one is whole."""
    is_json = path and path.suffix.lower() in (".jsonl", ".ndjson")
    lines = _as_json(results) if is_json else _as_csv(results)

    def write_to(file: IO[bytes]) -> None:
        file.writelines(line.encode(errors="backslashreplace") for line in lines)

    if path is None:
        sys.stdout.writelines(lines)
    elif path.exists() and not path.is_file():  # a pipe, or /dev/stdout
        with open(path, "wb") as file:
            write_to(file)
    else:
        replace_file(path, write_to)


def _as_json(results: Iterable[Result]) -> Iterator[str]:
    for result in results:
        fields = result._asdict() | {"score": float(f"{result.score:.7g}")}
        yield json.dumps(fields, default=str) + "\n"


def _as_csv(results: Iterable[Result]) -> Iterator[str]:
    yield "query,rank,id,score\n"
    for query, rank, id, score in results:
        yield f"{_cell(query)},{rank},{_cell(id)},{score:.7g}\n"


def _cell(value: Any) -> str:
    """A spreadsheet takes what follows an apostrophe for text."""
    text = "" if value is None else str(value)
    text = "'" + text if isinstance(value, str) and _FORMULA.match(text) else text
    return '"' + text.replace('"', '""') + '"' if _SPLITS.search(text) else text
