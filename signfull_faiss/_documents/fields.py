"""Metadata as typed entries that SQL can look up. Keys and values are always bound parameters.

Every value that is written, filtered by or grouped by goes through `plain_value`, and every field's
name through `paths_of`.
"""

import json
import math
import re
from collections.abc import Callable, Iterator, Mapping
from datetime import UTC, date, datetime
from functools import lru_cache
from sqlite3 import Connection
from typing import Any

import numpy as np

KeyPath = tuple[str | int, ...]  # the keys, and the places in lists, that lead to a value

# Kinds. A member of a list has its own kind plus MEMBER; a date is both TEXT and TIME.
NUMBER, TEXT, FLAG, TIME, OTHER = range(5)
MEMBER = 8
NUMBERS = NUMBER, FLAG

_DATE = re.compile(r"\d{4}-\d\d-\d\d([Tt ]|$)")
_MISSING_IN_PANDAS = ("NaTType", "NAType")


def to_json(value: object) -> str:
    return _ENCODER.encode(value)


@lru_cache(4096)
def key_of(path: KeyPath) -> str:
    return json.dumps(path)


def paths_of(connection: Connection, name: str, above: KeyPath = ()) -> Iterator[KeyPath]:
    """The paths at which documents have a field. A dot leads into nested metadata, or is in a key.

    If one document has several of these paths, the first is the one that counts.
    """
    yield (*above, name)
    for dot in reversed(list(re.finditer(r"\.", name))):
        path, rest = (*above, name[: dot.start()]), name[dot.end() :]
        if connection.execute("SELECT 1 FROM fields WHERE key = ?", [key_of(path)]).fetchone():
            _require_no_list(connection, path, rest.partition(".")[0])
            yield from paths_of(connection, rest, path)


def plain_value(
    value: object, other: Callable[[object], object] | None = None, path: KeyPath = ()
) -> Any:
    """A value as None, a bool, a number, text, a date or a datetime, or a list or dict of those.

    `other` converts any other type of value or key, which is otherwise an error.
    """
    if value is None or type(value) in (str, int, float, bool):
        return value
    if type(value).__name__ in _MISSING_IN_PANDAS or value is np.ma.masked:
        return None
    if isinstance(value, Mapping):
        odd = [key for key in value if not isinstance(key, str)]
        if odd and not other:
            raise TypeError(f"expected text keys in {_describe_path(path)}, got {odd[0]!r}")
        keys = (key if isinstance(key, str) else str(key) for key in value)
        pairs = zip(keys, value.values(), strict=True)
        return {key: plain_value(item, other, (*path, key)) for key, item in pairs}
    if isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim):
        return [plain_value(item, other, (*path, place)) for place, item in enumerate(value)]
    if isinstance(value, date):  # pandas has a kind of its own, with nanoseconds
        return _parse_date(value.isoformat())
    if isinstance(value, np.generic | np.ndarray):
        scalar = value[()] if isinstance(value, np.ndarray) else value
        return plain_value(_from_numpy(scalar), other, path)
    if isinstance(value, str | int | float):
        return value
    if hasattr(value, "tolist"):  # a pandas column, or a tensor
        return plain_value(value.tolist(), other, path)
    if other:
        return plain_value(other(value), None, path)
    raise TypeError(
        "expected text, numbers, booleans, dates, None, lists or dictionaries in "
        f"{_describe_path(path)}, got {type(value).__name__}"
    )


def without_dates(value: object, dates: list[KeyPath], path: KeyPath = ()) -> object:
    """A plain value with text for each date. The paths of those are added to `dates`."""
    if isinstance(value, dict):
        return {key: without_dates(item, dates, (*path, key)) for key, item in value.items()}
    if isinstance(value, list):
        return [without_dates(item, dates, (*path, place)) for place, item in enumerate(value)]
    if isinstance(value, date):
        dates.append(path)
        return value.isoformat()
    return value


def with_dates(metadata: dict[str, Any], dates: list[KeyPath]) -> dict[str, Any]:
    """The reverse of `without_dates`. A time zone returns as a UTC offset."""
    for *path, last in dates:
        holder: Any = metadata
        for key in path:
            holder = holder[key]
        text = holder[last]
        holder[last] = None if text == "NaT" else _parse_date(text)  # earlier releases wrote NaT
    return metadata


def entries(value: object, path: KeyPath = ()) -> Iterator[tuple[str, int, object]]:
    """The key, kind and value of every entry of a document's metadata. None has no entry."""
    if isinstance(value, dict):
        for key, item in value.items():
            yield from entries(item, (*path, key))
    if path and value is not None:
        key = key_of(path)
        yield key, *kind_and_value(value)
        seconds = time_of(value)
        if seconds is not None:
            yield key, TIME, seconds
        if isinstance(value, list):
            for kind, member in map(kind_and_value, value):
                yield key, kind + MEMBER, member


def kind_and_value(value: object) -> tuple[int, object]:
    """The kind of a plain value, and what SQL compares."""
    if isinstance(value, date):
        return TIME, time_of(value)
    if isinstance(value, str):
        return TEXT, value
    if isinstance(value, bool):
        return FLAG, value
    if isinstance(value, int) and abs(value) < 2**63:
        return NUMBER, value
    if isinstance(value, float) and not math.isnan(value):
        return NUMBER, value
    return OTHER, json.dumps(value, default=_for_json, sort_keys=True)


def moment_of(value: object) -> datetime | None:
    """A datetime from a datetime, a date or ISO text, and None from anything else."""
    value = value.isoformat() if isinstance(value, date) else value
    if not (isinstance(value, str) and _DATE.match(value)):
        return None
    try:
        return datetime.fromisoformat(value)
    except ValueError:
        return None


def time_of(value: object) -> float | None:
    """The Unix time of `moment_of(value)`. A time without a zone is taken as UTC."""
    moment = moment_of(value)
    return None if moment is None else moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()


def _parse_date(text: str) -> date:
    return (datetime if "T" in text else date).fromisoformat(text)


def _from_numpy(value: object) -> object:
    """A NumPy scalar as Python's. Its `item` alone would give nanoseconds as an integer."""
    if isinstance(value, np.datetime64):
        is_day = np.datetime_data(value.dtype)[0] in ("Y", "M", "W", "D")
        moment = value.astype("M8[D]" if is_day else "M8[us]").item()
        if isinstance(moment, int):
            raise ValueError(f"expected a date in the years 1 to 9999, got {value}")
        return moment
    if isinstance(value, np.timedelta64):
        return value.astype("m8[us]").item()
    if isinstance(value, np.inexact):  # a long double has no `item` but itself
        return float(value) if isinstance(value, np.floating) else complex(value)
    return value.item() if isinstance(value, np.generic) else value


def _require_no_list(connection: Connection, path: KeyPath, key: str) -> None:
    """Refuse a dot into a list: the field would seem missing, and pass a filter against it."""
    query = f"SELECT 1 FROM fields WHERE key = ? AND kind >= {MEMBER} AND (? OR instr(value, ?))"
    if connection.execute(query, (key_of(path), key.isdecimal(), json.dumps(key) + ":")).fetchone():
        raise ValueError(
            f"{_describe_path(path)} is a list in some documents, and a dot cannot lead into one: "
            f"test what it contains, or keep {key!r} in a field of its own"
        )


def _describe_path(path: KeyPath) -> str:
    return "metadata" + "".join(f"[{key!r}]" for key in path)


def _for_json(value: object) -> object:
    value = plain_value(value)
    return value.isoformat() if isinstance(value, date) else value


_ENCODER = json.JSONEncoder(default=_for_json, separators=(",", ":"))
