"""The attributes of a `SignFullIndex`: what it is, and how hard it searches."""

import copy
from typing import TYPE_CHECKING, Any

import faiss
import numpy as np

from signfull_faiss._core.state import State
from signfull_faiss._index.owner import Owner
from signfull_faiss._inputs import checks


class Attributes:
    __slots__ = ("_owner",)
    _owner: Owner

    @property
    def d(self) -> int:
        return self._owner.state.d

    @property
    def nbits(self) -> int:
        return self._owner.state.nbits

    @property
    def ntotal(self) -> int:
        return len(self._owner.state.table)

    @property
    def ids(self) -> np.ndarray:
        """The int64 ids of all the vectors, in ascending order."""
        return self._owner.lock.shared(lambda: self._owner.state.table.ids.ascending())

    @property
    def is_trained(self) -> bool:
        return self._owner.state.is_trained

    @property
    def metric_type(self) -> int:
        """FAISS's constant; cosine counts as `METRIC_INNER_PRODUCT`."""
        return self._owner.state.metric.faiss_type

    @property
    def code_size(self) -> int:
        """Bytes stored for each vector: signs, scalars, refinement, lists or links; not ids."""
        return self._owner.state.table.store.row_bytes

    @property
    def nlist(self) -> int:
        """How many lists an IVF store has."""
        state = self._having("nprobe", "nlist")
        centroids = state.codec and state.codec.centroids
        return len(centroids.lists) if centroids else state.table.store.nlist

    @property
    def candidates(self) -> int | None:
        """The default for `search`'s argument. None leaves it to the index, and to k."""
        settings = self._owner.state.settings
        return settings.candidates or (settings.tuned and settings.tuned.candidates)

    @candidates.setter
    def candidates(self, value: int | None) -> None:
        self._owner.configure(candidates=checks.candidates(value))

    @property
    def tuning(self) -> dict[str, Any] | None:
        """The recall of the index as it is now, by its own measure; None if it has no goal."""
        return copy.deepcopy(self._owner.tuning()) if self._owner.state.goal else None

    @property
    def nprobe(self) -> int:
        """How many lists an IVF store searches; 1 at first, as in FAISS.

        An index with a recall adjusts it until you set it, and again once you set None. While it
        is too small to have lists, it only remembers the setting.
        """
        state = self._owner.state
        settings = (state if state.goal else self._having("nprobe")).settings
        return settings.nprobe or settings.tuned.nprobe  # type: ignore[union-attr]

    @nprobe.setter
    def nprobe(self, value: int | None) -> None:
        goal = self._owner.state.goal or self._having("nprobe").goal
        is_given_back = goal and value is None
        nprobe = 0 if is_given_back else checks.integer("nprobe", value, 1, checks.MAX_K)
        self._owner.configure(nprobe=nprobe)

    @property
    def efSearch(self) -> int:
        """The breadth of an HNSW store's search, where that exceeds the number of candidates."""
        return self._having("efSearch").settings.efSearch

    @efSearch.setter
    def efSearch(self, value: int) -> None:
        self.hnsw.efSearch = value

    @property
    def hnsw(self) -> "Graph":
        """An HNSW store's `efSearch` and `efConstruction`, as on FAISS's `IndexHNSW`."""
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

    def _having(self, setting: str, asked: str = "") -> State:
        store, kind = self._owner.state.table.store, "IVF" if setting == "nprobe" else "HNSW"
        if setting not in store.default_settings():
            raise AttributeError(
                f"store {store.name!r} has no {asked or setting}; only {kind} stores do"
            )
        return self._owner.state


class Graph:
    """An HNSW store's settings, where FAISS programs look for them."""

    __slots__ = ("_owner",)

    def __init__(self, owner: Owner) -> None:
        self._owner = owner

    @property
    def efSearch(self) -> int:
        return self._owner.state.settings.efSearch

    @efSearch.setter
    def efSearch(self, value: int) -> None:
        self._owner.configure(efSearch=checks.integer("efSearch", value, 1, checks.MAX_K))

    @property
    def efConstruction(self) -> int:
        return self._owner.state.table.store.index.hnsw.efConstruction

    @efConstruction.setter
    def efConstruction(self, value: int) -> None:
        value = checks.integer("efConstruction", value, 1, checks.MAX_K)
        with self._owner.lock.writer:
            self._owner.state.table.store.index.hnsw.efConstruction = value
