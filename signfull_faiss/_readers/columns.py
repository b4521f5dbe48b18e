"""Which columns of a table are the vectors, and which the ids."""

import re
from collections.abc import Sequence
from typing import NamedTuple

_PANDAS_INDEX = ("", "unnamed: 0", "__index_level_0__")
_ID_NAMES = ("id", "ids", "_id", "index", "idx", "row", "key", *_PANDAS_INDEX)


class Asked(NamedTuple):
    """The columns that the user has named."""

    vectors: str | None = None
    ids: str | None = None


def id_column(
    names: Sequence[str], asked: str | None, usual: Sequence[str] = _ID_NAMES
) -> str | None:
    if asked is not None:
        if asked not in names:
            raise ValueError(f"no column is called {asked!r}; there are {_some(names)}")
        return asked
    by_plain_name = {name.strip().lower(): name for name in reversed(names)}
    return next((by_plain_name[name] for name in usual if name in by_plain_name), None)


def vector_columns(
    names: Sequence[str], lists: Sequence[str], numbers: Sequence[str], asked: str | None
) -> list[str]:
    """One column of lists, or else the numeric columns. `asked` is a column's name or a prefix."""
    numbers = [name for name in numbers if name.strip().lower() not in _ID_NAMES]
    if asked is not None:
        chosen = [asked] if asked in lists else [name for name in numbers if _stem(name) == asked]
        if not chosen:
            raise ValueError(f"no column of vectors is called {asked!r}; there are {_some(names)}")
        return _in_order(chosen)
    if len(lists) > 1:
        raise ValueError(f"the vectors could be any of {_some(lists)}: choose with --column")
    if lists:
        return list(lists)
    if not numbers:
        raise ValueError(f"no column holds vectors or numbers; there are {_some(names)}")
    # Numbered columns (v0, v1, ...) mixed with others (label, price) are ambiguous.
    stems = list(dict.fromkeys(map(_stem, numbers)))
    if 1 < len(stems) < len(numbers):
        raise ValueError(
            f"the vectors could be the columns named {_some(stems)}, with or without a number: "
            "choose with --column"
        )
    return _in_order(numbers) if len(stems) == 1 else numbers


def _in_order(names: list[str]) -> list[str]:
    """Sort columns by number, so that database and query files agree whatever their order."""
    return sorted(names, key=lambda name: int(next(iter(re.findall(r"\d+$", name.strip())), -1)))


def _stem(name: str) -> str:
    return re.sub(r"[_ .-]*\d+$", "", name.strip())


def _some(names: Sequence[str]) -> str:
    return ", ".join(map(repr, names[:12])) + ", ..." * (len(names) > 12)
