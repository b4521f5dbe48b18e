"""Filters on documents. Each adapter builds them from its framework's own syntax.

A field is a name in the metadata, or ID, TEXT or SOURCE. A missing field is None: it equals
None, differs from all else, and is neither above nor below anything. Numbers compare as in Python,
so True equals 1.

A filter may have any number of values, and be nested about 200 deep. Dates compare with dates and
with ISO text. One without a zone counts as UTC, but in Haystack it takes the other's zone.
"""

import json
import operator
from collections import defaultdict
from collections.abc import Callable, Iterable
from datetime import date
from functools import reduce
from sqlite3 import Connection
from typing import Any, NamedTuple

import numpy as np

from signfull_faiss._documents import fields


class Field(NamedTuple):
    name: str  # for one in the metadata, see `fields.paths_of`
    is_column: bool = False


ID, TEXT, SOURCE = (Field(name, is_column=True) for name in ("id", "text", "source"))
ORDERS = ("<", "<=", ">", ">=")

_ORDERINGS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
_OPERATORS = _ORDERINGS | {"==": operator.eq}
_MOST_VALUES = 900  # bound parameters in one SQL statement
_DAY = 86_400


class Condition(NamedTuple):
    """An SQL query for rows, or the AND, OR or NOT of other conditions.

    NumPy combines the results, so SQLite's limits on the size of a query do not apply.
    """

    sql: str
    parameters: tuple[object, ...] = ()
    parts: tuple["Condition", ...] = ()
    has_blank: bool = False  # some part of the caller's filter tests nothing
    field: str | None = None  # a name in the metadata, whose key is the query's first parameter


MetadataTest = Callable[[dict[str, Any]], object]
# Which documents: a condition, a list of ids, or a test that Python runs on each one's metadata.
Selection = Condition | list[str] | MetadataTest

EVERY = Condition("FROM documents")
HAS_VECTOR = Condition("FROM vectors")


def rows_where(connection: Connection, condition: Condition) -> np.ndarray:
    """The sorted numbers of the rows that match."""
    if condition.field is not None:
        return _rows_by_field(connection, condition.field, condition)
    if condition.sql.startswith("FROM"):
        return _select_rows(connection, condition.sql, *condition.parameters)
    parts = [rows_where(connection, part) for part in condition.parts]
    if condition.sql == "OR":
        return _unique_rows(np.concatenate([np.empty(0, np.int64), *parts]))
    if condition.sql == "NOT":
        return np.setdiff1d(rows_where(connection, EVERY), parts[0], assume_unique=True)
    return reduce(lambda a, b: np.intersect1d(a, b, assume_unique=True), parts)


def _rows_by_field(connection: Connection, name: str, condition: Condition) -> np.ndarray:
    first, *others = map(fields.key_of, fields.paths_of(connection, name))
    rows, earlier = _select_rows(connection, condition.sql, first, *condition.parameters), [first]
    for key in others:
        own = _select_rows(connection, condition.sql, key, *condition.parameters)
        taken = (_select_rows(connection, "FROM fields WHERE key = ?", one) for one in earlier)
        rows = np.union1d(rows, reduce(np.setdiff1d, taken, own))
        earlier.append(key)
    return rows


def _select_rows(connection: Connection, sql: str, *parameters: object) -> np.ndarray:
    # Fetching one string from SQLite is faster than fetching a tuple for each row.
    (listed,) = connection.execute(f"SELECT group_concat(row) {sql}", parameters).fetchone()
    return _unique_rows(np.fromstring(listed or "", np.int64, sep=","))


def all_of(conditions: Iterable[Condition]) -> Condition:
    return _join_conditions(tuple(conditions) or (EVERY,), "AND")


def any_of(conditions: Iterable[Condition]) -> Condition:
    return _join_conditions(tuple(conditions), "OR")


def join_listed(
    conditions: Iterable[Condition], join: Callable[..., Condition] = all_of
) -> Condition:
    """Join the conditions that a caller listed.

    An empty list, usually a mistake, sets `has_blank`.
    """
    parts = list(conditions)
    return join(parts) if parts else join(parts)._replace(has_blank=True)


def require_no_blank(which: Selection) -> None:
    """Refuse to delete or update by a filter with an empty part. A search accepts one."""
    if isinstance(which, Condition) and which.has_blank:
        raise ValueError(
            "a part of this filter is empty, so it could match every document; nothing was "
            "changed. Remove that part"
        )


def negated(condition: Condition) -> Condition:
    """The opposite of a condition. That of "in an empty list" tests nothing, so it is blank."""
    has_blank = condition.has_blank or _is_impossible(condition)
    return Condition("NOT", (), (condition,), has_blank)


def _is_impossible(condition: Condition) -> bool:
    """Whether no document could match, whatever the store holds, as with an OR of no parts."""
    if condition.sql == "OR":
        return all(map(_is_impossible, condition.parts))
    return condition.sql == "AND" and any(map(_is_impossible, condition.parts))


def present(field: Field) -> Condition:
    return _test_field(field, (), "{} IS NOT NULL")


def one_of(field: Field, values: Iterable[object], by_the_clock: bool = False) -> Condition:
    """The field equals one of the values.

    With `by_the_clock`, dates match if they denote the same instant: see `_compare_by_the_clock`.
    """
    by_kind, conditions = defaultdict(list), []
    for value in (fields.plain_value(one, path=(field.name,)) for one in values):
        kind, plain = fields.kind_and_value(value)
        if value is None:
            conditions.append(negated(present(field)))
        elif by_the_clock and not field.is_column and fields.moment_of(value):
            conditions.append(_compare_by_the_clock(field, "==", value))
        elif kind == fields.OTHER or _is_huge(value):
            conditions.append(_compare_in_python(field, "==", value))
        else:
            by_kind[kind].append(plain)
    return any_of([*conditions, *(_test_values(field, *alike) for alike in by_kind.items())])


def ordered(field: Field, order: str, value: object, by_the_clock: bool = False) -> Condition:
    """The field is above or below a value.

    Numbers compare with numbers, dates with dates, and other text with text.
    """
    if order not in ORDERS:
        raise ValueError(f"expected a comparison among {ORDERS}, got {order!r}")
    value = fields.plain_value(value, path=(field.name,))
    seconds = None if field.is_column else fields.time_of(value)
    if _is_huge(value):
        return _compare_in_python(field, order, value)
    if seconds is not None and by_the_clock:
        return _compare_by_the_clock(field, order, value)
    kind, plain = fields.kind_and_value(value) if seconds is None else (fields.TIME, seconds)
    if kind == fields.OTHER:
        raise ValueError(f"expected a number, a date or text after {order}, got {value!r}")
    usual = _test_field(field, _comparable_kinds(kind), f"{{}} {order} ?", plain)
    if kind in fields.NUMBERS:
        return any_of([usual, _compare_with_huge(field, order, plain)])
    return usual


def contains(field: Field, value: object) -> Condition:
    """The field has the value as in Python's `in`: as a member of a list, or in a text."""
    value = fields.plain_value(value, path=(field.name,))
    kind, plain = fields.kind_and_value(value)
    if kind in (fields.OTHER, fields.TIME) or _is_huge(value):
        wanted = fields.to_json(value), kind == fields.TIME
        return _test_field(field, (fields.OTHER,), "has_member({}, ?, ?)", *wanted)
    kinds = tuple(one + fields.MEMBER for one in _comparable_kinds(kind))
    in_text = [has_text(field, value)] if isinstance(value, str) else []
    return any_of([_test_field(field, kinds, "{} = ?", plain), *in_text])


def has_text(field: Field, text: object, fold_case: bool = False) -> Condition:
    if not isinstance(text, str):
        raise TypeError(f"expected text to look for, got {text!r}")
    holds = _test_field(field, (fields.TEXT,), f"holds({{}}, ?, {fold_case:d})", text)
    return holds._replace(has_blank=not text)  # every text has the empty one in it


def extra_among(key: str, values: tuple[str, ...]) -> Condition:
    """Test a key of `extra`, the data that a framework stores beside the metadata."""
    test = f"json_extract(extra, ?) IN ({','.join('?' * len(values))})"
    return Condition(f"FROM documents WHERE {test}", (f"$.{key}", *values))


def register_functions(connection: Connection) -> None:
    for function in (_holds, _has_member, _compares, _compares_moments):
        connection.create_function(function.__name__[1:], 3, function, deterministic=True)


def _holds(whole: object, part: str, fold_case: bool) -> bool:
    """A substring test in Python, because SQLite's lower() handles only ASCII."""
    return isinstance(whole, str) and (
        part.lower() in whole.lower() if fold_case else part in whole
    )


def _has_member(stored: str, wanted: str, is_date: bool) -> bool:
    members, value = json.loads(stored), json.loads(wanted)
    if not isinstance(members, list):
        return False
    if is_date:
        return fields.time_of(value) in map(fields.time_of, members)
    return any(member == value for member in members)


def _compares(stored: str | float, order: str, wanted: str) -> bool:
    stored = json.loads(stored) if isinstance(stored, str) else stored
    return _OPERATORS[order](stored, json.loads(wanted))


def _compares_moments(stored: str, order: str, wanted: str) -> bool:
    a, b = fields.moment_of(stored), fields.moment_of(wanted)
    if a and b and (a.tzinfo is None) != (b.tzinfo is None):
        a, b = a.replace(tzinfo=None), b.replace(tzinfo=None)
    return a is not None and b is not None and _OPERATORS[order](a, b)


def _compare_by_the_clock(field: Field, order: str, value: object) -> Condition:
    """Compare times. A time without a zone is taken to be in the other time's zone.

    The zone matters only for times within a day or so of each other, so only nearby dates are
    compared in Python.
    """
    moment, seconds = fields.moment_of(value), fields.time_of(value)
    assert moment and seconds is not None
    days = (min(max(moment.toordinal() + n, 1), date.max.toordinal()) for n in (-3, 3))
    first, last = (date.fromordinal(day).isoformat() for day in days)
    test = "{0} BETWEEN ? AND ? AND compares_moments({0}, ?, ?)"
    near = _test_field(field, (fields.TEXT,), test, first, last + "~", order, moment.isoformat())
    if order == "==":
        return near
    bound = seconds + (_DAY if ">" in order else -_DAY)
    far = _test_field(field, (fields.TIME,), f"{{}} {order} ?", bound)
    return any_of([near, far])


def _is_huge(value: object) -> bool:
    return isinstance(value, int | float) and abs(value) >= 2**63


def _compare_in_python(field: Field, order: str, value: object) -> Condition:
    """Compare what SQL cannot: lists, dictionaries, and integers of over 64 bits."""
    kinds = fields.NUMBERS if _is_huge(value) else (fields.OTHER,)
    usual = _test_field(field, kinds, "compares({}, ?, ?)", order, fields.to_json(value))
    return any_of([usual, _compare_with_huge(field, order, value)]) if _is_huge(value) else usual


def _compare_with_huge(field: Field, order: str, value: object) -> Condition:
    """Compare with stored integers of over 64 bits, which are kept as decimal text."""
    test = "{0} >= '-' AND {0} < ':' AND compares({0}, ?, ?)"
    return _test_field(field, (fields.OTHER,), test, order, fields.to_json(value))


def _comparable_kinds(kind: int) -> tuple[int, ...]:
    return fields.NUMBERS if kind in fields.NUMBERS else (kind,)


def _test_values(field: Field, kind: int, values: list[object]) -> Condition:
    parts = (values[start : start + _MOST_VALUES] for start in range(0, len(values), _MOST_VALUES))
    return any_of(
        _test_field(field, _comparable_kinds(kind), f"{{}} IN ({','.join('?' * len(part))})", *part)
        for part in parts
    )


def _test_field(field: Field, kinds: tuple[int, ...], test: str, *values: object) -> Condition:
    """The field passes a test in SQL, where {} is its value. Empty `kinds` matches any kind."""
    if not field.is_column:
        of_kind = f"AND kind IN ({','.join(map(str, kinds))})" if kinds else ""
        sql = f"FROM fields WHERE key = ? {of_kind} AND {test.format('value')}"
        return Condition(sql, values, field=field.name)
    if kinds not in ((), (fields.TEXT,)):
        return any_of([])
    return Condition(f"FROM documents WHERE {test.format(field.name)}", values)


def _join_conditions(parts: tuple[Condition, ...], word: str) -> Condition:
    has_blank = any(part.has_blank for part in parts)
    return parts[0] if len(parts) == 1 else Condition(word, (), parts, has_blank)


def _unique_rows(rows: np.ndarray) -> np.ndarray:
    """The sorted rows without repeats. `np.unique` is several times slower."""
    rows.sort()
    return rows[np.diff(rows, prepend=0) > 0]
