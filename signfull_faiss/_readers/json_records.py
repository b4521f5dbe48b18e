"""JSON Lines, or one JSON array. A record is a list of numbers, or an object that holds some."""

import itertools
import json
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from signfull_faiss._readers import cells, columns, text
from signfull_faiss._readers.columns import ColumnKind
from signfull_faiss._readers.spooling import Spool

_VECTOR_FIELDS = ("embedding", "vector", "values")
_ID_FIELDS = ("custom_id", "id", "_id", "key")  # a service's "index" starts again in each reply


def read_json(
    path: Path, asked: columns.Asked, spool: Spool
) -> tuple[np.ndarray, np.ndarray | None]:
    """The vectors, and the ids if there are any. The first record says where they are."""
    ids, name, id_name = [], None, None
    for where, value in _json_values(path):
        with cells.errors_at(where):
            if name is None:
                name, id_name = _choose_fields(_flatten(value, asked.vectors)[0], asked)
            records = _flatten(value, name)
            if id_name is not None:
                ids += _ids_of_records(records, id_name, name)
            elif columns.id_column(list(records[0]), None, _ID_FIELDS):
                raise ValueError("it has an id, where the first record has none")
        with cells.errors_at(f"{where}, field {name!r}"):
            vectors = [cells.parse_vector(record.get(name)) for record in records]
        for vector in vectors:
            spool.append(vector[None], where)
    return spool.array(), None if id_name is None else np.array(ids, object)


def _json_values(path: Path) -> Iterator[tuple[str, object]]:
    """Each line's value, or each item of the file's only array, with its place for an error."""
    documents = _json_documents(path)
    head = list(itertools.islice(documents, 2))
    only = head[0][1] if len(head) == 1 else None
    if isinstance(only, list) and all(isinstance(item, list | dict) for item in only):
        return ((f"item {place}", item) for place, item in enumerate(only))
    return ((f"line {number}", value) for number, value in itertools.chain(head, documents))


def _json_documents(path: Path) -> Iterator[tuple[int, object]]:
    """A value on each line; or one value over many lines, which has to be loaded whole."""
    for count, (number, line) in enumerate(text.numbered_lines(path)):
        try:
            value = _parse_json(line.strip(), number)
        except ValueError:
            if count or (line.strip() != "[" and {".jsonl", ".ndjson"} & set(path.suffixes)):
                raise
            yield number, _parse_json("".join(text.read_lines(path)), 1)
            return
        yield number, value


def _parse_json(document: str, number: int) -> object:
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


def _flatten(value: object, wanted: str | None, name: str = "") -> list[dict[str, object]]:
    """The flat records in a value, with names like "data.embedding". A list of objects gives one
    record for each, if they have the field `wanted`; by default, one that vectors usually have."""
    if isinstance(value, dict) and cells.is_spark_vector(value) and value["type"] in (0, 1):
        return [{f"{name}.values".lstrip("."): value}]
    if isinstance(value, dict) and not {"indices", "values"} <= set(value):  # which is sparse
        records: list[dict[str, object]] = [{}]
        for key, item in value.items():
            parts = _flatten(item, wanted, f"{name}.{key}" if name else key)
            records = [record | part for record in records for part in parts]
        return records
    if isinstance(value, list) and value and isinstance(value[0], dict):
        records = [record for item in value for record in _flatten(item, wanted, name)]
        if any(_is_wanted(*field, wanted) for record in records for field in record.items()):
            return records
    return [{name or "vector": value}]


def _is_wanted(name: str, value: object, wanted: str | None) -> bool:
    if wanted is not None:
        return name == wanted
    return (
        name.rpartition(".")[2].lower() in _VECTOR_FIELDS
        and _kind_of_json(value) is not ColumnKind.OTHER
    )


def _choose_fields(record: dict[str, object], asked: columns.Asked) -> tuple[str, str | None]:
    """The names of the vector's field and of the id's."""
    id_name = columns.id_column(list(record), asked.ids, _ID_FIELDS)
    kinds = {name: _kind_of_json(value) for name, value in record.items()}
    usual = [name for name, value in record.items() if _is_wanted(name, value, None)]
    if usual and asked.vectors is None:
        lists = [name for name in kinds if kinds[name] is ColumnKind.LIST]
        kinds = {name: kinds[name] for name in (*usual, *filter(columns.hints_at_vectors, lists))}
    (name,) = columns.vector_columns(kinds, asked.vectors, id_name)
    return name, id_name


def _kind_of_json(value: object) -> ColumnKind:
    if isinstance(value, list) and any(type(item) in (int, float) for item in value):
        return ColumnKind.LIST
    if isinstance(value, dict) and cells.is_spark_vector(value):
        return ColumnKind.LIST
    is_nested = isinstance(value, list) and any(
        _kind_of_json(item) is ColumnKind.LIST for item in value[:1]
    )
    is_text = isinstance(value, str) and cells.may_be_vector(value)
    return ColumnKind.ENCODED if is_nested or is_text else ColumnKind.OTHER


def _ids_of_records(records: list[dict[str, object]], name: str, vectors: str) -> list[str]:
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
