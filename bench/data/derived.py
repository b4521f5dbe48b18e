"""Any number of vectors, which the card derives from a sample of real embeddings."""

import sys
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import signfull_faiss as sf
from bench.data import datasets, question_sets
from signfull_faiss._coding.codec import Codec
from signfull_faiss._index.base import handle_of
from signfull_faiss._runtime.arrays import add_prefix

_SAMPLE, _NEAR = 30_000, 128
_SHARES = np.float32([1, 0.7, 0.7, 0.5])  # of a row, two that are near it, and any other
_BATCH = 125_000


class Sample(NamedTuple):
    name: str
    rows: np.ndarray
    queries: dict[str, np.ndarray]  # by kind; the first is the one that is timed
    codec: Codec  # with no mean or centroids


class Vectors(NamedTuple):
    """Vectors that each blend four centred rows of the sample, and keep the first one's radius."""

    centred: jax.Array
    mean: jax.Array
    near: jax.Array

    @classmethod
    def of(cls, sample: Sample) -> "Vectors":
        rows = jnp.asarray(sample.rows)
        nearest = jax.jit(lambda x, rows: jax.lax.top_k(x @ rows.T, _NEAR + 1)[1][:, 1:])
        near = jnp.concatenate([nearest(x, rows) for x in jnp.split(rows, 10)])
        return cls(rows - rows.mean(axis=0), rows.mean(axis=0), near)

    def batches(self, count: int) -> Iterator[tuple[jax.Array, jax.Array]]:
        """The numbers of the first so many, and their vectors."""
        size = min(count, _BATCH)
        for number in range(count // size):
            yield _derived(self, number, size)


@partial(jax.jit, static_argnames="size")
def _derived(vectors: Vectors, number: int, size: int) -> tuple[jax.Array, jax.Array]:
    limits = np.int32([len(vectors.near), _NEAR, _NEAR, len(vectors.near)])[:, None]
    own, one, two, other = jax.random.randint(jax.random.key(number), (4, size), 0, limits)
    parts = vectors.centred[jnp.stack([own, vectors.near[own, one], vectors.near[own, two], other])]
    blend = _unit((parts * _SHARES[:, None, None]).sum(axis=0))
    x = vectors.mean + blend * jnp.linalg.norm(parts[0], axis=1, keepdims=True)
    return number * size + jnp.arange(size), _unit(x)


def exact_neighbours(vectors: Vectors, count: int, xq: np.ndarray) -> np.ndarray:
    """The ten nearest, in float32 throughout, which a GPU uses only when it is asked to."""

    @jax.jit
    def merged(best: tuple, xq: jax.Array, rows: jax.Array, x: jax.Array) -> tuple:
        values, places = jax.lax.top_k(jnp.inner(xq, x, precision="highest"), 10)
        values, rows = jnp.hstack([best[0], values]), jnp.hstack([best[1], rows[places]])
        values, places = jax.lax.top_k(values, 10)
        return values, jnp.take_along_axis(rows, places, axis=1)

    best, xq = (jnp.full((len(xq), 10), -jnp.inf), jnp.full((len(xq), 10), -1)), jnp.asarray(xq)
    for batch in vectors.batches(count):
        best = merged(best, xq, *batch)
    return np.asarray(best[1])


def sample(is_tiny: bool) -> Sample:
    """The sample, from one small file that can be taken to a machine with no other data."""
    path = datasets.CACHE / "gpu.npz"
    if is_tiny:
        return _loaded(_clusters(1000, 64, 20) | {"nbits": 64, "refine": 6})
    if not path.exists() and (datasets.CACHE / "wiki.npz").exists():
        rows, queries = question_sets.load("wiki")
        arrays = {kind: queries[kind] for kind in ("google", "long", "passages")}
        arrays = {name: np.float16(x) for name, x in (arrays | {"rows": rows[:_SAMPLE]}).items()}
        np.savez(path, name="wiki", **arrays, **_trained(rows))
    if path.exists():
        return _loaded(dict(np.load(path)))
    return _loaded(_clusters(_SAMPLE, 384, datasets.QUERIES) | {"nbits": 384, "refine": 5})


def _clusters(count: int, d: int, queries: int) -> dict:
    rng = np.random.default_rng(0)
    x = rng.normal(size=(count // 100, d))[rng.integers(count // 100, size=count + queries)]
    x = (x + rng.normal(size=x.shape)) * np.geomspace(1, 0.1, d) + 0.1
    return {"name": "random clusters", "rows": x[:count], "alike": x[count:]}


def _trained(rows: np.ndarray) -> dict:
    """The codes that `build_index` chooses, or random ones where its kernels do not compile."""
    try:
        codec = handle_of(sf.build_index(rows)).state.codec
    except Exception as error:
        print(f"using a random projection, since training failed: {error!r}", file=sys.stderr)
        return {"nbits": rows.shape[1], "refine": 5}
    sizes = {"nbits": codec.encoder.nbits, "refine": codec.refine}
    return sizes | add_prefix("encoder", codec.encoder.arrays())


def _loaded(arrays: dict) -> Sample:
    name, nbits, refine = str(arrays.pop("name")), int(arrays.pop("nbits")), arrays.pop("refine")
    learned = {key: arrays.pop(key) for key in list(arrays) if key.startswith("encoder")}
    queries = {kind: np.asarray(_unit(np.float32(x))) for kind, x in arrays.items()}
    rows, encoder = queries.pop("rows"), "learned" if learned else "orthogonal"
    options = {"store": "IVF1,FastScan", "center": "lists", "refine": int(refine)}
    index = sf.SignFullIndex(rows.shape[1], nbits, encoder=encoder, **options)
    codec = handle_of(index).state.codec.with_training(learned)
    return Sample(name, rows, queries, codec)


def _unit(x: jax.Array) -> jax.Array:
    return x / jnp.linalg.norm(x, axis=-1, keepdims=True)
