"""What the three document stores offer alike."""

from typing import Any

from signfull_faiss._documents.collection import Collection


class MaintenanceMixin:
    _documents: Collection

    def backup(self, path: Any) -> None:
        """Copy the store to a folder, in place of any store there, while it stays in use.

        The copy holds every write that had returned before this began.
        """
        self._documents.backup(path)

    def compact(self) -> None:
        """Give the disk space of deleted documents back. Searches and writes wait meanwhile."""
        self._documents.compact()

    def close(self) -> None:
        """Let go of the files until the next call. Every write is on disk already."""
        self._documents.close()
