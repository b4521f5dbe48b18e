"""Stores keep signs in a FAISS index and propose candidates. A new one is a file and a case."""

import re
from collections.abc import Callable
from typing import Any

import faiss
import numpy as np

from signfull_faiss._stores.base import Arrays, Store
from signfull_faiss._stores.binary_flat import BinaryFlat
from signfull_faiss._stores.binary_hnsw import BinaryHnsw
from signfull_faiss._stores.binary_ivf import BinaryIvf
from signfull_faiss._stores.binary_other import BinaryOther
from signfull_faiss._stores.fastscan_flat import FastScanFlat
from signfull_faiss._stores.fastscan_ivf import FastScanIvf
from signfull_faiss._stores.shells import Shells

_MAX_NLIST = 2**22
_MAX_LINKS = 1024


def create(spec: Any, nbits: int, radius: Callable[[Arrays], np.ndarray] | None) -> Store:
    """An empty store. `radius` reads lengths from columns, for metrics under which they count."""
    if isinstance(spec, faiss.IndexBinary):
        return _around(spec, nbits)
    if not isinstance(spec, str):
        raise TypeError(f"expected a name or a faiss.IndexBinary for store, got {spec!r}")
    if spec == "FastScan":
        flat = FastScanFlat(nbits)
        return flat if radius is None else Shells(flat, lambda: FastScanFlat(nbits), radius)
    if match := re.fullmatch(r"IVF(\d+),FastScan", spec):
        ivf = FastScanIvf(nbits, _within(spec, match[1], 1, _MAX_NLIST))
        return ivf if radius is None else Shells(ivf, ivf.sibling, radius)
    if match := re.fullmatch(r"BIVF(\d+)(_HNSW\d+)?", spec):
        _within(spec, match[1], 1, _MAX_NLIST)
    elif match := re.fullmatch(r"BHNSW(\d+)", spec):
        _within(spec, match[1], 2, _MAX_LINKS)
    elif match := re.fullmatch(r"BHash(?:(\d+)x)?(\d+)", spec):
        _within(spec, match[1] or "1", 1, nbits // _within(spec, match[2], 1, min(nbits, 63)))
    elif spec != "BFlat":
        raise ValueError(
            "expected a store like 'BFlat', 'BIVF1024', 'BHNSW32', 'BHash12', 'BHash4x8', "
            f"'FastScan' or 'IVF1024,FastScan', or an empty faiss.IndexBinary; got {spec!r}"
        )
    return _around(faiss.index_binary_factory(nbits, spec), nbits)


def restore(
    name: str, model: Arrays, nbits: int, radius: Callable[[Arrays], np.ndarray] | None
) -> Store:
    """An empty store from another's `name` and `model()`."""
    if "faiss" in model:
        return _around(faiss.deserialize_index_binary(np.asarray(model["faiss"])), nbits)
    store = create(name, nbits, radius)
    store.load_model(model)
    return store


def _around(index: Any, nbits: int) -> Store:
    if index.d != nbits:
        raise ValueError(f"expected a store of nbits = {nbits} bits, got one of {index.d}")
    if index.ntotal:
        raise ValueError(
            f"expected an empty store, got one with {index.ntotal:,} vectors; "
            "SignFullIndex.from_faiss adopts a filled index"
        )
    typed = faiss.downcast_IndexBinary(index)
    typed.referenced_objects = [index]  # the downcast does not own the C++ object
    kinds: dict[type, Callable[[Any], Store]] = {
        faiss.IndexBinaryFlat: BinaryFlat,
        faiss.IndexBinaryIVF: BinaryIvf,
        faiss.IndexBinaryHNSW: BinaryHnsw,
    }
    if isinstance(typed, faiss.IndexBinaryIDMap):
        raise ValueError(
            "expected a store without an id map: pass its inner index, and use add_with_ids"
        )
    return kinds.get(type(typed), BinaryOther)(typed)


def _within(spec: str, digits: str, low: int, high: int) -> int:
    if not low <= int(digits) <= high:
        raise ValueError(
            f"expected a number from {low} to {high:,} in store {spec!r}, got {digits}"
        )
    return int(digits)
