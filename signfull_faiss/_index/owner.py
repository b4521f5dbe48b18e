"""`Owner`: the one object that holds an index, and makes every change to it.

This is the internal API. The public classes, the command line and the document stores all use it.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial, wraps
from typing import Any, Concatenate, ParamSpec, TypeVar

import faiss
import numpy as np

from signfull_faiss._core import changes
from signfull_faiss._core.goal import Recall
from signfull_faiss._core.new_ids import new_ids
from signfull_faiss._core.publisher import Publisher
from signfull_faiss._core.state import Source, State
from signfull_faiss._index import merging
from signfull_faiss._index.allowing import allowed_rows
from signfull_faiss._inputs import checks
from signfull_faiss._inputs.vector_sets import VectorSets
from signfull_faiss._persist import committing, origin
from signfull_faiss._persist import snapshot as snapshots
from signfull_faiss._persist.journal import Journal
from signfull_faiss._recall import rebalancing, upkeep
from signfull_faiss._recall.maxsim import chunking
from signfull_faiss._recall.maxsim import upkeep as maxsim_upkeep
from signfull_faiss._runtime.durable import Checkpoints
from signfull_faiss._runtime.growable import Edits, Growable
from signfull_faiss._runtime.interrupts import with_cleanup
from signfull_faiss._runtime.threads import limit_openmp, thread_count

P = ParamSpec("P")
T = TypeVar("T")


def _as_writer(
    method: Callable[Concatenate["Owner", P], T],
) -> Callable[Concatenate["Owner", P], T]:
    @wraps(method)
    def call(self: "Owner", /, *arguments: P.args, **options: P.kwargs) -> T:
        with self.lock.writer:
            return method(self, *arguments, **options)

    return limit_openmp(call)


class Owner(Publisher):
    def __init__(self, state: State, journal: Journal | None = None) -> None:
        super().__init__(state)
        self.journal = journal  # of the file that it commits to
        self._tuning: tuple[Any, dict[str, Any]] = None, {}  # a key, and `tuning`'s last result
        thread_count()  # which notes the main thread's cap, before any other thread has the index

    @property
    def _upkeep(self) -> Any:
        return maxsim_upkeep if self.state.has_tokens else upkeep

    @_as_writer
    def train(self, x: checks.Rows) -> None:
        self.change(partial(changes.trained, x=x))

    @_as_writer
    def add(
        self,
        x: checks.Rows,
        ids: np.ndarray | None,
        replaces: bool = False,
        attachments: Mapping[str, Growable] = {},
    ) -> None:
        """The attachments change in the same step as the rows. For documents, x is `VectorSets`."""
        new = new_ids(state := self._ready(), ids, x.shape[0], replaces)
        if chunking.documents_call_for_chunks(state, x, new.replaced):
            self.replace(chunking.as_chunks)
            new = new_ids(state := self.state, ids, x.shape[0], replaces)
        ids, dropped = new.numbers, state.all_rows(new.replaced)
        if not x.shape[0]:
            return
        if state.has_chunks and ids is not None:
            x, ids = x.vectors, ids.repeat(x.lengths)  # a row and an id for each chunk
        if state.goal:
            self._upkeep.before_adding(self, x, dropped)

        def prepare(state: State, edits: Edits) -> State:
            state = new.noted_in(state).with_attachments(attachments)
            if self._upkeep.is_due_training(state, x, dropped):
                return self._upkeep.trained(state, x, ids, dropped)
            batch = state.engine.encode(x, Checkpoints(edits.allocator))
            return changes.written(state, edits, batch, ids, dropped)

        self._write(prepare, x.shape[0], len(dropped), has_rebalanced=True)

    @_as_writer
    def remove(self, ids: np.ndarray | faiss.IDSelector) -> int:
        state = self._ready()
        rows = np.unique(allowed_rows(state, ids).rows())
        count = len(np.unique(state.table.ids.of(rows)) if state.has_chunks else rows)
        if count:
            self._write(partial(changes.written, batch=None, dropped=rows), 0, len(rows))
        return count

    def reset(self) -> None:
        self.replace(changes.reset)

    def merge_from(self, other: "Owner", add_id: int = 0) -> None:
        """The rows are added here, and then removed there, even if the call is interrupted."""
        first, second = sorted((self, other), key=id)  # one order of locks, so no deadlock

        def empty_the_other() -> None:
            if len(self.state.table) > before:
                other.reset()

        with first.lock.writer, second.lock.writer:
            before = len(self.state.table)
            copy = partial(self._copy_rows, add_id=add_id)
            with_cleanup(partial(other.with_compacted, copy), empty_the_other)

    def attach(self, attachments: Mapping[str, Growable]) -> None:
        """Set named arrays, which are saved and committed with the index."""
        self.replace(lambda state: state.with_attachments(attachments))

    def fix_ids(self) -> None:
        self.replace(changes.with_fixed_ids)

    def configure(self, **settings: Any) -> None:
        """Setting the same values again keeps the prepared searches."""
        if any(getattr(self.state.settings, name) != value for name, value in settings.items()):
            self.replace(lambda state: state.with_settings(**settings))

    @_as_writer
    def tune(self, queries: Any) -> None:
        """`queries` are from a trial's `kept_queries`."""
        if chunking.queries_call_for_chunks(self._ready(), queries):
            self.replace(chunking.as_chunks)
        if self.state.has_chunks:
            queries = chunking.as_single(queries)
        self._upkeep.tune(self, queries)

    @_as_writer
    def correct(self, correction: float) -> None:
        """In place of `tune`, with what it found for another copy of these rows."""
        self.fitted()
        self.replace(
            lambda state: replace(state.with_settings(correction=correction), queries=None)
        )

    @_as_writer
    def set_recall(self, recall: float) -> None:
        self.fitted().require_reach(recall)
        self.replace(lambda state: state.with_recall(recall))

    def fitted(self) -> State:
        """An index from an earlier release gets its stopping rule when it is first needed."""
        if self.state.is_unfitted:
            _as_writer(Owner.replace)(self, self._fitted)
        return self.state

    def searching(self, work: Callable[..., T], *arguments: Any) -> T:
        """As `lock.shared`, for work that needs the stopping rule."""
        self.fitted()
        return self.lock.shared(work, *arguments)

    def tuning(self) -> dict[str, Any]:
        """For an index with a goal. What maintenance has not measured is measured on demand."""
        state = self.fitted()
        assert state.goal
        settings, report = state.settings, state.progress.tuning
        asked = settings.nprobe, settings.efSearch, settings.candidates, state.has_chunks
        if not any(asked) and state.goal.recall == report["goal"]:
            return report
        if self._tuning[0] != (key := (asked, state.goal, state.progress.measured_at)):
            self._tuning = key, self.measure(None, state.goal.k)
        return self._tuning[1]

    @limit_openmp
    def measure(self, queries: Any, k: int) -> dict[str, Any]:
        """`queries` are from a trial's `kept_queries`. With None, stored vectors stand in."""

        def report() -> dict[str, Any]:
            state = self.state
            assert state.goal
            if len(state.table) < 2 or not (state.codec or state.token_codec):
                return state.goal.report(Recall(1.0, 0.0), k, 0)
            if state.has_chunks and isinstance(queries, VectorSets):
                return chunking.report(state, queries, k)
            return self._upkeep.report(state, queries, k)

        return self.searching(report)

    @_as_writer
    def with_compacted(self, work: Callable[[State], T]) -> T:
        """Call `work` on a verified state with no tombstones. Changes wait, and searches go on."""
        self.verify()
        if self.fitted().holds_removed:
            self.compact()
        return work(self.state)

    @_as_writer
    def compact(self) -> None:
        self.replace(changes.compacted)

    @_as_writer
    def erase(self) -> None:
        """Drop what was removed, from memory and from the file that it commits to."""
        if self.journal:
            self.journal.require_own_file()
        self.state_to_save()
        if self.journal:
            self.rewrite(self.journal)

    def verify(self) -> None:
        if self.journal and self.journal.is_overwritten:
            raise self.journal.changed_by_another()
        self.replace(State.verified)

    @_as_writer
    def state_to_save(self) -> State:
        """With nothing that was removed. Hold `lock.writer` while it is saved."""
        state = self.with_compacted(lambda state: state)
        # To gather a self-tuning index's blocks would change its later upkeep.
        if not state.goal and state.table.store.is_scattered:
            self.compact()
        return self.state

    @_as_writer
    def commit(self) -> None:
        if self.journal is None:
            raise RuntimeError(
                "this index has no file to commit to: save it with write_index, and then open "
                "that with open_index"
            )
        self.fitted()
        self.replace(partial(committing.committed, journal=self.journal))

    @_as_writer
    def rewrite(self, journal: Journal) -> None:
        """Write the whole file, and commit to it from now on."""
        self.fitted()
        self.replace(partial(committing.rewritten, journal=journal))
        self.journal = journal

    @_as_writer
    def close(self) -> None:
        if self.journal:
            self.journal.close()

    @_as_writer
    def refresh(self) -> bool:
        before = self.state
        if not (self.journal and self.journal.lock.is_held):  # a writer has every commit already
            self.change(self._refreshed)
        return self.state is not before

    def copy_into_memory(self) -> None:
        """Let go of a mapped file."""

        def prepare(state: State) -> State:
            copy = snapshots.restore(snapshots.copied(state.verified()))
            return replace(state, table=copy.table, source=Source())

        self.replace(prepare)

    def _ready(self) -> State:
        """The state to change. A change copies a read-only map, so that is verified first."""
        if self.journal and self.journal.is_cut_short:
            raise self.journal.changed_by_another()
        if not self.state.source.is_private:
            self.verify()
        return self.fitted()

    def _fitted(self, state: State) -> State:
        maintenance = maxsim_upkeep if state.has_tokens else upkeep
        return maintenance.fitted(state) if state.is_unfitted else state

    def _refreshed(self, state: State, edits: Edits) -> State:
        """A search that is under way must never meet a state that lacks its rule."""
        new = origin.refreshed(state, edits)
        return new if state.is_unfitted else self._fitted(new)

    def _write(
        self,
        prepare: Callable[[State, Edits], State],
        added: int,
        removed: int,
        has_rebalanced: bool = False,
    ) -> None:
        """The path of every change to the rows: prepare, publish, maintain."""
        self.change(prepare)
        try:
            if len(self.state.table):
                self._maintain(added, removed, has_rebalanced)
        except BaseException as error:
            error.add_note("The change took effect: only the index's upkeep was cut short.")
            raise

    def _maintain(self, added: int, removed: int, has_rebalanced: bool) -> None:
        if not has_rebalanced:
            self._upkeep.rebalance(self, added, removed)
        if self.state.table.is_wasteful:
            self.compact()
        if self.state.goal:
            self._upkeep.after_writing(self, added + removed)

    def _copy_rows(self, source: State, add_id: int) -> None:
        merging.require_alike(state := self._ready(), source)
        ids = merging.ids_of(state, source, add_id)
        if not (count := len(source.table)):
            return
        new = new_ids(state, ids, count)
        batch = source.table.store.take(np.arange(count), state.allocator)
        if source.codec is None:
            return self.add(source.engine.decode(batch), ids)

        def prepare(state: State, edits: Edits) -> State:
            own = batch
            if state.can_move_rows and source.codec:
                state, own = rebalancing.adopting(state, edits, source.codec, batch)
            return changes.written(new.noted_in(state), edits, own, new.numbers)

        self._write(prepare, count, 0)
