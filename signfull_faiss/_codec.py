"""An encoder with the metric and the mean around it: rows in, codes out; queries in, y out."""

from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse

from signfull_faiss._arrays import signs_of, unit, unpacked
from signfull_faiss._blocks import in_blocks, power_of_two_below
from signfull_faiss._checks import Rows, dense
from signfull_faiss._encoders import Encoder, Gaussian
from signfull_faiss._scoring import model as geometry
from signfull_faiss._scoring import scalars
from signfull_faiss._scoring.model import ZERO_ROW_RADIUS, Columns, Model, Queries
from signfull_faiss._table import Encoded

# Rows that the learned decoder fits badly fall back to the random frame, and every search then pays
# for a second projection. So stray rows, up to this share of a batch, keep their learned codes.
_OUTLIERS = 0.02


@dataclass(frozen=True, eq=False)
class Codec:
    encoder: Encoder
    metric: str
    estimator: str
    centred: bool
    mean: np.ndarray | None = None
    device: Any = None  # None is JAX's default
    _models: dict[tuple[int, ...], Model] = field(default_factory=dict, init=False)

    @property
    def is_trained(self) -> bool:
        return self.mean is not None or not self.centred

    @property
    def dtypes(self) -> dict[str, type]:
        """The scalars that each row keeps."""
        compact, dtypes = self.encoder.learns, dict[str, type]()
        if self.centred or self.metric != "cosine":
            dtypes["radius"] = np.uint16 if compact else np.float32
        if self.centred and self.metric == "ip":
            dtypes["lean"] = np.float16 if compact else np.float32
        if compact:
            dtypes["gain"] = np.uint8
        return dtypes

    @cached_property
    def lone_queries_on_host(self) -> bool:
        """On a CPU, waking XLA's threads for one query takes longer than NumPy's whole answer."""
        encoder, (device,) = self.encoder, jax.device_put(np.zeros(1), self.device).devices()
        small = encoder.d * encoder.nbits <= 2**22 and encoder.nbits <= 4096
        return small and device.platform == "cpu" and self.estimator != "mle"

    def on_device(self) -> AbstractContextManager:
        return nullcontext() if self.device is None else jax.default_device(self.device)

    def model(self, *books: int) -> Model:
        """The model on the device, with the projections of some books."""
        if books not in self._models:
            self._models[books] = jax.device_put(self.host_model(*books), self.device)
        return self._models[books]

    def host_model(self, *books: int) -> Model:
        encoder = self.encoder
        matrix = None
        if encoder.projections is not None and books:
            step = books[-1] - books[-2] if len(books) > 1 else 1  # a slice copies nothing
            matrix = encoder.projections[books[0] : books[-1] + 1 : step]
        fixed = (encoder.nbits, self.metric, self.estimator)
        return Model(matrix, self.mean, encoder.thresholds, encoder.curve, *fixed)

    def trained(self, x: Rows) -> "Codec":
        if self.is_trained:
            return self
        x = dense(x)
        if self.metric == "cosine":
            x, length = in_blocks(_polar, x)
            x = x[length > 0] if length.any() else x
        mean = x.mean(axis=0, dtype=np.float64).astype(np.float32)
        if not self.encoder.learns:
            return replace(self, mean=mean)
        directions, radius = in_blocks(_polar, x - mean)
        return replace(self, mean=mean, encoder=self.encoder.trained(directions[radius > 0]))

    def encode(self, x: Rows) -> tuple[Encoded, np.ndarray]:
        """The codes and scalars of checked rows, and the projections that route them to lists."""
        if self.encoder.projections is None:
            y, radius = self._project_wide(x)
            codes, defined = signs_of(y), radius > 0
            lean, gain = None, np.empty(0)
        else:
            codes, gain, y, radius, lean, defined = self._in_blocks(self._encode_block, x)
        columns: Columns = {"radius": radius, "lean": lean}
        if self.metric == "cosine" and self.centred:
            columns["radius"] = np.where(defined, radius, np.float32(ZERO_ROW_RADIUS))
        elif self.metric == "cosine":
            codes = _reserving_all_set(codes, y, defined)
        if self.encoder.learns:
            columns["radius"] = scalars.pack_radius(columns["radius"])
            columns["gain"] = scalars.pack_gain(np.abs(gain))
            fallen = np.flatnonzero((gain < 0) & (radius > 0) & defined)
            if len(fallen) > _OUTLIERS * len(codes):
                codes, y, columns["gain"][fallen] = codes.copy(), y.copy(), 0
                y[fallen] = self._in_blocks(lambda b: _split(self.model(1), b)[1], x[fallen])
                codes[fallen] = signs_of(y[fallen])
        kept = {name: columns[name].astype(dtype) for name, dtype in self.dtypes.items()}
        return Encoded(codes, kept), y

    def queries(self, x: Rows, *books: int) -> Queries:
        if self.encoder.projections is not None:
            if x.shape[0] == 1 and self.lone_queries_on_host:
                with np.errstate(over="ignore"):  # a length may pass float32's range
                    return geometry.as_queries(self.host_model(*books), dense(x), np)
            return self._in_blocks(lambda block: geometry.prepare(self.model(*books), block), x)
        y, length = self._project_wide(x)
        if self.estimator == "rho_1":
            y = np.where(y >= 0, np.float32(1), np.float32(-1))
        return Queries(y[:, None], length, (length > 0).astype(np.float32))

    def toward_mean(self, queries: Queries, weight: float, *books: int) -> Queries:
        """Under centred ip, move this share of each query's part along the mean back into y."""
        model, moved = self.host_model(*books), np.float32(weight) * queries.along
        axis_y = np.vecdot(model.projections, geometry.polar(model.mean, np)[0])
        length = np.maximum(np.hypot(queries.length, moved), np.float32(1e-30))
        y = queries.y * (queries.length / length)[:, None, None]
        return Queries(y + axis_y * (moved / length)[:, None, None], length, queries.along - moved)

    def directions(self, codes: np.ndarray, columns: Columns) -> np.ndarray:
        """The unit vectors that codes stand for."""
        signs = unpacked(codes)
        vectors = self.encoder.decode(signs)
        if "gain" in columns and (fallen := columns["gain"] == 0).any():
            vectors[fallen] = self.encoder.decode(signs[fallen], book=1)
        return unit(vectors)

    def decode(self, codes: np.ndarray, columns: Columns) -> np.ndarray:
        """Approximate rows; under cosine, of unit length."""
        x = self.directions(codes, columns)
        if "radius" in columns:
            x *= scalars.radius(columns)[:, None]
        if self.mean is not None:
            x += self.mean
        if self.metric == "cosine":
            x = unit(x)
            x[self.is_zero(codes, columns)] = 0
        return x

    def on_first_book(self, codes: np.ndarray, columns: Columns) -> tuple[np.ndarray, np.ndarray]:
        """For rows that fell back: codes and gains by the decoder, however badly it fits."""
        directions, model = self.directions(codes, columns), self.model(0)

        def kernel(u: Array) -> tuple:
            return self.encoder.signs(u, geometry.project(model, u, u)[:, 0])

        codes, gain = in_blocks(kernel, directions)
        return codes, scalars.pack_gain(np.abs(gain))

    def is_zero(self, codes: np.ndarray, columns: Columns) -> np.ndarray:
        """Which rows were all zero, under cosine."""
        if self.centred:
            return scalars.radius(columns) > ZERO_ROW_RADIUS - 1
        return (codes == 255).all(axis=1)

    def _encode_block(self, x: np.ndarray) -> tuple:
        direction, y, radius, lean, defined = _split(self.model(0), x)
        return *self.encoder.signs(direction, y), y, radius, lean, defined

    def _in_blocks(self, kernel: Any, x: Rows) -> Any:
        most = min(256, power_of_two_below(2**22 // max(self.encoder.d, self.encoder.nbits)))
        if not sparse.issparse(x):
            return in_blocks(kernel, x, most=most)
        # Sparse rows take the dense path, a block at a time, and so get the very same codes.
        parts = [
            in_blocks(kernel, dense(x[at : at + most]), most=most)
            for at in range(0, x.shape[0], most)
        ]
        return jax.tree.map(lambda *pieces: np.concatenate(pieces), *parts)

    def _project_wide(self, x: Rows) -> tuple[np.ndarray, np.ndarray]:
        """The projections of the rows' directions, and their lengths."""
        assert isinstance(self.encoder, Gaussian)
        x = sparse.csr_array(x, dtype=np.float64)
        length = np.sqrt(x.power(2).sum(axis=1))
        x.data = x.data / np.repeat(np.where(length > 0, length, 1), np.diff(x.indptr))
        return self.encoder.project(x), np.minimum(length, 1e38).astype(np.float32)


_polar = jax.jit(geometry.polar)


@jax.jit
def _split(model: Model, x: Array) -> tuple[Array, Array, Array, Array | None, Array]:
    direction, radius, defined = geometry.centre(model, x)
    lean = None
    if model.metric == "ip" and model.mean is not None:
        lean = jnp.sum(direction * geometry.polar(model.mean)[0][None], axis=-1)
    return direction, geometry.project(model, x, direction)[:, 0], radius, lean, defined


def _reserving_all_set(codes: np.ndarray, y: np.ndarray, defined: np.ndarray) -> np.ndarray:
    """Keep the code of all +1 for zero rows: one row in 2^nbits gives up its weakest sign."""
    clashes = np.flatnonzero(defined & (codes == 255).all(axis=1))
    weakest = y[clashes].argmin(axis=1)
    codes = np.where(defined[:, None], codes, np.uint8(255))
    codes[clashes, weakest // 8] ^= (1 << weakest % 8).astype(np.uint8)
    return codes
