"""Warnings about an index that works, but far worse than it could. Each comes once."""

import math
from collections.abc import Callable

import faiss
import numpy as np

from signfull_faiss._core.engine import Results
from signfull_faiss._core.exact import rescore_exactly
from signfull_faiss._core.state import State
from signfull_faiss._inputs import checks
from signfull_faiss._inputs.conversion import dense, is_sparse
from signfull_faiss._inputs.metrics import Metric
from signfull_faiss._kernels.algebra import unit
from signfull_faiss._runtime.arrays import recalls
from signfull_faiss._runtime.notices import warn
from signfull_faiss._runtime.threads import limit_openmp
from signfull_faiss._storage.table import Table

_OFF_CENTRE = 0.5  # the mean cosine between rows at which most signs stop telling them apart
_ENOUGH = 32  # rows or queries to judge by
_ROWS_TO_CHECK = 2**17

_K, _CANDIDATES, _QUERIES = 10, 100, 100  # these and the next three are for `RerankCheck`
_FEWEST_ROWS = 500  # small adds are remembered until there are so many
_GROWTH = 2  # after which a large add is checked again: a stage may have trained itself since
_CLEAR_LOSS = 0.02  # of recall


class Advice:
    """What a manually configured index watches for. A self-tuning one mends these itself."""

    def __init__(self, state: State) -> None:
        options, is_manual = state.describe(), state.target is None
        is_adopted = options["encoder"] == "adopted"
        self._watch_centre = is_manual and not (options["center"] or is_adopted)
        self._watch_lists = is_manual
        self._directions: list[np.ndarray] = []
        self.queries_to_check = _ENOUGH if is_adopted else 0
        self._gains = np.empty(0)

    def after_adding(self, state: State, x: checks.Rows) -> None:
        if self._watch_centre and not is_sparse(x) and (message := self._centring_advice(x)):
            self._watch_centre = False
            warn(message)
        if self._watch_lists and state.nlist and (message := _list_advice(state.table)):
            self._watch_lists = False
            warn(message)

    @limit_openmp
    def check_bit_order(self, state: State, x: checks.Rows) -> None:
        """Warn if queries find nearer rows with the bits of each byte the other way round."""
        table, queries = state.table, state.engine.encode(x[: self.queries_to_check])
        if not queries or not len(table):
            return
        codes = table.store.take(np.arange(min(table.ids.stored, _ROWS_TO_CHECK)))["codes"]
        mirrored = np.packbits(np.unpackbits(queries["codes"], axis=1), axis=1, bitorder="little")
        orders = queries["codes"], mirrored
        ours, other = (faiss.knn_hamming(signs, codes, 1)[0][:, 0] for signs in orders)
        gains = self._gains = np.append(self._gains, ours - other)
        self.queries_to_check = _ENOUGH - len(gains)
        # Few queries are judged by the spread of unrelated codes, and more by their own spread.
        count, unrelated = len(gains), math.sqrt(state.nbits) / 2
        threshold = (1 + 2 / math.sqrt(count)) * unrelated
        if count >= 8:
            threshold = min(threshold, 4 * max(gains.std(), unrelated / 3) / math.sqrt(count))
        if gains.mean() > threshold:
            self.queries_to_check = 0
            warn(
                f"the bit order looks wrong: in the other order these queries' neighbours are "
                f"{gains.mean():.0f} bits nearer; call from_faiss again with the other bitorder"
            )

    def _centring_advice(self, x: np.ndarray) -> str | None:
        self._directions += list(unit(x[:: len(x) // 64 + 1]))
        if len(self._directions) < _ENOUGH:
            return None
        cosine, self._directions = np.sum(np.mean(self._directions, axis=0) ** 2), []
        if cosine <= _OFF_CENTRE:
            return None
        return (
            f"these vectors point much the same way (mean cosine {cosine:.2f}), so most of their "
            "signs agree; create the index with center=True and train it, for far better recall"
        )


def _list_advice(table: Table) -> str | None:
    sizes = table.store.list_sizes
    total = max(int(sizes.sum()), 1)
    usual, even = int(sizes @ sizes) / total, total / len(sizes)  # the list that a row is in
    if usual > max(8 * even, 1024):
        times = usual / even
        cause = f"the data has drifted, and a typical vector's list is {times:.0f} times its share"
    elif usual > max(8 * math.sqrt(total), 4096):
        cause = f"{len(sizes):,} lists are too few for {len(table):,} vectors"
    else:
        return None
    return (
        f"{cause}, so a probe scans about {usual:,.0f} vectors; for faster searches, build a "
        f"new index from today's vectors with build_index, or train one with about "
        f"{2 ** round(math.log2(4 * math.sqrt(len(table) + 1))):,} lists"
    )


class RerankCheck:
    """Warns if the second stage of a `RefineIndex` orders candidates worse than its first did.

    It judges by rows that are being added, since only their exact vectors are at hand.
    """

    def __init__(self) -> None:
        self._waiting: list[np.ndarray] = []
        self._checks_at = 0.0  # the index's size

    def after_adding(
        self,
        x: checks.Rows,
        ntotal: int,
        metric: Metric,
        first_stage: Callable[[np.ndarray, int], Results],
        second_stage: Callable[[np.ndarray, np.ndarray, int], Results],
    ) -> None:
        """The stages are called as `search(x, k)` and `rerank(x, ids, k)`."""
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
        ids = limit_openmp(first_stage)(queries, _CANDIDATES)[1]
        is_known = (ids >= first_id) & (ids < ntotal) & (ids != first_id + own[:, None])
        order = np.argsort(~is_known, axis=1, kind="stable")
        ids = np.take_along_axis(np.where(is_known, ids, -1), order, axis=1)
        usable = is_known.sum(axis=1) >= 3 * _K
        if usable.sum() < _QUERIES / 4:
            return
        queries, ids = queries[usable], ids[usable]
        scores = rescore_exactly(metric, queries, ids, lambda known: x[known - first_id])
        truth = np.take_along_axis(ids, np.argsort(-scores, axis=1, kind="stable")[:, :_K], axis=1)
        before = recalls(ids[:, :_K], truth)
        after = recalls(limit_openmp(second_stage)(queries, ids, _K)[1], truth)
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
