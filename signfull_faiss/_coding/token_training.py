"""Learn a `TokenCodec` from samples of tokens: its centroids, and then one plane at a time."""

import faiss
import numpy as np

from signfull_faiss._coding.encoders.learned import sweeps, training
from signfull_faiss._coding.encoders.orthogonal import frame
from signfull_faiss._coding.int8 import in_int8
from signfull_faiss._coding.kmeans import kmeans
from signfull_faiss._coding.token_codec import TokenCodec, plane_bits
from signfull_faiss._inputs.metrics import Metric
from signfull_faiss._kernels.algebra import unit
from signfull_faiss._runtime.arrays import Arrays

_ROUNDS = 4  # of k-means, for centroids that join others
_LEAST_ERROR = 1e-3  # of a unit residual


def with_first_centroids(x: np.ndarray, metric: Metric, count: int, seed: int) -> TokenCodec:
    x = metric.prepared(x)[0]
    mean = x.mean(axis=0, dtype=np.float64).astype(np.float32)
    return TokenCodec.untrained(metric, mean).with_centroids(kmeans(x - mean, count, seed), seed)


def with_more_centroids(codec: TokenCodec, x: np.ndarray, count: int, seed: int) -> TokenCodec:
    """Stored tokens name the old centroids, so those stay. New ones start where those fit worst."""
    x, rng = codec.metric.prepared(x)[0] - codec.mean, np.random.default_rng([seed, codec.nlist])
    to_old = faiss.knn(x, codec.centroids, 1)[0][:, 0]
    new = x[np.argsort(rng.exponential(size=len(x)) / np.maximum(to_old, 1e-30))[:count]]
    for _ in range(_ROUNDS):
        to_new, owners = (side[:, 0] for side in faiss.knn(x, new, 1))
        is_won = to_new < to_old
        sums, sizes = np.zeros_like(new), np.bincount(owners[is_won], minlength=len(new))[:, None]
        np.add.at(sums, owners[is_won], x[is_won])
        new = np.where(sizes > 0, sums / np.float32(sizes.clip(1)), new)
    return codec.with_centroids(new, seed)


def with_another_plane(codec: TokenCodec, x: np.ndarray, codes: Arrays, seed: int) -> TokenCodec:
    """`codes` are the batch of these tokens so far."""
    directions, d = unit(codec.metric.prepared(x)[0] - codec.centres_of(codes)), x.shape[1]
    left = (directions - codec.directions_of(codes["signs"])) / codec.errors[-1]
    first_signs = in_int8(frame(d, plane_bits(d), seed + codec.planes))
    tables = training.fitted_decoder(left, first_signs, seed)
    left -= sweeps.encode_many(tables, left) @ tables.decoder
    error = codec.errors[-1] * np.sqrt(np.vecdot(left, left).mean())
    return codec.with_plane(tables, max(float(error), _LEAST_ERROR))
