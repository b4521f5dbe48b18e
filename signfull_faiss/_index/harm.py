"""Whether the second stage of a `RefineIndex` orders candidates worse than its first did."""

from collections.abc import Callable

import numpy as np

from signfull_faiss._inputs import checks
from signfull_faiss._inputs.conversion import dense
from signfull_faiss._inputs.metrics import Metric
from signfull_faiss._runtime.arrays import recalls
from signfull_faiss._runtime.notices import warn

K, CANDIDATES = 10, 100
_QUERIES = 100
_FEWEST_ROWS = 500  # small adds are remembered until there are so many
_GROWTH = 2  # after which a large add is checked again: a stage may have trained itself since
_CLEAR_LOSS = 0.02  # of recall


class HarmWatch:
    """It judges by rows that are being added, since only their exact vectors are at hand."""

    def __init__(self) -> None:
        self._waiting: list[np.ndarray] = []
        self._checks_at = 0.0  # the index's size

    def after_adding(
        self,
        x: checks.Rows,
        ntotal: int,
        metric: Metric,
        first_stage: Callable[[np.ndarray], np.ndarray],
        second_stage: Callable[[np.ndarray, np.ndarray], np.ndarray],
    ) -> None:
        """The stages give each query's candidates, and the best K of some candidates."""
        if x.shape[0] < _FEWEST_ROWS and not self._checks_at:
            self._waiting.append(np.array(dense(x[:]), np.float32))
            if sum(map(len, self._waiting)) < _FEWEST_ROWS:
                return
            x = np.concatenate(self._waiting)
        self._waiting, count = [], x.shape[0]
        if count < _FEWEST_ROWS or ntotal < self._checks_at:
            return
        self._checks_at, first_id = _GROWTH * ntotal, ntotal - count
        own = np.linspace(0, count - 1, _QUERIES).astype(np.int64)
        queries = np.asarray(dense(x[own]), np.float32)
        ids = first_stage(queries)
        is_known = (ids >= first_id) & (ids < ntotal) & (ids != first_id + own[:, None])
        order = np.argsort(~is_known, axis=1, kind="stable")
        ids = np.take_along_axis(np.where(is_known, ids, -1), order, axis=1)
        if (usable := is_known.sum(axis=1) >= 3 * K).sum() < _QUERIES / 4:
            return
        queries, ids = queries[usable], ids[usable]
        truth = np.empty((len(ids), K), np.int64)
        for best, query, known in zip(truth, queries, ids, strict=True):
            known = known[known >= 0]
            scores = metric.exact(dense(x[known - first_id]), query)
            best[:] = known[np.argsort(-scores, kind="stable")[:K]]
        before, after = recalls(ids[:, :K], truth), recalls(second_stage(queries, ids), truth)
        loss = before - after
        if loss.mean() > max(_CLEAR_LOSS, 3 * loss.std() / np.sqrt(len(loss))):
            self._checks_at = np.inf
            warn(
                "reranking makes this index's results worse: among the first stage's candidates, "
                f"its own order has a recall of {before.mean():.2f} and the second stage's "
                f"{after.mean():.2f}. Signs help only a first stage that is coarser than they "
                "are; use the first alone, or rerank with the vectors or with an index of a "
                "higher recall, such as SignFullIndex(d, recall=0.99)"
            )
