"""`State`: everything that an index is at one moment. Each kind of index is a subclass.

    HammingState    _hamming/kind.py    the paper's index, in a FAISS binary index
    IvfState        _ivf/kind.py        a manually configured FastScan index
    ExactState      _tuning/kind.py     a self-tuning index that keeps its vectors
    TunedState      _tuning/kind.py     one that has trained
    ExactChunks, CodedChunks    _multi/chunks.py    those two, with a row for each chunk
    ExactTokens, CodedTokens    _multi/tokens.py    a row is a document of many vectors

A state's fields never change. A method that prepares a change returns the state to publish, which
may be of another kind. The two share their large arrays, so it only queues its writes to those in
the `Edits`. The handle runs them as it publishes, and so rows must be read under its lock.
"""

import math
import mmap
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import Any, ClassVar, NamedTuple, Self

import faiss
import numpy as np

from signfull_faiss._core.engine import Engine, Searcher
from signfull_faiss._core.renumbering import Renumbering
from signfull_faiss._core.settings import MaintenanceState, Recall, Settings, Target
from signfull_faiss._inputs import checks, identifiers
from signfull_faiss._inputs.metrics import Metric
from signfull_faiss._runtime.arrays import Arrays
from signfull_faiss._runtime.durable import Checkpoints, Checksum
from signfull_faiss._runtime.growable import Edits, Growable
from signfull_faiss._runtime.memory import IN_MEMORY, Allocator
from signfull_faiss._runtime.threads import cached_property
from signfull_faiss._storage.table import NO_ROWS, Table
from signfull_faiss._storage.text_ids import TextIds


class Source(NamedTuple):
    """The file whose pages a mapped index reads."""

    mapping: Callable[[], mmap.mmap | None] = lambda: None  # a weak reference
    unverified: tuple[Checksum, ...] = ()  # of the large arrays, which opening did not read
    is_private: bool = False  # it is mapped copy-on-write, so a change does not read every row


class Origin(NamedTuple):
    """The file that an index was read from, and what the index was then."""

    path: Path
    mmap: bool
    version: tuple
    settings: Settings
    target: Target | None
    changes: int


class Write(NamedTuple):
    """A change to an index's rows."""

    added: int = 0
    dropped: np.ndarray = NO_ROWS  # distinct live rows
    ids: np.ndarray | None = None  # of the added rows; None for positions
    vectors: checks.Rows = None  # of the added rows; None if there are none, or they come as codes

    @property
    def size(self) -> int:
        return self.added + len(self.dropped)


# A step of maintenance. It returns the state that it was given, unless it is due.
Step = Callable[[Any, Edits, Write], "State"]


@dataclass(frozen=True, eq=False, kw_only=True)
class State(ABC):
    metric: Metric
    table: Table
    settings: Settings
    target: Target | None = None  # None for a manually configured index
    maintenance: MaintenanceState = field(default_factory=MaintenanceState)
    queries: Any = None  # from `tune`, until they give a correction: an array, or `VectorSets`
    texts: TextIds = field(default_factory=TextIds)
    attachments: Mapping[str, Growable] = field(default_factory=dict)  # saved for other layers
    allocator: Allocator = IN_MEMORY
    source: Source = field(default_factory=Source)
    origin: Origin | None = None
    renumbering: Renumbering = field(default_factory=Renumbering)

    class_name: ClassVar[str] = "SignFullIndex"  # the public class, which a file also names
    ids_name: ClassVar[str] = "vectors"  # what its ids stand for
    vector_name: ClassVar[str] = "vector"
    is_exact: ClassVar[bool] = False  # it keeps the vectors themselves
    takes_matrices: ClassVar[bool] = True  # each row of an array (n, d) can be an input or a query
    ids_may_repeat: ClassVar[bool] = False  # several rows may have one id

    @classmethod
    def from_state(cls, state: "State", **changes: Any) -> Self:
        """A state of this kind, with the fields that it shares with one of another."""
        shared = (one.name for one in fields(cls) if hasattr(state, one.name))
        return cls(**{name: getattr(state, name) for name in shared} | changes)

    # What it is, and what it saves

    @classmethod
    @abstractmethod
    def load(cls, facts: dict[str, Any], arrays: Arrays) -> Self:
        """An index with no rows, from what `describe` and `training_arrays` gave."""

    def load_rows(self, arrays: Arrays, count: int, version: int) -> Self:
        """Fill its empty store with the rows of a file of this format version."""
        return replace(self, table=Table(self.table.store.load(arrays, count)))

    def describe(self) -> dict[str, Any]:
        """The options of the index, by the names that the constructor and a file give them."""
        return {
            "d": self.d,
            "nbits": self.nbits,
            "metric": self.metric.name,
            "encoder": "verbatim",
            "center": False,
            "store": self.table.store.name,
            "refine": 0,
            "spill": False,
            "links": 0,
            "estimator": "exact",
            "seed": self.target.seed if self.target else 0,
        }

    def shown_options(self) -> dict[str, Any]:
        """The options that `repr` lists."""
        recall = {"recall": self.target.recall} if self.target else {}
        return {"d": self.d, "metric": self.metric.name} | recall

    def training_arrays(self) -> Arrays:
        """What training has learned, by its names in a file."""
        return {}

    @property
    def d(self) -> int:
        return self.table.store.d

    @property
    def nbits(self) -> int:
        return 32 * self.d

    @property
    def nlist(self) -> int:
        return self.table.store.nlist

    @property
    def is_trained(self) -> bool:
        return True

    def require_training(self, action: str) -> None:
        if not self.is_trained:
            raise RuntimeError(
                f"this index is not trained: call train(x) on sample vectors before {action}"
            )

    def to_faiss(self) -> faiss.Index:
        """An index of FAISS's own classes. This one must have no tombstones."""
        raise TypeError(f"FAISS has no form for a {self.class_name}")

    # Its ids

    @cached_property
    def ntotal(self) -> int:
        """How many ids there are."""
        return len(self.table)

    @property
    def vector_count(self) -> int:
        return len(self.table)

    @property
    def needs_ids(self) -> bool:
        """Whether new rows cannot take their positions for ids."""
        return self.table.ids.fixed is not None and len(self.table) > 0

    def ascending_ids(self) -> np.ndarray:
        return self.table.ids.ascending()

    def rows_of(self, ids: np.ndarray) -> np.ndarray:
        """A row for each checked id, whether number or text; -1 where there is none."""
        return self.table.ids.find(self.texts.numbers_of(ids, self.table.ids))

    def required_rows(self, ids: np.ndarray) -> np.ndarray:
        """A row for each of these ids, which must exist. -1 stays -1."""
        rows = self.rows_of(ids)
        identifiers.require_found(ids, rows, self.ntotal)
        return rows

    def all_rows(self, found: np.ndarray) -> np.ndarray:
        """These rows from `rows_of`, and any others that have the same ids."""
        return found

    def count_ids(self, rows: np.ndarray) -> int:
        """How many ids these distinct live rows have."""
        return len(rows)

    def all_rows_of(self, ids: np.ndarray) -> np.ndarray:
        """Every row that has one of these ids."""
        rows = self.rows_of(ids)
        return self.all_rows(rows[rows >= 0])

    # Searching

    @property
    @abstractmethod
    def engine(self) -> Engine:
        """What codes and searches the rows. It is kept, and so are the searches it prepares."""

    @cached_property
    def searcher(self) -> Searcher:
        """What answers a user's queries, with each id once."""
        return self.engine

    def checked_queries(self, x: checks.Rows) -> tuple[checks.Rows, int]:
        """A user's queries as the searcher takes them, and their count."""
        x = checks.rows(x, self.d)
        return x, x.shape[0]

    def require_range_search(self) -> None:  # noqa: B027 (most kinds have one)
        """Raise if the index has no range search."""

    # Changing the rows

    def train(self, edits: Edits, x: checks.Rows) -> Self:
        return self

    def checked_input(
        self, x: checks.Rows, ids: np.ndarray | None
    ) -> tuple[checks.Rows, np.ndarray | None]:
        """What a user adds, as `plan_write` takes it."""
        x = checks.rows(x, self.d)
        return x, None if ids is None else identifiers.of_rows(ids, x.shape[0])

    def plan_write(self, x: checks.Rows, ids: np.ndarray | None, replaced: np.ndarray) -> Write:
        """The change that adds `x`, in place of the ids that `rows_of` found at `replaced`."""
        return Write(x.shape[0], replaced, ids, x)

    def fit_lists(self, edits: Edits, write: Write) -> Self:
        """Do the maintenance that must come before new vectors are encoded."""
        return self

    def add(self, edits: Edits, write: Write) -> "State":
        """Encode the write's vectors, and store them."""
        batch = self.engine.encode(write.vectors, Checkpoints(edits.allocator))
        return self.apply_batch(edits, batch, write.ids, write.dropped)

    def remove(self, edits: Edits, write: Write) -> "State":
        if len(write.dropped) == len(self.table):
            return self.clear()
        return self.apply_batch(edits, None, None, write.dropped)

    def apply_batch(
        self,
        edits: Edits,
        batch: Arrays | None,
        ids: np.ndarray | None = None,
        dropped: np.ndarray = NO_ROWS,
    ) -> Self:
        """Add a batch of coded rows, and give tombstones to the distinct live rows `dropped`."""
        table = self.table
        shifts_positions = table.ids.fixed is None and ids is None
        positions = table.ids.of(dropped) if shifts_positions else NO_ROWS
        changed = table.apply_change(batch, ids, dropped, edits)
        changes = self.maintenance.changes + changed.ids.stored - table.ids.stored + len(dropped)
        return replace(
            self,
            maintenance=replace(self.maintenance, changes=changes),
            table=changed,
            renumbering=self.renumbering.after_removing(positions, len(table) - len(dropped)),
        )

    def require_mergeable(self, source: "State") -> None:
        """Raise unless another index's rows mean the same in this one."""
        require_same(self.identity(), source.identity())

    def identity(self, with_first_centroids: bool = False) -> dict[str, object]:
        """The options and the training that give a code its meaning."""
        names = "d", "nbits", "metric", "encoder", "seed", "center", "refine", "spill"
        return {name: str(self.describe()[name]) for name in names}

    def merge(self, edits: Edits, write: Write, batch: Arrays, source: "State") -> Self:
        """Add a batch that holds all the coded rows of another index."""
        return self.apply_batch(edits, batch, write.ids)

    def clear(self) -> "State":
        """The state after every row is removed, which may be of another kind."""
        return self.without_rows()

    def without_rows(self) -> Self:
        """An empty index with the same training."""
        table = self.table
        positions = np.arange(len(table)) if table.ids.fixed is None else NO_ROWS
        changes = self.maintenance.changes + len(table)
        return replace(
            self.with_maintenance(changes=changes, rows_without_edges=0),
            table=Table(table.store.empty_copy()),
            texts=self.texts.keep_only(np.zeros(len(self.texts.numbers), bool)),
            source=Source(),
            renumbering=self.renumbering.after_removing(positions, 0),
        )

    # Maintenance

    def maintenance_steps(self) -> Sequence[Step]:
        """The steps that follow each write, in order."""
        return [State.compact_if_wasteful]

    def compact_if_wasteful(self, edits: Edits, write: Write) -> Self:
        return self.compact() if self.table.is_wasteful else self

    def compact(self) -> Self:
        """Copy the live rows to a new store, which has no tombstones."""
        state = self.verify_rows()
        table = state.table.compact(state.allocator)
        texts = state.texts.keep_only(table.ids.find(state.texts.numbers) >= 0)
        return replace(state, table=table, texts=texts)

    @property
    def holds_removed(self) -> bool:
        """Whether a row or a text id that was removed still waits for compaction."""
        ids, named = self.table.ids, self.texts.numbers
        return bool(ids.removed or (len(named) and (ids.find(named) < 0).any()))

    @property
    def is_worth_gathering(self) -> bool:
        """Whether a save should first compact it, to bring the blocks of each list together."""
        return self.table.store.is_scattered

    def verify_rows(self) -> Self:
        """Read and check the rows of a mapped file, unless that has been done."""
        if not self.source.unverified:
            return self
        for checksum in self.source.unverified:
            checksum.verify()
        self.table.store.verify(self.table.ids.live)
        return replace(self, source=self.source._replace(unverified=()))

    # Its recall. A manually configured index has no target, and so refuses most of these.

    def required_target(self, action: str = "") -> Target:
        if self.target is None:
            purpose = f" to {action}" if action else ""
            raise RuntimeError(
                f"this index has no target recall{purpose}: set nprobe and candidates yourself, "
                "or use build_index or SignFullIndex(d)"
            )
        return self.target

    def require_reach(self, recall: float) -> None:
        """Raise unless the codes allow this recall."""
        highest = self.maintenance.quantization_recall
        if recall > max(highest, self.required_target().recall):
            raise ValueError(
                f"this index's codes allow a recall of about {math.floor(1000 * highest) / 1000}, "
                f"not {recall}; build an index for that recall from the original vectors"
            )

    @property
    def lacks_rule(self) -> bool:
        """Whether it comes from an earlier release, and has yet to get its stopping rule."""
        return self.target is not None and not self.is_exact and self.settings.rule is None

    def fit_rule(self) -> Self:
        """Fit a stopping rule to today's rows. Any queries that it holds become its correction."""
        return self

    def sample_queries(self, queries: checks.Rows, fewest: int) -> Any:
        """A checked copy of a user's queries, or of a fair sample, for `tune` or `measure`."""
        raise NotImplementedError

    def tune(self, queries: Any) -> "State":
        """Correct the rule for these queries. With None, drop the correction."""
        raise NotImplementedError

    def measure(self, queries: Any, k: int) -> dict[str, Any]:
        """`tuning` for these queries, or else for test queries, with the settings now in use."""
        return self.required_target("measure").report(Recall(1.0, 0.0), k, 0)

    @property
    def last_tuning(self) -> dict[str, Any] | None:
        """What maintenance last measured, unless a user's search now has another recall."""
        settings, report = self.settings, self.maintenance.tuning
        is_set_by_hand = settings.nprobe or settings.efSearch or settings.candidates
        return None if is_set_by_hand or self.required_target().recall != report["goal"] else report

    def shortfall(self) -> str | None:
        """The warning that is due, if the codes no longer give the target."""
        return None

    # Copies with other fields

    def with_settings(self, **settings: Any) -> Self:
        return replace(self, settings=replace(self.settings, **settings))

    def with_recall(self, recall: float) -> Self:
        return replace(self, target=replace(self.required_target(), recall=recall))

    def with_maintenance(self, **changes: Any) -> Self:
        return replace(self, maintenance=replace(self.maintenance, **changes))

    def with_attachments(self, attachments: Mapping[str, Growable]) -> Self:
        return replace(self, attachments={**self.attachments, **attachments})


def require_same(ours: Mapping[str, Any], theirs: Mapping[str, Any]) -> None:
    """Raise unless the second of two identities has all that the first has."""
    for name in ours:
        if not np.array_equal(ours[name], theirs[name]):
            raise ValueError(
                f"cannot merge indexes that differ in their {name}; make both from one trained, "
                "empty index with copy.deepcopy"
            )
