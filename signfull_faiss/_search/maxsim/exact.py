"""MaxSim on the vectors themselves, for a small index and as the truth for a trial."""

from typing import Any

import numpy as np

from signfull_faiss._inputs import vector_sets
from signfull_faiss._inputs.metrics import Metric
from signfull_faiss._inputs.vector_sets import VectorSets
from signfull_faiss._kernels.algebra import multiply
from signfull_faiss._runtime.arrays import Arrays
from signfull_faiss._runtime.durable import NO_CHECKPOINTS, Checkpoints
from signfull_faiss._search.engine import Options
from signfull_faiss._search.maxsim.engine import MaxSimEngine

_MOST_PRODUCTS = 2**21  # that are held at once


def _by_blas(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return a @ b.T


def scores(
    queries: VectorSets, documents: VectorSets, metric: Metric, product: Any = _by_blas
) -> np.ndarray:
    """(queries, documents). `product(a, b)` is a @ b.T."""
    asked, columns = metric.prepared(queries.vectors)[0], [np.empty((len(queries), 0), "f4")]
    for part in vector_sets.parts(documents.starts, _MOST_PRODUCTS // len(asked)):
        starts = documents.starts[part.start : part.stop + 1]
        tokens = metric.prepared(documents.vectors[starts[0] : starts[-1]])[0]
        best = np.maximum.reduceat(product(asked, tokens), starts[:-1] - starts[0], axis=1)
        columns.append(np.add.reduceat(best, queries.starts[:-1]))
    return np.hstack(columns)


class ExactEngine(MaxSimEngine):
    @property
    def documents(self) -> VectorSets:
        store = self.table.store
        return VectorSets(store.column("codes").view(np.float32), store.starts)

    def encode(self, x: VectorSets, checkpoints: Checkpoints = NO_CHECKPOINTS) -> Arrays:
        vectors = self.metric.prepared(np.ascontiguousarray(x.vectors[:]))[0]
        return {"lengths": x.lengths, "codes": vectors.view(np.uint8)}

    def decode(self, batch: Arrays) -> np.ndarray:
        return batch["codes"].view(np.float32)

    def best(
        self, query: np.ndarray, k: int, options: Options, rows: np.ndarray | None, marks: Any
    ) -> tuple[np.ndarray, np.ndarray]:
        documents = self.documents if rows is None else self.documents.take(rows)
        values = scores(VectorSets.of([query], 0), documents, self.metric, multiply)[0]
        return values, np.arange(len(values)) if rows is None else rows
