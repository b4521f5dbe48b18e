"""A search that is ready for its queries, and the way from those to the kernels."""

import threading
from typing import NamedTuple

import numpy as np

from signfull_faiss._coding.codec import Codec
from signfull_faiss._inputs import checks
from signfull_faiss._inputs.conversion import dense
from signfull_faiss._kernels import references
from signfull_faiss._kernels.compiling import checked
from signfull_faiss._kernels.empty import NO_IDS, NO_SLOTS
from signfull_faiss._kernels.layout import Filter, Request, Stored
from signfull_faiss._kernels.search import fused, workspace
from signfull_faiss._kernels.search.heap import LOWEST
from signfull_faiss._kernels.search.workspace import (
    FEWEST_MARKS,
    GROUP,
    KEPT_ROWS,
    MOST_MARKS,
    Sizes,
)
from signfull_faiss._runtime.arrays import rounded_up
from signfull_faiss._runtime.threads import in_threads, thread_count
from signfull_faiss._search.engine import Projected, Results

NO_FLOOR = float(LOWEST)
_SHARE = 2**16  # rows to scan that are worth waking a thread for
_FOLLOWED = 6  # for each candidate, the rows whose links a walk has room to follow
_LEAST_BEAM = 10
_RUNNERS_UP = 1.25  # rows that the scan keeps for a walk, for each candidate
# Typically, a squared distance that is a tenth longer takes in 1.1**10 times the rows.
_GROWTH = 10


class Plan(NamedTuple):
    """Where a search looks, and how hard."""

    allowed: Filter
    nprobe: int
    candidates: int
    follows_links: bool = False
    may_stop: bool = True
    contrast: float = 0  # for this and the next two, see `Request`
    floor: float = NO_FLOOR
    cutoff: float = NO_FLOOR


class Call(threading.local):
    """Each thread that uses it gets its own workspace."""

    def __init__(
        self,
        codec: Codec,
        stored: Stored,
        plan: Plan,
        k: int,
        ids: np.ndarray = NO_IDS,
        slots: np.ndarray = NO_SLOTS,
    ) -> None:
        self._codec, self._k, model, router = codec, k, codec.model, codec.router
        request = _request(plan, stored, k, margin=2e-3 + 0.01 * model.estimator.hamming)
        rows, width = request.slots, stored.links.shape[1]
        if request.beam:  # a walk need only land near, so routing can be quicker
            oversampling = max(router.oversampling * 2 / 3, 1.0)
            router = router._replace(oversampling=oversampling, breadths=router.breadths * 0.65)
            rows += min(_FOLLOWED * plan.candidates * width, stored.size + width)
        nlist, groups = len(router.offsets), len(router.codes.heads)
        sizes = Sizes(len(model.mean), model.nbits, bool(codec.refine), nlist, groups, rows)
        self.workspace, self.is_small = workspace.workspace_for(sizes), rows <= KEPT_ROWS
        allowed, scratch = checked(plan.allowed), self.workspace.scratch
        # Kept alive here, since `memory` holds only their addresses.
        self._arguments = fused.Search(
            fused.SEARCH, model, router, stored, slots, ids, allowed, request, scratch
        )
        self.memory = references.written(fused.write_search.unchecked, self._arguments)

    def search(self, x: checks.Rows, projected: Projected | None = None) -> Results:
        return self._in_parts(x, projected, None)

    def rerank(self, x: checks.Rows, rows: np.ndarray) -> Results:
        """Among rows (nq, c), for a plan with c candidates."""
        return self._in_parts(x, None, rows)

    def _in_parts(
        self, x: checks.Rows, projected: Projected | None, rows: np.ndarray | None
    ) -> Results:
        nq = x.shape[0]
        D, I = np.empty((nq, self._k), np.float32), np.empty((nq, self._k), np.int64)

        def run(part: slice) -> None:
            chunk, given = self._queries(x, part, projected)
            task, memory = fused.SEARCH if rows is None else fused.RERANK, self.memory
            if rows is not None:
                given = given._replace(rows=np.ascontiguousarray(rows[part], np.int64))
            if given is not fused.NOTHING_GIVEN:
                arguments = self._arguments._replace(task=task, given=checked(given))
                memory = references.written(fused.write_search.unchecked, arguments)
            if fused.search(memory, chunk, D[part], I[part]):
                checks.chunk(x, part, self._codec.metric)  # which names a bad query
                raise ValueError("this index's file is damaged: a list names a row that it lacks")

        in_threads(run, checks.parts(x, self._share(nq)))
        return D, I

    def _queries(
        self, x: checks.Rows, part: slice, projected: Projected | None
    ) -> tuple[np.ndarray, fused.Given]:
        """Some queries as the kernel takes them. Very wide ones are replaced by projections."""
        codec, chunk = self._codec, x[part]
        if codec.is_wide and projected is None:
            chunk, lengths = codec.project_wide(checks.chunk(x, part, codec.metric))
            projected, part = Projected(chunk, lengths), slice(None)
        elif chunk.dtype != np.float32:  # the kernel checks the others
            chunk = checks.chunk(x, part, codec.metric)
        chunk = np.ascontiguousarray(dense(chunk), np.float32)
        if projected is None:
            return chunk, fused.NOTHING_GIVEN
        y, lengths = (np.ascontiguousarray(array[part], np.float32) for array in projected)
        return chunk, fused.NOTHING_GIVEN._replace(y=y, lengths=lengths)

    def _share(self, nq: int) -> int:
        """Queries for a thread to take at a time: few enough to balance, enough to be worth it."""
        arguments = self._arguments
        router, stored, request = arguments.router, arguments.stored, arguments.request
        scanned = stored.size * request.nprobe // max(len(router.lists), 1)
        cost = scanned + 50 * request.slots + 200 * request.beam + 2000
        share = max(_SHARE // cost + 1, -(-nq // (4 * thread_count())))
        return min(share if share < GROUP else rounded_up(share, GROUP), 256)


def _request(plan: Plan, stored: Stored, k: int, margin: float) -> Request:
    """With links, the candidates are about how many rows a typical query refines."""
    count = min(plan.candidates, stored.size) or 1
    beam, detour, marks = 0, 0.0, 0
    leaves_lists = plan.nprobe < len(plan.allowed.lists)  # to ask for every list is to get them all
    if plan.follows_links and stored.links.shape[1] and leaves_lists:
        beam = min(max(k, _LEAST_BEAM), count)
        detour = (count / beam) ** (1 / _GROWTH) - 1
        count = round(count * _RUNNERS_UP)
        scanned = plan.nprobe * stored.size * stored.copies // len(plan.allowed.lists)
        marks = 2 ** (4 * scanned).bit_length()  # so that few rows collide
        marks = min(max(marks, FEWEST_MARKS), MOST_MARKS)
    return Request(
        nprobe=plan.nprobe,
        slots=count * stored.copies,
        beam=beam,
        detour=detour,
        marks=marks,
        may_stop=plan.may_stop and leaves_lists,
        contrast=plan.contrast or -np.inf,
        floor=plan.floor,
        margin=margin,
        cutoff=plan.cutoff,
    )
