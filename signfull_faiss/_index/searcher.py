"""Answering queries from an owner's current state, with the arguments checked."""

from collections.abc import Callable
from typing import Any

import numpy as np

from signfull_faiss._core.engine import Options, Results, Selection
from signfull_faiss._core.state import State
from signfull_faiss._index import allowing
from signfull_faiss._index.advice import Advice
from signfull_faiss._index.handle import IndexHandle
from signfull_faiss._inputs import checks, identifiers

Among = Callable[[State], Selection | None]  # gives the rows that a search may return


class Searcher:
    """Call these inside `owner.searching`, except for `search_again`."""

    def __init__(self, owner: IndexHandle) -> None:
        self._owner, self.advice = owner, Advice(owner.state.codec)

    def search_again(self, x: Any, k: Any, candidates: Any, recall: Any) -> Results | None:
        """The fast path for one query. It takes the lock itself, and gives up if it must wait."""
        lock = self._owner.lock
        with lock.own():
            if lock.is_shut or not (recall is None or type(recall) is float):
                return None
            state = self._owner.state
            count = state.settings.candidates if candidates is None else candidates
            return state.by_id.search_again(x, k, count, recall)

    def search(
        self,
        x: Any,
        k: Any,
        candidates: Any,
        params: Any = None,
        recall: Any = None,
        allowed: Any = None,
        subset: Among | None = None,
        counted: float = 1.0,
    ) -> Results:
        state = self._owner.state
        x, k = self._checked(state, "search", x, k)
        if recall is not None:
            if state.goal and (state.settings.nprobe or getattr(params, "nprobe", 1) != 1):
                raise ValueError(
                    "nprobe is set, so this search cannot aim at a recall: drop one of the two, "
                    "or set index.nprobe = None"
                )
            state.require_reach(recall := checks.share("recall", recall))
        count = checks.candidates(state.settings.candidates if candidates is None else candidates)

        def search(queries: Any, among: Any) -> Results:
            return state.by_id.search(queries, k, Options(count, recall, params, among, counted))

        if allowed is None:
            return search(x, subset and subset(state))
        allowing.require_one_filter(params)

        def among(queries: Any, one: Any) -> Results:
            given = allowing.checked(one, identifiers.LOWEST)
            return search(queries, allowing.allowed_rows(state, given))

        return allowing.filtered(among, x, k, allowed, state.metric)

    def search_and_reconstruct(self, *arguments: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        D, I = self.search(*arguments)
        vectors = np.full((*I.shape, self._owner.state.d), np.nan, np.float32)
        vectors[I >= 0] = self.reconstruct(I[I >= 0])
        return D, I, vectors

    def rerank(self, x: Any, ids: Any, k: Any, missing: Any) -> Results:
        state = self._owner.state
        x, k = self._checked(state, "rerank", x, k)
        skips = checks.choice("missing", missing, ("error", "skip")) == "skip"
        ids = identifiers.candidates(ids, len(x) if state.is_multi else x.shape[0])
        return state.by_id.rerank(x, state.rows_of(ids) if skips else state.required_rows(ids), k)

    def range_search(
        self, x: Any, threshold: Any, params: Any = None, subset: Among | None = None
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        state = self._owner.state
        x, _ = self._checked(state, "range_search", x, 1)
        threshold = checks.number("threshold", threshold)
        options = Options(params=params, among=subset and subset(state))
        return state.engine.range_search(x, threshold, options)

    def reconstruct(self, ids: np.ndarray) -> np.ndarray:
        state = self._owner.state
        rows, vectors = state.required_rows(ids), np.empty((len(ids), state.d), np.float32)
        for part in checks.parts(vectors, 4096):
            vectors[part] = state.engine.decode(state.table.store.take(rows[part]))
        return vectors

    def reconstruct_all(self) -> np.ndarray:
        return self.reconstruct(self._owner.state.table.ids.ascending())

    def text_ids(self, ids: np.ndarray) -> np.ndarray:
        state, numbers = self._owner.state, ids.ravel()
        texts = np.array(state.texts.of(numbers), object)
        texts[~(is_stored := state.table.ids.find(numbers) >= 0)] = None
        is_plain = np.equal(texts, None) & is_stored  # type: ignore[call-overload]
        texts[is_plain] = list(map(str, numbers[is_plain].tolist()))
        return texts.reshape(ids.shape)

    def _checked(self, state: State, action: str, x: Any, k: Any) -> tuple[checks.Rows, int]:
        x = checks.rows(x, state.d)
        k = checks.result_size(x.shape[0], k)
        state.require_training(action)
        if self.advice.queries_to_check > 0 and state.codec:
            self.advice.check_bit_order(state.codec, state.table, x)
        return x, k
