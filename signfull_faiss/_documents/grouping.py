"""`group_by`: one result for each value of a field, such as each source by its best chunk."""

import json
from collections.abc import Callable, Hashable
from sqlite3 import Connection
from typing import Any

import numpy as np

from signfull_faiss._documents import conditions, tables
from signfull_faiss._documents.bm25 import Ranking
from signfull_faiss._documents.conditions import Field
from signfull_faiss._documents.tables import StoredDocument

_DEEPER = 4  # times as many documents are ranked in each round, until they hold enough groups


def field_named(name: Any) -> Field | None:
    """A dot leads into nested metadata."""
    if name is not None and not (isinstance(name, str) and name):
        raise TypeError(f"expected the name of a field in the metadata for group_by, got {name!r}")
    return name and tuple(name.split("."))


def best_of_each(
    connection: Connection, rank: Callable[[int], Ranking], k: int, field: Field | None
) -> tuple[Ranking, list[Hashable]]:
    """The best document of each of the k best groups, and those groups.

    `rank(count)` gives the best documents. One that lacks the field is a group of its own.
    """
    if field is None:
        return (ranking := rank(k)), ranking[0].tolist()
    depth, firsts = k, dict[Hashable, int]()
    while True:
        (rows, scores), firsts = rank(depth := _DEEPER * depth), {}
        for place, stored in enumerate(tables.read(connection, rows, None)):
            firsts.setdefault(_group_of(stored, field) or int(rows[place]), place)
        if len(firsts) >= k or len(rows) < depth:
            break
    if firsts and not any(isinstance(group, str) for group in firsts):
        _require_in_use(connection, field)
    places = np.array(list(firsts.values())[:k], np.int64)
    return (rows[places], scores[places]), list(firsts)[:k]


def _group_of(stored: StoredDocument, field: Field) -> str | None:
    value: Any = stored.source if field == conditions.SOURCE else stored.metadata
    for key in field if isinstance(field, tuple) else ():
        value = value.get(key) if isinstance(value, dict) else None
    return None if value is None else json.dumps(value, sort_keys=True, default=str)


def _require_in_use(connection: Connection, field: Field) -> None:
    if not len(conditions.rows_where(connection, conditions.present(field))):
        name = field if isinstance(field, str) else ".".join(field)
        raise ValueError(f"cannot group by {name!r}: no document in the store has that field")
