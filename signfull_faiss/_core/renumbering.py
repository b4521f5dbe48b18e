"""The removals that have shifted an index's positional ids, for those who hold such ids."""

from dataclasses import dataclass

import numpy as np


@dataclass(eq=False)
class Renumbering:
    """A link in a chain that leads from older states to newer ones.

    A state holds only the latest link, so a removal is forgotten once no subset still needs it.
    """

    shifts: int = 0  # how many removals so far have moved a vector to another position
    removals: int = 0  # how many there have been at all; files keep this count
    _next: "tuple[np.ndarray | None, Renumbering] | None" = None

    def after_removing(self, positions: np.ndarray, left: int) -> "Renumbering":
        """The next link. If the change is never published, a later one replaces it."""
        if not len(positions):
            return self
        shifts = self.shifts + bool(positions.min() < left)
        self._next = np.sort(positions), Renumbering(shifts, self.removals + 1)
        return self._next[1]

    def after_unknown_moves(self, removals: int) -> "Renumbering":
        """The next link, after another process's removals or new build. Only a count is known."""
        self._next = None, Renumbering(self.shifts + 1, removals)
        return self._next[1]

    def translate(self, positions: np.ndarray, later: "Renumbering") -> np.ndarray:
        """What these positions have become, without those that were removed."""
        link = self
        while link is not later and link._next:
            removed, link = link._next
            if removed is None:
                raise RuntimeError(
                    "refresh() has renumbered this subset's positions: make the subset again, or "
                    "give the index ids that never change, with add_with_ids"
                )
            kept = positions[np.isin(positions, removed, invert=True)]
            positions = kept - np.searchsorted(removed, kept)
        return positions
