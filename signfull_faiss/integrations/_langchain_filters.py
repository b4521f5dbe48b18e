"""Translate LangChain's filters. Anything unrecognised is an error, however deeply nested."""

from collections.abc import Set
from typing import Any

from signfull_faiss._documents import conditions, fields
from signfull_faiss._documents.conditions import (
    Condition,
    Field,
    all_of,
    any_of,
    join_listed,
    negated,
    one_of,
)

_ORDERS = {"$lt": "<", "$lte": "<=", "$gt": ">", "$gte": ">="}
_LOGIC = ("$and", "$or", "$not")


def _parse_filter(filter: Any) -> Condition:
    """All the keys of a dictionary must hold, even those beside a logical operator."""
    if not isinstance(filter, dict):
        raise ValueError(f"expected a dictionary or a function for a filter, got {filter!r}")
    return join_listed(_parse_item(key, value) for key, value in filter.items())


def _parse_item(key: Any, value: Any) -> Condition:
    if key == "$not":
        return negated(_parse_filter(value))
    if key in _LOGIC:
        if not isinstance(value, list | tuple):
            raise ValueError(f"expected a list of filters after {key}, got {value!r}")
        return join_listed(map(_parse_filter, value), all_of if key == "$and" else any_of)
    if not isinstance(key, str) or key.startswith("$") or _lacks_its_dollar(key, value):
        raise ValueError(f"expected a field's name, $and, $or or $not in a filter, got {key!r}")
    if isinstance(value, dict):
        if not value:
            raise ValueError(
                f"expected a value or an operator for {key!r}, got an empty dictionary; "
                'to compare with that, write {"$eq": {}}'
            )
        return all_of(_parse_comparison(Field(key), *pair) for pair in value.items())
    if isinstance(value, Set) or getattr(value, "ndim", 0) > 0:
        raise ValueError(f"expected $eq or $in before the value of {key!r}, got {value!r}")
    return _parse_comparison(Field(key), "$in" if isinstance(value, list) else "$eq", value)


def _parse_comparison(field: Field, operator: str, given: Any) -> Condition:
    is_set = isinstance(given, Set) and operator in ("$in", "$nin")
    _require_plain(
        value := fields.plain_value(list(given) if is_set else given, path=(field.name,))
    )
    if operator in _ORDERS:
        return conditions.ordered(field, _ORDERS[operator], value)
    if operator == "$contains":
        return conditions.contains(field, value)
    if operator in ("$eq", "$ne", "$neq"):
        equal = one_of(field, [value])
    elif operator in ("$in", "$nin") and isinstance(value, list):
        equal = one_of(field, value)
    else:
        raise ValueError(
            f"expected $eq, $ne, $contains, {', '.join(_ORDERS)}, or $in or $nin with a list; "
            f"got {operator!r}: {given!r}"
        )
    return equal if operator in ("$eq", "$in") else negated(equal)


def _lacks_its_dollar(key: str, value: Any) -> bool:
    has_filters = isinstance(value, list | tuple) and any(isinstance(v, dict) for v in value)
    return has_filters and f"${key.lower()}" in _LOGIC


def _require_plain(value: Any) -> None:
    """An operator inside a value would be compared as data, and so match nothing."""
    if isinstance(value, dict):
        if misplaced := [key for key in value if key.startswith("$")]:
            raise ValueError(f"expected a value to compare with, got the operator {misplaced[0]!r}")
        value = list(value.values())
    for part in value if isinstance(value, list) else ():
        _require_plain(part)
