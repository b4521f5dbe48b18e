"""What a multi-vector index has learned, and how it codes a token.

A token is its nearest centroid, its document's offset, and then planes of learned signs. The offset
is the mean of the document's residuals: its tokens were embedded together, and so share a topic.
The first plane codes the direction of what is left, and each later one codes what the planes before
it leave out. So the first plane alone gives a rough score.

    token = gain * (mean + centroid + offset + scale * signs @ decoder)

`scale` gives the signs the length of what is left. `gain` makes the token's product right for query
vectors near it, since only those take it as their maximum.

A tree of groups leads a query's vectors to the nearest of many centroids. Its nodes are the
centroids, then the groups from the lowest level up, and last the root.

A codec is learned from samples of tokens: first its centroids, and then one plane at a time.
"""

from dataclasses import dataclass, replace

import numpy as np

from signfull_faiss._coding import learned
from signfull_faiss._coding.encoders import frame
from signfull_faiss._coding.int8 import as_matrix, round_to_int8, to_int8
from signfull_faiss._coding.kmeans import assign, kmeans, means_of, nearest
from signfull_faiss._inputs.checks import finite, shaped
from signfull_faiss._inputs.metrics import Metric
from signfull_faiss._inputs.vector_sets import VectorSets
from signfull_faiss._kernels.algebra import multiply, polar, unit
from signfull_faiss._kernels.array_types import ZERO_WEIGHT, check_arrays
from signfull_faiss._kernels.maxsim.query_lanes import nearest_centroids
from signfull_faiss._kernels.maxsim.token_views import (
    CENTROID_STEPS,
    GAIN_STEPS,
    LANES,
    WORD,
    Int8Rows,
    Quantizer,
    new_query_lanes,
    scales_of,
)
from signfull_faiss._runtime.arrays import (
    Arrays,
    pack_signs,
    pad_to,
    round_up,
    slices,
    unpack_signs,
)
from signfull_faiss._runtime.threads import cached_property, map_in_threads

_MATRICES = ("nodes", "decoder", "start")  # which are exact in int8, and are saved so
_CHUNK = 512  # tokens that a thread codes at a time
_OWN_WEIGHT = 0.2  # see `_gains`
_MOST_SCORED = 4096  # more nodes than this get a level of groups above them
_CHILDREN = 16  # of a group, on average
_ITERATIONS = 4  # of k-means, for centroids that join others
_LEAST_ERROR = 1e-3  # of a unit residual


@dataclass(frozen=True, eq=False)
class TokenCodec:
    metric: Metric
    mean: np.ndarray
    nlist: int
    nodes: np.ndarray  # the centroids less the mean, and then the groups of their tree
    parents: np.ndarray
    decoder: np.ndarray  # (planes * bits, d)
    start: np.ndarray  # the same shape; see `learned.SweepTables`
    errors: np.ndarray  # (planes + 1,): the usual length that so many leave of a unit residual

    @classmethod
    def load(cls, metric: Metric, d: int, arrays: Arrays) -> "TokenCodec":
        parents, errors = arrays["parents"], arrays["errors"]
        signs, matrices = (len(errors) - 1) * _plane_bits(d), []
        for name, rows in zip(_MATRICES, (len(parents) + 1, signs, signs), strict=True):
            units = finite(f"{name}'s units", arrays[f"{name}_units"], rows)
            matrices.append(shaped(name, arrays[name], np.int8, rows, d) * units[:, None])
        nodes, decoder, start = matrices
        nlist = int(shaped("parents", parents, np.int32, len(parents)).min())
        _tree_depth(parents, nlist)
        mean, errors = finite("the mean", arrays["mean"], d), finite("errors", errors, len(errors))
        if not signs or errors.min() <= 0:
            raise ValueError("it has no plane of signs")
        return cls(metric, mean, nlist, nodes, parents, decoder, start, errors)

    @cached_property
    def arrays(self) -> Arrays:
        """The arrays that `load` takes. They are kept, since every commit needs them."""
        arrays = {"mean": self.mean, "parents": self.parents, "errors": self.errors}
        for name in _MATRICES:
            arrays[name], arrays[f"{name}_units"] = to_int8(getattr(self, name))
        return arrays

    @property
    def centroids(self) -> np.ndarray:
        return self.nodes[: self.nlist]

    @cached_property
    def lengths(self) -> np.ndarray:
        """The length of each node."""
        return polar(self.nodes)[1]

    @property
    def planes(self) -> int:
        return len(self.errors) - 1

    @property
    def plane_bytes(self) -> int:
        return _plane_bits(len(self.mean)) // 8

    def with_centroids(self, more: np.ndarray, seed: int) -> "TokenCodec":
        centroids = np.vstack([self.centroids, round_to_int8(more)])
        groups, parents = _grow_tree(centroids, seed)
        nodes = np.vstack([centroids, round_to_int8(groups)])
        return replace(self, nlist=len(centroids), nodes=nodes, parents=parents)

    def encode(self, x: VectorSets, earlier: Arrays | None = None) -> Arrays:
        """A batch for `TokenStore`. `earlier` is one with fewer planes, which are kept."""
        vectors = self.metric.prepared(x.vectors[:])[0]
        batch = earlier or self._assign_centres(vectors - self.mean, x.starts)
        centres, tables = self.centres_of(batch), self._tables  # before the threads need them

        def encode(part: slice) -> tuple[np.ndarray, np.ndarray]:
            return self._add_planes(vectors[part], centres[part], batch["signs"][part], tables)

        scalars, signs = zip(*map_in_threads(encode, slices(len(vectors), _CHUNK)), strict=True)
        return batch | {"scalars": np.vstack(scalars), "signs": np.vstack(signs)}

    def decode(self, batch: Arrays) -> np.ndarray:
        residuals = scales_of(batch["scalars"])[:, None] * self.directions_of(batch["signs"])
        gains = batch["scalars"][:, 1:] / np.float32(GAIN_STEPS)
        return (self.centres_of(batch) + residuals) * gains

    def centres_of(self, batch: Arrays) -> np.ndarray:
        """What each token's residual is measured from."""
        offsets = batch["offsets"][:, : len(self.mean)] - np.float32(ZERO_WEIGHT)
        shared = self.mean + offsets * batch["offset_units"][:, None]
        return self.centroids[batch["lists"]] + shared.repeat(batch["lengths"], axis=0)

    def directions_of(self, signs: np.ndarray) -> np.ndarray:
        """What the signs of any number of the first planes decode to."""
        decoder = np.ascontiguousarray(self._decoder_columns[:, : 8 * signs.shape[1]])
        return multiply(unpack_signs(signs), decoder)

    @cached_property
    def quantizer(self) -> Quantizer:
        """The codec as the kernels take it."""
        groups = np.arange(self.nlist, len(self.nodes) + 1)
        children = np.argsort(self.parents, kind="stable").astype(np.int32)
        (direction,), (length,) = polar(self.mean[None])

        def as_rows(matrix: np.ndarray) -> Int8Rows:
            weights, units = as_matrix(to_int8(matrix))
            return Int8Rows(weights[0], units[0], np.vecdot(matrix, direction))

        nodes = as_rows(self.nodes)
        quantizer = Quantizer(
            mean_direction=pad_to(direction, nodes.weights.shape[1]),
            mean_length=float(length),
            nodes=nodes,
            unit=max(float(self.lengths.max()) / CENTROID_STEPS, 1e-30),
            depth=_tree_depth(self.parents, self.nlist),
            heads=self.parents[children].searchsorted(groups).astype(np.int32),
            children=children,
            decoder=as_rows(self.decoder),
        )
        return check_arrays(quantizer)

    def _assign_centres(self, centred: np.ndarray, starts: np.ndarray) -> Arrays:
        lists, lengths = self._nearest_lists(centred), np.diff(starts)
        sums = np.add.reduceat(centred - self.centroids[lists], starts[:-1])
        weights, units = as_matrix(to_int8(sums / np.float32(lengths[:, None])))
        batch = {"lengths": lengths, "offsets": weights[0], "offset_units": units[0]}
        return batch | {"lists": lists, "signs": np.empty((len(lists), 0), np.uint8)}

    def _nearest_lists(self, centred: np.ndarray) -> np.ndarray:
        quantizer, biases = self.quantizer, np.vecdot(self.centroids, self.centroids) / -2

        def nearest(part: slice) -> np.ndarray:
            count, scratch = part.stop - part.start, new_query_lanes(quantizer, len(self.mean))
            lists = np.empty(round_up(count, LANES), np.int32)
            nearest_centroids(*polar(centred[part]), biases, quantizer, scratch, lists)
            return lists[:count]

        return np.concatenate(map_in_threads(nearest, slices(len(centred), _CHUNK)))

    def _add_planes(
        self,
        x: np.ndarray,
        centres: np.ndarray,
        signs: np.ndarray,
        tables: list[learned.SweepTables],
    ) -> tuple[np.ndarray, np.ndarray]:
        directions, radii = polar(x - centres)
        rebuilt = self.directions_of(signs)
        for plane in range(signs.shape[1] // self.plane_bytes, self.planes):
            new = learned.choose_signs(tables[plane], (directions - rebuilt) / self.errors[plane])
            signs = np.hstack([signs, pack_signs(new)])
            rebuilt = self.directions_of(signs)
        # The scale keeps the residual's length. Least squares would shorten it, and so lower the
        # scores of the tokens that are coded worst.
        scales = radii / np.maximum(polar(rebuilt)[1], np.float32(0.1))
        scalars = np.empty((len(x), 2), np.uint16)
        scalars[:, 0] = scales.view(np.uint32) + 2**15 >> 16
        gains = _gains(x, centres + scales_of(scalars)[:, None] * rebuilt, centres)
        scalars[:, 1] = np.rint(gains * GAIN_STEPS).clip(0, 2**16 - 1)
        return scalars, signs

    @cached_property
    def _decoder_columns(self) -> np.ndarray:
        return np.ascontiguousarray(self.decoder.T)

    @cached_property
    def _tables(self) -> list[learned.SweepTables]:
        parts = zip(slices(len(self.decoder), 8 * self.plane_bytes), self.errors, strict=False)
        return [
            learned.sweep_tables(self.decoder[part] / size, self.start[part])
            for part, size in parts
        ]


def with_first_centroids(x: np.ndarray, metric: Metric, count: int, seed: int) -> TokenCodec:
    x = metric.prepared(x)[0]
    mean = x.mean(axis=0, dtype=np.float64).astype(np.float32)
    none = np.empty((0, len(mean)), np.float32)
    empty = TokenCodec(metric, mean, 0, none, np.empty(0, np.int32), none, none, np.ones(1, "f4"))
    return empty.with_centroids(kmeans(x - mean, count, seed), seed)


def with_more_centroids(codec: TokenCodec, x: np.ndarray, count: int, seed: int) -> TokenCodec:
    """Stored tokens name the old centroids, so those stay. New ones start where those fit worst."""
    x, rng = codec.metric.prepared(x)[0] - codec.mean, np.random.default_rng([seed, codec.nlist])
    to_old = assign(x, codec.centroids)[0]
    new = x[np.argsort(rng.exponential(size=len(x)) / np.maximum(to_old, 1e-30))[:count]]
    for _ in range(_ITERATIONS):
        to_new, labels = assign(x, new)
        is_won = to_new < to_old
        new = means_of(x[is_won], labels[is_won], new)
    return codec.with_centroids(new, seed)


def with_another_plane(codec: TokenCodec, x: np.ndarray, codes: Arrays, seed: int) -> TokenCodec:
    """The new plane codes what the others leave, once that is divided by its usual length.

    `codes` are the batch of these tokens so far.
    """
    directions, d = unit(codec.metric.prepared(x)[0] - codec.centres_of(codes)), x.shape[1]
    left = (directions - codec.directions_of(codes["signs"])) / codec.errors[-1]
    first_signs = round_to_int8(frame(d, _plane_bits(d), seed + codec.planes))
    tables = learned.fit_decoder(left, first_signs, seed)
    left -= learned.decode_own_signs(tables, left)
    error = codec.errors[-1] * np.sqrt(np.vecdot(left, left).mean())
    errors = np.append(codec.errors, max(float(error), _LEAST_ERROR)).astype(np.float32)
    decoder = np.vstack([codec.decoder, round_to_int8(tables.decoder * codec.errors[-1])])
    start = np.vstack([codec.start, tables.start])
    return replace(codec, decoder=decoder, start=start, errors=errors)


def _plane_bits(d: int) -> int:
    return round_up(d, 8 * WORD)


def _gains(x: np.ndarray, decoded: np.ndarray, centres: np.ndarray) -> np.ndarray:
    """A token wins a maximum only for query vectors that lie near its centre, or near itself.

    So the gain makes those two products right, by least squares.
    """
    x, decoded, centres = (part.astype(np.float64) for part in (x, decoded, centres))
    to_centre, to_itself = np.vecdot(decoded, centres), np.vecdot(decoded, decoded)
    fit = np.vecdot(x, centres) * to_centre + _OWN_WEIGHT * np.vecdot(x, decoded) * to_itself
    return fit / np.maximum(to_centre**2 + _OWN_WEIGHT * to_itself**2, 1e-300)


def _grow_tree(centroids: np.ndarray, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """The groups' vectors, and the parent of every node but the root."""
    levels, parents, first = [centroids], [], len(centroids)
    while len(level := levels[-1]) > _MOST_SCORED:
        means = kmeans(level, -(-len(level) // _CHILDREN), seed)
        used, labels = np.unique(nearest(level, means), return_inverse=True)
        # A mean is shorter than its members, the more so the wider they spread. Its inner product
        # with a query would then favour the tight groups.
        lengths = np.bincount(labels, polar(level)[1]) / np.bincount(labels)
        levels.append(polar(means[used])[0] * np.float32(lengths[:, None]))
        parents.append(first + labels)
        first += len(used)
    parents.append(np.full(len(levels[-1]), first))
    root = np.zeros_like(centroids[:1])
    return np.vstack([*levels[1:], root]), np.concatenate(parents, dtype="i4")


def _tree_depth(parents: np.ndarray, nlist: int) -> int:
    """The kernel takes the nodes at this depth for centroids, and all above them for groups."""
    nodes, root, depth = np.arange(nlist), len(parents), 0
    is_in_order = (parents > np.arange(root).clip(nlist - 1)).all() and parents.max() <= root
    while is_in_order and nodes.max() < root:
        nodes, depth = np.unique(parents[nodes]), depth + 1
    reached = np.array([root])
    for _ in range(depth):
        reached = np.flatnonzero(np.isin(parents, reached))
    if not np.array_equal(reached, np.arange(nlist)):
        raise ValueError("the groups of its centroids do not form a tree")
    return depth
