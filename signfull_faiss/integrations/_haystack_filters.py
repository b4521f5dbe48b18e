"""Translate Haystack's filters. Anything unrecognised is an error, however deeply nested."""

from typing import Any

from haystack.errors import FilterError

from signfull_faiss._documents import conditions
from signfull_faiss._documents.conditions import Condition, all_of, any_of, group, negated, one_of
from signfull_faiss._documents.fields import time_of

Filters = dict[str, Any] | None
EXTRAS = ("blob", "sparse_embedding", "score")  # document fields that no filter can test
_COLUMNS = {"id": conditions.ID, "content": conditions.TEXT}


def condition(filters: Filters) -> Condition:
    return conditions.EVERY if filters in (None, {}) else _parsed(filters)


def for_change(filters: Filters) -> Condition:
    if filters in (None, {}) or (parsed := _parsed(filters)).has_blank:
        raise FilterError(
            f"expected a filter with no empty part, got {filters!r}; nothing was changed. "
            "delete_all_documents deletes every document"
        )
    return parsed


def _parsed(filters: Any) -> Condition:
    if not isinstance(filters, dict):
        raise FilterError(f"expected a dictionary for a filter, got {filters!r}")
    needed = {"field", "operator", "value"} if "field" in filters else {"operator", "conditions"}
    if missing := needed - set(filters):
        raise FilterError(f"expected {min(missing)!r} in the filter {filters}")
    if unknown := set(filters) - needed:
        raise FilterError(f"expected no {unknown.pop()!r} in the filter {filters}")
    operator = filters["operator"]
    if (filters.get("field"), filters.get("value")) == ("embedding", None) and operator in (
        "==",
        "!=",
    ):
        return negated(conditions.HAS_VECTOR) if operator == "==" else conditions.HAS_VECTOR
    if "field" in filters:
        return _comparison(_field(filters["field"]), operator, filters["value"])
    if operator not in ("AND", "OR", "NOT"):
        raise FilterError(f"expected AND, OR or NOT over conditions, got {operator!r}")
    if not isinstance(filters["conditions"], list | tuple):
        raise FilterError(f"expected a list of conditions, got {filters['conditions']!r}")
    joined = group(map(_parsed, filters["conditions"]), any_of if operator == "OR" else all_of)
    return negated(joined) if operator == "NOT" else joined


def _field(name: Any) -> conditions.Field:
    if not isinstance(name, str) or name in ("", "meta", "embedding", *EXTRAS):
        raise FilterError(f"expected id, content or a field such as meta.year, got {name!r}")
    return _COLUMNS.get(name) or tuple(name.removeprefix("meta.").split("."))


def _comparison(field: conditions.Field, operator: str, value: Any) -> Condition:
    if operator in conditions.ORDERS:
        if not isinstance(value, int | float | None) and time_of(value) is None:
            raise FilterError(f"expected a number or an ISO date after {operator}, got {value!r}")
        return conditions.ordered(field, operator, value, by_the_clock=True)
    if operator not in ("==", "!=", "in", "not in"):
        raise FilterError(f"expected ==, !=, <, <=, >, >=, in or not in, got {operator!r}")
    if "in" in operator and not isinstance(value, list):
        raise FilterError(f"expected a list after {operator!r}, got {value!r}")
    equal = one_of(field, value if "in" in operator else [value], by_the_clock=True)
    return equal if operator in ("==", "in") else negated(equal)
