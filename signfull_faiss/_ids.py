"""The caller's ids, and FAISS selectors over them. Everything below this speaks of rows."""

from typing import Any

import faiss
import numpy as np

from signfull_faiss._checks import require_found
from signfull_faiss._growable import Growable

_CHUNK = 2**20


class Ids:
    """Row numbers, until `add_with_ids` fixes an id to each row."""

    def __init__(self, count: int = 0, fixed: np.ndarray | None = None) -> None:
        self.count = count
        self._fixed = None if fixed is None else Growable(fixed)
        # For look-ups: consecutive runs of rows, each as (first row, its order by id). Lengths at
        # least halve from run to run, so one more row does not sort everything again.
        self._runs: list[tuple[int, np.ndarray]] = []

    @property
    def fixed(self) -> np.ndarray | None:
        return None if self._fixed is None else self._fixed.values

    def of(self, rows: np.ndarray) -> np.ndarray:
        """The ids of rows; -1 stays -1."""
        if self.fixed is None or not self.count:
            return rows
        return np.where(rows < 0, -1, self.fixed[rows])

    def find(self, ids: np.ndarray) -> np.ndarray:
        """The rows of ids; -1 where there is none."""
        if self.fixed is None:
            return np.where(ids < self.count, ids, -1)
        rows = np.full(ids.shape, -1, np.int64)
        for first, order in self._sorted_runs(self.fixed):
            run = self.fixed[first : first + len(order)]
            nearest = order[np.minimum(np.searchsorted(run, ids, sorter=order), len(run) - 1)]
            rows = np.where(run[nearest] == ids, first + nearest, rows)
        return rows

    def require(self, ids: np.ndarray) -> np.ndarray:
        """The rows of ids that must exist; -1 stays -1."""
        rows = self.find(ids)
        require_found(ids, rows, self.count)
        return rows

    def check_new(self, ids: np.ndarray | None) -> None:
        if ids is None:
            if self.fixed is not None and self.count:
                raise RuntimeError("this index has ids of your choosing: use add_with_ids")
            return
        ordered = np.sort(ids)
        repeats = np.concatenate([ordered[1:][np.diff(ordered) == 0], ids[self.find(ids) >= 0]])
        if repeats.size:
            raise ValueError(
                f"expected unique ids, got duplicate id {repeats[0]}; to replace a vector, "
                "call remove_ids first"
            )

    def extend(self, count: int, ids: np.ndarray | None) -> None:
        if ids is None:
            self._fixed = None
        else:
            self._fixed = self._fixed or Growable(np.arange(self.count, dtype=np.int64))
            self._fixed.extend(ids)
        self.count += count

    def keeping(self, keep: np.ndarray) -> "Ids":
        return Ids(int(keep.sum()), None if self.fixed is None else self.fixed[keep])

    def selected(self, selector: Any) -> np.ndarray:
        """For each row, whether a `faiss.IDSelector` admits its id."""
        mask = np.zeros(self.count, bool)
        for start in range(0, self.count, _CHUNK):
            ids = self.of(np.arange(start, min(start + _CHUNK, self.count)))
            mask[start + _members(selector, ids)] = True
        return mask

    def _sorted_runs(self, fixed: np.ndarray) -> list[tuple[int, np.ndarray]]:
        runs = list(self._runs)  # readers may get here together; each builds its own list
        first = sum(len(order) for _, order in runs)
        if first < self.count:
            while runs and len(runs[-1][1]) < 2 * (self.count - first):
                first = runs.pop()[0]
            runs.append((first, np.argsort(fixed[first:])))
            self._runs = runs
        return runs


def selector_of(params: Any) -> Any:
    """The selector in `faiss.SearchParameters`, if there is one."""
    if params is not None and not isinstance(params, faiss.SearchParameters):
        raise TypeError(
            f"expected params=faiss.SearchParameters(sel=...), got {type(params).__name__}"
        )
    return None if params is None else params.sel


def _members(selector: Any, ids: np.ndarray) -> np.ndarray:
    """The places in `ids` that a selector admits.

    FAISS has no call that tests many ids, but a filtered search that matches every row is one.
    """
    blanks = faiss.IndexBinaryFlat(32)
    named = faiss.IndexBinaryIDMap(blanks)
    named.add_with_ids(np.zeros((len(ids), 4), np.uint8), ids)
    translated = faiss.IDSelectorTranslated(named, selector)
    params = faiss.SearchParameters(sel=translated)
    return blanks.range_search(np.zeros((1, 4), np.uint8), 1, params=params)[2]
