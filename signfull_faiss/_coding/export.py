"""Write an index as FAISS's own: a pre-transform in front of a FastScan over the same signs."""

import faiss
import numpy as np

from signfull_faiss._coding import scalars
from signfull_faiss._coding.codec import NEIGHBOUR, Codec
from signfull_faiss._coding.encoding import decode_signs, is_zero
from signfull_faiss._kernels.algebra import unit
from signfull_faiss._runtime.arrays import pack_signs
from signfull_faiss._storage.table import Table

_SAFE_NBITS = 2048  # past this, FastScan's 16-bit sums need a guard that knows the query's scale
_MOST_FALLBACK = 0.03  # of the rows; one or two in a hundred ordinary images use it
# An extra byte in every code. Its signs cancel in pairs, so weights on them add nothing to a sum.
_SPARE = 0b01010101

_Chain = list[faiss.VectorTransform]


def export_signs(codec: Codec, table: Table) -> faiss.Index:
    """Export a manually configured index that has no tombstones."""
    encoder, columns = codec.encoder, table.store.take(np.arange(len(table)))
    codes, fallback = columns["codes"], np.flatnonzero(columns.get("gain", np.empty(0)) == 0)
    if reason := _find_obstacle(codec, len(fallback) / max(len(table), 1)):
        raise ValueError(f"FAISS cannot express this index: {reason}")
    assert encoder.projections is not None
    if len(fallback):  # FAISS has one projection, so these get its signs, however badly they fit
        directions = unit(decode_signs(encoder, table.store.take(fallback)))
        signs, gain, _ = encoder.encode(directions)
        assert gain is not None
        codes[fallback], columns["gain"][fallback] = pack_signs(signs), scalars.pack_gain(gain)
    matrix = encoder.projections[0].astype(np.float64)
    size = np.linalg.norm(matrix) / np.sqrt(matrix.size / encoder.d)  # of a row, on average
    matrix /= size
    bias = np.zeros(encoder.nbits) if codec.mean is None else -matrix @ codec.mean
    if encoder.thresholds is not None:
        bias -= encoder.thresholds / size
    # rho = slope * s . (matrix @ a unit vector); this is rho_g, which ranks as rho_sn does.
    slope = size * np.sqrt(np.pi / 2) / encoder.nbits
    if encoder.curve is not None:
        slope = size * (encoder.curve[0] + encoder.curve[1] * NEIGHBOUR**2) * scalars.gain(columns)
    if "radius" in columns:
        chain, scan = _scan_with_factors(codec, codes, matrix, bias, slope, scalars.radius(columns))
    else:
        chain, scan = _scan_of_signs(codec, codes, matrix * slope, bias * slope)
    return assemble_index(chain, scan, table.ids.fixed)


def _find_obstacle(codec: Codec, fallback_share: float) -> str | None:
    encoder, metric = codec.encoder, codec.metric
    if codec.list_centred:
        return "with center='lists' a score needs its list's centroid; use center=True"
    if codec.refine:
        return f"it has no place for the levels of refine={codec.refine}; use refine=0"
    if encoder.projections is None:
        return f"it would have to hold the {encoder.d:,} x {encoder.nbits} projection"
    if codec.estimator in ("rho_1", "mle"):
        return f"FastScan adds up a term for each sign, and {codec.estimator} is no such sum"
    if not metric.is_distance and codec.center:
        return "centred ip needs three scalars a vector, and FAISS has room for two; use cosine"
    if metric.faiss_type == faiss.METRIC_L2 and (
        encoder.name != "orthogonal" or encoder.nbits < encoder.d
    ):
        return "under l2 the projection must keep lengths, as 'orthogonal' does with nbits >= d"
    if not metric.normalises and encoder.nbits > _SAFE_NBITS:
        return f"under ip and l2, FastScan's sums overflow past {_SAFE_NBITS:,} bits"
    if fallback_share > _MOST_FALLBACK:
        return "many vectors use the learned encoder's fallback projection; train on data like them"
    return None


def _scan_of_signs(
    codec: Codec, codes: np.ndarray, matrix: np.ndarray, bias: np.ndarray
) -> tuple[_Chain, faiss.Index]:
    """Uncentred cosine keeps no scalars: four signs are a 4-bit PQ code."""
    nbits, d = matrix.shape
    if codec.encoder.thresholds is not None:  # these apply to raw vectors
        scale = _linear(np.eye(nbits) * np.sqrt(np.pi / 2 / nbits), np.zeros(nbits))
        chain = [_linear(matrix, bias), faiss.NormalizationTransform(nbits), scale]
    else:
        chain = [faiss.NormalizationTransform(d), _linear(matrix, bias)]
    if nbits > _SAFE_NBITS // 2:
        chain[-1], codes = _with_spare_byte(chain[-1], codes, guard=1 / 400)
    size = codes.shape[1]
    plain = faiss.IndexPQ(size * 8, size * 2, 4, faiss.METRIC_INNER_PRODUCT)
    patterns = np.where(np.arange(16)[:, None] >> np.arange(4) & 1, 1, -1).astype(np.float32)
    faiss.copy_array_to_vector(np.tile(patterns.ravel(), plain.pq.M), plain.pq.centroids)
    return chain, faiss.IndexPQFastScan(_add_codes(plain, codes))


def _scan_with_factors(
    codec: Codec,
    codes: np.ndarray,
    matrix: np.ndarray,
    bias: np.ndarray,
    slope: np.ndarray,
    radius: np.ndarray,
) -> tuple[_Chain, faiss.Index]:
    """FAISS's RaBitQ scan keeps two floats a row, a and m, and we fill them with our own.

    For a query y and centre c it gives a + |y|^2 - 2 m s . y / sqrt(n) under L2, and
    m s . (y - c) / sqrt(n) - a / 2 + y . c - |c|^2 / 2 under inner product.
    """
    nbits, d = matrix.shape
    weight, offset, centre = radius * slope, np.zeros(len(radius)), np.zeros(nbits)
    if not codec.metric.is_distance:
        chain = [_linear(matrix, bias)]
    elif not codec.metric.normalises:
        shrink = np.sqrt(d / nbits)
        chain = [_linear(matrix * shrink, bias * shrink)]
        weight = weight / shrink
        offset = radius**2
    else:
        # cosine = (q - mean) . (x - mean) - radius^2 / 2 + q . mean + (1 - |mean|^2) / 2.
        # The term q . mean is carried by two spare signs, through y . c.
        assert codec.mean is not None
        zero = is_zero(codec, {"radius": radius})
        linear, lift = _linear(matrix * d**0.5, bias * d**0.5), codec.mean / 2
        guard = nbits / 400 if nbits > _SAFE_NBITS // 2 else 0
        linear, codes = _with_spare_byte(linear, codes, guard, lift)
        chain = [faiss.NormalizationTransform(d), linear]
        centre = np.append(centre, [1, 1] + [0] * 6)
        offset = np.where(zero, 2 + 2 * codec.mean @ codec.mean, radius**2 + 1 + 4 * lift @ lift)
        weight = np.where(zero, 0, weight / d**0.5)
    n = codes.shape[1] * 8
    plain = faiss.IndexRaBitQ(n, codec.metric.faiss_type)
    faiss.copy_array_to_vector(centre.astype(np.float32), plain.center)
    plain.qb = 8
    factors = np.stack([offset, weight * np.sqrt(n)], axis=1).astype(np.float32).view(np.uint8)
    return chain, faiss.IndexRaBitQFastScan(_add_codes(plain, np.hstack([codes, factors])))


def _with_spare_byte(
    linear: faiss.LinearTransform, codes: np.ndarray, guard: float, lift: np.ndarray | None = None
) -> tuple[faiss.LinearTransform, np.ndarray]:
    """Add eight signs. Two outputs equal `guard`, which makes FAISS scale its look-up tables down
    far enough that their sums cannot overflow."""
    matrix = np.pad(faiss.vector_to_array(linear.A).reshape(-1, linear.d_in), ((0, 8), (0, 0)))
    bias = np.append(faiss.vector_to_array(linear.b), [0, 0, 0, 0, guard, guard, 0, 0])
    if lift is not None:
        matrix[-8:-6], bias[-8:-6] = lift, 1
    return _linear(matrix, bias), np.pad(codes, ((0, 0), (0, 1)), constant_values=_SPARE)


def _linear(matrix: np.ndarray, bias: np.ndarray) -> faiss.LinearTransform:
    transform = faiss.LinearTransform(matrix.shape[1], len(matrix), True)
    faiss.copy_array_to_vector(matrix.astype(np.float32).ravel(), transform.A)
    faiss.copy_array_to_vector(bias.astype(np.float32), transform.b)
    transform.is_trained = True
    return transform


def _add_codes(index: faiss.Index, codes: np.ndarray) -> faiss.Index:
    index.is_trained = True
    index.add_sa_codes(codes)
    return index


def assemble_index(chain: _Chain, scan: faiss.Index, ids: np.ndarray | None) -> faiss.Index:
    inner = scan
    if ids is not None:
        count, scan.ntotal = scan.ntotal, 0  # an id map will only wrap an empty index
        inner = faiss.IndexIDMap(scan)
        inner.ntotal = scan.ntotal = count
        faiss.copy_array_to_vector(ids, inner.id_map)
    index = faiss.IndexPreTransform(inner)
    for transform in reversed(chain):
        index.prepend_transform(transform)
    return faiss.deserialize_index(faiss.serialize_index(index))  # this copy owns all its parts
