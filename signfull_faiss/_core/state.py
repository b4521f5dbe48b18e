"""`State`: everything that an index is at one moment. It never changes."""

import math
import mmap
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from signfull_faiss._coding.codec import Codec
from signfull_faiss._coding.token_codec import TokenCodec
from signfull_faiss._core.goal import Goal, Progress, Recall
from signfull_faiss._core.renumbering import Renumbering
from signfull_faiss._inputs import checks
from signfull_faiss._inputs.metrics import Metric
from signfull_faiss._runtime.durable import Checksum
from signfull_faiss._runtime.growable import Growable
from signfull_faiss._runtime.memory import IN_MEMORY, Allocator
from signfull_faiss._runtime.threads import cached_property
from signfull_faiss._search.chunks import BestChunks
from signfull_faiss._search.engine import Engine
from signfull_faiss._search.fastscan.engine import FastScanEngine
from signfull_faiss._search.flat import FlatEngine
from signfull_faiss._search.maxsim.coded import TokenEngine
from signfull_faiss._search.maxsim.exact import ExactEngine
from signfull_faiss._search.settings import Effort, Settings
from signfull_faiss._storage import chunks
from signfull_faiss._storage.fastscan import FastScan
from signfull_faiss._storage.flat import FlatStore
from signfull_faiss._storage.store import Store
from signfull_faiss._storage.table import Table
from signfull_faiss._storage.text_ids import TextIds
from signfull_faiss._storage.tokens import TokenStore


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
    goal: Goal | None
    changes: int


@dataclass(frozen=True, eq=False)
class State:
    metric: Metric
    codec: Codec | None  # None for a flat index, which keeps the vectors themselves
    table: Table
    settings: Settings
    goal: Goal | None = None  # None for a manually configured index, which has no upkeep
    progress: Progress = field(default_factory=Progress)
    queries: Any = None  # from `tune`, until they give a correction: an array, or `VectorSets`
    texts: TextIds = field(default_factory=TextIds)
    attachments: Mapping[str, Growable] = field(default_factory=dict)  # saved for other layers
    allocator: Allocator = IN_MEMORY
    source: Source = field(default_factory=Source)
    origin: Origin | None = None
    renumbering: Renumbering = field(default_factory=Renumbering)
    token_codec: TokenCodec | None = None  # in place of `codec`, where the rows are documents
    is_multi: bool = False  # an id names a document: one row of tokens, or a row for each chunk

    @classmethod
    def coded(cls, codec: Codec, store: Store) -> "State":
        """An empty index of signs."""
        defaults: Any = store.default_settings() | {"k_factor": codec.k_factor}
        return cls(codec.metric, codec, Table(store), Settings(**defaults))

    @classmethod
    def flat(cls, d: int, goal: Goal, of_tokens: bool = False) -> "State":
        """An empty index whose search is exact."""
        settings = Settings(usual=Effort(1, goal.k), usual_k=goal.k)
        progress = Progress(goal.report(Recall(1.0, 0.0), goal.k, 0), measured_lists=1)
        table = Table(TokenStore(d) if of_tokens else FlatStore(d))
        metric = checks.metric(goal.metric)
        return cls(metric, None, table, settings, goal, progress, is_multi=of_tokens)

    @property
    def has_tokens(self) -> bool:
        """Whether each row is a document of many vectors."""
        return isinstance(self.table.store, TokenStore)

    @property
    def has_chunks(self) -> bool:
        """Whether each row is one of a document's vectors; see `_storage/chunks.py`."""
        return self.is_multi and not self.has_tokens

    @cached_property
    def ntotal(self) -> int:
        """How many ids there are."""
        return len(chunks.last_rows(self.table.ids) if self.has_chunks else self.table)

    def ascending_ids(self) -> np.ndarray:
        ids = self.table.ids
        return np.sort(ids.of(chunks.last_rows(ids))) if self.has_chunks else ids.ascending()

    @cached_property
    def by_id(self) -> Engine | BestChunks:
        """What answers a user's queries, with each id once."""
        return BestChunks(self.engine, self.ntotal) if self.has_chunks else self.engine

    @cached_property
    def engine(self) -> Engine:
        recall = self.goal.recall if self.goal else 0
        if self.token_codec:
            return TokenEngine(self.token_codec, self.table, self.settings, recall)
        if self.has_tokens:
            return ExactEngine(self.metric, self.table, self.settings)
        if self.codec is None:
            return FlatEngine(self.metric, self.table, self.settings)
        if isinstance(self.table.store, FastScan):
            return FastScanEngine(self.codec, self.table, self.settings, recall)
        from signfull_faiss._search.hamming import HammingEngine  # it imports JAX

        return HammingEngine(self.codec, self.table, self.settings)

    @property
    def fastscan(self) -> FastScanEngine:
        """The engine of an index that is known to have a FastScan store."""
        assert isinstance(self.engine, FastScanEngine)
        return self.engine

    @property
    def d(self) -> int:
        return self.codec.encoder.d if self.codec else self.table.store.d

    @property
    def nbits(self) -> int:
        return self.codec.encoder.nbits if self.codec else 32 * self.d

    @property
    def is_trained(self) -> bool:
        return not self.codec or (self.codec.is_trained and self.table.store.is_trained)

    @property
    def is_unfitted(self) -> bool:
        """Whether it comes from an earlier release, and has yet to get its rule."""
        return bool(self.goal and (self.codec or self.token_codec) and not self.settings.rule)

    @property
    def holds_removed(self) -> bool:
        """Whether a row or a text id that was removed still waits for compaction."""
        ids, named = self.table.ids, self.texts.numbers
        return bool(ids.removed or (len(named) and (ids.find(named) < 0).any()))

    @property
    def can_move_rows(self) -> bool:
        """Whether upkeep may move rows between lists, which needs their refined records."""
        return bool(self.goal and self.codec and self.codec.refine and self.codec.list_centred)

    def describe(self) -> dict[str, Any]:
        """The options of the index, by the names that the constructor and a file give them."""
        codec, seed = self.codec, self.goal.seed if self.goal else 0
        return {
            "d": self.d,
            "nbits": self.nbits,
            "metric": self.metric.name,
            "encoder": codec.encoder.name if codec else "verbatim",
            "center": codec.center if codec else False,
            "store": self.table.store.name,
            "refine": codec.refine if codec else 0,
            "spill": codec.spill if codec else False,
            "links": codec.links if codec else 0,
            "estimator": codec.estimator if codec else "exact",
            "seed": codec.encoder.seed if codec else seed,
        }

    def require_training(self, action: str) -> None:
        if not self.is_trained:
            raise RuntimeError(
                f"this index is not trained: call train(x) on sample vectors before {action}"
            )

    def require_reach(self, recall: float) -> None:
        if not self.goal:
            raise RuntimeError(
                "this index has no target recall: set nprobe and candidates yourself, or use "
                "build_index or SignFullIndex(d)"
            )
        if recall > max(ceiling := self.progress.ceiling, self.goal.recall):
            raise ValueError(
                f"this index's codes allow a recall of about {math.floor(1000 * ceiling) / 1000}, "
                f"not {recall}; build an index for that recall from the original vectors"
            )

    def rows_of(self, ids: np.ndarray) -> np.ndarray:
        """For checked ids, whether numbers or text; -1 where there is none."""
        return self.table.ids.find(self.texts.numbers_of(ids, self.table.ids))

    def required_rows(self, ids: np.ndarray) -> np.ndarray:
        """For ids that must exist; -1 stays -1."""
        rows = self.rows_of(ids)
        checks.require_found(ids, rows, self.ntotal)
        return rows

    def all_rows_of(self, ids: np.ndarray) -> np.ndarray:
        """Every row that has one of these ids."""
        rows = self.rows_of(ids)
        return self.all_rows(rows[rows >= 0])

    def all_rows(self, found: np.ndarray) -> np.ndarray:
        """`rows_of` finds only a document's last chunk. This adds its other chunks."""
        return chunks.all_rows(self.table.ids, found) if self.has_chunks else found

    def with_settings(self, **settings: Any) -> "State":
        return replace(self, settings=replace(self.settings, **settings))

    def with_recall(self, recall: float) -> "State":
        assert self.goal
        return replace(self, goal=replace(self.goal, recall=recall))

    def with_progress(self, **progress: Any) -> "State":
        return replace(self, progress=replace(self.progress, **progress))

    def with_attachments(self, attachments: Mapping[str, Growable]) -> "State":
        return replace(self, attachments={**self.attachments, **attachments})

    def verified(self) -> "State":
        """Read and check the rows of a mapped file, unless that has been done."""
        if not self.source.unverified:
            return self
        for checksum in self.source.unverified:
            checksum.verify()
        self.table.store.verify(self.table.ids.live)
        return replace(self, source=self.source._replace(unverified=()))
