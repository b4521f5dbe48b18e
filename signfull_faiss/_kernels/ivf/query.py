"""Centre and project a query, and build the look-up tables for the scan."""

import numpy as np
from numba import float32, float64, int16, int32, int64, uint8, uint32

from signfull_faiss._kernels.array_types import ZERO_WEIGHT
from signfull_faiss._kernels.compiler import stage, step
from signfull_faiss._kernels.ivf.views import Estimator, Matrix, Model
from signfull_faiss._kernels.ivf.workspace import Work
from signfull_faiss._kernels.simd import lanes
from signfull_faiss._kernels.simd.lanes import Lanes, cast, full, load, multiply_add, store, total

Products = tuple[Lanes, Lanes]  # 16 sums for the high digits of int16s, and 16 for the low

_SIGNS = np.float32((np.arange(16) >> np.arange(4)[:, None] & 1) * 2 - 1).ravel()
_TOP_LEVEL = 31  # the largest table entry, so that the sum of eight fits in a byte


@stage
def centre(x: np.ndarray, model: Model, work: Work) -> bool:
    """Centre a new query and quantize its direction to int16. False if a value is out of range."""
    vector, mean, query = work.vector, model.mean, work.query[0]
    query.number += 1
    query.asked = 0
    if not query.number:  # the counter has wrapped, so old stamps could look current
        for number in range(len(work.bases)):
            work.bases[number].stamp = 0
        query.number = 1
    for j in range(len(x)):
        vector[j] = x[j]
    for j in range(len(x), len(vector)):
        vector[j] = 0
    for j in range(0, len(vector), 32):
        within = lanes.absolute(load(vector, j, 32)) <= model.scoring.largest  # false for NaN
        if within != 2**32 - 1:
            return False
    query.norm = _normalise(vector) if model.scoring.normalises else float32(1)
    share, query.weight, query.base = float32(1), 1, 0
    if not model.scoring.norm_weight:
        # Removing the component along the mean leaves the least to estimate, at any query length.
        query.base, squared = _inner(vector, mean), max(_inner(mean, mean), float32(1e-37))
        share, query.weight = query.base / squared, query.base / np.sqrt(squared)
    for j in range(0, len(vector), 32):
        store(vector, j, multiply_add(load(mean, j, 32), -share, load(vector, j, 32)))
    query.length = _normalise(vector)
    query.unit, query.total = _to_shorts(vector, work.shorts)
    squares = 0
    for j in range(len(vector)):
        squares += int32(work.shorts[j]) * int32(work.shorts[j])
    query.square = model.scoring.norm_weight * (float64(query.unit) * query.length) ** 2 * squares
    for j in range(0, len(vector), 64):
        store(work.arranged, j, lanes.arranged(load(work.shorts, j, 64)))
    work.terms[0].ready = work.terms[1].ready = 0
    return True


@stage
def project(matrix: Matrix, work: Work, y: np.ndarray) -> None:
    """Multiply the query's direction by a matrix, into `y`."""
    shorts, query = work.arranged, work.query[0]
    unit, of_zeros = query.unit, int32(query.total) * ZERO_WEIGHT
    for row in range(0, len(y), 8):
        store(y, row, full(8, 0, float32))
    for part in range(len(matrix.weights)):
        weights, units = matrix.weights[part], matrix.units[part]
        for row in range(0, len(y), 4):  # four rows share each load of the query
            a = b = c = d = no_products()
            first, second = weights[uint32(row)], weights[uint32(row + 1)]
            third, fourth = weights[uint32(row + 2)], weights[uint32(row + 3)]
            for j in range(0, len(shorts), 64):
                some = load(shorts, j, 64)
                a = add_products(a, load(first, j, 64), some)
                b = add_products(b, load(second, j, 64), some)
                c = add_products(c, load(third, j, 64), some)
                d = add_products(d, load(fourth, j, 64), some)
            totals = cast(_totals(joined(a), joined(b), joined(c), joined(d)) - of_zeros, float32)
            store(y, row, load(y, row, 4) + totals * load(units, row, 4) * unit)


@step
def dot(matrix: Matrix, part: int, row: int, work: Work) -> float:
    """The inner product of the int16 query with one row of one part of a matrix."""
    weights, shorts, sums = matrix.weights[part, row], work.arranged, no_products()
    for j in range(0, len(weights), 64):
        sums = add_products(sums, load(weights, j, 64), load(shorts, j, 64))
    product = total(joined(sums)) - int32(work.query[0].total) * ZERO_WEIGHT
    return float64(product) * matrix.units[part, row]


@step
def no_products() -> Products:
    return full(16, 0, int32), full(16, 0, int32)


@step
def add_products(sums: Products, values: Lanes, shorts: Lanes) -> Products:
    """Add the products of 64 uint8s with `lanes.arranged` int16s."""
    high = lanes.add_high_products(sums[0], values, shorts)
    return high, lanes.add_low_products(sums[1], values, shorts)


@step
def joined(sums: Products) -> Lanes:
    return (sums[0] << 8) + sums[1]  # type: ignore[return-value]


@step
def shared_base(model: Model, work: Work) -> float:
    """The part of the formula's `base` that is the same for every row.

    With list centroids the query's squared length is in each list's part; see `compute_bases`.
    """
    query, norm_weight = work.query[0], model.scoring.norm_weight * (not model.list_centred)
    return query.base - norm_weight * float64(query.length) * query.length


@stage
def tabulate(estimator: Estimator, work: Work, which: int) -> None:
    """Build the look-up tables: for each group of four signs, the mismatch of all 16 patterns.

    If the search has a score threshold, entries round down, so that the scan never underestimates a
    score.
    """
    y, sums, tables, terms = work.y[which], work.sums[which], work.tables[which], work.terms[which]
    nbits, zero = len(y), full(16, 0, float32)
    if estimator.hamming:
        for j in range(nbits):
            y[j] = 1 if y[j] >= 0 else -1
    widest, sizes, squares = zero, full(8, 0, float32), full(8, 0, float32)
    for j in range(0, nbits, 4):
        mismatch = zero
        for bit in range(4):
            mismatch += lanes.maximum(load(_SIGNS, 16 * bit, 16) * -y[j + bit], zero)
        store(sums, 4 * j, mismatch)
        widest = lanes.maximum(widest, mismatch)
    for j in range(0, nbits, 8):
        values = load(y, j, 8)
        sizes, squares = sizes + lanes.absolute(values), multiply_add(values, values, squares)
    # The scan adds nbits / 4 look-ups in each 16-bit sum, so the longest codes get fewer levels.
    top_level = min(_TOP_LEVEL, 65535 // (nbits // 4))
    terms.step = max(lanes.largest(widest), float32(1e-30)) / top_level
    inverse, half = float32(1) / terms.step, float32(0 if terms.margin else 0.5)
    for j in range(0, 4 * nbits, 32):
        store(tables, j, cast(multiply_add(load(sums, j, 32), inverse, half), uint8))
    factor = estimator.factor
    if estimator.normalised:
        factor /= np.sqrt(max(total(squares) / float32(nbits), float32(1e-30)))
    terms.top = 1 if estimator.anchored else factor * total(sizes)
    terms.slope, terms.ready = 2 * factor, 1
    if work.y_shorts.shape[1]:
        _quantize_projection(y, work.y_shorts[which], terms)


@step
def ensure_fallback(model: Model, work: Work) -> None:
    """Compute the fallback projection lazily, when the first row needs it."""
    if not work.terms[1].ready:
        project(model.fallback, work, work.y[1])
        tabulate(model.fallback_estimator, work, int64(1))


@step
def _quantize_projection(y: np.ndarray, shorts: np.ndarray, terms: np.record) -> None:
    """Quantize y to int16, in the order in which `record_reading` unpacks 16 bytes of signs."""
    peaks = sizes = sums = full(8, 0, float32)
    for j in range(0, len(y), 8):
        peaks = lanes.maximum(peaks, lanes.absolute(load(y, j, 8)))
        sizes += lanes.absolute(load(y, j, 8))
    terms.unit = max(lanes.largest(peaks) / float32(32000), total(sizes) / float32(1e9), 1e-30)
    inverse = float32(1) / terms.unit
    store(shorts, len(shorts) - 128, full(128, 0, int16))
    for j in range(0, len(y), 8):
        values = lanes.rounded(load(y, j, 8) * inverse)
        store(shorts, j, cast(values, int16))
        sums += values
    terms.total = total(sums)
    for j in range(0, len(shorts), 128):
        store(shorts, j, lanes.transposed(load(shorts, j, 128), 8))
    for j in range(0, len(shorts), 64):
        store(shorts, j, lanes.arranged(load(shorts, j, 64)))


@step
def _totals(a: Lanes, b: Lanes, c: Lanes, d: Lanes) -> Lanes:
    """The sum of the 16 lanes of each of four values."""
    first = lanes.concatenate(lanes.half_sums(a), lanes.half_sums(b))
    second = lanes.concatenate(lanes.half_sums(c), lanes.half_sums(d))
    return lanes.pair_sums(lanes.pair_sums(lanes.pair_sums(lanes.concatenate(first, second))))


@step
def _inner(a: np.ndarray, b: np.ndarray) -> float:
    sums = full(32, 0, float32)
    for j in range(0, len(a), 32):
        sums = multiply_add(load(a, j, 32), load(b, j, 32), sums)
    return total(sums)


@step
def _magnitudes(vector: np.ndarray) -> tuple[float, float]:
    """The largest of the magnitudes, and their sum."""
    peaks = sums = full(32, 0, float32)
    for j in range(0, len(vector), 32):
        sizes = lanes.absolute(load(vector, j, 32))
        peaks, sums = lanes.maximum(peaks, sizes), sums + sizes
    return lanes.largest(peaks), total(sums)


@step
def _scale(vector: np.ndarray, factor: float) -> None:
    for j in range(0, len(vector), 32):
        store(vector, j, load(vector, j, 32) * factor)


@stage
def _normalise(vector: np.ndarray) -> float:
    """Normalise in place, and return the length. Prescaling avoids overflow and underflow."""
    peak = min(max(_magnitudes(vector)[0], float32(1e-30)), float32(1e30))
    _scale(vector, float32(1) / peak)
    length = np.sqrt(_inner(vector, vector))
    _scale(vector, float32(1) / max(length, float32(1e-30)))
    return length * peak


@step
def _to_shorts(vector: np.ndarray, shorts: np.ndarray) -> tuple[float, float]:
    """Quantize to int16, and return the step size and the sum of the quantized values.

    The step is the finest at which an inner product with bytes still fits in an int32.
    """
    peak, size = _magnitudes(vector)
    unit = max(peak / float32(32000), size / float32(4e6), float32(1e-30))
    sums = full(32, 0, float32)
    for j in range(0, len(vector), 32):
        values = lanes.rounded(load(vector, j, 32) * (float32(1) / unit))
        store(shorts, j, cast(values, int16))
        sums += values
    return unit, total(sums)
