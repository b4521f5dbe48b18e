"""Translate LangChain's filters. Anything unrecognised is an error, however deeply nested."""

from typing import Any

from signfull_faiss._documents import conditions
from signfull_faiss._documents.conditions import Condition, all_of, any_of, group, negated, one_of

_ORDERS = {"$lt": "<", "$lte": "<=", "$gt": ">", "$gte": ">="}
_LOGIC = ("$and", "$or", "$not")


def explicit(filter: Any) -> dict[str, Any]:
    """Check a filter, and rewrite it with one key in each dictionary.

    LangChain's own FAISS store would ignore any keys next to a logical operator.
    """
    if not isinstance(filter, dict):
        raise ValueError(f"expected a dictionary or a function for a filter, got {filter!r}")
    if len(filter) != 1:
        return {"$and": [explicit({key: value}) for key, value in filter.items()]}
    ((key, value),) = filter.items()
    if key == "$not":
        return {key: explicit(value)}
    if key in _LOGIC:
        if not isinstance(value, list | tuple):
            raise ValueError(f"expected a list of filters after {key}, got {value!r}")
        return {key: list(map(explicit, value))}
    if not isinstance(key, str) or key.startswith("$") or _lacks_its_dollar(key, value):
        raise ValueError(f"expected a field's name, $and, $or or $not in a filter, got {key!r}")
    for operand in value.values() if isinstance(value, dict) else [value]:
        _require_plain(operand)
    return filter


def condition(filter: Any) -> Condition:
    return _condition(explicit(filter))


def _condition(filter: dict[str, Any]) -> Condition:
    ((key, value),) = filter.items()
    if key == "$not":
        return negated(_condition(value))
    if key in _LOGIC:
        return group(map(_condition, value), all_of if key == "$and" else any_of)
    if isinstance(value, dict):
        return group(_comparison((key,), *pair) for pair in value.items())
    return one_of((key,), value if isinstance(value, list) else [value])


def _comparison(field: tuple[str], operator: str, value: Any) -> Condition:
    if operator in _ORDERS:
        return conditions.ordered(field, _ORDERS[operator], value)
    if operator == "$contains":
        return conditions.contains(field, value)
    if operator in ("$eq", "$ne", "$neq"):
        equal = one_of(field, [value])
    elif operator in ("$in", "$nin") and isinstance(value, list | tuple | set):
        equal = one_of(field, value)
    else:
        raise ValueError(
            f"expected $eq, $ne, $contains, {', '.join(_ORDERS)}, or $in or $nin with a list; "
            f"got {operator!r}: {value!r}"
        )
    return equal if operator in ("$eq", "$in") else negated(equal)


def _lacks_its_dollar(key: str, value: Any) -> bool:
    has_filters = isinstance(value, list | tuple) and any(isinstance(v, dict) for v in value)
    return has_filters and f"${key.lower()}" in _LOGIC


def _require_plain(value: Any) -> None:
    """An operator inside a value would be compared as data, and so match nothing."""
    if isinstance(value, dict):
        if misplaced := [key for key in value if str(key).startswith("$")]:
            raise ValueError(f"expected a value to compare with, got the operator {misplaced[0]!r}")
        value = list(value.values())
    for part in value if isinstance(value, list | tuple) else ():
        _require_plain(part)
