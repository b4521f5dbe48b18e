"""The vectors that coded rows stand for."""

import numpy as np

from signfull_faiss import _scalars as scalars
from signfull_faiss._arrays import Arrays, unit, unpacked
from signfull_faiss._coding import refinement
from signfull_faiss._coding.quantizer import Quantizer
from signfull_faiss._encoders.base import FALLBACK, Encoder
from signfull_faiss._kernels.layout import ZERO_ROW_RADIUS


def decode(quantizer: Quantizer, batch: Arrays) -> np.ndarray:
    """Under cosine, of unit length."""
    x = rebuilt_from(quantizer.encoder, batch)
    if quantizer.refine:
        x = refinement.decode(batch["refinement"], x, quantizer.refine)
    else:
        x = unit(x) * (scalars.radius(batch)[:, None] if "radius" in batch else 1)
    if quantizer.centres and quantizer.list_centred:
        x += quantizer.centres.vectors[batch["list"]]
    if quantizer.mean is not None:
        x += quantizer.mean
    x = quantizer.metric.prepared(x)[0]
    x[is_zero(quantizer, batch)] = 0
    return x


def rebuilt_from(encoder: Encoder, batch: Arrays) -> np.ndarray:
    """Each row's signs times the projection that it was coded with."""
    signs = unpacked(batch["codes"])
    vectors = encoder.decode(signs)
    if "gain" in batch and (fallback := batch["gain"] == 0).any():
        vectors[fallback] = encoder.decode(signs[fallback], FALLBACK)
    return vectors


def is_zero(quantizer: Quantizer, batch: Arrays) -> np.ndarray:
    """Which rows are marked as having been all zero, under cosine."""
    if "radius" not in batch:
        return (batch["codes"] == 255).all(axis=1)
    return (scalars.radius(batch) > ZERO_ROW_RADIUS - 1) & quantizer.metric.normalises
