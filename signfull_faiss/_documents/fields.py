"""Metadata as typed entries that SQL can look up. Keys and values are always bound parameters."""

import json
import math
import re
from collections.abc import Iterator, Mapping
from datetime import UTC, date, datetime
from functools import lru_cache, reduce
from operator import getitem
from typing import Any

import numpy as np

# Kinds. A member of a list has its own kind plus MEMBER; a date is both TEXT and TIME.
NUMBER, TEXT, FLAG, TIME, OTHER = range(5)
MEMBER = 8
NUMBERS = NUMBER, FLAG

_DATE = re.compile(r"\d{4}-\d\d-\d\d([Tt ]|$)")


def to_json(value: Any) -> str:
    return _ENCODER.encode(value)


@lru_cache(4096)
def key_of(path: tuple[str, ...]) -> str:
    return json.dumps(path)


def checked(value: Any, dates: list[Any], path: tuple[Any, ...] = ()) -> Any:
    """Convert a value to JSON types. A date becomes text, and its path is added to `dates`."""
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, Mapping):
        if odd := [key for key in value if not isinstance(key, str)]:
            raise TypeError(f"expected text keys in {_where(path)}, got {odd[0]!r}")
        return {key: checked(item, dates, (*path, key)) for key, item in value.items()}
    if isinstance(value, np.generic | np.ndarray):
        return checked(value.tolist(), dates, path)
    if isinstance(value, list | tuple):
        return [checked(item, dates, (*path, place)) for place, item in enumerate(value)]
    if isinstance(value, date):
        dates.append(path)
        return value.isoformat()
    raise TypeError(
        f"expected text, numbers, booleans, dates, None, lists or dictionaries in {_where(path)}, "
        f"got {type(value).__name__}"
    )


def with_dates(metadata: dict[str, Any], dates: list[Any]) -> dict[str, Any]:
    """Restore the dates that `checked` turned into text. A time zone returns as a UTC offset."""
    for *path, last in dates:
        owner = reduce(getitem, path, metadata)
        owner[last] = (datetime if "T" in owner[last] else date).fromisoformat(owner[last])
    return metadata


def entries(value: Any, path: tuple[str, ...] = ()) -> Iterator[tuple[str, int, Any]]:
    """The key, kind and value of every entry of a document's metadata. None has no entry."""
    if isinstance(value, dict):
        for key, item in value.items():
            yield from entries(item, (*path, key))
    if path and value is not None:
        key = key_of(path)
        yield key, *typed(value)
        if (seconds := time_of(value)) is not None:
            yield key, TIME, seconds
        for kind, member in map(typed, value if isinstance(value, list) else ()):
            yield key, kind + MEMBER, member


def typed(value: Any) -> tuple[int, Any]:
    value = value.tolist() if isinstance(value, np.generic) else value
    if isinstance(value, date):
        return TIME, time_of(value)
    if isinstance(value, str):
        return TEXT, value
    if isinstance(value, bool):
        return FLAG, value
    if (isinstance(value, int) and abs(value) < 2**63) or (
        isinstance(value, float) and not math.isnan(value)
    ):
        return NUMBER, value
    return OTHER, json.dumps(value, default=_plain, sort_keys=True)


def moment_of(value: Any) -> datetime | None:
    """A datetime from a datetime, a date or ISO text, and None from anything else."""
    value = value.isoformat() if isinstance(value, date) else value
    try:
        is_date = isinstance(value, str) and _DATE.match(value)
        return datetime.fromisoformat(value) if is_date else None
    except ValueError:
        return None


def time_of(value: Any) -> float | None:
    """The Unix time of `moment_of(value)`. A time without a zone is taken as UTC."""
    moment = moment_of(value)
    return None if moment is None else moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()


def _where(path: tuple[Any, ...]) -> str:
    return "metadata" + "".join(f"[{key!r}]" for key in path)


def _plain(value: Any) -> Any:
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    if isinstance(value, date):
        return value.isoformat()
    raise TypeError(f"expected a value that JSON can hold, got {type(value).__name__}")


_ENCODER = json.JSONEncoder(default=_plain, separators=(",", ":"))
