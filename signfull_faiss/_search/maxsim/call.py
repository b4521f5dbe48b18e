"""One thread's way to the kernels. A query of more than `LANES` vectors takes turns in them."""

from typing import NamedTuple

import numpy as np

from signfull_faiss._coding.token_codec import TokenCodec
from signfull_faiss._kernels import references
from signfull_faiss._kernels.algebra import polar
from signfull_faiss._kernels.array_types import check_arrays
from signfull_faiss._kernels.maxsim import stages
from signfull_faiss._kernels.maxsim.stages import MaxSimRequest
from signfull_faiss._kernels.maxsim.token_views import (
    CENTROID_STEPS,
    LANES,
    RESIDUAL_BONUS,
    ROUGH_SHIFT,
    MaxSimArguments,
    Postings,
    new_query_lanes,
    new_ranking,
)
from signfull_faiss._runtime.arrays import pad_to
from signfull_faiss._search.settings import Effort
from signfull_faiss._storage.tokens import TokenStore

# The error of a sum of many vectors' scores is nearly normal, but one vector's has a long tail.
_FOR_ONE_VECTOR = 0.2  # of each margin is added
_MOST_BONUS = CENTROID_STEPS >> ROUGH_SHIFT


class BestDocuments(NamedTuple):
    """The best documents, in any order, and what it took to find them."""

    scores: np.ndarray
    rows: np.ndarray
    effort: Effort


class Call:
    def __init__(self, codec: TokenCodec, store: TokenStore) -> None:
        self._normalises, self._d, quantizer = codec.metric.normalises, store.d, codec.quantizer
        self._nlist = codec.nlist
        tokens, main, recent = store.for_kernels()
        self._ranking, scratch = (
            new_ranking(len(store.starts) - 1),
            new_query_lanes(quantizer, store.d),
        )
        lists = main, recent, *_of_centroids(codec, [main, recent])
        first = MaxSimArguments(quantizer, tokens, *lists, scratch, self._ranking)
        self._turns = [
            check_arrays(first)
        ]  # kept alive, since `_memory` holds only their addresses
        self._memory = _written(self._turns)

    def search(
        self, query: np.ndarray, request: MaxSimRequest, rows: np.ndarray, allowed: np.ndarray
    ) -> BestDocuments:
        directions, lengths = polar(query)
        lengths = np.sign(lengths) if self._normalises else lengths
        turns, ranking = self._memory_for(-(-len(query) // LANES)), self._ranking
        for at, turn in zip(range(0, len(query), LANES), turns, strict=True):
            stages.load_query.unchecked(turn, directions[at : at + LANES], lengths[at : at + LANES])
        beam, margin, *others, for_the_best = request
        factor = 1 + _FOR_ONE_VECTOR / (np.count_nonzero(lengths) or 1)
        arguments = beam, factor * margin, *others, factor * for_the_best
        count = stages.search.unchecked(turns, rows, allowed, *arguments)
        _, _, finished, nprobe = ranking.counts.item(0)
        best = ranking.totals[:count].copy(), ranking.documents[:count].copy()
        return BestDocuments(*best, Effort(nprobe or self._nlist, finished))

    def _memory_for(self, turns: int) -> np.ndarray:
        if turns > len(self._memory):
            first, missing = self._turns[0], range(len(self._turns), turns)
            more = (new_query_lanes(first.quantizer, self._d) for _ in missing)
            self._turns += [first._replace(scratch=scratch) for scratch in more]
            self._memory = _written(self._turns)
        return self._memory[:turns]


def _written(turns: list[MaxSimArguments]) -> np.ndarray:
    return np.stack(
        [references.write_to_new_buffer(stages.write_arguments.unchecked, one) for one in turns]
    )


def _of_centroids(codec: TokenCodec, postings: list[Postings]) -> tuple[np.ndarray, float]:
    """The `bonuses` and the `centroid_length` of `MaxSimArguments`."""
    nodes, unit = len(codec.nodes), codec.quantizer.unit * 2**ROUGH_SHIFT
    scales = np.sum([pad_to(one.scales, nodes) for one in postings], axis=0)
    sizes = np.sum([pad_to(one.sizes, nodes) for one in postings], axis=0)
    bonuses = np.minimum(RESIDUAL_BONUS * scales / sizes.clip(1) / unit, _MOST_BONUS)
    length = (codec.lengths * sizes).sum() / max(sizes.sum(), 1) / unit
    return bonuses.astype(np.int16), float(length)
