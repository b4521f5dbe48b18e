"""What the wrappers share."""

import copy
from typing import Any, Self

import faiss
import numpy as np

from signfull_faiss._index.calls import assign, delivered
from signfull_faiss._index.parameters import has_target
from signfull_faiss._inputs import checks
from signfull_faiss._inputs.conversion import dense
from signfull_faiss._runtime.arrays import Arrays
from signfull_faiss._runtime.lock import ReadWriteLock

Results = tuple[np.ndarray, np.ndarray]


class Wrapper:
    """Each also derives from the FAISS class that it stands for, so `isinstance` works.

    It has no C++ object. So a method that it inherits from FAISS raises an error.
    """

    verbose = own_fields = own_refine_index = own_indices = thisown = False
    metric_arg = 0.0
    lock: Any = None
    referenced_objects: Any = None  # FAISS's name for what an index keeps alive

    def __new__(cls, *arguments: Any) -> Self:
        wrapper = object.__new__(cls)
        wrapper.lock = ReadWriteLock()
        return wrapper

    def __setattr__(self, name: str, value: Any) -> None:
        """As in FAISS, setting `nprobe` on a wrapper is an error, and is not lost in silence."""
        if name[0] != "_" and not hasattr(type(self), name):
            raise AttributeError(
                f"an {type(self).__name__} has no attribute {name!r}; to set it on an index "
                "inside, use faiss.ParameterSpace().set_index_parameter"
            )
        object.__setattr__(self, name, value)

    @property
    def parts(self) -> list[Any]:
        """The indexes inside, which are saved with it."""
        raise NotImplementedError

    def own_state(self) -> tuple[dict[str, Any], Arrays]:
        """What `assembled` needs besides the parts."""
        return {}, {}

    @classmethod
    def assembled(cls, parts: list[Any], settings: dict[str, Any], arrays: Arrays) -> "Wrapper":
        raise NotImplementedError

    def to_faiss(self) -> faiss.Index:
        """The same index, of FAISS's own classes; see `SignFullIndex.to_faiss`."""
        raise NotImplementedError

    @property
    def d(self) -> int:
        return self.parts[0].d

    @property
    def ntotal(self) -> int:
        return self.parts[0].ntotal

    @property
    def metric_type(self) -> int:
        return self.parts[0].metric_type

    @property
    def is_trained(self) -> bool:
        return all(part.is_trained for part in self.parts)

    def train(self, x: Any) -> None:
        x = self._floats(x)
        with self.lock.writer:
            for part in self.parts:
                part.train(x)

    def reset(self) -> None:
        with self.lock.writer:
            for part in self.parts:
                part.reset()

    @property
    def recall(self) -> float | None:
        """As `SignFullIndex.recall`: the lowest target of the indexes inside. Set it for all."""
        return min((part.recall for part in self.parts if has_target(part)), default=None)

    @recall.setter
    def recall(self, value: float) -> None:
        self._require_target()
        for part in filter(has_target, self.parts):
            part.recall = value

    def search(
        self,
        x: Any,
        k: int,
        *,
        params: Any = None,
        recall: float | None = None,
        D: Any = None,
        I: Any = None,
    ) -> Any:
        if recall is not None:
            self._require_target()
        return delivered(x, self.lock.shared(self._search, x, k, params, recall), D, I)

    assign = assign

    def range_search(self, x: Any, thresh: float, *, params: Any = None) -> Any:
        return delivered(x, self.lock.shared(self._range_search, self._floats(x), thresh, params))

    def search_and_reconstruct(
        self, x: Any, k: int, *, params: Any = None, D: Any = None, I: Any = None, R: Any = None
    ) -> Any:
        def search() -> tuple[np.ndarray, ...]:
            values, ids = self._search(x, k, params, None)
            vectors = np.full((*ids.shape, self.d), np.nan, np.float32)
            vectors[ids != -1] = self._vectors(ids[ids != -1])
            return values, ids, vectors

        return delivered(x, self.lock.shared(search), D, I, R)

    def reconstruct(self, key: int, x: Any = None) -> np.ndarray:
        return delivered(None, (self.reconstruct_batch([key])[0],), x)[0]

    def reconstruct_n(self, n0: int = 0, ni: int = -1, x: Any = None) -> np.ndarray:
        return self.reconstruct_batch(n0 + np.arange(self.ntotal - n0 if ni == -1 else ni), x)

    def reconstruct_batch(self, key: Any, x: Any = None) -> np.ndarray:
        return delivered(None, (self.lock.shared(self._vectors, any_integers(key)),), x)[0]

    def __reduce__(self) -> tuple[Any, ...]:
        with self.lock.writer:
            return type(self).assembled, (self.parts, *copy.deepcopy(self.own_state()))

    def __repr__(self) -> str:
        return f"<{type(self).__name__} over {', '.join(map(repr, self.parts))}>"

    def _require_target(self) -> None:
        if self.recall is None:
            raise RuntimeError(f"no index in this {type(self).__name__} has a target recall")

    def _search(self, x: Any, k: int, params: Any, recall: float | None) -> Results:
        """It returns NumPy arrays, whatever `x` is."""
        raise NotImplementedError

    def _range_search(self, x: np.ndarray, threshold: float, params: Any) -> tuple[Any, ...]:
        raise RuntimeError(f"as in FAISS, an {type(self).__name__} has no range_search")

    def _vectors(self, ids: np.ndarray) -> np.ndarray:
        return self.parts[0].reconstruct_batch(ids)

    def _floats(self, x: Any) -> np.ndarray:
        """As FAISS's own parts take them."""
        return np.ascontiguousarray(dense(checks.rows(x, self.d)), np.float32)


class OverOneIndex(Wrapper):
    _index: Any

    @property
    def index(self) -> Any:
        return self._index

    @property
    def parts(self) -> list[Any]:
        return [self._index]

    @property
    def tuning(self) -> dict[str, Any] | None:
        return getattr(self._index, "tuning", None)

    def tune(self, queries: Any) -> None:
        """As `SignFullIndex.tune`, for the index inside."""
        self._index.tune(queries)

    def measure(self, queries: Any, k: int = 10) -> dict[str, Any]:
        """As `SignFullIndex.measure`, for the index inside."""
        return self._index.measure(queries, k)

    def sa_code_size(self) -> int:
        return self._index.sa_code_size()


def any_integers(ids: Any) -> np.ndarray:
    """FAISS's wrappers take negative ids too."""
    return checks.ids(ids, lowest=-(2**63)).ravel()


def exported(part: Any) -> faiss.Index:
    return part.to_faiss() if hasattr(part, "to_faiss") else faiss.clone_index(part)
