"""Train on hard negatives. One jitted step mines them, learns, and updates the codes."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from sklearn.datasets import load_digits

import signfull_faiss as sf

rng, data = np.random.default_rng(0), load_digits()
order = rng.permutation(len(data.data))
pixels = np.float32(data.data - data.data.mean(axis=0)) / 16
(features, held_out), (labels, answers) = (
    np.split(a[order], [1536]) for a in (pixels, data.target)
)


def embed(weights, features):
    x = features @ weights
    return x / jnp.linalg.norm(x, axis=-1, keepdims=True)


@partial(jax.jit, donate_argnames="codes")
def step(weights, codes, features, labels, rows):
    x, is_alike = embed(weights, features[rows]), labels[rows, None] == labels
    is_other = rows[:, None] != jnp.arange(len(labels))
    positives = sf.search_codes(codes, x, 5, allowed=is_alike & is_other)[1]
    negatives = sf.search_codes(codes, x, 20, allowed=~is_alike)[1]

    def loss(weights):
        found = embed(weights, features[jnp.hstack([positives, negatives])])
        logits = 10 * jnp.einsum("qd,qcd->qc", embed(weights, features[rows]), found)
        return -jnp.log(jax.nn.softmax(logits)[:, :5].sum(axis=1)).mean()

    weights -= jax.grad(loss)(weights)
    return weights, sf.update_codes(codes, rows, embed(weights, features[rows]))


def accuracy(weights, codes):
    nearest = sf.search_codes(codes, embed(weights, held_out), 1)[1][:, 0]
    return np.mean(labels[nearest] == answers)


weights = np.float32(rng.normal(size=(64, 8)))
index = sf.SignFullIndex(8, 256)
index.add(np.asarray(embed(weights, features)))
codes = sf.DeviceIndex(index).codes

print(f"before: {accuracy(weights, codes):.3f} of new digits are nearest to one of their own kind")
for _ in range(20):
    for rows in rng.permutation(len(labels)).reshape(-1, 128):
        weights, codes = step(weights, codes, features, labels, rows)
print(f"after: {accuracy(weights, codes):.3f}")
