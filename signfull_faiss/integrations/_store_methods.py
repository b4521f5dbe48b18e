"""The methods that the three document stores share, and the async form of a method."""

import asyncio
from collections.abc import Callable
from functools import wraps
from typing import Any

from signfull_faiss._documents.collection import Collection


class MaintenanceMixin:
    _documents: Collection

    @property
    def tuning(self) -> dict[str, Any]:
        """As `SignFullIndex.tuning`, for the store's index."""
        return self._documents.tuning()

    def tune(self, queries: Any) -> None:
        """As `SignFullIndex.tune`, with the vectors (n, d) of a few hundred real queries.

        The store keeps the correction, and not the queries. While it is small enough to search
        exactly, it holds them in this process's memory. `None` drops the correction.
        """
        self._documents.tune(None if queries is None else self._vectors_of(queries))

    def measure(self, queries: Any, k: int = 10) -> dict[str, Any]:
        """As `SignFullIndex.measure`, against an exact search of the store's vectors."""
        return self._documents.measure(self._vectors_of(queries), k)

    def backup(self, path: Any) -> None:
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

    def _vectors_of(self, queries: Any) -> Any:
        return queries


def in_a_thread(method: Callable[..., Any]) -> Callable[..., Any]:
    """It takes the same arguments, and calls a subclass's method if that overrides ours."""

    @wraps(method)
    async def call(self: Any, *arguments: Any, **options: Any) -> Any:
        return await asyncio.to_thread(getattr(self, method.__name__), *arguments, **options)

    return call
