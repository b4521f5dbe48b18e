"""Translate Haystack's filters. Anything unrecognised is an error, however deeply nested."""

from typing import Any

from haystack.document_stores.types import FilterPolicy, apply_filter_policy
from haystack.errors import FilterError

from signfull_faiss._documents import conditions
from signfull_faiss._documents.conditions import (
    Condition,
    all_of,
    any_of,
    join_listed,
    negated,
    one_of,
)
from signfull_faiss._documents.fields import plain_value, time_of

Filters = dict[str, Any] | None
_EXTRAS = ("blob", "sparse_embedding", "score")  # document fields that no filter can test
_COLUMNS = {"id": conditions.ID, "content": conditions.TEXT}


def _optional_condition(filters: Filters) -> Condition:
    return conditions.EVERY if filters in (None, {}) else _parse_filter(filters)


def _search_condition(policy: FilterPolicy, own: Filters, given: Filters) -> Condition | None:
    """Haystack merges only filters whose operators agree, and would drop the retriever's own."""
    both = []
    for filters in (own, given):
        _optional_condition(filters)
        is_other = filters and filters["operator"] in ("OR", "NOT")
        both.append({"operator": "AND", "conditions": [filters]} if is_other else filters)
    return _parse_filter(merged) if (merged := apply_filter_policy(policy, *both)) else None


def _change_condition(filters: Filters) -> Condition:
    if filters in (None, {}) or (parsed := _parse_filter(filters)).has_blank:
        raise FilterError(
            f"expected a filter with no empty part, got {filters!r}; nothing was changed. "
            "delete_all_documents deletes every document"
        )
    return parsed


def _parse_filter(filters: Any) -> Condition:
    if not isinstance(filters, dict):
        raise FilterError(f"expected a dictionary for a filter, got {filters!r}")
    needed = {"field", "operator", "value"} if "field" in filters else {"operator", "conditions"}
    if missing := needed - set(filters):
        raise FilterError(f"expected {min(missing)!r} in the filter {filters}")
    if unknown := set(filters) - needed:
        raise FilterError(f"expected no {unknown.pop()!r} in the filter {filters}")
    operator = filters["operator"]
    is_of_embedding = filters.get("field") == "embedding" and filters["value"] is None
    if is_of_embedding and operator in ("==", "!="):
        return negated(conditions.HAS_VECTOR) if operator == "==" else conditions.HAS_VECTOR
    if "field" in filters:
        return _parse_comparison(_parse_field(filters["field"]), operator, filters["value"])
    if operator not in ("AND", "OR", "NOT"):
        raise FilterError(f"expected AND, OR or NOT over conditions, got {operator!r}")
    if not isinstance(filters["conditions"], list | tuple):
        raise FilterError(f"expected a list of conditions, got {filters['conditions']!r}")
    joined = join_listed(
        map(_parse_filter, filters["conditions"]), any_of if operator == "OR" else all_of
    )
    return negated(joined) if operator == "NOT" else joined


def _parse_field(name: Any) -> conditions.Field:
    if not isinstance(name, str) or name in ("", "meta", "embedding", *_EXTRAS):
        raise FilterError(f"expected id, content or a field such as meta.year, got {name!r}")
    return _COLUMNS.get(name) or conditions.Field(name.removeprefix("meta."))


def _parse_comparison(field: conditions.Field, operator: str, given: Any) -> Condition:
    value = plain_value(given, path=(field.name,))
    if operator in conditions.ORDERS:
        if value is None:  # as Haystack's own tests of a store demand
            return any_of([])
        if not isinstance(value, int | float) and time_of(value) is None:
            raise FilterError(f"expected a number or an ISO date after {operator}, got {value!r}")
        return conditions.ordered(field, operator, value, by_the_clock=True)
    if operator not in ("==", "!=", "in", "not in"):
        raise FilterError(f"expected ==, !=, <, <=, >, >=, in or not in, got {operator!r}")
    if "in" in operator and not isinstance(given, list):
        raise FilterError(f"expected a list after {operator!r}, got {given!r}")
    equal = one_of(field, value if "in" in operator else [value], by_the_clock=True)
    return equal if operator in ("==", "in") else negated(equal)
