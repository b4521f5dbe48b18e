"""LlamaIndex's FAISS store over a `SignFullIndex`."""

from pathlib import Path
from typing import Any, Self

from llama_index.core.vector_stores.simple import DEFAULT_VECTOR_STORE, NAMESPACE_SEP
from llama_index.core.vector_stores.types import DEFAULT_PERSIST_DIR, DEFAULT_PERSIST_FNAME
from llama_index.vector_stores.faiss import FaissVectorStore

from signfull_faiss import read_index, write_index

__all__ = ["SignFullVectorStore"]

_DEFAULT_PATH = (
    f"{DEFAULT_PERSIST_DIR}/{DEFAULT_VECTOR_STORE}{NAMESPACE_SEP}{DEFAULT_PERSIST_FNAME}"
)


class SignFullVectorStore(FaissVectorStore):
    """`FaissVectorStore`, saving and loading through our file format in place of FAISS's."""

    def persist(self, persist_path: str = _DEFAULT_PATH, fs: Any = None) -> None:
        _require_local(fs)
        Path(persist_path).parent.mkdir(parents=True, exist_ok=True)
        write_index(self.client, persist_path)

    @classmethod
    def from_persist_path(cls, persist_path: str, fs: Any = None) -> Self:
        _require_local(fs)
        return cls(read_index(persist_path))  # type: ignore[call-arg]


def _require_local(fs: Any) -> None:
    if fs is not None and not getattr(fs, "local_file", False):
        raise NotImplementedError(f"expected the local file system, as FAISS does, got {fs!r}")
