"""One-bit vector search for FAISS: store signs, and score them against the full query."""

from signfull_faiss import estimators, theory
from signfull_faiss._device.codes import search_codes
from signfull_faiss._device.index import DeviceIndex
from signfull_faiss._index import SignFullIndex
from signfull_faiss._io.indexes import read_index, write_index
from signfull_faiss._refine import RefineIndex

__all__ = [
    "DeviceIndex",
    "RefineIndex",
    "SignFullIndex",
    "estimators",
    "read_index",
    "search_codes",
    "theory",
    "write_index",
]
__version__ = "0.1.0"
