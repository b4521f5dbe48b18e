"""Choose the bits, the lists, the refinement and the spill, by trials on a few of the rows."""

import math
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from signfull_faiss._coding import refinement, training
from signfull_faiss._coding.centres import nearest_lists
from signfull_faiss._coding.codec import Codec
from signfull_faiss._coding.encoding import lists_for
from signfull_faiss._index import options
from signfull_faiss._index.index import SignFullIndex
from signfull_faiss._inputs import checks
from signfull_faiss._inputs.conversion import dense
from signfull_faiss._inputs.metrics import Metric
from signfull_faiss._runtime.arrays import rounded_up
from signfull_faiss._storage.ids import Ids
from signfull_faiss._storage.table import Table
from signfull_faiss._tuning.trial import Trial
from signfull_faiss._tuning.work import blocks_scanned, work

_FEWEST_FOR_LISTS = 6000  # rows; fewer are scanned in the time that choosing lists takes
_MOST_LEARNED = 8192
_TRIAL_ROWS = 10_000
# Of the misses that the goal allows, the share that the codes may take. The rest are the lists'.
_CODES_SHARE = 0.5


def usual_lists(n: int) -> int:
    return rounded_up(int(6 * math.sqrt(n)), 64) * (n >= _FEWEST_FOR_LISTS)


def usual_bits(d: int) -> int:
    """One a coordinate; but past 384 the projection costs more than further signs save."""
    return rounded_up(max(min(d, int(384 * (d / 384) ** 0.33), 1024), 64), 32)


class Chooser:
    def __init__(self, x: checks.Rows, metric: Metric, trial: Trial, seed: int) -> None:
        self._x, self._metric, self._trial, self._seed = x, metric, trial, seed
        n, self._d = x.shape
        self._nlist, self._usual_bits = usual_lists(n), usual_bits(self._d)
        self._trained, self.ceiling = cache(self._trained), cache(self.ceiling)  # type: ignore[method-assign]

    def ladder(self, max_bytes: int | None) -> list[tuple[int, int]]:
        """The (nbits, refine) that fit, from the smallest codes to the most exact."""
        usual, room = self._usual_bits, max_bytes or 2**40
        steps = [(usual, bits) for bits in refinement.BITS if self.code_size(usual, bits) <= room]
        # Last, whatever fills the room: the finest levels that leave enough signs, and more signs.
        fitting = [(8 * (room - self.code_size(8, bits) + 1), bits) for bits in refinement.BITS]
        nbits, bits = max(
            (step for step in fitting if step[0] >= usual / 2),
            key=lambda step: step[1],
            default=fitting[0],
        )
        nbits = min(nbits, 4 * usual, _MOST_LEARNED)
        if max_bytes is not None and nbits > 0 and nbits != usual:
            steps.append((nbits, bits))
        return steps

    def first_enough(self, steps: list[tuple[int, int]], goal: float) -> int:
        """The step to try on all the rows."""
        for number, step in enumerate(steps):
            # Another training is worth its time only where the last would miss the goal.
            retrains = number + 1 < len(steps) and steps[number + 1][0] != step[0]
            if 1 - self.ceiling(*step) <= (0.8 if retrains else _CODES_SHARE) * (1 - goal):
                return number
        return len(steps) - 1

    def ceiling(self, nbits: int, refine: int) -> float:
        """The recall of these codes with every list probed, from the rows that compete for it."""
        trial = self._trial
        rivals = trial.rivals[: max(_TRIAL_ROWS // trial.rivals.shape[1], 20)]
        rows, index = np.unique(rivals), self.empty(nbits, refine, spill=False)
        index.add_with_ids(self._x[rows], rows)
        found = index.rerank(trial.queries[: len(rivals)], rivals, trial.k)[1]
        return trial.recall(found).mean

    def spills(self, nbits: int, refine: int, goal: float, max_bytes: int | None) -> bool:
        """Whether a second list for each row saves enough work to be worth its bytes."""
        if not self._nlist or self.code_size(nbits, refine, spill=True) > (max_bytes or 2**40):
            return False
        needed = min(goal / max(self.ceiling(nbits, refine), 1e-9) + 0.005, 0.999)
        with_spill, without = (
            self._work(replace(self._trained(nbits), refine=refine, spill=spill), needed)
            for spill in (True, False)
        )
        return with_spill < 0.95 * without

    def code_size(self, nbits: int, refine: int, spill: bool = False) -> int:
        return options.fastscan_for(
            replace(self._untrained(nbits), refine=refine, spill=spill)
        ).row_bytes

    def empty(self, nbits: int, refine: int, spill: bool) -> SignFullIndex:
        codec = replace(self._trained(nbits), refine=refine, spill=spill)
        index = SignFullIndex._of(codec, Table(options.fastscan_for(codec), Ids()))
        index._advice.silence()
        return index

    def _untrained(self, nbits: int) -> Codec:
        name = "learned" if self._d <= _MOST_LEARNED else "orthogonal"
        encoder = options.new_encoder(name, self._d, nbits, self._seed)
        center, store = (
            ("lists", f"IVF{self._nlist},FastScan") if self._nlist else (True, "FastScan")
        )
        return options.new_parts(encoder, self._metric.name, center, store, None, 0, False)[0]

    def _trained(self, nbits: int) -> Codec:
        codec, own = self._untrained(nbits), self._trial.own
        rows = np.delete(np.arange(self._x.shape[0]), own[own >= 0] if self._trial.skipped else [])
        return training.trained(codec, training.sample(self._x, codec, self._nlist, rows))

    def _work(self, codec: Codec, needed: float) -> float:
        """Of probing enough lists to reach this share of the true neighbours."""
        trial, n = self._trial, self._x.shape[0]
        truth = trial.rivals[: max(_TRIAL_ROWS // 2 // trial.k, 20), : trial.k]
        probed = probing_order(codec, trial.queries[: len(truth)])
        places = np.argsort(probed, axis=1)
        homes = [lists.reshape(truth.shape) for lists in self._lists(codec, truth.ravel())]
        first = np.min([np.take_along_axis(places, lists, axis=1) for lists in homes], axis=0)
        nprobe = int(np.quantile(first, needed)) + 1
        some = np.arange(0, n, max(n // _TRIAL_ROWS, 1))
        sizes = (
            np.bincount(np.concatenate(self._lists(codec, some)), minlength=self._nlist)
            * n
            / len(some)
        )
        return work(codec, nprobe, blocks_scanned(sizes, probed)[nprobe - 1], 2 * trial.k)

    def _lists(self, codec: Codec, rows: np.ndarray) -> list[np.ndarray]:
        x: Any = self._metric.prepared(dense(checks.floats(self._x[rows], self._metric, rows)))[0]
        return lists_for(codec, x - codec.mean)


def probing_order(codec: Codec, queries: np.ndarray) -> np.ndarray:
    """Every list (nq, nlist), in the order that each query would probe them."""
    return nearest_lists(codec.model, codec.router, queries, codec.nlist)
