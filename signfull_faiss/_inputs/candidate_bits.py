"""Candidates' sign bits, in the forms that databases and libraries give them."""

from collections.abc import Sequence
from typing import Any

import numpy as np


def of_one_query(candidates: Any, nbits: int, bitorder: str) -> Any:
    """The packed bytes (c, nbits / 8) of one query's candidates. A JAX array stays one."""
    if is_array(candidates) and candidates.shape != (0,):
        return as_bytes(candidates, nbits, bitorder)
    if isinstance(candidates, str | bytes) or not hasattr(candidates, "__len__"):
        raise TypeError(
            f"expected a list of candidates for each query, got {type(candidates).__name__}; "
            "for one query, pass it as a 1-D vector"
        )
    if getattr(candidates, "dtype", np.dtype(object)).kind == "S":  # its items lose trailing zeros
        candidates = [candidates[n : n + 1].tobytes() for n in range(len(candidates))]
    rows, size = [_from_driver(row) for row in candidates], -(-nbits // 8)
    if all(isinstance(row, str) for row in rows):
        digits = _join_rows([row.encode() for row in rows], nbits, "digits") - np.uint8(ord("0"))
        if digits.max(initial=0) > 1:
            odd_one = rows[digits.max(axis=1).argmax()]
            raise ValueError(f"expected text of 0s and 1s, got {odd_one!r:.40}")
        return np.packbits(digits, axis=-1, bitorder=bitorder)  # type: ignore[call-overload]
    if all(isinstance(row, bytes | bytearray | memoryview) for row in rows):
        return _join_rows(rows, size, "bytes")
    if any(isinstance(row, str | bytes) or np.ndim(row) != 1 for row in rows):
        kinds = " and ".join(sorted({type(row).__name__ for row in rows}))
        raise TypeError(f"expected each candidate's bits in the same form, got {kinds}")
    lengths = {len(row) for row in rows}
    if len(lengths) > 1:
        raise ValueError(f"expected candidates of one length, got lengths {sorted(lengths)}")
    return as_bytes(np.array(rows), nbits, bitorder)


def as_bytes(bits: Any, nbits: int, bitorder: str) -> Any:
    """An array (..., c, bytes) of any accepted type, as uint8."""
    xp, size = bits.__array_namespace__(), -(-nbits // 8)
    width = nbits if bits.dtype == bool else size
    if bits.ndim < 2 or bits.shape[-1] != width:
        raise ValueError(
            f"expected {width} values for each candidate, since the queries give {nbits} signs, "
            f"got shape {bits.shape}; pack bits with np.packbits(x > 0, axis=-1), and if they are "
            "the signs of a projection, pass projection="
        )
    if bits.dtype == bool:
        return xp.packbits(bits, axis=-1, bitorder=bitorder)
    if bits.dtype.kind in "iu" and bits.dtype.itemsize > 1 and xp is np:
        bits = bits.astype(_kind_of_bytes(bits))
    if bits.dtype == np.int8:  # sentence-transformers' "binary" is its "ubinary" less 128
        return bits.view(np.uint8) ^ np.uint8(128)
    if bits.dtype != np.uint8:
        raise TypeError(f"expected packed bits as uint8 or int8, or bools, got {bits.dtype}")
    return bits


def is_array(values: Any) -> bool:
    return hasattr(values, "__array_namespace__") and values.dtype.kind not in "OSTU"


def _from_driver(row: Any) -> Any:
    """Database drivers have classes of their own for a bit string."""
    if hasattr(row, "to_text"):  # pgvector's
        return row.to_text()
    return row.as_string().replace(" ", "") if hasattr(row, "as_string") else row  # asyncpg's


def _join_rows(rows: Sequence[bytes], length: int, unit: str) -> np.ndarray:
    if wrong := {len(row) for row in rows} - {length}:
        raise ValueError(
            f"expected {length} {unit} for each candidate, to match the queries, got "
            f"{wrong.pop()}; if they are the signs of a projection, pass projection="
        )
    return np.frombuffer(b"".join(rows), np.uint8).reshape(len(rows), length)


def _kind_of_bytes(values: np.ndarray) -> np.dtype:
    """Numbers that have been through JSON no longer say whether they were signed."""
    low, high = values.min(initial=0), values.max(initial=0)
    limits = map(np.iinfo, (np.uint8, np.int8))
    fits = [limit.dtype for limit in limits if limit.min <= low and high <= limit.max]
    if len(fits) != 1 and values.size:
        raise ValueError(
            f"cannot tell what kind of bytes run from {values.min()} to {values.max()}: pass them "
            "as uint8 if np.packbits made them, or as int8 for sentence-transformers' 'binary'"
        )
    return fits[0]
