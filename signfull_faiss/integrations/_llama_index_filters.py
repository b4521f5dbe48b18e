"""Translate LlamaIndex's filters. Anything unrecognised is an error, however deeply nested."""

from typing import Any

from llama_index.core.vector_stores.types import MetadataFilter, MetadataFilters

from signfull_faiss._documents import conditions, fields
from signfull_faiss._documents.conditions import (
    Condition,
    all_of,
    any_of,
    join_listed,
    negated,
    one_of,
)
from signfull_faiss._inputs import identifiers


def _selection(node_ids: Any, filters: Any, doc_ids: Any = None) -> Condition | None:
    """The condition for these ids and filters, or None if they restrict nothing."""
    parts = []
    for field, ids in ((conditions.ID, node_ids), (conditions.SOURCE, doc_ids)):
        parts += [] if ids is None else [one_of(field, identifiers.texts_of(ids))]
    if filters is not None and getattr(filters, "filters", None) != []:
        parts.append(_parse_filter(filters))
    return all_of(parts) if parts else None


def _parse_filter(filter: Any) -> Condition:
    if isinstance(filter, MetadataFilter):
        operator = getattr(filter.operator, "value", filter.operator)
        return _parse_comparison(
            conditions.Field(filter.key), operator, fields.plain_value(filter.value)
        )
    if not isinstance(filter, MetadataFilters):
        raise TypeError(f"expected MetadataFilters, got {filter!r}")
    if filter.condition not in (None, "and", "or", "not"):
        raise ValueError(f"expected the condition and, or or not, got {filter.condition!r}")
    join = all_of if filter.condition in (None, "and") else any_of
    joined = join_listed(map(_parse_filter, filter.filters), join)
    return negated(joined) if filter.condition == "not" else joined


def _parse_comparison(field: conditions.Field, operator: str, value: Any) -> Condition:
    values = value if isinstance(value, list) else [value]
    match operator:
        case "==" | "!=" | "in" | "nin":
            equal = one_of(field, values if "in" in operator else [value])
            return equal if operator in ("==", "in") else negated(equal)
        case "any":
            return any_of(_has_member(field, member) for member in values)
        case "all":
            return all_of(
                [conditions.present(field), join_listed(_has_member(field, one) for one in values)]
            )
        case "contains":
            return conditions.contains(field, value)
        case "text_match" | "text_match_insensitive":
            text = str(value) if isinstance(value, int | float) else value
            return conditions.has_text(field, text, operator != "text_match")
        case "is_empty":
            return one_of(field, [None, "", []])
    return conditions.ordered(field, operator, value)


def _has_member(field: conditions.Field, member: Any) -> Condition:
    """A field with a single value is treated as a list of that one value."""
    return any_of([conditions.contains(field, member), one_of(field, [member])])
