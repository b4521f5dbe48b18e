"""Peers whose rows change, each with the upkeep that its manual advises. All use l2."""

import math
from datetime import timedelta
from pathlib import Path
from typing import Any

import faiss
import hnswlib
import lancedb
import numpy as np
import pyarrow as pa

from signfull_faiss._runtime.arrays import recall

_FEWEST_FOR_LISTS = 5000


def peers(d: int, most: int, folder: Path) -> dict[str, Any]:
    return {"FAISS IVF": Ivf(d), "hnswlib": Hnsw(d, most), "LanceDB": Lance(d, folder)}


def set_effort(peer: Any, xq: np.ndarray, truth: np.ndarray, goal: float) -> None:
    peer.effort = 4
    while recall(peer.search(xq), truth) < goal and peer.effort < 2000:
        peer.effort = math.ceil(peer.effort * 1.2)


class Ivf:
    """`IndexIVFFlat`, trained and filled again once its rows have doubled, or all been replaced."""

    def __init__(self, d: int) -> None:
        self.effort, self._changes, self._trained_on = 1, 0, 0
        self._index = faiss.index_factory(d, "IDMap,Flat")

    def add(self, x: np.ndarray, ids: np.ndarray) -> None:
        self._index.add_with_ids(x, ids)
        self._changes += len(ids)

    def remove(self, ids: np.ndarray) -> None:
        self._index.remove_ids(ids)

    def upkeep(self, x: np.ndarray, ids: np.ndarray) -> None:
        if self._changes >= self._trained_on or 2 * len(x) < self._trained_on:
            lists = min(4 * math.isqrt(len(x)), len(x) // 39)
            self._index = faiss.index_factory(x.shape[1], f"IVF{lists},Flat")
            self._index.train(x)
            self._index.add_with_ids(x, ids)
            self._changes, self._trained_on = 0, len(x)

    def search(self, xq: np.ndarray) -> np.ndarray:
        self._index.nprobe = self.effort
        return self._index.search(xq, 10)[1]

    def size(self) -> int:
        return len(faiss.serialize_index(self._index))


class Hnsw:
    """Removed rows are marked, and new ones take their places."""

    def __init__(self, d: int, most: int) -> None:
        self.effort, self._index = 10, hnswlib.Index("l2", d)
        self._index.init_index(most, M=16, ef_construction=100, allow_replace_deleted=True)

    def add(self, x: np.ndarray, ids: np.ndarray) -> None:
        self._index.add_items(x, ids, replace_deleted=True)

    def remove(self, ids: np.ndarray) -> None:
        for id in ids.tolist():
            self._index.mark_deleted(id)

    def upkeep(self, x: np.ndarray, ids: np.ndarray) -> None:
        pass

    def search(self, xq: np.ndarray) -> np.ndarray:
        self._index.set_ef(self.effort)
        return self._index.knn_query(xq, 10, faiss.omp_get_max_threads())[0].astype(np.int64)

    def size(self) -> int:
        return self._index.index_file_size()


class Lance:
    """IVF with RaBitQ codes, refined by the vectors, and `optimize` now and then."""

    timed = 15

    def __init__(self, d: int, folder: Path) -> None:
        self.effort, self._folder, self._has_index = 4, folder, False
        schema = pa.schema([("id", pa.int64()), ("vector", pa.list_(pa.float32(), d))])
        self._table = lancedb.connect(folder).create_table("rows", schema=schema)

    def add(self, x: np.ndarray, ids: np.ndarray) -> None:
        self._table.add(arrow_table(x, ids))

    def remove(self, ids: np.ndarray) -> None:
        self._table.delete(f"id IN ({','.join(map(str, ids.tolist()))})")

    def upkeep(self, x: np.ndarray, ids: np.ndarray) -> None:
        if not self._has_index and len(x) >= _FEWEST_FOR_LISTS:
            self._table.create_index("l2", index_type="IVF_RQ")
            self._has_index = True
        self._table.optimize(cleanup_older_than=timedelta(0))

    def search(self, xq: np.ndarray) -> np.ndarray:
        return lance_search(self._table, xq, self.effort, 5)

    def size(self) -> int:
        return sum(path.stat().st_size for path in self._folder.rglob("*") if path.is_file())


def arrow_table(x: np.ndarray, ids: np.ndarray) -> pa.Table:
    return pa.table({"id": ids, "vector": pa.FixedSizeListArray.from_arrays(x.ravel(), x.shape[1])})


def lance_search(table: Any, xq: np.ndarray, nprobe: int, refine: int) -> np.ndarray:
    found = np.full((len(xq), 10), -1)
    for own, query in zip(found, xq, strict=True):
        asked = table.search(query).nprobes(nprobe).refine_factor(refine).limit(10)
        ids = asked.select(["id", "_distance"]).to_arrow()["id"].to_numpy()
        own[: len(ids)] = ids
    return found
