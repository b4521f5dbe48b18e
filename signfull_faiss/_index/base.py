"""What `SignFullIndex` and `MultiVectorIndex` share: ids, removal, settings and files.

An id of a `MultiVectorIndex` is a document's, so there these methods count and name documents.
"""

import copy
from typing import Any, Self, TypeVar

import numpy as np

from signfull_faiss._core.state import State
from signfull_faiss._index import allowing
from signfull_faiss._index.handle import IndexHandle
from signfull_faiss._index.hints import IdFilter, IdsLike
from signfull_faiss._index.subset import Subset
from signfull_faiss._inputs import checks, identifiers
from signfull_faiss._persist.contents import Snapshot
from signfull_faiss._persist.snapshot import copy_snapshot, restore_state
from signfull_faiss._runtime.interrupts import with_cleanup
from signfull_faiss._tuning.truth import FEWEST_QUERIES

T = TypeVar("T", bound="BaseIndex")


class BaseIndex:
    __slots__ = ("__weakref__", "_handle")
    _handle: IndexHandle

    @property
    def d(self) -> int:
        return self._handle.state.d

    @property
    def ntotal(self) -> int:
        return self._handle.state.ntotal

    @property
    def ids(self) -> np.ndarray:
        """The int64 ids of all the vectors, in ascending order."""
        return self._handle.ids()

    @property
    def is_trained(self) -> bool:
        return self._handle.state.is_trained

    @property
    def metric_type(self) -> int:
        """FAISS's constant; cosine counts as `METRIC_INNER_PRODUCT`."""
        return self._handle.state.metric.faiss_type

    @property
    def code_size(self) -> int:
        """The bytes that are saved for each vector, apart from custom ids.

        For a `SignFullIndex` that is the sum of:

            signs     nbits / 8
            scalars   not centred: 0 under cosine, and 4 under l2 and ip
                      centred: 4 under cosine and l2, and 8 under ip
                      learned: 3 under cosine and l2, and 5 under ip
                      with center="lists": 8, or 7 if learned
            lists     4 for IVF FastScan, and 1 to 4 for BIVF
            spill     all of the above again; without `refine`, 8 more
            refine    the signs, scalars and list again, 12, and d * refine / 8, with padding
            links     4 each

        So with nbits = d + 40, a flat learned cosine index takes d / 8 + 8 bytes, as RaBitQ does.
        A file also holds the trained matrices and centroids, and in each list half a block of 32
        vectors is empty on average.
        """
        return self._handle.state.table.store.row_bytes

    @property
    def candidates(self) -> int | None:
        """How many vectors get a final score in each search. None leaves it to the index.

        A self-tuning index then chooses for each query, and this gives what a usual one takes.
        Otherwise a binary store takes max(200, 10 k), and a FastScan store takes max(k, 10) times a
        factor that depends on `refine`:

            refine                                          0   2   4   5   6   8
            with links; or learned, with center="lists"
              and nbits >= min(d, 384)                      3   3   3   3   4   6
            otherwise, and from a file of format 2          3   5  10  12  16  25

        With links, it also says how far the graph search goes. The search follows the edges of
        every vector whose squared distance is within (candidates / max(k, 10)) ** 0.1 times that of
        the k-th best. So an easy query ends early, and a hard one goes on.

        A `MultiVectorIndex` of tokens counts documents, and gives just so many a final score.
        """
        settings = self._handle.state.settings
        return settings.candidates or (settings.usual and settings.usual.candidates)

    @candidates.setter
    def candidates(self, value: int | None) -> None:
        self._handle.configure(candidates=checks.candidates(value))

    @property
    def tuning(self) -> dict[str, Any] | None:
        """The recall as the index last measured it; None unless the index is self-tuning."""
        return copy.deepcopy(self._handle.tuning()) if self._handle.state.target else None

    @property
    def recall(self) -> float | None:
        """The target of a self-tuning index; None for any other.

        Set it to change the target from now on. One above what the codes allow is a `ValueError`.
        """
        target = self._handle.state.target
        return target.recall if target else None

    @recall.setter
    def recall(self, value: float) -> None:
        self._handle.set_recall(checks.share("recall", value))

    @property
    def nprobe(self) -> int:
        """How many lists an IVF store searches; 1 at first, as in FAISS.

        In a self-tuning index each query decides for itself, and this gives what a usual one takes.
        A number that you set holds for every query, until you set None. While the index is too
        small to have lists, it only remembers the setting.

        For tokens it counts the lists of a usual query vector. A common word takes down to half as
        many, and a rare one up to eight times as many.
        """
        state = self._handle.state
        settings = state.settings if state.target else self._state_with("nprobe").settings
        return settings.nprobe or settings.usual.nprobe  # type: ignore[union-attr]

    @nprobe.setter
    def nprobe(self, value: int | None) -> None:
        target = self._handle.state.target or self._state_with("nprobe").target
        is_given_back = target and value is None
        nprobe = 0 if is_given_back else checks.integer("nprobe", value, 1, checks.MAX_K)
        self._handle.configure(nprobe=nprobe)

    def remove_ids(self, ids: IdFilter) -> int:
        """Remove the vectors of these ids, of a mask over `ids` or of a `faiss.IDSelector`.

        It returns how many were removed. No search finds them again, and no later save or copy
        holds them. A commit alone leaves their bytes in the file: `compact` erases those.
        """
        return self._handle.remove(allowing.checked_filter(ids, lowest=-1))

    def compact(self) -> None:
        """Erase the vectors, codes and ids that were removed or replaced. Searches go on.

        An index from `open_index` also commits, by writing its file anew. What training has
        learned from those vectors, such as the centroids, stays.
        """
        self._handle.erase()

    def reset(self) -> None:
        """Remove every vector, and keep the training; unless the index has trained itself."""
        self._handle.reset()

    def commit(self) -> None:
        """Make all changes so far durable in the file that `open_index` opened: all, or none.

        A commit appends what has changed. When the appended bytes pass a quarter of the file, the
        commit writes a new file, reads it back, and renames it over the old one. For a file of over
        1 GB, the limit is 268 MB or a sixteenth of the file, whichever is more. Until then, the
        changed pages stay in this process's memory. If a crash leaves half a copy, .NAME.new, the
        next writer removes it. An index on a binary store writes its whole file every time.

        If the file was moved, deleted or copied over, this raises `OSError` and writes nothing. A
        forked child has its own copy of the index, and cannot commit.
        """
        self._handle.commit()

    def close(self) -> None:
        """Let another writer open the file. This commits nothing, and searches go on."""
        self._handle.close()

    def refresh(self) -> bool:
        """Catch up with the file that `read_index` read; return whether it had changed.

        It reads only the new commits, unless the file has been written anew. Searches on other
        threads go on meanwhile. Settings that you have changed here are kept.
        """
        return self._handle.refresh()

    def __enter__(self) -> Self:
        if self._handle.journal is None:
            raise RuntimeError("`with` commits to a file, so it needs an index from open_index")
        return self

    def __exit__(self, error_type: type | None, *_: object) -> None:
        """Commit if nothing was raised, and close."""
        is_due = error_type is None and self._handle.journal and self._handle.journal.lock.is_held
        with_cleanup(self.commit if is_due else lambda: None, self.close)

    def __contains__(self, id: object) -> bool:
        try:
            ids = identifiers.single(id)
        except (TypeError, ValueError):
            return False
        return self._handle.has_id(ids)

    def text_ids(self, ids: IdsLike) -> np.ndarray:
        """The text of each id in a result, as an array of objects in the same shape.

        An id that was added as a number gives its digits. -1 and unknown ids give None.

        Each text gets a number that no other text will ever have. `build_index` counts from 0, and
        other calls count from 2**52, skipping any number that is already an id. The number and the
        text name the same vector: after `build_index(x, ids=["a", "b"])`, an `upsert` of id 1
        replaces "b". A number that has no text also answers to its digits, so "17" finds id 17,
        while "017" does not. Adding both 17 and "17" is an error.
        """
        return self._handle.text_ids(identifiers.numbers(ids, -1))

    def subset(self, ids_or_selector: IdFilter) -> Subset:
        """A prepared filter, with `search`, `range_search`, `ids` and `ntotal`.

        It takes ids, a bool for each of `ids`, or a `faiss.IDSelector`. It follows later changes to
        those ids. A mask or a selector is evaluated now, so ids that come later are not in it.

        A FastScan store tests the filter inside its scan. It probes more lists when few vectors
        pass, or when they are clustered. Where under an eighth pass, and at most 65,536, the subset
        keeps a copy of their signs to scan. A binary store compares the query with every vector
        that passes. For a filter that serves only one search, `search(allowed=)` is quicker.
        """
        self._trained_state("subset")
        given = allowing.checked_filter(ids_or_selector, lowest=-1)
        return self._handle.lock.shared(Subset, self, self._handle, given)

    def __getstate__(self) -> tuple[dict, dict]:
        with self._handle.lock.writer:
            return copy_snapshot(self._handle.state_to_save())[:2]

    def __setstate__(self, state: tuple[dict, dict]) -> None:
        self._wrap(IndexHandle(restore_state(Snapshot(*state))))

    def _wrap(self, handle: IndexHandle) -> None:
        self._handle = handle

    def _add(self, x: checks.Rows, ids: np.ndarray | None, replaces: bool = False) -> None:
        state = self._handle.state
        x, ids = state.checked_input(x, ids)
        state.require_training("upsert" if replaces else "add")
        self._handle.add(x, ids, replaces)

    def _tune(self, queries: checks.Rows | None) -> None:
        state = self._handle.state
        state.required_target("tune for")
        sample = None if queries is None else state.sample_queries(queries, FEWEST_QUERIES)
        self._handle.tune(sample)

    def _measure(self, queries: checks.Rows, k: int) -> dict[str, Any]:
        state = self._handle.state
        state.required_target("measure")
        k = checks.integer("k", k, 1, checks.MAX_K)
        return self._handle.measure(state.sample_queries(queries, fewest=1), k)

    def _trained_state(self, action: str) -> State:
        self._handle.state.require_training(action)
        return self._handle.state

    def _state_with(self, setting: str, asked: str = "") -> State:
        store, kind = self._handle.state.table.store, "IVF" if setting == "nprobe" else "HNSW"
        if setting not in store.default_settings():
            raise AttributeError(
                f"store {store.name!r} has no {asked or setting}; only {kind} stores do"
            )
        return self._handle.state


def handle_of(index: BaseIndex) -> IndexHandle:
    """The internal API of an index, for the package's other folders."""
    return index._handle


def best_of_groups(
    index: BaseIndex, query: np.ndarray, k: int, counted: float, allowed: np.ndarray | Subset | None
) -> np.ndarray:
    """One query's ids, for a caller who keeps only a share of them; see `SearchOptions.counted`."""
    ids, subset = (None, allowed._selection) if isinstance(allowed, Subset) else (allowed, None)
    return index._handle.search(query, k, allowed=ids, subset=subset, counted=counted)[1][0]


def index_of(handle: IndexHandle, kind: type[T]) -> T:
    index = kind.__new__(kind)
    index._wrap(handle)
    return index
