"""Contenders whose rows change, each with the maintenance that its manual advises.

The peers all use l2.
"""

import io
import math
from datetime import timedelta
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import faiss
import numpy as np

import signfull_faiss as sf
from signfull_faiss._cli.contenders import Contender, Search
from signfull_faiss._runtime.arrays import recall

if TYPE_CHECKING:
    import pyarrow as pa
    from lancedb.table import Table

_FEWEST_FOR_LISTS = 5000


class ChangingContender(Contender):
    """A contender that takes and loses rows by id. It has one setting at a time."""

    timed_queries = 150

    def add_with_ids(self, x: np.ndarray, ids: np.ndarray) -> None:
        self.index.add_with_ids(x, ids)

    def remove_ids(self, ids: np.ndarray) -> None:
        self.index.remove_ids(ids)

    def maintain(self, x: np.ndarray, ids: np.ndarray) -> None:
        """Retrain or compact, if it needs that. The arguments are all the live rows."""

    def nbytes(self) -> int:
        raise NotImplementedError


def peers(d: int, most: int, folder: Path) -> list[ChangingContender]:
    return [FaissIvf(d), Hnswlib(d, most), LanceRabitq(d, folder)]


def set_effort(peer: ChangingContender, xq: np.ndarray, truth: np.ndarray, target: float) -> None:
    effort = 4
    while recall(peer.searcher(10, effort=effort)(xq), truth) < target and effort < 2000:
        effort = math.ceil(effort * 1.2)
    peer.settings = [{"effort": effort}]


class ChangingSignFull(ChangingContender):
    def __init__(self, name: str, index: sf.SignFullIndex) -> None:
        self.name, self.index = name, index

    def nbytes(self) -> int:
        file = io.BytesIO()
        sf.write_index(self.index, file)
        return file.tell()


class FaissIvf(ChangingContender):
    """`IndexIVFFlat`, trained and filled again once its rows have doubled, or all been replaced."""

    name = "FAISS IVF"

    def __init__(self, d: int) -> None:
        self._changes, self._trained_on = 0, 0
        self.index = faiss.index_factory(d, "IDMap,Flat")

    def add_with_ids(self, x: np.ndarray, ids: np.ndarray) -> None:
        self.index.add_with_ids(x, ids)
        self._changes += len(ids)

    def maintain(self, x: np.ndarray, ids: np.ndarray) -> None:
        if self._changes >= self._trained_on or 2 * len(x) < self._trained_on:
            lists = min(4 * math.isqrt(len(x)), len(x) // 39)
            self.index = faiss.index_factory(x.shape[1], f"IVF{lists},Flat")
            self.index.train(x)
            self.index.add_with_ids(x, ids)
            self._changes, self._trained_on = 0, len(x)

    def searcher(self, k: int, effort: int) -> Search:
        return super().searcher(k, nprobe=effort)

    def nbytes(self) -> int:
        return len(faiss.serialize_index(self.index))


class Hnswlib(ChangingContender):
    """Removed rows are marked, and new ones take their places."""

    name = "hnswlib"

    def __init__(self, d: int, most: int) -> None:
        import hnswlib

        self.index = hnswlib.Index("l2", d)
        self.index.init_index(most, M=16, ef_construction=100, allow_replace_deleted=True)

    def add_with_ids(self, x: np.ndarray, ids: np.ndarray) -> None:
        self.index.add_items(x, ids, replace_deleted=True)

    def remove_ids(self, ids: np.ndarray) -> None:
        for id in ids.tolist():
            self.index.mark_deleted(id)

    def searcher(self, k: int, effort: int) -> Search:
        self.index.set_ef(effort)
        search, threads = self.index.knn_query, faiss.omp_get_max_threads()
        return lambda x: search(x, k, threads)[0].astype(np.int64)

    def nbytes(self) -> int:
        return self.index.index_file_size()


class LanceRabitq(ChangingContender):
    """IVF with RaBitQ codes, refined by the vectors, and `optimize` now and then."""

    name, timed_queries = "LanceDB", 15

    def __init__(self, d: int, folder: Path) -> None:
        import lancedb
        import pyarrow as pa

        self._folder, self._has_index = folder, False
        schema = pa.schema([("id", pa.int64()), ("vector", pa.list_(pa.float32(), d))])
        self.index = lancedb.connect(folder).create_table("rows", schema=schema)

    def add_with_ids(self, x: np.ndarray, ids: np.ndarray) -> None:
        self.index.add(arrow_table(x, ids))

    def remove_ids(self, ids: np.ndarray) -> None:
        self.index.delete(f"id IN ({','.join(map(str, ids.tolist()))})")

    def maintain(self, x: np.ndarray, ids: np.ndarray) -> None:
        if not self._has_index and len(x) >= _FEWEST_FOR_LISTS:
            self.index.create_index("l2", index_type="IVF_RQ")
            self._has_index = True
        self.index.optimize(cleanup_older_than=timedelta(0))

    def searcher(self, k: int, effort: int) -> Search:
        return partial(lance_search, self.index, k=k, nprobe=effort, refine=5)

    def nbytes(self) -> int:
        return sum(path.stat().st_size for path in self._folder.rglob("*") if path.is_file())


def arrow_table(x: np.ndarray, ids: np.ndarray) -> "pa.Table":
    import pyarrow as pa

    return pa.table({"id": ids, "vector": pa.FixedSizeListArray.from_arrays(x.ravel(), x.shape[1])})


def lance_search(table: "Table", xq: np.ndarray, k: int, nprobe: int, refine: int) -> np.ndarray:
    found = np.full((len(xq), k), -1)
    for own, query in zip(found, xq, strict=True):
        asked = table.search(query).nprobes(nprobe).refine_factor(refine).limit(k)
        ids = asked.select(["id", "_distance"]).to_arrow()["id"].to_numpy()
        own[: len(ids)] = ids
    return found
