"""JSON Lines, or one JSON array. A record is a list of numbers, or an object that holds some."""

import itertools
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from signfull_faiss._readers import cells, columns, text
from signfull_faiss._readers.columns import Kind
from signfull_faiss._readers.spooling import Spool

_USUAL_NAMES = ("embedding", "vector", "values")
_ID_NAMES = ("custom_id", "id", "_id", "key")  # a service's "index" starts again in each reply

Record = dict[str, Any]


def looks_like(path: Path) -> bool:
    return next((line for _, line in _lines(path)), "").startswith(('{"', '[{"'))


def read(path: Path, asked: columns.Asked, spool: Spool) -> tuple[np.ndarray, np.ndarray | None]:
    """The vectors, and the ids if there are any. The first record says where they are."""
    ids, name, id_name = [], None, None
    for where, value in _decoded_values(path):
        try:
            if name is None:
                name, id_name = _fields(_records(value, asked.vectors)[0], asked)
            records = _records(value, name)
            vectors = [_vector(record, name) for record in records]
            if id_name is not None:
                ids += _ids(records, id_name, name)
            elif late := columns.id_column(list(records[0]), None, _ID_NAMES):
                raise ValueError(f"it has an id in {late!r}, where the first record has none")
        except (ValueError, RecursionError) as error:
            raise ValueError(f"{where}: {error}") from None
        for vector in vectors:
            spool.append(vector[None], where)
    return spool.array(), None if id_name is None else np.array(ids, object)


def _lines(path: Path) -> Iterator[tuple[int, str]]:
    stripped = (text.visible(line).strip() for line in text.lines(path))
    return ((number, line) for number, line in enumerate(stripped, start=1) if line)


def _decoded_values(path: Path) -> Iterator[tuple[str, Any]]:
    """Each line's value, or each item of the file's only array, with its place for an error."""
    documents = _documents(path)
    head = list(itertools.islice(documents, 2))
    only = head[0][1] if len(head) == 1 else None
    if isinstance(only, list) and all(isinstance(item, list | dict) for item in only):
        return ((f"item {place}", item) for place, item in enumerate(only))
    return ((f"line {number}", value) for number, value in itertools.chain(head, documents))


def _documents(path: Path) -> Iterator[tuple[int, Any]]:
    """A value on each line; or one value over many lines, which has to be loaded whole."""
    for count, (number, line) in enumerate(_lines(path)):
        try:
            value = _parsed(line, number)
        except ValueError:
            if count or (line != "[" and {".jsonl", ".ndjson"} & set(path.suffixes)):
                raise
            yield number, _parsed("".join(map(text.visible, text.lines(path))), 1)
            return
        yield number, value


def _parsed(document: str, number: int) -> Any:
    try:
        return json.loads(document)
    except RecursionError:
        raise ValueError(f"line {number}: it is nested too deeply") from None
    except json.JSONDecodeError as error:
        got = document[error.pos - error.colno + 1 :][:40].partition("\n")[0]
        raise ValueError(
            f"line {number + error.lineno - 1}: expected one whole JSON value, got {got!r} "
            f"({error.msg} at character {error.colno})"
        ) from None


def _records(value: Any, wanted: str | None, name: str = "") -> list[Record]:
    """Flat, with names like "data.embedding". A list of objects gives one record for each, if
    they have the field `wanted`; by default, one that vectors usually have."""
    if isinstance(value, dict) and cells.is_spark_vector(value) and value["type"] in (0, 1):
        return [{f"{name}.values".lstrip("."): value}]
    if isinstance(value, dict) and not {"indices", "values"} <= set(value):  # which is sparse
        records: list[Record] = [{}]
        for key, item in value.items():
            parts = _records(item, wanted, f"{name}.{key}" if name else key)
            records = [record | part for record in records for part in parts]
        return records
    if isinstance(value, list) and value and isinstance(value[0], dict):
        records = [record for item in value for record in _records(item, wanted, name)]
        if any(_is_wanted(*field, wanted) for record in records for field in record.items()):
            return records
    return [{name or "vector": value}]


def _is_wanted(name: str, value: Any, wanted: str | None) -> bool:
    if wanted is not None:
        return name == wanted
    return name.rpartition(".")[2].lower() in _USUAL_NAMES and _kind(value) is not Kind.OTHER


def _fields(record: Record, asked: columns.Asked) -> tuple[str, str | None]:
    """The names of the vector and of the id."""
    id_name = columns.id_column(list(record), asked.ids, _ID_NAMES)
    kinds = {name: _kind(value) for name, value in record.items()}
    usual = [name for name, value in record.items() if _is_wanted(name, value, None)]
    if usual and asked.vectors is None:
        lists = [name for name in kinds if kinds[name] is Kind.LIST]
        kinds = {name: kinds[name] for name in (*usual, *filter(columns.hints_at_vectors, lists))}
    (name,) = columns.vector_columns(kinds, asked.vectors, id_name)
    return name, id_name


def _kind(value: Any) -> Kind:
    if isinstance(value, list) and any(type(item) in (int, float) for item in value):
        return Kind.LIST
    if isinstance(value, dict) and cells.is_spark_vector(value):
        return Kind.LIST
    is_nested = isinstance(value, list) and any(_kind(item) is Kind.LIST for item in value[:1])
    is_text = isinstance(value, str) and cells.may_be_vector(value)
    return Kind.ENCODED if is_nested or is_text else Kind.OTHER


def _vector(record: Record, name: str) -> np.ndarray:
    try:
        return cells.vector(record.get(name))
    except ValueError as error:
        raise ValueError(f"{error} in {name!r}") from None


def _ids(records: list[Record], name: str, vectors: str) -> list[str]:
    """The inputs of one request share its id, so each gets its index too: "a:0", "a:1"."""
    values = [record.get(name) for record in records]
    for value in values:
        if type(value) not in (str, int, float) or value == "":
            raise ValueError(f"expected an id in {name!r}, got {value!r:.40}")
    owner = vectors.rpartition(".")[0]  # the list whose items the records are, or a field of one
    is_shared = len(set(values)) == 1 < len(values) and name.rpartition(".")[0] != owner
    if not is_shared:
        return list(map(str, values))
    indices = [record.get(f"{owner}.index") for record in records]
    are_given = all(type(index) is int for index in indices)
    return [f"{values[0]}:{index}" for index in (indices if are_given else range(len(records)))]
