"""Documents of many vectors, and MaxSim in plain float64."""

from contextlib import ExitStack, contextmanager
from functools import cache
from unittest import mock

import faiss
import numpy as np
from helpers import loaded, saved

import signfull_faiss as sf

SMALL_LIMITS = {
    "_multi.tokens.TRAINING_TOKENS": 2000,
    "_multi.tokens._TOKENS_FOR_A_PLANE": 3000,
    "_multi.measuring.QUERIES": 40,
    "_multi.engine._FEW_TOKENS": 500,
}


@contextmanager
def small_limits(**more):
    """A few hundred documents then take the paths of a large index."""
    with ExitStack() as stack:
        for name, value in (SMALL_LIMITS | more).items():
            stack.enter_context(mock.patch(f"signfull_faiss.{name}", value))
        yield


def texts(count, d=32, seed=0, longest=20, mean=0.0):
    """Each is some words of one of 40 topics. A word's vector varies with its context."""
    words = np.random.default_rng(0).standard_normal((40, 30, d))
    rng, made = np.random.default_rng([seed, 1]), []
    for topic, length in zip(
        rng.integers(40, size=count), rng.integers(1, longest + 1, count), strict=True
    ):
        topics = np.where(rng.random(length) < 0.7, topic, rng.integers(40, size=length))
        chosen = words[topics, rng.integers(30, size=length)]
        made.append(np.float32(chosen + 0.5 * rng.standard_normal((length, d)) + mean))
    return made


DOCUMENTS, QUERIES = texts(800), texts(12, seed=1)


def unit(x):
    return x / np.linalg.norm(x, axis=1, keepdims=True).clip(1e-300)


def maxsim(queries, documents, metric="cosine"):
    """(queries, documents)."""
    prepared = unit if metric == "cosine" else np.asarray
    tokens = prepared(np.concatenate(documents, dtype="f8"))
    firsts = np.cumsum([0, *map(len, documents[:-1])])
    products = (prepared(np.float64(query)) @ tokens.T for query in queries)
    return np.array([np.maximum.reduceat(own, firsts, axis=1).sum(axis=0) for own in products])


def maxsim_of_decoded(queries, index, metric="cosine"):
    """A decoded vector is scored as it is, although its length is only about 1."""
    queries = [unit(np.float64(query)) for query in queries] if metric == "cosine" else queries
    return maxsim(queries, decoded(index), "ip")


def decoded(index):
    return [index.reconstruct(id) for id in index.ids]


@cache
def _saved(metric):
    index = sf.MultiVectorIndex(32, 0.9, metric)
    with small_limits():
        index.add(DOCUMENTS)
    return saved(index)


def coded(metric="cosine"):
    """A new copy of a trained index of `DOCUMENTS`."""
    return loaded(_saved(metric))


def exact(metric="cosine", count=120):
    index = sf.MultiVectorIndex(32, metric=metric)
    index.add(DOCUMENTS[:count])
    return index


def id_map(documents, ids, metric=faiss.METRIC_INNER_PRODUCT):
    """As a FAISS program holds chunks: each under its document's id, and in no order."""
    index = faiss.index_factory(documents[0].shape[1], "IDMap,Flat", metric)
    owners = np.repeat(ids, list(map(len, documents)))
    order = np.random.default_rng(0).permutation(len(owners))
    index.add_with_ids(np.concatenate(documents)[order], owners[order])
    return index


@cache
def _saved_chunks(metric):
    return saved(sf.build_index(id_map(DOCUMENTS, np.arange(800)), 0.95, metric=metric))


def chunked(metric="cosine"):
    """A new copy of an index of `DOCUMENTS` whose rows are their vectors."""
    return loaded(_saved_chunks(metric))
