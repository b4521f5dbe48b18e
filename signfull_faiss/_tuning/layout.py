"""Choose the bits, lists, refinement, spill and links, by trials on a few of the rows."""

import math
from bisect import bisect
from dataclasses import replace
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

from signfull_faiss._coding import training
from signfull_faiss._coding.centres import nearest_lists
from signfull_faiss._coding.codec import Codec
from signfull_faiss._coding.encoding import encode, lists_for
from signfull_faiss._index import options
from signfull_faiss._inputs import checks
from signfull_faiss._inputs.conversion import dense
from signfull_faiss._inputs.metrics import Metric
from signfull_faiss._kernels.layout import BLOCK
from signfull_faiss._runtime.arrays import Arrays, rounded_up
from signfull_faiss._search.fastscan.engine import FastScanEngine
from signfull_faiss._search.fastscan.linking import linker_for
from signfull_faiss._storage.fastscan import FastScan
from signfull_faiss._storage.ids import Ids
from signfull_faiss._storage.records import BITS, RecordFormat
from signfull_faiss._storage.table import NO_ROWS, Table
from signfull_faiss._tuning.trial import Trial
from signfull_faiss._tuning.work import work

_FEWEST_FOR_LISTS = 6000  # rows; fewer are scanned in the time that choosing lists takes
_MOST_LEARNED = 8192
_TRIAL_ROWS, _TRIAL_VALUES = 10_000, 2**23  # the most that one trial encodes
# By `refine`: the share of the allowed misses that the codes may take, before finer ones are used.
# It is small where the next step costs few bytes. The rest of the misses are the search's.
_CODES_SHARE = {0: 0.5, 2: 0.3, 4: 0.15, 5: 0.15, 6: 0.5, 8: 1}
_LINKS, _FEWEST_LINKS = 16, 6
# The work of a scan, below which links never pay, and above which spill cannot match them.
_LINKS_MAY_PAY, _LINKS_ALWAYS_PAY = 12_000, 25_000


class Extras(NamedTuple):
    """What helps a search to find the records."""

    spill: bool = False
    links: int = 0


def usual_lists(n: int) -> int:
    return rounded_up(int(6 * math.sqrt(n)), 64) * (n >= _FEWEST_FOR_LISTS)


def usual_bits(d: int) -> int:
    """One a coordinate; but past 384 the projection costs more than further signs save."""
    return rounded_up(min(max(d, 64), 384), 32)


class Chooser:
    def __init__(self, x: checks.Rows, metric: Metric, trial: Trial, seed: int) -> None:
        self._x, self._metric, self._trial, self._seed = x, metric, trial, seed
        n, self._d = x.shape
        self._nlist, self._usual_bits = usual_lists(n), usual_bits(self._d)
        self._trial_rows = min(_TRIAL_ROWS, _TRIAL_VALUES // self._d)
        self._trained, self.ceiling = cache(self._trained), cache(self.ceiling)  # type: ignore[method-assign]

    def ladder(self, max_bytes: int | None) -> list[tuple[int, int]]:
        """The (nbits, refine) that fit, from the smallest codes to the most exact."""
        usual, room = self._usual_bits, max_bytes or 2**40
        steps = [(usual, bits) for bits in BITS if self.code_size(usual, bits) <= room]
        if max_bytes is None:
            return steps
        # Last, whatever fills the room: the finest levels that leave enough signs, and more signs.
        signs = range(8, min(4 * usual, _MOST_LEARNED) + 1, 8)
        fitting = [
            (8 * bisect(signs, room, key=partial(self.code_size, refine=bits)), bits)
            for bits in BITS
        ]
        nbits, bits = max(
            (step for step in fitting if step[0] >= usual / 2),
            key=lambda step: step[1],
            default=fitting[0],
        )
        if nbits and nbits != usual:
            steps.append((nbits, bits))
        return steps

    def first_enough(self, steps: list[tuple[int, int]], goal: float) -> int:
        """The step to try on all the rows."""
        for number, step in enumerate(steps):
            # Another training is worth its time only where the last would miss the goal.
            retrains = number + 1 < len(steps) and steps[number + 1][0] != step[0]
            share = 0.8 if retrains else _CODES_SHARE[step[1]]
            if 1 - self.ceiling(*step) <= share * (1 - goal):
                return number
        return len(steps) - 1

    def ceiling(self, nbits: int, refine: int) -> float:
        """The recall of these codes with every list probed, from the rows that compete for it."""
        trial = self._trial
        rivals = trial.rivals[: max(self._trial_rows // trial.rivals.shape[1], 20)]
        rows, codec = np.unique(rivals), self.codec(nbits, refine)
        table = filled(codec, encode(codec, self._x[rows]))
        found = FastScanEngine(codec, table, None).rerank(
            trial.queries[: len(rivals)], rows.searchsorted(rivals), trial.k
        )[1]
        found = np.where(found < 0, -1, rows[found])
        return trial.recall(found).mean

    def extras(self, nbits: int, refine: int, goal: float, max_bytes: int | None) -> list[Extras]:
        """Those that fit and might be the least work, by where the true neighbours lie."""
        if not self._nlist:
            return [Extras()]
        room = (max_bytes or 2**40) - self.code_size(nbits, refine)
        plain, spilled = (
            self.scan(self.codec(nbits, refine, Extras(s)), goal)[1] for s in (False, True)
        )
        fixed = work(self.codec(nbits, refine), 0)  # on wide rows, projecting outweighs the scan
        fits = self.code_size(nbits, refine, spill=True) <= (max_bytes or 2**40)
        spills = fits and fixed + spilled < 0.9 * (fixed + plain)
        scan, links = spilled if spills else plain, min(_LINKS, room // 4)
        if not refine or links < _FEWEST_LINKS or scan < max(_LINKS_MAY_PAY, fixed):
            return [Extras(spills)]
        return [Extras(spills)] * (scan < _LINKS_ALWAYS_PAY) + [Extras(links=links)]

    def code_size(self, nbits: int, refine: int, spill: bool = False) -> int:
        dtypes, nlist = self._untrained(8).dtypes, self._nlist
        format = RecordFormat(self._d, nbits, refine, dtypes, nlist > 0) if refine else None
        return FastScan(nbits, dtypes, nlist, 1 + spill, format, 0).row_bytes

    def codec(self, nbits: int, refine: int, extras: Extras = Extras()) -> Codec:  # noqa: B008
        return replace(self._trained(nbits), refine=refine, **extras._asdict())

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

    def scan(self, codec: Codec, goal: float) -> tuple[int, float]:
        """The lists that reach the goal without links, and the work of scanning them."""
        ceiling = self.ceiling(codec.encoder.nbits, codec.refine)
        needed = min(goal / max(ceiling, 1e-9) + 0.005, 0.999)
        trial, n = self._trial, self._x.shape[0]
        truth = trial.rivals[: max(self._trial_rows // 2 // trial.k, 20), : trial.k]
        probed = nearest_lists(codec.model, codec.router, trial.queries[: len(truth)], codec.nlist)
        places = np.argsort(probed, axis=1)
        homes = [lists.reshape(truth.shape) for lists in self._lists(codec, truth.ravel())]
        first = np.min([np.take_along_axis(places, lists, axis=1) for lists in homes], axis=0)
        nprobe = int(np.quantile(first, needed)) + 1
        some = np.arange(0, n, max(n // self._trial_rows, 1))
        sizes = (
            np.bincount(np.concatenate(self._lists(codec, some)), minlength=self._nlist)
            * n
            / len(some)
        )
        blocks = np.ceil(sizes / BLOCK)[probed[:, :nprobe]].sum(axis=1).mean()
        return nprobe, work(codec, blocks, centres=1.5 * nprobe) - work(codec, 0)

    def _lists(self, codec: Codec, rows: np.ndarray) -> list[np.ndarray]:
        x: Any = self._metric.prepared(dense(checks.floats(self._x[rows], self._metric, rows)))[0]
        return lists_for(codec, x - codec.mean)


def filled(codec: Codec, batch: Arrays | None) -> Table[FastScan]:
    table = Table(options.fastscan_for(codec), Ids())
    table.linker = linker_for(codec)
    table.update(batch, None, NO_ROWS)
    return table
