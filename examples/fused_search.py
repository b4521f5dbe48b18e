"""A model's last layer and the search as one XLA program, on whatever device JAX has."""

import jax
import jax.numpy as jnp
import numpy as np
from _data import digits, recall

import signfull_faiss as sf

features, query_features = digits()
weights = np.linalg.svd(features, full_matrices=False)[2][1:33].T


def last_layer(weights, features):
    x = jnp.tanh(features @ weights)
    return x / jnp.linalg.norm(x, axis=-1, keepdims=True)


@jax.jit
def retrieve(weights, codes, features):
    return sf.search_codes(codes, last_layer(weights, features), k=10)


xb, xq = (np.asarray(last_layer(weights, x)) for x in (features, query_features))
index = sf.SignFullIndex(32, 256)
index.add(xb)
device = sf.DeviceIndex(index)

scores, rows = retrieve(weights, device.codes, query_features)
print(f"on {jax.default_backend()}: recall@10 {recall(device.ids(rows), xb, xq):.3f}")

gradient = jax.grad(lambda w: retrieve(w, device.codes, query_features)[0].mean())(weights)
print(f"the gradient of the mean score has norm {jnp.linalg.norm(gradient):.3f}")
