"""One-bit vector search for FAISS: store signs, and score them against the full query."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from signfull_faiss import _pickles  # noqa: F401
from signfull_faiss._index.building import build_index
from signfull_faiss._index.index import SignFullIndex
from signfull_faiss._index.multi import MultiVectorIndex
from signfull_faiss._index.refine import RefineIndex
from signfull_faiss._index.saving import open_index, read_index, write_index

if TYPE_CHECKING:
    from signfull_faiss import estimators, theory
    from signfull_faiss._device.functions import rerank_codes, search_codes, update_codes
    from signfull_faiss._device.index import DeviceIndex
    from signfull_faiss._device.rerank_bits import rerank_bits

__all__ = [
    "DeviceIndex",
    "MultiVectorIndex",
    "RefineIndex",
    "SignFullIndex",
    "build_index",
    "estimators",
    "open_index",
    "read_index",
    "rerank_bits",
    "rerank_codes",
    "search_codes",
    "theory",
    "update_codes",
    "write_index",
]
__version__ = "0.1.0"

# These wait for their first use, since JAX and SciPy take longer to import than all the rest.
_LATE_MODULES = ("estimators", "theory", "integrations")
_LATE_NAMES = {
    "DeviceIndex": "_device.index",
    "rerank_bits": "_device.rerank_bits",
    "rerank_codes": "_device.functions",
    "search_codes": "_device.functions",
    "update_codes": "_device.functions",
}


def __getattr__(name: str) -> Any:
    if name in _LATE_MODULES:
        return import_module(f"{__name__}.{name}")
    if name in _LATE_NAMES:
        module = import_module(f"{__name__}.{_LATE_NAMES[name]}")
        return globals().setdefault(name, getattr(module, name))
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
