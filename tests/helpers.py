import copy
import functools
import io
import os
import subprocess
import sys
import textwrap
import zlib
from pathlib import Path

import faiss
import numpy as np

import signfull_faiss as sf

ROOT = Path(__file__).parent.parent
SOAK = bool(os.environ.get("SIGNFULL_SOAK"))  # whether the tests take their long forms
ENCODERS = ["gaussian", "orthogonal", "centred", "learned"]
STORES = ["BFlat", "BIVF4", "BHNSW16", "BHash4", "FastScan", "IVF4,FastScan"]
# What only FastScan stores take, as (store, options).
FINER = {
    "refine": ("FastScan", {"refine": 2}),
    "lists": ("IVF4,FastScan", {"center": "lists"}),
    "spill": ("IVF4,FastScan", {"spill": True}),
    "all": ("IVF4,FastScan", {"center": "lists", "refine": 4, "spill": True}),
    "links": ("IVF4,FastScan", {"center": "lists", "refine": 5, "links": 6}),
}
METRICS = ["cosine", "ip", "l2"]
FLT_MAX = np.finfo(np.float32).max


def gaussian(n, d=32, seed=0):
    return np.random.default_rng(seed).standard_normal((n, d), np.float32)


def embeddings(n, d=64, seed=0):
    """Like text embeddings: clustered, off centre, with a decaying spectrum."""
    rng, fixed = np.random.default_rng(seed + 1), np.random.default_rng(0)
    centroids, rotation = fixed.standard_normal((50, d)), np.linalg.qr(fixed.normal(size=(d, d)))[0]
    x = centroids[rng.integers(50, size=n)] + rng.standard_normal((n, d))
    return np.float32((x * np.geomspace(1, 0.2, d)) @ rotation + 0.15)


X, Q = gaussian(200), gaussian(16, seed=1)
X.flags.writeable = Q.flags.writeable = False


TEXTS = ["red apple", "red apple pie", "green pear", "blue sky", "dark night sky"]


def embed(text):
    vector = sum(gaussian(1, 256, zlib.crc32(word.encode()))[0] for word in text.split())
    return (vector / np.linalg.norm(vector)).tolist()


def untrained(encoder="orthogonal", store="BFlat", metric="cosine", d=32, nbits=256, **options):
    """An index whose store has every row within reach."""
    if store == "BHash4":
        store = faiss.IndexBinaryHash(nbits, 4)
        store.nflip = 4
    if store in FINER:
        store, options = FINER[store][0], FINER[store][1] | options
    options = ({"center": True} if encoder == "centred" else {"encoder": encoder}) | options
    index = sf.SignFullIndex(d, nbits, metric=metric, store=store, **options)
    if hasattr(index, "nprobe"):
        index.nprobe = 4
    return index


@functools.cache
def _trained(encoder, store, metric, **options):
    index = untrained(encoder, store, metric, **options)
    index.train(X)
    return index


def empty(encoder="orthogonal", store="BFlat", metric="cosine", **options):
    return copy.deepcopy(_trained(encoder, store, metric, **options))


def filled(*arguments, x=X, **options):
    index = empty(*arguments, **options)
    index.add(x)
    return index


def built(x, *arguments, nbits=None, **options):
    index = untrained(*arguments, d=x.shape[1], nbits=nbits, **options)
    index.train(x)
    index.add(x)
    return index


def stored(index):
    return index._handle.state.table.store.take(np.arange(index.ntotal))


def saved(index):
    file = io.BytesIO()
    sf.write_index(index, file)
    return file.getvalue()


def loaded(data):
    return sf.read_index(io.BytesIO(data))


def only(ids):
    return faiss.SearchParameters(sel=faiss.IDSelectorBatch(np.int64(ids)))


def exact_scores(xb, xq, metric):
    """Higher is better."""
    xb, xq = np.float64(xb), np.float64(xq)
    if metric == "cosine":
        xb, xq = (x / np.linalg.norm(x, axis=1, keepdims=True) for x in (xb, xq))
    dots = xq @ xb.T
    return 2 * dots - np.sum(xb**2, 1) - np.sum(xq**2, 1)[:, None] if metric == "l2" else dots


def truth(xb, xq, metric="cosine", k=10):
    """Only the best k are sorted, since to sort them all takes longer than most tests."""
    losses = -exact_scores(xb, xq, metric)
    best = np.argpartition(losses, min(k, len(xb)) - 1, axis=1)[:, :k]
    return np.take_along_axis(best, np.take_along_axis(losses, best, 1).argsort(axis=1), 1)


def overlap(found, expected):
    return np.mean([np.isin(e, f).mean() for f, e in zip(found, expected, strict=True)])


def by_id(D, I):
    order = np.argsort(I, axis=1)
    return np.take_along_axis(D, order, axis=1), np.take_along_axis(I, order, axis=1)


def assert_same(first, second, atol=0.0):
    np.testing.assert_array_equal(first[-1], second[-1])
    np.testing.assert_allclose(first[-2], second[-2], rtol=atol, atol=atol)


def python(code, *arguments, flags=(), **environment):
    """A command for a new interpreter that can import these helpers."""
    path = os.pathsep.join([str(ROOT / "tests"), str(ROOT)])
    command = [sys.executable, *flags, "-c", textwrap.dedent(code), *map(str, arguments)]
    return {"args": command, "env": os.environ | {"PYTHONPATH": path} | environment, "text": True}


def run(*arguments, **options):
    done = subprocess.run(**python(*arguments, **options), capture_output=True, timeout=200)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout
