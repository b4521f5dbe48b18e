"""Measure, on training rows, how much a search may skip as it chooses and scans lists."""

from dataclasses import replace

import faiss
import numpy as np

from signfull_faiss._coding import scalars
from signfull_faiss._coding.centres import Centres, nearest_lists
from signfull_faiss._coding.codec import Codec
from signfull_faiss._coding.kmeans import kmeans, nearest
from signfull_faiss._kernels.coding.vectors import polar
from signfull_faiss._runtime.arrays import signs_of

_GROUPED_LISTS, _GROUP = 3072, 96  # more centres than the first go into groups of about the second
_REACHES = (1.25, 1.5, 2, 3, 4, 6, 8, 12, 16)
_GROUP_REACHES = (2, 3, 4, 5, 6, 8, 12, 16, 24, 32)
_QUERIES, _NEIGHBOURS, _CANDIDATES, _PROBES = 1000, 10, 25, (8, 32)
_KEPT = 0.99  # of the neighbours; a search loses fewer, since it never cuts its first tile short


def with_slack(centres: Centres, x: np.ndarray) -> Centres:
    """The least slack at which `routing.is_too_far` spares the lists of the rows' neighbours."""
    if len(x) <= _CANDIDATES:
        return centres
    queries = x[:: len(x) // _QUERIES + 1]
    distances, rows = faiss.knn(queries, x, 1 + _CANDIDATES)  # each finds itself first
    homes = nearest(x[rows[:, 1 : 1 + _NEIGHBOURS].ravel()], centres.vectors)
    to_lists, lists = faiss.knn(queries, centres.vectors, max(_PROBES))
    scale = np.maximum(distances[:, -1:], to_lists[:, :1]).clip(1e-30)
    behind = (to_lists - to_lists[:, :1]) / np.float64(scale)
    needs = behind * np.sqrt(np.arange(1, lists.shape[1] + 1))
    needs = needs[:, None] * (homes.reshape(len(queries), -1, 1) == lists[:, None])
    slack = max(np.quantile(needs[..., :n].max(axis=2), _KEPT) / n**0.5 for n in _PROBES)
    # Where next to no neighbour lies outside the first list, this sample shows nothing.
    return centres.with_arrays(slack=np.array([slack], "f4")) if 1e-6 < slack < 1e6 else centres


def with_signs(centres: Centres, codec: Codec, trial: np.ndarray) -> Centres:
    """The least reach at which the centres' signs lose next to none of the nearest lists."""
    encoder, vectors = codec.encoder, centres.vectors
    (nlist, width), (directions, radius) = vectors.shape, polar(vectors)
    values, gain = encoder.encode(directions, may_fall_back=False)
    groups = kmeans(vectors, nlist // _GROUP if nlist > _GROUPED_LISTS else 1, encoder.seed)
    arrays = {
        "codes": signs_of(values),
        "radius": radius,
        "list": nearest(vectors, groups)[:, 0].astype(np.int32),
        "groups": groups,
    }
    if gain is not None:
        arrays["gain"] = scalars.pack_gain(gain)

    def probed(candidate: Centres) -> np.ndarray:
        router = replace(codec, centres=candidate).router
        return nearest_lists(codec.model, router, trial + codec.model.mean[:width], 8)

    truth = probed(centres)

    def least(reaches: list[tuple[float, float]], share: float) -> Centres | None:
        for reach in reaches:
            signed = centres.with_arrays(**arrays, reach=np.array(reach, "f4"))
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
