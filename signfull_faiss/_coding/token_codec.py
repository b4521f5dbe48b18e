"""What a multi-vector index has learned, and how it codes a token.

A token is its nearest centroid, and then planes of learned signs. The first plane codes the
direction of the residual, and each later one codes what the planes before it leave out. So the
first plane alone gives a rough score. docs/code.md has the formula.
"""

from dataclasses import dataclass, replace

import numpy as np

from signfull_faiss._coding import token_tree
from signfull_faiss._coding.encoders.learned import sweeps
from signfull_faiss._coding.int8 import as_matrix, in_int8, to_int8
from signfull_faiss._coding.kmeans import nearest
from signfull_faiss._inputs.checks import finite, shaped
from signfull_faiss._inputs.metrics import Metric
from signfull_faiss._kernels.coding.vectors import multiply, polar
from signfull_faiss._kernels.compiling import checked
from signfull_faiss._kernels.maxsim.layout import CENTROID_STEPS, GAIN_STEPS, WORD, Quantizer
from signfull_faiss._runtime.arrays import Arrays, rounded_up, signs_of, slices, unpacked
from signfull_faiss._runtime.lazy import cached_property
from signfull_faiss._runtime.threads import in_threads

_MATRICES = ("nodes", "decoder", "start")  # which are exact in int8, and are saved so
_CHUNK = 512  # tokens that a thread codes at a time


def plane_bits(d: int) -> int:
    return rounded_up(d, 8 * WORD)


@dataclass(frozen=True, eq=False)
class TokenCodec:
    metric: Metric
    mean: np.ndarray
    nlist: int
    nodes: np.ndarray  # the centroids less the mean, and then the groups of `token_tree`
    parents: np.ndarray
    decoder: np.ndarray  # (planes * bits, d)
    start: np.ndarray  # the same shape; see `sweeps.Tables`
    errors: (
        np.ndarray
    )  # (planes + 1,): the usual length of what so many planes leave of a unit residual

    @classmethod
    def untrained(cls, metric: Metric, mean: np.ndarray) -> "TokenCodec":
        """With no centroid and no plane."""
        none = np.empty((0, len(mean)), np.float32)
        return cls(metric, mean, 0, none, np.empty(0, np.int32), none, none, np.ones(1, "f4"))

    @classmethod
    def loaded(cls, metric: Metric, d: int, arrays: Arrays) -> "TokenCodec":
        parents, errors = arrays["parents"], arrays["errors"]
        signs, matrices = (len(errors) - 1) * plane_bits(d), []
        for name, rows in zip(_MATRICES, (len(parents) + 1, signs, signs), strict=True):
            units = finite(f"{name}'s units", arrays[f"{name}_units"], rows)
            matrices.append(shaped(name, arrays[name], np.int8, rows, d) * units[:, None])
        nodes, decoder, start = matrices
        nlist = int(shaped("parents", parents, np.int32, len(parents)).min())
        token_tree.depth_of(parents, nlist)
        mean, errors = finite("the mean", arrays["mean"], d), finite("errors", errors, len(errors))
        if not signs or errors.min() <= 0:
            raise ValueError("it has no plane of signs")
        return cls(metric, mean, nlist, nodes, parents, decoder, start, errors)

    @cached_property
    def arrays(self) -> Arrays:
        """What `loaded` takes. Every commit needs them."""
        arrays = {"mean": self.mean, "parents": self.parents, "errors": self.errors}
        for name in _MATRICES:
            arrays[name], arrays[f"{name}_units"] = to_int8(getattr(self, name))
        return arrays

    @property
    def centroids(self) -> np.ndarray:
        return self.nodes[: self.nlist]

    @property
    def planes(self) -> int:
        return len(self.errors) - 1

    @property
    def plane_bytes(self) -> int:
        return plane_bits(len(self.mean)) // 8

    def with_centroids(self, more: np.ndarray, seed: int) -> "TokenCodec":
        centroids = np.vstack([self.centroids, in_int8(more)])
        groups, parents = token_tree.grown(centroids, seed)
        nodes = np.vstack([centroids, in_int8(groups)])
        return replace(self, nlist=len(centroids), nodes=nodes, parents=parents)

    def with_plane(self, tables: sweeps.Tables, error: float) -> "TokenCodec":
        """`tables` code what the planes so far leave, once that is divided by its usual length."""
        decoder = np.vstack([self.decoder, in_int8(tables.decoder * self.errors[-1])])
        start, errors = np.vstack([self.start, tables.start]), np.append(self.errors, error)
        return replace(self, decoder=decoder, start=start, errors=errors.astype(np.float32))

    def lists_of(self, x: np.ndarray) -> np.ndarray:
        return nearest(self.metric.prepared(x)[0] - self.mean, self.centroids)[:, 0].astype("i4")

    def encode(self, x: np.ndarray, earlier: Arrays | None = None) -> Arrays:
        """`earlier` are the same tokens' codes with fewer planes, which are kept."""
        lists = earlier["lists"] if earlier else self.lists_of(x)
        signs = earlier["signs"] if earlier else np.empty((len(x), 0), np.uint8)
        tables = self._tables  # made once, before the threads need them

        def encode(part: slice) -> tuple[np.ndarray, np.ndarray]:
            return self._encode(x[part], lists[part], signs[part], tables)

        scalars, all_signs = zip(*in_threads(encode, slices(len(x), _CHUNK)), strict=True)
        return {"lists": lists, "scalars": np.vstack(scalars), "signs": np.vstack(all_signs)}

    def decode(self, codes: Arrays) -> np.ndarray:
        residuals = scales_of(codes["scalars"])[:, None] * self.directions_of(codes["signs"])
        gains = codes["scalars"][:, 1:] / np.float32(GAIN_STEPS)
        return (self.mean + self.centroids[codes["lists"]] + residuals) * gains

    def residuals_of(self, x: np.ndarray, lists: np.ndarray) -> np.ndarray:
        return self.metric.prepared(x)[0] - self.mean - self.centroids[lists]

    def directions_of(self, signs: np.ndarray) -> np.ndarray:
        """For the signs of any number of the first planes."""
        decoder = np.ascontiguousarray(self._transposed[:, : 8 * signs.shape[1]])
        return multiply(unpacked(signs), decoder)

    @cached_property
    def quantizer(self) -> Quantizer:
        """As the kernels take it."""
        groups = np.arange(self.nlist, len(self.nodes) + 1)
        children = np.argsort(self.parents, kind="stable").astype(np.int32)
        quantizer = Quantizer(
            mean=self.mean,
            nodes=as_matrix(to_int8(self.nodes)),
            unit=max(float(polar(self.nodes)[1].max()) / CENTROID_STEPS, 1e-30),
            depth=token_tree.depth_of(self.parents, self.nlist),
            heads=self.parents[children].searchsorted(groups).astype(np.int32),
            children=children,
            decoder=as_matrix(to_int8(self.decoder)),
        )
        return checked(quantizer)

    def _encode(
        self, x: np.ndarray, lists: np.ndarray, signs: np.ndarray, tables: list[sweeps.Tables]
    ) -> tuple[np.ndarray, np.ndarray]:
        x = self.metric.prepared(x)[0]
        centres = self.mean + self.centroids[lists]
        directions, radii = polar(x - centres)
        rebuilt = self.directions_of(signs)
        for plane in range(signs.shape[1] // self.plane_bytes, self.planes):
            new = sweeps.encode(tables[plane], (directions - rebuilt) / self.errors[plane])
            signs = np.hstack([signs, signs_of(new)])
            rebuilt = self.directions_of(signs)
        # The scale is fitted by least squares. The gain then restores the token's length.
        fit = np.vecdot(rebuilt, directions) / np.maximum(np.vecdot(rebuilt, rebuilt), 1e-6)
        scalars = np.empty((len(x), 2), np.uint16)
        scalars[:, 0] = (radii * fit.clip(0)).view(np.uint32) + 2**15 >> 16
        length = polar(centres + scales_of(scalars)[:, None] * rebuilt)[1]
        gains = polar(x)[1] / np.maximum(length, 1e-30, dtype=np.float64)
        scalars[:, 1] = np.rint(gains * GAIN_STEPS).clip(0, 2**16 - 1)
        return scalars, signs

    @cached_property
    def _transposed(self) -> np.ndarray:
        return np.ascontiguousarray(self.decoder.T)

    @cached_property
    def _tables(self) -> list[sweeps.Tables]:
        parts = zip(slices(len(self.decoder), 8 * self.plane_bytes), self.errors, strict=False)
        return [sweeps.tables(self.decoder[part] / size, self.start[part]) for part, size in parts]


def scales_of(scalars: np.ndarray) -> np.ndarray:
    return (scalars[:, 0].astype(np.uint32) << 16).view(np.float32)
