"""`Publisher`: holds an index's current state, and replaces it in one assignment."""

from collections.abc import Callable
from functools import partial

from signfull_faiss._core.state import State
from signfull_faiss._runtime.growable import Edits
from signfull_faiss._runtime.interrupts import with_cleanup
from signfull_faiss._runtime.lock import ReadWriteLock


class Publisher:
    """To read the rows of `state`, hold `lock.writer` or be inside `lock.shared`.

    Its other fields may be read at any time.
    """

    def __init__(self, state: State) -> None:
        self.state, self.lock = state, ReadWriteLock()

    def change(self, prepare: Callable[[State, Edits], State]) -> None:
        """Prepare a new state while searches go on, and publish it.

        `prepare` must leave the old state as it is. Where the new one shares memory with it, the
        writes are collected in the `Edits`. They run while searches are shut out, and are undone
        if anything stops the change before its one assignment.
        """
        with self.lock.writer:
            old, edits = self.state, Edits(self.state.allocator)
            new = prepare(old, edits)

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

    def replace(self, prepare: Callable[[State], State]) -> None:
        """As `change`, where nothing is written in place."""
        self.change(lambda state, _: prepare(state))
