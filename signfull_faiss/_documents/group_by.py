"""`group_by`: one result for each value of a field, such as each source by its best chunk."""

from collections.abc import Callable, Hashable, Iterator
from datetime import date
from itertools import islice
from sqlite3 import Connection
from typing import Any

import numpy as np

from signfull_faiss._documents import conditions, fields, tables
from signfull_faiss._documents.conditions import Condition, Field, all_of, any_of, negated, one_of
from signfull_faiss._documents.keywords import Ranking

Rank = Callable[[int, Any], Ranking]  # the best so many documents that pass a filter

_DEEPER = 4  # times as many documents are ranked in each round, until they hold enough groups
_FEW_GROUPS = 2  # for each that is wanted; so few are quicker to search one by one


def group_field(name: Any) -> Field | None:
    if name is not None and not (isinstance(name, str) and name):
        raise TypeError(f"expected the name of a field in the metadata for group_by, got {name!r}")
    return name and Field(name)


def rank_groups(
    connection: Connection, rank: Rank, k: int, which: Any, field: Field | None
) -> tuple[Ranking, list[Hashable]]:
    """The best document of each of the k best groups, and those groups.

    A document that lacks the field is a group of its own.
    """
    if field is None:
        return (ranking := rank(k, which)), ranking[0].tolist()
    groups, depth = _Groups(connection, field), _DEEPER * k
    firsts = groups.firsts(ranking := rank(depth, which))
    while len(firsts) < k and len(ranking[0]) == depth:
        if callable(which) or (values := groups.values(_FEW_GROUPS * k)) is None:
            firsts = groups.firsts(ranking := rank(depth := _DEEPER * depth, which))
        else:
            rest = _rank_other_groups(rank, k, which, field, values, firsts)
            firsts = groups.firsts(ranking := _merge_rankings([ranking, *rest]))
            break
    if firsts and all(isinstance(group, int) for group in firsts) and groups.values(0) == {}:
        raise ValueError(f"cannot group by {field.name!r}: no document in the store has that field")
    places = np.array(list(firsts.values())[:k], np.int64)
    return (ranking[0][places], ranking[1][places]), list(firsts)[:k]


class _Groups:
    """A group is a tuple, which is equal for values that a filter finds equal; or else a row."""

    def __init__(self, connection: Connection, field: Field) -> None:
        self._connection, self._field = connection, field
        self._paths = [] if field.is_column else list(fields.paths_of(connection, field.name))

    def firsts(self, ranking: Ranking) -> dict[Hashable, int]:
        """The first place of each group."""
        firsts: dict[Hashable, int] = {}
        for place, value in enumerate(self._values_of(ranking[0])):
            is_missing = value is None or value != value
            firsts.setdefault(int(ranking[0][place]) if is_missing else _group_of(value), place)
        return firsts

    def values(self, most: int) -> dict[Hashable, Any] | None:
        """Each group's value; or None, if the store has more than `most`."""
        if len(rows := list(islice(self._a_row_of_each(), most + 1))) > most:
            return None
        values = self._values_of(np.array(rows, np.int64))
        return {_group_of(value): value for value in values if value == value}

    def _values_of(self, rows: np.ndarray) -> Iterator[Any]:
        for stored in tables.read(self._connection, rows, None):
            found = (_value_at(stored.metadata, path) for path in self._paths)
            column = getattr(stored, self._field.name) if self._field.is_column else None
            yield next((value for value in found if value is not None), column)

    def _a_row_of_each(self) -> Iterator[int]:
        """One seek in an index for each value."""
        kinds = *fields.NUMBERS, fields.TEXT, fields.OTHER
        keys = map(fields.key_of, self._paths)
        places: list[tuple[str, str, str, tuple]]
        places = [("fields", "value", "key = ? AND kind = ?", (k, n)) for k in keys for n in kinds]
        for table, value, test, own in places or [("documents", self._field.name, "true", ())]:
            query = (
                f"SELECT row, {value} FROM {table} WHERE {test} AND {value} {{}} ORDER BY 2 LIMIT 1"
            )
            found = self._connection.execute(query.format("IS NOT NULL"), own).fetchone()
            while found:
                yield found[0]
                found = self._connection.execute(query.format("> ?"), (*own, found[1])).fetchone()


def _rank_other_groups(
    rank: Rank, k: int, which: Condition | None, field: Field, values: dict, seen: dict
) -> Iterator[Ranking]:
    """The best of each group that has not been seen, and of the documents that are in none."""
    each = {group: one_of(field, [value]) for group, value in values.items()}
    narrowing = conditions.EVERY if which is None else which
    for group, condition in each.items():
        if group not in seen:
            yield rank(1, all_of([narrowing, condition]))
    yield rank(k, all_of([narrowing, negated(any_of(each.values()))]))


def _merge_rankings(rankings: list[Ranking]) -> Ranking:
    rows, scores = map(np.concatenate, zip(*rankings, strict=True))
    order = np.argsort(-scores, kind="stable")
    return rows[order].astype(np.int64), scores[order]


def _value_at(value: Any, path: fields.KeyPath) -> Any:
    for key in path:
        value = value.get(key) if isinstance(value, dict) else None
    return value


def _group_of(value: Any) -> tuple[Any, ...]:
    """As in Python, 1, 1.0 and True are one value."""
    if isinstance(value, dict):
        return dict, frozenset((key, _group_of(item)) for key, item in value.items())
    if isinstance(value, list):
        return list, *map(_group_of, value)
    return (date, fields.time_of(value)) if isinstance(value, date) else (value,)
