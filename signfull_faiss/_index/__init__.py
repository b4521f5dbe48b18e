"""The public indexes: their options, their saving, and their way to and from FAISS."""

from signfull_faiss._index.index import SignFullIndex

__all__ = ["SignFullIndex"]  # where the pickles of earlier releases look for it
