"""Vectors from the files that people keep them in. Large files are sampled, not loaded."""

import zipfile
from pathlib import Path
from typing import Any, NamedTuple

import faiss
import numpy as np
from scipy import sparse

from signfull_faiss import _checks as checks
from signfull_faiss._cli import libsvm
from signfull_faiss._stores.base import view

FORMATS = (
    ".npy, .fvecs, .bvecs, .fbin, ann-benchmarks HDF5, a FAISS flat index, sparse .npz, "
    "or LIBSVM text"
)
_HDF5_METRICS = {
    "angular": "cosine",
    "cosine": "cosine",
    "euclidean": "l2",
    "dot": "ip",
    "ip": "ip",
}


class Vectors(NamedTuple):
    rows: checks.Rows
    total: int  # in the file
    queries: checks.Rows | None = None  # where the file has its own
    metric: str | None = None  # where the file names one
    ragged: bool = False  # the width is only that of the last column in use


def read(path: Path, most: int) -> Vectors:
    with open(path, "rb") as file:
        start = file.read(8)
    suffix = path.suffix.lower()
    try:
        if start.startswith(b"\x93NUMPY"):
            return _sampled(np.load(path, mmap_mode="r"), most)
        if start.startswith(b"\x89HDF"):
            return _hdf5(path, most)
        if start[:4] in (b"IxFI", b"IxF2"):
            return _flat_index(path, most)
        if start.startswith(b"PK") and suffix == ".npz":
            return _sampled(sparse.csr_array(sparse.load_npz(path)), most)
        if suffix in (".fvecs", ".bvecs") and start:
            return _sampled(_vecs(path, np.dtype("<f4" if suffix == ".fvecs" else "u1")), most)
        if suffix == ".fbin" and len(start) == 8:
            return _sampled(_fbin(path), most)
        is_text = libsvm.looks_like(path)
    except (ValueError, TypeError, OSError, RuntimeError, EOFError, zipfile.BadZipFile) as error:
        raise ValueError(f"cannot read {path}: {error}; the formats are {FORMATS}") from error
    if not is_text:
        raise ValueError(f"cannot tell the format of {path}; the formats are {FORMATS}")
    return Vectors(*libsvm.read(path, most), ragged=True)


def _sampled(rows: Any, most: int) -> Vectors:
    if len(rows.shape) != 2 or 0 in rows.shape or rows.dtype.kind not in "buif":
        raise ValueError(f"expected real numbers of shape (n, d), got {rows.dtype} {rows.shape}")
    total = rows.shape[0]
    chosen = np.sort(np.random.default_rng(0).choice(total, min(most, total), replace=False))
    if isinstance(rows, np.ndarray) or sparse.issparse(rows):
        sample = rows[chosen]
    else:  # HDF5 is slow at picking rows, and quick at ranges
        pieces = np.split(chosen, np.flatnonzero(np.diff(chosen >> 14)) + 1)
        sample = np.concatenate([rows[p[0] : p[-1] + 1][p - p[0]] for p in pieces])
    return Vectors(checks.floats(sample, "l2", chosen), total)


def _vecs(path: Path, dtype: np.dtype) -> np.ndarray:
    """Each row is an int32 width, then its values."""
    data = np.memmap(path, np.uint8, "r")
    d = int.from_bytes(data[:4].tobytes(), "little")
    size = 4 + d * dtype.itemsize
    if len(data) % size or (data[-size:][:4] != data[:4]).any():
        raise ValueError(f"its {len(data):,} bytes are not whole rows of width {d:,}")
    return data.reshape(-1, size)[:, 4:].view(dtype)


def _fbin(path: Path) -> np.ndarray:
    n, d = np.fromfile(path, "<u4", 2).tolist()
    if path.stat().st_size != 8 + 4 * n * d:
        raise ValueError(f"its size is not that of the {n:,} x {d:,} floats in its header")
    return np.memmap(path, "<f4", "r", 8, (n, d))


def _flat_index(path: Path, most: int) -> Vectors:
    index = faiss.read_index(str(path), faiss.IO_FLAG_MMAP_IFC)
    rows = view(index.codes.data(), index.ntotal, index.code_size).view(np.float32)
    return _sampled(rows, most)._replace(metric=checks.metric(index.metric_type))


def _hdf5(path: Path, most: int) -> Vectors:
    import h5py

    with h5py.File(path) as file:
        if "train" not in file:
            raise ValueError(f"expected a data set named 'train', got {list(file)}")
        distance = file.attrs.get("distance", "")
        distance = distance.decode() if isinstance(distance, bytes) else distance
        queries = _sampled(file["test"], most).rows if "test" in file else None
        vectors = _sampled(file["train"], most)
        return vectors._replace(queries=queries, metric=_HDF5_METRICS.get(distance))
