"""One-bit vector search for FAISS: store signs, and score them against the full query."""

from signfull_faiss import estimators, theory
from signfull_faiss._index import SignFullIndex
from signfull_faiss._io.indexes import read_index, write_index

__all__ = ["SignFullIndex", "estimators", "read_index", "theory", "write_index"]
__version__ = "0.1.0"
