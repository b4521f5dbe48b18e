"""Where the pickles of earlier releases look for `RefineIndex`."""

from signfull_faiss._index.refine import RefineIndex

__all__ = ["RefineIndex"]
