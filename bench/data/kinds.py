"""Kinds of data on which a measured recall can be false. No query comes from a stored row."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from bench.data import datasets

ROWS, QUERIES = 20_000, datasets.QUERIES


class Kind(NamedTuple):
    xb: np.ndarray
    xq: np.ndarray
    metric: str = "cosine"


def _first(name: str, metric: str = "cosine") -> Kind:
    x = datasets.mapped(name)
    return Kind(np.float32(x[: min(ROWS, len(x) - QUERIES)]), np.float32(x[-QUERIES:]), metric)


def _synthetic(count: int, seed: int) -> np.ndarray:
    """64 wide, in 50 topics, with a decaying spectrum."""
    rng, topics = np.random.default_rng(seed), np.random.default_rng(0).standard_normal((50, 64))
    x = topics[rng.integers(50, size=count)] + rng.standard_normal((count, 64))
    return np.float32(x * np.geomspace(1, 0.2, 64))


def _noisy(x: np.ndarray, share: float, seed: int) -> np.ndarray:
    return x + np.random.default_rng(seed).standard_normal(x.shape, np.float32) * share * x.std()


def _shuffled(x: np.ndarray) -> np.ndarray:
    return np.random.default_rng(0).permutation(x)


def _near_duplicates(spread: float) -> Kind:
    """Documents of 20 similar chunks, in order."""
    xb = _noisy(_synthetic(ROWS // 20, 1).repeat(20, axis=0), spread, 2)
    return Kind(xb, _noisy(_synthetic(QUERIES, 3), spread, 4))


def _copies(noise: float) -> Kind:
    xb, xq, _ = _first("minilm")
    return Kind(_shuffled(_noisy(xb[: ROWS // 12].repeat(12, axis=0), noise, 0)), xq)


def _images() -> Kind:
    """Fashion-MNIST at 14 x 14."""
    xb, xq, _ = _first("fashion")
    return Kind(
        *(x.reshape(-1, 14, 2, 14, 2).mean((2, 4)).reshape(-1, 196) for x in (xb, xq)), "l2"
    )


def _shots() -> Kind:
    """Ten shots of each image, with their own brightness and noise."""
    xb, xq, _ = _images()
    xb = xb[: ROWS // 10].repeat(10, axis=0)
    xb *= np.random.default_rng(0).uniform(0.95, 1.05, (ROWS, 1))
    return Kind(_noisy(xb, 0.1, 1), _noisy(xq, 0.1, 2), "l2")


def _uneven(kind: Callable[[], Kind], sigma: float) -> Kind:
    (xb, xq, _), rng = kind(), np.random.default_rng(0)
    return Kind(*(np.float32(x * rng.lognormal(0, sigma, (len(x), 1))) for x in (xb, xq)), "ip")


def _topics() -> Kind:
    return Kind(_synthetic(ROWS, 1), _synthetic(QUERIES, 2), "l2")


def _binary() -> Kind:
    xb, xq, _ = _topics()
    return Kind(np.float32(xb > 0), np.float32(xq > 0), "l2")


def _drifting() -> Kind:
    """The last 7,000 rows, and the queries, lie 300 times their spread from the others."""
    xb, xq, _ = _topics()
    offset = 300 * xb.std() * np.random.default_rng(0).standard_normal(64, np.float32)
    xb[-7000:] += offset
    return Kind(xb, xq + offset, "l2")


def _placeholders() -> Kind:
    """Four rows in five are one vector, as stands in for missing ones."""
    xb, xq, _ = _topics()
    xb[np.arange(ROWS) % 5 > 0] = 3
    return Kind(xb, xq, "l2")


KINDS: dict[str, Callable[[], Kind]] = {
    "definitions": partial(_first, "minilm"),
    "overlapping chunks": partial(_first, "chunks"),
    "tokens in order": partial(_first, "tokens"),
    "exact copies, shuffled": partial(_copies, 0),
    "near copies, shuffled": partial(_copies, 0.2),
    "definitions of uneven length, ip": partial(_uneven, partial(_first, "minilm"), 0.5),
    "images": _images,
    "noisy shots of images": _shots,
    "topics": _topics,
    "tight families": partial(_near_duplicates, 0.2),
    "loose families": partial(_near_duplicates, 0.7),
    "very uneven lengths, ip": partial(_uneven, _topics, 1.5),
    "binary": _binary,
    "drifting": _drifting,
    "mostly placeholders": _placeholders,
}
