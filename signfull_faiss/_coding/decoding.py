"""The vectors that coded rows stand for."""

import numpy as np

from signfull_faiss._coding import refinement, scalars
from signfull_faiss._coding.codec import Codec
from signfull_faiss._coding.encoders.base import FALLBACK, Encoder
from signfull_faiss._kernels.algebra import unit
from signfull_faiss._kernels.ivf.views import ZERO_ROW_RADIUS
from signfull_faiss._runtime.arrays import Arrays, unpack_signs


def decode(codec: Codec, batch: Arrays) -> np.ndarray:
    """Under cosine, of unit length."""
    x = less_the_mean(codec, batch)
    if codec.mean is not None:
        x += codec.mean
    x = codec.metric.prepared(x)[0]
    x[is_zero(codec, batch)] = 0
    return x


def less_the_mean(codec: Codec, batch: Arrays) -> np.ndarray:
    x = rebuilt_from(codec.encoder, batch)
    if codec.refine:
        x = refinement.decode(batch, x, codec.refine)
    else:
        x = unit(x) * (scalars.radius(batch)[:, None] if "radius" in batch else 1)
    if codec.centroids and codec.list_centred:
        x += codec.centroids.at(batch["list"])
    return x


def rebuilt_from(encoder: Encoder, batch: Arrays) -> np.ndarray:
    """Each row's signs times the projection that it was coded with."""
    signs = unpack_signs(batch["codes"])
    vectors = encoder.decode(signs)
    if "gain" in batch and (fallback := batch["gain"] == 0).any():
        vectors[fallback] = encoder.decode(signs[fallback], FALLBACK)
    return vectors


def is_zero(codec: Codec, batch: Arrays) -> np.ndarray:
    """Which rows are marked as having been all zero, under cosine."""
    if "radius" not in batch:
        return (batch["codes"] == 255).all(axis=1)
    return (scalars.radius(batch) > ZERO_ROW_RADIUS - 1) & codec.metric.normalises
