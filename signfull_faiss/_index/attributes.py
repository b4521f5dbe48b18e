"""The attributes that only a `SignFullIndex` has."""

from typing import TYPE_CHECKING, Any

import faiss

from signfull_faiss._index.base import BaseIndex
from signfull_faiss._index.handle import IndexHandle
from signfull_faiss._inputs import checks


class Attributes(BaseIndex):
    __slots__ = ()

    @property
    def nbits(self) -> int:
        return self._owner.state.nbits

    @property
    def nlist(self) -> int:
        """How many lists an IVF store has."""
        state = self._having("nprobe", "nlist")
        centroids = state.codec and state.codec.centroids
        return len(centroids.lists) if centroids else state.table.store.nlist

    @property
    def efSearch(self) -> int:
        """The breadth of an HNSW store's search, where that exceeds the number of candidates.

        On a self-tuning index it is the fewest candidates that a query takes: 0 at first, and again
        once you set None. It can only add to the work and the recall that the target calls for.
        """
        return self.hnsw.efSearch

    @efSearch.setter
    def efSearch(self, value: int | None) -> None:
        self.hnsw.efSearch = value

    @property
    def hnsw(self) -> "Graph":
        """An HNSW store's `efSearch` and `efConstruction`, as on FAISS's `IndexHNSW`."""
        if not self._owner.state.goal:
            self._having("efSearch")
        return Graph(self._owner)

    @property
    def device(self) -> Any:
        """Where JAX works: None for its default, or set a platform ("cpu") or a `jax.Device`."""
        return self._owner.state.settings.device

    @device.setter
    def device(self, value: Any) -> None:
        import jax

        device = jax.local_devices(backend=value)[0] if isinstance(value, str) else value
        if device is not None and not isinstance(device, jax.Device):
            raise TypeError(
                f"expected None, a platform such as 'cpu' or a jax.Device, got {value!r}"
            )
        self._owner.configure(device=device)

    if not TYPE_CHECKING:  # a type checker would let any name through

        def __getattr__(self, name: str) -> Any:
            if isinstance(field := getattr(type(self), name, None), property):
                return field.__get__(self)  # for its own error, which Python has dropped
            kinds = faiss.IndexFlat, faiss.IndexIVF
            is_of_faiss = name[0] != "_" and any(hasattr(kind, name) for kind in kinds)
            advice = "; FAISS's own indexes do, and index.to_faiss() gives one" * is_of_faiss
            raise AttributeError(f"a SignFullIndex has no attribute {name!r}{advice}")


class Graph:
    """An HNSW store's settings, where FAISS programs look for them."""

    __slots__ = ("_owner",)

    def __init__(self, owner: IndexHandle) -> None:
        self._owner = owner

    @property
    def efSearch(self) -> int:
        return self._owner.state.settings.efSearch

    @efSearch.setter
    def efSearch(self, value: int | None) -> None:
        is_given_back = self._owner.state.goal and not value
        value = 0 if is_given_back else checks.integer("efSearch", value, 1, checks.MAX_K)
        self._owner.configure(efSearch=value)

    @property
    def efConstruction(self) -> int:
        return self._built().efConstruction

    @efConstruction.setter
    def efConstruction(self, value: int) -> None:
        value = checks.integer("efConstruction", value, 1, checks.MAX_K)
        with self._owner.lock.writer:
            self._built().efConstruction = value

    def _built(self) -> Any:
        if self._owner.state.goal:
            raise AttributeError(
                "a self-tuning index has no efConstruction: it picks its own edges"
            )
        return self._owner.state.table.store.index.hnsw
