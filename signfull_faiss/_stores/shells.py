"""Rows grouped by length, for ip and l2.

A scan of signs ranks by direction alone, so it would miss a long row at a modest angle. Within a
shell lengths are close and direction decides; each shell proposes its own candidates, and the
scorer compares them with their true lengths.
"""

from collections.abc import Callable

import numpy as np

from signfull_faiss._growable import Growable
from signfull_faiss._stores.base import Arrays, Found, Probe, Store

_SHELLS_PER_DOUBLING = 4


class Shells(Store):
    takes_floats = True

    def __init__(
        self, like: Store, another: Callable[[], Store], radius: Callable[[Arrays], np.ndarray]
    ) -> None:
        """`like` stays empty and holds the training and settings; `another` makes a shell."""
        super().__init__(like.nbits)
        self._like, self._another, self._radius = like, another, radius
        self.name, self.scans_all = like.name, like.scans_all
        self.nlist, self.extra_bytes = like.nlist, like.extra_bytes
        self.clear()

    @property
    def ntotal(self) -> int:
        return len(self._shell_of.values)

    @property
    def is_trained(self) -> bool:
        return self._like.is_trained

    def clear(self) -> None:
        self._shells: dict[int, tuple[Store, Growable]] = {}  # each with its rows, ascending
        self._shell_of = Growable(np.empty(0, np.int16))

    def add(self, codes: np.ndarray, columns: Arrays) -> None:
        levels = np.log2(np.maximum(self._radius(columns), 1e-30)) * _SHELLS_PER_DOUBLING
        numbers, start = np.rint(levels).astype(np.int16), self.ntotal
        for number in np.unique(numbers).tolist():
            if number not in self._shells:
                self._shells[number] = self._another(), Growable(np.empty(0, np.int32))
            store, rows = self._shells[number]
            members = np.flatnonzero(numbers == number)
            store.add(codes[members], {name: column[members] for name, column in columns.items()})
            rows.extend(members + start)
        self._shell_of.extend(numbers)

    def codes(self, rows: np.ndarray) -> np.ndarray:
        codes, numbers = (
            np.empty((len(rows), self.nbits // 8), np.uint8),
            self._shell_of.values[rows],
        )
        for number in np.unique(numbers).tolist():
            store, members = self._shells[number]
            chosen = np.flatnonzero(numbers == number)
            codes[chosen] = store.codes(np.searchsorted(members.values, rows[chosen].astype("i4")))
        return codes

    def search(self, y: np.ndarray, probe: Probe) -> Found:
        """Up to `probe.width` rows from each shell."""
        parts = []
        for _, (store, members) in sorted(self._shells.items()):
            allowed = None if probe.allowed is None else probe.allowed[members.values]
            found = store.search(
                y, Probe(min(probe.width, store.ntotal + 1), allowed, probe.params)
            )
            parts.append(
                found._replace(rows=np.where(found.rows < 0, -1, members.values[found.rows]))
            )
        rows, edges, dots = zip(*parts, strict=True)
        return Found(np.hstack(rows).astype(np.int64), np.fmax.reduce(edges), np.hstack(dots))

    def train(self, codes: np.ndarray, y: np.ndarray) -> None:
        self._like.train(codes, y)

    def route(self, codes: np.ndarray, y: np.ndarray) -> np.ndarray:
        return self._like.route(codes, y)

    def settings(self) -> dict[str, int]:
        return self._like.settings()

    def configure(self, name: str, value: int) -> None:
        for store in (self._like, *(store for store, _ in self._shells.values())):
            store.configure(name, value)

    def model(self) -> dict[str, np.ndarray]:
        return self._like.model()

    def load_model(self, arrays: Arrays) -> None:
        self._like.load_model(arrays)
