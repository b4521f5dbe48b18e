"""The removals that have shifted an index's positional ids, for those who hold such ids."""

from dataclasses import dataclass

import numpy as np


@dataclass(eq=False)
class Renumbering:
    """A link in a chain that leads from older states to newer ones.

    A state holds only the latest link, so a removal is forgotten once no subset still needs it.
    """

    shifts: int = 0  # how many removals so far have moved a vector to another position
    _next: "tuple[np.ndarray, Renumbering] | None" = None

    def after_removing(self, positions: np.ndarray, left: int) -> "Renumbering":
        """If the change is never published, the next one overwrites this link."""
        if not len(positions):
            return self
        self._next = np.sort(positions), Renumbering(self.shifts + bool(positions.min() < left))
        return self._next[1]

    def translated(self, positions: np.ndarray, later: "Renumbering") -> np.ndarray:
        """What these positions have become, without those that were removed."""
        link = self
        while link is not later and link._next:
            removed, link = link._next
            kept = positions[np.isin(positions, removed, invert=True)]
            positions = kept - np.searchsorted(removed, kept)
        return positions
