"""One file of vectors, in whichever format it has. A large file is mapped, not loaded."""

import csv
import lzma
import struct
import zipfile
import zlib
from pathlib import Path
from typing import Any, NamedTuple
from uuid import UUID

import faiss
import numpy as np
from scipy import sparse

from signfull_faiss._faiss.vectors import FaissRows
from signfull_faiss._inputs import checks
from signfull_faiss._inputs.metrics import L2
from signfull_faiss._readers import columns, delimited, json_records, libsvm
from signfull_faiss._readers.columns import Kind
from signfull_faiss._readers.spooling import NoVectors, Spool
from signfull_faiss._runtime.memory import IN_MEMORY, Allocator
from signfull_faiss._runtime.notices import warn

FORMATS = (
    ".npy, .npz, Parquet, Arrow, CSV, TSV, JSON, JSON Lines, .fvecs, .bvecs, .fbin, .u8bin, "
    ".i8bin, ann-benchmarks HDF5, a FAISS index, GloVe or word2vec text, or LIBSVM text"
)
_BAD_ARCHIVE = (EOFError, zipfile.BadZipFile, zlib.error, lzma.LZMAError)
_DAMAGE = (OSError, RuntimeError, csv.Error, *_BAD_ARCHIVE)
_TEXT = {".csv", ".tsv", ".tab", ".txt", ".vec"}
_JSON = {".json", ".jsonl", ".ndjson"}
_VECS = {".fvecs": "<f4", ".bvecs": "u1"}
_BINS = {".fbin": "<f4", ".u8bin": "u1", ".i8bin": "i1"}
SUFFIXES = {*_TEXT, *_JSON, *_VECS, *_BINS, ".npy", ".npz", ".parquet", ".arrow", ".hdf5"}
_NPY, _HDF5, _PARQUET = b"\x93NUMPY", b"\x89HDF", b"PAR1"
_ARROW = b"ARROW1", b"\xff\xff\xff\xff"  # a file, and a stream
_FAISS_MARK = struct.pack("<2q", 2**20, 2**20)  # after the kind, the width and the count
_ZIP = b"PK\x03\x04"
_REFUSED = {
    _ZIP: "it is a ZIP archive; unpack it first, or compress with gzip, bzip2 or xz",
    b"\x28\xb5\x2f\xfd": "it is compressed with Zstandard (zstd); decompress it first",
    b"version https://git-lfs": "it is a Git LFS pointer, and not the data; run `git lfs pull`",
}
_HDF5_METRICS = dict(
    angular="cosine", cosine="cosine", euclidean="l2", dot="ip", ip="ip", normalized="cosine"
)


class Vectors(NamedTuple):
    rows: checks.Rows
    total: int  # in the file
    queries: checks.Rows | None = None  # where the file has its own
    metric: str | int | None = None  # where the file names one
    ragged: bool = False  # the width is only that of the last column in use
    ids: np.ndarray | None = None  # the id column of a table, as it is written
    auto_increments: bool = False  # its ids are row numbers that no removal shifts
    are_words: bool = False  # its ids start the lines of a file with no header, as in GloVe's


def read(
    path: Path,
    most: int = checks.MAX_ROWS,
    column: str | None = None,
    id_column: str | None = None,
    allocator: Allocator = IN_MEMORY,
) -> Vectors:
    """All the rows, or a fair sample of `most`. `column` chooses among a table's columns."""
    if not isinstance(column, str | None):
        raise TypeError(f"column takes a name, a prefix, or names like 'x,y,z', got {column!r}")
    with open(path, "rb") as file:
        start = file.read(32)
    if not start:
        raise NoVectors(f"cannot read {path}: it is empty; the formats are {FORMATS}")
    try:
        vectors = _open(path, start, most, columns.Asked(column, id_column), allocator)
        if vectors and vectors.ids is None and id_column is not None:
            raise ValueError(f"it has no columns, and so none called {id_column!r}")
        if vectors:
            return _sampled(vectors, most)
    except _DAMAGE as error:
        raise ValueError(f"cannot read {path}: it is damaged or cut short ({error})") from error
    except (ValueError, TypeError) as error:
        kind = NoVectors if isinstance(error, NoVectors) else ValueError
        raise kind(f"cannot read {path}: {error}") from error
    raise ValueError(f"cannot tell the format of {path}; the formats are {FORMATS}")


def read_queries(path: Path, most: int = checks.MAX_ROWS, column: str | None = None) -> Vectors:
    """As `read`; but of a file that has queries beside its rows, those."""
    vectors = read(path, most, column)
    return vectors if vectors.queries is None else _sampled(_whole(vectors.queries), most)


def of_faiss(index: faiss.Index) -> Vectors:
    rows = FaissRows(index)
    if rows.is_lossy:
        warn(
            "this FAISS index holds only lossy codes, so the new index, and the recall that it "
            "reports, are of the decoded vectors; build from the original ones if you have them"
        )
    metric = rows.metric.name if rows.metric else index.metric_type
    vectors = Vectors(rows, index.ntotal, metric=metric, ids=rows.ids)
    return vectors._replace(auto_increments=rows.auto_increments)


def suffixes_of(path: Path) -> set[str]:
    """The last two, for a name like x.csv.gz."""
    return {suffix.lower() for suffix in path.suffixes[-2:]}


def has_signature(start: bytes) -> bool:
    """Whether a file's first bytes say that it has one of the binary formats."""
    return start.startswith((_NPY, _HDF5, _PARQUET, *_ARROW)) or _is_faiss(start)


def _is_faiss(start: bytes) -> bool:
    return start[:1] == b"I" and start[16:32] == _FAISS_MARK


def _is_json(path: Path, suffixes: set[str]) -> bool:
    if suffixes & {".jsonl", ".ndjson"}:
        return True
    return not suffixes & _TEXT and (".json" in suffixes or json_records.looks_like(path))


def _open(
    path: Path, start: bytes, most: int, column: columns.Asked, allocator: Allocator
) -> Vectors | None:
    suffix, suffixes = path.suffix.lower(), suffixes_of(path)
    for mark, reason in _REFUSED.items():
        if start.startswith(mark) and not (mark == _ZIP and suffix == ".npz"):
            raise ValueError(reason)
    if start.startswith(_NPY):
        return _npy(path)
    if start.startswith(_HDF5):
        return _hdf5(path, allocator)
    if _is_faiss(start):
        return of_faiss(faiss.read_index(str(path), faiss.IO_FLAG_MMAP_IFC))
    if start.startswith(b"PK") and suffix == ".npz":
        return _npz(path, column)
    if start.startswith((_PARQUET, *_ARROW)):
        from signfull_faiss._readers import arrow

        read_table = arrow.read_parquet if start.startswith(_PARQUET) else arrow.read_ipc
        return _whole(*read_table(path, column, Spool(allocator)))
    if suffix in _VECS:
        return _whole(_vecs(path, np.dtype(_VECS[suffix])))
    if suffix in _BINS and len(start) >= 8:
        return _whole(_bin(path, np.dtype(_BINS[suffix])))
    if suffix.startswith(".crop_nb_") and (inner := Path(path.stem).suffix.lower()) in _BINS:
        return _whole(_bin(path, np.dtype(_BINS[inner])))  # as big-ann-benchmarks names a part
    if _is_json(path, suffixes):
        return _whole(*json_records.read(path, column, Spool(allocator)))
    if not suffixes & {".csv", ".tsv"} and libsvm.looks_like(path):
        return Vectors(*libsvm.read(path, most), ragged=True)
    return _whole(*delimited.read(path, column, Spool(allocator))) if suffixes & _TEXT else None


def _whole(rows: Any, ids: np.ndarray | None = None, are_words: bool = False) -> Vectors:
    if len(rows.shape) != 2 or 0 in rows.shape or rows.dtype.kind not in "buif":
        kind = NoVectors if rows.shape[:1] == (0,) else ValueError
        raise kind(f"expected real numbers of shape (n, d), got {rows.dtype} {rows.shape}")
    ids = None if ids is None else _decoded(ids)
    return Vectors(rows, rows.shape[0], ids=ids, are_words=are_words)


def _decoded(ids: np.ndarray) -> np.ndarray:
    """A column of bytes holds UTF-8, or else UUIDs, or else hashes."""
    given = ids.tolist() if ids.dtype.kind in "OSV" else []
    if not (raw := [id for id in given if isinstance(id, bytes)]):
        return ids
    try:
        texts = [id.decode() for id in raw]
    except UnicodeDecodeError:
        are_uuids = all(len(id) == 16 for id in raw)
        texts = [str(UUID(bytes=id)) if are_uuids else id.hex() for id in raw]
    by_bytes = dict(zip(raw, texts, strict=True))
    return np.array([by_bytes[id] if isinstance(id, bytes) else id for id in given], object)


def _sampled(vectors: Vectors, most: int) -> Vectors:
    if most == checks.MAX_ROWS:
        return vectors
    count = vectors.rows.shape[0]
    chosen = np.sort(np.random.default_rng(0).choice(count, min(most, count), replace=False))
    return vectors._replace(rows=checks.floats(vectors.rows[chosen], L2, chosen), ids=None)


def _spooled(rows: Any, spool: Spool) -> np.ndarray:
    """A copy of what can be read only in ranges, or only while its file is open."""
    for part in checks.parts(_whole(rows).rows, 2**14):
        spool.append(rows[part], "a row")
    return spool.array()


def _npy(path: Path) -> Vectors:
    if (rows := np.load(path, mmap_mode="r")).dtype.kind == "V" and rows.itemsize <= 2:
        raise ValueError(
            "NumPy saved its values without their type, as it does for bfloat16 and float8; "
            "save x.astype('float32') instead"
        )
    return _whole(rows)


def _npz(path: Path, asked: columns.Asked) -> Vectors:
    with np.load(path) as file:
        if "format" in file and "data" in file:
            return _whole(sparse.csr_array(sparse.load_npz(path)))
        kinds = {name: Kind.LIST if file[name].ndim == 2 else Kind.OTHER for name in file}
        ids = columns.id_column(list(file), asked.ids)
        (name,) = columns.vector_columns(kinds, asked.vectors, ids)
        return _whole(file[name], None if ids is None else file[ids])


def _vecs(path: Path, dtype: np.dtype) -> np.ndarray:
    """Each row is an int32 width, then its values."""
    data = np.memmap(path, np.uint8, "r")
    d = int.from_bytes(data[:4].tobytes(), "little")
    size = 4 + d * dtype.itemsize
    if len(data) % size or (data[-size:][:4] != data[:4]).any():
        raise ValueError(f"its {len(data):,} bytes are not whole rows of width {d:,}")
    return data.reshape(-1, size)[:, 4:].view(dtype)


def _bin(path: Path, dtype: np.dtype) -> np.ndarray:
    """The format of DiskANN and big-ann-benchmarks: a uint32 count and width, then the values."""
    n, d = np.fromfile(path, "<u4", 2).tolist()
    if path.stat().st_size != 8 + dtype.itemsize * n * d:
        raise ValueError(f"its size is not that of the {n:,} x {d:,} {dtype} values in its header")
    return np.memmap(path, dtype, "r", 8, (n, d))


def _hdf5(path: Path, allocator: Allocator) -> Vectors:
    import h5py

    def array(data: Any) -> np.ndarray:
        offset = data.id.get_offset()  # None where it is compressed or in chunks
        if offset is None:
            return _spooled(data, Spool(allocator))
        return np.memmap(path, data.dtype, "r", offset, data.shape)

    with h5py.File(path) as file:
        if "train" not in file:
            raise ValueError(f"expected a data set named 'train', got {list(file)}")
        distance = file.attrs.get("distance", "")
        distance = distance.decode() if isinstance(distance, bytes) else distance
        if distance and distance not in _HDF5_METRICS:
            raise ValueError(
                f"its distance is {distance!r}, and not one of {', '.join(_HDF5_METRICS)}"
            )
        queries = _whole(array(file["test"])).rows if "test" in file else None
        vectors = _whole(array(file["train"]))
        return vectors._replace(queries=queries, metric=_HDF5_METRICS.get(distance))
