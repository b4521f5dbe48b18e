"""What `SignFullIndex` and `MultiVectorIndex` share: ids, removal, settings and files.

An id of a `MultiVectorIndex` is a document's, so there these methods count and name documents.
"""

import copy
from collections.abc import Set
from typing import Any, Self, TypeVar

import faiss
import numpy as np

from signfull_faiss._core.state import State
from signfull_faiss._index.owner import Owner
from signfull_faiss._index.searcher import Searcher
from signfull_faiss._index.subset import Subset
from signfull_faiss._inputs import checks, identifiers
from signfull_faiss._inputs.conversion import as_array
from signfull_faiss._persist import snapshot as snapshots
from signfull_faiss._persist.contents import Snapshot
from signfull_faiss._runtime.interrupts import with_cleanup

T = TypeVar("T", bound="BaseIndex")


class BaseIndex:
    __slots__ = ("__weakref__", "_owner", "_searcher")
    _owner: Owner
    _searcher: Searcher

    @property
    def d(self) -> int:
        return self._owner.state.d

    @property
    def ntotal(self) -> int:
        return self._owner.state.ntotal

    @property
    def ids(self) -> np.ndarray:
        """The int64 ids of all the vectors, in ascending order."""
        return self._owner.lock.shared(lambda: self._owner.state.ascending_ids())

    @property
    def is_trained(self) -> bool:
        return self._owner.state.is_trained

    @property
    def metric_type(self) -> int:
        """FAISS's constant; cosine counts as `METRIC_INNER_PRODUCT`."""
        return self._owner.state.metric.faiss_type

    @property
    def code_size(self) -> int:
        """Bytes stored for each vector: signs, scalars, refinement, lists or links; not ids."""
        return self._owner.state.table.store.row_bytes

    @property
    def candidates(self) -> int | None:
        """The default for `search`'s argument. None leaves it to the index, and to k."""
        settings = self._owner.state.settings
        return settings.candidates or (settings.tuned and settings.tuned.candidates)

    @candidates.setter
    def candidates(self, value: int | None) -> None:
        self._owner.configure(candidates=checks.candidates(value))

    @property
    def tuning(self) -> dict[str, Any] | None:
        """The recall of the index as it is now, by its own measure; None if it has no goal."""
        return copy.deepcopy(self._owner.tuning()) if self._owner.state.goal else None

    @property
    def nprobe(self) -> int:
        """How many lists an IVF store searches; 1 at first, as in FAISS.

        An index with a recall adjusts it until you set it, and again once you set None. While it
        is too small to have lists, it only remembers the setting.
        """
        state = self._owner.state
        settings = (state if state.goal else self._having("nprobe")).settings
        return settings.nprobe or settings.tuned.nprobe  # type: ignore[union-attr]

    @nprobe.setter
    def nprobe(self, value: int | None) -> None:
        goal = self._owner.state.goal or self._having("nprobe").goal
        is_given_back = goal and value is None
        nprobe = 0 if is_given_back else checks.integer("nprobe", value, 1, checks.MAX_K)
        self._owner.configure(nprobe=nprobe)

    def remove_ids(self, ids: Any) -> int:
        """Remove the vectors of these ids, of a mask over `ids` or of a `faiss.IDSelector`.

        It returns how many were removed.
        """
        return self._owner.remove(_ids_or_selector(ids))

    def reset(self) -> None:
        """Remove every vector, and keep the training; unless the index has trained itself."""
        self._owner.reset()

    def commit(self) -> None:
        """Make all changes so far durable in the file that `open_index` opened: all, or none."""
        self._owner.commit()

    def close(self) -> None:
        """Let another writer open the file. This commits nothing, and searches go on."""
        self._owner.close()

    def refresh(self) -> bool:
        """Catch up with the file that `read_index` read; return whether it had changed.

        Searches on other threads go on meanwhile. Settings that you have changed here are kept.
        """
        return self._owner.refresh()

    def __enter__(self) -> Self:
        if self._owner.journal is None:
            raise RuntimeError("`with` commits to a file, so it needs an index from open_index")
        return self

    def __exit__(self, error_type: type | None, *_: Any) -> None:
        """Commit if nothing was raised, and close."""
        is_due = error_type is None and self._owner.journal and self._owner.journal.lock.is_held
        with_cleanup(self.commit if is_due else lambda: None, self.close)

    def __contains__(self, id: Any) -> bool:
        is_number = isinstance(id, int | np.integer) and not isinstance(id, bool)
        if not (0 <= id <= checks.MAX_ID if is_number else isinstance(id, str) and id):
            return False
        ids = identifiers.checked([id])
        return bool(self._owner.lock.shared(lambda: self._owner.state.rows_of(ids))[0] >= 0)

    def text_ids(self, ids: Any) -> np.ndarray:
        """The text of each id in a result, as an array of objects in the same shape.

        An id that was added as a number gives its digits. -1 and unknown ids give None.
        """
        return self._owner.lock.shared(self._searcher.text_ids, checks.ids(ids, lowest=-1))

    def subset(self, ids_or_selector: Any) -> Subset:
        """A prepared filter, with `search`, `range_search` and `ntotal`, that keeps its recall.

        It takes ids, a bool for each of `ids`, or a `faiss.IDSelector`. It follows later changes to
        those ids. A mask or a selector is evaluated now, so ids that come later are not in it.
        """
        self._trained("subset")
        ids = _ids_or_selector(ids_or_selector)
        return self._owner.lock.shared(Subset, self._owner, self._searcher, ids)

    def __getstate__(self) -> tuple[dict, dict]:
        with self._owner.lock.writer:
            return snapshots.copied(self._owner.state_to_save())[:2]

    def __setstate__(self, state: tuple[dict, dict]) -> None:
        self._wrap(Owner(snapshots.restore(Snapshot(*state))))

    def _wrap(self, owner: Owner) -> None:
        raise NotImplementedError

    def _trained(self, action: str) -> State:
        self._owner.state.require_training(action)
        return self._owner.state

    def _having(self, setting: str, asked: str = "") -> State:
        store, kind = self._owner.state.table.store, "IVF" if setting == "nprobe" else "HNSW"
        if setting not in store.default_settings():
            raise AttributeError(
                f"store {store.name!r} has no {asked or setting}; only {kind} stores do"
            )
        return self._owner.state


def owner_of(index: BaseIndex) -> Owner:
    """The internal API of an index, for the package's other folders."""
    return index._owner


def index_of(owner: Owner, kind: type[T]) -> T:
    index = kind.__new__(kind)
    index._wrap(owner)
    return index


def _ids_or_selector(ids: Any) -> Any:
    """A boolean mask stays as it is."""
    if isinstance(ids, faiss.IDSelector):
        return ids
    ids = list(ids) if isinstance(ids, Set) else ids
    array = as_array(ids)
    return array if array.dtype == bool else identifiers.checked(ids).ravel()
