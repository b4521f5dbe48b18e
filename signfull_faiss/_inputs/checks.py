"""Checks on callers' arguments, and the size limits that they enforce."""

import operator
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from signfull_faiss._inputs import metrics
from signfull_faiss._inputs.conversion import as_array, is_sparse
from signfull_faiss._inputs.lazy_rows import LazyRows
from signfull_faiss._inputs.metrics import Metric
from signfull_faiss._runtime.arrays import slices
from signfull_faiss._runtime.memory import track_if_read_only

MAX_D = 2**31 - 1
MAX_NBITS = 2**16
MAX_K = 2**24  # also limits settings such as nprobe and k_factor
MAX_ROWS = 2**31 - 1  # the kernels and FAISS's HNSW count rows in int32
MAX_MATRIX = 2**28  # entries of a projection that is held in memory
MAX_NLIST = 2**22
MAX_ID = 2**63 - 1
FLOAT32 = np.dtype(np.float32)
_MAX_RESULTS = 2**31  # queries x k in one call, which is 24 GiB of output
_CHUNK_VALUES = 2**22

Rows = Any  # a 2-D NumPy array of any real type, a SciPy CSR matrix, or LazyRows


def integer(name: str, value: object, low: int, high: int) -> int:
    if isinstance(value, bool) or not hasattr(value, "__index__"):
        raise TypeError(f"expected an integer for {name}, got {value!r}")
    if not low <= operator.index(value) <= high:
        raise ValueError(f"expected {name} from {low:,} to {high:,}, got {value}")
    return operator.index(value)


def number(name: str, value: object) -> float:
    if not isinstance(value, int | float | np.number) or np.isnan(value):
        raise ValueError(f"expected a number for {name}, got {value!r}")
    return float(value)


def share(name: str, value: object) -> float:
    if isinstance(value, bool) or not 0 < number(name, value) <= 1:
        raise ValueError(f"expected {name} above 0 and up to 1, such as 0.95, got {value!r}")
    return number(name, value)


def choice(name: str, value: object, options: Collection[str]) -> str:
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"expected {name} among {', '.join(map(repr, options))}, got {value!r}")
    return value


def flag(name: str, value: object) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"expected True or False for {name}, got {value!r}")
    return bool(value)


def metric(value: object) -> Metric:
    if isinstance(value, int | np.integer) and value in metrics.BY_FAISS_TYPE:
        return metrics.BY_FAISS_TYPE[int(value)]
    name = choice("metric (or METRIC_INNER_PRODUCT or METRIC_L2)", value, metrics.BY_NAME)
    return metrics.BY_NAME[name]


def candidates(value: object) -> int | None:
    return None if value is None else integer("candidates", value, 1, MAX_ROWS)


def result_size(nq: int, k: object) -> int:
    if type(k) is not int or not 1 <= k <= MAX_K:
        k = integer("k", k, 1, MAX_K)
    if nq * k > _MAX_RESULTS:
        raise ValueError(
            f"expected at most {_MAX_RESULTS:,} results in one call, got {nq:,} queries x "
            f"k = {k:,}; pass fewer queries at a time"
        )
    return k


def rows(x: Any, d: int | None = None) -> Rows:
    """`x` as (n, d), not yet copied or converted: it may be a memory map larger than memory."""
    if type(x) is np.ndarray and x.dtype is FLOAT32 and x.ndim == 2 and x.shape[1] == d:
        return x
    if is_sparse(x):
        from scipy import sparse

        x = sparse.csr_array(x.reshape((1, -1)) if x.ndim == 1 else x)
    elif not isinstance(x, LazyRows):
        x = as_array(x)
    if x.dtype.kind not in "buif":
        raise TypeError(f"expected vectors of real numbers, got dtype {x.dtype}")
    if x.ndim == 1:
        x = x.reshape((1, -1) if x.shape[0] else (0, d or 0))
    if x.ndim != 2:
        raise ValueError(f"expected vectors of shape (n, {d or 'd'}), got shape {x.shape}")
    if x.shape[1] != d and d is not None:
        raise ValueError(f"expected vectors of width {d}, the index's d, got width {x.shape[1]}")
    return x


def parts(x: Rows, most: int) -> list[slice]:
    """Ranges of at most `most` rows, small enough to convert at once."""
    n = x.shape[0]
    width = x.nnz // max(n, 1) + 1 if is_sparse(x) else x.shape[1]
    return slices(n, min(most, _CHUNK_VALUES // width))


def chunk(x: Rows, part: slice, metric: Metric) -> Rows:
    return floats(x[part], metric, range(part.start, part.stop))


def chunks(x: Rows, metric: Metric, most: int) -> Iterator[tuple[slice, Rows]]:
    """Consecutive pieces of `x` as float32, with their values checked."""
    return ((part, chunk(x, part, metric)) for part in parts(x, most))


def require_finite(x: Rows, metric: Metric) -> None:
    track_if_read_only(x)  # for a file of vectors, this is the first pass over it
    for _ in chunks(x, metric, 2**16):
        pass


def floats(x: Rows, metric: Metric, numbers: Sequence[int] | np.ndarray) -> Rows:
    """`x` as float32, with its values checked. Errors report row i as `numbers[i]`."""
    with np.errstate(over="ignore"):
        if is_sparse(x):
            x = x.astype(np.float32)  # a copy, so the caller's matrix is not reordered
            x.sum_duplicates()
            values = x.data
        else:
            x = values = np.ascontiguousarray(x, np.float32)
    limit = metric.scoring.largest
    if values.size and not (-limit <= values.min() and values.max() <= limit):
        at = int(np.argmin(np.abs(values) <= limit))
        row = np.searchsorted(x.indptr, at, "right") - 1 if is_sparse(x) else at // x.shape[1]
        raise ValueError(
            f"expected finite values within +-{limit:.0e}, got {values.flat[at]} in row "
            f"{numbers[int(row)]}; remove NaN and infinity, or rescale the data"
        )
    return x


def shaped(name: str, array: np.ndarray, dtype: DTypeLike, *shape: int) -> np.ndarray:
    """Return a loaded array, after checking that it has the expected dtype and shape."""
    if array.dtype != dtype or array.shape != shape:
        raise ValueError(
            f"expected {name} as {np.dtype(dtype)} of shape {shape}, "
            f"got {array.dtype} {array.shape}"
        )
    return np.asarray(array, order="C")


def finite(name: str, array: np.ndarray, *shape: int) -> np.ndarray:
    array = shaped(name, array, np.float32, *shape)
    if not np.isfinite(array).all():
        raise ValueError(f"expected finite values in {name}")
    return array


def starts(array: np.ndarray, total: int) -> np.ndarray:
    """Loaded offsets that cut `total` vectors into sets, none of which is empty."""
    array = shaped("offsets", array, np.int64, len(array))
    if array[0] != 0 or array[-1] != total or (array[1:] <= array[:-1]).any():
        raise ValueError(f"expected offsets that ascend from 0 to {total:,}")
    return array


def no_others(action: str, arguments: Mapping[str, object]) -> None:
    """Reject unknown arguments: they may have been meant to limit the action."""
    if given := [name for name, value in arguments.items() if value is not None]:
        raise TypeError(f"{action} takes no argument {given[0]!r}; nothing was changed")


def number_in(spec: str, digits: str, low: int, high: int) -> int:
    """A number that is part of the name of a store."""
    if not low <= int(digits) <= high:
        raise ValueError(
            f"expected a number from {low} to {high:,} in store {spec!r}, got {digits}"
        )
    return int(digits)
