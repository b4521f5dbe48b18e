"""Notice bytes that hold eight sign bits each. As coordinates they give wrong neighbours, and the
measured recall cannot show that, since its ground truth makes the same mistake."""

import numpy as np

from signfull_faiss._inputs import checks
from signfull_faiss._inputs.conversion import is_sparse
from signfull_faiss._runtime.notices import warn

_ROWS, _COLUMNS = 1000, 128  # that are looked at
_FEWEST_ROWS, _FEWEST_COLUMNS = 64, 4  # that are enough to tell


def warn_if_packed(x: checks.Rows) -> None:
    n, d = x.shape
    if is_sparse(x) or n < _FEWEST_ROWS or d < _FEWEST_COLUMNS or not _are_bytes(x[:1]):
        return
    sample = x[np.linspace(0, n - 1, min(n, _ROWS)).astype(np.int64)][:, :_COLUMNS]
    if _are_bytes(sample) and _bits_are_alike(sample.astype(np.int16).astype(np.uint8)):
        warn(
            "these vectors look like packed bits, as np.packbits and precision='ubinary' give, "
            "but each byte is taken as one coordinate, so the neighbours will be wrong whatever "
            "recall is reported. Build from the float vectors; or search the bits with "
            "SignFullIndex.from_faiss of a binary index, or with rerank_bits"
        )


def _are_bytes(x: np.ndarray) -> bool:
    """Bytes are known by their values, since tables and JSON do not keep the type."""
    return bool(x.min() >= -128 and x.max() <= 255 and (x % 1 == 0).all())


def _bits_are_alike(x: np.ndarray) -> bool:
    """In packed signs, all eight bits of a byte are coordinates of their own. In a quantity such
    as a pixel, the high bits carry the signal and the low bits are noise."""
    bits = np.unpackbits(x[None], axis=0).astype(np.float32)  # (8, n, d), the highest bit first
    bits -= bits.mean(axis=1, keepdims=True)
    flat = bits.reshape(8, -1)
    covariance = flat @ flat.T / flat.shape[1]  # between the bits of one byte
    variances = covariance.diagonal()
    if variances.min() <= 0.5 * variances.max():  # small values seldom set their high bits
        return False
    if np.abs(covariance - np.diag(variances)).max() > 0.2 * variances.mean():
        return False
    return _dependence(bits[0]) < 2 * _dependence(bits[-1])


def _dependence(bit: np.ndarray) -> float:
    """How strongly one bit varies together in different columns."""
    covariance = bit.T @ bit
    return float(np.linalg.norm(covariance - np.diag(covariance.diagonal())) / covariance.trace())
