"""A search that is ready for its queries, and the way from those to the kernels."""

import threading

import numpy as np

from signfull_faiss._coding.codec import Codec
from signfull_faiss._inputs import checks
from signfull_faiss._inputs.conversion import dense
from signfull_faiss._kernels import references
from signfull_faiss._kernels.array_types import check_arrays
from signfull_faiss._kernels.ivf import fused, workspace
from signfull_faiss._kernels.ivf.masking import write_mask
from signfull_faiss._kernels.ivf.views import EVERY_ROW, Mask
from signfull_faiss._kernels.ivf.workspace import GROUP, KEPT_ROWS, Sizes
from signfull_faiss._runtime.arrays import round_up
from signfull_faiss._runtime.threads import map_in_threads, thread_count
from signfull_faiss._search.engine import Projected, Results
from signfull_faiss._search.fastscan.plans import Plan

_SHARE = 2**16  # rows to scan that are worth waking a thread for
_MORE_ROOM = 8  # times the candidates, for a query that has run out


class Call(threading.local):
    """Each thread that uses it gets its own workspace."""

    def __init__(self, codec: Codec, plan: Plan, k: int) -> None:
        self._codec, self._plan, self._k, model, router = codec, plan, k, codec.model, codec.router
        if plan.request.marks:  # a walk need only land near, so routing can be quicker
            oversampling = max(router.oversampling * 2 / 3, 1.0)
            router = router._replace(oversampling=oversampling, breadths=router.breadths * 0.65)
        nlist, groups = len(router.offsets), len(router.codes.heads)
        sizes = Sizes(len(model.mean), model.nbits, bool(codec.refine), nlist, groups, plan.room)
        self.workspace, self.is_small = workspace.workspace_for(sizes), plan.room <= KEPT_ROWS
        self._roomier: Call | None = None
        self.mask = references.write_to_new_buffer(write_mask.unchecked, EVERY_ROW)
        # Kept alive here, since `memory` holds only their addresses.
        self._arguments = fused.IvfArguments(
            fused.SEARCH,
            model,
            router,
            plan.stored,
            plan.slots,
            plan.ids,
            check_arrays(plan.allowed),
            self.mask,
            plan.request,
            self.workspace.scratch,
        )
        self.memory = references.write_to_new_buffer(
            fused.write_arguments.unchecked, self._arguments
        )

    def search(
        self, x: checks.Rows, mask: Mask = EVERY_ROW, projected: Projected | None = None
    ) -> Results:
        return self._in_parts(x, mask, projected, None)

    def rerank(self, x: checks.Rows, rows: np.ndarray) -> Results:
        """Among rows (nq, c), for a plan with c candidates."""
        return self._in_parts(x, EVERY_ROW, None, rows)

    def _in_parts(
        self, x: checks.Rows, mask: Mask, projected: Projected | None, rows: np.ndarray | None
    ) -> Results:
        nq = x.shape[0]
        D, I = np.empty((nq, self._k), np.float32), np.empty((nq, self._k), np.int64)

        def run(part: slice) -> int:
            chunk, given = self._queries(x, part, projected)
            task, memory = fused.SEARCH if rows is None else fused.RERANK, self.memory
            if rows is not None:
                given = given._replace(rows=np.ascontiguousarray(rows[part], np.int64))
            if given is not fused.NOTHING_PRECOMPUTED:
                arguments = self._arguments._replace(task=task, precomputed=check_arrays(given))
                memory = references.write_to_new_buffer(fused.write_arguments.unchecked, arguments)
            write_mask.unchecked(self.mask, mask)
            if (outcome := fused.search(memory, chunk, D[part], I[part])) > fused.CRAMPED:
                checks.chunk(x, part, self._codec.metric)  # which names a bad query
                raise ValueError("this index's file is damaged: a list names a row that it lacks")
            return outcome

        if any(map_in_threads(run, checks.parts(x, self._share(nq)))):
            again = np.flatnonzero(I[:, 0] == fused.NEEDS_ROOM)
            own = projected and Projected(projected.y[again], projected.length[again])
            D[again], I[again] = self._with_more_room().search(x[again], mask, own)
        return D, I

    def _with_more_room(self) -> "Call":
        plan = self._plan._replace(room=_MORE_ROOM * self._plan.room)
        call = self._roomier or Call(self._codec, plan, self._k)
        self._roomier = call if call.is_small else None
        return call

    def _queries(
        self, x: checks.Rows, part: slice, projected: Projected | None
    ) -> tuple[np.ndarray, fused.Precomputed]:
        """Some queries as the kernel takes them. Very wide ones are replaced by projections."""
        codec, chunk = self._codec, x[part]
        if codec.is_wide and projected is None:
            chunk, lengths = codec.project_wide(checks.chunk(x, part, codec.metric))
            projected, part = Projected(chunk, lengths), slice(None)
        elif chunk.dtype != np.float32:  # the kernel checks the others
            chunk = checks.chunk(x, part, codec.metric)
        chunk = np.ascontiguousarray(dense(chunk), np.float32)
        if projected is None:
            return chunk, fused.NOTHING_PRECOMPUTED
        y, lengths = (np.ascontiguousarray(array[part], np.float32) for array in projected)
        return chunk, fused.NOTHING_PRECOMPUTED._replace(y=y, lengths=lengths)

    def _share(self, nq: int) -> int:
        """Queries for a thread to take at a time: few enough to balance, enough to be worth it."""
        request, lists = self._plan.request, max(len(self._arguments.router.lists), 1)
        scanned = self._plan.stored.size * int(request.rounds.each["nprobe"][0]) // lists
        cost = scanned + 50 * request.slots + 200 * request.beam + 2000
        share = max(_SHARE // cost + 1, -(-nq // (4 * thread_count())))
        return min(share if share < GROUP else round_up(share, GROUP), 256)
