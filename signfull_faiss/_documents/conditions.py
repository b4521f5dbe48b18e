"""Conditions on documents, as pieces of one SQL query. Adapters build them from their own syntax.

A field is a path into the metadata, or ID, TEXT or SOURCE. A missing field is None: it equals
None, differs from all else, and is neither above nor below anything.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

from signfull_faiss._documents import fields

Field = tuple[str, ...] | str
ID, TEXT, SOURCE = "id", "text", "source"
ORDERS = ("<", "<=", ">", ">=")


class Condition(NamedTuple):
    sql: str
    parameters: tuple[Any, ...] = ()
    has_blank: bool = False  # some part of the caller's filter tests nothing


EVERY = Condition("1")
HAS_VECTOR = Condition("row IN (SELECT row FROM vectors)")


def all_of(conditions: Iterable[Condition]) -> Condition:
    return _joined(list(conditions), "AND", "1")


def any_of(conditions: Iterable[Condition]) -> Condition:
    return _joined(list(conditions), "OR", "0")


def group(conditions: Iterable[Condition], join: Callable[..., Condition] = all_of) -> Condition:
    """The parts that a caller listed. With none it is blank, which is most often a slip."""
    parts = list(conditions)
    return join(parts) if parts else join(parts)._replace(has_blank=True)


def require_no_blank(which: Any) -> None:
    if isinstance(which, Condition) and which.has_blank:
        raise ValueError(
            "a part of this filter is empty, so it could match every document; nothing was "
            "changed. Remove that part"
        )


def negated(condition: Condition) -> Condition:
    return condition._replace(sql=f"NOT ({condition.sql})")


def one_of(field: Field, values: Iterable[Any], dates: bool = False) -> Condition:
    """With `dates`, two spellings of one moment are equal."""
    by_kind, conditions = defaultdict(list), []
    for value in values:
        if value is None:
            conditions.append(negated(_entry(field, None, "IS NOT NULL")))
            continue
        seconds = fields.time_of(value) if dates and isinstance(field, tuple) else None
        kind, plain = fields.typed(value) if seconds is None else (fields.TIME, seconds)
        by_kind[kind].append(plain)
    return any_of([*conditions, *(_among(field, *alike) for alike in by_kind.items())])


def ordered(field: Field, order: str, value: Any) -> Condition:
    """Numbers compare with numbers, dates with dates, and other text with text."""
    if order not in ORDERS:
        raise ValueError(f"expected a comparison among {ORDERS}, got {order!r}")
    seconds = fields.time_of(value) if isinstance(field, tuple) else None
    kind, plain = fields.typed(value) if seconds is None else (fields.TIME, seconds)
    if kind == fields.OTHER and value is not None:
        raise ValueError(f"expected a number, a date or text after {order}, got {value!r}")
    return any_of([]) if value is None else _entry(field, kind, f"{order} ?", plain)


def has_member(field: Field, value: Any) -> Condition:
    kind, plain = fields.typed(value)
    return _among(field, kind + fields.MEMBER, [plain])


def has_text(field: Field, text: str, fold_case: bool = False) -> Condition:
    if not isinstance(text, str):
        raise TypeError(f"expected text to look for, got {text!r}")
    return _entry(field, fields.TEXT, "", text, form=f"holds({{}}, ?, {fold_case:d})")


def extra_among(key: str, values: tuple[str, ...]) -> Condition:
    """Of what a framework keeps beside the metadata."""
    return Condition(
        f"json_extract(extra, ?) IN ({','.join('?' * len(values))})", (f"$.{key}", *values)
    )


def holds(whole: Any, part: str, fold_case: bool) -> bool:
    """For SQL, whose own lower() knows only ASCII."""
    return isinstance(whole, str) and (
        part.lower() in whole.lower() if fold_case else part in whole
    )


def _among(field: Field, kind: int, values: list[Any]) -> Condition:
    return _entry(field, kind, f"IN ({','.join('?' * len(values))})", *values)


def _entry(field: Field, kind: int | None, test: str, *values: Any, form: str = "{}") -> Condition:
    if isinstance(field, tuple):
        of_kind = "" if kind is None else f"AND kind = {kind:d}"
        select = f"SELECT row FROM fields WHERE key = ? {of_kind} AND {form.format('value')} {test}"
        return Condition(f"row IN ({select})", (fields.key_of(field), *values))
    if field not in (ID, TEXT, SOURCE):
        raise ValueError(f"expected a path into the metadata, got {field!r}")
    if kind not in (None, fields.TEXT):
        return any_of([])
    return Condition(f"({field} IS NOT NULL AND {form.format(field)} {test})", values)


def _joined(conditions: list[Condition], word: str, neutral: str) -> Condition:
    if len(conditions) < 2:
        return conditions[0] if conditions else Condition(neutral)
    # By halves, since SQLite limits how deep an expression goes.
    half = len(conditions) // 2
    left, right = (_joined(part, word, neutral) for part in (conditions[:half], conditions[half:]))
    sql = f"({left.sql} {word} {right.sql})"
    return Condition(sql, left.parameters + right.parameters, left.has_blank or right.has_blank)
