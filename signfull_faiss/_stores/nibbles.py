"""Signs as FAISS FastScan codes: four signs are one 4-bit PQ code whose centroids are +-1.

FastScan keeps blocks of 32 rows. A block has 16 bytes for each nibble of the code; the byte at
`_LANE[r % 16]` holds that nibble of rows r (low half) and r + 16 (high half).
"""

from typing import Any

import faiss
import numpy as np

BLOCK = 32
_LANE = np.arange(16).reshape(8, 2).T.ravel()
_PATTERNS = np.where(np.arange(16)[:, None] >> np.arange(4) & 1, 1, -1).astype(np.float32)


def use_sign_centroids(index: Any) -> Any:
    faiss.copy_array_to_vector(np.tile(_PATTERNS.ravel(), index.pq.M), index.pq.centroids)
    return index


def locate(places: np.ndarray, size: int) -> np.ndarray:
    """The offset of the first byte of each row, for codes of `size` bytes."""
    return (places >> 5) * (BLOCK * size) + _LANE[places & 15]


def join(shared: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Codes (n, size) from the bytes (n, 2 * size) that each row shares with another."""
    pairs = np.ascontiguousarray(shared).view("<u2") >> ((places[:, None] & 16) >> 2).astype("u2")
    pairs &= 0x0F0F
    return (pairs | pairs >> 4).astype(np.uint8)


def write(blocks: np.ndarray, start: int, codes: np.ndarray) -> None:
    """Put codes into FastScan's bytes (count, 32 * size) from row `start` on, as its last rows."""
    first, skipped = divmod(start, BLOCK)
    count, size = len(blocks) - first, codes.shape[1]
    rows = np.zeros((count * BLOCK, size), np.uint8)
    rows[skipped : skipped + len(codes)] = codes
    # Axes: block, half of the byte, then the row within that half as (2, 8), byte of the code.
    low, high = rows.reshape(count, 2, 2, 8, size).swapaxes(0, 1)
    nibbles = np.stack([low & 15 | high << 4, low >> 4 | high & 240])
    packed = nibbles.transpose(1, 4, 0, 3, 2).reshape(count, -1)
    if skipped:
        packed[0] |= blocks[first]
    blocks[first:] = packed


def dots(y: np.ndarray, distances: np.ndarray) -> np.ndarray:
    """s . y from |y - s|^2.

    The scans run under L2 because under inner product FAISS drops a row whose every nibble has
    the lowest table entry, as the opposite of the query does.
    """
    return (np.einsum("ij,ij->i", y, y)[:, None] + y.shape[1] - distances) / 2
