"""The private names that the pickles of earlier releases refer to.

They also name `_documents.collection.Collection`, which must therefore stay where it is.
"""

import sys

from signfull_faiss import _index
from signfull_faiss._index.index import SignFullIndex
from signfull_faiss._index.refine import RefineIndex

__all__ = ["RefineIndex", "Tuned"]


class Tuned(tuple[float, ...]):
    """The tuned settings of format 4. A migration needs only their values, in order."""

    def __new__(cls, *values: float) -> "Tuned":
        return super().__new__(cls, values)


vars(_index)["SignFullIndex"] = SignFullIndex
sys.modules["signfull_faiss._refine"] = sys.modules[__name__]
sys.modules["signfull_faiss._storage.probing"] = sys.modules[__name__]
