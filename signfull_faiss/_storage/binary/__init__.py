"""FAISS's binary indexes as stores. A new one is a file and a case."""

import re
from collections.abc import Callable, Mapping
from typing import Any

import faiss

from signfull_faiss._inputs.checks import MAX_NLIST
from signfull_faiss._storage.binary.base import Binary
from signfull_faiss._storage.binary.flat import BinaryFlat
from signfull_faiss._storage.binary.hnsw import BinaryHnsw
from signfull_faiss._storage.binary.ivf import BinaryIvf
from signfull_faiss._storage.binary.other import BinaryOther

_MAX_LINKS = 1024


def new_store(spec: str, nbits: int, dtypes: Mapping[str, type]) -> Binary:
    if match := re.fullmatch(r"BIVF(\d+)(_HNSW\d+)?", spec):
        number_in(spec, match[1], 1, MAX_NLIST)
    elif match := re.fullmatch(r"BHNSW(\d+)", spec):
        number_in(spec, match[1], 2, _MAX_LINKS)
    elif match := re.fullmatch(r"BHash(?:(\d+)x)?(\d+)", spec):
        number_in(spec, match[1] or "1", 1, nbits // number_in(spec, match[2], 1, min(nbits, 63)))
    elif spec != "BFlat":
        raise ValueError(
            "expected a store like 'BFlat', 'BIVF1024', 'BHNSW32', 'BHash12', 'BHash4x8', "
            f"'FastScan' or 'IVF1024,FastScan', or an empty faiss.IndexBinary; got {spec!r}"
        )
    return store_around(faiss.index_binary_factory(nbits, spec), nbits, dtypes)


def store_around(index: Any, nbits: int, dtypes: Mapping[str, type]) -> Binary:
    if index.d != nbits:
        raise ValueError(f"expected a store of nbits = {nbits} bits, got one of {index.d}")
    if index.ntotal:
        raise ValueError(
            f"expected an empty store, got one with {index.ntotal:,} vectors; "
            "SignFullIndex.from_faiss adopts a filled index"
        )
    typed = faiss.downcast_IndexBinary(index)
    typed.referenced_objects = [index]  # the downcast does not own the C++ object
    kinds: dict[type, Callable[..., Binary]] = {
        faiss.IndexBinaryFlat: BinaryFlat,
        faiss.IndexBinaryIVF: BinaryIvf,
        faiss.IndexBinaryHNSW: BinaryHnsw,
    }
    if isinstance(typed, faiss.IndexBinaryIDMap):
        raise ValueError(
            "expected a store without an id map: pass its inner index, and use add_with_ids"
        )
    return kinds.get(type(typed), BinaryOther)(typed, dtypes)


def number_in(spec: str, digits: str, low: int, high: int) -> int:
    if not low <= int(digits) <= high:
        raise ValueError(
            f"expected a number from {low} to {high:,} in store {spec!r}, got {digits}"
        )
    return int(digits)
