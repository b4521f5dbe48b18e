"""Search in plain float64, from what an index has stored. It shares no code with the engines."""

import numpy as np
from helpers import stored


def signs_times_projection(index, rows):
    projections = np.float64(index._handle.state.codec.encoder.projections)
    signs = np.unpackbits(rows["codes"], axis=1, bitorder="little") * 2.0 - 1
    fallback = rows.get("gain", np.ones(len(signs))) == 0
    return np.where(
        fallback[:, None],
        signs @ projections[-1 if len(projections) == 1 else 1],
        signs @ projections[0],
    )


def refined_rows(index):
    """The offsets from their centroids that signs and levels stand for, and those centroids."""
    codec, rows = index._handle.state.codec, stored(index)
    bits, packed, (scale, step, _) = codec.refine, rows["levels"], np.float64(rows["factors"]).T
    levels = 0
    for width in {5: (4, 1), 6: (4, 2)}.get(bits, [bits]):
        plane, packed = np.split(packed, [-(-index.d * width // 128) * 16], axis=1)
        parts = [plane >> shift & 2**width - 1 for shift in range(0, 8, width)]
        levels = levels * 2**width + np.int64(np.hstack(parts)[:, : index.d])
    offsets = scale[:, None] * signs_times_projection(index, rows)
    offsets += step[:, None] * (levels[:, : index.d] - (2**bits - 1) / 2)
    return offsets, centroids_of(index)


def centroids_of(index):
    codec = index._handle.state.codec
    centroids = np.zeros((index.ntotal, index.d)) + (0 if codec.mean is None else codec.mean)
    if codec.center == "lists":
        centroids += codec.centroids.vectors[stored(index)["list"]]
    return centroids


def linear_scores(index, xb, xq):
    """For the orthogonal encoder with rho_g or with refinement: all is exact but one product."""
    codec, xb, xq = index._handle.state.codec, np.float64(xb), np.float64(xq)
    metric, centroids = codec.metric.name, centroids_of(index)
    if metric == "cosine":
        xb, xq = (x / np.linalg.norm(x, axis=1, keepdims=True) for x in (xb, xq))
    radius = np.linalg.norm(xb - centroids, axis=1)
    if codec.refine:
        estimates = refined_rows(index)[0]
    else:
        estimates = signs_times_projection(index, stored(index))
        estimates *= radius[:, None] * np.sqrt(np.pi / 2) / index.nbits
    if metric == "ip":
        mean = np.zeros(index.d) if codec.mean is None else np.float64(codec.mean)
        known = np.outer(xq @ mean, mean) / max(mean @ mean, 1e-300)
        return xq @ centroids.T + known @ (xb - centroids).T + (xq - known) @ estimates.T
    apart = xq[:, None] - centroids[None]
    squared = (apart**2).sum(axis=2) + radius**2 - 2 * (apart * estimates[None]).sum(axis=2)
    return np.maximum(squared, 0) if metric == "l2" else np.clip(1 - squared / 2, -1, 1)
