"""JSON Lines: on each line a list of numbers, or an object that holds one or several."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from signfull_faiss._readers import columns, text
from signfull_faiss._readers.spooling import Spool

_USUAL_NAMES = ("embedding", "vector", "values")
_ID_NAMES = ("custom_id", "id", "_id", "key")  # a service's "index" starts again in each reply

Record = dict[str, Any]


def looks_like(path: Path) -> bool:
    return next((line for _, line in _lines(path)), "").startswith('{"')


def read(path: Path, asked: columns.Asked, spool: Spool) -> tuple[np.ndarray, np.ndarray | None]:
    """The vectors, and the ids if there are any. The first record says where they are."""
    ids, name, id_name = [], None, None
    for number, line in _lines(path):
        for record in _records(_parsed(line, number)):
            if name is None:
                name, id_name = _fields(record, asked, number)
            spool.append(_vector(record.get(name), name, number)[None], f"line {number}")
            if id_name is not None:
                ids.append(_id(record.get(id_name), id_name, number))
    return spool.array(), None if id_name is None else np.array(ids, object)


def _lines(path: Path) -> Iterator[tuple[int, str]]:
    stripped = (line.strip() for line in text.lines(path))
    return ((number, line) for number, line in enumerate(stripped, start=1) if line)


def _parsed(line: str, number: int) -> Any:
    try:
        return json.loads(line)
    except (json.JSONDecodeError, RecursionError) as error:
        reason = getattr(error, "msg", "it is nested too deeply")
        raise ValueError(
            f"line {number}: expected one whole JSON value, got {line[:40]!r} ({reason})"
        ) from None


def _records(value: Any, name: str = "") -> list[Record]:
    """Flat, with names like "data.embedding". A list of objects with vectors gives one for each."""
    if isinstance(value, dict):
        records: list[Record] = [{}]
        for key, item in value.items():
            parts = _records(item, f"{name}.{key}" if name else key)
            records = [record | part for record in records for part in parts]
        return records
    if isinstance(value, list) and value and isinstance(value[0], dict):
        records = [record for item in value for record in _records(item, name)]
        if any(_is_usual(key) and _is_vector(item) for key, item in records[0].items()):
            return records
    return [{name or "vector": value}]


def _fields(record: Record, asked: columns.Asked, number: int) -> tuple[str, str | None]:
    lists = [name for name, value in record.items() if _is_vector(value)]
    if asked.vectors is None:
        lists = [name for name in lists if _is_usual(name)] or lists
    try:
        (name,) = columns.vector_columns(list(record), lists, [], asked.vectors)
        return name, columns.id_column(list(record), asked.ids, _ID_NAMES)
    except ValueError as error:
        raise ValueError(f"line {number}: {error}") from None


def _is_usual(name: str) -> bool:
    return name.rpartition(".")[2].lower() in _USUAL_NAMES


def _is_vector(value: Any) -> bool:
    return isinstance(value, list) and any(type(item) in (int, float) for item in value)


def _vector(value: Any, name: str, number: int) -> np.ndarray:
    if not isinstance(value, list) or not value:
        raise ValueError(
            f"line {number}: expected a list of numbers in {name!r}, got {value!r:.40}"
        )
    if not set(map(type, value)) <= {int, float} or not all(abs(item) < 3e38 for item in value):
        bad = next(item for item in value if type(item) not in (int, float) or not abs(item) < 3e38)
        raise ValueError(f"line {number}: expected a finite number like 0.5, got {bad!r:.40}")
    return np.array(value, np.float64)


def _id(value: Any, name: str, number: int) -> str:
    if type(value) not in (str, int, float) or value == "":
        raise ValueError(f"line {number}: expected an id in {name!r}, got {value!r:.40}")
    return str(value)
