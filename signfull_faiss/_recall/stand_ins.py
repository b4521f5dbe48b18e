"""Test queries that an index makes from its own codes, to stand in for the user's."""

from typing import NamedTuple

import numpy as np

from signfull_faiss._coding.decoding import decode, less_the_mean
from signfull_faiss._kernels.algebra import polar
from signfull_faiss._recall.families import NEAREST, families
from signfull_faiss._runtime.arrays import first_distinct, slices
from signfull_faiss._search.fastscan.call import Call
from signfull_faiss._search.fastscan.engine import FastScanEngine
from signfull_faiss._search.fastscan.holdout import Holdout
from signfull_faiss._storage.table import Table

_USUAL, _HARD = 1000, 200  # queries; the second is for each kind
_LARGE = 10**6  # rows. Each query reads every list, so a larger index takes fewer queries
_STRETCH = 0.5, 1.1  # a query may lie nearer to the mean than a row does, which is harder
_BLENDED = 4  # rows
_MOST_DRAWN = 16  # rows to look at, for each one that is wanted
_FAMILY_LISTS = 32  # that are searched for a row's family
_LEAST_STEP = 1e-6  # between two cosines in float32


class Unlike(NamedTuple):
    """Queries that are unlike any stored vector.

    A blend of rows lies between their topics. A row's residual from its centroid, or a blend of
    those, is like a question about a rare word: its neighbours are in lists that seem no nearer
    than many others. A rule that is fitted without them stops too early on such questions.
    """

    hard: Holdout  # of those three kinds
    random: Holdout  # in any direction, even one in which the rows hardly vary
    spread: float  # see `Rounds`


def usual_queries(engine: FastScanEngine, rng: np.random.Generator) -> Holdout:
    """Stored rows, each with its family held out."""
    table = engine.table
    own = some_rows(table, _fewer(_USUAL, table), rng)
    queries = decode(engine.codec, table.store.take(own))
    return Holdout(engine, queries, families(own, *_nearest(engine, queries), table.live_rows()))


def unlike_queries(engine: FastScanEngine, rng: np.random.Generator) -> Unlike:
    codec, table = engine.codec, engine.table
    count = _fewer(_HARD, table)
    rows = rng.permutation(np.resize(some_rows(table, _BLENDED * count, rng), _BLENDED * count))
    centred = less_the_mean(codec, table.store.take(rows))
    homes = codec.centroids.at(table.store.homes_of(rows)) if codec.centroids else 0
    centred, residuals = (x.reshape(_BLENDED, count, -1) for x in (centred, centred - homes))
    lengths = polar(centred[-1])[1]
    largest = codec.metric.scoring.largest

    def along(*directions: np.ndarray) -> Holdout:
        units = np.vstack([polar(x)[0] for x in directions])
        stretched = np.resize(lengths, len(units)) * rng.uniform(*_STRETCH, len(units))
        queries = codec.mean + units * stretched[:, None]
        return Holdout(engine, queries.clip(-largest, largest))

    hard = along(centred.mean(axis=0), residuals.mean(axis=0), residuals[0])
    random = along(rng.standard_normal(centred[0].shape, np.float32))
    return Unlike(hard, random, float(np.median(lengths) ** 2))


def some_rows(table: Table, count: int, rng: np.random.Generator) -> np.ndarray:
    """Up to `count` live rows that differ. Many copies of one vector would crowd out the rest."""
    live, store = table.live_rows(), table.store
    drawn = live[rng.choice(len(live), min(_MOST_DRAWN * count, len(live)), replace=False)]
    return first_distinct(
        drawn,
        count,
        lambda rows: store.records[rows] if store.format else store.take(rows)["codes"],
    )


def _fewer(count: int, table: Table) -> int:
    return round(count * min(_LARGE / len(table), 1) ** 0.5)


def _nearest(engine: FastScanEngine, queries: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Rows near each query, and their squared distances; under ip, between directions."""
    codec, count = engine.codec, min(NEAREST, len(engine.table))
    plan = engine.fixed_plan(count, _FAMILY_LISTS, 2 * count, follows_links=False)
    values, rows = Call(codec, plan, count).search(queries)
    if codec.metric.is_distance:
        return rows, np.maximum(1 - values, _LEAST_STEP) if codec.metric.normalises else values
    some, places = np.unique(rows.clip(0), return_inverse=True)
    parts = (engine.table.store.take(some[part]) for part in slices(len(some), 4096))
    lengths = np.concatenate([polar(decode(codec, batch))[1] for batch in parts])
    products = lengths[places.reshape(rows.shape)] * polar(queries)[1][:, None]
    return rows, np.maximum(1 - values * (rows >= 0) / np.maximum(products, 1e-30), _LEAST_STEP)
