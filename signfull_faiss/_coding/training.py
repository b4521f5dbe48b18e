"""Learn the mean, the lists' centres and the encoder, in that order."""

from dataclasses import replace

import numpy as np

from signfull_faiss import _checks as checks
from signfull_faiss import _scalars as scalars
from signfull_faiss._arrays import multiply, polar, signs_of, slices, unit
from signfull_faiss._coding.centres import Centres, nearest_lists
from signfull_faiss._coding.kmeans import kmeans, nearest
from signfull_faiss._coding.quantizer import Quantizer
from signfull_faiss._inputs import dense, is_sparse

_ENCODER_ROWS = 65_536
_ROWS_A_LIST = 32
_FEW_LISTS = 128  # scoring so few centres properly takes no longer than scanning their signs
_GROUPED_LISTS, _GROUP = 3072, 96  # more centres than the first go into groups of about the second
_REACHES = (1.25, 1.5, 2, 3, 4, 6, 8, 12, 16)
_GROUP_REACHES = (2, 3, 4, 5, 6, 8, 12, 16, 24, 32)


def sample(
    x: checks.Rows, quantizer: Quantizer, nlist: int, among: np.ndarray | None = None
) -> checks.Rows:
    """As many of the rows, or of those `among`, as training can use: a checked float32 copy."""
    n = x.shape[0] if among is None else len(among)
    if not n:
        raise ValueError("expected at least one training row, got none")
    if n < nlist:
        raise ValueError(
            f"expected at least {nlist} training rows for {nlist} lists, got {n}; "
            "train on more rows (about 40 a list), or use fewer lists"
        )
    most = max(_ENCODER_ROWS, _ROWS_A_LIST * nlist)
    rng = np.random.default_rng(quantizer.encoder.seed)
    chosen = np.sort(rng.choice(n, most, replace=False)) if n > most else np.arange(n)
    chosen = chosen if among is None else among[chosen]
    if is_sparse(x):
        return checks.floats(x[chosen], quantizer.metric, chosen)
    rows = np.empty((len(chosen), x.shape[1]), np.float32)
    for part in checks.parts(rows, len(rows)):
        rows[part] = checks.floats(x[chosen[part]], quantizer.metric, chosen[part])
    return rows


def trained(quantizer: Quantizer, x: checks.Rows) -> Quantizer:
    """`x` is a `sample`, which this overwrites."""
    if quantizer.is_trained:
        return quantizer
    encoder, nlist = quantizer.encoder, quantizer.nlist
    if quantizer.is_wide:
        y = np.concatenate([encoder.project_wide(x[part])[0] for part in checks.parts(x, 2048)])
        directions = unit(kmeans(y, nlist, encoder.seed))
        return replace(quantizer, centres=Centres.of(directions, encoder.nbits, spherical=True))
    x = _distinct(dense(x), quantizer)
    if quantizer.center:
        mean = x.mean(axis=0, dtype=np.float64).astype(np.float32)
        quantizer = replace(quantizer, mean=mean)
        x -= mean
    centres = Centres.of(kmeans(x, nlist, encoder.seed), encoder.nbits) if nlist else None
    x = x[:: -(-len(x) // _ENCODER_ROWS)]
    if encoder.learns:
        offsets = x
        if centres and quantizer.list_centred:
            offsets = x - centres.vectors[nearest(x, centres.vectors)[:, 0]]
        directions, lengths = polar(offsets)
        quantizer = replace(quantizer, encoder=encoder.trained(directions[lengths > 0]))
    if centres and nlist > _FEW_LISTS:
        centres = _with_signs(centres, quantizer, np.ascontiguousarray(x[:: len(x) // 512 + 1]))
    return replace(quantizer, centres=centres)


def _distinct(x: np.ndarray, quantizer: Quantizer) -> np.ndarray:
    """The rows as the metric compares them, each once: copies would pull all that is learned."""
    probes = np.random.default_rng(0).standard_normal((2, x.shape[1]), np.float32)
    marks, zero = np.empty((len(x), 2), np.float32), np.empty(len(x), bool)
    for part in checks.parts(x, len(x)):
        x[part], zero[part] = quantizer.metric.prepared(x[part])
        marks[part] = multiply(x[part], probes)
    kept = np.sort(np.unique(marks.view(np.int64), return_index=True)[1])
    kept = kept if zero.all() else kept[~zero[kept]]
    for part in slices(len(kept), 4096):  # in place: a row only ever moves toward the front
        x[part] = x[kept[part]]
    return x[: len(kept)]


def _with_signs(centres: Centres, quantizer: Quantizer, trial: np.ndarray) -> Centres:
    """The least reach at which the centres' signs lose next to none of the nearest lists."""
    encoder, vectors = quantizer.encoder, centres.vectors
    (nlist, width), (directions, radius) = vectors.shape, polar(vectors)
    values, gain = encoder.encode(directions, may_fall_back=False)
    groups = kmeans(vectors, nlist // _GROUP if nlist > _GROUPED_LISTS else 1, encoder.seed)
    arrays = centres.arrays | {
        "codes": signs_of(values),
        "radius": radius,
        "list": nearest(vectors, groups)[:, 0].astype(np.int32),
        "groups": groups,
    }
    if gain is not None:
        arrays["gain"] = scalars.pack_gain(gain)

    def probed(candidate: Centres) -> np.ndarray:
        router = replace(quantizer, centres=candidate).router
        return nearest_lists(quantizer.model, router, trial + quantizer.model.mean[:width], 8)

    truth = probed(centres)

    def least(reaches: list[tuple[float, float]], share: float) -> Centres | None:
        for reach in reaches:
            signed = Centres(arrays | {"reach": np.array(reach, "f4")}, nlist, width, encoder.nbits)
            if (probed(signed)[:, :, None] == truth[:, None]).any(axis=1).mean() >= share:
                return signed
        return None

    ungrouped = least([(reach, nlist) for reach in _REACHES], 0.985)
    if ungrouped is None:
        return centres
    return (
        least([(ungrouped.arrays["reach"][0], reach) for reach in _GROUP_REACHES], 0.97)
        or ungrouped
    )
