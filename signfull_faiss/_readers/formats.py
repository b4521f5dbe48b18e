"""One file of vectors, in whichever format it has. A large file is mapped, not loaded."""

import lzma
import struct
import zipfile
import zlib
from pathlib import Path
from typing import NamedTuple
from uuid import UUID

import faiss
import numpy as np
from scipy import sparse

from signfull_faiss._inputs import checks
from signfull_faiss._inputs.faiss_rows import FaissRows
from signfull_faiss._inputs.lazy_rows import NoVectors, Spool
from signfull_faiss._inputs.metrics import L2
from signfull_faiss._readers import delimited, tables, text
from signfull_faiss._readers.tables import ColumnKind
from signfull_faiss._runtime.memory import IN_MEMORY, Allocator
from signfull_faiss._runtime.notices import warn

FORMATS = (
    ".npy, .npz, Parquet, Arrow, CSV, TSV, JSON, JSON Lines, .fvecs, .bvecs, .fbin, .u8bin, "
    ".i8bin, ann-benchmarks HDF5, a FAISS index, GloVe or word2vec text, or LIBSVM text"
)
BAD_ARCHIVE = (EOFError, zipfile.BadZipFile, zlib.error, lzma.LZMAError)
_DAMAGE = (OSError, RuntimeError, *BAD_ARCHIVE)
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
        vectors = _read_any_format(path, start, most, tables.Asked(column, id_column), allocator)
        if vectors.ids is None and id_column is not None:
            raise ValueError(f"it has no columns, and so none called {id_column!r}")
        return _sample(vectors, most)
    except _DAMAGE as error:
        raise ValueError(f"cannot read {path}: it is damaged or cut short ({error})") from error
    except (ValueError, TypeError) as error:
        kind = NoVectors if isinstance(error, NoVectors) else ValueError
        raise kind(f"cannot read {path}: {error}") from error


def read_queries(path: Path, most: int = checks.MAX_ROWS, column: str | None = None) -> Vectors:
    """A file's own queries, if it has some beside its rows, and otherwise its rows."""
    vectors = read(path, most, column)
    return vectors if vectors.queries is None else _sample(_checked_vectors(vectors.queries), most)


def read_faiss_index(index: faiss.Index) -> Vectors:
    rows = FaissRows(index)
    if rows.is_lossy:
        warn(
            "this FAISS index holds only lossy codes, so the new index, and the recall that it "
            "reports, are of the decoded vectors; build from the original ones if you have them"
        )
    metric = rows.metric.name if rows.metric else index.metric_type
    return Vectors(
        rows, index.ntotal, metric=metric, ids=rows.ids, auto_increments=rows.auto_increments
    )


def suffixes_of(path: Path) -> set[str]:
    """The last two suffixes, for a name like x.csv.gz."""
    return {suffix.lower() for suffix in path.suffixes[-2:]}


def _read_any_format(
    path: Path, start: bytes, most: int, asked: tables.Asked, allocator: Allocator
) -> Vectors:
    """A format is known by the file's first bytes, `start`, or else by the file's name."""
    suffix, suffixes, spool = path.suffix.lower(), suffixes_of(path), Spool(allocator)
    if suffix.startswith(".crop_nb_"):  # as big-ann-benchmarks names the start of a file
        suffix = Path(path.stem).suffix.lower()
    if start.startswith(_ZIP) and suffix == ".npz":
        return _read_npz(path, asked)
    for mark, reason in _REFUSED.items():
        if start.startswith(mark):
            raise ValueError(reason)
    if start.startswith(_NPY):
        return _read_npy(path)
    if start.startswith(_HDF5):
        return _read_hdf5(path, allocator)
    if start.startswith(b"I") and start[16:32] == _FAISS_MARK:
        return read_faiss_index(faiss.read_index(str(path), faiss.IO_FLAG_MMAP_IFC))
    if start.startswith((_PARQUET, *_ARROW)):
        from signfull_faiss._readers import arrow

        read_table = arrow.read_parquet if start.startswith(_PARQUET) else arrow.read_ipc
        return _checked_vectors(*read_table(path, asked, spool))
    if suffix in _VECS:
        return _checked_vectors(_read_vecs(path, np.dtype(_VECS[suffix])))
    if suffix in _BINS and len(start) >= 8:
        return _checked_vectors(_read_bin(path, np.dtype(_BINS[suffix])))
    if suffixes & _JSON and suffix not in _TEXT:
        return _checked_vectors(*text.read_json(path, asked, spool))
    try:
        if not suffixes & {".csv", ".tsv"} and text.is_libsvm(path):  # it has no usual suffix
            return Vectors(*text.read_libsvm(path, most), ragged=True)
    except UnicodeError as error:
        raise ValueError(f"{error}; the formats are {FORMATS}") from None
    if not suffixes & _TEXT:
        raise ValueError(f"its name and its content fit no format; the formats are {FORMATS}")
    if text.has_word_vectors(path):
        return _checked_vectors(*text.read_word_vectors(path, spool), are_words=True)
    return _checked_vectors(*delimited.read_csv(path, asked, spool))


def _checked_vectors(
    rows: checks.Rows, ids: np.ndarray | None = None, are_words: bool = False
) -> Vectors:
    if len(rows.shape) != 2 or 0 in rows.shape or rows.dtype.kind not in "buif":
        kind = NoVectors if rows.shape[:1] == (0,) else ValueError
        raise kind(f"expected real numbers of shape (n, d), got {rows.dtype} {rows.shape}")
    ids = None if ids is None else _decode_ids(ids)
    return Vectors(rows, rows.shape[0], ids=ids, are_words=are_words)


def _decode_ids(ids: np.ndarray) -> np.ndarray:
    """A column of bytes holds UTF-8, or else UUIDs, or else hashes."""
    given = ids.tolist() if ids.dtype.kind in "OSV" else []
    raw = [id for id in given if isinstance(id, bytes)]
    if not raw:
        return ids
    try:
        texts = [id.decode() for id in raw]
    except UnicodeDecodeError:
        are_uuids = all(len(id) == 16 for id in raw)
        texts = [str(UUID(bytes=id)) if are_uuids else id.hex() for id in raw]
    by_bytes = dict(zip(raw, texts, strict=True))
    return np.array([by_bytes[id] if isinstance(id, bytes) else id for id in given], object)


def _sample(vectors: Vectors, most: int) -> Vectors:
    if most == checks.MAX_ROWS:
        return vectors
    count = vectors.rows.shape[0]
    chosen = np.sort(np.random.default_rng(0).choice(count, min(most, count), replace=False))
    return vectors._replace(rows=checks.floats(vectors.rows[chosen], L2, chosen), ids=None)


def _read_npy(path: Path) -> Vectors:
    rows = np.load(path, mmap_mode="r")
    if rows.dtype.kind == "V" and rows.itemsize <= 2:
        raise ValueError(
            "NumPy saved its values without their type, as it does for bfloat16 and float8; "
            "save x.astype('float32') instead"
        )
    return _checked_vectors(rows)


def _read_npz(path: Path, asked: tables.Asked) -> Vectors:
    with np.load(path) as file:
        if "format" in file and "data" in file:
            return _checked_vectors(sparse.csr_array(sparse.load_npz(path)))
        kinds = {
            name: ColumnKind.LIST if file[name].ndim == 2 else ColumnKind.OTHER for name in file
        }
        ids = tables.id_column(list(file), asked.ids)
        (name,) = tables.vector_columns(kinds, asked.vectors, ids)
        return _checked_vectors(file[name], None if ids is None else file[ids])


def _read_vecs(path: Path, dtype: np.dtype) -> np.ndarray:
    """Each row is an int32 width, then its values."""
    data = np.memmap(path, np.uint8, "r")
    d = int.from_bytes(data[:4].tobytes(), "little")
    size = 4 + d * dtype.itemsize
    if len(data) % size or (data[-size:][:4] != data[:4]).any():
        raise ValueError(f"its {len(data):,} bytes are not whole rows of width {d:,}")
    return data.reshape(-1, size)[:, 4:].view(dtype)


def _read_bin(path: Path, dtype: np.dtype) -> np.ndarray:
    """The format of DiskANN and big-ann-benchmarks: a uint32 count and width, then the values."""
    n, d = np.fromfile(path, "<u4", 2).tolist()
    if path.stat().st_size != 8 + dtype.itemsize * n * d:
        raise ValueError(f"its size is not that of the {n:,} x {d:,} {dtype} values in its header")
    return np.memmap(path, dtype, "r", 8, (n, d))


def _read_hdf5(path: Path, allocator: Allocator) -> Vectors:
    import h5py

    def array(data: h5py.Dataset) -> np.ndarray:
        offset = data.id.get_offset()  # None where it is compressed or in chunks
        if offset is not None:
            return np.memmap(path, data.dtype, "r", offset, data.shape)
        spool = Spool(allocator)
        for part in checks.parts(_checked_vectors(data).rows, 2**14):
            spool.append(data[part], "a row")
        return spool.array()

    with h5py.File(path) as file:
        if "train" not in file:
            raise ValueError(f"expected a data set named 'train', got {list(file)}")
        distance = file.attrs.get("distance", "")
        distance = distance.decode() if isinstance(distance, bytes) else distance
        if distance and distance not in _HDF5_METRICS:
            raise ValueError(
                f"its distance is {distance!r}, and not one of {', '.join(_HDF5_METRICS)}"
            )
        queries = _checked_vectors(array(file["test"])).rows if "test" in file else None
        vectors = _checked_vectors(array(file["train"]))
        return vectors._replace(queries=queries, metric=_HDF5_METRICS.get(distance))
