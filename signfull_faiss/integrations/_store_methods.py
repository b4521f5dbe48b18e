"""The methods that the three document stores share, and the async form of a method."""

import asyncio
from collections.abc import Callable, Coroutine
from functools import wraps
from typing import Any, TypeVar

from numpy.typing import ArrayLike

from signfull_faiss._documents.collection import Collection, StorePath

T = TypeVar("T")


class MaintenanceMixin:
    """Tuning, measuring, backing up, compacting and closing, for a store with `_documents`."""

    _documents: Collection

    @property
    def tuning(self) -> dict[str, Any]:
        """As `SignFullIndex.tuning`, for the store's index."""
        return self._documents.tuning()

    def tune(self, queries: ArrayLike | None) -> None:
        """As `SignFullIndex.tune`, with the vectors (n, d) of a few hundred real queries.

        The store keeps the correction, and not the queries. While it is small enough to search
        exactly, it holds them in this process's memory. `None` drops the correction.
        """
        self._documents.tune(None if queries is None else self._vectors_of(queries))

    def measure(self, queries: ArrayLike, k: int = 10) -> dict[str, Any]:
        """As `SignFullIndex.measure`, against an exact search of the store's vectors."""
        return self._documents.measure(self._vectors_of(queries), k)

    def backup(self, path: StorePath) -> None:
        """Copy the store to a folder, replacing any store there. The store stays usable meanwhile.

        The copy includes every write that returned before the backup began, and nothing of the
        documents that were deleted.
        """
        self._documents.backup(path)

    def compact(self) -> None:
        """Erase all trace of the deleted documents from the store's files, and free their space.

        Searches and writes wait until it ends.
        """
        self._documents.compact()

    def close(self) -> None:
        """Close the files. The next call reopens them, and every write is already on disk."""
        self._documents.close()

    def _vectors_of(self, queries: ArrayLike) -> ArrayLike:
        return queries


def in_a_thread(method: Callable[..., T]) -> Callable[..., Coroutine[object, object, T]]:
    """The async form of a method. It calls a subclass's method if that overrides ours."""

    @wraps(method)
    async def call(self: object, *arguments: object, **options: object) -> T:
        return await asyncio.to_thread(getattr(self, method.__name__), *arguments, **options)

    return call
