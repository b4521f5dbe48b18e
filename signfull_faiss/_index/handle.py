"""`IndexHandle`: the one object that owns an index. Every change and every search goes through it.

This is the internal API. The public classes, the command line and the document stores all use it.
It knows when to lock, publish and save. What is done to the rows is up to the `State`.

Locks are taken in this order: `lock.writer`, which makes changes take turns; the lock that holds
back forks; and the gate that keeps searches out while a change is published.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial, wraps
from typing import Any, Concatenate, ParamSpec, TypeVar

import numpy as np

from signfull_faiss._core.engine import Results, SearchOptions, Selection
from signfull_faiss._core.state import Source, State, Write
from signfull_faiss._index import allowing
from signfull_faiss._index.advice import Advice
from signfull_faiss._index.hints import Params, RangeResults
from signfull_faiss._index.new_ids import merged_ids, new_ids, with_fixed_ids, with_ids_restarted
from signfull_faiss._inputs import checks, identifiers
from signfull_faiss._persist import index_file
from signfull_faiss._persist.journal import Journal
from signfull_faiss._persist.snapshot import copy_snapshot, restore_state
from signfull_faiss._runtime.growable import Edits, Growable
from signfull_faiss._runtime.interrupts import with_cleanup
from signfull_faiss._runtime.lock import ReadWriteLock
from signfull_faiss._runtime.notices import warn
from signfull_faiss._runtime.threads import limit_openmp, thread_count

P = ParamSpec("P")
T = TypeVar("T")
Method = Callable[Concatenate["IndexHandle", P], T]
RowsOfSubset = Callable[[State], Selection]


def _as_writer(method: Method[P, T]) -> Method[P, T]:
    """Other changes wait for this method, and searches go on."""

    @wraps(method)
    def call(self: "IndexHandle", /, *arguments: P.args, **options: P.kwargs) -> T:
        with self.lock.writer:
            return method(self, *arguments, **options)

    return limit_openmp(call)


def _as_reader(method: Method[P, T]) -> Method[P, T]:
    """No change to the rows is published while this method runs."""

    @wraps(method)
    def call(self: "IndexHandle", /, *arguments: P.args, **options: P.kwargs) -> T:
        return self.lock.shared(partial(method, self, *arguments, **options))

    return call


def _with_rule(method: Method[P, T]) -> Method[P, T]:
    """The index has a stopping rule by the time that this method starts, if it needs one."""

    @wraps(method)
    def call(self: "IndexHandle", /, *arguments: P.args, **options: P.kwargs) -> T:
        self.ensure_rule()
        return method(self, *arguments, **options)

    return call


class IndexHandle:
    """Holds an index's current `state`, and publishes the next.

    To read the state's rows, hold `lock.writer` or be inside `lock.shared`. Its other fields may be
    read at any time.
    """

    def __init__(self, state: State, journal: Journal | None = None) -> None:
        self.state, self.lock = state, ReadWriteLock()
        self.journal = journal  # of the file that it commits to
        self._advice = Advice(state)
        self._tuning: tuple[object, dict[str, Any]] = None, {}  # a key, and `tuning`'s last result
        thread_count()  # which notes the main thread's cap, before any other thread has the index

    # Changing the rows

    @_as_writer
    def add(
        self,
        x: checks.Rows,
        ids: np.ndarray | None,
        replaces: bool = False,
        attachments: Mapping[str, Growable] = {},
    ) -> None:
        """Add checked vectors or documents. With no `ids`, the index numbers them.

        With `replaces`, an id that exists gets the new vectors, where it would be an error.
        `attachments` are arrays that are saved with the index, and change in the same step.
        """
        state = self._ready_to_change()
        new = new_ids(state, ids, x.shape[0], replaces)
        if not x.shape[0]:
            return
        write = state.plan_write(x, new.numbers, new.replaced)

        def add(state: State, edits: Edits) -> State:
            return new.apply_to(state).with_attachments(attachments).add(edits, write)

        self._write(write, add)
        self._advice.after_adding(self.state, x)

    @_as_writer
    def remove(self, ids: allowing.CheckedFilter) -> int:
        """Remove what a checked filter names, and return the count of ids that it had."""
        state = self._ready_to_change()
        write = Write(dropped=np.unique(allowing.allowed_rows(state, ids).rows()))
        count = state.count_ids(write.dropped)
        if count:
            self._write(write, lambda state, edits: state.remove(edits, write))
        return count

    def merge_from(self, other: "IndexHandle", add_id: int = 0) -> None:
        """The rows are added here, and then removed there, even if the call is interrupted."""
        first, second = sorted((self, other), key=id)  # one order of locks, so no deadlock

        def empty_the_other() -> None:
            if len(self.state.table) > before:
                other.reset()

        with first.lock.writer, second.lock.writer:
            before = len(self.state.table)
            copy = partial(self._copy_rows, add_id=add_id)
            with_cleanup(partial(other.with_compacted, copy), empty_the_other)

    def _copy_rows(self, source: State, add_id: int) -> None:
        state, count = self._ready_to_change(), len(source.table)
        state.require_mergeable(source)
        ids = merged_ids(state, source, add_id)
        if not count:
            return
        batch = source.table.store.take(np.arange(count), state.allocator)
        if source.is_exact:
            return self.add(source.engine.decode(batch), ids)
        new = new_ids(state, ids, count)
        write = Write(added=count, ids=new.numbers)

        def merge(state: State, edits: Edits) -> State:
            return new.apply_to(state).merge(edits, write, batch, source)

        self._write(write, merge)

    def _write(self, write: Write, change: Callable[[State, Edits], State]) -> None:
        """Take the steps of a change to the rows.

        Each is published by itself. So an interrupt between two leaves a whole index, and a later
        write does the maintenance that was left.
        """
        if write.vectors is not None:
            self._publish(lambda state, edits: state.fit_lists(edits, write))
        self._publish(change)
        if not len(self.state.table):
            return
        try:
            for step in self.state.maintenance_steps():
                self._publish(step, write)
            self._warn_of_shortfall()
        except BaseException as error:
            error.add_note("The change took effect: only the index's maintenance was cut short.")
            raise

    def _publish(self, prepare: Callable[..., State], *arguments: object) -> None:
        """Prepare a new state while searches go on, and make it the current one in one assignment.

        `prepare(state, edits, *arguments)` must leave the old state as it is. Copying a large array
        for each change would be too slow, so the new state shares memory with the old. Writes to
        that memory are collected in the `Edits`. They run while searches are shut out, and are
        undone if anything stops the change before its assignment.
        """
        with self.lock.writer:
            old, edits = self.state, Edits(self.state.allocator)
            new = prepare(old, edits, *arguments)
            if new is old and not edits.writes:  # as after most steps of maintenance
                return

            def publish() -> None:
                for write in edits.writes:
                    write()
                self.state = new

            def undo() -> None:
                if self.state is not new:
                    edits.undo()

            if new.table is old.table:  # the searches that are under way need not finish first
                publish()
            else:
                self.lock.exclusive(partial(with_cleanup, publish, undo))

    def update(self, prepare: Callable[[State], State]) -> None:
        """Publish a change that writes nothing in place."""
        self._publish(lambda state, _: prepare(state))

    def _ready_to_change(self) -> State:
        """The current state. A change copies a read-only map, so that is verified first."""
        if self.journal and self.journal.is_cut_short:
            raise self.journal.changed_by_another()
        if not self.state.source.is_private:
            self.verify()
        self.ensure_rule()
        return self.state

    @_as_writer
    def train(self, x: checks.Rows) -> None:
        self._publish(lambda state, edits: state.train(edits, x))

    def reset(self) -> None:
        self.update(lambda state: with_ids_restarted(state).clear())

    def fix_ids(self) -> None:
        self.update(with_fixed_ids)

    def attach(self, attachments: Mapping[str, Growable]) -> None:
        """Set named arrays, which are saved and committed with the index."""
        self.update(lambda state: state.with_attachments(attachments))

    # Searching

    def search_cached(
        self, x: object, k: object, candidates: object, recall: object
    ) -> Results | None:
        """The fast path for one query, with no filter. It gives up if it would have to wait."""
        lock = self.lock
        with lock.own():
            if lock.is_shut or not (recall is None or type(recall) is float):
                return None
            state = self.state
            count = state.settings.candidates if candidates is None else candidates
            return state.searcher.search_cached(x, k, count, recall)

    @_with_rule
    @_as_reader
    def search(
        self,
        x: checks.Rows,
        k: int,
        candidates: int | None = None,
        params: Params = None,
        recall: float | None = None,
        allowed: object = None,
        subset: RowsOfSubset | None = None,
        counted: float = 1.0,
    ) -> Results:
        """The arguments are the user's, and are checked here. See `SearchOptions` for `counted`."""
        state = self.state
        x, _, k = self._checked_queries("search", x, k)
        if recall is not None:
            if state.target and (state.settings.nprobe or getattr(params, "nprobe", 1) != 1):
                raise ValueError(
                    "nprobe is set, so this search cannot aim at a recall: drop one of the two, "
                    "or set index.nprobe = None"
                )
            recall = checks.share("recall", recall)
            state.require_reach(recall)
        count = checks.candidates(state.settings.candidates if candidates is None else candidates)
        if allowed is None:
            rows = subset(state) if subset else None
            return state.searcher.search(x, k, SearchOptions(count, recall, params, rows, counted))
        allowing.require_one_filter(params)

        def search(some: checks.Rows, one_filter: object) -> Results:
            rows = allowing.allowed_rows(state, allowing.checked_filter(one_filter))
            options = SearchOptions(count, recall, params, rows, counted)
            return state.searcher.search(some, k, options)

        return allowing.search_with_filters(search, x, k, allowed, state.metric)

    @_with_rule
    @_as_reader
    def search_and_reconstruct(
        self, x: checks.Rows, k: int, candidates: int | None, params: Params
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        D, I = self.search(x, k, candidates, params)
        vectors = np.full((*I.shape, self.state.d), np.nan, np.float32)
        vectors[I >= 0] = self.reconstruct(I[I >= 0])
        return D, I, vectors

    @_as_reader
    def rerank(self, x: checks.Rows, ids: object, k: int, missing: str) -> Results:
        state = self.state
        x, count, k = self._checked_queries("rerank", x, k)
        skips = checks.choice("missing", missing, ("error", "skip")) == "skip"
        named = identifiers.candidates(ids, count)
        rows = state.rows_of(named) if skips else state.required_rows(named)
        return state.searcher.rerank(x, rows, k)

    @_with_rule
    @_as_reader
    def range_search(
        self,
        x: checks.Rows,
        threshold: float,
        params: Params = None,
        subset: RowsOfSubset | None = None,
    ) -> RangeResults:
        state = self.state
        state.require_range_search()
        x = self._checked_queries("range_search", x, 1)[0]
        options = SearchOptions(params=params, allow_list=subset(state) if subset else None)
        return state.engine.range_search(x, checks.number("threshold", threshold), options)

    def _checked_queries(self, action: str, x: checks.Rows, k: int) -> tuple[checks.Rows, int, int]:
        """The queries, their count, and k."""
        state = self.state
        x, count = state.checked_queries(x)
        k = checks.result_size(count, k)
        state.require_training(action)
        if self._advice.queries_to_check > 0:
            self._advice.check_bit_order(state, x)
        return x, count, k

    # Reading the rows

    @_as_reader
    def ids(self) -> np.ndarray:
        return self.state.ascending_ids()

    @_as_reader
    def has_id(self, id: np.ndarray) -> bool:
        return bool(self.state.rows_of(id)[0] >= 0)

    @_as_reader
    def text_ids(self, ids: np.ndarray) -> np.ndarray:
        state, numbers = self.state, ids.ravel()
        is_stored = state.table.ids.find(numbers) >= 0
        texts, stored = np.full(len(numbers), None, object), numbers[is_stored]
        pairs = zip(state.texts.of(stored), stored.tolist(), strict=True)
        texts[is_stored] = [str(number) if text is None else text for text, number in pairs]
        return texts.reshape(ids.shape)

    @_as_reader
    def reconstruct(self, ids: np.ndarray | None) -> np.ndarray:
        """The vector of each of these ids, or of all in ascending order."""
        state = self.state
        rows = state.required_rows(state.ascending_ids() if ids is None else ids)
        vectors = np.empty((len(rows), state.d), np.float32)
        for part in checks.parts(vectors, 4096):
            vectors[part] = state.engine.decode(state.table.store.take(rows[part]))
        return vectors

    @_as_reader
    def reconstruct_document(self, id: np.ndarray) -> np.ndarray:
        state = self.state
        return state.engine.decode(state.table.store.take(state.all_rows(state.required_rows(id))))

    # Settings and recall

    def configure(self, **settings: object) -> None:
        """Change search settings. Setting the same values again keeps the prepared searches."""
        if any(getattr(self.state.settings, name) != value for name, value in settings.items()):
            self.update(lambda state: state.with_settings(**settings))

    @_as_writer
    @_with_rule
    def set_recall(self, recall: float) -> None:
        self.state.require_reach(recall)
        self.update(lambda state: state.with_recall(recall))

    @_as_writer
    def tune(self, queries: object) -> None:
        """Correct the rule for queries from `State.sample_queries`. None drops the correction."""
        self._ready_to_change()
        self.update(lambda state: state.tune(queries))
        self._warn_of_shortfall()

    @_as_writer
    @_with_rule
    def correct(self, correction: float) -> None:
        """In place of `tune`, take what it found for another copy of these rows."""
        self.update(lambda state: replace(state.with_settings(correction=correction), queries=None))

    @_with_rule
    def tuning(self) -> dict[str, Any]:
        """The recall of a self-tuning index. What maintenance has not measured is measured now."""
        state = self.state
        if report := state.last_tuning:
            return report
        settings, measured_at = state.settings, state.maintenance.measured_at
        set_by_hand = settings.nprobe, settings.efSearch, settings.candidates
        key = type(state), set_by_hand, state.target, measured_at
        if self._tuning[0] != key:
            self._tuning = key, self.measure(None, state.required_target().k)
        return self._tuning[1]

    @limit_openmp
    @_with_rule
    @_as_reader
    def measure(self, queries: object, k: int) -> dict[str, Any]:
        """The recall of queries from `State.sample_queries`. With None, stored rows stand in."""
        return self.state.measure(queries, k)

    def ensure_rule(self) -> None:
        """An index from an earlier release gets its stopping rule when it is first needed."""
        if self.state.lacks_rule:  # asked again under the lock, since another thread may be first
            limit_openmp(self.update)(lambda state: state.fit_rule() if state.lacks_rule else state)

    def _warn_of_shortfall(self) -> None:
        if message := self.state.shortfall():
            self.update(lambda state: state.with_maintenance(has_warned=True))
            warn(message)

    # Compacting and saving

    def verify(self) -> None:
        if self.journal and self.journal.is_overwritten:
            raise self.journal.changed_by_another()
        self.update(lambda state: state.verify_rows())

    @_as_writer
    def compact(self) -> None:
        self.update(lambda state: state.compact())

    @_as_writer
    def with_compacted(self, work: Callable[[State], T]) -> T:
        """Call `work` on a verified state with no tombstones. Changes wait, and searches go on."""
        self.verify()
        self.ensure_rule()
        if self.state.holds_removed:
            self.compact()
        return work(self.state)

    @_as_writer
    def state_to_save(self) -> State:
        """A state with nothing that was removed. Hold `lock.writer` while it is saved."""
        if self.with_compacted(lambda state: state.is_worth_gathering):
            self.compact()
        return self.state

    @_as_writer
    def erase(self) -> None:
        """Drop what was removed, from memory and from the file that it commits to."""
        if self.journal:
            self.journal.require_own_file()
        self.state_to_save()
        if self.journal:
            self.rewrite(self.journal)

    @_as_writer
    @_with_rule
    def commit(self) -> None:
        if self.journal is None:
            raise RuntimeError(
                "this index has no file to commit to: save it with write_index, and then open "
                "that with open_index"
            )
        self.update(partial(index_file.commit_state, journal=self.journal))

    @_as_writer
    @_with_rule
    def rewrite(self, journal: Journal) -> None:
        """Write the whole file, and commit to it from now on."""
        self.update(partial(index_file.rewrite_file, journal=journal))
        self.journal = journal

    @_as_writer
    def close(self) -> None:
        if self.journal:
            self.journal.close()

    @_as_writer
    def refresh(self) -> bool:
        def catch_up(state: State, edits: Edits) -> State:
            new = index_file.refresh_state(state, edits)
            # A search that is under way must never meet a state that lacks its rule.
            return new.fit_rule() if new.lacks_rule and not state.lacks_rule else new

        before = self.state
        if not (self.journal and self.journal.lock.is_held):  # a writer has every commit already
            self._publish(catch_up)
        return self.state is not before

    def copy_into_memory(self) -> None:
        """Let go of a mapped file."""

        def prepare(state: State) -> State:
            copy = restore_state(copy_snapshot(state.verify_rows()))
            return replace(state, table=copy.table, source=Source())

        self.update(prepare)
