"""Checks on what callers pass in, and the limits past which we refuse."""

import operator
from collections.abc import Collection, Iterator
from typing import Any

import faiss
import numpy as np
from scipy import sparse

MAX_D = 2**31 - 1
MAX_NBITS = 2**16
MAX_K = 2**24  # for `candidates` too
MAX_ROWS = 2**31 - 1  # FAISS's FastScan and HNSW count rows in int32
MAX_RESULTS = 2**31  # queries x k in one call, which is 24 GiB of output
MAX_MATRIX = 2**28  # entries of a projection that is held in memory
MAX_VALUE = 1e15  # under ip and l2, so that squared distances fit float32

_METRICS = {faiss.METRIC_INNER_PRODUCT: "ip", faiss.METRIC_L2: "l2"}
_CHUNK_VALUES = 2**22

Rows = Any  # a 2-D NumPy array of any real type, or a SciPy CSR matrix


def integer(name: str, value: Any, low: int, high: int) -> int:
    if isinstance(value, bool) or not hasattr(value, "__index__"):
        raise TypeError(f"expected an integer for {name}, got {value!r}")
    if not low <= operator.index(value) <= high:
        raise ValueError(f"expected {name} from {low:,} to {high:,}, got {value}")
    return operator.index(value)


def number(name: str, value: Any) -> float:
    if not isinstance(value, int | float | np.number) or np.isnan(value):
        raise ValueError(f"expected a number for {name}, got {value!r}")
    return float(value)


def choice(name: str, value: Any, options: Collection[str]) -> str:
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"expected {name} among {', '.join(map(repr, options))}, got {value!r}")
    return value


def metric(value: Any) -> str:
    if isinstance(value, int | np.integer):
        value = _METRICS.get(int(value), value)
    return choice("metric (or METRIC_INNER_PRODUCT or METRIC_L2)", value, ("cosine", "ip", "l2"))


def faiss_metric(metric: str) -> int:
    """Cosine counts as inner product."""
    return faiss.METRIC_L2 if metric == "l2" else faiss.METRIC_INNER_PRODUCT


def result_size(nq: int, k: Any) -> int:
    k = integer("k", k, 1, MAX_K)
    if nq * k > MAX_RESULTS:
        raise ValueError(
            f"expected at most {MAX_RESULTS:,} results in one call, got {nq:,} queries x "
            f"k = {k:,}; pass fewer queries at a time"
        )
    return k


def rows(x: Any, d: int) -> Rows:
    """`x` as (n, d), not yet copied or converted: it may be a memory map larger than memory."""
    x = x if sparse.issparse(x) else _array(x)
    if x.dtype.kind not in "buif":
        raise TypeError(f"expected vectors of real numbers, got dtype {x.dtype}")
    if x.ndim == 1:
        x = x.reshape((1, -1) if x.shape[0] else (0, d))
    if x.ndim != 2:
        raise ValueError(f"expected vectors of shape (n, {d}) or ({d},), got shape {x.shape}")
    if x.shape[1] != d:
        raise ValueError(f"expected vectors of width {d}, the index's d, got width {x.shape[1]}")
    return sparse.csr_array(x) if sparse.issparse(x) else x


def chunks(x: Rows, metric: str, most: int) -> Iterator[Rows]:
    """Consecutive pieces of `x` as float32, of at most `most` rows, with their values checked."""
    n = x.shape[0]
    width = x.nnz // max(n, 1) + 1 if sparse.issparse(x) else x.shape[1]
    size = max(1, min(most, _CHUNK_VALUES // width))
    for start in range(0, n, size):
        yield floats(x if size >= n else x[start : start + size], metric, range(start, n))


def floats(x: Rows, metric: str, numbers: Any) -> Rows:
    """`x` as float32, with its values checked. Errors call row i `numbers[i]`."""
    with np.errstate(over="ignore"):
        if sparse.issparse(x):
            x = x.astype(np.float32)  # a copy, so the caller's matrix is not reordered
            x.sum_duplicates()
            values = x.data
        else:
            x = values = np.ascontiguousarray(x, np.float32)
    limit = largest_value(metric)
    if values.size and not (-limit <= values.min() and values.max() <= limit):
        at = int(np.argmin(np.abs(values) <= limit))
        row = np.searchsorted(x.indptr, at, "right") - 1 if sparse.issparse(x) else at // x.shape[1]
        raise ValueError(
            f"expected finite values within +-{limit:.0e}, got {values.flat[at]} in row "
            f"{numbers[row]}; remove NaN and infinity, or rescale the data"
        )
    return x


def largest_value(metric: str) -> float:
    return float(np.finfo(np.float32).max) if metric == "cosine" else MAX_VALUE


def dense(x: Rows) -> np.ndarray:
    return x.toarray() if sparse.issparse(x) else x


def ids(values: Any, lowest: int = 0) -> np.ndarray:
    """Whole numbers from `lowest` up as int64, in the shape given."""
    array = _array(values)
    if array.dtype.kind not in "iuf" and array.size:
        raise TypeError(f"expected integer ids below 2**63, got dtype {array.dtype}")
    # Floats pass only where they are sure to be exact.
    top = 2 ** np.finfo(array.dtype).nmant if array.dtype.kind == "f" else 2**63 - 1
    valid = (array >= lowest) & (array <= top)
    if array.dtype.kind == "f":
        valid &= array == np.floor(array)
    if not valid.all():
        raise ValueError(
            f"expected integer ids from {lowest} to {top}, got {array[~valid].flat[0]}"
        )
    return array.astype(np.int64)


def candidate_ids(values: Any, nq: int) -> np.ndarray:
    array = ids(values, lowest=-1)
    if array.ndim == 1 and (nq == 1 or array.size == nq == 0):
        array = array.reshape(nq, array.size)
    if array.ndim != 2 or len(array) != nq:
        raise ValueError(f"expected ids of shape ({nq}, c), one row a query, got {array.shape}")
    return array


def require_found(ids: np.ndarray, rows: np.ndarray, count: int) -> None:
    if (unknown := ids[(rows < 0) & (ids >= 0)]).size:
        raise ValueError(f"id {unknown[0]} is not among the index's {count:,} vectors")


def _array(values: Any) -> np.ndarray:
    if hasattr(values, "detach"):  # a PyTorch tensor, perhaps on a GPU or in bfloat16
        values = values.detach().cpu()
        values = values.float() if "bfloat16" in str(values.dtype) else values
    try:
        array = np.asarray(values)
    except ValueError as error:
        raise ValueError(f"expected rows of equal length: {error}") from None
    return array.astype(np.float32) if array.dtype.kind == "V" and not array.dtype.names else array
