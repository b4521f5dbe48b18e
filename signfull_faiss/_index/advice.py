"""Warnings about an index that works, but far worse than it could. Each comes once."""

import math

import faiss
import numpy as np

from signfull_faiss._coding.codec import Codec
from signfull_faiss._inputs import checks
from signfull_faiss._inputs.conversion import dense, is_sparse
from signfull_faiss._kernels.algebra import unit
from signfull_faiss._runtime.arrays import pack_signs
from signfull_faiss._runtime.notices import warn
from signfull_faiss._runtime.threads import limit_openmp
from signfull_faiss._storage.table import Table

_OFF_CENTRE = 0.5  # the mean cosine between rows at which most signs stop telling them apart
_ENOUGH = 32  # rows or queries to judge by
_ROWS_TO_CHECK = 2**17


class Advice:
    def __init__(self, codec: Codec | None) -> None:
        adopted = codec is not None and codec.encoder.name == "adopted"
        self._watch_centre, self._watch_lists = not (codec is None or codec.center or adopted), True
        self._directions: list[np.ndarray] = []
        self.queries_to_check, self._gains = _ENOUGH * adopted, np.empty(0)

    def after_adding(self, table: Table, x: checks.Rows) -> None:
        if self._watch_centre and not is_sparse(x) and (message := self._off_centre(x)):
            self._watch_centre = False
            warn(message)
        if self._watch_lists and table.store.nlist and (message := _strained_lists(table)):
            self._watch_lists = False
            warn(message)

    @limit_openmp
    def check_bit_order(self, codec: Codec, table: Table, x: checks.Rows) -> None:
        """Whether queries find nearer rows with the bits of each byte the other way round."""
        x = x[: self.queries_to_check]
        if not x.shape[0] or not len(table):
            return
        y = codec.encoder.project(dense(checks.chunk(x, slice(0, x.shape[0]), codec.metric)))
        codes = table.store.take(np.arange(min(table.ids.stored, _ROWS_TO_CHECK)))["codes"]
        orders = y, y[:, np.arange(y.shape[1]) ^ 7]
        ours, other = (faiss.knn_hamming(pack_signs(v), codes, 1)[0][:, 0] for v in orders)
        gains = self._gains = np.append(self._gains, ours - other)
        self.queries_to_check = _ENOUGH - len(gains)
        # Few queries are judged by the spread of unrelated codes, and more by their own spread.
        count, unrelated = len(gains), math.sqrt(y.shape[1]) / 2
        bar = (1 + 2 / math.sqrt(count)) * unrelated
        if count >= 8:
            bar = min(bar, 4 * max(gains.std(), unrelated / 3) / math.sqrt(count))
        if gains.mean() > bar:
            self.queries_to_check = 0
            warn(
                f"the bit order looks wrong: in the other order these queries' neighbours are "
                f"{gains.mean():.0f} bits nearer; call from_faiss again with the other bitorder"
            )

    def _off_centre(self, x: np.ndarray) -> str | None:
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


def _strained_lists(table: Table) -> str | None:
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
