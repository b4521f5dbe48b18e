"""One thread's way to the kernels. A query of more than `LANES` vectors takes turns in them."""

import numpy as np

from signfull_faiss._coding.token_codec import TokenCodec
from signfull_faiss._kernels import references
from signfull_faiss._kernels.coding.vectors import polar
from signfull_faiss._kernels.compiling import checked
from signfull_faiss._kernels.maxsim import stages
from signfull_faiss._kernels.maxsim.layout import (
    CENTROID_STEPS,
    LANES,
    RESIDUAL_BONUS,
    Postings,
    Quantizer,
    Search,
)
from signfull_faiss._kernels.maxsim.scratch import new_scratch
from signfull_faiss._runtime.arrays import padded, slices
from signfull_faiss._storage.tokens import TokenStore


class Call:
    def __init__(self, codec: TokenCodec, store: TokenStore) -> None:
        self._normalises = codec.metric.normalises
        self._scratch = new_scratch(codec.quantizer, store.d, len(store.starts) - 1)
        tokens, main, recent = store.for_kernels()
        bonuses = _bonuses(codec.quantizer, [main, recent])
        # Kept alive here, since `_memory` holds only their addresses.
        self._arguments = checked(
            Search(codec.quantizer, tokens, main, recent, bonuses, self._scratch)
        )
        self._memory = references.written(stages.write_search.unchecked, self._arguments)

    def start(self, query: np.ndarray) -> None:
        directions, lengths = polar(query)
        lengths = np.sign(lengths) if self._normalises else lengths
        self._turns = [(directions[part], lengths[part]) for part in slices(len(query), LANES)]
        self._loaded: tuple | None = None

    def probe(self, nprobe: int, allowed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Rough scores, and the rows that have them. The next probe may overwrite both."""
        scratch, rows = self._scratch, np.empty(0, np.int32)
        rough = np.empty(0, np.float32)
        for turn in self._turns:
            self._load(turn)
            count = stages.probe.unchecked(self._memory, nprobe, allowed)
            if len(self._turns) == 1:
                return scratch.rough[:count], scratch.found[:count]
            rows, places = np.unique(np.append(rows, scratch.found[:count]), return_inverse=True)
            rough = np.bincount(places, np.append(rough, scratch.rough[:count])).astype("f4")
        return rough, rows

    def score(self, rows: np.ndarray, width: int) -> np.ndarray:
        """For int32 rows, from so many bytes of signs. With 0, the scores serve only to rank."""
        totals = np.zeros(len(rows), np.float32)
        for turn in self._turns:
            self._load(turn)
            stages.score.unchecked(self._memory, rows, width, totals)
        return totals

    def add_offsets(self, rows: np.ndarray, scores: np.ndarray) -> None:
        """Add to a probe's scores the part that is due to each document's offset."""
        for turn in self._turns:
            self._load(turn)
            stages.score_offsets.unchecked(self._memory, rows, scores)

    def _load(self, turn: tuple[np.ndarray, np.ndarray]) -> None:
        if self._loaded is not turn:
            stages.load_query.unchecked(self._memory, *turn)
            self._loaded = turn


def _bonuses(quantizer: Quantizer, postings: list[Postings]) -> np.ndarray:
    nodes = len(quantizer.nodes.units)
    scales = np.sum([padded(one.scales, nodes) for one in postings], axis=0)
    sizes = np.sum([padded(one.sizes, nodes) for one in postings], axis=0)
    steps = RESIDUAL_BONUS * scales / sizes.clip(1) / quantizer.unit
    return (steps.clip(0, CENTROID_STEPS) / 2).astype(np.int16)
