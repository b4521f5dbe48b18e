"""Predict the codes and the layout that an index needs, from tests on a few of its rows."""

from bisect import bisect
from dataclasses import replace
from functools import cache, partial
from itertools import pairwise

import numpy as np

from signfull_faiss._coding import training
from signfull_faiss._coding.centroids import nearest_lists
from signfull_faiss._coding.codec import Codec
from signfull_faiss._coding.encoders import Orthogonal
from signfull_faiss._coding.encoding import choose_lists, encode
from signfull_faiss._coding.learned import Learned
from signfull_faiss._core.settings import Target
from signfull_faiss._inputs import checks
from signfull_faiss._ivf.kind import IvfState
from signfull_faiss._ivf.store import FastScanStore
from signfull_faiss._kernels.ivf.views import BLOCK
from signfull_faiss._runtime.arrays import Arrays, round_up
from signfull_faiss._runtime.durable import NO_CHECKPOINTS, Checkpoints
from signfull_faiss._runtime.growable import DirectEdits
from signfull_faiss._runtime.memory import IN_MEMORY, Allocator
from signfull_faiss._storage.records import BITS, RecordFormat
from signfull_faiss._tuning.truth import GroundTruth, checked_rows
from signfull_faiss._tuning.work import ideal_lists, scan_work, work

USUAL_EDGES = 16
_FEWEST_FOR_LISTS = 6000  # rows; fewer are scanned in the time that choosing lists takes
_MOST_LEARNED = 8192  # dimensions, or signs
_TRAINING = "training-{}"  # the checkpoint for a number of signs
_EVALUATION_ROWS, _EVALUATION_VALUES = 10_000, 2**23  # the most that one evaluation encodes
# By `refine`: the share of the allowed misses that the codes may take, before finer ones are used.
# It is small where the next step costs few bytes. The rest of the misses are the search's.
_CODES_SHARE = {0: 0.5, 2: 0.3, 4: 0.1, 5: 0.1, 6: 0.5, 8: 1}
_WHILE_SMALL = 0.6  # of that share, for a growing index: its neighbours will get closer together
# Its first rows may also be unusually easy. So a growing index allows for the recall that each
# `refine` loses on ordinary embeddings, which may be this share of the allowed misses.
_USUAL_LOSS, _MOST_RISKED = {0: 0.2, 2: 0.064, 4: 0.016, 5: 0.008, 6: 0.004, 8: 0.001}, 0.3
_HOPELESS = 2  # times the allowed loss, by a prediction from another step
_FEWEST_EDGES = 6
_EDGES_PAY = 6000  # the work of a scan, below which edges do not
_EDGES_BEAT_SPILL = 13_000  # and above which an index that has spill needs them too


def usual_lists(n: int, are_long: bool = False) -> int:
    return round_up(ideal_lists(n, are_long), 64) if n >= _FEWEST_FOR_LISTS else 0


class CodeSelector:
    def __init__(
        self,
        x: checks.Rows,
        target: Target,
        truth: GroundTruth | None,
        checkpoints: Checkpoints = NO_CHECKPOINTS,
    ) -> None:
        """Without a ground truth, it can only list the steps and train them."""
        self._x, self._target, self._truth, self._checkpoints = x, target, truth, checkpoints
        self._metric = checks.metric(target.metric)
        n, self._d = x.shape
        # Long lists are the quicker. But short codes gain recall from nearer centroids, and the
        # lists of shards grow longer when those are merged.
        has_short_codes = target.max_bytes is not None and target.max_bytes <= self._d
        self.has_long_lists = target.grows or not (has_short_codes or target.rows)
        # One list can be split as the index grows, and costs a few bytes more than none.
        lists = usual_lists(target.rows or n, self.has_long_lists) or int(target.max_bytes is None)
        self.nlist = min(lists, n - n // 2)
        self._sample_rows = min(_EVALUATION_ROWS, _EVALUATION_VALUES // self._d)
        self._trained_codec = cache(self._train)
        self.quantization_recall = cache(self._measure_quantization_recall)

    def ladder(self, max_bytes: int | None) -> list[tuple[int, int]]:
        """The (nbits, refine) that fit, from the smallest codes to the most exact."""
        # One sign per coordinate, up to 384. Past that, projecting costs more than signs save.
        usual = round_up(min(max(self._d, 64), 384), 32)
        room = max_bytes or 2**40
        levels = BITS[1:] if self._target.grows else BITS  # lists can be made anew only from levels
        steps = [(usual, bits) for bits in levels if self.code_size(usual, bits) <= room]
        if max_bytes is None:
            return steps
        # Last, whatever fills the room: the finest levels that leave enough signs, and more signs.
        signs = range(8, min(4 * usual, _MOST_LEARNED) + 1, 8)
        counts = (bisect(signs, room, key=partial(self.code_size, refine=bits)) for bits in BITS)
        fitting = [(8 * count, bits) for count, bits in zip(counts, BITS, strict=True)]
        nbits, bits = next((step for step in fitting[::-1] if step[0] >= usual / 2), fitting[0])
        if nbits and nbits != usual:
            steps.append((nbits, bits))
        return steps

    def first_enough(self, steps: list[tuple[int, int]], recall: float) -> int:
        """The number of the first step whose codes are fine enough to try on all the rows."""
        grows, allowed = self._target.grows, {}
        for step, following in pairwise(steps):
            # Another training is worth its time only where the last would miss the target.
            share = 0.8 if following[0] != step[0] else _CODES_SHARE[step[1]]
            if not (grows and _USUAL_LOSS[step[1]] > _MOST_RISKED * (1 - recall)):
                allowed[step] = share * (_WHILE_SMALL if grows else 1) * (1 - recall)

        def is_hopeless(step: tuple[int, int], hardness: float) -> bool:
            return hardness * _USUAL_LOSS[step[1]] > _HOPELESS * allowed[step]

        # What one likely step loses, over the usual, tells which others are not worth testing.
        hardness = 0.0
        if likely := next((step for step in allowed if not is_hopeless(step, 1)), None):
            hardness = (1 - self.quantization_recall(*likely)) / _USUAL_LOSS[likely[1]]
        for step, most in allowed.items():
            if not is_hopeless(step, hardness) and 1 - self.quantization_recall(*step) <= most:
                return steps.index(step)
        return len(steps) - 1

    def with_layout(self, codec: Codec) -> Codec:
        """The codec with edges or spill, where they fit and the true neighbours call for them."""
        if self.nlist < 2:
            return codec
        step, most_bytes = (codec.encoder.nbits, codec.refine), self._target.max_bytes or 2**40
        plain, spilled = self._scan_work(codec)
        fixed = work(codec, 0)  # on wide rows, projecting outweighs the scan
        edges = min((most_bytes - self.code_size(*step)) // 4, USUAL_EDGES)
        if codec.refine and edges >= _FEWEST_EDGES and min(plain, spilled) > max(_EDGES_PAY, fixed):
            return replace(codec, links=edges)
        # A second copy would double the cost of every move, in an index that has yet to grow.
        may_spill = self.code_size(*step, spill=True) <= most_bytes and not self._target.grows
        return replace(codec, spill=may_spill and fixed + spilled < 0.9 * (fixed + plain))

    def code_size(self, nbits: int, refine: int, spill: bool = False) -> int:
        dtypes, nlist = self._untrained_codec(8).dtypes, self.nlist
        format = RecordFormat(self._d, nbits, refine, dtypes, nlist > 0) if refine else None
        return FastScanStore(nbits, dtypes, nlist, 1 + spill, format, 0).row_bytes

    def codec(self, nbits: int, refine: int) -> Codec:
        return replace(self._trained_codec(nbits), refine=refine)

    def _measure_quantization_recall(self, nbits: int, refine: int) -> float:
        """The recall of these codes if all rows were scored, estimated from the nearest."""
        truth = self._truth
        assert truth
        # Fine codes can swap a true neighbour only with a row that is just behind it.
        depth = 2 * max(truth.k, 10) if refine >= 4 else None
        nearest = truth.nearest[:, :depth]
        nearest = nearest[: max(self._sample_rows // nearest.shape[1] // (2 if depth else 1), 20)]
        rows, codec = np.unique(nearest[nearest >= 0]), self.codec(nbits, refine)
        rerank = index_of_batch(codec, encode(codec, self._x[rows])).engine.rerank
        places = np.where(nearest < 0, -1, rows.searchsorted(nearest))
        values, found = rerank(truth.queries[: len(nearest)], places, truth.k)
        return truth.recall(values, np.where(found < 0, -1, rows[found])).mean

    def _untrained_codec(self, nbits: int) -> Codec:
        kind = Learned if self._d <= _MOST_LEARNED else Orthogonal
        encoder = kind(self._d, nbits, self._target.seed)
        estimator = "learned" if encoder.learns else "rho_sn"
        return Codec(encoder, self._metric, estimator, "lists" if self.nlist else True, self.nlist)

    def _train(self, nbits: int) -> Codec:
        codec = self._untrained_codec(nbits)

        def train() -> Arrays:
            return training.train_codec(codec, self._sample(codec)).training()

        return codec.with_training(self._checkpoints.once(_TRAINING.format(nbits), train))

    def _sample(self, codec: Codec) -> checks.Rows:
        rows = np.delete(np.arange(self._x.shape[0]), self._truth.own if self._truth else [])
        return training.sample(self._x, codec, codec.nlist, self._checkpoints.allocator, rows)

    def _scan_work(self, codec: Codec) -> tuple[float, float]:
        """The work of scanning enough lists for the target recall, without spill and with it."""
        truth, n, codec = self._truth, self._x.shape[0], replace(codec, spill=True)
        assert truth
        quantization_recall = self.quantization_recall(codec.encoder.nbits, codec.refine)
        needed = min(self._target.recall / max(quantization_recall, 1e-9) + 0.005, 0.999)
        true = truth.nearest[: max(self._sample_rows // 4 // truth.k, 20), : truth.k]
        probed = nearest_lists(codec.model, codec.router, truth.queries[: len(true)], codec.nlist)
        places = np.argsort(probed, axis=1)
        homes = [lists.reshape(true.shape) for lists in self._lists_of(codec, true.ravel())]
        found_at = [np.take_along_axis(places, lists, axis=1) for lists in homes]
        some = np.arange(0, n, max(4 * n // self._sample_rows, 1))
        sampled = self._lists_of(codec, some)

        def with_copies(copies: int) -> float:
            # A true neighbour is found in the first of its lists that its query probes.
            nprobe = int(np.quantile(np.min(found_at[:copies], axis=0), needed)) + 1
            counts = np.bincount(np.concatenate(sampled[:copies]), minlength=codec.nlist)
            sizes = counts * (self._target.rows or n) / len(some)
            rows = sizes[probed[:, :nprobe]].sum(axis=1).mean()
            return scan_work(codec, nprobe, rows / BLOCK + nprobe / 2)  # a last block is half empty

        return with_copies(1), with_copies(2)

    def _lists_of(self, codec: Codec, rows: np.ndarray) -> list[np.ndarray]:
        x = self._metric.prepared(checked_rows(self._x, self._metric, rows))[0]
        return choose_lists(codec, x - codec.mean)


def trainings(sample: np.ndarray, target: Target) -> dict[str, Arrays]:
    """Trainings for builds of `target.rows` rows each, in the form of their checkpoints."""
    selector = CodeSelector(sample, target, None)
    widths = {nbits for nbits, _ in selector.ladder(target.max_bytes)}
    return {_TRAINING.format(nbits): selector.codec(nbits, 0).training() for nbits in widths}


def edges_would_pay(codec: Codec, scan: float) -> bool:
    """Whether an index that has grown without edges needs them, given the work of its scan."""
    least = _EDGES_BEAT_SPILL if codec.spill else 1.25 * _EDGES_PAY
    return scan > max(least, work(codec, 0))


def index_of_batch(
    codec: Codec, batch: Arrays | None, allocator: Allocator = IN_MEMORY
) -> IvfState:
    return IvfState.empty(codec).apply_batch(DirectEdits(allocator), batch)
