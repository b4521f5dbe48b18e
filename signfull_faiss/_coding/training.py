"""Learn the mean, the lists' centroids and the encoder, in that order."""

from dataclasses import replace

import numpy as np

from signfull_faiss._coding.centroids import Centroids, grow_tree, nearest_lists
from signfull_faiss._coding.codec import Codec
from signfull_faiss._coding.kmeans import cluster, kmeans
from signfull_faiss._inputs import checks
from signfull_faiss._inputs.conversion import dense, is_sparse
from signfull_faiss._inputs.metrics import Metric
from signfull_faiss._kernels.algebra import multiply, polar, unit
from signfull_faiss._runtime.arrays import slices
from signfull_faiss._runtime.memory import Allocator

FEW_LISTS = 128  # up to this many, scoring every centroid is as fast as scanning their signs
_ENCODER_ROWS = 65_536
_ROWS_A_SIGN = 64  # more would lower the error by less than 1%
_ROWS_A_LIST = 32
_OUTLIER = 10  # times as far from the middle as all but a twentieth of the rows
_FAR_NEARER = 0.7  # in a cluster, signs about the mean are then half wasted

_OVERSAMPLINGS = (1.25, 1.5, 2, 3, 4, 6, 8, 12, 16)
_BREADTHS = (2, 3, 4, 5, 6, 8, 10, 12, 16, 24, 32, 48)
# The sign shortlist must find _BY_SIGNS of the 8 nearest lists. The tree's groups may lose a
# further _LOST_IN_GROUPS of them.
_BY_SIGNS, _LOST_IN_GROUPS = 0.99, 0.02


def largest_sample(nlist: int) -> int:
    """The most rows that training can use."""
    return max(_ENCODER_ROWS, _ROWS_A_LIST * nlist)


def sample(
    x: checks.Rows, codec: Codec, nlist: int, allocator: Allocator, pool: np.ndarray | None = None
) -> checks.Rows:
    """As many of the rows, or of those in `pool`, as training can use: a checked float32 copy."""
    n = x.shape[0] if pool is None else len(pool)
    if not n:
        raise ValueError("expected at least one training vector, got none")
    if n < nlist:
        raise ValueError(
            f"expected at least {nlist} training vectors for {nlist} lists, got {n}; "
            "train on more vectors (about 40 a list), or use fewer lists"
        )
    most = largest_sample(nlist)
    rng = np.random.default_rng(codec.encoder.seed)
    chosen = np.sort(rng.choice(n, most, replace=False)) if n > most else np.arange(n)
    chosen = chosen if pool is None else pool[chosen]
    if is_sparse(x):
        return checks.floats(x[chosen], codec.metric, chosen)
    rows = allocator.empty((len(chosen), x.shape[1]), np.float32)
    for part in checks.parts(rows, len(rows)):
        rows[part] = checks.floats(x[chosen[part]], codec.metric, chosen[part])
    return rows


def train_codec(codec: Codec, x: checks.Rows) -> Codec:
    """Train on `x`, which is a `sample` and is overwritten."""
    if codec.is_trained:
        return codec
    encoder, nlist = codec.encoder, codec.nlist
    if codec.is_wide:
        y = np.concatenate([encoder.project_wide(x[part])[0] for part in checks.parts(x, 2048)])
        directions = unit(kmeans(y, nlist, encoder.seed))
        spherical = Centroids.from_vectors(directions, encoder.nbits, spherical=True)
        return codec.with_centroids(spherical)
    x = _drop_copies_and_outliers(dense(x), codec)
    if codec.center:
        mean = _middle(x)
        codec = replace(codec, mean=mean)
        x -= mean
    wanted = min(max(_ROWS_A_SIGN * encoder.nbits, _ENCODER_ROWS // 2), _ENCODER_ROWS, len(x))
    some, centroids = np.arange(wanted) * len(x) // wanted, None
    offsets = x[some]
    if nlist:
        vectors, labels = cluster(x, nlist, encoder.seed)
        centroids = Centroids.from_vectors(vectors, encoder.nbits)
        offsets -= vectors[labels[some]] if codec.list_centred else 0
    if encoder.learns:
        directions, lengths = polar(offsets)
        radius = None if codec.list_centred or codec.refine else lengths[lengths > 0]
        codec = replace(codec, encoder=encoder.train(directions[lengths > 0], radius))
    if centroids and nlist > FEW_LISTS:
        centroids = with_tree(centroids, codec, np.ascontiguousarray(x[:: len(x) // 512 + 1]))
    return codec.with_centroids(centroids) if centroids else codec


def with_tree(centroids: Centroids, codec: Codec, queries: np.ndarray) -> Centroids:
    """Add a tree, with the least effort at each depth that routes most centred queries rightly."""
    queries = queries + codec.model.mean[: queries.shape[1]]

    def probe(candidate: Centroids) -> np.ndarray:
        return nearest_lists(codec.model, codec.with_centroids(candidate).router, queries, 8)

    truth = probe(centroids)
    arrays, depth = grow_tree(centroids.vectors, centroids.is_listed, codec.encoder)
    efforts = np.full(1 + depth, len(centroids.vectors), np.float32)  # every group is opened

    def settle(place: int, options: tuple[float, ...], share: float) -> bool:
        for effort in (*options, efforts[place]):
            efforts[place] = effort
            found = probe(centroids.with_arrays(**arrays, oversampling=efforts))
            if (found[:, :, None] == truth[:, None]).any(axis=1).mean() >= share:
                return effort in options
        return False

    if not settle(0, _OVERSAMPLINGS, _BY_SIGNS):
        return centroids
    efforts[1] = 1  # there is one root
    for place in range(2, 1 + depth):
        settle(place, _BREADTHS, _BY_SIGNS - _LOST_IN_GROUPS * (place - 1) / (depth - 1))
    return centroids.with_arrays(**arrays, oversampling=efforts)


def has_distinct(x: checks.Rows, metric: Metric, count: int) -> bool:
    """Whether at least `count` of the rows differ."""
    seen: set[int] = set()
    for _, chunk in checks.chunks(x, metric, 4096):
        seen.update(hash(row.tobytes()) for row in dense(chunk))
        if len(seen) >= count:
            return True
    return False


def are_ordinary(x: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Which of these rows are not outliers. One would drag a mean away from all the others."""
    middle = np.median(x[rows[:: len(rows) // 255 + 1]], axis=0)
    parts = slices(len(rows), 4096)
    distances = np.concatenate([polar(x[rows[part]] - middle)[1] for part in parts])
    usual = np.quantile(distances, 0.95, method="lower")
    return distances <= (_OUTLIER * usual or np.inf)


def _middle(x: np.ndarray) -> np.ndarray:
    """The mean, or the median if most rows lie far nearer to that.

    A score's error grows with the query's distance from this point. If most rows form one tight
    cluster, the others would pull the mean so far out of it that the codes told nothing apart.
    """
    mean, some = x.mean(axis=0, dtype=np.float64).astype(np.float32), x[:: len(x) // 255 + 1]
    median = np.median(some, axis=0)
    to_mean, to_median = (np.median(polar(some - point)[1]) for point in (mean, median))
    return median if 0 < to_median < _FAR_NEARER * to_mean else mean


def _drop_copies_and_outliers(x: np.ndarray, codec: Codec) -> np.ndarray:
    """Keep each row once, as the metric compares it: copies would pull all that is learned."""
    probes = np.random.default_rng(0).standard_normal((2, x.shape[1]), np.float32)
    marks, zero = np.empty((len(x), 2), np.float32), np.empty(len(x), bool)
    for part in checks.parts(x, len(x)):
        x[part], zero[part] = codec.metric.prepared(x[part])
        marks[part] = multiply(x[part], probes)
    kept = np.sort(np.unique(marks.view(np.int64), return_index=True)[1])
    kept = kept if zero.all() else kept[~zero[kept]]
    kept = kept[are_ordinary(x, kept)]
    for part in slices(len(kept), 4096):  # in place: a row only ever moves toward the front
        x[part] = x[kept[part]]
    return x[: len(kept)]
