"""`group_by`: one result for each value of a field, such as each source by its best chunk."""

from collections.abc import Callable, Hashable, Iterator
from datetime import date
from itertools import islice
from sqlite3 import Connection

import numpy as np

from signfull_faiss._documents import conditions, fields, tables
from signfull_faiss._documents.conditions import (
    Condition,
    Field,
    Selection,
    all_of,
    any_of,
    negated,
    one_of,
)
from signfull_faiss._documents.keywords import Ranking

Rank = Callable[[int, Selection | None], Ranking]  # the best so many of some documents

_DEEPER = 4  # times as many documents are ranked in each round, until they hold enough groups
_FEW_GROUPS = 2  # for each that is wanted; so few are quicker to search one by one


def group_field(name: object) -> Field | None:
    if name is None:
        return None
    if not (isinstance(name, str) and name):
        raise TypeError(f"expected the name of a field in the metadata for group_by, got {name!r}")
    return Field(name)


def rank_groups(
    connection: Connection, rank: Rank, k: int, which: Selection | None, field: Field | None
) -> tuple[Ranking, list[Hashable]]:
    """The best document of each of the k best groups, and those groups.

    A document that lacks the field is a group of its own.
    """
    if field is None:
        ranking = rank(k, which)
        return ranking, ranking[0].tolist()
    groups, depth = _Groups(connection, field), _DEEPER * k
    ranking = rank(depth, which)
    firsts = groups.first_places(ranking)
    while len(firsts) < k and len(ranking[0]) == depth:
        if which is None or isinstance(which, Condition):
            values = groups.values(_FEW_GROUPS * k)
            if values is not None:
                rest = _rank_other_groups(rank, k, which, field, values, firsts)
                ranking = _merge_rankings([ranking, *rest])
                firsts = groups.first_places(ranking)
                break
        depth *= _DEEPER
        ranking = rank(depth, which)
        firsts = groups.first_places(ranking)
    if firsts and all(isinstance(group, int) for group in firsts) and groups.values(0) == {}:
        raise ValueError(f"cannot group by {field.name!r}: no document in the store has that field")
    places = np.array(list(firsts.values())[:k], np.int64)
    return (ranking[0][places], ranking[1][places]), list(firsts)[:k]


class _Groups:
    """A group is a tuple, which is equal for values that a filter finds equal; or else a row."""

    def __init__(self, connection: Connection, field: Field) -> None:
        self._connection, self._field = connection, field
        self._paths = [] if field.is_column else list(fields.paths_of(connection, field.name))

    def first_places(self, ranking: Ranking) -> dict[Hashable, int]:
        """The first place of each group in a ranking."""
        firsts: dict[Hashable, int] = {}
        for place, value in enumerate(self._values_of(ranking[0])):
            is_missing = value is None or value != value
            firsts.setdefault(int(ranking[0][place]) if is_missing else _group_of(value), place)
        return firsts

    def values(self, most: int) -> dict[Hashable, object] | None:
        """Each group's value; or None, if the store has more than `most`."""
        rows = list(islice(self._a_row_of_each(), most + 1))
        if len(rows) > most:
            return None
        values = self._values_of(np.array(rows, np.int64))
        return {_group_of(value): value for value in values if value == value}

    def _values_of(self, rows: np.ndarray) -> Iterator[object]:
        for stored in tables.read(self._connection, rows, None):
            found = (_value_at(stored.metadata, path) for path in self._paths)
            column = getattr(stored, self._field.name) if self._field.is_column else None
            yield next((value for value in found if value is not None), column)

    def _a_row_of_each(self) -> Iterator[int]:
        """A row for each value of the field, at the cost of one seek in an index."""
        kinds = *fields.NUMBERS, fields.TEXT, fields.OTHER
        keys = map(fields.key_of, self._paths)
        places: list[tuple[str, str, str, tuple]] = [
            ("fields", "value", "key = ? AND kind = ?", (key, kind))
            for key in keys
            for kind in kinds
        ]
        if self._field.is_column:
            places = [("documents", self._field.name, "true", ())]
        for table, value, test, own in places:
            query = (
                f"SELECT row, {value} FROM {table} WHERE {test} AND {value} {{}} ORDER BY 2 LIMIT 1"
            )
            found = self._connection.execute(query.format("IS NOT NULL"), own).fetchone()
            while found:
                yield found[0]
                found = self._connection.execute(query.format("> ?"), (*own, found[1])).fetchone()


def _rank_other_groups(
    rank: Rank,
    k: int,
    which: Condition | None,
    field: Field,
    values: dict[Hashable, object],
    seen: dict[Hashable, int],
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


def _value_at(value: object, path: fields.KeyPath) -> object:
    for key in path:
        value = value.get(key) if isinstance(value, dict) else None
    return value


def _group_of(value: object) -> tuple[Hashable, ...]:
    """The group of a value. As in Python, 1, 1.0 and True are one value."""
    if isinstance(value, dict):
        return dict, frozenset((key, _group_of(item)) for key, item in value.items())
    if isinstance(value, list):
        return list, *map(_group_of, value)
    return (date, fields.time_of(value)) if isinstance(value, date) else (value,)
