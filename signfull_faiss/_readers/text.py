"""The lines of a text file, and the formats that are read from them: word vectors, JSON and LIBSVM.

A JSON record is a list of numbers, or an object that holds one at any depth. An embedding service's
reply gives one vector for each input. Its `custom_id` is the id, or a:0, a:1 and so on if the
request `a` had several inputs. A line of LIBSVM is `label index:value ...`.
"""

import bz2
import gzip
import itertools
import json
import lzma
import random
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TextIO

import numpy as np
from scipy import sparse

from signfull_faiss._inputs.checks import MAX_D
from signfull_faiss._inputs.lazy_rows import Spool
from signfull_faiss._readers import tables
from signfull_faiss._readers.tables import ColumnKind

_OPENERS: dict[str, Callable[..., TextIO]] = {".gz": gzip.open, ".bz2": bz2.open, ".xz": lzma.open}
_HEAD = 100  # lines that are looked at, to tell a file's format
_NOT_UTF8 = (
    "it is not UTF-8 text, near {!r}; save it as UTF-8, or if it is compressed, end its name in "
    ".gz, .bz2 or .xz"
)
_VECTOR_FIELDS = ("embedding", "vector", "values")
_ID_FIELDS = ("custom_id", "id", "_id", "key")  # a service's "index" starts again in each reply


def read_lines(path: Path) -> Iterator[str]:
    """The lines of a UTF-8 file, with their ends. The file's name says if it is compressed."""
    opener = _OPENERS.get(path.suffix.lower(), open)
    try:
        with opener(path, "rt", encoding="utf-8", newline="") as file:
            for number, line in enumerate(file):
                if number == 0 and "\0" in line[:2]:  # UTF-16 can pass for UTF-8
                    raise UnicodeError(_NOT_UTF8.format(line[:20]))
                yield line.removeprefix("\ufeff")  # each of concatenated files may have the mark
    except UnicodeDecodeError as error:
        near = error.object[max(error.start - 10, 0) : error.start + 10]
        raise UnicodeError(_NOT_UTF8.format(near)) from None


def numbered_lines(path: Path) -> Iterator[tuple[int, str]]:
    """The lines that are not blank, each with its number."""
    return (pair for pair in enumerate(read_lines(path), start=1) if pair[1].strip())


def has_word_vectors(path: Path) -> bool:
    """Whether lines are a word and its numbers, between spaces. There, a quote is just a word."""
    head = [fields for _, fields in itertools.islice(_word_lines(path), _HEAD)]
    if _stated_count(head) is not None:
        return True
    if not head or len(head[0]) < 3 or not all(map(tables.FLOAT.fullmatch, head[0][1:])):
        return False
    is_header = all(map(str.isdecimal, head[0][1:]))  # such as "id 0 1 2"
    words = [fields[0] for fields in head]
    return not is_header and not tables.mostly(words, _is_part_of_table)


def read_word_vectors(path: Path, spool: Spool) -> tuple[np.ndarray, np.ndarray]:
    """The vectors and the words, in GloVe's format or in word2vec's."""
    stated = _stated_count([fields for _, fields in itertools.islice(_word_lines(path), 2)])
    words, start = [], 0 if stated is None else 1
    for number, (word, *values) in itertools.islice(_word_lines(path), start, None):
        with tables.errors_at(f"line {number}"):
            vector = tables.parse_floats(values)
        spool.append(vector[None], f"line {number}")
        words.append(word)
    if stated not in (None, len(words)):
        raise ValueError(
            f"line 1 says that it has {stated:,} vectors, and it has {len(words):,}; if that is "
            "meant, remove the line"
        )
    vectors = spool.array()
    tables.require_no_total(vectors, [word], number)
    return vectors, np.array(words, object)


def _word_lines(path: Path) -> Iterator[tuple[int, list[str]]]:
    for number, line in numbered_lines(path):  # a no-break space may be a word
        yield number, list(filter(None, line.rstrip().split(" ")))


def _stated_count(head: list[list[str]]) -> int | None:
    """The number of words, if the first line gives it and then their width, as word2vec's does."""
    if len(head) < 2 or len(head[0]) != 2 or not all(map(str.isdecimal, head[0])):
        return None
    count, d = map(int, head[0])
    is_plain_table = d == 1 and tables.is_number(head[1][0])
    return count if len(head[1]) == d + 1 > 1 and not is_plain_table else None


def _is_part_of_table(word: str) -> bool:
    """Whether a line's first word is a number, a quoted cell, or cells with another separator."""
    return tables.is_number(word) or bool(re.search(r'^".|^\[.|.[\t;|,]', word))


def read_json(
    path: Path, asked: tables.Asked, spool: Spool
) -> tuple[np.ndarray, np.ndarray | None]:
    """The vectors, and the ids if there are any. The first record says where they are."""
    ids, name, id_name = [], None, None
    for where, value in _json_values(path):
        with tables.errors_at(where):
            if name is None:
                name, id_name = _choose_fields(_flatten(value, asked.vectors)[0], asked)
            records = _flatten(value, name)
            if id_name is not None:
                ids += _ids_of_records(records, id_name, name)
            elif tables.id_column(list(records[0]), None, _ID_FIELDS):
                raise ValueError("it has an id, where the first record has none")
        with tables.errors_at(f"{where}, field {name!r}"):
            vectors = [tables.parse_vector(record.get(name)) for record in records]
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
    for count, (number, line) in enumerate(numbered_lines(path)):
        try:
            value = _parse_json(line.strip(), number)
        except ValueError:
            if count or (line.strip() != "[" and {".jsonl", ".ndjson"} & set(path.suffixes)):
                raise
            yield number, _parse_json("".join(read_lines(path)), 1)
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
    if isinstance(value, dict) and tables.is_spark_vector(value) and value["type"] in (0, 1):
        return [{f"{name}.values".lstrip("."): value}]
    if isinstance(value, dict) and not {"indices", "values"} <= set(value):  # unless sparse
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
    is_usual = name.rpartition(".")[2].lower() in _VECTOR_FIELDS
    return is_usual and _kind_of_json(value) is not ColumnKind.OTHER


def _choose_fields(record: dict[str, object], asked: tables.Asked) -> tuple[str, str | None]:
    """The names of the vector's field and of the id's."""
    id_name = tables.id_column(list(record), asked.ids, _ID_FIELDS)
    kinds = {name: _kind_of_json(value) for name, value in record.items()}
    usual = [name for name, value in record.items() if _is_wanted(name, value, None)]
    if usual and asked.vectors is None:
        lists = [name for name in kinds if kinds[name] is ColumnKind.LIST]
        kinds = {name: kinds[name] for name in (*usual, *filter(tables.hints_at_vectors, lists))}
    (name,) = tables.vector_columns(kinds, asked.vectors, id_name)
    return name, id_name


def _kind_of_json(value: object) -> ColumnKind:
    if isinstance(value, list) and any(type(item) in (int, float) for item in value):
        return ColumnKind.LIST
    if isinstance(value, dict) and tables.is_spark_vector(value):
        return ColumnKind.LIST
    if isinstance(value, list) and value and _kind_of_json(value[0]) is ColumnKind.LIST:
        return ColumnKind.ENCODED
    is_text = isinstance(value, str) and tables.may_be_vector(value)
    return ColumnKind.ENCODED if is_text else ColumnKind.OTHER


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


def is_libsvm(path: Path) -> bool:
    """Most fields must be index:value, so that a time of day in a table's text does not count."""
    head = itertools.islice(_libsvm_lines(path), _HEAD)
    entries = [field for _, fields in head for field in _without_label(fields)[:8]]
    return tables.mostly(entries, lambda field: bool(re.fullmatch(r"(\d+|qid):[^:]*", field)))


def read_libsvm(path: Path, most: int) -> tuple[sparse.csr_array, int]:
    """A uniform sample of at most `most` rows, and the total count. Index i is column i."""
    kept: dict[int, tuple[int, np.ndarray, np.ndarray]] = {}
    rng, total = random.Random(0), 0
    for total, (number, fields) in enumerate(_libsvm_lines(path), start=1):
        place = len(kept) if total <= most else rng.randrange(total)
        if place < most:
            kept[place] = number, *_parse_libsvm_line(number, fields)
    _, used, values = zip(*sorted(kept.values(), key=lambda row: row[0]), strict=True)
    indices, starts = np.concatenate(used), np.cumsum([0, *map(len, used)])
    shape = len(kept), indices.max(initial=0) + 1
    return sparse.csr_array((np.concatenate(values), indices, starts), shape), total


def _libsvm_lines(path: Path) -> Iterator[tuple[int, list[str]]]:
    for number, line in numbered_lines(path):
        fields = line.partition("#")[0].split()
        if fields:
            yield number, fields


def _without_label(fields: list[str]) -> list[str]:
    """A row of zeros is only its label, which must then be numbers, or it could be a title."""
    label = r"[-+\w.,]+" if len(fields) > 1 else r"[-+\d.,e]+"
    return fields[1:] if re.fullmatch(label, fields[0]) else fields


def _parse_libsvm_line(number: int, fields: list[str]) -> tuple[np.ndarray, np.ndarray]:
    entries: dict[int, float] = {}
    for field in _without_label(fields):
        index, _, value = field.partition(":")
        if index == "qid":
            continue
        try:
            column, weight = int(index), float(value)
        except ValueError:
            column = weight = -1
        if not 0 <= column < MAX_D or column in entries or not abs(weight) < tables.LARGEST_FLOAT:
            raise ValueError(
                f"line {number}: expected index:value, with each index once and a finite "
                f"value written like 0.5, got {field[:40]!r}"
            )
        entries[column] = weight
    return np.array(list(entries), np.int64), np.array(list(entries.values()), np.float32)
