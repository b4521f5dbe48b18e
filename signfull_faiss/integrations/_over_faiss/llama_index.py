"""LlamaIndex's FAISS store over a `SignFullIndex`."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
from llama_index.core.bridge.pydantic import PrivateAttr
from llama_index.core.schema import BaseNode
from llama_index.core.vector_stores.simple import DEFAULT_VECTOR_STORE, NAMESPACE_SEP
from llama_index.core.vector_stores.types import (
    DEFAULT_PERSIST_DIR,
    DEFAULT_PERSIST_FNAME,
    VectorStoreQuery,
    VectorStoreQueryResult,
)
from llama_index.core.vector_stores.utils import build_metadata_filter_fn
from llama_index.vector_stores.faiss import FaissVectorStore

from signfull_faiss._documents.conditions import require_no_blank
from signfull_faiss._inputs import checks
from signfull_faiss.integrations._llama_index_filters import selection
from signfull_faiss.integrations._llama_index_folders import require_local
from signfull_faiss.integrations._over_faiss import saving
from signfull_faiss.integrations._over_faiss.narrowed import Narrowed

_DEFAULT_PATH = (
    f"{DEFAULT_PERSIST_DIR}/{DEFAULT_VECTOR_STORE}{NAMESPACE_SEP}{DEFAULT_PERSIST_FNAME}"
)


class Entry(NamedTuple):
    """The node behind a stored vector. A vector that was added without its node has only a key."""

    key: str  # the id that `add` and `query` return for it
    node_id: str | None = None
    source: str | None = None
    metadata: dict[str, Any] | None = None


class SignFullVectorStore(FaissVectorStore):
    """`FaissVectorStore` with our file format, deletion and filters. A higher score is nearer."""

    __module__ = "signfull_faiss.integrations.llama_index"
    _entries: list[Entry] = PrivateAttr(default_factory=list)
    _removed: int = PrivateAttr(0)

    def add(self, nodes: list[BaseNode], **add_kwargs: Any) -> list[str]:  # type: ignore[override]
        entries = self._known()
        # LlamaIndex deletes a document's nodes by node id, so those nodes use it as their key.
        # Other nodes get sequential numbers, as in FAISS.
        new = [
            Entry(
                node.node_id if node.ref_doc_id else str(number),
                node.node_id,
                node.ref_doc_id,
                node.model_dump(mode="json", include={"metadata"})["metadata"],
            )
            for number, node in enumerate(nodes, start=len(entries) + self._removed)
        ]
        if nodes:
            self.client.add(np.array([node.get_embedding() for node in nodes], np.float32))
        entries += new
        return [entry.key for entry in new]

    def delete(self, ref_doc_id: str, **delete_kwargs: Any) -> None:
        self._remove(self._rows(lambda entry: entry.source == ref_doc_id))

    def delete_nodes(self, node_ids: Any = None, filters: Any = None, **delete_kwargs: Any) -> None:
        checks.no_others("delete_nodes", delete_kwargs)
        if which := selection(node_ids, filters):
            require_no_blank(which)
            ids, passes = set(node_ids or ()), _test(filters)
            self._remove(self._rows(lambda e: (node_ids is None or e.node_id in ids) and passes(e)))

    def query(self, query: VectorStoreQuery, **kwargs: Any) -> VectorStoreQueryResult:
        index, entries = self.client, self._known()
        if query.filters is not None:
            index = Narrowed(index, self._rows(_test(query.filters)))
        D, I = index.search(np.array([query.query_embedding], np.float32), query.similarity_top_k)
        values, rows = D[I >= 0], I[I >= 0]
        values = values if checks.metric(self.client.metric_type).sign > 0 else 1 / (1 + values)
        keys = [entries[row].key if row < len(entries) else str(row) for row in rows]
        return VectorStoreQueryResult(similarities=values.tolist(), ids=keys)

    def persist(self, persist_path: str = _DEFAULT_PATH, fs: Any = None) -> None:
        require_local(fs)
        state = {"entries": self._known(), "removed": self._removed}

        def contents(token: str) -> bytes:
            return json.dumps(state | {"token": token}).encode()

        saving.save(self.client, Path(persist_path), Path(f"{persist_path}.nodes"), contents)

    @classmethod
    def from_persist_path(cls, persist_path: str, fs: Any = None) -> Self:
        require_local(fs)
        companion = Path(f"{persist_path}.nodes")
        state = json.loads(companion.read_bytes()) if companion.exists() else {}
        store = cls(saving.load(Path(persist_path), state.get("token")))  # type: ignore[call-arg]
        store._entries = [Entry(*entry) for entry in state.get("entries", ())]
        store._removed = state.get("removed", 0)
        return store

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A pickle may come from a release that kept no entries."""
        super().__setstate__(state)
        private: dict[str, Any] = getattr(self, "__pydantic_private__", None) or {}
        self.__pydantic_private__ = {"_entries": [], "_removed": 0} | private

    def _known(self) -> list[Entry]:
        unknown = range(len(self._entries) + self._removed, self.client.ntotal + self._removed)
        self._entries += [Entry(str(number)) for number in unknown]
        return self._entries

    def _rows(self, passes: Callable[[Entry], bool]) -> np.ndarray:
        if any(entry.node_id is None for entry in self._known()):
            raise ValueError(
                "some of this store's vectors came without their nodes, so it cannot delete or "
                "filter: add the nodes to a new store"
            )
        return np.flatnonzero([passes(entry) for entry in self._entries])

    def _remove(self, rows: np.ndarray) -> None:
        self.client.remove_ids(rows)
        gone = set(rows.tolist())
        self._entries = [entry for row, entry in enumerate(self._entries) if row not in gone]
        self._removed += len(gone)


def _test(filters: Any) -> Callable[[Any], bool]:
    lookup: Any = lambda entry: entry.metadata  # noqa: E731
    return build_metadata_filter_fn(lookup, filters)
