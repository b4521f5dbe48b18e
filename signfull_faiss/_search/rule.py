"""A stopping rule: what an index has learned about the misses of its own searches."""

import math
from dataclasses import dataclass

import numpy as np

# The shares of misses at which a rule is checked against its test queries.
CHECKED_MISSES = (0.001, 0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.2, 0.5)
LEAST_BEAM = 10  # a smaller k gives the first results of this one
WIDEST_MARGIN = 4.0  # see `views.ROUND`
_LEAST_SHARE = 1 / 4  # of the allowed misses are the search's, however many the codes take


@dataclass(frozen=True)
class Rule:
    """Without weights, a search reads every list. See `Rounds` for the first four fields."""

    weights: tuple[float, ...] = ()
    spread: float = 0.0
    easy: float = 0.0
    pace: float = 1.0
    # For each checked share of misses: the prediction at which a search may stop, and its margin.
    limits: tuple[float, ...] = tuple(map(math.log, CHECKED_MISSES))
    margins: tuple[float, ...] = (WIDEST_MARGIN,) * len(CHECKED_MISSES)
    loss: float = 0.0  # the share of the neighbours that the codes lose, with every row scored
    slots: float = 0.0  # for each result, the candidates that a usual query's scan comes to keep

    def limit(self, misses: float) -> float:
        return _at(misses, self.limits) + min(math.log(misses / CHECKED_MISSES[0]), 0)

    def margin(self, misses: float) -> float:
        return _at(misses, self.margins) if misses >= CHECKED_MISSES[0] else WIDEST_MARGIN


def _at(misses: float, values: tuple[float, ...]) -> float:
    return float(np.interp(math.log(misses), np.log(CHECKED_MISSES), values))


def allowed_misses(recall: float, loss: float) -> float:
    """The share of the neighbours that a search may miss, where the codes lose some too."""
    return max(1 - recall / max(1 - loss, 1e-9), _LEAST_SHARE * (1 - recall), 1e-6)
