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
from signfull_faiss._core.new_ids import ids_with_texts, new_ids
from signfull_faiss._core.publisher import Publisher
from signfull_faiss._core.state import Source, State
from signfull_faiss._index import merging
from signfull_faiss._inputs import checks
from signfull_faiss._persist import committing, origin
from signfull_faiss._persist import snapshot as snapshots
from signfull_faiss._persist.journal import Journal
from signfull_faiss._recall import rebalancing, upkeep
from signfull_faiss._recall.maxsim import chunking
from signfull_faiss._recall.maxsim import upkeep as maxsim_upkeep
from signfull_faiss._runtime.checkpoints import Checkpoints
from signfull_faiss._runtime.growable import Edits, Growable
from signfull_faiss._runtime.interrupts import with_cleanup
from signfull_faiss._runtime.threads import openmp, thread_count

P = ParamSpec("P")
T = TypeVar("T")


def _as_writer(
    method: Callable[Concatenate["Owner", P], T],
) -> Callable[Concatenate["Owner", P], T]:
    @wraps(method)
    def call(self: "Owner", /, *arguments: P.args, **options: P.kwargs) -> T:
        with self.lock.writer:
            return method(self, *arguments, **options)

    return openmp(call)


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
        if chunking.documents_call_for_chunks(self._ready(), x):
            self.replace(chunking.as_chunks)
        new = new_ids(state := self.state, ids, x.shape[0], replaces)
        ids, dropped = new.numbers, state.all_rows(new.replaced)
        if not x.shape[0]:
            return
        if state.has_chunks and ids is not None:
            x, ids = x.vectors, ids.repeat(x.lengths)  # a row and an id for each chunk
        if state.goal:
            self._upkeep.before_adding(self, x, len(dropped))

        def prepare(state: State, edits: Edits) -> State:
            state = new.noted_in(state).with_attachments(attachments)
            if self._upkeep.is_due_training(state, x, len(dropped)):
                return self._upkeep.trained(state, x, ids, dropped)
            batch = state.engine.encode(x, Checkpoints(edits.allocator))
            return changes.written(state, edits, batch, ids, dropped)

        self._write(prepare, x.shape[0], len(dropped), has_rebalanced=True)

    @_as_writer
    def remove(self, ids: np.ndarray | faiss.IDSelector) -> int:
        state = self._ready()
        ids = chosen(state, ids)
        if isinstance(ids, faiss.IDSelector):
            rows = state.table.ids.selected(ids)
        else:
            rows = state.all_rows_of(ids)
        rows = np.unique(rows)
        count = len(np.unique(state.table.ids.of(rows)) if state.has_chunks else rows)
        if count:
            self._write(partial(changes.written, batch=None, dropped=rows), 0, len(rows))
        return count

    def reset(self) -> None:
        self.replace(changes.reset)

    def merge_from(self, other: "Owner") -> None:
        """The rows are added here, and then removed there, even if the call is interrupted."""
        first, second = sorted((self, other), key=id)  # one order of locks, so no deadlock

        def empty_the_other() -> None:
            if len(self.state.table) > before:
                other.reset()

        with first.lock.writer, second.lock.writer:
            before = len(self.state.table)
            with_cleanup(partial(other.with_compacted, self._copy_rows), empty_the_other)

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

    def tuning(self) -> dict[str, Any]:
        """For an index with a goal. With the user's own settings, it is measured on demand."""
        state = self.state
        effort = upkeep.effort_in_use(state)
        is_exact = not (state.codec or state.token_codec)
        if is_exact or len(state.table) < 2 or effort == state.settings.tuned:
            return state.progress.tuning
        if self._tuning[0] != (key := (effort, state.progress.measured_at)):
            self._tuning = key, _as_writer(lambda owner: self._upkeep.tuning(owner.state))(self)
        return self._tuning[1]

    @_as_writer
    def with_compacted(self, work: Callable[[State], T]) -> T:
        """Call `work` on a verified state with no tombstones. Changes wait, and searches go on."""
        self.verify()
        if self.state.table.ids.removed:
            self.compact()
        return work(self.state)

    @_as_writer
    def compact(self) -> None:
        self.replace(changes.compacted)

    def verify(self) -> None:
        if self.journal and self.journal.is_overwritten:
            raise self.journal.changed_by_another()
        self.replace(State.verified)

    @_as_writer
    def state_to_save(self) -> State:
        """Hold `lock.writer` while it is saved.

        A manually configured index is compacted first. A self-tuning one is not, since that would
        change its later upkeep.
        """
        self.verify()
        table = self.state.table
        if not self.state.goal and (table.ids.removed or table.store.is_scattered):
            self.compact()
        return self.state

    @_as_writer
    def commit(self) -> None:
        if self.journal is None:
            raise RuntimeError(
                "this index has no file to commit to: save it with write_index, and then open "
                "that with open_index"
            )
        self.replace(partial(committing.committed, journal=self.journal))

    @_as_writer
    def rewrite(self, journal: Journal) -> None:
        """Write the whole file, and commit to it from now on."""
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
            self.replace(origin.refreshed)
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
        return self.state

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

    def _copy_rows(self, source: State) -> None:
        state, ids = self._ready(), ids_with_texts(source)
        merging.require_alike(state, source)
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


def chosen(state: State, ids: Any) -> Any:
    """Checked ids or a selector, from those or from a bool for each id in ascending order."""
    if not (isinstance(ids, np.ndarray) and ids.dtype == bool):
        return ids
    if ids.shape != (state.ntotal,):
        raise ValueError(
            f"expected a bool for each of the {state.ntotal:,} ids in index.ids, "
            f"got shape {ids.shape}"
        )
    return state.ascending_ids()[ids]
