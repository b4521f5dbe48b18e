"""Metadata as typed entries that SQL can look up. No key or value ever enters a statement."""

import json
import math
import re
from collections.abc import Iterator, Mapping
from datetime import UTC, datetime
from typing import Any

import numpy as np

# Kinds. A member of a list has its own kind plus MEMBER; a date is both TEXT and TIME.
NUMBER, TEXT, FLAG, TIME, OTHER = range(5)
MEMBER = 8

_DATE = re.compile(r"\d{4}-\d\d-\d\d([Tt ]|$)")


def to_json(value: Any) -> str:
    return json.dumps(value, default=_plain, separators=(",", ":"))


def key_of(path: tuple[str, ...]) -> str:
    return json.dumps(path)


def checked(value: Any, path: tuple[Any, ...] = ()) -> Any:
    """The value, once it is sure to come back from JSON as it is."""
    where = "metadata" + "".join(f"[{key!r}]" for key in path)
    if isinstance(value, Mapping):
        if odd := [key for key in value if not isinstance(key, str)]:
            raise TypeError(f"expected text keys in {where}, got {odd[0]!r}")
        return {key: checked(item, (*path, key)) for key, item in value.items()}
    value = value.tolist() if isinstance(value, np.generic | np.ndarray) else value
    if isinstance(value, list | tuple):
        return [checked(item, (*path, place)) for place, item in enumerate(value)]
    if value is None or isinstance(value, str | int | float):
        return value
    raise TypeError(
        f"expected text, numbers, booleans, None, lists or dictionaries in {where}, got "
        f"{type(value).__name__}; give a date as its isoformat()"
    )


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
    if isinstance(value, datetime):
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


def time_of(value: Any) -> float | None:
    """The seconds of a datetime or of an ISO date. One without a zone is taken as UTC."""
    if isinstance(value, str) and _DATE.match(value):
        try:
            value = datetime.fromisoformat(value)
        except ValueError:
            return None
    if not isinstance(value, datetime):
        return None
    return (value if value.tzinfo else value.replace(tzinfo=UTC)).timestamp()


def _plain(value: Any) -> Any:
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    raise TypeError(f"expected a value that JSON can hold, got {type(value).__name__}")
